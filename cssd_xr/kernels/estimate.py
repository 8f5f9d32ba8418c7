"""The default's model on a block of series: a whole fit, or all that comes before an exact one."""

from typing import NamedTuple

import numpy as np

from . import records
from .beam_fit import report_fit
from .cleaning import clean_sites, remove_regressors, write_findings
from .compiler.arrays import Floats
from .compiler.jit import entry, inline, signed
from .exact.problem import Method, Sites
from .exact.scales import p_of, penalty_of, width_of
from .first_state import begin_state
from .frame import Frame, Links, Units, frame_of, units_of
from .gather import gather, row_of, samples_of
from .inference.notes import LEVEL
from .model.cycles import View, find_cycle, pin_down
from .model.estimate import Reading, conclude, find_history, load_history, store_history
from .model.filter import bandwidth_of, long_run
from .model.hints import SEASONAL, value_hints
from .model.selection import default_penalty
from .model.state import LINES, OWN_STATES, Memory, Setting, Terms, Variant
from .monitoring.state import Parts
from .records import OK, Block, Results, Tuned, Wanted, Workspace
from .report import fail

MANY_JUMPS = 6
"""More beside a fitted cycle may be the work of a longer one."""


class Given(NamedTuple):
    """What the caller gives beside a `Block`. Each has a row for each series, or one for all."""

    deltas: Floats  # (1 or S,): a factor on the block's delta
    smoothness: Floats  # (1 or S,), or empty if it is to be chosen
    prices: Floats  # the same
    periods: Floats  # (1 or S, P), in the units of the block's x
    covariates: Floats  # (1 or S, N, C)


class Kept(NamedTuple):
    """What is kept for later calls. Each has one row without columns if it is not wanted."""

    histories: Floats  # (S, 1 + N, 5): the search, for other prices; it is used if it is there
    states: Floats  # (S, F): the filter at the end, for monitoring
    parts: Parts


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
def _is_sound(own: _Own, method: Method, wanted: Wanted) -> bool:
    most = 1.0 if method.paper else np.inf
    priced = 0.0 < own.price < 1.0 if wanted.false_alarm else own.price <= np.inf
    return 0.0 < own.delta < np.inf and own.smoothness <= most and priced


@inline
def _settle(
    frame: Frame,
    own: _Own,
    method: Method,
    terms: Terms,
    work: Workspace,
    memory: Memory,
    spread: Floats,
    stored: Floats,
) -> tuple[Setting, Units, float]:
    """Find the setting and its history. Also returns the bandwidth, in the units of the sites.

    A given one is tried only if the model does not choose the same, so that a fit repeats itself.
    """
    fixed, m, is_known = np.nan, len(frame.series.x), len(stored) > 0 and stored[0, 0] > 0.0
    while True:
        if is_known:
            setting, fixed = load_history(stored, memory, m), 1.0
        else:
            setting = find_history(frame.series, terms, fixed, memory)
        if len(stored) and not is_known:
            store_history(setting, memory, m, stored)
        units = units_of(
            frame, method, terms.local_noise, setting.red, own.delta, work, memory, spread
        )
        asked = width = (np.inf if terms.lines else bandwidth_of(setting)) * units.width
        if own.smoothness >= 0.0:
            asked = width_of(frame.sites, units.scales, method, own.smoothness)
        if fixed > 0.0 or asked == width or abs(asked / width - 1.0) < 1e-9 or np.isnan(asked):
            return setting, units, asked
        fixed = min(max(asked / units.width, 0.05), LINES)


@inline
def _unfitted_cycle(
    reading: Reading, terms: Terms, wanted: Wanted, day: float, memory: Memory
) -> float:
    """Its period, or NaN. An overtone of a fitted cycle is none."""
    series, width, n_jumps = reading.series, reading.setting.width, 0
    for event in reading.history.events:
        n_jumps += event & LEVEL
    clean = Sites(series.x, series.r, series.y)
    view = View(
        terms.flat, reading.history, 0 if series.n_waves and n_jumps > MANY_JUMPS else LEVEL
    )
    period, is_exact = find_cycle(clean, view, width, day, memory.spectrum)
    for fitted in memory.periods:
        order = np.rint(fitted / period)
        if order >= 1.0 and abs(1.0 / period - order / fitted) * series.x[-1] < 1.0:
            return np.nan
    if wanted.period and period > 0.0 and not is_exact:
        return pin_down(clean, view, width, period, memory.spectrum)
    return period


