"""The default's model on a block of series: a whole fit, or all that comes before an exact one."""

from typing import NamedTuple

import numpy as np

from . import records
from .compiler.arrays import Floats
from .compiler.jit import entry, inline, signed
from .exact.problem import MethodCodes, Sites
from .exact.scales import Scales, p_of, penalty_of, width_of
from .first_state import Kept, begin_state
from .frame import (
    Frame,
    Links,
    Periods,
    Settled,
    Units,
    clean_sites,
    frame_of,
    remove_regressors,
    sigma_of,
    units_of,
    write_findings,
)
from .gather import gather, row_of, samples_of
from .inference.jumps import (
    LEVEL,
)
from .model.constants import LINES
from .model.cycles import View, calendar_cycle, find_cycle, pin_down, stands_out
from .model.estimate import Reading, conclude, find_history, standardise
from .model.hints import (
    SEASONAL,
    WIGGLY,
    covariate_hints,
    effect_hints,
    is_wiggly,
    proportional_hints,
    value_hints,
)
from .model.kalman import long_run
from .model.selection import default_penalty
from .model.settings import bandwidth_of, on_grid
from .model.state import Memory, Terms
from .records import Block, Outputs, Results, Tuned, Workspace
from .report import fail
from .report_default import report_fit

MANY_JUMPS = 6
"""More may be the work of a cycle that was not fitted."""


class Given(NamedTuple):
    """What the caller gives beside a `Block`. Each has a row for each series, or one for all."""

    deltas: Floats  # (1 or S,): a factor on the block's delta
    smoothness: Floats  # (1 or S,), or empty if it is to be chosen
    prices: Floats  # the same
    periods: Floats  # (1 or S, P), in the units of the block's x
    clocks: Floats  # (1 or S, P, 1 or N): what each cycle adds to x
    covariates: Floats  # (1 or S, N, C)


class _Own(NamedTuple):
    """The parameters of one series. Those that are to be chosen are -1."""

    delta: float
    smoothness: float
    price: float


@inline
def _value(values: Floats, s: int) -> float:
    """-1 if none is given, and NaN for a bad one."""
    value = values[row_of(values, s)] if len(values) else -1.0
    return value if value >= 0.0 or not len(values) else np.nan


@inline
def _is_sound(own: _Own, method: MethodCodes, wanted: Outputs) -> bool:
    most = 1.0 if method.paper else np.inf
    priced = 0.0 < own.price < 1.0 if wanted.false_alarm else own.price <= np.inf
    return 0.0 < own.delta < np.inf and own.smoothness <= most and priced


@inline
def _settle(
    frame: Frame,
    own: _Own,
    method: MethodCodes,
    wanted: Outputs,
    reports: bool,
    work: Workspace,
    memory: Memory,
    spread: Floats,
) -> Settled:
    """Read a series.

    A given bandwidth that the model might have chosen is first left open, so that a fit repeats
    itself. It is fixed only if the model chooses another.
    """
    terms, fixed, is_first = frame.series.terms, np.nan, True
    while True:
        series = standardise(frame.series, memory)
        units, asked = units_of(frame, series, own.delta, memory, spread), np.nan
        if own.smoothness >= 0.0 and not terms.lines:
            asked = width_of(frame.sites, units.scales, method, own.smoothness) / units.width
            if not is_first or abs(on_grid(asked) / asked - 1.0) > 1e-9:
                fixed = min(max(asked, 0.05), LINES)
        found = find_history(series, fixed, memory)
        sigma = sigma_of(frame, found, units, work)
        # An exact fit weighs each of two twins in full, though they share their error.
        twins = 1.0 if reports or terms.local_noise else len(frame.sites.x) / len(series.x)
        delta = sigma * np.sqrt(twins) if method.estimate_noise else own.delta
        status, n_valid, length, _, weight, scatter = units.scales
        scales = Scales(status, n_valid, length, frame.scales.y * delta, weight, scatter)
        inflation = max((delta / sigma) ** 2, 1.0) if wanted.trust_delta else 1.0
        penalty = penalty_of(method, own.smoothness, own.price)
        if own.price < 0.0:
            penalty = default_penalty(series, found.setting)
        elif wanted.false_alarm:
            penalty = 2.0 * np.log(len(series.x) / -np.log1p(-own.price))
        elif method.paper and own.smoothness < 0.0:
            width = np.inf if terms.lines else bandwidth_of(found.setting) * units.width
            penalty = penalty_of(method, p_of(frame.sites, scales, method, width), own.price)
        reading = conclude(found, fixed, penalty, inflation if reports else 1.0, memory)
        width = np.inf if terms.lines else bandwidth_of(reading.setting)
        if fixed > 0.0 or np.isnan(asked) or asked == width or abs(asked / width - 1.0) < 1e-9:
            width = units.width * (asked if fixed > 0.0 else width)
            is_given = method.paper and own.smoothness >= 0.0
            p = own.smoothness if is_given else p_of(frame.sites, scales, method, width)
            units = Units(scales, units.width, units.level, units.unit)
            return Settled(reading, units, width, p, penalty, sigma, delta, inflation)
        is_first = False


