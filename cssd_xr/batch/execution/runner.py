"""The passes of a job over its blocks: regrouping, sampling or scoring, and fitting."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...labelled.layout import JUMP
from ...readers.tables.stacking import lengths_in
from ..blocks import Blocks, volume
from ..input.slicing import Slicer, is_shuffled, needs_scheduler
from ..store.lock import check_held
from .clusters import Cluster
from .executors import Executor, Task, run_tasks, start_executor
from .pooled_cv import PooledSearch
from .pooled_fit import Sampling
from .progress import Progress
from .ragged import steps_by_length
from .staging import regrouped
from .tasks import Step, as_tasks
from .work import Work, fit_block


class Runner(contextlib.ExitStack):
    """It starts its threads or reaches its cluster only when there is something to do."""

    def __init__(self, work: Work, data: xr.Dataset, options: Mapping[str, Any]) -> None:
        super().__init__()
        self.work, self.data, self.options = work, work.problem.essentials(data), options

    @cached_property
    def executor(self) -> Executor:
        if "workers" in self.options:
            # Spare each worker the compilation. In a thread, since the compiler ignores Ctrl-C.
            with start_executor({"threads": 1}) as thread:
                thread.submit(self.work.problem.warm_up, (self.data,)).result()
        executor = self.enter_context(start_executor(self.options))
        if needs_scheduler(self.data) and not isinstance(executor, Cluster):
            raise ValueError("The source can be computed only by its Client. Leave out threads.")
        return executor

    @cached_property
    def source(self) -> xr.Dataset:
        """A shuffle cannot be run block by block, so the cluster runs it once and holds it."""
        if is_shuffled(self.data) and isinstance(self.executor, Cluster):
            return self.executor.client.persist(self.data)
        return self.data

    def check_workers(self) -> None:
        """Raise unless a worker can read the input, solve a series and see the store."""
        dims = self.work.problem.series_dims(self.data)
        corner = self.source.isel(dict.fromkeys(dims, slice(1)))
        with Progress("", "", 0, 1, shown=False) as progress:
            run_tasks(self.executor, [Task(_check_worker, (corner, self.work), 1)], progress)

    def slicer(self, blocks: Blocks) -> Slicer:
        """It cuts the blocks from the source, which is first regrouped if that pays."""
        return Slicer(regrouped(self.source, blocks, self.work, self._regroup))

    def finish(self, outline: xr.Dataset, blocks: Blocks, left: NDArray[np.intp]) -> None:
        cut = self.slicer(blocks)
        if plan := self.work.problem.plan:
            sampling = Sampling(self.work, plan, blocks)
            unsampled = sampling.unsampled()
            self.run_pass("Sampling", cut, blocks, unsampled, sampling.steps(unsampled))
            work = sampling.pooled_work()
            steps: Iterable[Step] = (Step(blocks[number], fit_block, (work,)) for number in left)
        elif self.work.problem.keywords.get("pool"):
            pool = PooledSearch(self.work, outline, blocks)
            unscored = pool.unscored()
            self.run_pass("Scoring", cut, blocks, unscored, pool.scoring(unscored))
            steps = pool.fitting(left)
        elif (lengths := lengths_in(self.data)) is not None:
            steps = steps_by_length(
                self.data, lengths, outline.sizes[JUMP], self.work, blocks, left
            )
            cut = Slicer(xr.Dataset({"length": (list(blocks.sizes), lengths)}))
        else:
            steps = (Step(blocks[number], fit_block, (self.work,)) for number in left)
        self.run_pass("Fitting", cut, blocks, left, steps)

    def run_pass(
        self, label: str, cut: Slicer, blocks: Blocks, left: NDArray[np.intp], steps: Iterable[Step]
    ) -> None:
        total = math.prod(blocks.sizes.values())
        done = total - sum(volume(blocks[number]) for number in left)
        remote = isinstance(self.executor, Cluster) and "workers" not in self.options
        with Progress(label, "series", done, total, self._shown, remote) as progress:
            self._run(steps, len(left), cut, progress)

    def _regroup(self, source: xr.Dataset, steps: list[Step]) -> None:
        total = math.prod(source.sizes.values())
        done = total - sum(volume(step.region) for step in steps)
        with Progress("Regrouping", "values", done, total, self._shown) as progress:
            self._run(steps, len(steps), Slicer(source), progress)

    def _run(self, steps: Iterable[Step], count: int, cut: Slicer, progress: Progress) -> None:
        tasks = as_tasks(steps, count, cut, self.executor, self.work.store.counts)
        run_tasks(self.executor, tasks, progress)

    @property
    def _shown(self) -> bool:
        return self.options.get("progress", False)


def _check_worker(data: xr.Dataset, work: Work) -> None:
    check_held(work.store.lock)
    work.load(data.isel({work.problem.dim: slice(1)}))
    work.problem.warm_up(data)
