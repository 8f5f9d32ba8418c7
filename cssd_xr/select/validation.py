"""Cross-validation of one series, and of many."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.data import Data, OneSeries, plain
from ..core.method import Method
from ..core.result import Fit
from ..core.solve import prepare, solve
from ..cube.call import Call
from ..cube.fitting import Fitting, as_data, equalised, in_own_units, jump_slots, operands_of
from ..cube.inputs import Cube, name_in_result, pooled_dims
from ..cube.passes import (
    SUMMARY,
    Analysis,
    Arrays,
    Operand,
    Product,
    Reduction,
    Variables,
    map_rows,
    once,
    run,
)
from ..cube.result import assemble
from ..kernels.compiler.arrays import Floats
from ..options.request import Request
from . import grid
from .grid import Choice, GridSearch, Trial, anneal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """What `cross_validate` found.

    Attributes
    ----------
    score : (R, C) floats
        The mean held-out loss at each grid point. It is NaN where a default grid ended early.
    grid : dict
        The name and values of the rows, then of the columns. Lengths of time are in days.
    best : Fit
        The fit to all the data with the chosen values.
    best_score : float
        The score of those values.
    on_edge : bool
        Whether the best point lies on the grid's edge, so that a wider grid might do better.
    """

    score: Floats
    grid: dict[str, Floats]
    best: Fit
    best_score: float
    on_edge: bool

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the score over the grid, and mark the chosen point, on `ax` or in a new figure.

        Examples
        --------
        >>> from cssd_xr import cross_validate
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import heavisine
        >>> x, y, *_ = heavisine(400)
        >>> cross_validate(x, y, bandwidth=[0.02, 0.2], penalty=[20]).plot().get_title()
        'Chosen: bandwidth = 0.02, penalty = 20'
        >>> plt.close()
        """
        from ..output.choice_plots import draw_scores

        chosen = np.array([[getattr(self.best, name) for name in self.grid]], float)
        series = self.best._series
        attributes = getattr(series.given[0], "attrs", {})
        units = "days" if series.axis.is_time else attributes.get("units")
        return draw_scores(self.score, self.grid, chosen, units, ax)

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(values)} {name}" for name, values in self.grid.items())
        chosen = ", ".join(f"{name}={getattr(self.best, name):.6g}" for name in self.grid)
        edge = ", on the edge of the grid: widen it" if self.on_edge else ""
        return (
            f"<CrossValidation: {axes}>\n  best     {chosen}{edge}\n"
            f"  score    {self.best_score:.6g}\n  n_jumps  {self.best.n_jumps}"
        )


def cross_validate_series(
    series: OneSeries, request: Request, keywords: Mapping[str, Any]
) -> CrossValidation:
    search = grid.read_search(request, keywords, series.axis, len(series.y))
    method, trial = search.method, grid.set_up(series.data, search)
    score = grid.scores(trial, search)
    best = grid.choose(score, trial.smoothness, trial.prices, method)
    if search.anneal:
        best = anneal(trial, search, best)
    if np.isnan(best.score[0]):
        first = prepare(series.data, method, trial.smoothness[:, 0], trial.prices[:, :1])
        Fit(series, first, solve(first, len(series.y)), 0)  # One that has no fit at all says why.
        remedy = "more folds" if search.folds.length is None else "a shorter fold_length"
        raise ValueError(
            f"With folds={search.folds.n_folds}, some fold leaves too few sites to fit. "
            f"Use {remedy}, or call fit, which needs none."
        )
    refit = prepare(series.data, method, best.smoothness, best.price[:, None])
    results = solve(refit, slots=len(series.y))
    if search.folds.are_single_sites:
        grid.check_correlation(series.data, method, results)
    grids = {method.smoothness_name: trial.smoothness[0], method.price_name: trial.prices[0]}
    fit = Fit(series, refit, results, 0)
    return CrossValidation(score[0], grids, fit, float(best.score[0]), bool(best.on_edge[0]))


# Cross-validation of many series: over blocks of series, or over folds and grid rows.

