"""A pool's model: estimating it from a sample, and fitting any block of series by it."""

from typing import NamedTuple

import numpy as np

from ..core.data import Data, make_data, pick
from ..core.method import Method
from ..core.model import HINTS, estimate
from ..core.solve import Prepared, fit_data, gamma_per_penalty, jumps_of, solve, used_slots
from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.pool import (
    BEST_SAVING,
    LOSS_WITHOUT,
    ROUNDS,
    SHORT_RUN,
    WEIGHT,
    WHOLE,
    Anomalies,
    hints_block,
)
from ..kernels.records import Results, Tuned
from ..kernels.workspace import allocate
from ..options.request import AUTO, BANK
from .baseline import (
    Baseline,
    anomalies,
    deviation,
    median,
    noise_of,
    varies,
    well_seen,
    with_common,
    with_noise,
    without_shared,
)
from .null import (
    SETTLED,
    WITHOUT_NOISE,
    Null,
    StepSearch,
    allowed_for,
    choose_model,
    clear,
    low,
    quantile,
    surrogates,
)
from .ramps import fit_ramps


class Pool(NamedTuple):
    """All that a sample has shown. Without a null, each series is judged by itself."""

    baseline: Baseline
    method: Method
    smoothness: Floats | None = None  # (1,), if it was chosen
    null: Null | None = None
    information: float = np.nan  # see `StepSearch.information`
    hints: int = 0
    stderr: Floats | None = None  # (C, D): what the shared noise adds to a coefficient's error


class PooledFit(NamedTuple):
    problem: Prepared
    results: Results
    weights: Floats  # (S, D), on the weather; 0 for a constant series


@np.errstate(all="ignore")  # A series that overflows gets its status from the search.
def fit_pooled(
    data: Data, pool: Pool, smoothness: Floats | None, prices: Floats | None, slots: int
) -> PooledFit:
    """`smoothness` (1 or S,) and `prices` (1 or S, 1) are the caller's, or None."""
    baseline, method = pool.baseline, pool.method
    if pool.null is None:
        weights = varies(data.block.y).astype(float)
        rest = data.with_block(y=without_shared(data.block.y, baseline, weights))
        fit = fit_data(rest, method, smoothness, prices, slots)
        if pool.stderr is not None:
            stderr = fit[0].coefficients[:, 1]
            stderr[:] = np.hypot(stderr, pool.stderr)
        return PooledFit(*fit, weights)

    smoothness = pool.smoothness if smoothness is None else smoothness
    assert smoothness is not None
    is_open = prices is None or method.by_false_alarm
    if prices is None or is_open:
        penalty = pool.null.default if prices is None else pool.null.threshold(prices[:, 0])
        prices = (penalty * gamma_per_penalty(method, smoothness))[:, None]
    found = anomalies(data, baseline)
    problem = _prepared(data, found, pool, smoothness, prices)
    results = solve(problem, slots)

    # The anomalies allowed for one step. A series with more is fitted again about its trend.
    rows, allowed = np.arange(len(found.y)), np.ones(len(found.y))
    for _ in range(ROUNDS):
        counts = results.summary[rows, records.N_JUMPS]
        rows, allowed = rows[counts > allowed], counts[counts > allowed]
        if not len(rows):
            break
        some = data.take(rows)
        again = anomalies(some, baseline, results.fitted[rows])
        refit = _prepared(some, again, pool, pick(smoothness, rows), pick(prices, rows))
        assert problem.tuned is not None and refit.tuned is not None
        wholes, parts = (*problem.tuned, *results), (*refit.tuned, *solve(refit, slots))
        for whole, part in zip((found.measures, *wholes), (again.measures, *parts), strict=True):
            whole[rows if len(whole) > 1 else slice(None)] = part
    if is_open:
        fit_ramps(problem, results)
    _judge(problem, results, pool.null)
    return PooledFit(problem, results, found.measures[..., WEIGHT])


