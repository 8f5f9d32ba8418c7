"""Fitting a block of series: from what a call leaves open to the kernels' results."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels import records
from ..kernels.compiler.arrays import WIDTH, Flags, Floats, Integers
from ..kernels.exact.batched import Batch
from ..kernels.exact.problem import DUAL, MethodCodes
from ..kernels.fit import fit_block, measure_block
from ..kernels.records import Block, Results, Tuned, Workspace
from ..kernels.workspace import allocate, allocate_batch, allocate_results
from ..options.request import AUTO, BANK
from .curves import limited
from .data import Data, make_data, pick, plain, read_series
from .method import Method, request_for
from .model import blank, estimate
from .regression import widen_errors


class Prepared(NamedTuple):
    """A problem with every parameter settled, and with its season and outliers dealt with."""

    data: Data
    method: Method
    smoothness: Floats  # (1 or S,)
    prices: Floats  # (1 or S, K)
    tuned: Tuned | None = None  # what the model or a pool found, if it had a part
    rate: Floats | None = None  # (S, N, D): of y against its family's scale, unless that is normal

    def at(self, rows: NDArray[np.integer], prices: Floats) -> "Prepared":
        """Some of the series, each at its own price (R,), without what the model found."""
        smoothness = pick(self.smoothness, rows)
        return Prepared(self.data.take(rows), self.method, smoothness, prices[:, None])

    def chosen(self, column: int, otherwise: float) -> Floats:
        """A column of `Tuned.choice`."""
        if self.tuned is None:
            return np.full(len(self.data.block.y), otherwise)
        return np.where(np.isnan(found := self.tuned.choice[:, column]), otherwise, found)

    @property
    def found_period(self) -> Floats:
        """With ``period="auto"``, that of each series, or NaN."""
        found = self.chosen(records.CHOSEN_PERIOD, np.nan)
        return found if self.method.period == AUTO else np.full_like(found, np.nan)

    @property
    def coefficients(self) -> Floats:
        """(S, 2, C, D): those of the covariates, and their standard errors."""
        if self.tuned is not None:
            return self.tuned.coefficients
        n_series, _, n_components = self.data.block.y.shape
        return np.empty((n_series, 2, 0, n_components))

    def season(self, valid: Flags) -> Floats | None:
        """The cycle (S, N, D), if one was fitted."""
        if self.tuned is None or not self.tuned.season.size:
            return None
        return limited(self.tuned.season, valid)

    def explained(self) -> Floats | float:
        """What the cycle and the covariates make of the valid samples (S, N, D)."""
        parts = () if self.tuned is None else (self.tuned.season, self.tuned.effect)
        used = [part for part in parts if part.size]
        return sum(used[1:], used[0]) if used else 0.0

    @np.errstate(over="ignore")
    def sample_noise(self, valid: Flags, dtype: type = float) -> Floats:
        """The standard deviation (S, N, D) of each `valid` sample, where `data` has it."""
        noise = self.data.block.delta[..., None]
        if self.tuned is not None and self.tuned.spread.shape[1] > 1:
            noise = noise * self.tuned.spread[:, None]
        noise = noise if self.rate is None else noise * self.rate
        return np.where(valid[..., None], noise.astype(dtype), np.nan)


def measure_noise(data: Data, method: Method) -> Floats:
    """The estimate that stands in for a missing delta, in units of the given one; NaN if none."""
    n_series, n_samples, n_components = data.block.y.shape
    codes, out = method.fastest().codes(True), np.empty(n_series)
    measure_block(data.block, codes, allocate(n_samples, n_components, codes), out)
    return out


def noise_of_components(data: Data) -> Floats:
    """(S, D): of each by itself, whatever delta is. NaN where there is no estimate."""
    x, _, y, *_ = data.block
    each = (make_data(x, y[..., j : j + 1], None) for j in range(y.shape[2]))
    return np.column_stack([measure_noise(one, Method.exact("linear")) for one in each])


def cleaned(data: Data, method: Method, tuned: Tuned) -> Data:
    """The data without season and outliers, with delta settled, and components equally noisy."""
    y, delta = tuned.cleaned, data.block.delta
    if method.local_noise:
        delta, y = tuned.delta, y / tuned.spread[:, None] if y.shape[2] > 1 else y
    elif not (data.has_delta or method.paper):
        delta = as_delta(tuned.choice[:, records.CHOSEN_NOISE])
    return Data(data.block._replace(y=y, delta=delta, outlier=tuned.outlier), True)


def as_delta(noise: Floats) -> Floats:
    """A series without an estimate gets 1, so that its status tells the real cause."""
    return plain(np.where(np.isnan(noise), 1.0, noise)[:, None])


def prepare(
    data: Data, method: Method, smoothness: Floats | None, prices: Floats | None
) -> Prepared:
    """Settle what is open. `smoothness` is (1 or S,) and `prices` is (1 or S, K)."""
    if method.by_spread:
        return _prepare_by_spread(data, method, smoothness, prices)
    if smoothness is not None and prices is not None and not method.cleans:
        return Prepared(data, method, smoothness, prices)

    tuned = estimate(data, method, hints=prices is None)[0]
    penalty = tuned.choice[:, records.CHOSEN_PENALTY, None]
    data = cleaned(data, method, tuned)
    if smoothness is None:
        # A chosen p might round to 1, so the choice is passed on as a bandwidth.
        if method.paper and prices is not None and not method.counted:
            prices = prices / tuned.choice[:, records.CHOSEN_P, None]
        method = method.by_bandwidth()
        smoothness = tuned.choice[:, records.CHOSEN_BANDWIDTH]
    if prices is None:
        prices = penalty * gamma_per_penalty(method, smoothness)[:, None]
    return Prepared(data, method, smoothness, prices, tuned)


def _prepare_by_spread(
    data: Data, method: Method, smoothness: Floats | None, prices: Floats | None
) -> Prepared:
    """Each component's standard deviation, less its season and outliers, counts as its noise."""
    valid = data.valid
    if prices is None:
        prices = (data.block.y.shape[2] + 1) * np.log(valid.sum(axis=1, keepdims=True).clip(1))
    problem = prepare(data, replace(method, by_spread=False), smoothness, prices)
    block, tuned = problem.data.block, problem.tuned or blank(data, method)
    deviations = _deviations(block.y, valid)
    usual = np.hypot.reduce(deviations, axis=1, keepdims=True) / np.sqrt(block.y.shape[2])
    spread, noise = deviations / usual, tuned.choice[:, records.CHOSEN_NOISE, None]
    delta = plain(block.delta / as_delta(noise[:, 0]) * usual if method.local_noise else usual)
    noise[:], tuned = usual, tuned._replace(delta=delta, spread=tuned.spread * spread)
    data = Data(block._replace(y=plain(block.y / spread[:, None]), delta=delta), True)
    return problem._replace(data=data, method=replace(problem.method, by_spread=True), tuned=tuned)