@inline
def _unfitted_cycle(
    clean: Sites,
    reading: Reading,
    terms: Terms,
    wanted: Outputs,
    day: float,
    wiggly: bool,
    memory: Memory,
) -> float:
    """Its period, or NaN. An overtone of a fitted cycle is none, nor is a broad peak of wiggles."""
    series, width, n_jumps = reading.series, reading.setting.width, 0
    for event in reading.history.events:
        n_jumps += signed(event & LEVEL)
    has_many = n_jumps > MANY_JUMPS
    view = View(terms.flat, reading.history, 0 if len(memory.periods) and has_many else LEVEL)
    period, is_exact = find_cycle(clean, view, width, day, memory.periods, memory.spectrum)
    if has_many and view.breaks and not period > 0.0:  # The jumps may be those of a working day.
        view = View(terms.flat, reading.history, signed(0))
        period = calendar_cycle(clean, view, 1.0, day, memory.periods, memory.spectrum)
        is_exact = True
    for fitted in memory.periods:
        order = np.rint(fitted / period)
        if order >= 1.0 and abs(1.0 / period - order / fitted) * series.x[-1] < 1.0:
            return np.nan
    is_doubtful = (len(memory.periods) > 0 or wiggly) and period > 0.0 and not is_exact
    if is_doubtful and not stands_out(clean, view, width, period, memory.spectrum):
        return np.nan
    if wanted.period and period > 0.0 and not is_exact:
        return pin_down(clean, view, width, period, memory.spectrum)
    return period


@inline
def _fit_hints(frame: Frame, reading: Reading, wanted: Outputs, hints: int, memory: Memory) -> int:
    """Add those that the fit shows to the `hints` of the values."""
    series, m, n_covariates = frame.series, len(frame.series.x), frame.covariates.shape[1]
    if wanted.proportional and not (hints or n_covariates):
        skipped = reading.history.skipped
        hints |= proportional_hints(memory.fine.sites, skipped, memory.origin, memory)
    for c in range(len(series.columns) - n_covariates, len(series.columns)):
        hints |= covariate_hints(series.columns[c, :m])
        hints |= effect_hints(series, c, memory.smoothed, reading.factor)
    return hints


@inline
def _write_parameters(
    summary: Floats,
    own: _Own,
    method: MethodCodes,
    wanted: Outputs,
    choice: Floats,
    p: float,
    penalty: float,
) -> None:
    n_found, bandwidth = summary[records.N_FOUND], choice[records.CHOSEN_BANDWIDTH]
    summary[records.OBJECTIVE] = summary[records.LOSS] + (penalty * n_found if n_found else 0.0)
    summary[records.NOISE] = choice[records.CHOSEN_NOISE]
    summary[records.BANDWIDTH] = (
        bandwidth if method.paper or own.smoothness < 0.0 else own.smoothness
    )
    summary[records.PENALTY], summary[records.P] = penalty, p
    summary[records.GAMMA] = penalty * p if p > 0.0 else penalty
    if method.paper and own.price >= 0.0 and not wanted.false_alarm:
        summary[records.GAMMA] = own.price


