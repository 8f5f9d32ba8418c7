"""The first pass of a pooled fit: each block leaves its part of the sample in the store."""

import io
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...labelled.pooling.fitting import estimate_pools
from ...labelled.pooling.plan import Plan
from ...labelled.pooling.sampling import Sample, draw, keyed_operands, merge
from ...readers.locations import Location
from ..blocks import Blocks, Region, name_of
from .tasks import Step
from .work import Work


class Sampling:
    def __init__(self, work: Work, plan: Plan, blocks: Blocks) -> None:
        self.work, self.plan, self.blocks = work, plan, blocks
        self.folder = work.store.scratch / "sample"

    def unsampled(self) -> NDArray[np.intp]:
        done = {file.name for file in self.folder.children()}
        return np.flatnonzero([name_of(region) not in done for region in self.blocks])

    def steps(self, numbers: NDArray[np.intp]) -> Iterator[Step]:
        for region in map(self.blocks.__getitem__, numbers):
            yield Step(region, sample_block, (self.work, self.plan, self.folder / name_of(region)))

    def pooled_work(self) -> Work:
        """The job's work, with the pools that the whole sample gives."""
        parts = (_read(self.folder / name_of(region)) for region in self.blocks)
        pools = estimate_pools(self.plan, merge(parts, self.plan.n_sampled))
        problem = self.work.problem.pooled_by(replace(self.plan, pools=pools))
        return replace(self.work, problem=problem)


def sample_block(data: xr.Dataset, region: Region, work: Work, plan: Plan, file: Location) -> None:
    call, plan = work.problem.call(work.load(data)), plan.isel(region)
    sample = merge(draw(call, plan, keyed_operands(call, plan)).values.flat, plan.n_sampled)
    content = io.BytesIO()
    np.savez(content, **(sample or {}))  # type: ignore[arg-type]
    file.write(content.getvalue())


def _read(file: Location) -> Sample:
    if (content := file.read()) is None:
        raise FileNotFoundError(f"{file} was removed while the job ran.")
    return dict(np.load(io.BytesIO(content)))
