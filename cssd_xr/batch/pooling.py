"""Cross-validation with one choice for many blocks: score them all, choose, then fit."""

import io
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ..keywords import SETTINGS
from ..labelled.layout import JUMP
from ..labelled.result import Layout
from ..readers.locations import Location
from ..series.grid import choose
from ..series.settings import Settings
from .blocks import Blocks, Region, volume
from .executors import Task
from .problem import Problem
from .store import Store
from .work import fit_block

_OF_THE_SEARCH = ("folds", "loss", "seed", "search", "pool")


class Pool:
    """The tasks of both passes. Between them, each block's summed scores lie in the store."""

    def __init__(
        self, problem: Problem, data: xr.Dataset, outline: xr.Dataset, blocks: Blocks, store: Store
    ) -> None:
        self.problem, self.data, self.blocks, self.store = problem, data, blocks, store
        self.pooled: list[Hashable] = problem.keywords["pool"]
        *dims, smoothness, price = outline["cv_score"].dims
        self.apart = [dim for dim in dims if dim not in self.pooled]
        self.series_dims = dims
        self.grids = outline[smoothness].values, outline[price].values
        used = Layout(outline).settings
        self.settings = Settings(
            **{name: used[name] for name in SETTINGS},
            paper=smoothness == "p_grid",
            counted=price == "n_jumps_grid",
            x_unit=1.0,
        )
        keywords = {
            key: each for key, each in problem.keywords.items() if key not in _OF_THE_SEARCH
        }
        keywords |= {name: used[name] for name in ("robust", "local_noise")}
        keywords |= {"jump_slots": outline.sizes[JUMP]}
        self.refit = replace(problem, method="fit", keywords=keywords)
        self.sizes = dict(outline.sizes)

    def unscored(self) -> list[Region]:
        done = set((self.store.scratch / "sums").children())
        return [region for region in self.blocks if self._sums(region) not in done]

    def scoring(self, regions: list[Region]) -> Iterator[Task]:
        problem = replace(self.problem, keywords=self.problem.keywords | {"pool": None})
        for region in regions:
            arguments = problem, self.data.isel(region), region, self.store
            yield Task(score_block, (*arguments, self.pooled, self._sums(region)), volume(region))

    def fitting(self, regions: list[Region]) -> Iterator[Task]:
        """Pool by pool, so that the sums of only one are in memory."""
        wanted = {self.blocks.name(region) for region in regions}
        across = self.blocks.along([dim for dim in self.blocks.sizes if dim not in self.pooled])
        within = self.blocks.along([dim for dim in self.blocks.sizes if dim in self.pooled])
        for place in across:
            members = [place | rest for rest in within]
            if left := [region for region in members if self.blocks.name(region) in wanted]:
                choice = self._choose(members)
                yield from (self._fit_task(region, choice) for region in left)

    def _sums(self, region: Region) -> Location:
        return self.store.scratch / "sums" / self.blocks.name(region)

    def _choose(self, members: list[Region]) -> dict[str, xr.Variable]:
        total, count = sum(np.load(io.BytesIO(self._sums(each).read() or b"")) for each in members)  # type: ignore[misc]
        choice = choose(total / np.where(count > 0, count, np.nan), *self.grids, self.settings)
        return {name: xr.Variable(self.apart, values) for name, values in choice._asdict().items()}

    def _fit_task(self, region: Region, choice: dict[str, xr.Variable]) -> Task:
        sizes = self.sizes | {dim: cut.stop - cut.start for dim, cut in region.items()}
        shape = {dim: sizes[dim] for dim in self.series_dims}
        arguments = self.refit, self.data.isel(region), region, self.store
        return Task(refit_block, (*arguments, choice, shape, self.settings), volume(region))


def score_block(
    problem: Problem,
    data: xr.Dataset,
    region: Region,
    store: Store,
    pooled: list[Hashable],
    sums: Location,
) -> None:
    score = problem.solve(data.compute(scheduler="synchronous"))["cv_score"]
    store.write(region, {"cv_score": score.variable})
    usable = score.notnull().any(score.dims[-2:])
    total = score.where(usable, 0.0).sum(pooled, skipna=False)
    content = io.BytesIO()
    np.save(content, [total.values, usable.sum(pooled).broadcast_like(total).values])
    sums.write(content.getvalue())


def refit_block(
    problem: Problem,
    data: xr.Dataset,
    region: Region,
    store: Store,
    choice: dict[str, xr.Variable],
    shape: dict[Hashable, int],
    settings: Settings,
) -> None:
    chosen = {name: variable.set_dims(shape) for name, variable in choice.items()}
    parameters = {settings.price_name: xr.DataArray(chosen["price"])}
    if settings.model == "spline":
        parameters[settings.smoothness_name] = xr.DataArray(chosen["smoothness"])
    extra = {"cv_best_score": chosen["score"], "cv_on_edge": chosen["on_edge"]}
    fit_block(replace(problem, keywords=problem.keywords | parameters), data, region, store, extra)
