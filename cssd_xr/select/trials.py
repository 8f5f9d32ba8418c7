"""The grid of `learn`: its rows, their trials on labelled series, and the choice."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.axis import Axis
from ..core.curves import mean_of
from ..core.data import Data, make_data
from ..core.families import fit_family, linked, unlinked
from ..core.filters import DIRECTIONS, least_change, read_filters, relative
from ..core.method import Method, request_for
from ..core.solve import Prepared, prepare, samples_around, search, solve, used_slots, values_of
from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.inference.jumps import LEVEL
from ..kernels.matching import FALSE_JUMPS, HITS, Windows
from ..kernels.records import Results
from ..options.request import AUTO, BANK, MODELS
from ..options.table import SPREAD
from ..options.values import check_choice, read_grid
from ..pool.baseline import without_shared
from ..pool.model import Pool, fit_pooled
from .labels import count_matches, of_series

PENALTIES = 6, 9, 13, 20, 30, 45, 70, 110, 180, 300, 600, 1500, 5000, 20_000
FALSE_ALARMS = 0.9, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-12, 1e-18, 1e-28, 1e-45, 1e-75
CHANGES = 1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16, 32, 64, 128
"""The values of `min_change`, in noise levels."""

N_BANDWIDTHS, WIDEST = 5, 256
"""The bandwidths reach from one gap to a quarter of a typical series, or to this many gaps."""

MIN_SIZES = 3, 24

LISTS = "model", "bandwidth", "penalty", "false_alarm", "min_change"
"""The keywords for which a list replaces that part of the grid."""

_PRICES = "penalty", "false_alarm", "gamma", "n_jumps"


class Typical(NamedTuple):
    """Of the labelled series."""

    gap: float
    n_valid: float
    noise: float  # of the first component


class Row(NamedTuple):
    keywords: dict[str, Any]  # besides those that the caller has fixed
    price: str | None = None  # the keyword that varies along it
    prices: tuple[float, ...] = (np.nan,)

    def at(self, column: int) -> dict[str, Any]:
        return self.keywords | ({} if self.price is None else {self.price: self.prices[column]})


def split_lists(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The keywords that are fixed, and the lists of those that are to be tried."""
    fixed, lists = {}, {}
    for name, value in given.items():
        if name in LISTS and np.ndim(value):
            if hasattr(value, "dims") or not len(value):
                raise ValueError(f"In learn, {name}= must be one value or a list of some to try.")
            lists[name] = list(value)
        elif value is not None:
            fixed[name] = value
    return fixed, lists


def read_lists(given: Mapping[str, list[Any]], axis: Axis) -> dict[str, list[Any]]:
    """Checked, with lengths as numbers, and with prices from loose to strict."""
    lists = dict(given)
    for model in lists.get("model", ()):
        check_choice("model", model, MODELS)
    if "min_change" in lists:
        sizes = [read_filters({"min_change": each}).min_change for each in lists["min_change"]]
        if len({isinstance(each, str) for each in sizes if each}) > 1:
            raise ValueError(f"min_change={sizes} mixes sizes and percentages. List one kind.")
        lists["min_change"] = sizes
    for name in lists.keys() - {"model", "min_change"}:
        values = set(read_grid(name, lists[name], axis.is_time).tolist())
        lists[name] = sorted(values, reverse=name == "false_alarm")
    return lists


def rounded(value: float) -> float:
    return float(f"{value:.2g}")


def list_rows(
    fixed: Mapping[str, Any],
    lists: Mapping[str, list[Any]],
    typical: Typical,
    axis: Axis,
    n_components: int,
) -> list[Row]:
    """The first is the default. Those that the `fixed` keywords rule out or repeat are left out."""
    rows: list[Row] = []
    for row in _every_row(fixed, lists, typical, n_components):
        row = row._replace(keywords={k: v for k, v in row.keywords.items() if k not in fixed})
        row = Row(row.keywords) if fixed.keys() & _PRICES else row
        try:
            request_for("fit", {**fixed, **row.at(0)}, axis, n_components)
        except ValueError:
            continue
        rows += [row] * (row not in rows)
    return rows


