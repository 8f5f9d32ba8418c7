"""What a search is given. M is the number of sites, and D of components."""

from typing import NamedTuple

from ..compiler.arrays import Floats

UNPRUNED, INEQUALITY, DUAL, FUNCTIONAL, FPVI, BINARY = range(6)

TIE = 1e-13
"""Costs this close, relative to their size, are equal optima."""

MUTED = 1e8
"""Factor on an outlier's variance. What weight remains only settles its side of a jump."""


class Sites(NamedTuple):
    """One series, ready to solve: sorted, without gaps or repeats, and scaled to size 1."""

    x: Floats  # (M,)
    r: Floats  # (M,), variances
    y: Floats  # (M, D)


class Method(NamedTuple):
    """The choices that hold for a whole block."""

    flat: bool  # the constant model, which has no slope
    search: int  # UNPRUNED ... BINARY
    min_size: int
    counted: bool  # a price is a number of jumps, not a penalty
    paper: bool  # smoothness and price are p and gamma, not bandwidth and penalty
    estimate_noise: bool
    x_unit: float  # the caller's unit of length (a day, for time) per unit of `Block.x`
