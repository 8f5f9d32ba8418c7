"""Scoring a grid of parameters by cross-validation, for a block of series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.records import Folds, Scratch
from ..kernels.score import WIDE, score_block
from .axis import Axis
from .block import Data, plain
from .estimate import WIDEST_COUNTED, estimate
from .folds import FoldPlan, read_folds
from .parameters import read_grid
from .prepare import Prepared, as_delta, cleaned, measure_noise
from .settings import Settings, check_choice
from .solve import check_table, solve, workspace_for

LOSSES = {"capped": records.CAPPED, "squared": records.SQUARED, "absolute": records.ABSOLUTE}
SEARCHES = ("grid", "anneal")

N_BANDWIDTHS = 12
PENALTIES = np.array([10, 15, 22, 33, 50, 75, 150, 400, 1000, 4000, 20_000, np.inf])
"""The default grid, in units of the noise variance: fine where real jumps start to stand out."""

MOST_POINTS = 10_000
MOST_FITS = 10**7

_TIE = 1e-10


class Search(NamedTuple):
    """What to cross-validate. A grid of None is scaled to each series."""

    settings: Settings
    smoothness: Floats | None
    prices: Floats | None
    folds: FoldPlan
    loss: int
    anneal: bool
    may_end: bool = False  # rows that are far too stiff need not be scored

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


def with_defaults_for(loss: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """The squared loss is the paper's score exactly, so it never changes weights unasked."""
    unasked = [name for name in ("robust", "local_noise") if keywords[name] is None]
    return keywords | dict.fromkeys(unasked if loss == "squared" else [], False)


def read_search(
    axis: Axis,
    n_samples: int,
    settings: Settings,
    smoothness: Any,
    prices: Any,
    folds: Any,
    fold_length: Any,
    loss: str,
    seed: Any,
    search: str,
) -> Search:
    check_choice("loss", loss, LOSSES)
    check_choice("search", search, SEARCHES)
    if settings.counted and search == "anneal":
        raise ValueError("search='anneal' needs continuous parameters. Use a penalty, not n_jumps.")
    if smoothness is not None:
        smoothness = read_grid(settings.smoothness_name, smoothness, axis.is_time)
    if prices is not None:
        prices = read_grid(settings.price_name, prices, axis.is_time)
        check_table(int(prices.max()) if settings.counted else 0, n_samples)
    elif not settings.paper:
        prices = PENALTIES.copy()
    plan = read_folds(folds, fold_length, seed, n_samples, axis)
    checked = Search(settings, smoothness, prices, plan, LOSSES[loss], search == "anneal")
    if smoothness is None and not settings.counted and n_samples > 4 * WIDE:
        checked = checked._replace(may_end=True)
    rows, columns = checked.shape
    if rows * columns > MOST_POINTS or rows * columns * plan.n_folds > MOST_FITS:
        raise ValueError(
            f"A grid of {rows} × {columns} with {plan.n_folds} folds is beyond the limit of "
            f"{MOST_POINTS} points and {MOST_FITS} fits. Thin it out, or use search='anneal'."
        )
    return checked


def default_bandwidths(x: Floats, settings: Settings) -> Floats:
    """For each row of sites, from their mean spacing to a quarter of their span, then lines.

    For numbers of jumps, a long series stops short of both.
    """
    sites = np.sort(np.where(np.isfinite(x), x, np.nan), axis=1)
    gaps = (sites[:, 1:] > sites[:, :-1]).sum(axis=1)
    span = np.fmax.reduce(sites, 1, initial=-np.inf) - np.fmin.reduce(sites, 1, initial=np.inf)
    span = np.where(gaps > 0, span, 1.0) * settings.x_unit
    limit = WIDEST_COUNTED if settings.counted else np.inf
    spacing = span / np.maximum(gaps, 8)
    widest = np.minimum(span / 4, limit / 4 * spacing)
    finite = np.geomspace(spacing, widest, N_BANDWIDTHS - 1, axis=1)
    return np.column_stack([finite, np.where(gaps < 2 * limit, np.inf, 2 * widest)])