def _every_row(
    fixed: Mapping[str, Any], lists: Mapping[str, list[Any]], typical: Typical, n_components: int
) -> Iterator[Row]:
    widest = np.clip(typical.n_valid / 4, 2, WIDEST)
    usual = [rounded(each) for each in typical.gap * np.geomspace(1, widest, N_BANDWIDTHS)]
    models = [fixed["model"]] if "model" in fixed else lists.get("model", MODELS)
    lines = [{"model": model} for model in models if model != "spline"]
    splines = [{"bandwidth": h} for h in lists.get("bandwidth", usual) if "spline" in models]
    chosen: list[dict[str, Any]] = [{}] * ("spline" in models and "bandwidth" not in lists)
    penalties = "penalty", tuple(map(float, lists.get("penalty", PENALTIES)))
    alarms = "false_alarm", tuple(lists.get("false_alarm", FALSE_ALARMS))
    by_penalty = "penalty" in lists or "false_alarm" not in lists
    by_alarm = "false_alarm" in lists or "penalty" not in lists

    yield Row({})
    yield Row({"pool": True})
    variants: list[dict[str, Any]] = [{"period": AUTO}, {"local_noise": False}]
    variants += [{"min_size": size} for size in MIN_SIZES if typical.n_valid > 12 * size]
    variants *= bool(chosen)
    for shape in *chosen, *variants, *lines, *splines[:: 1 if "bandwidth" in lists else 2]:
        yield Row(shape, *alarms) if by_alarm else Row(shape | {"algorithm": BANK}, *penalties)
    for shape in (*chosen, *(each for each in lines if each["model"] == "constant")) * by_alarm:
        yield Row({"pool": True} | shape, *alarms)
    noises: list[dict[str, Any]] = [{}, {"robust": True, "local_noise": True}]
    is_normal = fixed.get("family", "normal") == "normal"
    if n_components == 1 and is_normal and not fixed.get("pool") and typical.noise > 0:
        noises += [{"delta": rounded(typical.noise)}]
    for noise in noises * by_penalty:
        yield from (Row(shape | noise, *penalties) for shape in (*splines, *lines))
    if by_penalty and "constant" in models and "delta" not in fixed:
        yield Row({"model": "constant", "delta": SPREAD}, *penalties)


def list_filters(
    fixed: Mapping[str, Any], lists: Mapping[str, list[Any]], typical: Typical
) -> tuple[list[str | None], list[Any]]:
    """The directions and the least changes. The first of each is the default's."""
    directions = [fixed["direction"]] if "direction" in fixed else [None, *DIRECTIONS]
    if "min_change" in fixed:
        return directions, [read_filters({"min_change": fixed["min_change"]}).min_change]
    usual = [rounded(typical.noise * factor) for factor in CHANGES if typical.noise > 0]
    given = (each for each in lists.get("min_change", usual) if each)
    distinct = {each if isinstance(each, str) else float(each) for each in given}
    return directions, [None, *sorted(distinct, key=least_change)]


def as_filters(directions: list[str | None], changes: list[Any]) -> Floats:
    """Every pair of them, as `match_block` takes it."""
    signs = {None: 0, "down": -1, "up": 1}
    return np.array([(signs[way], least_change(least)) for way in directions for least in changes])


# Fitting a block of labelled series at each price of a row, and counting the matches.

_MOST = np.iinfo(np.int16).max


class RowMethod(NamedTuple):
    """A row of the grid, as a fit takes it."""

    method: Method
    smoothness: Floats | None
    prices: Floats | None  # (K,), from loose to strict
    delta: float | None


class Labelled(NamedTuple):
    """A block of series with their labels. Sites and windows count from the same origin."""

    data: Data
    labels: Windows
    scale: Floats  # (S, D): what a fit that is not pooled divides the values by
    keys: Integers  # (S,): of their pools
    between: Floats  # (S, 2)
    max_pvalue: float | None
    filters: Floats
    is_relative: bool  # their least changes are shares of the level

    def take(self, rows: Integers) -> "Labelled":
        own: Any = {name: getattr(self, name)[rows] for name in ("scale", "keys", "between")}
        return self._replace(data=self.data.take(rows), labels=of_series(self.labels, rows), **own)


