"""The codes and records that the entry points share with their callers.

S is the number of series in a block, N of samples and D of components.
"""

from typing import NamedTuple

from .compiler.arrays import Flags, Floats, Integers
from .exact.problem import Sites
from .exact.search import Search
from .exact.smooth import Curve

NOT_COMPUTED, OK, TOO_FEW_SAMPLES, MORE_JUMPS_THAN_SLOTS, INVALID_VALUES = range(5)
CAPPED, SQUARED, ABSOLUTE = range(3)

# Columns of `Results.summary`. N_FOUND leaves out the known jumps, and NEEDED is the penalty that
# the wanted rate of false alarms asks for.
STATUS, N_JUMPS, N_FOUND, N_VALID, OBJECTIVE, LOSS, NOISE, BANDWIDTH, PENALTY = range(9)
P, GAMMA, NEEDED = range(9, SUMMARY_COLUMNS := 12)

# Columns of `Results.jumps`. The first four are samples. JUMP_SAVING is the energy that the jump
# saves, or NaN for a known one. From JUMP_VALUES on, each value takes one column per component.
JUMP_BEFORE, JUMP_AFTER, JUMP_EARLIEST, JUMP_LATEST, JUMP_PVALUE, JUMP_SAVING = range(6)
JUMP_KIND, JUMP_DURATION, JUMP_VALUES = 6, 7, 8
SIZE, SLOPE, SIZE_STDERR, SLOPE_STDERR, CHANGE = range(N_VALUES := 5)

CHANGE_SITES = 3
"""A jump's CHANGE compares the trend at this many sites on either side."""

# Columns of `Tuned.choice`. CHOSEN_NOISE is the given delta, or else the estimate that stands in,
# and RELATIVE_NOISE is the noise in units of that.
CHOSEN_BANDWIDTH, CHOSEN_PENALTY, CHOSEN_NOISE, RELATIVE_NOISE, CHOSEN_PERIOD, HINTS = range(6)
CHOSEN_P, CHOICE_COLUMNS = 6, 7


class Block(NamedTuple):
    """Series as the caller holds them. An array with one row serves every series."""

    x: Floats  # (1 or S, N)
    order: Integers  # (1 or S, N), sorts x with NaN last; no columns if x is sorted
    y: Floats  # (S, N, D)
    delta: Floats  # (1 or S, 1 or N)
    outlier: Flags  # (S, N); no columns if there is none
    known: Floats  # (1 or S, K): the sites of known jumps, ascending with NaN last


class Samples(NamedTuple):
    """One row of a `Block`."""

    x: Floats
    order: Integers
    y: Floats
    delta: Floats
    outlier: Flags
    known: Floats


class Workspace(NamedTuple):
    """Memory for one series at a time, or for the members of a group. Each part has one owner."""

    home: Sites  # `gather`: room for N sites, and for the lanes that read past the last
    centre: Floats  # `gather`: (D,), the offset of y
    listed: Integers  # `gather`: (N + 1,), the valid samples in order of x
    sizes: Floats  # `estimate_noise`: (N,)
    search: Search
    curve: Curve
    notes: Floats  # `report`: (N + 1, NOTE_COLUMNS), a row per jump
    gaps: Integers  # `report`: (N + 1, GAP_COLUMNS)
    segments: Floats  # `smooth`: (N, SEGMENT_COLUMNS)
    factors: Floats  # `gauge`: (2, D), on the variances that follow from those
    energies: Floats  # `date_jump`: (N,)
    plans: Floats  # `fit_block`: (members, PLAN_COLUMNS)


class Results(NamedTuple):
    """Output of `fit_block`, one row per fit. Curves without columns are not computed."""

    summary: Floats  # (rows, SUMMARY_COLUMNS)
    jumps: Floats  # (rows, slots, JUMP_VALUES + N_VALUES·D); unused slots are not written
    fitted: Floats  # (rows, N, D)
    slope: Floats  # (rows, N, D); the constant model does not write its zeros
    segment: Integers  # (rows, N)
    valid: Flags  # (rows, N)


class Outputs(NamedTuple):
    """What `estimate_block` is asked for."""

    false_alarm: bool  # a price is that, and no penalty
    trust_delta: bool  # the caller's delta is a floor for the noise
    is_counted: bool  # delta is what the family says, so no part of a series is any quieter
    proportional: bool  # that hint is wanted too
    hints: bool
    period: bool  # that of a cycle which was not fitted
    dates: bool  # x is time, so calendar cycles are tried first
    widest: float  # limit on a chosen bandwidth, in typical gaps


class Tuned(NamedTuple):
    """What the default's model finds for an exact fit. Arrays without columns are not computed."""

    choice: Floats  # (S, CHOICE_COLUMNS)
    cleaned: Floats  # (S, N, D): y without season and effect, and with its outliers drawn in
    outlier: Flags  # (S, N)
    season: Floats  # (S, N, D)
    delta: Floats  # (S, N): the standard deviation of each sample,
    spread: Floats  # (S, D): times this for each component
    effect: Floats  # (S, N, D): what the covariates explain
    coefficients: Floats  # (S, 2, C, D): theirs, and the standard errors


class Folds(NamedTuple):
    """What `score_block` holds out, and how it scores it."""

    labels: Integers  # (1 or S, N)
    wanted: Integers  # (F,), the labels to hold out in turn
    truth: Floats  # (S, N, D), the values to predict
    loss: int  # CAPPED, SQUARED or ABSOLUTE
    may_end: bool  # the rows grow stiffer, and those that are far too stiff may be left out


class Scratch(NamedTuple):
    """The memory that `score_block` needs beside a `Workspace`, for C prices."""

    y: Floats  # (N, D), the values with gaps for a fold
    held: Integers  # (N + 1,), the samples of that fold
    solved: Floats  # (4, C), what is known of each price
    leader: Integers  # (N + 1,), the bounds of the segments that have scored best so far