def _deviations(y: Floats, valid: Flags) -> Floats:
    """(S, D): of the `valid` samples, in any units. A component that never varies gets 1."""
    y, counts = np.where(valid[..., None], y, 0.0), valid.sum(axis=1, keepdims=True).clip(1)
    peak = abs(y).max(axis=1, initial=np.finfo(float).tiny)
    y /= peak[:, None]
    y -= valid[..., None] * (y.sum(axis=1) / counts)[:, None]
    found = peak * np.sqrt((y * y).sum(axis=1) / counts)
    return np.where(found > 0, found, 1.0)


def gamma_per_penalty(method: Method, smoothness: Floats) -> Floats:
    """The factor that turns a penalty into a price in the spelling of `method`."""
    return np.where(smoothness > 0, smoothness, 1.0) if method.paper else np.ones(1)


MOST_BYTES = 2**31
"""Limit on the table of a fixed-count search, and on the curves of one path."""

GROUPED_SAMPLES = 1024
"""Series up to this long are fitted eight at a time."""

BATCHED_SERIES = 64
"""From so many on they are searched together too. Shared filters need N, if that is more."""

NO_ALARMS = np.empty(0)


def workspace_for(block: Block, method: Method, prices: Floats) -> Workspace:
    """Memory for the search, or a refusal if a fixed-count search needs too much."""
    n_series, n_samples, n_components = block.y.shape
    layers, is_grouped = 1, n_series > 1 and n_samples <= GROUPED_SAMPLES and prices.shape[1] == 1
    if method.counted and method.algorithm != "binseg":
        layers += int(min(np.fmax.reduce(prices, axis=None, initial=0), n_samples))
        check_table(layers - 1, n_samples)
    return allocate(n_samples, n_components, method.codes(True), layers, WIDTH if is_grouped else 1)


def check_table(n_jumps: int, n_samples: int) -> None:
    needed = 4 * (min(n_jumps, n_samples) + 1) * n_samples
    if needed > MOST_BYTES:
        raise ValueError(
            f"A search for {n_jumps} jumps in {n_samples} samples needs {needed / 2**30:.1f} GiB, "
            f"beyond the limit of {MOST_BYTES // 2**30} GiB. Ask for fewer, or give penalty=."
        )


