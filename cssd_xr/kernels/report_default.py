"""Writing a fit by the default's model into `Results`, as an exact one is."""

import numpy as np

from . import records
from .compiler.arrays import Floats
from .compiler.jit import flag, inline, kernel, signed
from .exact.problem import MethodCodes
from .exact.scales import intensity
from .exact.smooth import Curve, list_segments, smooth_one
from .frame import Frame, Settled, level_at
from .inference import jumps
from .inference.jumps import GRADUAL, KNOWN, LEVEL, NOISE, SEASON, SLOPE, SURE, Fitted
from .inference.pvalues import as_one_dof, score_of
from .model.constants import LONGEST_BURST
from .model.estimate import Reading
from .model.gradual import ramp_less_step
from .model.kalman import long_run, variances_of
from .model.regimes import SITE
from .model.state import (
    HARMONICS,
    STEP_SQUARE,
    STEP_VARIANCE,
    TURN_SQUARE,
    TURN_VARIANCE,
    History,
    Memory,
)
from .records import Results, Workspace
from .report import keep_largest, overflows, report_curve, report_jumps

FAR_OUT = 1e4
"""The search knows no z² beyond this, so the logarithm of the last smoother's ranks such jumps."""

DOUBT = 11.0
"""A change that only shows over many sites is dated to those that give it this much of its z²."""


