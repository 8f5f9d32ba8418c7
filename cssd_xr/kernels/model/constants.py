"""Every constant of the default's model that was tuned. A price is -2 ln of a prior chance.

benchmarks/constants.py shows what each is worth, and how they do on records that are left out.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    # The price of each kind of event, on top of 2 ln N for its place.
    step: float = 0.7
    bend: float = -1.0
    pulse: float = 5.5
    regime: float = 4.0
    noise: float = 1.5
    faint_step: float = -0.75
    corner: float = 7.8
    stiffness: float = 0.55  # more per ln(bandwidth), as a stiff trend shows more of its misfit
    crowd: float = 0.86  # each jump after the first twenty adds this to the odds of the next
    levels: float = 6.0  # with model="constant", jumps are this many times as likely as so far

    outlier: float = 8.8  # the price of skipping a site, which noise pays from about 3.2 σ
    further: float = 11.5  # and of one that follows another

    # The beam.
    surprise: float = 2.5  # the z² from which a site starts new rivals
    hopeless: float = 5.0  # a rival is dropped when it costs this much more than a new one

    # The prior sizes of events.
    spread: float = 0.021  # a step's variance is at least this share of that of the values
    small: float = 0.7  # that of a faint step, as a share of the noise's
    turn: float = 8.3  # a bend's slope would rise by its step over this many gaps
    recovery: float = 1.9  # the same for a pulse
    relaxation: float = 1.0  # the trend's extra freedom after a pulse, per variance of its step
    overtone: float = 5.5  # the variance of harmonic k falls as k to this power

    # The settings, and their prices.
    narrowest: float = 1.2  # bandwidth, in gaps
    narrow: float = -2.1  # per ln(N / bandwidth): a curve should not pass for jumps
    wiggle: float = 0.35  # per bandwidth of a long series, whose noise a trend must not follow
    red: float = 5.5  # of red noise
    restless: float = 11.5  # of the short memory
    long_memory: float = 120.0  # the sites that the noise level rests on, as a rule
    short_memory: float = 5.5  # and where it changes quickly
    guess: float = 2.4  # the prior's noise variance, per that of neighbours; too low does harm

    # The default penalty, on top of 2 ln N.
    rarity: float = 12.0  # lets one quiet series in about a hundred have a jump
    length: float = 5.5  # more per ln(N / 500), as a long record meets more trouble
    seasonal: float = 12.5  # more with a cycle, since an odd year looks like jumps
    flexible: float = 1.6  # less per ln(20 / bandwidth), as a flexible trend absorbs noise

    # How far the strength of a jump is believed.
    dof: float = 4.9  # degrees of freedom per site that the noise level rests on
    hidden: float = 0.16  # each event that is no jump adds this share to the variances
    doubt: float = 7.0  # real cycles vary, so the z² of a change of cycle is divided by this


TUNED = Constants()
