"""Choosing the width and the variance of the noise: those with the cheapest explanation."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import lane_numbers, least, pick, smaller, spread, where
from ..exact.problem import Sites
from .bends import cost_of_bends
from .bursts import join_ramps
from .evidence import Scores, cost_of_events, score
from .histories import Histories, cheapest, explain
from .prices import SHORT, Terms, intensities_of, prices_for, without_season

THRIFT = 0.9
"""The weight of what is paid for freedom. At full weight, short series settle for no jumps."""

SEASONAL_STIFFNESS = 2.5
"""Factor on the determinant with a cycle. The trend should not chase the differences of years."""

NARROWEST = 0.25
"""The ladder runs from this width to the number of sites."""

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
MOST_STRIDES = 4.0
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
    least: Floats  # (D,): the lowest credible variance of the noise; set by the caller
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
def _rungs(
    sites: Sites, terms: Terms, width: float, ratio: float, inquiry: Inquiry
) -> tuple[Lanes, Lanes, Scores]:
    """Eight widths, of which the fourth is `width`; their q; and the plain explanation at each."""
    widths, rung = spread(width), width / (ratio * ratio * ratio)
    for k in range(WIDTH if ratio > 1.0 else 0):
        widths = where(lane_numbers() == k, min(max(rung, NARROWEST), len(sites.x)), widths)
        rung *= ratio
    q = intensities_of(widths)
    cost, white, felt, determinant = score(sites, q, terms.flat, inquiry.known, inquiry.least)
    determinant = determinant * THRIFT * (SEASONAL_STIFFNESS if terms.seasonal else 1.0)
    return widths, q, Scores(cost + determinant, white, felt, determinant)


@kernel
def examine(
    sites: Sites, terms: Terms, guess: Evidence, ratio: float, inquiry: Inquiry
) -> Evidence:
    """Explain the sites at the width and noise of a guess, and weigh that on the rungs around it.

    Events that were bought at too low a guess would justify themselves, so the plain explanation
    competes. If it wins, `n_jumps` is minus the number of jumps that it overruled.
    """
    known, verdict = inquiry.known, inquiry.verdict[: len(sites.x)]
    widths, q, plain = _rungs(sites, terms, guess.width, ratio, inquiry)
    prices = prices_for(sites, terms, guess.width, guess.white, guess.felt)
    explain(sites, pick(q, 3), terms.flat, prices, known, inquiry.histories, verdict)
    join_ramps(sites, terms.min_size, known, verdict)
    fair = prices_for(sites, without_season(terms), guess.width, 1.0, 1.0)
    events, n_jumps = cost_of_events(known, verdict, fair)
    cost, white, felt, _ = plain
    if events > 0.0:
        cost, white, felt, _ = score(sites, q, terms.flat, verdict, inquiry.least)
        cost = cost + plain.determinant + THRIFT * events
        k = cheapest(cost)
        if n_jumps and not terms.flat and pick(cost, k) <= least(plain.cost):
            cost = cost + cost_of_bends(sites, pick(widths, k), known, verdict, pick(felt, k))
    both = smaller(cost, plain.cost)
    k = cheapest(where(both < least(both) + _TIE, 0.0 - widths, 0.0))
    if not pick(cost, k) <= pick(plain.cost, k):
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
    widths, _, plain = _rungs(sites, terms, 0.5 * ratio * ratio * ratio, ratio, inquiry)
    k = cheapest(where(plain.white < MISFIT, plain.cost, np.inf))
    width = FIRST_LEAP * (pick(widths, k) if pick(plain.white, k) < MISFIT else 1.0)
    width = min(width, SHORT_START) if m < SHORT else width
    best, failures = guess_at(width, 1.0, 1.0), 0
    while failures < PATIENCE:
        found = examine(sites, terms, guess_at(min(width, m), 1.0, 1.0), RUNG, inquiry)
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
    found = examine(sites, terms, best, 1.0, inquiry)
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
    for _ in range(int(MOST_STRIDES)):
        if not STRIDE * best.width < m:
            break
        wider = guess_at(STRIDE * best.width, best.white, best.felt)
        found = examine(sites, terms, wider, 1.0, inquiry)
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
        found = examine(sites, terms, guess_at(width, min(guess, best.white), guess), 1.0, inquiry)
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
        found = examine(sites, terms, guess_at(width, white, felt), 1.0, inquiry)
        if found.n_jumps < 0:
            white, felt = white * OVERRULE, felt * OVERRULE
        elif found.felt > STANDS * felt:
            white, felt = found.white, found.felt
        else:
            break
    return Evidence(width, found.cost, found.white, max(felt, found.felt), found.n_jumps)