def solve(
    problem: Prepared, slots: int, curves: bool = True, alarms: Floats = NO_ALARMS
) -> Results:
    """The exact fits, K rows per series. Jump slots beyond `n_jumps` are left unwritten."""
    data, method, smoothness, prices = problem[:4]
    n_series, n_samples, n_components = data.block.y.shape
    rows, flat = n_series * prices.shape[1], method.model == "constant"
    work = workspace_for(data.block, method, prices)
    results = allocate_results(rows, slots, n_samples if curves else 0, n_components, flat)
    codes = method.codes(data.has_delta)
    given = data.block, codes, plain(smoothness), plain(prices)
    fit_block(*given, plain(alarms), work, results, _batch_for(*given), method.classic)
    if problem.tuned is not None and problem.tuned.delta.size:
        _restore_units(results, problem.tuned)
    return results


def _restore_units(results: Results, tuned: Tuned) -> None:
    """Give the components their own noise again, and report the usual one as `noise`."""
    n_fits = len(results.summary) // len(tuned.choice)
    noise = results.summary[:, records.NOISE]
    usual = tuned.choice[:, records.CHOSEN_NOISE].repeat(n_fits)
    noise[:] = np.where(np.isnan(noise + usual), noise, usual)
    if tuned.spread.shape[1] > 1:
        spread = tuned.spread.repeat(n_fits, axis=0)[:, None]
        with np.errstate(over="ignore"):
            results.fitted[...] *= spread
            results.slope[...] *= spread
        fail_rows(results, (np.isinf(results.fitted).any(axis=2) & results.valid).any(axis=1))
        row, slot = used_slots(results)
        results.jumps[row, slot, records.JUMP_VALUES :] *= np.tile(spread[row, 0], records.N_VALUES)


def jumps_of(results: Results, row: int) -> Floats:
    return results.jumps[row, : max(int(results.summary[row, records.N_JUMPS]), 0)]


def used_slots(results: Results) -> tuple[NDArray[np.intp], ...]:
    """The row and the slot of every jump."""
    return np.nonzero(np.arange(results.jumps.shape[1]) < results.summary[:, records.N_JUMPS, None])


def samples_around(jumps: Floats) -> Integers:
    """(K, 2), for K rows of `Results.jumps`."""
    return jumps[:, [records.JUMP_BEFORE, records.JUMP_AFTER]].astype(int)


