"""Scoring a grid of parameters by cross-validation, for a block of series."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.axis import Axis
from ..core.data import Data, make_data, pick, plain
from ..core.method import Method
from ..core.model import WIDEST_COUNTED, estimate
from ..core.solve import (
    Prepared,
    as_delta,
    check_table,
    cleaned,
    measure_noise,
    solve,
    workspace_for,
)
from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.records import Folds, Results, Scratch
from ..kernels.score import WIDE, score_block
from ..options.request import Request
from ..options.values import check_choice, read_count, read_grid, read_value, warn


class FoldPlan(NamedTuple):
    n_folds: int
    seed: int
    given: NDArray[np.int64] | None  # the caller's labels, numbered from 0
    length: float | None = None  # of the runs that are held out together, as an offset

    @property
    def are_single_sites(self) -> bool:
        return self.given is None and self.length is None

    def labels(self, x: Floats) -> NDArray[np.int64]:
        """A fold for each site of x (1 or S, N).

        Every run of `n_folds` distinct sites is dealt out in random order. So the folds are equally
        large, repeats stay together, and a series gets the same folds in whatever block it lies.
        """
        if self.given is not None:
            return self.given[None]
        if self.length is not None:  # A run counts as one site.
            x = np.where(np.isfinite(x), x, np.nan)
            first = np.fmin.reduce(x, axis=1, keepdims=True, initial=np.inf)
            x = np.floor((x - first) / self.length)
        order = np.argsort(x, axis=1, kind="stable")
        ascending = np.take_along_axis(x, order, axis=1)
        ranks = np.zeros(x.shape, np.int64)
        np.put_along_axis(ranks, order[:, 1:], (ascending[:, 1:] > ascending[:, :-1]).cumsum(1), 1)
        n_runs = x.shape[1] // self.n_folds + 1
        draws = np.random.default_rng(self.seed).random((n_runs, self.n_folds))
        return draws.argsort(axis=1).ravel().astype(np.int64)[ranks]


def read_folds(folds: Any, length: Any, seed: Any, n_samples: int, axis: Axis) -> FoldPlan:
    seed = read_count("seed", seed, least=0)
    if isinstance(folds, numbers.Number | str) or folds is None:
        count = read_count("folds", folds, least=2)
        if count > max(n_samples, 5):
            raise ValueError(f"folds={count} exceeds the {n_samples} samples. Use fewer folds.")
        if length is not None:
            length = read_value("fold_length", length, axis.is_time) / axis.unit
        return FoldPlan(count, seed, None, length)
    if length is not None:
        raise ValueError("fold_length= and labels in folds= both say what is held out. Give one.")
    if np.shape(folds) != (n_samples,):
        raise ValueError(
            f"folds has shape {np.shape(folds)}. Give a count, or a label for each of the "
            f"{n_samples} samples."
        )
    labels, names = pd.factorize(np.asarray(folds), sort=True)
    if len(names) < 2 or (labels < 0).any():
        raise ValueError("folds= must hold at least two different labels, and no missing one.")
    return FoldPlan(len(names), seed, labels.astype(np.int64))


LOSSES = {"capped": records.CAPPED, "squared": records.SQUARED, "absolute": records.ABSOLUTE}
SEARCHES = ("grid", "anneal")

N_BANDWIDTHS = 12
PENALTIES = np.array([10, 15, 22, 33, 50, 75, 150, 400, 1000, 4000, 20_000, np.inf])
"""The default grid, in units of the noise variance: fine where real jumps start to stand out."""

MOST_POINTS = 10_000
MOST_FITS = 10**7

_TIE = 1e-10


class GridSearch(NamedTuple):
    """What to cross-validate. A grid of None is scaled to each series."""

    method: Method
    smoothness: Floats | None
    prices: Floats | None
    folds: FoldPlan
    loss: int
    anneal: bool
    may_end: bool = False  # rows that are far too stiff need not be scored

    @property
    def grids(self) -> dict[str, Floats | None]:
        """By the name of each parameter, the values that all series try."""
        return {self.method.smoothness_name: self.smoothness, self.method.price_name: self.prices}

    @property
    def dims(self) -> list[Hashable]:
        return [f"{name}_grid" for name in self.grids]

    @property
    def shape(self) -> tuple[int, int]:
        return (
            N_BANDWIDTHS if self.smoothness is None else len(self.smoothness),
            len(PENALTIES) if self.prices is None else len(self.prices),
        )


class Trial(NamedTuple):
    """A block of series, ready to be scored."""

    data: Data  # to train on: without season, outliers muted, delta settled
    truth: Floats  # to predict: without season
    smoothness: Floats  # (1 or S, R)
    prices: Floats  # (1 or S, C)


def read_search(
    request: Request, keywords: Mapping[str, Any], axis: Axis, n_samples: int
) -> GridSearch:
    method, (smoothness, prices) = Method.of(request), request.parameters(keywords)
    loss, search = keywords["loss"], keywords["search"]
    check_choice("loss", loss, LOSSES)
    check_choice("search", search, SEARCHES)
    anneals = search == "anneal"
    if method.counted and anneals:
        raise ValueError("search='anneal' needs continuous parameters. Use penalty=, not n_jumps=.")
    if smoothness is not None:
        smoothness = read_grid(method.smoothness_name, smoothness, axis.is_time)
    if prices is not None:
        prices = read_grid(method.price_name, prices, axis.is_time)
        check_table(int(prices.max()) if method.counted else 0, n_samples)
    elif not method.paper:
        prices = PENALTIES.copy()
    folds = keywords["folds"], keywords.get("fold_length"), keywords["seed"]
    plan = read_folds(*folds, n_samples, axis)
    may_end = smoothness is None and not method.counted and n_samples > 4 * WIDE
    checked = GridSearch(method, smoothness, prices, plan, LOSSES[loss], anneals, may_end)
    rows, columns = checked.shape
    if rows * columns > MOST_POINTS or rows * columns * plan.n_folds > MOST_FITS:
        raise ValueError(
            f"A grid of {rows} × {columns} with {plan.n_folds} folds is beyond the limit of "
            f"{MOST_POINTS} points and {MOST_FITS} fits. Thin it out, or use search='anneal'."
        )
    return checked


def default_bandwidths(x: Floats, method: Method) -> Floats:
    """For each row of sites, from their mean spacing to a quarter of their span, then lines.

    For numbers of jumps, a long series stops short of both.
    """
    sites = np.sort(np.where(np.isfinite(x), x, np.nan), axis=1)
    gaps = (sites[:, 1:] > sites[:, :-1]).sum(axis=1)
    span = np.fmax.reduce(sites, 1, initial=-np.inf) - np.fmin.reduce(sites, 1, initial=np.inf)
    span = np.where(gaps > 0, span, 1.0) * method.x_unit
    limit = WIDEST_COUNTED if method.counted else np.inf
    spacing = span / np.maximum(gaps, 8)
    widest = np.minimum(span / 4, limit / 4 * spacing)
    finite = np.geomspace(spacing, widest, N_BANDWIDTHS - 1, axis=1)
    return np.column_stack([finite, np.where(gaps < 2 * limit, np.inf, 2 * widest)])


def set_up(data: Data, search: GridSearch) -> Trial:
    """Settle noise, outliers and season once for all folds, and scale the default grids."""
    method, truth, noise = search.method, data.block.y, np.ones(1)
    has_delta = data.has_delta or method.paper
    if method.cleans:
        tuned = estimate(data, method)[0]
        data, noise = cleaned(data, method, tuned), tuned.choice[:, records.RELATIVE_NOISE]
        explained = sum(each for each in (tuned.season, tuned.effect) if each.size)
        truth = (truth - explained) / tuned.spread[:, None]
    elif search.prices is None or not has_delta:
        noise = measure_noise(data, method)
        data = Data(data.block if has_delta else data.block._replace(delta=as_delta(noise)), True)

    if search.smoothness is not None:
        smoothness = search.smoothness[None]
    else:
        smoothness = default_bandwidths(data.block.x, method)
        if method.paper:
            unbroken = method.by_penalty().fastest()
            even = Prepared(data, unbroken, np.array([0.5]), np.array([[np.inf]]))
            unit_width = solve(even, 0, curves=False).summary[:, records.BANDWIDTH, None]
            smoothness = 1 / (1 + (smoothness / unit_width) ** 4)
    if search.prices is not None:
        return Trial(data, truth, smoothness, search.prices[None])
    typical = np.median(np.where(smoothness > 0, smoothness, 1.0), axis=1)
    return Trial(data, truth, smoothness, PENALTIES * (noise**2 * typical)[:, None])


def fold_losses(trial: Trial, search: GridSearch, wanted: Sequence[int]) -> Floats:
    """Summed held-out loss (S, R, C) of the wanted folds, added in their order."""
    block, method = trial.data.block, search.method
    n_series, n_samples, n_components = block.y.shape
    ascending = np.argsort(trial.prices[0]) if search.prices is not None else slice(None)
    prices, smoothness = plain(trial.prices[:, ascending]), plain(trial.smoothness)
    labels, truth = plain(search.folds.labels(block.x), np.int64), plain(trial.truth)
    out = np.zeros((n_series, smoothness.shape[1], prices.shape[1]))
    scratch = Scratch(
        y=np.empty((n_samples, n_components)),
        held=np.empty(n_samples + 1, np.int64),
        solved=np.empty((4, prices.shape[1])),
        leader=np.empty(n_samples + 1, np.int64),
    )
    folds = Folds(labels, np.array(wanted, np.int64), truth, search.loss, search.may_end)
    codes, work = method.codes(has_delta=True), workspace_for(block, method, prices)
    score_block(block, codes, folds, smoothness, prices, work, scratch, out, method.classic)
    losses = np.empty_like(out)
    losses[..., ascending] = out
    return losses


def per_sample(losses: Floats, x: Floats, truth: Floats) -> Floats:
    """Summed losses (..., R, C) as the mean over the valid samples of x (..., N)."""
    n_valid = (np.isfinite(x) & np.isfinite(truth).all(axis=-1)).sum(axis=-1)
    return losses / np.maximum(n_valid, 1)[..., None, None]


def scores(trial: Trial, search: GridSearch) -> Floats:
    """The score (S, R, C), which is NaN where some fold has no fit."""
    losses = fold_losses(trial, search, range(search.folds.n_folds))
    return per_sample(losses, trial.data.block.x, trial.truth)


class Choice(NamedTuple):
    """The winner of each series, or NaN."""

    smoothness: Floats
    price: Floats
    score: Floats
    on_edge: Flags


def choose(score: Floats, smoothness: Floats, prices: Floats, method: Method) -> Choice:
    """The best of `score` (..., R, C). Ties go to the fewest jumps, then the stiffest curve."""
    lead = score.shape[:-2]
    smoothness = np.broadcast_to(smoothness, (*lead, score.shape[-2]))
    prices = np.broadcast_to(prices, (*lead, score.shape[-1]))
    lowest = np.fmin.reduce(score, axis=(-2, -1))
    tied = score <= lowest[..., None, None] * (1 + _TIE)

    def simplest(values: Floats, allowed: Flags, largest: bool) -> NDArray[np.integer]:
        rank = np.argsort(np.argsort(values if largest else -values, axis=-1), axis=-1)
        return np.where(allowed, rank, -1).argmax(axis=-1)[..., None]

    column = simplest(prices, tied.any(axis=-2), largest=not method.counted)
    in_column = np.take_along_axis(tied, column[..., None], axis=-1)[..., 0]
    row = simplest(smoothness, in_column, largest=not method.paper)
    best = [
        np.where(np.isnan(lowest), np.nan, np.take_along_axis(values, index, axis=-1)[..., 0])
        for values, index in ((smoothness, row), (prices, column))
    ]
    on_edge = _on_edge(best[0], smoothness, method.paper) | _on_edge(best[1], prices, False)
    return Choice(best[0], best[1], lowest, on_edge)


def _on_edge(best: Floats, grid: Floats, is_p: bool) -> Flags:
    """Whether a wider grid might hold a better point, which it cannot beyond a natural limit."""
    at_end = (best == grid.min(axis=-1)) | (best == grid.max(axis=-1))
    return at_end & (best > 0) & (best < (1 if is_p else np.inf)) & (grid.shape[-1] > 1)


# The search of Storath and Weinmann: simulated annealing, then Nelder-Mead.

EVALUATIONS = 600

REACH = 2.0
"""How far the search may leave the grid, in natural logarithms."""


def anneal(trial: Trial, search: GridSearch, start: Choice) -> Choice:
    """Improve each series' best grid point. A parameter given as one value stays fixed."""
    best = smoothness, price, score, on_edge = Choice._make(np.array(field) for field in start)
    for s in np.flatnonzero(np.isfinite(score)):
        row = np.array([s])
        grids = pick(trial.smoothness, row), pick(trial.prices, row)
        one = Trial(trial.data.take(row), trial.truth[row], *grids)
        found = _anneal_one(one, search, np.array([smoothness[s], price[s]]))
        if found is not None and found.score < score[s]:
            smoothness[s], price[s], score[s], on_edge[s] = found
    return best


