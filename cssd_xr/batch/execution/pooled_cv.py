"""Cross-validation with one choice for many blocks: score them all, choose, then fit."""

import io
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...keywords import SETTINGS
from ...labelled.layout import JUMP
from ...labelled.result import Layout
from ...readers.locations import Location
from ...series.grid import choose
from ...series.settings import Settings
from ..blocks import Blocks, Region, name_of
from .tasks import Step
from .work import Work, fit_block

_OF_THE_SEARCH = ("folds", "fold_length", "loss", "seed", "search", "pool")


class PooledSearch:
    """The steps of both passes. Between them, each block's summed scores lie in the store."""

    def __init__(self, work: Work, outline: xr.Dataset, blocks: Blocks) -> None:
        self.work, self.blocks, problem = work, blocks, work.problem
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
        self.refit = replace(work, problem=replace(problem, method="fit", keywords=keywords))
        self.sizes = dict(outline.sizes)

    def unscored(self) -> NDArray[np.intp]:
        done = set((self.work.store.scratch / "sums").children())
        return np.flatnonzero([self._sums(region) not in done for region in self.blocks])

    def scoring(self, numbers: NDArray[np.intp]) -> Iterator[Step]:
        problem = self.work.problem.pooled_by(None)
        if self.settings.model == "spline":  # A list that is given is scored in full.
            listed = {self.settings.smoothness_name: self.grids[0]}
            problem = replace(problem, keywords=problem.keywords | listed)
        work = replace(self.work, problem=problem)
        for region in map(self.blocks.__getitem__, numbers):
            yield Step(region, score_block, (work, self.pooled, self._sums(region)))

    def fitting(self, numbers: NDArray[np.intp]) -> Iterator[Step]:
        """Pool by pool, so that the sums of only one are in memory."""
        wanted = set(numbers.tolist())
        across = self.blocks.along([dim for dim in self.blocks.sizes if dim not in self.pooled])
        within = self.blocks.along([dim for dim in self.blocks.sizes if dim in self.pooled])
        for place in across:
            members = [self.blocks.place(place | rest) for rest in within]
            if left := [number for number in members if number in wanted]:
                choice = self._choose([self.blocks[number] for number in members])
                yield from (self._fit_step(self.blocks[number], choice) for number in left)

    def _sums(self, region: Region) -> Location:
        return self.work.store.scratch / "sums" / name_of(region)

    def _choose(self, members: list[Region]) -> dict[str, xr.Variable]:
        total, count = sum(np.load(io.BytesIO(self._sums(each).read() or b"")) for each in members)  # type: ignore[misc]
        choice = choose(total / np.where(count > 0, count, np.nan), *self.grids, self.settings)
        return {name: xr.Variable(self.apart, values) for name, values in choice._asdict().items()}

    def _fit_step(self, region: Region, choice: dict[str, xr.Variable]) -> Step:
        sizes = self.sizes | {dim: cut.stop - cut.start for dim, cut in region.items()}
        shape = {dim: sizes[dim] for dim in self.series_dims}
        return Step(region, refit_block, (self.refit, choice, shape, self.settings))


def score_block(
    data: xr.Dataset, region: Region, work: Work, pooled: list[Hashable], sums: Location
) -> None:
    score = xr.DataArray(work.solve(data, {"cv_score": float})["cv_score"])
    work.store.write(region, {"cv_score": score.variable})
    usable = score.notnull().any(score.dims[-2:])
    total = score.where(usable, 0.0).sum(pooled, skipna=False)
    content = io.BytesIO()
    np.save(content, [total.values, usable.sum(pooled).broadcast_like(total).values])
    sums.write(content.getvalue())


def refit_block(
    data: xr.Dataset,
    region: Region,
    work: Work,
    choice: dict[str, xr.Variable],
    shape: dict[Hashable, int],
    settings: Settings,
) -> Counter[str]:
    chosen = {name: variable.set_dims(shape) for name, variable in choice.items()}
    parameters = {settings.price_name: xr.DataArray(chosen["price"])}
    if settings.model == "spline":
        parameters[settings.smoothness_name] = xr.DataArray(chosen["smoothness"])
    problem = replace(work.problem, keywords=work.problem.keywords | parameters)
    extra = {"cv_best_score": chosen["score"], "cv_on_edge": chosen["on_edge"]}
    return fit_block(data, region, replace(work, problem=problem), extra)
