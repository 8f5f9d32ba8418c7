"""The types of the arrays and lanes that kernels take."""

from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer]
Flags: TypeAlias = NDArray[np.bool_]
Singles: TypeAlias = NDArray[np.float32]

WIDTH, SINGLES = 8, 16
"""The lanes of double precision, and of single."""


def _fitted_logarithm(degree: int) -> tuple[float, ...]:
    """The coefficients of a polynomial that is close to ln(1 + u) / u, for 1 + u within √2 of 1."""
    fit = Chebyshev.interpolate(lambda u: np.log1p(u) / u, degree, [0.5**0.5 - 1, 2**0.5 - 1])
    return tuple(map(float, fit.convert(kind=Polynomial).coef))


LOGARITHM, ROUGH_LOGARITHM = _fitted_logarithm(7), _fitted_logarithm(1)

Lanes: TypeAlias = Any
"""Floats or flags side by side, or one number that stands for them all."""