def _keeps_delta(data: Data, method: Method) -> bool:
    """Whether the noise is the caller's, as it is in the paper's spelling."""
    return data.has_delta or method.paper


def _prepared(
    data: Data, found: Anomalies, pool: Pool, smoothness: Floats, prices: Floats
) -> Prepared:
    baseline, method = pool.baseline, pool.method
    (n_series, n_samples, n_components) = found.y.shape
    choice, keeps = np.full((n_series, records.CHOICE_COLUMNS), np.nan), _keeps_delta(data, method)
    noise = np.ones((1, n_components)) if keeps else noise_of(found, baseline)
    clean, spread = with_noise(data, found, baseline, noise)
    if not keeps:
        choice[:, records.CHOSEN_NOISE] = noise[:, 0] / spread[:, 0]
    choice[:, records.CHOSEN_PERIOD] = max(baseline.periods, default=np.nan) * method.x_unit
    sought_in_vain = method.period is not None and not baseline.periods
    tuned = Tuned(
        choice,
        clean.block.y,
        found.outlier,
        np.zeros((n_series, n_samples, n_components)) if sought_in_vain else found.season,
        clean.block.delta,
        np.broadcast_to(spread, (n_series, n_components)).copy(),
        np.empty((n_series, 0, n_components)),
        np.empty((n_series, 2, 0, n_components)),
    )
    return Prepared(clean, method, smoothness, prices, tuned)


def _judge(problem: Prepared, results: Results, null: Null) -> None:
    """Write the p-values under the null, but for known jumps.

    Two jumps that cut out a short level each save it all. So no jump counts as stronger than the
    best single one, or than the mean of its series' jumps.
    """
    summary, jumps = results.summary, results.jumps
    most = np.full(len(summary), np.inf)
    if len(rows := np.flatnonzero(summary[:, records.N_FOUND] > 1)):
        some = problem.data.take(rows), problem.method, pick(problem.smoothness, rows)
        without, single = StepSearch(*some).savings().T[[LOSS_WITHOUT, BEST_SAVING]]
        mean = (without - summary[rows, records.LOSS]) / summary[rows, records.N_FOUND]
        most[rows] = np.fmax(single, mean)
    row, slot = used_slots(results)
    saved = np.minimum(jumps[row, slot, records.JUMP_SAVING], most[row])
    saved = np.maximum(saved, summary[row, records.PENALTY] * (1 + 1e-9))
    found = ~np.isnan(saved)
    jumps[row[found], slot[found], records.JUMP_PVALUE] = null.chance(saved[found])


def value_hints(data: Data) -> Integers:
    """Those that each series' own values give, before anything is taken from them."""
    n_series, n_samples, n_components = data.block.y.shape
    codes, out = Method.exact().codes(True), np.empty(n_series)
    work = allocate(n_samples, n_components, codes)
    hints_block(data.block, codes, np.empty(n_components), work, out)
    return out.astype(int)


@np.errstate(all="ignore")
def smallest_steps(fit: PooledFit, pool: Pool) -> Floats:
    """(S, D): the step in the middle of each series that would be found half of the time."""
    summary = fit.results.summary
    if pool.null is None or pool.method.counted or fit.problem.tuned is None:
        return np.full(fit.weights.shape, np.nan)
    energy = summary[:, records.PENALTY] / (pool.information * summary[:, records.N_VALID])
    steps = (summary[:, records.NOISE] * np.sqrt(energy))[:, None] * fit.problem.tuned.spread
    return np.where(fit.weights == 0, np.nan, steps)


# From a sample of a pool's series to what is usual for them.

FEWEST_POOLED = 5
"""Among fewer series, the shared signal would follow the jumps of each."""

PROBES = 32
"""So many series are enough for a median. If fewer are quiet, the calmest make up this number."""

COMPARED, MOST_VALUES = 128, 2**20
"""So many series choose the model. The null takes more, up to this number of values."""

SURROGATES = 128
"""Per series, within that limit. The null of a small pool is no surer for more."""

HEAVIEST = 8.0
"""Surrogates draw residuals up to so many noise levels. Red ones would spread a larger spike."""

