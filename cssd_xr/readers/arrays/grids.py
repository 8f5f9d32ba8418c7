"""Grids that differ only by rounding."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_SINGLE = float(np.finfo(np.float32).eps)
_SURELY_ROUNDING, _SURELY_A_SHIFT = 0.01, 0.1
"""In cells. In between, a difference is rounding if float32 accounts for it."""


def nearly_equal(ours: NDArray[Any], theirs: NDArray[Any]) -> bool:
    if ours.shape != theirs.shape:
        return False
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if not (ours.size and "f" in kinds and kinds <= set("fiu")):
        return xr.Variable("n", ours.ravel()).equals(xr.Variable("n", theirs.ravel()))
    ours, theirs = ours.astype(float), theirs.astype(float)
    if (ours == ours.round()).all() and (theirs == theirs.round()).all():  # ids, perhaps
        return bool((ours == theirs).all())
    slack = _SINGLE * np.abs(np.nan_to_num(ours)).max()
    if ours.ndim == 1 and len(ours) > 1:
        cell = np.diff(np.sort(ours)).min()
        slack = np.clip(2 * slack, _SURELY_ROUNDING * cell, _SURELY_A_SHIFT * cell)
    slack *= 2 if ours.ndim > 1 else 1
    return np.allclose(ours, theirs, rtol=0, atol=np.nan_to_num(slack), equal_nan=True)


class Axes:
    """The distinct coordinates that have been seen along each dimension."""

    def __init__(self) -> None:
        self.seen: dict[Hashable, list[xr.Variable]] = defaultdict(list)
        self.numbers: dict[Any, int] = {}

    def number(self, dim: Hashable, labels: xr.Variable) -> int:
        """The place in `seen` of these labels, or of the first that are nearly the same."""
        values, seen = labels.values, self.seen[dim]
        key = dim, tuple(values) if values.dtype.kind in "OT" else (values.dtype, values.tobytes())
        if key not in self.numbers:
            near = (k for k, other in enumerate(seen) if nearly_equal(other.values, values))
            self.numbers[key] = next(near, len(seen))
            seen += [labels] * (self.numbers[key] == len(seen))
        return self.numbers[key]