FEW_BLOCKS, LONG_WORK = 16, 50_000
"""With fewer blocks than this, each of at least this many values, the grid is split up too."""

MOST_TASKS = 512

_FOLD = "<fold>"
_CHOICE = {name: Product([], bool if name == "on_edge" else float) for name in Choice._fields}


@dataclass(frozen=True)
class CrossValidating(Analysis):
    """Each series is scored, and fitted at its best point or at that of its pool."""

    search: GridSearch
    slots: int
    pooled: list[Hashable]  # the dimensions along which series share one choice
    apart: dict[Hashable, int]  # the sizes of the others

    @classmethod
    def of(cls, call: Call, keywords: Mapping[str, Any]) -> "CrossValidating":
        (cube, request), method = call, call.method
        names = method.smoothness_name, method.price_name
        for name, values in zip(names, request.parameters(keywords), strict=True):
            if set(map(name_in_result, getattr(values, "dims", ()))) & set(cube.y.dims):
                raise ValueError(
                    f"{name} varies over the data, but here it lists the values that every series "
                    "tries. Give a list, or pass the map to fit."
                )
        keywords = {**keywords, "folds": cube.per_sample("folds", keywords["folds"])}
        search = grid.read_search(request, keywords, cube.axis, cube.n_samples)
        if search.smoothness is None and not method.paper and cube.x.ndim == 1:
            bandwidths = grid.default_bandwidths(cube.x.values[None], method)
            search = search._replace(smoothness=bandwidths[0])
        if pooled := pooled_dims(request.pool or (), cube.series_dims):
            search = _for_a_pool(search)
        most_jumps = int(np.max(keywords["n_jumps"])) if method.counted else 0
        slots = jump_slots(cube, keywords, most_jumps)
        return cls(search, slots, pooled, {d: n for d, n in cube.sizes.items() if d not in pooled})

    @property
    def reductions(self) -> list[Reduction]:
        scoring = Reduction("Scoring", self._summarise, _add_up, self._choose, self.apart)
        return [scoring] if self.pooled else []

    def _summarise(self, cube: Cube, _earlier: Any) -> Variables:
        cube = equalised(cube)[0]
        score = _score(cube, _set_up(cube, self.search), self.search)
        operands = {
            "score": Operand(score, self.search.dims),
            "key": Operand(cube.numbers(self.apart)),
        }
        sums = map_rows(_sum_rows, operands, {SUMMARY: Product([], object)}, {})
        return sums | {"cv_score": score}

    def _choose(self, sums: Arrays | None, _earlier: Any) -> Arrays:
        """By the mean over the series that have a score. A point that one of them lacks is out."""
        if sums is None:
            return {}
        count = np.where(sums["count"] > 0, sums["count"], np.nan)
        mean = sums["total"].sum(axis=-1) / count[:, None, None]
        smoothness, prices = (np.asarray(values) for values in self.search.grids.values())
        choice = grid.choose(mean, smoothness, prices, self.search.method)
        return choice._asdict() | {"key": sums["key"]}

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        cube, scale = equalised(cube)
        if not self.pooled:
            choice, scores = self._choose_alone(cube)
        else:
            operands = {"outcome": Operand(outcome), "key": Operand(cube.numbers(self.apart))}
            choice, scores = map_rows(_look_up_rows, operands, _CHOICE, {}), {}
        check = grid.check_correlation if self.search.folds.are_single_sites else None
        chosen = replace(cube, smoothness=choice["smoothness"], price=choice["price"])
        variables = run(Fitting(self.search.method, self.slots, check), chosen)
        status = variables["status"]
        for name, own in ("cv_best_score", choice["score"]), ("cv_on_edge", choice["on_edge"]):
            own = own.broadcast_like(status)
            scores[name] = own if status.chunks is None else own.chunk(status.chunksizes)
        return in_own_units(variables, scale) | scores

    def _choose_alone(self, cube: Cube) -> tuple[Variables, Variables]:
        """The choice of each series; and its scores, with the grids that are its own."""
        trial = _set_up(cube, self.search)
        score = _score(cube, trial, self.search)
        grids = {name: trial[name] for name in ("smoothness", "prices")}
        operands = {"score": Operand(score, self.search.dims)} | grids
        choice = map_rows(partial(_choose_rows, self.search.method), operands, _CHOICE, {})
        if self.search.anneal:
            start = {f"best_{name}": Operand(array) for name, array in choice.items()}
            choice = map_rows(partial(_anneal_rows, self.search), trial | start, _CHOICE, {})
        scores: dict[str, Any] = {"cv_score": score}
        for (name, shared), own in zip(self.search.grids.items(), grids.values(), strict=True):
            scores |= {f"cv_{name}": own.array} if shared is None else {}
        return choice, scores

    def warm_up(self, cube: Cube) -> None:
        run(replace(self, search=self.search._replace(folds=grid.FoldPlan(2, 0, None))), cube)

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        record = {name: keywords[name] for name in ("folds", "loss", "seed", "search")}
        record |= {"folds": cube.per_sample("folds", record["folds"]), "pool": self.pooled or None}
        grids = self.search.grids
        listed = {name: getattr(keywords.get(name), "values", keywords.get(name)) for name in grids}
        coords = zip(self.search.dims, grids.values(), strict=True)
        shared = {dim: values for dim, values in coords if values is not None}
        return assemble(cube, self.search.method, variables, {**keywords, **listed}, shared, record)