@entry
def estimate_block(
    block: Block,
    method: MethodCodes,
    terms: Terms,
    wanted: Outputs,
    given: Given,
    kept: Kept,
    work: Workspace,
    memory: Memory,
    links: Links,
    tuned: Tuned,
    results: Results,
) -> None:
    """Fill `tuned`, in which the rows of unusable series stay as they come.

    If `results` has rows, they receive the model's own fit, at the given parameters. Otherwise the
    reading depends on the data alone, so that an exact fit with the chosen ones repeats itself.
    """
    reports = len(results.summary) > 0
    for s in range(len(block.y)):
        own = _Own(_value(given.deltas, s), _value(given.smoothness, s), _value(given.prices, s))
        samples, choice, spread = samples_of(block, s), tuned.choice[s], tuned.spread[s]
        sites, scales = gather(samples, method, work)
        trouble = signed(records.INVALID_VALUES) if scales.status == records.OK else scales.status
        if reports:
            results.summary[s, records.N_VALID] = scales.n_valid
        if scales.status != records.OK or not _is_sound(own, method, wanted):
            if reports:
                fail(results, s, trouble)
            continue
        for j in range(len(spread)):
            memory.origin[j] = work.centre[j] / scales.y
        is_read = wanted.hints and not wanted.is_counted  # Counts have few values, and many zeros.
        hints = value_hints(sites, memory.origin, memory.sizes[0]) if is_read else 0
        covariates = given.covariates[row_of(given.covariates, s)]
        periods = Periods(
            given.periods[row_of(given.periods, s)], given.clocks[row_of(given.clocks, s)]
        )
        frame = frame_of(samples, covariates, periods, sites, scales, terms, work, memory, links)
        for j in range(len(spread) if wanted.is_counted else 0):
            memory.fine.scaling.least[j] = np.sqrt(frame.usual) * own.delta
        settled = _settle(frame, own, method, wanted, reports, work, memory, spread)
        reading, units, width, p, penalty, sigma, delta, inflation = settled
        if wanted.hints:
            hints = _fit_hints(frame, reading, wanted, hints, memory)
        if len(frame.series.prior):
            remove_regressors(frame, reading, memory, tuned, s)
        write_findings(frame, reading, delta, work.centre, memory, tuned, s)
        if kept.states.shape[1]:
            begin_state(frame, reading, work.centre, memory, kept, kept.states[s])

        width = width if reports else min(width, wanted.widest * units.width)
        relative, redness = sigma / delta, long_run(reading.setting) / (1.0 + reading.setting.red)
        choice[records.CHOSEN_BANDWIDTH] = width * scales.x * method.x_unit
        choice[records.CHOSEN_P] = (
            p_of(sites, units.scales, method, width) if width < np.inf else 1.0
        )
        choice[records.CHOSEN_PENALTY] = penalty * redness * relative * relative * inflation
        choice[records.RELATIVE_NOISE] = relative
        choice[records.CHOSEN_NOISE] = units.scales.y * np.sqrt(scales.n_valid / scales.weight)
        length, period, clean = frame.gap * scales.x * method.x_unit, np.nan, sites
        if reports or wanted.hints or wanted.period:
            clean = clean_sites(frame, reading, memory)
        if wanted.hints or wanted.period:
            day = 1.0 / length if wanted.dates else np.nan
            level = memory.smoothed.level[: len(clean.x)]
            wiggly = is_wiggly(level, bandwidth_of(reading.setting))
            period = _unfitted_cycle(clean, reading, terms, wanted, day, wiggly, memory)
            hints |= SEASONAL if period > 0.0 else WIGGLY * wiggly
        choice[records.CHOSEN_PERIOD] = period * length
        choice[records.HINTS] = hints * wanted.hints
        if reports and report_fit(frame, settled, spread, method, work, memory, results, s):
            _write_parameters(results.summary[s], own, method, wanted, choice, p, penalty)
        elif reports:
            fail(results, s, trouble)
