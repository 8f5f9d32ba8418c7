"""The job's driver: it runs any `Passes` block by block, and keeps the summaries in the store."""

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from ..cube.call import check_sites, read_block
from ..cube.inputs import Cube
from ..cube.layout import COVARIATE
from ..cube.passes import SUMMARY, Passes, Reduction, Variables, as_outcome, objects_in
from ..io.guard import Loader
from ..io.locations import Location
from ..io.lock import check_held
from ..options.request import Request
from ..readers.tables.series import lengths_in
from .blocks import (
    Blocks,
    Lengths,
    Numbers,
    Region,
    Slicer,
    is_shuffled,
    name_of,
    needs_scheduler,
    plan_blocks,
    runs_of,
    shifted,
)
from .counts import counts_of
from .executors import Cluster, Executor, Task, run_tasks, start_executor
from .problem import Problem
from .progress import Progress
from .staging import Copying, regrouped
from .store import Store, read_arrays, write_arrays
from .tasks import BlockWork, as_tasks

Step = Callable[[Cube, xr.DataArray], Variables]
Values = dict[Any, xr.Variable]


@dataclass(frozen=True)
class Work(ABC):
    """What a worker needs for any block: how to read it, what to do, and where to write it."""

    problem: Problem
    request: Request
    passes: Passes
    store: Store
    load: Loader

    def cube(self, data: xr.Dataset, region: Region) -> Cube:
        """From a block's data, in memory."""
        array, keywords = self.problem.array(data)
        call = read_block(self.request, array, self.problem.dim, keywords)
        if call.cube.x.ndim > 1:
            check_sites(call)
        starts = {dim: cut.start for dim, cut in region.items()}
        return replace(call.cube, starts=starts, own_units=self.problem.own_units(keywords))

    def compute(self, step: Step, data: xr.Dataset, region: Region, outcome: Any) -> Values:
        found = step(self.cube(data, region), as_outcome(outcome))
        return {name: array.variable for name, array in found.items()}

    @abstractmethod
    def write(self, region: Region, variables: Values, data: xr.Dataset) -> Counter[str] | None:
        """Keep what a pass has found for a block. For the last pass, return the block's counts."""

    def warm_up(self, data: xr.Dataset) -> None:
        """The compiled code is on disk afterwards."""
        self.passes.warm_up(Work.cube(self, self.problem.made_up(data), {}))


@dataclass(frozen=True)
class ResultWork(Work):
    """A block's result is its chunk of each variable that the store keeps."""

    kept: Mapping[str, Any]  # the name in the store of each of those, and of a dimension
    most_series: int | None  # to solve at once, where a resume must make do with less memory

    def compute(self, step: Step, data: xr.Dataset, region: Region, outcome: Any) -> Values:
        series = xr.DataArray(np.empty([data.sizes[dim] for dim in region], bool), dims=[*region])
        if series.size <= (self.most_series or series.size):
            return self._wanted(super().compute(step, data, region, outcome))
        whole, types = Values(), self.store.types()
        for part in plan_blocks(series, list(region), self.most_series or 0):
            found = super().compute(step, data.isel(part), shifted(part, region), outcome)
            for name, variable in self._wanted(found).items():
                if name not in whole:
                    shape = [series.sizes.get(dim, size) for dim, size in variable.sizes.items()]
                    dtype = types[self.kept[name]] if variable.dtype.kind == "f" else variable.dtype
                    whole[name] = xr.Variable(variable.dims, np.empty(shape, dtype))
                whole[name][{dim: part[dim] for dim in variable.dims if dim in part}] = variable
        return whole

    def _wanted(self, variables: Values) -> Values:
        return {name: each for name, each in variables.items() if name in (*self.kept, SUMMARY)}

    def write(self, region: Region, variables: Values, data: xr.Dataset) -> Counter[str] | None:
        self.store.write(region, self.as_stored(variables, data))
        return counts_of(variables) if "status" in variables else None

    def as_stored(self, variables: Values, data: xr.Dataset) -> Values:
        """Under the store's names, and with the coordinates that are as large as the data."""
        stored = {name: data.variables[name] for name in self.problem.sample_coords(data)}
        for name, variable in variables.items():
            dims = [self.kept[COVARIATE] if dim == COVARIATE else dim for dim in variable.dims]
            stored[self.kept[name]] = xr.Variable(dims, variable.data)
        return stored


def summarise_block(
    data: xr.Dataset, region: Region, work: Work, earlier: Any, number: int, folder: Location
) -> None:
    """Its file comes last, since that marks the block as done."""
    reduction, data = work.passes.reductions[number], work.load(data)
    variables = work.compute(reduction.summarise, data, region, earlier)
    summary = reduction.combine(objects_in(variables.pop(SUMMARY).values))
    if variables:
        work.write(region, variables, data)
    write_arrays(folder / name_of(region), summary)


def apply_to_block(
    data: xr.Dataset, region: Region, work: Work, outcome: Any
) -> Counter[str] | None:
    data = work.load(data)
    return work.write(region, work.compute(work.passes.apply, data, region, outcome), data)


