"""Which shocks each lane takes.

The smoother's score r and information N at a site give the exact gain in marginal likelihood of any
one shock there (de Jong and Penzer, 1998). Sizes have a prior with heavy tails: it is as wide as
the estimate, whose logarithm is paid.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import (
    as_bits,
    larger,
    logarithm,
    rough_logarithm,
    smaller,
    spread_singles,
    where,
)
from ..inference.jumps import LEVEL, SLOPE
from . import kalman, passes
from .constants import AT_AN_END, GAPS, QUIETEST
from .kalman import PRECISION, Symmetric, Vector
from .spacing import step_to
from .state import PULSE, Bank, Series
from .tables import (
    COUNT,
    ERROR,
    FADING,
    HAD,
    HOPE,
    INFORMATION,
    KIND,
    PAID,
    PEAK,
    PRICE,
    SAVING,
    SCORES,
    SQUARE,
    SQUARES,
    STEP,
    TURN,
    TURNS,
    WINDOW,
    add_to,
    get,
    get_vector,
    put,
    setting,
)


class _Evidence(NamedTuple):
    """For a step, a turn and a pulse at a site that has none. Components are averaged."""

    information: Symmetric
    squares: Vector  # of the scores
    product: Lanes  # of the scores of the step and the turn
    total: Lanes  # of the squared innovations


@inline
def _take_out(n: Symmetric, r: Vector, variance: Lanes) -> tuple[Symmetric, Vector, Lanes]:
    """N and r without a shock to the first state, which then comes last; and what it saved."""
    weight = variance / larger(1.0 - variance * n.a00, 100.0 * PRECISION)
    g0, g1, g2 = n.a00 * weight, n.a01 * weight, n.a02 * weight
    a11, a12, a22 = n.a11 + g1 * n.a01, n.a12 + g1 * n.a02, n.a22 + g2 * n.a02
    without = Symmetric(a11, a12, n.a01 + g1 * n.a00, a22, n.a02 + g2 * n.a00, n.a00 + g0 * n.a00)
    scores = Vector(r.a1 + g1 * r.a0, r.a2 + g2 * r.a0, r.a0 + g0 * r.a0)
    return without, scores, weight * r.a0 * r.a0


@inline
def _evidence(series: Series, bank: Bank, i: int) -> _Evidence:
    row = bank.rows[i]
    a00, a01, a02 = get_vector(bank.evidence, row, INFORMATION)
    a11, a12, a22 = get_vector(bank.evidence, row, INFORMATION + 3)
    d, share = step_to(series.x, i), 1.0 / series.n
    whole = n = kalman.information_of_shocks(Symmetric(a00, a01, a02, a11, a12, a22), d)
    q0 = q1 = q2 = product = saved = spread_singles(0.0)
    for j in range(series.n):
        r = kalman.scores_of_shocks(get_vector(bank.evidence, row, SCORES + 3 * j), d)
        if bank.has_shock[i]:
            turn = get(bank.shocks, i, TURN) * setting(bank, TURNS)
            n, r, first = _take_out(whole, r, get(bank.shocks, i, STEP) + turn * (d * d / 12))
            n, r, second = _take_out(n, r, turn)
            n, r, third = _take_out(n, r, get(bank.shocks, i, FADING))
            saved = saved + first + second + third
        q0, q1, q2 = q0 + r.a0 * r.a0, q1 + r.a1 * r.a1, q2 + r.a2 * r.a2
        product = product + r.a0 * r.a1
    total = setting(bank, SQUARES) + larger(saved, 0.0) * share
    return _Evidence(n, Vector(q0 * share, q1 * share, q2 * share), product * share, total)


@inline
def _explained(seen: _Evidence, step: Lanes, turn: Lanes) -> tuple[Lanes, Lanes]:
    """The squares that shocks of these variances save, and the log-determinant that they cost."""
    n, q = seen.information, seen.squares
    h0, h1, both = 1.0 + step * n.a00, 1.0 + turn * n.a11, step * turn * n.a01
    determinant = larger(h0 * h1 - both * n.a01, larger(h0, h1))
    squares = step * h1 * q.a0 + turn * h0 * q.a1 - 2.0 * both * seen.product
    return squares / determinant, rough_logarithm(determinant)


@inline
def _saving(series: Series, seen: _Evidence, explained: Lanes, logs: Lanes) -> Lanes:
    left = logarithm(larger(1.0 - explained / seen.total, PRECISION))
    return (left * -series.noise.dof - logs) * series.terms.n_independent


@inline
def _propose(series: Series, bank: Bank, i: int, price: Lanes, held: Lanes) -> Lanes:
    """Write the best shock for site i, and return what it saves. A `held` turn stays in it."""
    terms, noise, seen, out = series.terms, series.noise, _evidence(series, bank, i), bank.evidence
    c, n, q, d = terms.constants, seen.information, seen.squares, step_to(series.x, i)
    weight, usual, widest = terms.n_independent, c.usual * noise.level[i], 1.0 / PRECISION
    rest = larger(seen.total - q.a0 / n.a00, PRECISION * seen.total)
    precision = noise.dof / larger(rest, noise.floor * noise.dof)
    step = larger(q.a0 * precision / larger(n.a00 * n.a00, PRECISION**4), usual)
    turn = larger(q.a1 * precision / larger(n.a11 * n.a11, PRECISION**4), step * (1.0 / c.turn**2))
    turn = smaller(larger(turn, held), widest) * setting(bank, TURNS)
    pulse = smaller(larger(q.a2 * precision / (n.a22 * n.a22), usual), widest)

    kind, paid = spread_singles(LEVEL), rough_logarithm(step * (1.0 / usual)) * weight
    explained, logs = step * q.a0 / (1.0 + step * n.a00), rough_logarithm(1.0 + step * n.a00)
    for other in (LEVEL | SLOPE, LEVEL | PULSE):
        if other & SLOPE:
            theirs, their_logs = _explained(seen, step, turn)
            asked = where(turn > 0.0, paid + c.bend, np.inf)
        else:
            theirs = pulse * q.a2 / (1.0 + pulse * n.a22)
            their_logs = rough_logarithm(1.0 + pulse * n.a22)
            asked = rough_logarithm(pulse * (1.0 / usual)) * weight
            asked = asked + (np.inf if terms.lines or series.known[i] else c.pulse)
        gain = ((theirs - explained) * precision + logs - their_logs) * weight - asked + paid
        better = where(held * turn > 0.0, 1.0 if other & SLOPE else -1.0, gain) > 0.0
        explained, logs = where(better, theirs, explained), where(better, their_logs, logs)
        kind, paid = where(better, other, kind), where(better, asked, paid)
    place = -2.0 * np.log(min(max(d, GAPS[0]), GAPS[1]))
    jump = _saving(series, seen, explained, logs) - paid - price - place

    # A corner may lie anywhere in its gap, and a gentle one a few sites off. That moves the level.
    slip = smaller(9.0 * turn, QUIETEST * noise.level[i])
    explained, logs = _explained(seen, turn * (d * d / 12) + slip, turn)
    corner = where(turn > 0.0, _saving(series, seen, explained, logs) - price - place, -np.inf)
    for k in range(i + 1, min(i + AT_AN_END + 1, len(series.x))):
        if bank.has_shock[k]:  # A slope that lasts so briefly is a step.
            corner = where(get(bank.shocks, k, KIND) > 0.0, -np.inf, corner)
    if series.known[i]:
        jump, corner = spread_singles(widest), spread_singles(-np.inf)
    row = bank.rows[i]
    is_corner = corner - where(kind == LEVEL | SLOPE, 0.0, c.corner) > jump
    kind, saving = where(is_corner, SLOPE, kind), where(is_corner, corner - c.corner, jump)
    put(out, row, STEP, where(is_corner, slip, where(kind > PULSE, 0.0, step)))
    put(out, row, TURN, where(is_corner | (kind == LEVEL | SLOPE), turn, 0.0))
    put(out, row, FADING, where(kind > PULSE, pulse, 0.0))
    put(out, row, KIND, kind)
    put(out, row, PAID, where(is_corner, c.corner, paid) + place)
    put(out, row, SAVING, saving if terms.changes & SLOPE else jump - larger(corner, 0.0))
    put(out, row, WINDOW, where(kind > PULSE, n.a22, n.a00) * noise.level[i])
    return saving


@kernel
def revise(series: Series, bank: Bank) -> None:
    """Add the shocks that stand out around them and pay, and drop those that do not pay."""
    x, shocks, m, outlier = series.x, bank.shocks, len(series.x), passes.outlier_square(series)
    seen = bank.evidence
    zero = peak = age = saved = spread_singles(0.0)
    dropped, earlier, crowd = zero > 0.0, x[0], series.terms.constants.crowd
    price = setting(bank, PRICE) - passes.relief(setting(bank, COUNT), crowd)
    for i in range(m):
        row, before, after = bank.rows[i], bank.rows[max(i - 1, 0)], bank.rows[min(i + 1, m - 1)]
        if not row:
            continue
        kind = get(shocks, i, KIND) if bank.has_shock[i] else zero
        own, had = get(seen, row, PEAK), kind > 0.0
        age, earlier = age + (x[i] - earlier), x[i]
        is_peak, kept = larger(own, 0.0 - own) > larger(passes.swayed(peak, age, bank), 0.0), had
        peak, age = where(is_peak | had, own, peak), where(is_peak, 0.0, age)
        if as_bits(is_peak | had):
            turn = get(shocks, i, TURN) if bank.has_shock[i] else zero
            saving = _propose(series, bank, i, price, where(dropped, turn, 0.0))
            put(seen, row, HAD, kind)
            # Of two neighbours that each make the other needless, only the first goes, or loses
            # its turn.
            added, goes = is_peak & (saving > 0.0), had & (saving <= 0.0)
            goes = goes ^ (goes & dropped)
            dropped, kept = goes | (dropped ^ (dropped & had)), added | (had ^ goes)
            dropped = dropped | (turn > 0.0) & (get(seen, row, TURN) <= 0.0)
            saved = saved + where(added, saving, 0.0) - where(goes, saving, 0.0)

        square = get(seen, row, SQUARE)
        was = (get(shocks, i, ERROR) if bank.has_shock[i] else zero) > 0.0
        rivals = larger(get(seen, before, SQUARE), get(seen, after, SQUARE))
        rivals = larger(rivals, larger(own, get(seen, after, PEAK)) - outlier)
        is_out = (square > outlier) & (was | (rivals <= square))
        saved = saved + where(is_out ^ was, larger(square - outlier, outlier - square), 0.0)
        bank.has_shock[i] = as_bits(kept | is_out) > 0
        if bank.has_shock[i]:
            for field in range(ERROR):
                put(shocks, i, field, where(kept, get(seen, row, field), 0.0))
            variance = series.noise.level[i] * series.r[i] / series.terms.n_independent
            put(shocks, i, ERROR, where(is_out, square * variance, 0.0))
    add_to(bank, signed(HOPE), 0.0 - saved)
