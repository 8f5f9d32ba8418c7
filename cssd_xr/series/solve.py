"""Fitting a block of series: the one road from NumPy to the kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.evaluate import evaluate_block
from ..kernels.exact.problem import DUAL, Method
from ..kernels.fit import fit_block
from ..kernels.records import Block, Results, Tuned, Tuning, Workspace
from ..kernels.together import partition_together
from ..kernels.tune import tune_block
from ..kernels.workspace import allocate, allocate_bench, allocate_convoy, allocate_knots
from .block import Data, plain
from .settings import Settings

MOST_BYTES = 2**31
"""Limit on the table of a fixed-count search, and on the curves of one path."""

CONVOY_SERIES, CONVOY_SAMPLES = 64, 1024
"""Shared filters pay from this many series on, or N if that is more. Their table grows with N²."""

NONE_KNOWN = np.empty((0, 1), np.int32)
_UNREAD = np.zeros(1)


class Prepared(NamedTuple):
    """A problem with every parameter settled, and with its season and outliers dealt with."""

    data: Data
    settings: Settings
    smoothness: Floats  # (1 or S,)
    prices: Floats  # (1 or S, K)
    season: Floats | None = None


def tune(data: Data, settings: Settings, smoothness: Floats | None, price: Floats | None) -> Tuned:
    """Choose the parameters that are None, and find outliers and season if asked to."""
    n_series, n_samples, n_components = shape = data.block.y.shape
    seasonal = settings.period is not None
    cleans = settings.robust or seasonal
    tuned = Tuned(
        np.full((n_series, 4), np.nan),
        data.block.y.copy() if cleans else data.block.y,
        np.zeros((n_series, n_samples if cleans else 0), bool),
        np.full(shape if seasonal else (n_series, 0, n_components), np.nan),
    )
    trust_delta = data.has_delta and not settings.counted
    method = settings.method(data.has_delta)._replace(search=DUAL, counted=False)
    work = allocate(n_samples, n_components, method)
    tune_block(
        data.block,
        method,
        Tuning(smoothness is None, price is None, trust_delta, settings.robust),
        _UNREAD if smoothness is None else plain(smoothness),
        _UNREAD if price is None else plain(price),
        work,
        allocate_bench(work, seasonal),
        tuned,
        settings.period,
    )
    return tuned


def cleaned(data: Data, settings: Settings, tuned: Tuned) -> Data:
    """The data without their season and outliers, and with the noise estimate as delta."""
    x, order, _, delta, _ = data.block
    if not (data.has_delta or settings.paper):
        delta = np.nan_to_num(tuned.choice[:, records.CHOSEN_NOISE, None], nan=1.0, posinf=np.inf)
    return Data(Block(x, order, tuned.cleaned, plain(delta), tuned.outlier), True)


def prepare(
    data: Data, settings: Settings, smoothness: Floats | None, prices: Floats | None
) -> Prepared:
    """Settle what is open. `smoothness` is (1 or S,) and `prices` is (1 or S, K)."""
    cleans = settings.robust or settings.period is not None
    if smoothness is not None and prices is not None and not cleans:
        return Prepared(data, settings, smoothness, prices)

    price = None if prices is None or settings.counted else prices[:, 0]
    tuned = tune(data, settings, smoothness, price)
    penalty = tuned.choice[:, records.CHOSEN_PENALTY, None]
    if smoothness is None:
        # A chosen p might round to 1, so the choice is passed on as a bandwidth.
        if settings.paper and not settings.counted:
            prices = penalty
        data = Data(data.block, data.has_delta or settings.paper)
        settings = settings._replace(paper=False)
        smoothness = tuned.choice[:, records.CHOSEN_BANDWIDTH]
        if settings.counted and cleans:  # Clean as a later call with this bandwidth would.
            tuned = tune(data, settings, smoothness, None)
    if prices is None:
        prices = penalty * gamma_per_penalty(settings, smoothness)[:, None]
    season = None if settings.period is None else tuned.season
    return Prepared(cleaned(data, settings, tuned), settings, smoothness, prices, season)


def gamma_per_penalty(settings: Settings, smoothness: Floats) -> Floats:
    """The factor that turns a penalty into a price in the spelling of `settings`."""
    return np.where(smoothness > 0, smoothness, 1.0) if settings.paper else np.ones(1)


def workspace_for(block: Block, settings: Settings, prices: Floats) -> Workspace:
    """Memory for the search, or a refusal if a fixed-count search needs too much."""
    _, n_samples, n_components = block.y.shape
    layers = 1
    if settings.counted and settings.algorithm != "binseg":
        layers += int(min(np.fmax.reduce(prices, axis=None, initial=0), n_samples))
        check_table(layers - 1, n_samples)
    return allocate(n_samples, n_components, settings.method(True), layers)


def check_table(n_jumps: int, n_samples: int) -> None:
    needed = 4 * (min(n_jumps, n_samples) + 1) * n_samples
    if needed > MOST_BYTES:
        raise ValueError(
            f"A search for {n_jumps} jumps in {n_samples} samples needs {needed / 2**30:.1f} GiB, "
            f"beyond the limit of {MOST_BYTES // 2**30} GiB. Ask for fewer, or give a penalty."
        )


def solve(problem: Prepared, slots: int, curves: bool = True) -> Results:
    """The exact fits, K rows per series. Jump slots beyond `n_jumps` are left unwritten."""
    data, settings, smoothness, prices, _ = problem
    n_series, n_samples, n_components = data.block.y.shape
    rows, flat = n_series * prices.shape[1], settings.model == "constant"
    shape = rows, n_samples if curves else 0, n_components
    work = workspace_for(data.block, settings, prices)
    results = Results(
        np.empty((rows, records.SUMMARY_COLUMNS)),
        np.empty((rows, slots, records.JUMP_VALUES + 3 * n_components)),
        np.empty(shape),
        np.zeros(shape) if flat else np.empty(shape),
        np.empty(shape[:2], np.int32),
        np.empty(shape[:2], bool),
    )
    method = settings.method(data.has_delta)
    given = data.block, method, plain(smoothness), plain(prices)
    fit_block(*given, _search_together(*given, work), work, results, settings.classic)
    return results


def _search_together(
    block: Block, method: Method, smoothness: Floats, prices: Floats, work: Workspace
) -> NDArray[np.int32]:
    """The partitions of short scalar series that share their sites, if there are many."""
    n_series, n_samples, n_components = block.y.shape
    if n_series < max(n_samples, CONVOY_SERIES) or n_samples > CONVOY_SAMPLES:
        return NONE_KNOWN
    shared = len(block.x) == len(smoothness) == prices.shape[1] == n_components == 1
    usual = method.search == DUAL and method.min_size == 1 and not (method.flat or method.counted)
    if not (shared and usual):
        return NONE_KNOWN
    known = np.empty((n_series, n_samples + 1), np.int32)
    known[:, 0] = -1
    partition_together(
        block, method, smoothness[0], prices, work, allocate_convoy(n_samples), known
    )
    return known


def evaluate(
    data: Data,
    slope: Floats,
    segment: NDArray[Any],
    valid: Flags,
    targets: Floats,
    nu: int,
    x_unit: float,
) -> Floats:
    """Derivative `nu` at `targets` (1 or S, T) of the fits whose values are `data`'s y."""
    x, order, fitted, _, _ = data.block
    n_series, n_samples, n_components = fitted.shape
    out = np.empty((n_series, targets.shape[1], n_components))
    curves = fitted, plain(slope), plain(segment, np.int32), plain(valid, bool)
    knots = allocate_knots(n_samples, n_components)
    evaluate_block(x, order, *curves, plain(targets), nu, x_unit, knots, out)
    return out
