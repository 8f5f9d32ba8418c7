"""A fit by the default's model, reported as an exact one is."""

import numpy as np

from .cleaning import level_at
from .compiler.arrays import Floats
from .compiler.jit import flag, inline, kernel, signed
from .exact.curve import Curve
from .exact.problem import Method
from .exact.scales import intensity
from .exact.segments import list_segments
from .exact.smooth import smooth_one
from .frame import Frame, Units
from .inference import notes
from .inference.dating import date_jump
from .inference.jumps import FOR_CHANCE, FOR_ERRORS, Fitted, change_at
from .inference.notes import KNOWN, LEVEL, SLOPE
from .model.estimate import Reading
from .model.filter import long_run
from .model.selection import score_of
from .model.state import Memory, Terms
from .records import LOSS, MORE_JUMPS_THAN_SLOTS, N_FOUND, N_JUMPS, OK, STATUS, Results, Workspace
from .report import keep_largest, overflows, report_curve, report_jumps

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
    note[notes.PVALUE] = chance if known else -np.expm1(-len(history.events) * chance)
    note[notes.SAVING], note[notes.KIND] = np.nan if known else strength, evidence.kind[i]
    note[notes.SIZE_VARIANCE] = evidence.errors[i, 0]
    for j in range(len(unit) if reading.setting.walk > 0.0 else 0):
        # The curve was smoothed again, and is off by what that changed.
        new, old = evidence.pull[i, j], evidence.pull[i - 1, j]
        step = (
            new[0] - old[0] - 0.5 * (new[1] + old[1]) * (frame.series.x[i] - frame.series.x[i - 1])
        )
        note[notes.SIZE_VARIANCE] += (change_at(fitted, k, j)[0] / unit[j] - step) ** 2 / len(unit)
    note[notes.SLOPE_VARIANCE] = evidence.errors[i, 1] / (frame.gap * frame.gap)
    first, last = after - 1, after
    if not known and evidence.kind[i] & (LEVEL | SLOPE):
        first, last = date_jump(fitted, k, strength, work.factors[FOR_CHANCE], work.energies)
    elif not known:
        reach = int(DOUBT * min(after - start, end - after) / max(strength, DOUBT))
        first, last = max(first - reach, start), min(last + reach, end - 1)
    note[notes.FIRST], note[notes.LAST] = first, last


@kernel
def report_fit(
    frame: Frame,
    reading: Reading,
    units: Units,
    width: float,
    spread: Floats,
    method: Method,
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
    summary[STATUS] = MORE_JUMPS_THAN_SLOTS if n_jumps > slots else OK
    summary[N_JUMPS], summary[N_FOUND], summary[LOSS] = n_jumps, n_jumps - n_known, loss
    felt = units.noise * long_run(reading.setting) * frame.series.shared / frame.usual
    for j, unit in enumerate(memory.scaling.unit):
        work.factors[FOR_ERRORS, j], work.factors[FOR_CHANCE, j] = unit * unit, unit * unit * felt
    report_curve(frame.samples, sites, frame.scales, method, work, results, s)
    keep_largest(fitted, slots, work.notes[:, notes.SQUARE])
    for k in range(1, n_jumps + 1):
        if work.notes[k, notes.SQUARE] < 0.0:
            _note_jump(fitted, k, frame, reading, terms, work, memory.scaling.unit)
    report_jumps(frame.samples, frame.scales, method, fitted, work, results.jumps[s])
    return True
