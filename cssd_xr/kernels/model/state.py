"""What the model is given, and what it finds. M counts sites, D components and K regressors."""

from typing import NamedTuple

from ..compiler.arrays import Flags, Floats, Integers, Singles
from ..exact.problem import Sites
from .constants import Constants

HARMONICS = 3

PULSE = 64
"""Beside the kinds of a jump: a change of level that fades away."""

STEP_VARIANCE, TURN_VARIANCE, STEP_SQUARE, TURN_SQUARE = range(4)
"""Of `Smoothed.errors`: the variances of an event's step and turn, and their z²."""


class Terms(NamedTuple):
    """What the caller asks of the model."""

    flat: bool  # the trend has no slope
    lines: bool  # it has no curvature
    min_size: int
    robust: bool
    local_noise: bool
    changes: int  # the kinds that count as a jump
    n_independent: int  # the number that the components count as, if their noise is correlated
    constants: Constants


class NoiseLevel(NamedTuple):
    """What neighbouring sites show of it, before any filter has run."""

    level: Floats  # (M,): its variance
    changes: Floats  # (M,): the z² of an abrupt change of it before the site, or 0
    floor: float  # the least factor on `level` that a filter may find
    dof: float  # the number of sites that tell of that factor
    variance: float  # of the values, without their outliers


class Series(NamedTuple):
    """One series as the filters take it."""

    x: Floats  # (M,)
    r: Floats  # (M,), factors on the variance of the white noise
    known: Flags  # (M,): a known jump lies before the site
    columns: Floats  # (D + K, at least M): the components, and then the regressors
    prior: Floats  # (K,), the variances of their coefficients, per variance of the values
    n: int  # D
    noise: NoiseLevel
    terms: Terms


class Setting(NamedTuple):
    """The parameters that hold along the whole series."""

    width: float  # the bandwidth, or LINES or LEVELS
    red: float  # the variance of the red noise, in units of that of the white
    time: float  # over which red noise and pulses fade
    walk: float  # the variance that a random walk gains per gap, in the same units


class History(NamedTuple):
    """One reading of a series, with an entry for each site."""

    events: Integers  # the kinds of change before it
    skipped: Flags  # it is an outlier
    shocks: Floats  # (M, 3): the variances that its event adds to the level, slope and red noise
    strength: Floats  # the z² of its event
    window: Floats  # the number of sites that this is in effect measured on
    ramp: Integers  # (M, 2): the sites at which a gradual change begins and ends
    rise: Floats  # (M, D): its size


class Bank(NamedTuple):
    """Memory for the smoothers. The tables of `Singles` hold a set of lanes for each field."""

    settings: Singles  # (SETTING_ROWS, 1)
    totals: Floats  # (TOTAL_ROWS, SINGLES)
    states: Singles  # (D + K, 6): the means; or the scores before and at a site
    normal: Singles  # (D + K, K + 1): the normal equations of the regressors
    innovations: Singles  # (M, D + K)
    gains: Singles  # (M, GAIN_FIELDS)
    shocks: Singles  # (M, SHOCK_FIELDS)
    evidence: Singles  # (M + 1, SCORES + 3 D), for the few sites that are worth a look
    has_shock: Flags  # (M,): the site's row of `shocks` is in use
    rows: Integers  # (M,): the site's row of `evidence`; the first shows nothing


class Smoothed(NamedTuple):
    """What the last smoother leaves, which runs in double precision."""

    level: Floats  # (M, D): the trend
    slope: Floats  # (M, D)
    errors: Floats  # (M, 4)
    normal: Floats  # (K + D + K, K): the normal equations, the coefficients, and their covariance
    ends: Floats  # (D + K, 3): the filter's means at the last site
    last: Floats  # (6,): its covariance there, but for that of the coefficients
    scores: Floats  # (D + K, 3)
    innovations: Floats  # (D + K, M)
    weighted: Floats  # (M,): one row of them, times their precisions
    gains: Floats  # (M, 6): the `Gains`, and the decay
    pulls: Floats  # (M, D, 3): the scores of the components


class Spectrum(NamedTuple):
    """Memory for the search for a cycle."""

    z: Floats  # (N,): innovations
    grid: Floats  # (N, 16): lanes of real and of imaginary parts
    normal: Floats  # (8, 8): the normal equations of the harmonics


class Scaling(NamedTuple):
    """A value is `centre` plus `unit` times the standardised one."""

    centre: Floats  # (D,)
    unit: Floats  # (D,)
    least: Floats  # (D,): the least noise that the values admit


class Resolution(NamedTuple):
    """Memory for a series and its reading: for the sites, or for the means of runs of them."""

    sites: Sites
    known: Flags
    columns: Floats  # with room for the waves of every change of the cycle
    level: Floats
    changes: Floats
    scaling: Scaling
    history: History


class Memory(NamedTuple):
    """What the model needs for series of up to N sites."""

    fine: Resolution  # its sites are the gathered ones, with twins merged
    coarse: Resolution
    owner: Integers  # (N,), the fine site of each gathered one
    first: Integers  # the first fine site of each coarse one
    origin: Floats  # (D,), that the gathered values were taken from
    periods: Floats  # (P,), in typical gaps
    prior: Floats
    means: Floats  # (K,), that were taken from the harmonics
    regimes: Floats  # (MOST_CYCLE_CHANGES, 4): see `regimes.py`
    values: Floats  # (N, D): standardised, and with steps in place of ramps
    bank: Bank
    smoothed: Smoothed
    spectrum: Spectrum
    sums: Floats  # (N + 1, 3 + 3 D): running sums, for ramps and changes of the cycle
    sizes: Floats  # (3, N), for quantiles and the noise