def _for_a_pool(search: GridSearch) -> GridSearch:
    for name, values in search.grids.items():
        if values is None:
            raise ValueError(f"pool= needs one grid for all series. Give {name}= a list.")
    if search.anneal:
        raise ValueError("search='anneal' works series by series. Leave out pool= or search=.")
    return search._replace(may_end=False)  # One series must not rule out a bandwidth for all.


def _sum_rows(score: Floats, key: Any) -> Arrays:
    usable: Any = ~np.isnan(score).all(axis=(1, 2))
    sums = {"key": np.broadcast_to(key, len(score)), "count": usable.astype(int)}
    # Halves of a float's digits add up without rounding, so the order of the blocks cannot matter.
    digits, exponent = np.frexp(score := np.where(usable[:, None, None], score, 0.0))
    high = np.ldexp(np.round(digits * 2**26), exponent - 26)
    low = np.subtract(score, high, out=np.zeros(score.shape), where=np.isfinite(score))
    sums["total"] = np.stack([high, low], axis=-1)
    return {SUMMARY: once(_add_up([sums]), len(score))}


def _add_up(parts: Iterable[Arrays]) -> Arrays | None:
    """For each pool, by its `key`: the `total` of the scores, and their `count`."""
    whole = None
    for part in parts:
        if whole is not None:
            part = {name: np.concatenate([whole[name], part[name]]) for name in part}
        order = np.argsort(part["key"], kind="stable")
        keys, starts = np.unique(part["key"][order], return_index=True)
        whole = {name: np.add.reduceat(part[name][order], starts) for name in ("total", "count")}
        whole["key"] = keys
    return whole


def _look_up_rows(outcome: Any, key: Any) -> Arrays:
    rows = np.searchsorted(outcome[0]["key"], np.broadcast_to(key, len(outcome)))
    return {name: outcome[0][name][rows] for name in _CHOICE}


def _set_up(cube: Cube, search: GridSearch) -> dict[str, Operand]:
    """The fields of a `Trial`, as `_as_trial` takes them."""
    operands, dims = operands_of(cube), search.dims
    products = {"smoothness": Product(dims[:1], float), "prices": Product(dims[1:], float)}
    if search.method.cleans:
        products["y"] = products["truth"] = Product(cube.value_dims, float)
    if search.method.robust:
        products["outlier"] = Product([cube.dim], bool)
    if search.method.local_noise:
        products["delta"] = Product([cube.dim], float)
    elif cube.delta is None:
        products["delta"] = Product([], float)
    sizes = dict(zip(dims, search.shape, strict=True))
    found = map_rows(partial(_set_up_rows, search), operands, products, sizes)
    absent = {"truth": Operand(None), "outlier": Operand(None)}
    operands.pop("covariates")  # Their effect is gone from the values.
    return operands | absent | {name: Operand(found[name], products[name].core) for name in found}