class Driver(contextlib.ExitStack):
    """It starts its threads or reaches its cluster only when there is something to do."""

    def __init__(self, work: Work, data: xr.Dataset, options: Mapping[str, Any]) -> None:
        super().__init__()
        self.work, self.data, self.options = work, work.problem.essentials(data), options

    @cached_property
    def executor(self) -> Executor:
        if "workers" in self.options:
            # Spare each worker the compilation. In a thread, since the compiler ignores Ctrl-C.
            with start_executor({"threads": 1}) as thread:
                thread.submit([Task(self.work.warm_up, (self.data,), 1)])[0].result()
        executor = self.enter_context(start_executor(self.options))
        if needs_scheduler(self.data) and not isinstance(executor, Cluster):
            raise ValueError("The source can be computed only by its Client. Leave out threads=.")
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

    def run(self, blocks: Blocks, left: Numbers) -> None:
        """Make all the passes, and the last over the blocks with these numbers."""
        work, passes = self.work, self.work.passes
        if (lengths := lengths_in(self.data)) is not None:
            cut = Slicer(xr.Dataset({"length": (list(blocks.sizes), lengths)}))
            by_length = partial(self._runs_in, lengths)
            steps = (BlockWork(one, apply_to_runs, by_length) for one in left[:, None])
            self._pass(passes.label, cut, blocks, left, steps)
            return

        def sent(outcome: Any, *more: Any) -> Callable[[Region], tuple[Any, ...]]:
            return lambda around: (work, passes.part_of(outcome, around), *more)

        copying = Copying(work.problem.dim, work.load, work.store, self._regroup)
        cut = Slicer(regrouped(self.source, blocks, copying))
        outcomes: Iterator[tuple[Numbers, Any]] = iter([(left, outcome := None)])
        for k, reduction in enumerate(passes.reductions):
            due = blocks.without_file(folder := work.store.scratch / f"summaries-{k}")
            summaries = BlockWork(due, summarise_block, sent(outcome, k, folder))
            self._pass(reduction.label, cut, blocks, due, [summaries])
            outcomes = _outcomes(reduction, folder, outcome, blocks, left)
            _, outcome = first = next(outcomes)
            outcomes = itertools.chain([first], outcomes)
        steps = (BlockWork(numbers, apply_to_block, sent(own)) for numbers, own in outcomes)
        self._pass(passes.label, cut, blocks, left, steps)

    def _runs_in(self, lengths: Lengths, region: Region) -> tuple[Any, ...]:
        """A block takes its runs along, as the table is in memory."""
        ((series, cut),) = region.items()
        block, runs = self.data.isel(region), []
        for run in runs_of(lengths[cut]):
            samples = {self.work.problem.dim: slice(int(lengths[cut][run].max(initial=1)))}
            runs.append(({series: run}, self.work.load(block.isel({series: run} | samples))))
        return self.work, runs

    def _regroup(self, source: xr.Dataset, slabs: Blocks, steps: BlockWork) -> None:
        self._pass("Regrouping", Slicer(source), slabs, steps.numbers, [steps], "values")

    def _pass(
        self,
        label: str,
        cut: Slicer,
        blocks: Blocks,
        due: Numbers,
        steps: Iterable[BlockWork],
        unit: str = "series",
    ) -> None:
        total, executor = math.prod(blocks.sizes.values()), self.executor
        remote = isinstance(executor, Cluster) and "workers" not in self.options
        tasks = as_tasks(blocks, steps, len(due), cut, executor, self.work.store.counts)
        done, shown = total - blocks.total(due), self.options.get("progress", False)
        with Progress(label, unit, done, total, shown, remote) as progress:
            run_tasks(executor, tasks, progress)


def _outcomes(
    reduction: Reduction, folder: Location, earlier: Any, blocks: Blocks, left: Numbers
) -> Iterator[tuple[Numbers, Any]]:
    """For the blocks that are left. Only summaries that belong together are in memory at once."""
    wanted = set(left.tolist())
    together = blocks.along([dim for dim in blocks.sizes if dim not in reduction.apart])
    for place in blocks.along([dim for dim in blocks.sizes if dim in reduction.apart]):
        members = [blocks.place(place | rest) for rest in together]
        if due := [number for number in members if number in wanted]:
            summaries = (read_arrays(folder / name_of(blocks[number])) for number in members)
            merged = reduction.combine(filter(None, summaries))
            yield np.array(due), reduction.conclude(merged, earlier)


def apply_to_runs(
    _data: xr.Dataset, region: Region, work: ResultWork, runs: list[tuple[Region, xr.Dataset]]
) -> Counter[str]:
    found = [
        work.compute(work.passes.apply, data, shifted(run, region), None) for run, data in runs
    ]
    parts = [(run, work.as_stored(own, data)) for (run, data), own in zip(runs, found, strict=True)]
    work.store.write_parts(region, parts, work.problem.dim)
    return sum(map(counts_of, found), Counter())


def _check_worker(data: xr.Dataset, work: Work) -> None:
    check_held(work.store.lock)
    work.load(data.isel({work.problem.dim: slice(1)}))
    work.warm_up(data)
