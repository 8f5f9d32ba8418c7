"""Choosing the width and the variance of the noise: those with the cheapest explanation."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Flags, Floats, Integers
from ..compiler.jit import inline, kernel, signed
from ..exact.problem import Sites
from .bends import cost_of_bends
from .bursts import join_ramps
from .evidence import Evidence, weigh
from .histories import BROKEN, TAKEN, Histories, explain
from .prices import SHORT, Terms, intensity_of, prices_for, without_season

NARROWEST = 0.25
WIDEST = 512.0
"""The ends of the ladder. The exact search slows down with the width, for less and less return."""

PATIENCE = 3.0
"""Rungs that may fail in a row. A jump pays only past the widths at which it is merely misfit."""

STRIDE = 1.19
MARGIN_OF_COST = 6.0
"""A wider trend finds smaller jumps, so it grows by this factor while it costs little more."""

OVERRULE = 1.25
"""Factor on the price of jumps that were bought against the evidence."""

_TIE = 1e-6


class Inquiry(NamedTuple):
    """Memory for `examine`."""

    histories: Histories
    least: Floats  # (D,): the lowest credible variance of the noise; set by the caller
    known: Flags  # (N,): the first site, and those after known jumps; set by the caller
    verdict: Integers  # (N,): of the last explanation


@inline
def take_all(known: Flags, verdict: Integers) -> None:
    for i in range(len(verdict)):
        verdict[i] = BROKEN if known[i] else TAKEN


@kernel
def examine(
    sites: Sites, terms: Terms, width: float, white: float, felt: float, inquiry: Inquiry
) -> Evidence:
    """Explain the sites at one width, at the prices for a guess of the noise.

    Events that were bought at too low a guess would justify themselves, so the plain explanation
    competes. If it wins, `n_jumps` is minus the number of jumps that it overruled.
    """
    q, known, verdict = intensity_of(width), inquiry.known, inquiry.verdict[: len(sites.x)]
    prices = prices_for(sites, terms, width, white, felt)
    explain(sites, q, terms.flat, prices, known, inquiry.histories, verdict)
    join_ramps(sites, terms.min_size, known, verdict)
    fair = prices_for(sites, without_season(terms), width, 1.0, 1.0)
    (cost, white, felt, n_jumps), plain = weigh(
        sites, q, terms, fair, known, verdict, inquiry.least
    )
    if n_jumps and not terms.flat and not plain.cost < cost:
        cost += cost_of_bends(sites, width, known, verdict, felt)
    if plain.cost < cost:
        take_all(known, verdict)
        return Evidence(plain.cost, plain.white, plain.felt, -n_jumps)
    return Evidence(cost, white, felt, n_jumps)


@kernel
def climb(
    sites: Sites, terms: Terms, start: float, stride: float, patience: float, inquiry: Inquiry
) -> tuple[float, Evidence]:
    """Widen by `stride` until rungs fail. If the first is still the best, go down from it."""
    width = best_width = start
    best, failures = Evidence(np.inf, 1.0, 1.0, signed(0)), 0
    while width > 0.99 * NARROWEST:
        found, failures = examine(sites, terms, width, 1.0, 1.0, inquiry), failures + 1
        if found.cost < best.cost - _TIE:
            best, best_width, failures = found, width, 0
        if width >= start and failures < patience and stride * width < _widest(sites):
            width *= stride
        elif best_width == min(width, start):
            width = best_width / stride
        else:
            break
    return best_width, best


@inline
def _widest(sites: Sites) -> float:
    return min(len(sites.x), WIDEST) + 0.5


@kernel
def stretch(
    sites: Sites, terms: Terms, width: float, best: Evidence, inquiry: Inquiry
) -> tuple[float, Evidence]:
    """The widest width within a rung that explains the sites nearly as well as the best."""
    lowest = best.cost
    for _ in range(4):
        if STRIDE * width > _widest(sites):
            break
        found = examine(sites, terms, STRIDE * width, best.white, best.felt, inquiry)
        if not found.cost < lowest + MARGIN_OF_COST:
            break
        width, best, lowest = STRIDE * width, found, min(lowest, found.cost)
    return width, best


@kernel
def calm(sites: Sites, terms: Terms, width: float, inquiry: Inquiry) -> Evidence:
    """Where the width is fixed, the ladder is one of guesses. It ends once jumps are rare."""
    best, guess, failures = Evidence(np.inf, 1.0, 1.0, signed(0)), 1.0, 0
    while failures < PATIENCE and guess < 1e30:
        found = examine(sites, terms, width, min(guess, best.white), guess, inquiry)
        failures += 1
        if found.cost < best.cost - _TIE:
            best, failures = found, 0
        if found.n_jumps <= 0 or (
            found.felt < OVERRULE * guess and SHORT * found.n_jumps < len(sites.x)
        ):
            break
        guess = max(2.0 * guess, found.felt)
    return best


@kernel
def settle(sites: Sites, terms: Terms, width: float, found: Evidence, inquiry: Inquiry) -> Evidence:
    """Raise the price of a jump until it buys just those that the evidence supports."""
    white, felt = found.white, found.felt
    for _ in range(10):
        found = examine(sites, terms, width, white, felt, inquiry)
        if found.n_jumps < 0:
            felt *= OVERRULE
        elif found.felt > 1.05 * felt:
            white, felt = found.white, found.felt
        else:
            break
    return Evidence(found.cost, found.white, max(felt, found.felt), found.n_jumps)