SEASONAL_SHARE = 0.25
"""A period that is sought must show in this share of the probes, as faint ones are often missed."""

SURE = 3.0
"""Over the root of the count: by this share, few sites' scatter exceeds the usual by chance."""

MANY_CHANGES = 0.4
"""The shared signal is a median, so it fails as this share of the series nears a half."""

BLIND = 20.0
"""A threshold's z, by the noise from one sample to the next. White noise asks for about 4."""

CLEAR_CHANCE, COMMON_CHANGE, LASTING = 1e-6, 0.5, 0.1
"""A jump of the shared signal is reported below this p-value and from this many noise levels,
unless it comes back within this share of the sites, as after a frost."""

QUARTILE_ERROR = 1.36
"""The standard error of a normal law's quartile, over that of its mean."""

_ROUNDING, _HUGE = 1e-6, 1e150
"""Noise is at least this share of a series' range. Larger values have squares that overflow."""


class Constraints(NamedTuple):
    """What the caller has fixed."""

    method: Method  # for a series that is judged by itself
    min_size: int  # for one that is judged by the null
    model_is_open: bool
    common: bool
    exact: bool = True  # nothing was asked for that needs the default's search


def alone(constraints: Constraints) -> Pool:
    """For series that have nothing to go by."""
    return Pool(Baseline(None, None, (), np.ones(1)), constraints.method)


@np.errstate(all="ignore")
def estimate_pool(sample: Data, smoothness: Floats | None, constraints: Constraints) -> Pool:
    """The series of the sample come in random order. `smoothness` is the caller's, or None."""
    (data, back), method = _in_order(sample), constraints.method
    rows = np.flatnonzero(varies(data.block.y).any(axis=1))
    if len(rows) < FEWEST_POOLED:
        return alone(constraints)
    data = data.take(rows) if len(rows) < len(data.block.y) else data
    smoothness = None if smoothness is None else pick(smoothness, rows)

    baseline = Baseline(None, None, _periods(data, method), _least_noise(data))
    baseline = baseline._replace(typical_delta=quantile(data.block.delta, 0.5))
    if constraints.common and data.covariates is not None:
        data = _without_effects(_first(data, _affordable(data)), method)
    baseline = with_common(data, baseline) if constraints.common else baseline
    data = _first(data, _affordable(data))
    baseline = baseline._replace(robust=method.robust, own_noise=True)
    baseline = _with_level(data, anomalies(data, baseline), baseline)
    pool = Pool(baseline, method)
    if constraints.exact:
        smoothness = None if smoothness is None else smoothness[: len(data.block.y)]
        pool = _with_null(data, pool, smoothness, constraints)
    hints, baseline = pool.hints, pool.baseline
    if pool.null is not None:
        hints |= _hints_of_probes(data, pool, smoothness)
    if baseline.common is not None and baseline.weather is not None:
        hints |= HINTS["common_jump"].mask * _common_jumps(data, baseline, method)
        common, stderr = _without_velocity(data, baseline, pool.method)
        pool = pool._replace(stderr=stderr)
        baseline = baseline._replace(common=common[back], weather=baseline.weather[back])
    if len(baseline.factors) > 1:
        baseline = baseline._replace(factors=baseline.factors[back])
    return pool._replace(baseline=baseline, hints=hints)


def _in_order(data: Data) -> tuple[Data, Integers]:
    """With sorted sites, and NaN for all that is not valid. Also the way back for shared sites."""
    x, _, y, delta, _, known = data.block
    valid = np.isfinite(x) & (abs(y) < _HUGE).all(axis=2) & (delta > 0) & (delta < np.inf)
    x = np.where(np.isfinite(x), x, np.nan)
    order = np.argsort(x, axis=1, kind="stable")
    y = np.take_along_axis(np.where(valid[..., None], y, np.nan), order[..., None], 1)
    delta = np.take_along_axis(delta, order, 1) if delta.shape[1] > 1 else delta
    delta = np.where((delta > 0) & (delta < np.inf), delta, np.nan)
    if (covariates := data.covariates) is not None:
        covariates = np.take_along_axis(covariates, order[..., None], 1)
    ordered = make_data(np.take_along_axis(x, order, 1), y, delta, known, covariates)
    return ordered._replace(has_delta=data.has_delta), np.argsort(order[0])