def set_up(data: Data, search: Search) -> Trial:
    """Settle noise, outliers and season once for all folds, and scale the default grids."""
    settings, truth, noise = search.settings, data.block.y, np.ones(1)
    has_delta = data.has_delta or settings.paper
    if settings.cleans:
        tuned = estimate(data, settings)[0]
        data, noise = cleaned(data, settings, tuned), tuned.choice[:, records.RELATIVE_NOISE]
        truth = (
            truth - sum(each for each in (tuned.season, tuned.effect) if each.size)
        ) / tuned.spread[:, None]
    elif search.prices is None or not has_delta:
        noise = measure_noise(data, settings)
        data = Data(data.block if has_delta else data.block._replace(delta=as_delta(noise)), True)

    if search.smoothness is not None:
        smoothness = search.smoothness[None]
    else:
        smoothness = default_bandwidths(data.block.x, settings)
        if settings.paper:
            even = Prepared(data, settings, np.array([0.5]), np.array([[np.inf]]))
            even = even._replace(settings=settings._replace(counted=False, algorithm="auto"))
            unit_width = solve(even, 0, curves=False).summary[:, records.BANDWIDTH, None]
            smoothness = 1 / (1 + (smoothness / unit_width) ** 4)
    if search.prices is not None:
        return Trial(data, truth, smoothness, search.prices[None])
    typical = np.median(np.where(smoothness > 0, smoothness, 1.0), axis=1)
    return Trial(data, truth, smoothness, PENALTIES * (noise**2 * typical)[:, None])


def fold_losses(trial: Trial, search: Search, wanted: Sequence[int]) -> Floats:
    """Summed held-out loss (S, R, C) of the wanted folds, added in their order."""
    block, settings = trial.data.block, search.settings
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
    score_block(
        block,
        settings.method(has_delta=True),
        Folds(labels, np.array(wanted, np.int64), truth, search.loss, search.may_end),
        smoothness,
        prices,
        workspace_for(block, settings, prices),
        scratch,
        out,
        settings.classic,
    )
    losses = np.empty_like(out)
    losses[..., ascending] = out
    return losses


def per_sample(losses: Floats, x: Floats, truth: Floats) -> Floats:
    """Summed losses (..., R, C) as the mean over the valid samples of x (..., N)."""
    n_valid = (np.isfinite(x) & np.isfinite(truth).all(axis=-1)).sum(axis=-1)
    return losses / np.maximum(n_valid, 1)[..., None, None]


def scores(trial: Trial, search: Search) -> Floats:
    """The score (S, R, C), which is NaN where some fold has no fit."""
    losses = fold_losses(trial, search, range(search.folds.n_folds))
    return per_sample(losses, trial.data.block.x, trial.truth)


class Choice(NamedTuple):
    """The winner of each series, or NaN."""

    smoothness: Floats
    price: Floats
    score: Floats
    on_edge: Flags


def choose(score: Floats, smoothness: Floats, prices: Floats, settings: Settings) -> Choice:
    """The best of `score` (..., R, C). Ties go to the fewest jumps, then the stiffest curve."""
    lead = score.shape[:-2]
    smoothness = np.broadcast_to(smoothness, (*lead, score.shape[-2]))
    prices = np.broadcast_to(prices, (*lead, score.shape[-1]))
    lowest = np.fmin.reduce(score, axis=(-2, -1))
    tied = score <= lowest[..., None, None] * (1 + _TIE)

    def simplest(values: Floats, allowed: Flags, largest: bool) -> NDArray[np.integer]:
        rank = np.argsort(np.argsort(values if largest else -values, axis=-1), axis=-1)
        return np.where(allowed, rank, -1).argmax(axis=-1)[..., None]

    column = simplest(prices, tied.any(axis=-2), largest=not settings.counted)
    in_column = np.take_along_axis(tied, column[..., None], axis=-1)[..., 0]
    row = simplest(smoothness, in_column, largest=not settings.paper)
    best = [
        np.where(np.isnan(lowest), np.nan, np.take_along_axis(values, index, axis=-1)[..., 0])
        for values, index in ((smoothness, row), (prices, column))
    ]
    on_edge = _on_edge(best[0], smoothness, settings.paper) | _on_edge(best[1], prices, False)
    return Choice(best[0], best[1], lowest, on_edge)


def _on_edge(best: Floats, grid: Floats, is_p: bool) -> Flags:
    """Whether a wider grid might hold a better point, which it cannot beyond a natural limit."""
    at_end = (best == grid.min(axis=-1)) | (best == grid.max(axis=-1))
    return at_end & (best > 0) & (best < (1 if is_p else np.inf)) & (grid.shape[-1] > 1)
