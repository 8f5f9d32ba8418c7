"""The constants of the default's model. A price is -2 ln of a prior chance.

`Constants` were tuned on labelled records and simulations, and benchmarks/default.py shows what
each is worth. The rest were set by reasoning.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    # The price of a shock, on top of the 2 ln N that a step pays for its place.
    bend: float = 2.0  # for a step with a turn
    pulse: float = 8.0  # for a step that fades
    corner: float = 2.5  # for a turn alone
    stiffness: float = 0.75  # more per ln(bandwidth), as a stiff trend shows more of its misfit
    crowd: float = 0.0  # each shock after the first FEW adds this to the odds of the next
    outlier: float = 9.5
    usual: float = 16.0  # the least prior variance of a step, in noise variances
    turn: float = 5.5  # a bend's slope would rise by its step over this many gaps
    spike: float = 3.3  # neighbours that differ by this z start the search with a shock
    faint: float = 2.0  # the same for one lane of levels, since one step among many might not pay

    # The prices of settings.
    red: float = 5.0
    walk: float = 5.5
    narrow: float = -1.2  # per ln(N / bandwidth): a curve should not pass for jumps
    behind: float = 20.0  # a lane that costs this much more than the best starts from that

    # The level of the noise.
    memory: float = 22.0  # the sites that it rests on, on each side
    noise_change: float = 30.0  # the price of an abrupt change of it
    even: float = 0.05  # each site saves this at the usual level

    # How far the odds of a jump are believed.
    odd: float = 6.0  # the variances grow by this per ln(1 + outliers and corners / LONG)
    offset: float = 1.8  # on a z², which makes p-values hold in white noise
    shown: float = 3.0  # in the last smoother, a jump's size needs a z² of the penalty over this
    apart: float = 8.0  # a burst lies so many of its lengths from the last jump, or is a level

    # The default penalty, on top of 2 ln N.
    rarity: float = 11.8
    length: float = 7.0  # more per ln(N / LONG), as a long record meets more trouble
    flexible: float = 2.7  # less per ln(STIFF / bandwidth): real curves are smoother than its prior

    # Gradual changes, and changes of the cycle.
    gradual: float = 5.0  # the price of searching at a further scale
    ramp: float = 12.0  # of a ramp in place of a step
    doubt: float = 8.0  # real cycles vary this many times as much as their noise explains
    cycle: float = 6.0  # from this z² on, a change of the cycle adds to that of a step


TUNED = Constants()
FOR_LEVELS = TUNED._replace(crowd=3.0, length=0.0, memory=1e9, even=0.3, apart=30.0, rarity=13.3)
"""Who asks for levels alone, without a cycle or covariates, expects many, also short ones. Their
steps must not pass for loud noise."""

LEVELS, LINES = 1e30, 1e20
"""Bandwidths that stand for a trend without a slope, and for one without curvature."""

_RED = (LINES, 6, 1.5, 0), (LINES, 12, 5, 0)
_WALKS = (LINES, 1, 3, 0.005), (LINES, 1, 3, 0.05)
_OPEN = (
    *((LEVELS, 0, 12, 0), (LINES, 0, 3, 0), *((0.225 * k, 0, 3, 0) for k in range(5))),
    *(_RED[0], (LEVELS, 1, 3, 0), _RED[1], (LINES, 0.3, 15, 0), (0.6, 1, 3, 0)),
    *((LEVELS, 0, 3, 8), *_WALKS, (LINES, 6, 1.5, 0.05)),
)
_FIXED = (
    *((LEVELS, 0, 3, 0), (LINES, 0, 1.5, 0), (LINES, 0, 6, 0), (LINES, 1, 1, 0)),
    *((LINES, 60, 15, 0), _RED[0], (LINES, 1, 3, 0), (LINES, 1, 12, 0), _RED[1]),
    *((LINES, 0.3, 60, 0), *((LINES, 0, 3, walk) for walk in (8, 0.5, 0.02, 0.001)), *_WALKS),
)
BANKS = tuple(tuple(map(float, setting)) for setting in _OPEN + _FIXED)
"""The `Setting` of each lane, for a bandwidth that is open and then for a fixed one. A bandwidth up
to 1 is a place between NARROWEST and a quarter of the series, on a logarithmic scale."""

NARROWEST, STIFF = 1.2, 20.0  # bandwidths, in gaps
FEW, LONG = 20, 500  # jumps, and sites
OVERTONE = 4.0  # the variance of harmonic k falls as k to this power
GAPS = 0.3, 5.0  # a jump is as likely as its gap is long, within these
SHORTEST_LAG = 0.7  # in gaps: red noise moves on from one sample to the next, however close
WORTH_A_LOOK = 6.0  # the least z² of a shock that is priced
REACH = 2.0  # a shock sways the scores within so many bandwidths
MOST_ROUNDS, WORTHWHILE = 8, 5.0  # another follows if settings or shocks may gain this much
SOME_WALK = 0.02  # what red noise is offered, per its variance over its time
LONGEST_BURST, BURST_SHARE = 5, 1 / 32  # in sites, and of the series; a longer excursion is a level
AT_AN_END = 2  # a level of so few sites at an end, or within a step, cannot be told from outliers
WILD = 100.0  # in variances of the values: so far out, a burst is no level
SHORT = 60  # sites, for which the bank's own settings are near enough
QUIETEST = 0.2  # the least level of the noise
LOUDEST = 7.0  # the most that a site costs at any level
RUN, FEWEST_RUNS = 4, 12  # each scale has runs this many times as long, and at least so many
CONTEXT = 1.5  # a ramp is fitted with so many times its possible length on each side
TURNED = 5.0  # the price of a second slope, or of a jump in place of a corner, in that fit
MISFIT = 4.0  # it may leave so many times the noise
SHORTEST_CYCLE = 0.75  # in periods; less does not show its shape
MOST_CYCLE_CHANGES = 4  # each adds a set of waves, and the time grows with their square
