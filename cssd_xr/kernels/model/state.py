"""What the model is given, and what it finds. M counts sites, D components and K regressors."""

from typing import NamedTuple, TypeAlias

from ..compiler.arrays import Flags, Floats, Integers
from ..exact.problem import Sites
from .constants import Constants
from .periodogram import Spectrum

PULSE, FAINT = 32, 64
"""An event renews some of LEVEL, SLOPE, SEASON and NOISE. After a PULSE the trend is freer for a
while, so that it may recover. A FAINT step is smaller than the noise, and shows only in time."""

HARMONICS = 3
OWN_STATES = 3
"""The level, the slope and the red noise. Each regressor has a further state."""

Variant: TypeAlias = tuple[int, ...]
OPEN, NO_CYCLE, ONE_CYCLE = ((0,) * n for n in (0, OWN_STATES, OWN_STATES + 2 * HARMONICS))
"""A series of numbers has code of its own, whose loops unroll, if it has one cycle or none. The
compiler knows the length of a tuple, so that is how it is told the number of states."""


class Series(NamedTuple):
    """One series as the filter takes it."""

    x: Floats  # (M,)
    r: Floats  # (M,), factors on the variance of the white noise
    y: Floats  # (M, D)
    design: Floats  # (M, K): the waves of the cycles, then the covariates
    prior: Floats  # (K,), the variances of their coefficients, in units of `variance`
    known: Flags  # (M,): a known jump lies before the site
    room: Flags  # (M,): `min_size` admits a jump before the site
    n_waves: int
    variance: float  # of the values, without their outliers
    first: float  # of the noise at the start, if that is far above the usual; or else 1
    floor: float  # the least variance of the noise
    shared: float  # factor on prices, for components whose noise is correlated
    n_independent: int  # the number of components that they then count as
    variant: Variant


class Terms(NamedTuple):
    """What the caller asks of the model."""

    flat: bool  # the trend has no slope
    lines: bool  # it has no curvature
    min_size: int
    robust: bool
    local_noise: bool
    changes: int  # the parts whose renewal counts as a jump
    constants: Constants


class Setting(NamedTuple):
    """The parameters that hold along the whole series. Each is a number, or lanes of them."""

    width: float  # the bandwidth, or LINES or LEVELS
    red: float  # the variance of the red noise, in units of that of the white
    time: float  # over which red noise decays
    memory: float  # the number of sites that the noise level rests on, at most
    walk: float  # the variance that a random walk gains per gap, in the same units


LEVELS = 1e30
LINES = 1e20
"""Widths that stand for a trend without a slope, and for one without curvature."""


class Rivals(NamedTuple):
    """The rows of the beam."""

    events: Integers  # the kind of each
    prices: Floats  # of those
    challenged: Integers  # for each new row, the old one that it may replace


class History(NamedTuple):
    """One reading of a series, with an entry for each site."""

    events: Integers  # what is renewed before it
    skipped: Flags  # it is an outlier
    size: Floats  # the prior variance of its event
    noise: Floats  # the variance of the white noise
    support: Floats  # the number of sites that this rests on


class Trace(NamedTuple):
    """What a run of the filter leaves for the smoother, in absolute terms."""

    innovation: Floats  # (M, D)
    gain: Floats  # (M, 3 + K): the covariance of the state with the innovation
    leg: Floats  # (M, LEG_COLUMNS)
    shock: Floats  # (M, 3 + K): the variance that the start or an event adds to each state
    shift: Floats  # (M, D): the part of a jump in level that was taken from the data


VARIANCE, STEP, DECAY, ROUGHNESS, REDNESS, WALK = range(LEG_COLUMNS := 6)
"""Of the innovation; and on the way to the site: its length, the factor on the red noise, and the
variances that the slope, the red noise and the walk gain."""


class Evidence(NamedTuple):
    """What the smoother finds at each site."""

    pull: Floats  # (M, D, 3 + K): the gradient of the log-likelihood in a shock there
    strength: Floats  # (M,): z² of the jump there, or of a step if there is none
    window: Floats  # (M,): the number of sites that such a step is in effect measured on
    offset: Floats  # (M,): by which a corner there should move; without one, the z² of a corner
    kind: Integers  # (M,): which of the renewed parts have surely changed
    unmoved: Integers  # (M,): the events before the latest moves
    errors: Floats  # (M, 2): the variances of the changes of level and slope that it would give
    information: Floats  # (3 + K, 3 + K): the variance of `pull`; at last, that at the start
    scratch: Floats  # (3 + K + D + 2, 3 + K)


class Scaling(NamedTuple):
    """A value is `centre` plus `unit` times the standardised one."""

    centre: Floats  # (D,)
    unit: Floats  # (D,)


class Memory(NamedTuple):
    """What the model needs for series of up to N sites."""

    raw: Sites  # `thin_out`: as gathered, with twins merged; `as_series` standardises them
    owner: Integers  # `thin_out`: (N,), the raw site of each gathered one
    origin: Floats  # (D,), that the gathered values were taken from
    scaling: Scaling
    periods: Floats  # (P,), in typical gaps
    design: Floats  # (N, K)
    prior: Floats  # (K,)
    means: Floats  # (K,), that were taken from the harmonics
    known: Flags
    room: Flags
    table: Floats  # the filter's
    trials: Floats  # the settings of a round, a column each
    rivals: Rivals
    trail: Floats  # (N, WIDTH)
    history: History
    trace: Trace
    evidence: Evidence
    spectrum: Spectrum
    sizes: Floats  # (N,), for quantiles