def _anneal_one(trial: Trial, search: GridSearch, start: Floats) -> Choice | None:
    from scipy.optimize import dual_annealing, minimize
    from scipy.special import expit, logit

    # Both parameters range over decades, so the search moves in their logarithms.
    forward = logit if search.method.paper else np.log
    backward = expit if search.method.paper else np.exp
    with np.errstate(divide="ignore"):
        grids = forward(trial.smoothness[0]), np.log(trial.prices[0])
        first = np.array([forward(start[0]), np.log(start[1])])
    free = [k for k, grid in enumerate(grids) if len(grid) > 1 and np.isfinite(grid).any()]
    if not free:
        return None
    finite = [grids[k][np.isfinite(grids[k])] for k in free]
    bounds = np.array([(grid.min() - REACH, grid.max() + REACH) for grid in finite])

    def parameters(point: Floats) -> Floats:
        values = start.copy()
        for k, coordinate in zip(free, point, strict=True):
            values[k] = np.exp(coordinate) if k else backward(coordinate)
        return values

    def score(point: Floats) -> float:
        smoothness, price = parameters(point).reshape(2, 1, 1)
        return scores(trial._replace(smoothness=smoothness, prices=price), search).item()

    point = dual_annealing(
        score,
        bounds,
        x0=first[free].clip(*bounds.T),
        maxfun=EVALUATIONS,
        no_local_search=True,
        seed=search.folds.seed,
    ).x
    best = minimize(score, point, method="Nelder-Mead", bounds=bounds)
    return Choice._make([*parameters(best.x), best.fun, np.isclose(best.x[:, None], bounds).any()])


