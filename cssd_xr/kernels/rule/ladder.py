"""Choosing the width and the variance of the noise: those with the cheapest explanation."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Integers
from ..compiler.jit import flag, inline, kernel, signed
from ..compiler.lanes import lane_numbers, least, pick, smaller, where
from ..exact.problem import Sites
from .bends import cost_of_bends
from .bursts import join_ramps
from .evidence import cost_of_events
from .histories import Histories, cheapest, explain
from .prices import SHORT, Terms, intensity_of, prices_for, without_season
from .rungs import PLAIN, THRIFT, Rungs, lay, scores_of, take_down, weigh, widths_of

MISFIT = 2.5
"""Where the plain explanation leaves this many times the guess of the noise, it is no guide."""

FIRST_LEAP = 1.2
LEAP = 3.0
SHORT_LEAP = 1.3
"""From the best width so far to the next that is tried; less in a short series."""

SHORT_START = 0.6
"""A short series is cheap to examine, and its plain explanation a poor guide, so it starts here."""

PATIENCE = 2.0
HOPELESS = 3.0
"""Tries that may fail in a row, since a jump pays only past the widths at which it is merely
misfit. One that fails with so many more jumps is the last."""

RUNG = 1.414
"""The ratio of the eight widths on which each explanation is weighed."""

STRIDE = 1.19
MOST_STRIDES = 4
MARGIN_OF_COST = 9.5
"""A wider trend finds smaller jumps, so it grows by this factor while it costs little more."""

WIDTHS_FOR_HALF = 30.0
"""A series of so few widths gets half that margin. Its trend has too little freedom to lose any,
and would buy a jump instead."""

OVERRULE = 1.25
"""Factor on the prices of events that were bought against the evidence."""

STANDS = 1.05
"""An explanation stands if the noise that it leaves is at most this times its guess."""

_TIE = 1e-6


class Inquiry(NamedTuple):
    """Memory for `examine`."""

    histories: Histories
    rungs: Rungs
    known: Integers  # (N,): the plain explanation, with only the known jumps; set by the caller
    verdict: Integers  # (N,): of the last explanation
    kept: Integers  # (N,): of the best so far


class Evidence(NamedTuple):
    width: float
    cost: float
    white: float  # variance of the noise
    felt: float  # its long-run variance, which is what a jump feels
    n_jumps: int


@inline
def copy_verdicts(m: int, source: Integers, target: Integers) -> None:
    for i in range(m):
        target[i] = source[i]


@kernel
def examine(sites: Sites, terms: Terms, guess: Evidence, roam: bool, inquiry: Inquiry) -> Evidence:
    """Explain the sites at the width and noise of a guess, and weigh that.

    If it may `roam`, the best of the rungs around that width counts. Events that were bought at
    too low a guess would justify themselves, so the plain explanation competes. If it wins,
    `n_jumps` is minus the number of jumps that it overruled.
    """
    known, verdict, rungs = inquiry.known, inquiry.verdict[: len(sites.x)], inquiry.rungs
    own = lay(sites, terms, guess.width, RUNG if roam else STRIDE, known, rungs)
    barred = where(lane_numbers() == own, 0.0, 0.0 if roam else np.inf)
    prices = prices_for(sites, terms, guess.width, guess.white, guess.felt)
    explain(sites, intensity_of(guess.width), terms.flat, prices, known, inquiry.histories, verdict)
    join_ramps(sites, terms.min_size, known, verdict)
    fair = prices_for(sites, without_season(terms), guess.width, 1.0, 1.0)
    events, n_jumps = cost_of_events(known, verdict, fair)
    widths, plain = widths_of(rungs), scores_of(rungs, PLAIN)
    cost, white, felt, _ = weigh(sites, terms.flat, verdict, rungs) if events > 0.0 else plain
    cost, bare = cost + barred + THRIFT * max(events, 0.0), plain.cost + barred
    k = cheapest(cost)
    if n_jumps and not terms.flat and pick(cost, k) <= least(bare):
        cost = cost + cost_of_bends(sites, pick(widths, k), known, verdict, pick(felt, k))
    both = smaller(cost, bare)
    k = cheapest(where(both < least(both) + _TIE, 0.0 - widths, 0.0)) if roam else own
    if not pick(cost, k) <= pick(bare, k):
        copy_verdicts(len(verdict), known, verdict)
        white, felt, n_jumps = plain.white, plain.felt, -n_jumps
    return Evidence(pick(widths, k), pick(both, k), pick(white, k), pick(felt, k), n_jumps)


@inline
def guess_at(width: float, white: float, felt: float) -> Evidence:
    return Evidence(width, np.inf, white, felt, signed(0))


@kernel
def climb(sites: Sites, terms: Terms, inquiry: Inquiry) -> Evidence:
    """Start where the plain explanation is best, and leap to wider widths until that fails."""
    m = len(sites.x)
    ratio = (2.0 * m) ** (1.0 / (WIDTH - 1))
    take_down(inquiry.rungs)
    lay(sites, terms, 0.5 * ratio * ratio * ratio, ratio, inquiry.known, inquiry.rungs)
    widths, plain = widths_of(inquiry.rungs), scores_of(inquiry.rungs, PLAIN)
    k = cheapest(where(plain.white < MISFIT, plain.cost, np.inf))
    width = FIRST_LEAP * (pick(widths, k) if pick(plain.white, k) < MISFIT else 1.0)
    width = min(width, SHORT_START) if m < SHORT else width
    best, failures = guess_at(width, 1.0, 1.0), 0
    while failures < PATIENCE:
        found = examine(sites, terms, guess_at(min(width, m), 1.0, 1.0), flag(True), inquiry)
        failures += 1
        if not found.cost >= best.cost - _TIE:
            best, failures = found, 0
            copy_verdicts(m, inquiry.verdict, inquiry.kept)
        elif abs(found.n_jumps) >= abs(best.n_jumps) + HOPELESS:
            break
        if not width < 0.7 * m:
            break
        width = max(width, best.width) * (SHORT_LEAP if m < SHORT else LEAP)
    copy_verdicts(m, inquiry.kept, inquiry.verdict)
    return best


@kernel
def confirm(sites: Sites, terms: Terms, best: Evidence, inquiry: Inquiry) -> Evidence:
    """Explain the sites again at the width and noise that a ladder found, unless that is worse."""
    found = examine(sites, terms, best, flag(False), inquiry)
    if found.cost < best.cost + MARGIN_OF_COST:
        return found
    copy_verdicts(len(sites.x), inquiry.kept, inquiry.verdict)
    return best


@inline
def stretch(sites: Sites, terms: Terms, best: Evidence, inquiry: Inquiry) -> tuple[Evidence, bool]:
    """The widest width nearby that explains the sites nearly as well as the best.

    Also says whether its explanation stands, so that there is nothing to `settle`.
    """
    m, lowest, stands = len(sites.x), best.cost, False
    for _ in range(MOST_STRIDES):
        if not STRIDE * best.width < m:
            break
        wider = guess_at(STRIDE * best.width, best.white, best.felt)
        found = examine(sites, terms, wider, flag(False), inquiry)
        if not found.cost < lowest + MARGIN_OF_COST * m / (m + WIDTHS_FOR_HALF * wider.width):
            break
        stands = found.n_jumps >= 0 and found.felt < STANDS * best.felt
        best, lowest = found, min(lowest, found.cost)
        copy_verdicts(m, inquiry.verdict, inquiry.kept)
    copy_verdicts(m, inquiry.kept, inquiry.verdict)
    return best, stands


@kernel
def calm(sites: Sites, terms: Terms, width: float, inquiry: Inquiry) -> Evidence:
    """Where the width is fixed, the ladder is one of guesses. It ends once jumps are rare."""
    m, best, guess, failures = len(sites.x), guess_at(width, 1.0, 1.0), 1.0, 0
    while failures <= PATIENCE and guess < 1e30:
        found = examine(
            sites, terms, guess_at(width, min(guess, best.white), guess), flag(False), inquiry
        )
        failures += 1
        if not found.cost >= best.cost - _TIE:
            best, failures = found, 0
            copy_verdicts(m, inquiry.verdict, inquiry.kept)
        if found.n_jumps <= 0 or (found.felt < OVERRULE * guess and SHORT * found.n_jumps < m):
            break
        guess = max(2.0 * guess, found.felt)
    copy_verdicts(m, inquiry.kept, inquiry.verdict)
    return best


@kernel
def settle(sites: Sites, terms: Terms, found: Evidence, inquiry: Inquiry) -> Evidence:
    """Raise the price of a jump until it buys just those that the evidence supports."""
    width, _, white, felt, _ = found
    for _ in range(10):
        found = examine(sites, terms, guess_at(width, white, felt), flag(False), inquiry)
        if found.n_jumps < 0:
            white, felt = white * OVERRULE, felt * OVERRULE
        elif found.felt > STANDS * felt:
            white, felt = found.white, found.felt
        else:
            break
    return Evidence(width, found.cost, found.white, max(felt, found.felt), found.n_jumps)
