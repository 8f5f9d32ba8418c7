"""The codes and records that kernels share with each other and with their callers.

S is the number of series in a block, N of samples, D of components and M of sites.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer]
Flags: TypeAlias = NDArray[np.bool_]

NOT_COMPUTED, OK, TOO_FEW_SAMPLES, MORE_JUMPS_THAN_SLOTS, INVALID_VALUES = range(5)
UNPRUNED, INEQUALITY, DUAL, FUNCTIONAL, FPVI, BINARY = range(6)
CAPPED, SQUARED, ABSOLUTE = range(3)

# Columns of `Results.summary` and of `Results.jumps`. A jump's size, slope and error each take
# one column per component, from JUMP_VALUES on.
STATUS, N_JUMPS, N_VALID, OBJECTIVE, LOSS, NOISE, BANDWIDTH, PENALTY, P, GAMMA = range(10)
SUMMARY_COLUMNS = 10
JUMP_BEFORE, JUMP_AFTER, JUMP_VALUES = range(3)

# Columns of `Tuned.choice`. RELATIVE_NOISE is the noise estimate in units of the given delta.
CHOSEN_BANDWIDTH, CHOSEN_PENALTY, CHOSEN_NOISE, RELATIVE_NOISE = range(4)

TIE = 1e-13
"""Costs this close, relative to their size, are equal optima."""


class Block(NamedTuple):
    """Series as the caller holds them. An array with one row serves every series."""

    x: Floats  # (1 or S, N)
    order: Integers  # (1 or S, N), sorts x with NaN last; no columns if x is sorted
    y: Floats  # (S, N, D)
    delta: Floats  # (1 or S, 1 or N)
    outlier: Flags  # (S, N); no columns if there is none


class Samples(NamedTuple):
    """One row of a `Block`."""

    x: Floats
    order: Integers
    y: Floats
    delta: Floats
    outlier: Flags


class Sites(NamedTuple):
    """One series, ready to solve: sorted, without gaps or repeats, and scaled to size 1."""

    x: Floats  # (M,)
    r: Floats  # (M,), variances
    y: Floats  # (M, D)


class Scales(NamedTuple):
    """What turns `Sites` back into the caller's terms."""

    status: int
    n_valid: int
    x: float  # a sample's x is its site's x times this power of two
    y: float  # a sample's y is its site's y times this, plus `Workspace.centre`
    weight: float  # sum of 1 / variance over the samples, in the units of the sites
    scatter: float  # squared residuals of repeated samples about their site's mean


class Method(NamedTuple):
    """The choices that hold for a whole block."""

    flat: bool  # the constant model, which has no slope
    search: int  # UNPRUNED ... BINARY
    min_size: int
    counted: bool  # a price is a number of jumps, not a penalty
    paper: bool  # smoothness and price are p and gamma, not bandwidth and penalty
    estimate_noise: bool
    x_unit: float  # the caller's unit of length (a day, for time) per unit of `Block.x`


class Workspace(NamedTuple):
    """Memory for one series at a time. Pages that a search never touches cost nothing."""

    x: Floats  # (N + 8,), with r and y the home of `Sites`; lanes may read past the last site
    r: Floats
    y: Floats
    centre: Floats  # (D,)
    listed: Integers  # (N + 1,): the valid samples, in order of x
    table: Floats  # the candidates of a search, one per column
    rows: Floats  # (3, N + 8), scratch
    last: Integers  # (layers, N + 1): start of the last segment of each best prefix
    bounds: Integers  # (N + 1,): segment k holds the sites bounds[k] to bounds[k + 1] - 1
    value: Floats  # (N, D), the curve at the sites
    slope: Floats
    dropped: Integers  # (layers, N or 0): for diagnostics, the last site each candidate saw


class Results(NamedTuple):
    """Output of `fit_block`, one row per fit. Curves without columns are not computed."""

    summary: Floats  # (rows, SUMMARY_COLUMNS)
    jumps: Floats  # (rows, slots, JUMP_VALUES + 3 D); unused slots are not written
    fitted: Floats  # (rows, N, D)
    slope: Floats  # (rows, N, D); the constant model does not write its zeros
    segment: Integers  # (rows, N)
    valid: Flags  # (rows, N)


class Convoy(NamedTuple):
    """Memory for `partition_together`, with a lane for each series."""

    sites: Floats  # (2, N): the x and r that the series share
    filters: Floats  # (N, N, 8): `Gain` and `Covariance` of start l at site i, filled on demand
    filled: Integers  # (N,): the last site of each start that `filters` holds
    starts: Integers  # (N,): the candidates that live in any lane
    lanes: Floats  # (6, 8 (N + 1)): rows of eight numbers per site or start
    members: Integers  # (8,): the series in each lane


class Tuning(NamedTuple):
    """What `tune_block` does besides choosing the parameters that are left out."""

    choose_smoothness: bool
    choose_penalty: bool
    trust_delta: bool  # the caller's delta is a floor for the noise
    robust: bool


class Bench(NamedTuple):
    """Further memory for `tune_block`, which keeps rewriting the r and y of its `Sites`."""

    r: Floats  # (N,), as gathered
    y: Floats  # (N, D), as gathered
    season: Floats  # (N, D)
    outlier: Flags  # (2, N): the sites that are muted, and those that should be
    waves: Floats  # (N or 0, 8): the harmonics of the period at each site
    breaks: Integers  # like `Workspace.bounds`, for the stretches that have one cycle each
    cycles: Floats  # (stretches·D, 8): coefficients of the harmonics
    regression: Floats  # (9 + 2 D, 8): state of a recursive least-squares fit


class Tuned(NamedTuple):
    """Output of `tune_block`. Arrays without columns are not computed."""

    choice: Floats  # (S, 4)
    cleaned: Floats  # (S, N, D): y without its season, and with its outliers drawn in
    outlier: Flags  # (S, N)
    season: Floats  # (S, N, D)


class Folds(NamedTuple):
    """What `score_block` holds out, and how it scores it."""

    labels: Integers  # (1 or S, N)
    wanted: Integers  # (F,), the labels to hold out in turn
    truth: Floats  # (S, N, D), the values to predict
    loss: int  # CAPPED, SQUARED or ABSOLUTE