# A warning for cross-validation that holds out single sites of correlated noise.
#
# Their neighbours then give the noise away, so the score rewards a trend that follows it.

PROBES, FEWEST_SITES = 8, 100
"""The first so many series of a block speak for it, if they are long enough to show their noise."""

CLOSE = 12.0
"""A trend follows the data closely if its bandwidth, or its mean segment, is under so many gaps."""

INFLATION = 2.0
"""Noise is correlated if it raises the variance of a long mean by more than this factor."""

PRICE = 20.0
"""About the default penalty. For an exact search, the model raises it by that factor."""


def check_correlation(data: Data, method: Method, results: Results) -> None:
    """The default's model is asked only about series whose chosen fit follows them closely."""
    rows = np.flatnonzero(results.summary[:, records.N_VALID] >= FEWEST_SITES)[:PROBES]
    x = np.broadcast_to(data.block.x, results.valid.shape)[rows]
    x, summary = np.where(results.valid[rows], x, np.nan), results.summary[rows]
    span = np.fmax.reduce(x, axis=1, initial=np.nan) - np.fmin.reduce(x, axis=1, initial=np.nan)
    gap = span * method.x_unit / summary[:, records.N_VALID]
    close = summary[:, records.BANDWIDTH] < CLOSE * gap
    close |= summary[:, records.N_VALID] < 2 * CLOSE * summary[:, records.N_JUMPS]
    if not 2 * close.sum() >= max(len(rows), 1):
        return
    own = data.take(rows[close])
    bare = make_data(own.block.x, own.block.y, None, own.block.known, own.covariates)
    wide = Method.default(
        period=method.period, x_unit=method.x_unit, has_covariates=method.has_covariates
    )
    tuned = estimate(bare, wide, price=np.array([PRICE]))[0]
    factor = tuned.choice[:, records.CHOSEN_PENALTY] / PRICE
    if 2 * (factor > INFLATION).sum() >= len(rows):
        warn(
            "The noise seems correlated, and random folds reward a trend that follows it. Give "
            "fold_length, such as a twentieth of the series, to hold out whole runs.",
        )
