"""The chance that noise alone gives a jump of some strength.

The strength is the energy that the jump saves, in noise variances. A spline's change of slope
counts only in part, since a curved trend gives it without any jump. The chance follows from the
expected number of places where noise reaches that strength, as for any scan statistic (Siegmund).
The form of that number is theory. Its factors are set on simulations, and benchmarks/certainty.py
checks them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiler.jit import inline, kernel

STRAIGHT = 3.0
LEAST_STRAIGHT = 0.02
"""A change of slope counts half at a bandwidth of `STRAIGHT` spans, and never less than this.
Further components give noise more ways to turn, and it counts sooner."""

SITES_PER_DOF = 1.65
"""The long-run variance rests on a correlation too, so it is known as from fewer residuals."""

EDGE = 1.3
"""Within this many bandwidths of an end, a series is as stiff as a line."""

LEVEL_RATE = 0.8
STEP_RATE = 0.22
TURN_RATE = 0.8
"""How fast the strength changes from gap to gap in that part: of levels, of steps, and more if the
change of slope counts in full."""

INNER_RATE = 1.7
INNER_SHARE = 0.75
"""The same further in, where noise has only this share of a step's posterior variance."""

PAIR_RATE = 0.7
"""The same for two jumps that cut out a short level."""

FAR = 900.0
"""A strength beyond this grows only by its logarithm, so that chances still rank and are not 0."""


class NullLaw(NamedTuple):
    """What decides how strong a jump noise can give."""

    n_sites: int
    n_components: int
    flat: bool
    width: float  # in sites
    straight: float  # the weight of a change of slope
    dof: float  # of the noise variance


@inline
def null_of(m: int, n_components: int, flat: bool, bends: float, spare: float) -> NullLaw:
    """For a fit with `bends` degrees of freedom for bending, and `spare` for the noise."""
    width = min(m / (np.sqrt(8.0) * bends), 1e6 * m)
    straight = max(width / (width + STRAIGHT * m / n_components**2), LEAST_STRAIGHT)
    dof = n_components * spare / SITES_PER_DOF
    return NullLaw(m, n_components, flat, width, straight, dof)


@kernel
def _tail(dof: int, square: float) -> float:
    """Of the χ² distribution. Kernels cannot call SciPy's."""
    half, order = 0.5 * square, 0.5 * (dof % 2)
    tail = math.erfc(np.sqrt(half)) if order else np.exp(-half)
    order = order if order else 1.0
    while 2.0 * order < dof:
        tail += np.exp(order * np.log(half) - half - math.lgamma(order + 1.0))
        order += 1.0
    return tail


@kernel
def _expected(square: float, null: NullLaw) -> float:
    """The number of separate places at which noise of known variance exceeds this strength."""
    m, n_components = null.n_sites, null.n_components
    edge = min(0.5 * m, EDGE * null.width)
    rate = square * (LEVEL_RATE if null.flat else STEP_RATE + TURN_RATE * null.straight)
    outer = 2.0 * rate * np.log1p(edge / rate)
    inner = (m - 2.0 * edge) / (1.0 + null.width / (INNER_RATE * square))
    if null.flat:  # A short level needs twice the strength, but has many more places.
        outer += (
            PAIR_RATE * m * square * _tail(n_components, 2.0 * square) / _tail(n_components, square)
        )
    slopes = 0 if null.flat else 1 + int(0.5 + (n_components - 1) * null.straight)
    return outer * _tail(n_components + slopes, square) + inner * _tail(
        n_components, square / INNER_SHARE
    )


@kernel
def chance(strength: float, null: NullLaw, anywhere: bool) -> float:
    """In the whole series, or else at one place that was named beforehand."""
    square = null.dof * np.log1p(min(strength, 1e300) / null.dof)
    far = FAR + 4.0 * null.n_components
    square = far + 20.0 * np.log1p((square - far) / 20.0) if square > far else square
    if not square > 0.0:
        return 1.0 if strength == 0.0 else np.nan
    somewhere = -np.expm1(-_expected(square, null)) if anywhere else 0.0
    if anywhere and square > 10.0 * null.n_components:
        return somewhere
    step, both = _tail(null.n_components, square), _tail(2 * null.n_components, square)
    return max(somewhere, step if null.flat else step * (both / step) ** null.straight)


@kernel
def threshold(alarm: float, null: NullLaw) -> float:
    """The strength that noise exceeds somewhere with the chance `alarm`."""
    low, high = 0.0, 2.0 * (FAR + 4.0 * null.n_components)
    for _ in range(30):
        middle = 0.5 * (low + high)
        rare = chance(null.dof * np.expm1(middle / null.dof), null, alarm > 0.0) <= alarm
        low, high = (low, middle) if rare else (middle, high)
    return null.dof * np.expm1(high / null.dof)


# The default's model knows on how many sites each jump is measured.


@inline
def as_one_dof(square: float, dof: float) -> float:
    """The z² that is about as rare as this χ², by Chernoff's bound."""
    if dof <= 1.0:
        return square
    return square - dof + 1.0 - (dof - 1.0) * np.log(square / dof) if square > dof else 0.0


@kernel
def score_of(square: float, window: float, m: int) -> float:
    """-2 ln(p / m), where p is the chance that noise gives this z² anywhere among m sites.

    Statistics within a `window` of sites are correlated, so there are fewer independent tests than
    sites (Siegmund). An infinite window stands for a known place, whose score is -2 ln p.
    """
    if not square > 0.0:
        return 0.0
    tail = square + np.log(0.5 * np.pi * square)
    tail = -2.0 * np.log(math.erfc(np.sqrt(0.5 * square))) if square < 400.0 else tail
    rough = np.sqrt(max(square, 1.0) / window)
    share = -np.expm1(-0.5 * rough * rough / (1.0 + 0.55 * rough))
    return tail - 2.0 * np.log(max(share, 2.0 / m)) if window < np.inf else tail
