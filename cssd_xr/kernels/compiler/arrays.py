"""The types of the arrays and lanes that kernels take."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer]
Flags: TypeAlias = NDArray[np.bool_]

WIDTH = 8

Lanes: TypeAlias = Any
"""`WIDTH` floats or flags, or one number that stands for them all."""