@inline
def _write_parameters(
    summary: Floats,
    own: _Own,
    method: Method,
    wanted: Wanted,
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
    method: Method,
    terms: Terms,
    wanted: Wanted,
    given: Given,
    kept: Kept,
    work: Workspace,
    memory: Memory,
    links: Links,
    tuned: Tuned,
    results: Results,
    variant: Variant,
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
        trouble = signed(records.INVALID_VALUES) if scales.status == OK else scales.status
        if reports:
            results.summary[s, records.N_VALID] = scales.n_valid
        if scales.status != OK or not _is_sound(own, method, wanted):
            if reports:
                fail(results, s, trouble)
            continue
        for j in range(len(spread)):
            memory.origin[j] = work.centre[j] / scales.y
        hints = value_hints(sites, memory.origin, memory.sizes) if wanted.hints else 0
        covariates, periods = (
            given.covariates[row_of(given.covariates, s)],
            given.periods[row_of(given.periods, s)],
        )
        frame = frame_of(
            samples, covariates, periods, sites, scales, terms, work, memory, links, variant
        )
        stored = kept.histories[row_of(kept.histories, s)]
        setting, units, width = _settle(frame, own, method, terms, work, memory, spread, stored)

        p = (
            own.smoothness
            if method.paper and own.smoothness >= 0.0
            else p_of(sites, units.scales, method, width)
        )
        penalty = penalty_of(method, p, own.price)
        if own.price < 0.0:
            penalty = default_penalty(frame.series, terms, setting)
        elif wanted.false_alarm:
            penalty = 2.0 * np.log(len(frame.series.x) / -np.log1p(-own.price))
        relative = units.sigma / units.delta
        least = max(1.0 / (relative * relative), 1.0) if wanted.trust_delta else 1.0
        reading = conclude(frame.series, terms, setting, penalty, least if reports else 1.0, memory)
        if len(variant) != OWN_STATES:  # noqa: SIM102, as Numba strips only a branch on this test alone
            if len(memory.prior):
                remove_regressors(frame, reading, memory, tuned, s)
        write_findings(frame, reading, units.delta, work.centre, memory, tuned, s)
        if kept.states.shape[1]:
            begin_state(frame, reading, work.centre, memory, kept.parts, kept.states[s])

        width = width if reports else min(width, wanted.widest * units.width)
        felt = long_run(setting) / (1.0 + setting.red) * relative * relative * least
        choice[records.CHOSEN_BANDWIDTH] = width * scales.x * method.x_unit
        choice[records.CHOSEN_P] = (
            p_of(sites, units.scales, method, width) if width < np.inf else 1.0
        )
        choice[records.CHOSEN_PENALTY], choice[records.RELATIVE_NOISE] = penalty * felt, relative
        choice[records.CHOSEN_NOISE] = units.scales.y * np.sqrt(scales.n_valid / scales.weight)
        clean_sites(frame, reading, memory)
        length, period = frame.gap * scales.x * method.x_unit, np.nan
        if wanted.hints or wanted.period:
            period = _unfitted_cycle(
                reading, terms, wanted, 1.0 / length if wanted.dates else np.nan, memory
            )
        choice[records.CHOSEN_PERIOD] = period * length
        choice[records.HINTS] = (hints | SEASONAL * (period > 0.0)) * wanted.hints
        if reports and report_fit(
            frame, reading, units, width, spread, method, terms, work, memory, results, s
        ):
            _write_parameters(results.summary[s], own, method, wanted, choice, p, penalty)
        elif reports:
            fail(results, s, trouble)