def _first(data: Data, count: int) -> Data:
    return data if count >= len(data.block.y) else data.take(np.arange(count))


def _affordable(data: Data) -> int:
    return max(MOST_VALUES // data.block.y[0].size, COMPARED)


def _least_noise(data: Data) -> Floats:
    y = _first(data, PROBES).block.y
    ranges = median(np.fmax.reduce(y, axis=1) - np.fmin.reduce(y, axis=1), 0)[0]
    return np.where(ranges > 0, _ROUNDING * ranges, 1.0) / quantile(data.block.delta, 0.5)


def _with_level(data: Data, found: Anomalies, baseline: Baseline) -> Baseline:
    level = median(found.measures[..., WHOLE], 0)[0]
    return baseline._replace(noise=np.fmax(level, _least_noise(data)))


def _by_own_noise(data: Data, found: Anomalies, baseline: Baseline) -> tuple[Data, float]:
    """Each series in units of its noise, and in those the usual noise from sample to sample."""
    whole, short_run = found.measures[..., WHOLE], found.measures[..., SHORT_RUN]
    noise = np.where(whole > _ROUNDING * baseline.noise, whole, baseline.noise)
    typical = np.fmax(quantile(short_run / noise, 0.5), _ROUNDING)
    return with_noise(data, found, baseline, noise)[0], float(typical)


def _quiet(search: StepSearch, z: float) -> Integers:
    """The series whose first step stays below z."""
    steps = search.first_steps()
    order = np.argsort(steps, kind="stable")
    return np.sort(order[: max(np.count_nonzero(~(steps >= z)), PROBES)])


def _with_null(data: Data, pool: Pool, smoothness: Floats | None, constraints: Constraints) -> Pool:
    method = pool.method.with_segments(pool.method.model, constraints.min_size)
    method = method.fastest() if method.algorithm == BANK else method
    is_local = method.local_noise and not _keeps_delta(data, method)
    without_null = pool._replace(hints=HINTS["few_quiet"].mask)
    baseline, found = pool.baseline, anomalies(data, pool.baseline)
    clean, short_run = _by_own_noise(data, found, baseline)
    search = StepSearch(clean, method.by_penalty().by_bandwidth().fastest(), np.array([np.inf]))
    if smoothness is None:
        some = search._replace(data=_first(clean, COMPARED))
        is_open = constraints.model_is_open
        moves = is_open and _moves(data, baseline, method)
        search = choose_model(some, short_run, is_open, moves)._replace(data=clean)
        method = method.with_segments(search.method.model, method.min_size)
    else:
        search = search._replace(smoothness=_bandwidths(data, method, smoothness))
    if np.isnan(scale := search.scale(short_run)):  # The series have no room for a jump.
        return without_null

    # Series that change drag the shared signal along, so it is taken again from the quiet ones.
    quiet: Integers = np.arange(n_series := len(found.y))
    for _ in range(0 if baseline.common is None else ROUNDS):
        before, quiet = quiet, _quiet(search, clear(scale, short_run))
        if len(np.setxor1d(before, quiet)) <= SETTLED * n_series:
            break
        baseline = with_common(data.take(quiet), baseline)
        clean, short_run = _by_own_noise(data, found := anomalies(data, baseline), baseline)
        search = search._replace(data=clean)
        scale = search.scale(short_run)

    z = min(search.beyond_noise(scale, short_run), clear(scale, short_run))
    residuals, trend = _about_jumps(data, found, baseline, search, z)
    if is_local and len(data.block.x) == 1:
        baseline = baseline._replace(factors=_site_factors(data, residuals, baseline))
    baseline = baseline._replace(flat=method.model == "constant")
    baseline = _with_level(data, anomalies(data, baseline, trend), baseline)
    clean, short_run = _by_own_noise(data, found := anomalies(data, baseline, trend), baseline)
    search = search._replace(data=clean)
    scale = search.scale(short_run)

    baseline = baseline._replace(own_noise=is_local)
    information = search.take(np.arange(min(n_series, PROBES))).information()
    chosen = search.smoothness if smoothness is None else None
    pool = Pool(baseline, method, chosen, None, information)
    if not min(scale, short_run) > _ROUNDING:
        return pool._replace(null=WITHOUT_NOISE)
    if (null := _null(data, found, baseline, search, scale, short_run)) is None:
        return without_null
    z = np.sqrt(null.default[0])
    hints = HINTS["few_quiet"].mask * bool(z > BLIND * short_run)
    if baseline.common is not None and np.mean(search.first_steps() > z) > MANY_CHANGES:
        hints |= HINTS["many_changes"].mask
    if _keeps_delta(data, method):
        ratio = float(np.mean(baseline.noise**2))
        null = Null._make(ratio * each for each in null)
    return pool._replace(null=null, hints=hints)


def _bandwidths(data: Data, method: Method, smoothness: Floats) -> Floats:
    """What the caller's smoothness comes to. The bandwidth of a given p depends on delta."""
    if not method.paper:
        return smoothness
    problem = Prepared(data, method.by_penalty().fastest(), smoothness, np.full((1, 1), np.inf))
    return solve(problem, 0, curves=False).summary[:, records.BANDWIDTH]


def _about_jumps(
    data: Data, found: Anomalies, baseline: Baseline, search: StepSearch, z: float
) -> tuple[Floats, Floats]:
    """Allow for the jumps that reach z.

    Returns the residuals with their spikes, in units of each series' noise, and the trends of the
    series that have several jumps.
    """
    results, block = search.fit(z), search.data.block
    whole = found.measures[:, None, :, WHOLE]
    spread = np.where(whole > _ROUNDING * baseline.noise, whole, baseline.noise)
    spread /= np.sqrt(np.mean(spread**2, axis=2, keepdims=True))
    rest = without_shared(data.block.y, baseline, found.measures[..., WEIGHT])
    rest = rest - found.season if baseline.periods else rest
    residuals = (rest / spread - results.fitted) / block.delta[..., None]
    several = results.summary[:, records.N_JUMPS, None, None] > 1
    return residuals, np.where(several, results.fitted * spread, 0.0)


def _site_factors(data: Data, residuals: Floats, baseline: Baseline) -> Floats:
    """The factor (1 or N,) on the noise at each site: 1, unless the series surely scatter more."""
    scatter = np.sqrt(np.mean(deviation(residuals, 0)[0] ** 2, axis=-1))
    count = np.count_nonzero(~np.isnan(residuals[..., 0]), axis=0).clip(1)
    limits = median(scatter, 0) * (1 + SURE / np.sqrt(count))
    factors = np.fmax(scatter / np.where(limits > _ROUNDING, limits, np.inf), 1.0)
    if baseline.weather is not None and (seen := well_seen(data)).any():
        unknown = np.sqrt(1 + np.mean((baseline.weather[seen] / baseline.noise) ** 2))
        factors[~seen] = np.fmax(factors[~seen], unknown)  # There the weather is noise too.
    return factors if (factors > 1).any() else np.ones(1)


def _null(
    data: Data,
    found: Anomalies,
    baseline: Baseline,
    search: StepSearch,
    scale: float,
    short_run: float,
) -> Null | None:
    """From surrogates of the quiet series, which go the same way as the real ones, if any fits."""
    rng, n_series = np.random.default_rng(0), len(found.y)
    z = search.beyond_noise(scale, short_run)
    quiet = _quiet(search, z)
    residuals = _about_jumps(data, found, baseline, search, z)[0][quiet]
    if np.isfinite(residuals[..., 0]).sum(axis=1).max(initial=0) < 2:
        return None
    draws = residuals[np.isfinite(residuals)].clip(-HEAVIEST, HEAVIEST)
    residuals[found.outlier[quiet]] *= 0
    picks = np.arange(min(SURROGATES * n_series, _affordable(data))) % len(quiet)
    rows = quiet[picks]

    made = data.take(rows)
    y = surrogates(residuals, draws, picks, rng) * pick(noise_of(found, baseline), rows)[:, None]
    y *= (made.block.delta * baseline.factors)[..., None]
    made, baseline = made.with_block(y=y), baseline._replace(common=None)
    level = anomalies(made, baseline).measures[..., WHOLE]
    y *= np.nan_to_num(baseline.noise / median(level, 0)[0], nan=1.0, posinf=1.0)

    found, smoothness = anomalies(made, baseline), pick(search.smoothness, rows)
    own = StepSearch(_by_own_noise(made, found, baseline)[0], search.method, smoothness)
    next_steps = own.next_steps(allowed_for(scale, short_run), own.savings())
    pooled = with_noise(made, found, baseline, noise_of(found, baseline))[0]
    strengths = StepSearch(pooled, search.method, smoothness).strengths()

    # The scale of few series is unsure, which widens the null: each surrogate gets its own error.
    error = np.std(np.log(next_steps[next_steps > 0])) * QUARTILE_ERROR / np.sqrt(n_series)
    factors = scale / low(next_steps) * np.exp(error * rng.standard_normal(len(strengths)))
    strengths = strengths * factors**2
    strengths = strengths[np.isfinite(strengths)]
    return Null.of(strengths, clear(scale, short_run)) if len(strengths) else None


def _by_themselves(data: Data, method: Method) -> tuple[Prepared, Results]:
    """The default fit, whatever model and price the caller has given."""
    return fit_data(Data(data.block, False), _alike(method, "spline", False), None, None, slots=8)


def _periods(data: Data, method: Method) -> tuple[float, ...]:
    """In the units of the sites."""
    if method.period != AUTO:
        return tuple(period / method.x_unit for period in method.periods)
    periods = _by_themselves(_first(data, PROBES), method)[0].found_period
    if np.mean(periods > 0) < SEASONAL_SHARE:
        return ()
    return (float(np.nanquantile(periods, 0.5, method="lower")) / method.x_unit,)


def _hints_of_probes(data: Data, pool: Pool, smoothness: Floats | None) -> int:
    """What most of a few series show when they are judged by themselves.

    That may be a cycle. Or it is jumps of which the pool finds under half: change that comes and
    goes in most series passes for its noise.
    """
    probes, common = _first(data, PROBES), pool.baseline.common
    y = probes.block.y if common is None else probes.block.y - common
    problem, results = _by_themselves(Data(probes.block._replace(y=y), False), pool.method)
    seasonal = problem.chosen(records.HINTS, 0).astype(int) & HINTS["seasonal"].mask
    hints = HINTS["seasonal"].mask * bool(np.mean(seasonal > 0) > 0.5)
    if (share := np.mean(results.summary[:, records.N_FOUND] > 0)) <= 0.5:
        return hints
    default = pool._replace(method=pool.method.by_penalty().fastest())
    smoothness = None if smoothness is None else smoothness[:PROBES]
    pooled = fit_pooled(probes, default, smoothness, None, 0).results.summary[:, records.N_FOUND]
    return hints | HINTS["few_quiet"].mask * bool(np.mean(pooled > 0) < share / 2)


def _common_jumps(data: Data, baseline: Baseline, method: Method) -> bool:
    """Whether the shared signal has a jump that would matter in a series.

    Weather may pass for one in either the default search or the exact one, so both must find it.
    """
    assert baseline.common is not None
    problem, results = _by_themselves(series := _as_series(data, baseline.common), method)
    least = COMMON_CHANGE * baseline.noise * baseline.typical_delta
    if not len(found := _lasting_jumps(results, least, CLEAR_CHANCE)):
        return False
    exact = fit_data(series, problem.method.fastest(), None, None, results.jumps.shape[1])[1]
    apart = abs(found[:, None] - _lasting_jumps(exact, least))
    return bool((apart <= LASTING * len(baseline.common)).any())


def _lasting_jumps(results: Results, least: Floats, chance: float = 1.0) -> Floats:
    """The samples at which one series changes by more than `least` (D,), and does not come back."""
    n_samples, n = results.fitted.shape[1:]
    jumps = jumps_of(results, 0)
    jumps = jumps[(jumps[:, records.JUMP_PVALUE] <= chance) & (jumps[:, records.JUMP_SAVING] > 0)]
    at, changes = jumps[:, records.JUMP_AFTER], jumps[:, records.JUMP_VALUES + records.CHANGE * n :]
    starts = np.flatnonzero(np.diff(at, prepend=-np.inf) > LASTING * n_samples)
    return at[starts[(abs(np.add.reduceat(changes[:, :n], starts)) > least).any(axis=1)]]


# A velocity or a coefficient is each series' own in whole, so the shared signal must hold none.

MOVING = 10.0
"""Series whose shared line rises by this many times their scatter are not fitted by levels."""


def _alike(method: Method, model: str, has_covariates: bool) -> Method:
    cycle = {"period": method.period, "x_unit": method.x_unit}
    return Method.default(model, has_covariates=has_covariates, **cycle)


def _without_effects(data: Data, method: Method) -> Data:
    """Less what the covariates explain in each series alone."""
    effect = estimate(data, _alike(method, method.model, True))[0].effect
    return data.with_block(y=data.block.y - effect)


def _as_series(data: Data, common: Floats, covariates: Floats | None = None) -> Data:
    measured = np.where(well_seen(data)[:, None], common, np.nan)
    return make_data(data.block.x, measured[None], None, None, covariates)


def _line(data: Data, common: Floats, method: Method) -> Floats:
    """(N, D): that of the shared signal, apart from its jumps and its cycle."""
    results = estimate(_as_series(data, common), _alike(method, "linear", False), slots=0)[1]
    slopes = np.where(results.valid[0, :, None], results.slope[0], np.nan)
    x = data.block.x[0, :, None] * method.x_unit
    return np.nan_to_num(median(slopes, 0) * (x - median(x, 0)))


def _moves(data: Data, baseline: Baseline, method: Method) -> bool:
    if baseline.common is None or baseline.weather is None:
        return False
    scatter = np.hypot(deviation(baseline.weather, 0)[0], baseline.noise * baseline.typical_delta)
    return bool((np.ptp(_line(data, baseline.common, method), axis=0) > MOVING * scatter).any())


def _without_velocity(
    data: Data, baseline: Baseline, method: Method
) -> tuple[Floats, Floats | None]:
    """The shared signal less its covariates' effect and any slope of the model; `Pool.stderr`."""
    common, stderr = baseline.common, None
    assert common is not None
    if data.covariates is not None:
        typical = median(data.covariates - median(data.covariates, 1), 0)
        series = _as_series(data, common, typical)
        problem = fit_data(series, _alike(method, method.model, True), None, None, 0)[0]
        coefficients, stderr = np.nan_to_num(problem.coefficients[0])
        common = common - np.nan_to_num(typical[0]) @ coefficients
        # The shared noise disturbs a coefficient as far as its covariate is shared too.
        own, shared = (_variance(each) for each in (data.covariates, typical))
        stderr = stderr * np.nan_to_num(np.minimum(shared / median(own, 0), 1.0)).T
    if method.model != "constant":
        common = common - _line(data, common, method)
    return common, stderr


def _variance(covariates: Floats) -> Floats:
    """(1 or S, C), along the series."""
    count = np.count_nonzero(~np.isnan(covariates), axis=1)
    mean = np.nansum(covariates, axis=1) / count
    return np.asarray(np.nansum((covariates - mean[:, None]) ** 2, axis=1) / count)