@inline
def _write_curve(frame: Frame, reading: Reading, memory: Memory, curve: Curve) -> int:
    """The trend at the gathered sites, and its bounds. Returns the number of jumps."""
    n_jumps = curve.bounds[0] = 0
    x, owner = frame.sites.x, frame.owner
    for i, k in enumerate(owner):
        if (
            i
            and k != owner[i - 1]
            and reading.history.events[k] & (frame.series.terms.changes | KNOWN)
        ):
            n_jumps += 1
            curve.bounds[n_jumps] = i
        beyond = x[i] - x[0] - frame.gap * frame.series.x[k]
        for j in range(curve.value.shape[1]):
            curve.slope[i, j] = (
                memory.fine.scaling.unit[j] * memory.smoothed.slope[k, j] / frame.gap
            )
            curve.value[i, j] = level_at(frame, memory, k, j) + beyond * curve.slope[i, j]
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
def _change_of_cycle(reading: Reading, memory: Memory, i: int) -> float:
    """The z² of the largest change to a wave before site i, less what choosing it gains."""
    n_waves, k, n = 2 * HARMONICS * len(memory.periods), len(reading.series.prior), reading.series.n
    first, normal, square = k - n_waves * reading.n_regimes, memory.smoothed.normal, 0.0
    for a in range(first, k):
        for j in range(
            n if abs(memory.regimes[(a - first) // n_waves, SITE] - i) <= LONGEST_BURST else 0
        ):
            square = max(square, normal[k + j, a] ** 2 / (reading.factor * normal[k + n + a, a]))
    return square - 2.0 * np.log(n * n_waves)


@inline
def _kind_of(reading: Reading, memory: Memory, i: int, step: float) -> int:
    """What has surely changed before site i, whose step has this z²."""
    event, dof = signed(reading.history.events[i]), reading.series.terms.n_independent
    turn = as_one_dof(memory.smoothed.errors[i, TURN_SQUARE] * dof / reading.factor, dof)
    kind = event & (LEVEL | NOISE | KNOWN | GRADUAL | SLOPE * (turn > SURE or not event & LEVEL))
    if not event & SEASON:
        return kind
    if not step > SURE:
        return kind & ~LEVEL | SEASON
    return kind | LEVEL | SEASON * (_change_of_cycle(reading, memory, i) > SURE)


@inline
def _note_errors(
    fitted: Fitted, k: int, frame: Frame, reading: Reading, memory: Memory, note: Floats
) -> float:
    """Returns the z² of jump k's step."""
    i, x, unit = frame.owner[fitted.curve.bounds[k]], frame.series.x, memory.fine.scaling.unit
    level, slope, errors = memory.smoothed.level, memory.smoothed.slope, memory.smoothed.errors[i]
    square, moved, terms = errors[STEP_SQUARE] / reading.factor, 0.0, reading.series.terms
    for j in range(len(unit)):  # The curve may have been smoothed again, and is off by that change.
        step = (
            level[i, j]
            - level[i - 1, j]
            - 0.5 * (slope[i, j] + slope[i - 1, j]) * (x[i] - x[i - 1])
        )
        moved += (jumps.change_at(fitted, k, j)[0] / unit[j] - step) ** 2 / len(unit)
    note[jumps.SIZE_VARIANCE] = reading.factor * errors[STEP_VARIANCE] + moved
    turn = reading.factor * errors[TURN_VARIANCE] / frame.gap**2
    note[jumps.SLOPE_VARIANCE] = 0.0 if terms.flat else turn
    return as_one_dof(min(square * terms.n_independent, 1e300), terms.n_independent)


@inline
def _note_jump(
    fitted: Fitted, k: int, frame: Frame, settled: Settled, work: Workspace, memory: Memory
) -> None:
    reading, note, bounds, x = settled.reading, work.notes[k], fitted.curve.bounds, frame.series.x
    start, after, end, history = bounds[k - 1], signed(bounds[k]), bounds[k + 1], reading.history
    i, step = signed(frame.owner[after]), _note_errors(fitted, k, frame, reading, memory, note)
    event, strength, window, m = history.events[i], history.strength[i], history.window[i], len(x)
    strength += 10.0 * np.log(max(step / FAR_OUT, 1.0))
    strength, window = (step, np.inf) if event & KNOWN else (strength, window)
    strength /= settled.inflation
    score = max(score_of(strength, window, m), 0.0 if event & KNOWN else settled.penalty)
    # Far out it grows only by its logarithm, so that chances still rank and are not 0.
    score = score if score < 1000.0 else 1000.0 + 20.0 * np.log1p((score - 1000.0) / 20.0)
    chance, note[jumps.KIND] = np.exp(-0.5 * score), _kind_of(reading, memory, i, step)
    note[jumps.PVALUE] = chance if event & KNOWN else -np.expm1(-m * chance)
    note[jumps.SAVING], note[jumps.DURATION] = np.nan if event & KNOWN else strength, 0.0
    first, last = after - 1, after
    if event & GRADUAL:
        note[jumps.DURATION] = frame.gap * (x[history.ramp[i, 1]] - x[history.ramp[i, 0]])
        while first > start and frame.owner[first] > history.ramp[i, 0]:
            first -= 1
        while last < end - 1 and frame.owner[last] < history.ramp[i, 1]:
            last += 1
    elif int(note[jumps.KIND]) & (LEVEL | SLOPE) and not event & KNOWN:
        variances = work.factors[jumps.FOR_CHANCE]
        first, last = jumps.date_jump(fitted, k, max(strength, step), variances, work.energies)
    elif not event & KNOWN:
        reach = int(
            DOUBT * min(after - start, end - after) / (strength if strength > DOUBT else DOUBT)
        )
        first, last = max(first - reach, start), min(last + reach, end - 1)
    note[jumps.FIRST], note[jumps.LAST] = first, last


@inline
def _draw_ramps(frame: Frame, history: History, unit: Floats, curve: Curve) -> None:
    """Turn the steps that stood for gradual changes back into ramps."""
    x, owner = frame.series.x, frame.owner
    for after in range(1, len(owner)):
        middle = owner[after]
        if middle == owner[after - 1] or not history.events[middle] & GRADUAL:
            continue
        start, end, i = history.ramp[middle, 0], history.ramp[middle, 1], after
        while owner[i - 1] > start:
            i -= 1
        while owner[i] < end:
            for j in range(len(unit)):
                rise = unit[j] * history.rise[middle, j]
                curve.value[i, j] += rise * ramp_less_step(x, owner[i], start, end, middle)
                curve.slope[i, j] += rise / (frame.gap * (x[end] - x[start]))
            i += 1


@kernel
def report_fit(
    frame: Frame,
    settled: Settled,
    spread: Floats,
    method: MethodCodes,
    work: Workspace,
    memory: Memory,
    results: Results,
    s: int,
) -> bool:
    """After `clean_sites`, write row s but for the parameters. Says whether the fit is finite."""
    reading, sites, terms = settled.reading, frame.sites, settled.reading.series.terms
    q, unit = intensity(sites, settled.units.scales, settled.width), memory.fine.scaling.unit
    n_jumps = _write_curve(frame, reading, memory, work.curve)
    fitted = Fitted(sites, q, terms.flat, n_jumps, work.curve, work.segments, work.search.fixed)
    if reading.setting.walk > 0.0:  # The walk is noise, and would leave the trend rough.
        list_segments(work.curve.bounds, n_jumps, signed(0), q, flag(False), work.segments)
        for segment in work.segments[: n_jumps + 1]:
            smooth_one(sites, terms.flat, work.curve, segment)
    loss = (_energy(fitted, spread) + frame.scales.scatter) / settled.delta**2
    if not loss < np.inf or overflows(sites, frame.scales, work):
        return False
    n_known, has_ramps = 0, False
    for event in reading.history.events:
        n_known, has_ramps = n_known + (event & KNOWN != 0), has_ramps or event & GRADUAL != 0
    summary, slots = results.summary[s], results.jumps.shape[1]
    summary[records.STATUS] = records.MORE_JUMPS_THAN_SLOTS if n_jumps > slots else records.OK
    summary[records.N_JUMPS], summary[records.N_FOUND] = n_jumps, n_jumps - n_known
    summary[records.LOSS] = loss
    white = settled.units.level * reading.factor * variances_of(reading.setting).white / frame.usual
    long_run_variance = white * long_run(reading.setting) * len(unit) / terms.n_independent
    for j, own in enumerate(unit):
        work.factors[jumps.FOR_ERRORS, j] = own * own
        work.factors[jumps.FOR_CHANCE, j] = own * own * long_run_variance
    report_curve(frame.samples, sites, frame.scales, method, work, results, s)
    keep_largest(fitted, slots, work.notes[:, jumps.SQUARE])
    for k in range(1, n_jumps + 1):
        if work.notes[k, jumps.SQUARE] < 0.0:
            _note_jump(fitted, k, frame, settled, work, memory)
    report_jumps(frame.samples, frame.scales, method, fitted, work, results.jumps[s])
    if has_ramps:
        _draw_ramps(frame, reading.history, unit, work.curve)
        report_curve(frame.samples, sites, frame.scales, method, work, results, s)
    return True