def _set_up_rows(search: GridSearch, **data: Any) -> Arrays:
    trial = grid.set_up(as_data(**data), search)
    block = trial.data.block

    def every(array: Floats) -> Floats:
        return np.broadcast_to(array, (len(block.y), array.shape[1]))

    return {
        "y": block.y,
        "truth": trial.truth,
        "outlier": block.outlier,
        "delta": every(block.delta),
        "smoothness": every(trial.smoothness),
        "prices": every(trial.prices),
    }


def _as_trial(truth: Any, outlier: Any, smoothness: Floats, prices: Floats, **data: Any) -> Trial:
    block = as_data(**data).block
    if outlier is not None:
        block = block._replace(outlier=plain(outlier, bool))
    truth = block.y if truth is None else truth.reshape(block.y.shape)
    return Trial(Data(block, True), truth, smoothness, prices)


def _score(cube: Cube, trial: dict[str, Operand], search: GridSearch) -> xr.DataArray:
    """The score of every series. Both routes add the same numbers in the same order."""
    rows, dims = trial["smoothness"].array, search.dims
    assert rows is not None
    blocks = math.prod(len(sizes) for sizes in rows.chunks) if rows.chunks else math.inf
    tasks = blocks * search.shape[0] * search.folds.n_folds
    score, loss = {"score": Product(dims, float)}, {"loss": Product(dims, float)}
    is_worth_splitting = blocks < FEW_BLOCKS and cube.y.size >= blocks * LONG_WORK
    if not is_worth_splitting or search.folds.n_folds > MOST_TASKS:
        return map_rows(partial(_score_rows, search), trial, score, {})["score"]

    # Each task takes one fold and some rows of the grid, as if they were further series.
    # Where a row may end the grid, the others stay with it.
    firsts = range(0, 1 if search.may_end else search.shape[0], math.ceil(tasks / MOST_TASKS))
    parts: list[xr.DataArray] = []
    for first, stop in itertools.pairwise([*firsts, search.shape[0]]):
        some = rows.isel({dims[0]: slice(first, stop)})
        fold = xr.DataArray(np.arange(search.folds.n_folds), dims=_FOLD).chunk(1)
        operands = trial | {"smoothness": Operand(some, dims[:1]), "fold": Operand(fold)}
        parts += map_rows(partial(_fold_rows, search), operands, loss, {}).values()
    losses = Operand(xr.concat(parts, dims[0]), [_FOLD, *dims])
    truth = trial["y"] if trial["truth"].array is None else trial["truth"]
    operands = {"losses": losses, "x": trial["x"], "truth": truth}
    return map_rows(_add_folds, operands, score, {})["score"]


def _score_rows(search: GridSearch, **trial: Any) -> Arrays:
    return {"score": grid.scores(_as_trial(**trial), search)}


def _fold_rows(search: GridSearch, fold: Any, **trial: Any) -> Arrays:
    return {"loss": grid.fold_losses(_as_trial(**trial), search, fold.tolist())}


def _add_folds(losses: Floats, x: Floats, truth: Floats) -> Arrays:
    total = np.cumsum(losses, axis=1)[:, -1]
    return {"score": grid.per_sample(total, x, truth if truth.ndim == 3 else truth[..., None])}


def _choose_rows(method: Method, score: Floats, smoothness: Floats, prices: Floats) -> Arrays:
    return grid.choose(score, smoothness, prices, method)._asdict()


def _anneal_rows(search: GridSearch, **arrays: Any) -> Arrays:
    start = Choice(*(arrays.pop(f"best_{name}") for name in Choice._fields))
    return anneal(_as_trial(**arrays), search, start)._asdict()
