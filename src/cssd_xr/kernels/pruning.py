"""Dropping candidates that can never win.

As a function of the state z = (value, slope) at the current site, candidate k costs
Q_k(z) = e_k + (z - m_k)ᵀ P_k⁻¹ (z - m_k), and a segment that starts at the next site costs the
threshold θ whatever z is. Inequality pruning drops k if e_k > θ. The dual bound drops it if
Q_k > t·Q_j + (1 - t)·θ at every z, for some rival j and some t in (0, 1), that is if

    M = P_j - t·P_k  is positive definite  and  e_k - e_j - (1 - t)(θ - e_j) > t·Δᵀ M⁻¹ Δ

with Δ = m_k - m_j. Any j and t are safe, so both are chosen by rules of thumb.
"""

import numpy as np

from .candidates import COST, EXPIRY, MEANS, START, A, B, C
from .jit import inline, kernel
from .lanes import WIDTH, Lanes, load, root, smaller, spread, store, where
from .records import TIE, Floats, Integers

MARGIN = 10 * TIE
"""Relative room for rounding and for ties, always on the side of keeping a candidate."""


@inline
def _rivals(table: Floats, row: int, k: int, rival: int) -> Lanes:
    """The rival's entry, or with `rival` < 0 that of each candidate's older neighbour.

    The oldest has none, and reads the spare end of the row above. Its test is masked.
    """
    return spread(table[row, rival]) if rival >= 0 else load(table, row, k - 1)


@kernel
def mark_dominated(table: Floats, n: int, rival: int, threshold: float, expiry: int) -> None:
    """Set the expiry of the candidates that the dual bound rules out."""
    oldest = table[START, 0] if rival < 0 else -1.0
    for k in range(0, n, WIDTH):
        e, a, b, c = load(table, COST, k), load(table, A, k), load(table, B, k), load(table, C, k)
        ej, aj = _rivals(table, COST, k, rival), _rivals(table, A, k, rival)
        bj, cj = _rivals(table, B, k, rival), _rivals(table, C, k, rival)

        # The bound can hold only for t between `low` and the first root of det M.
        low = (threshold - e) / (threshold - ej)
        mixed = 0.5 * (a * cj + aj * c) - b * bj
        det_j = aj * cj - bj * bj
        gap = mixed * mixed - (a * c - b * b) * det_j
        high = smaller(det_j / (mixed + root(where(gap > 0.0, gap, 0.0))), 1.0)
        t = 0.5 * (low + high)

        m11 = aj * (1.0 - MARGIN) - t * a
        m22 = cj * (1.0 - MARGIN) - t * c
        m12 = bj - t * b
        det = m11 * m22 - m12 * m12
        distance = spread(0.0)
        for row in range(MEANS, len(table), 2):
            df = load(table, row, k) - _rivals(table, row, k, rival)
            ds = load(table, row + 1, k) - _rivals(table, row + 1, k, rival)
            distance = distance + df * (m22 * df - 2.0 * m12 * ds) + m11 * ds * ds
        lead = e * (1.0 - MARGIN) - ej - (1.0 - t) * (threshold - ej)
        sound = (t > 0.0) & (t < 1.0) & (m11 > 0.0) & (det > 0.0) & (load(table, START, k) > oldest)
        before = load(table, EXPIRY, k)
        beaten = sound & (lead * det > t * distance)
        store(table, EXPIRY, k, where(beaten, smaller(expiry, before), before))


@inline
def mark_costly(table: Floats, n: int, threshold: float, expiry: int) -> None:
    """Set the expiry of the candidates that cost more than a new segment."""
    for k in range(0, n, WIDTH):
        before = load(table, EXPIRY, k)
        beaten = load(table, COST, k) > threshold * (1.0 + MARGIN)
        store(table, EXPIRY, k, where(beaten, smaller(expiry, before), before))


@kernel
def compact(table: Floats, n: int, i: int, dropped: Integers) -> int:
    """Remove the candidates that have expired at site i or cannot be reached; count the rest."""
    kept = 0
    for k in range(n):
        if len(dropped):
            dropped[int(table[START, k])] = i
        stays = (table[EXPIRY, k] > i) & (table[COST, k] < np.inf)
        # Copying every column is cheaper than a branch that cannot be predicted.
        for row in range(MEANS + 2):
            table[row, kept] = table[row, k]
        for row in range(MEANS + 2, len(table)):
            table[row, kept] = table[row, k]
        kept += stays
    return kept
