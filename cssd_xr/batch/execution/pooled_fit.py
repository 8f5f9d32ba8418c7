"""The first pass of a pooled fit: each block leaves its part of the sample in the store."""

import io
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...labelled.monitoring.beginning import from_zero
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

    def merged(self) -> Sample | None:
        parts = (read_arrays(self.folder / name_of(region)) for region in self.blocks)
        return merge(parts, self.plan.n_sampled)

    def pooled_work(self) -> Work:
        """The job's work, with the pools that the whole sample gives."""
        pools = estimate_pools(self.plan, self.merged())
        problem = self.work.problem.pooled_by(replace(self.plan, pools=pools))
        return replace(self.work, problem=problem)


def sample_block(data: xr.Dataset, region: Region, work: Work, plan: Plan, file: Location) -> None:
    call, plan = work.problem.call(work.load(data)), plan.isel(region)
    if work.problem.method == "monitor":
        call = call._replace(cube=from_zero(call.cube))
    write_arrays(
        file, merge(draw(call, plan, keyed_operands(call, plan)).values.flat, plan.n_sampled)
    )


def write_arrays(file: Location, arrays: Sample | None) -> None:
    content = io.BytesIO()
    np.savez(content, **(arrays or {}))  # type: ignore[arg-type]
    file.write(content.getvalue())


def read_arrays(file: Location) -> Sample:
    if (content := file.read()) is None:
        raise FileNotFoundError(f"{file} was removed while the job ran.")
    return dict(np.load(io.BytesIO(content)))