def try_row(trial: RowMethod, block: Labelled, pools: Mapping[int, Pool] | None) -> Any:
    """The counts (S, K, F, 3). `pools` has one for each key, if the row is pooled."""
    data, scale = block.data, block.scale if pools is None else np.ones(block.scale.shape)
    x, _, y, delta, _, known = data.block
    delta = delta if trial.delta is None else np.array([[trial.delta]])
    used = np.isfinite(x).any(axis=0) if len(x) > 1 else np.ones(x.shape[1], bool)
    used &= np.isfinite(y).any(axis=(0, 2)) if pools is None else True
    used = np.arange(np.flatnonzero(used).max(initial=-1) + 1)  # without the padding
    data = make_data(
        x[:, used],
        y[:, used] / scale[:, None],
        delta[:, used] if delta.shape[1] > 1 else delta,
        known,
        None if data.covariates is None else data.covariates[:, used],
    )._replace(has_delta=data.has_delta or trial.delta is not None)

    n_prices = 1 if trial.prices is None else len(trial.prices)
    counts = np.zeros((len(y), n_prices, len(block.filters), 3), np.int16)
    for rows, column, results, same in _fits(data, trial, block.keys, pools):
        fit, jumps = _jumps(block, data, rows, results, scale)
        found = count_matches(fit, jumps, rows, block.labels, block.filters)
        counts[rows, column] = found.clip(max=_MOST)
        for row, low, high in same:
            counts[row, low + 1 : high] = counts[row, low]
    return counts


_Fits = Iterator[tuple[Integers, Any, Results, list[tuple[int, int, int]]]]


def _fits(data: Data, trial: RowMethod, keys: Integers, pools: Mapping[int, Pool] | None) -> _Fits:
    """Some series, their columns and their fits; and stretches of columns that need no fit."""
    method, smoothness, prices, _ = trial
    slots = max(data.block.y.shape[1], 1)
    is_exact = method.is_exact_by_penalty and method.family == "normal"
    if pools is None and prices is not None and is_exact:
        yield from _path(prepare(data, method, smoothness, prices[None]), slots)
        return
    for key in [0] if pools is None else np.unique(keys).tolist():
        rows = np.flatnonzero((keys == key) | (pools is None))
        own = data.take(rows)
        for column, price in enumerate([None] if prices is None else prices[:, None, None]):
            if pools is None and (method.family != "normal" or own.block.y.shape[2] > 1):
                results = fit_family(own, method, smoothness, price, slots)[1]
            elif pools is None:
                results = search(own, method, smoothness, price, slots)[1]
            else:
                pool = pools[key]  # Rows that differ only in their price share it.
                if method.by_false_alarm:
                    pool = pool._replace(method=pool.method.by_rate())
                scaled = linked(own, method)
                problem, results, weights = fit_pooled(scaled, pool, smoothness, price, slots)
                if method.family != "normal":
                    y = without_shared(scaled.block.y, pool.baseline, weights)
                    unlinked(own, y, problem, results)
            yield rows, column, results, []


