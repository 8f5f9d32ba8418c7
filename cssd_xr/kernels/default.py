"""The default's model on a block of series: a whole fit, or all that comes before an exact one."""

from typing import NamedTuple

import numpy as np

from . import records
from .compiler.arrays import Floats
from .compiler.jit import entry, flag, inline, kernel, signed
from .compiler.lanes import spread
from .exact.problem import MethodCodes, Sites
from .exact.scales import intensity, p_of, penalty_of, width_of
from .exact.smooth import Curve, list_segments, smooth_one
from .frame import (
    Frame,
    Links,
    Units,
    clean_sites,
    frame_of,
    level_at,
    remove_regressors,
    units_of,
    write_findings,
)
from .gather import gather, row_of, samples_of
from .inference import jumps
from .inference.jumps import (
    FOR_CHANCE,
    FOR_ERRORS,
    KNOWN,
    LEVEL,
    SLOPE,
    Fitted,
    change_at,
    date_jump,
)
from .model.cycles import View, find_cycle, pin_down, stands_out
from .model.estimate import Reading, conclude, find_history, load_history, store_history
from .model.filter import COUNT, bandwidth_of, diagonal, get, layout_of, long_run, put
from .model.hints import SEASONAL, value_hints
from .model.selection import default_penalty, score_of
from .model.state import LINES, OWN_STATES, Memory, Setting, Terms, Variant
from .monitoring import state
from .monitoring.state import Parts, save_filter
from .records import Block, Outputs, Results, Tuned, Workspace
from .report import fail, keep_largest, overflows, report_curve, report_jumps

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
def _is_sound(own: _Own, method: MethodCodes, wanted: Outputs) -> bool:
    most = 1.0 if method.paper else np.inf
    priced = 0.0 < own.price < 1.0 if wanted.false_alarm else own.price <= np.inf
    return 0.0 < own.delta < np.inf and own.smoothness <= most and priced


