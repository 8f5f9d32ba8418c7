"""Cross-validation of many series: over blocks of series, or over folds and grid rows."""

import itertools
import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..kernels.compiler.arrays import Floats
from ..series import grid
from ..series.anneal import anneal
from ..series.block import Data, plain
from ..series.grid import Choice, Search, Trial
from ..series.settings import Settings
from .blockwise import Arrays, Operand, Product, map_rows
from .fitting import as_data, fit_cube, operands_of
from .inputs import Cube

FEW_BLOCKS, LONG_WORK = 16, 50_000
"""With fewer blocks than this, each of at least this many values, the grid is split up too."""

MOST_TASKS = 512

_FOLD = "<fold>"
_CHOICE = {name: Product([], bool if name == "on_edge" else float) for name in Choice._fields}


def cross_validate_cube(
    cube: Cube, search: Search, pool: Sequence[Hashable], slots: int
) -> tuple[dict[str, xr.DataArray], dict[Hashable, Floats]]:
    """The result's variables, and the grids that all series share."""
    settings = search.settings
    if pool:  # One series must not rule out a bandwidth for all.
        search = search._replace(may_end=False)
    if search.smoothness is None and not settings.paper and cube.x.ndim == 1:
        bandwidths = grid.default_bandwidths(cube.x.values[None], settings)
        search = search._replace(smoothness=bandwidths[0])
    names = settings.smoothness_name, settings.price_name
    dims: list[Hashable] = [f"{name}_grid" for name in names]
    shared = search.smoothness, search.prices
    for name, values in zip(names, shared, strict=True):
        if pool and values is None:
            raise ValueError(f"pool needs one grid for all series. Give a list of {name}.")
    if pool and search.anneal:
        raise ValueError("search='anneal' works series by series. Leave out pool, or use a grid.")

    trial = _set_up(cube, search, dims)
    score = _score(cube, trial, search, dims)
    grids = {name: trial[name] for name in ("smoothness", "prices")}
    contest = _pooled(score, pool, dims) if pool else score
    grids_once = {
        name: Operand(xr.DataArray(values, dims=[dim]), [dim]) if pool else grids[name]
        for name, values, dim in zip(grids, shared, dims, strict=True)
    }
    choice = map_rows(
        partial(_choose_rows, settings), {"score": Operand(contest, dims)} | grids_once, _CHOICE, {}
    )
    if search.anneal:
        start = {f"best_{name}": Operand(array) for name, array in choice.items()}
        choice = map_rows(partial(_anneal_rows, search), trial | start, _CHOICE, {})

    checked = search.folds.are_single_sites
    variables = fit_cube(cube, settings, choice["smoothness"], choice["price"], slots, checked)
    variables["cv_score"] = score
    for name in "score", "on_edge":
        chosen = choice[name].broadcast_like(variables["status"])
        chosen = chosen if score.chunks is None else chosen.chunk(variables["status"].chunksizes)
        variables["cv_best_score" if name == "score" else "cv_on_edge"] = chosen
    for name, values, operand in zip(names, shared, grids.values(), strict=True):
        if values is None and operand.array is not None:
            variables[f"cv_{name}"] = operand.array
    return variables, {
        dim: values for dim, values in zip(dims, shared, strict=True) if values is not None
    }


def _set_up(cube: Cube, search: Search, dims: list[Hashable]) -> dict[str, Operand]:
    """The fields of a `Trial`, as `_as_trial` takes them."""
    operands = operands_of(cube)
    products = {"smoothness": Product(dims[:1], float), "prices": Product(dims[1:], float)}
    if search.settings.cleans:
        products["y"] = products["truth"] = Product(cube.value_dims, float)
    if search.settings.robust:
        products["outlier"] = Product([cube.dim], bool)
    if search.settings.local_noise:
        products["delta"] = Product([cube.dim], float)
    elif cube.delta is None:
        products["delta"] = Product([], float)
    sizes = dict(zip(dims, search.shape, strict=True))
    found = map_rows(partial(_set_up_rows, search), operands, products, sizes)
    absent = {"truth": Operand(None), "outlier": Operand(None)}
    operands.pop("covariates")  # Their effect is gone from the values.
    return operands | absent | {name: Operand(found[name], products[name].core) for name in found}


def _set_up_rows(search: Search, **data: Any) -> Arrays:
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


def _score(
    cube: Cube, trial: dict[str, Operand], search: Search, dims: list[Hashable]
) -> xr.DataArray:
    """The score of every series. Both routes add the same numbers in the same order."""
    rows = trial["smoothness"].array
    assert rows is not None
    blocks = math.prod(len(sizes) for sizes in rows.chunks) if rows.chunks else math.inf
    tasks = blocks * search.shape[0] * search.folds.n_folds
    if (
        blocks >= FEW_BLOCKS
        or cube.y.size < blocks * LONG_WORK
        or search.folds.n_folds > MOST_TASKS
    ):
        product = {"score": Product(dims, float)}
        return map_rows(partial(_score_rows, search), trial, product, {})["score"]

    # Each task takes one fold and some rows of the grid, as if they were further series.
    # Where a row may end the grid, the others stay with it.
    firsts = range(0, 1 if search.may_end else search.shape[0], math.ceil(tasks / MOST_TASKS))
    parts: list[xr.DataArray] = []
    for first, stop in itertools.pairwise([*firsts, search.shape[0]]):
        some = rows.isel({dims[0]: slice(first, stop)})
        fold = xr.DataArray(np.arange(search.folds.n_folds), dims=_FOLD).chunk(1)
        operands = trial | {"smoothness": Operand(some, dims[:1]), "fold": Operand(fold)}
        parts += map_rows(
            partial(_fold_rows, search), operands, {"loss": Product(dims, float)}, {}
        ).values()
    losses = Operand(xr.concat(parts, dims[0]), [_FOLD, *dims])
    truth = trial["y"] if trial["truth"].array is None else trial["truth"]
    operands = {"losses": losses, "x": trial["x"], "truth": truth}
    return map_rows(_add_folds, operands, {"score": Product(dims, float)}, {})["score"]


def _score_rows(search: Search, **trial: Any) -> Arrays:
    return {"score": grid.scores(_as_trial(**trial), search)}


def _fold_rows(search: Search, fold: Any, **trial: Any) -> Arrays:
    return {"loss": grid.fold_losses(_as_trial(**trial), search, fold.tolist())}


def _add_folds(losses: Floats, x: Floats, truth: Floats) -> Arrays:
    total = np.cumsum(losses, axis=1)[:, -1]
    return {"score": grid.per_sample(total, x, truth if truth.ndim == 3 else truth[..., None])}


def _pooled(score: xr.DataArray, pool: Sequence[Hashable], dims: list[Hashable]) -> xr.DataArray:
    """The mean over the series that have a score. A point that one of them lacks is out."""
    usable = score.notnull().any(dims)
    count = usable.sum(pool)
    return score.where(usable, 0.0).sum(pool, skipna=False) / count.where(count > 0)


def _choose_rows(settings: Settings, score: Floats, smoothness: Floats, prices: Floats) -> Arrays:
    return grid.choose(score, smoothness, prices, settings)._asdict()


def _anneal_rows(search: Search, **arrays: Any) -> Arrays:
    start = Choice(*(arrays.pop(f"best_{name}") for name in Choice._fields))
    return anneal(_as_trial(**arrays), search, start)._asdict()