def _path(problem: Prepared, slots: int) -> _Fits:
    """If the optima at two penalties have as many jumps, they are the optimum between them too."""
    n_series, last = len(problem.data.block.y), problem.prices.shape[1] - 1
    n_jumps = np.full((n_series, last + 1), -2)
    due = [(row, column) for row in range(n_series) for column in {0, last}]
    while due:
        rows, columns = np.array(due).T
        tuned = problem.tuned and problem.tuned._replace(
            choice=problem.tuned.choice[rows], spread=problem.tuned.spread[rows]
        )
        some = problem.at(rows, problem.prices[0, columns])._replace(tuned=tuned)
        results = solve(some, slots)
        n_jumps[rows, columns], due, same = results.summary[:, records.N_JUMPS], [], []
        for row in np.unique(rows).tolist():
            for low, high in itertools.pairwise(np.flatnonzero(n_jumps[row] > -2).tolist()):
                if high > low + 1 and n_jumps[row, low] == n_jumps[row, high]:
                    n_jumps[row, low:high] = n_jumps[row, low]
                    same.append((row, low, high))
                elif high > low + 1:
                    due.append((row, (low + high) // 2))
        yield rows, columns, results, same


def _jumps(
    block: Labelled, data: Data, rows: Integers, results: Results, scale: Floats
) -> tuple[Integers, Floats]:
    """The fit of each jump that passes the fixed filters, and its row for `match_block`."""
    fit, slot = used_slots(results)
    jumps, series = results.jumps[fit, slot], rows[fit]
    x, around = block.data.block.x, samples_around(jumps)
    gap = x[series[:, None] if len(x) > 1 else 0, around]
    change = values_of(jumps)[:, records.CHANGE, 0] * scale[series, 0]
    if block.is_relative:
        middle = results.fitted[fit[:, None], around, 0].mean(axis=1)
        if data.covariates is not None:  # Their mean effect is what the trend leaves.
            middle += mean_of(data.block.y[rows] - results.fitted, results.valid)[fit, 0]
        change = relative(change, middle * scale[series, 0])
    sign = np.sign(change) * (jumps[:, records.JUMP_KIND].astype(int) & LEVEL > 0)
    place, (low, high) = gap.mean(axis=1), block.between[series].T
    kept = (place >= low) & (place <= high)
    kept &= block.max_pvalue is None or jumps[:, records.JUMP_PVALUE] <= block.max_pvalue
    return fit[kept], np.column_stack([gap, change, sign])[kept]


# Choosing a point of the grid by its F1, and telling how good such a choice is.
#
# Among thousands of points, the best owes some of its F1 to luck. So a point is judged together
# with its neighbours, and by the gain over the default that is left after allowing for chance.

FEW = 8
"""One standard error is taken off each gain. With so few series it is unsure, and two are."""

Point = tuple[int, int, int, int]
"""The row, the price, the direction and the least change."""

DEFAULT: Point = 0, 0, 0, 0


def choose(counts: Sequence[Any], totals: Floats, series: Integers) -> Point:
    """By these series. Each row has counts (S, prices, directions, changes, 3)."""
    best, most = DEFAULT, 0.0
    caution = 1 + FEW / len(series)
    usual, usual_parts = _f1(counts[0][series, :1, :1, :1], totals[series])
    for row, own in enumerate(counts):
        f1, parts = _f1(own[series], totals[series])
        variance = ((parts - usual_parts) ** 2).sum(axis=0) * len(series) / max(len(series) - 1, 1)
        gain = _with_neighbours(_with_neighbours(f1, 0), 2) - usual - caution * np.sqrt(variance)
        if gain.max() > most + 1e-9:
            price, direction, change = map(int, np.unravel_index(gain.argmax(), gain.shape))
            best, most = (row, price, direction, change), gain.max()
    return best


def _f1(counts: Any, totals: Floats) -> tuple[Floats, Floats]:
    """The F1 of all series together, and how far each one pulls it from there."""
    hits = counts[..., HITS].astype(float)
    weights = hits + counts[..., FALSE_JUMPS] + totals[:, None, None, None]
    whole = np.maximum(weights.sum(axis=0), 1)
    f1 = 2 * hits.sum(axis=0) / whole
    return f1, (2 * hits - f1 * weights) / whole


def _with_neighbours(values: Floats, axis: int) -> Floats:
    """A lone peak loses half of its height. A valley gains nothing."""
    places = np.arange(values.shape[axis])
    before, after = (values.take(places + step, axis, mode="clip") for step in (-1, 1))
    return np.minimum(values, 0.5 * values + 0.25 * (before + after))


def held_out(counts: Sequence[Any], totals: Floats, n_folds: int, seed: int) -> Any:
    """Each series' counts (S, 3) at the point that the other folds choose."""
    order = np.random.default_rng(seed).permutation(len(totals))
    order = order[np.argsort(totals[order], kind="stable")]  # Each fold gets its share of jumps.
    found = np.zeros((len(totals), 3), np.int64)
    for fold in range(n_folds):
        held = order[fold::n_folds]
        row, *point = choose(counts, totals, np.setdiff1d(order, held))
        found[held] = counts[row][held, *point]
    return found
