"""What the rule charges for a jump and for an outlier, in units of the noise variance.

A price is added to a sum of squared errors. A width is a bandwidth in typical gaps.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Lanes
from ..compiler.jit import flag, inline, kernel
from ..compiler.lanes import smaller
from ..exact.problem import Sites
from ..exact.search import INTERPOLATING
from .kinship import Kinship

CURVE_PRICE = 3.5
LEVEL_PRICE = 3.0
"""Of a jump in value and slope, and of one in value alone, per ln N. Noise rarely pays it."""

SHORT = 100.0
"""A series with fewer sites knows its noise badly, so it pays as if it had this many."""

SHORT_PER_WIDTH = 35.0
"""A narrow trend soaks up most of what noise could offer a jump, and lowers that count."""

LONG = 1000.0
LONG_PRICE = 10.0
"""More per ln N beyond this many sites. A long record meets more trouble than normal noise has."""

SEASON_PRICE = 13.0
"""More per ln N with a cycle, since one year's departure from it looks like a pair of jumps."""

OUTLIER_PRICE = 13.0
"""One normal sample in three thousand lies this far out."""

DOUBT = 100.0
"""An outlier costs this over N more, since a short series cannot be sure of what is usual."""

PARAMETER_PRICE = 2.5
"""More for each parameter that further components add to a jump or an outlier."""

BURST_SITES = 32
FEWEST_IN_BURST = 2.0
MOST_IN_BURST = 5.0
"""A burst may hold one site in `BURST_SITES`, within these limits. A longer one is a level."""


class Terms(NamedTuple):
    """What the caller asks of an explanation."""

    flat: bool
    lines: bool  # the model has no bandwidth
    min_size: int
    seasonal: bool
    price: float  # of a jump, or NaN for the rule's own; it grows as 1 + stiffness · width⁴
    stiffness: float
    kinship: Kinship


class Prices(NamedTuple):
    jump: float
    outlier: float
    further: float  # of each outlier that follows another,
    burst: float  # up to this many in a row,
    beyond: float  # and of each one after that


@inline
def intensity_of(width: float) -> float:
    """q for sites of variance 1."""
    return min(1.0 / ((width * width) * (width * width)), INTERPOLATING)


@inline
def intensities_of(widths: Lanes) -> Lanes:
    return smaller(1.0 / ((widths * widths) * (widths * widths)), INTERPOLATING)


@kernel
def jump_price(sites: Sites, terms: Terms, width: float, white: float, felt: float) -> float:
    """The rule's penalty, for noise of variance `white` that a jump feels as `felt`."""
    m, (n_components, shared) = len(sites.x), terms.kinship
    places = np.log(max(m, min(SHORT, SHORT_PER_WIDTH * width)))
    price = (LEVEL_PRICE if terms.flat else CURVE_PRICE) * places
    price += LONG_PRICE * max(places - np.log(LONG), 0.0)
    price += PARAMETER_PRICE * (n_components - 1) * (1 if terms.flat else 2)
    return shared * (felt * price + white * SEASON_PRICE * places * terms.seasonal)


@inline
def longest_burst(n_sites: int, min_size: int) -> float:
    """The most outliers in a row. A level that `min_size` admits is never a burst."""
    usual = min(max(n_sites // BURST_SITES, FEWEST_IN_BURST), MOST_IN_BURST)
    return usual if min_size == 1 else min(usual, min_size - 1.0)


@kernel
def prices_for(sites: Sites, terms: Terms, width: float, white: float, felt: float) -> Prices:
    """The longest burst costs a little less than the two jumps that would cut it out."""
    jump = jump_price(sites, terms, width, white, felt)
    if terms.price >= 0.0:  # Any finite price that nothing pays will do for infinity.
        growth = terms.stiffness * (width * width) * (width * width)
        jump = min(terms.price * (1.0 + growth), 1e9)
    m, (n_components, shared) = len(sites.x), terms.kinship
    outlier = shared * white * (OUTLIER_PRICE + DOUBT / m + PARAMETER_PRICE * (n_components - 1))
    longest = longest_burst(m, terms.min_size)
    further = max(2.0 * jump - outlier, outlier) / (longest - 0.5)
    return Prices(jump, outlier, further, longest, max(further, 2.0 * outlier))


@inline
def without_season(terms: Terms) -> Terms:
    """The terms without the surcharge for a cycle, which guards the fit but is no evidence."""
    flat, lines, min_size, _, price, stiffness, kinship = terms
    return Terms(flat, lines, min_size, flag(False), price, stiffness, kinship)