@inline
def _settle(
    frame: Frame,
    own: _Own,
    method: MethodCodes,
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
    reading: Reading, terms: Terms, wanted: Outputs, day: float, memory: Memory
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
    is_further = series.n_waves > 0 and period > 0.0 and not is_exact
    if is_further and not stands_out(clean, view, width, period, memory.spectrum):
        return np.nan
    if wanted.period and period > 0.0 and not is_exact:
        return pin_down(clean, view, width, period, memory.spectrum)
    return period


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
        trouble = signed(records.INVALID_VALUES) if scales.status == records.OK else scales.status
        if reports:
            results.summary[s, records.N_VALID] = scales.n_valid
        if scales.status != records.OK or not _is_sound(own, method, wanted):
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


# A fit by the default's model, reported as an exact one is.

DOUBT = 11.0
"""A change that only shows over many sites is dated to those that give it this much of its z²."""


@inline
def _write_curve(frame: Frame, reading: Reading, terms: Terms, memory: Memory, curve: Curve) -> int:
    """The trend at the gathered sites, and its bounds. Returns the number of jumps."""
    n_jumps = curve.bounds[0] = 0
    x, owner = frame.sites.x, frame.owner
    for i, k in enumerate(owner):
        if i and k != owner[i - 1] and reading.history.events[k] & (terms.changes | KNOWN):
            n_jumps += 1
            curve.bounds[n_jumps] = i
        beyond = x[i] - x[0] - frame.gap * frame.series.x[k]
        for j in range(curve.value.shape[1]):
            curve.slope[i, j] = memory.scaling.unit[j] * reading.evidence.pull[k, j, 1] / frame.gap
            curve.value[i, j] = level_at(frame, reading, memory, k, j) + beyond * curve.slope[i, j]
    curve.bounds[n_jumps + 1] = len(owner)
    return n_jumps


@inline
def _energy(fitted: Fitted, spread: Floats) -> float:
    """The paper's functional at the curve, but for the jumps. `spread` scales the components."""
    (x, r, y), bounds, total = fitted.sites, fitted.curve.bounds, 0.0
    for j in range(y.shape[1]):
        f, s, squares, roughness = fitted.curve.value[:, j], fitted.curve.slope[:, j], 0.0, 0.0
        for k in range(fitted.n_jumps + 1):
            for i in range(bounds[k], bounds[k + 1]):
                squares += (y[i, j] - f[i]) ** 2 / r[i]
                if i > bounds[k] and fitted.q > 0.0 and x[i] - x[i - 1] > 1e-6:
                    h, turn = x[i] - x[i - 1], s[i] - s[i - 1]
                    twist = (f[i] - f[i - 1]) / h - 0.5 * (s[i] + s[i - 1])
                    roughness += (turn * turn + 12.0 * twist * twist) / (h * fitted.q)
        total += (squares + roughness) / spread[j] ** 2
    return total


@inline
def _note_jump(
    fitted: Fitted,
    k: int,
    frame: Frame,
    reading: Reading,
    terms: Terms,
    work: Workspace,
    unit: Floats,
) -> None:
    history, evidence, note = reading.history, reading.evidence, work.notes[k]
    start, after, end = (
        fitted.curve.bounds[k - 1],
        signed(fitted.curve.bounds[k]),
        fitted.curve.bounds[k + 1],
    )
    i = signed(frame.owner[after])
    score, known = (
        score_of(terms, history, evidence, i, reading.inflation),
        history.events[i] & KNOWN,
    )
    # Far out it grows only by its logarithm, so that chances still rank and are not 0.
    score = score if score < 1000.0 else 1000.0 + 20.0 * np.log1p((score - 1000.0) / 20.0)
    chance, strength = np.exp(-0.5 * score), evidence.strength[i] / reading.inflation
    note[jumps.PVALUE] = chance if known else -np.expm1(-len(history.events) * chance)
    note[jumps.SAVING], note[jumps.KIND] = np.nan if known else strength, evidence.kind[i]
    note[jumps.SIZE_VARIANCE] = evidence.errors[i, 0]
    for j in range(len(unit) if reading.setting.walk > 0.0 else 0):
        # The curve was smoothed again, and is off by what that changed.
        new, old = evidence.pull[i, j], evidence.pull[i - 1, j]
        step = (
            new[0] - old[0] - 0.5 * (new[1] + old[1]) * (frame.series.x[i] - frame.series.x[i - 1])
        )
        note[jumps.SIZE_VARIANCE] += (change_at(fitted, k, j)[0] / unit[j] - step) ** 2 / len(unit)
    note[jumps.SLOPE_VARIANCE] = evidence.errors[i, 1] / (frame.gap * frame.gap)
    first, last = after - 1, after
    if not known and evidence.kind[i] & (LEVEL | SLOPE):
        first, last = date_jump(fitted, k, strength, work.factors[FOR_CHANCE], work.energies)
    elif not known:
        reach = int(DOUBT * min(after - start, end - after) / max(strength, DOUBT))
        first, last = max(first - reach, start), min(last + reach, end - 1)
    note[jumps.FIRST], note[jumps.LAST] = first, last


@kernel
def report_fit(
    frame: Frame,
    reading: Reading,
    units: Units,
    width: float,
    spread: Floats,
    method: MethodCodes,
    terms: Terms,
    work: Workspace,
    memory: Memory,
    results: Results,
    s: int,
) -> bool:
    """After `clean_sites`, write row s but for the parameters. Says whether the fit is finite."""
    sites, q, n_known = frame.sites, intensity(frame.sites, units.scales, width), 0
    n_jumps = _write_curve(frame, reading, terms, memory, work.curve)
    fitted = Fitted(sites, q, terms.flat, n_jumps, work.curve, work.segments, work.search.fixed)
    if reading.setting.walk > 0.0:  # The walk is noise, and would leave the trend rough.
        list_segments(work.curve.bounds, n_jumps, signed(0), q, flag(False), work.segments)
        for segment in work.segments[: n_jumps + 1]:
            smooth_one(sites, terms.flat, work.curve, segment)
    loss = (_energy(fitted, spread) + frame.scales.scatter) / (units.delta * units.delta)
    if not loss < np.inf or overflows(sites, frame.scales, work):
        return False
    for event in reading.history.events:
        n_known += event & KNOWN != 0
    summary, slots = results.summary[s], results.jumps.shape[1]
    summary[records.STATUS] = records.MORE_JUMPS_THAN_SLOTS if n_jumps > slots else records.OK
    summary[records.N_JUMPS], summary[records.N_FOUND], summary[records.LOSS] = (
        n_jumps,
        n_jumps - n_known,
        loss,
    )
    felt = units.noise * long_run(reading.setting) * frame.series.shared / frame.usual
    for j, unit in enumerate(memory.scaling.unit):
        work.factors[FOR_ERRORS, j], work.factors[FOR_CHANCE, j] = unit * unit, unit * unit * felt
    report_curve(frame.samples, sites, frame.scales, method, work, results, s)
    keep_largest(fitted, slots, work.notes[:, jumps.SQUARE])
    for k in range(1, n_jumps + 1):
        if work.notes[k, jumps.SQUARE] < 0.0:
            _note_jump(fitted, k, frame, reading, terms, work, memory.scaling.unit)
    report_jumps(frame.samples, frame.scales, method, fitted, work, results.jumps[s])
    return True


UNSEEN = 100.0
"""A cycle that the history has not gone round gains this many times the variance of the values."""


@kernel
def begin_state(
    frame: Frame, reading: Reading, centre: Floats, memory: Memory, parts: Parts, row: Floats
) -> None:
    """From the filter that has just read the series' history."""
    series, table, at, first = frame.series, memory.table, layout_of(frame.series), signed(0)
    row[state.STAGE], row[state.N_PENDING], row[state.LAST] = state.WATCHED, 0.0, series.x[-1]
    row[state.ORIGIN], row[state.GAP] = (
        frame.sites.x[0] * frame.scales.x,
        frame.gap * frame.scales.x,
    )
    row[state.WIDTH], row[state.RED], row[state.TIME], row[state.MEMORY], row[state.WALK] = (
        reading.setting
    )
    row[state.VARIANCE], row[state.FLOOR], row[state.SHARED] = (
        series.variance,
        series.floor,
        series.shared,
    )
    for j in range(len(centre)):
        row[state.HEAD + 3 * j + state.CENTRE] = (
            centre[j] + frame.scales.y * memory.scaling.centre[j]
        )
        row[state.HEAD + 3 * j + state.UNIT] = frame.scales.y * memory.scaling.unit[j]
    for a in range(at.k):
        row[parts.means + a], field = memory.means[a], diagonal(at, a)
        if series.x[-1] < 0.75 * memory.periods[a * len(memory.periods) // at.k]:
            added = UNSEEN * series.variance * series.prior[a] / reading.history.noise[-1]
            put(table, first, field, get(table, first, field) + added)
    put(table, first, COUNT, spread(reading.history.support[-1]))
    save_filter(table, at, first, row[parts.filter : parts.pending])