def values_of(jumps: Floats) -> Floats:
    """A view (K, N_VALUES, D) of the sizes, slopes and errors in K rows of `Results.jumps`."""
    values = jumps[:, records.JUMP_VALUES :]
    return values.reshape(len(jumps), records.N_VALUES, values.shape[1] // records.N_VALUES)


def fail_rows(results: Results, rows: Any) -> None:
    """As the kernels mark a curve that overflows."""
    summary = results.summary
    summary[rows, records.STATUS] = records.INVALID_VALUES
    summary[rows, records.OBJECTIVE :] = np.nan
    summary[rows, records.N_JUMPS] = summary[rows, records.N_FOUND] = results.segment[rows] = -1
    results.fitted[rows], results.slope[rows], results.valid[rows] = np.nan, np.nan, False


def _batch_for(
    block: Block, codes: MethodCodes, smoothness: Floats, prices: Floats
) -> Batch | None:
    """Memory to search short series of numbers together, if there are many."""
    n_series, n_samples, n_components = block.y.shape
    is_usual = codes.search == DUAL and not (codes.flat or codes.counted or block.known.size)
    is_usual = is_usual and codes.min_size == prices.shape[1] == n_components == 1
    if not is_usual or n_series < BATCHED_SERIES or n_samples > GROUPED_SAMPLES:
        return None
    return allocate_batch(n_samples, len(block.x) == len(smoothness) == 1 and n_series >= n_samples)


HEAD_START = 5.0
"""A jump lowers the long-run variance that it is judged by, by up to this times its strength over
N. So the search starts that far below the penalty which the fit without it asks for, and rises."""

NARROWER = 0.75
"""Than the model's bandwidth, so that a curved trend is less likely to be mistaken for a jump."""

DEFAULT_RATE = 0.001
"""For an exact search whose penalty is left open."""

MOST_RISES = 50


def prepare_fit(
    data: Data, method: Method, smoothness: Floats | None, prices: Floats | None
) -> Prepared:
    """`prepare`, where `prices` (1 or S, 1) may also be rates of false alarms."""
    if (prices is not None or method.by_spread) and not method.by_false_alarm:
        return prepare(data, method, smoothness, prices)
    prices = np.full((1, 1), DEFAULT_RATE) if prices is None else prices
    problem, n_series = prepare(data, method, smoothness, None), len(data.block.y)
    if smoothness is None:
        problem = problem._replace(smoothness=NARROWER * problem.smoothness)
    alarms = np.broadcast_to(prices[:, 0], n_series)
    factor = np.broadcast_to(gamma_per_penalty(problem.method, problem.smoothness), n_series)
    penalty = np.where((alarms > 0) & (alarms < 1), problem.prices[:, 0] / factor, np.nan)

    def judge(rows: Integers) -> Floats:
        """The summaries of the fits of these series at their present penalties."""
        some = problem.at(rows, (penalty * factor)[rows])
        return solve(some, 0, curves=False, alarms=alarms[rows]).summary

    first = judge(np.arange(n_series))
    # Where the residuals are only rounding errors, the model's own penalty stands.
    rows = np.flatnonzero(first[:, records.NEEDED] > 1e-12 * penalty)
    strength = 5 - 2.2 * np.log(alarms[rows])  # roughly, that of a jump which just passes
    penalty[rows] = first[rows, records.NEEDED] / (
        1 + HEAD_START * strength / first[rows, records.N_VALID]
    )
    for _ in range(MOST_RISES):
        if not len(rows):
            break
        needed = judge(rows)[:, records.NEEDED]
        rises = needed > penalty[rows]
        rows = rows[rises]
        penalty[rows] = needed[rises]
    return problem._replace(prices=(penalty * factor)[:, None])


def fit_data(
    data: Data, method: Method, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`smoothness` is (1 or S,) and `prices` is (1 or S, 1). Either may be None, to be chosen."""
    problem, results = search(data, method, smoothness, prices, slots)
    if problem.tuned is not None and data.covariates is not None and method.model == "constant":
        widen_errors(data, method, problem.tuned, results)
    return problem, results


def search(
    data: Data, method: Method, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`fit_data`, but the coefficients keep the model's own errors."""
    if method.algorithm != BANK:
        problem = prepare_fit(data, method, smoothness, prices)
        return problem, solve(problem, slots)
    tuned, results = estimate(
        data, method, smoothness, None if prices is None else prices[:, 0], slots, hints=True
    )
    delta = tuned.delta if method.local_noise else data.block.delta
    data = data.with_block(delta=delta, outlier=tuned.outlier)
    method = method.by_bandwidth() if smoothness is None else method
    return Prepared(data, method, np.full(1, np.nan), np.full((1, 1), np.nan), tuned), results


def last_sites(
    x: Any,
    y: Any,
    *,
    model: str = "spline",
    algorithm: str = "dual",
    p: float | None = None,
    gamma: float | None = None,
    n_jumps: int | None = None,
    delta: float = 1.0,
) -> NDArray[np.int32]:
    """The last site that each candidate sees, if the search prunes after every site.

    Candidate l is a last segment that starts at site l, and -1 marks one that never lives. There
    is one row, or one for each count up to `n_jumps`. FPVI, which starts afresh at each site,
    gives instead the earliest start that it tries there. The sites must be distinct and valid.
    """
    series = read_series(x, y, delta)
    keywords: dict[str, Any] = {"model": model, "algorithm": algorithm, "p": p or 0.0}
    keywords |= {"gamma": gamma, "n_jumps": n_jumps}
    request = request_for("fit", keywords, series.axis, series.n_components)
    method, (smoothness, price) = Method.of(request), request.parameters(keywords)
    block, prices = series.data.block, np.array([[price]], float)
    work = workspace_for(block, method, prices)
    dropped = np.full((len(work.search.last), len(series.y)), -1, np.int32)
    work = work._replace(search=work.search._replace(dropped=dropped))
    results = allocate_results(1, 0, 0, series.n_components, False)
    given = block, method.codes(has_delta=True), np.array([smoothness], float), prices
    fit_block(*given, NO_ALARMS, work, results, None, method.classic)
    return dropped


def candidates_per_site(last: NDArray[np.int32]) -> NDArray[np.int64]:
    """From one row of `last_sites`, the number of candidates that see each site."""
    starts = np.flatnonzero(last >= 0)
    change = np.bincount(starts, minlength=len(last) + 1)
    return np.cumsum(change - np.bincount(last[starts] + 1, minlength=len(last) + 1))[:-1]
