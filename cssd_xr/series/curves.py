"""Finished fits as arrays with a row for each series, from a `Fit`, a Dataset or a store."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.evaluate import evaluate_block
from ..kernels.workspace import allocate_knots
from .block import make_data, plain

Indices = NDArray[np.intp]


class Curves(NamedTuple):
    """S counts series, N samples and D components. What a result lacks is None."""

    x: Floats  # (1 or S, N), offsets in any order
    unit: float  # of length, such as a day, per unit of offset
    fitted: Floats  # (S, N, D)
    slope: Floats
    segment: NDArray[Any]  # (S, N)
    valid: Flags
    season: Floats | None = None  # (S, N, D)
    periods: Floats | None = None  # (1 or S, P), in units of length; NaN where none was found
    residual: Floats | None = None
    outlier: Flags | None = None

    @property
    def sites(self) -> Floats:
        """(S, N), in units of length."""
        return np.broadcast_to(self.x * self.unit, self.valid.shape)

    def at(self, targets: Floats, nu: int = 0) -> Floats:
        """The trend's derivative `nu` (S, T, D) at the offsets `targets` (1 or S, T)."""
        x, order, fitted, *_ = make_data(self.x, self.fitted, None).block
        n_series, n_samples, n_components = fitted.shape
        out = np.empty((n_series, targets.shape[1], n_components))
        curves = fitted, plain(self.slope), plain(self.segment, np.int32), plain(self.valid, bool)
        knots = allocate_knots(n_samples, n_components)
        evaluate_block(x, order, *curves, plain(targets), nu, self.unit, knots, out)
        return out

    def in_order(self) -> tuple[Indices, Indices]:
        """The row and the position of each valid sample, by row and by x."""
        order = np.broadcast_to(np.argsort(self.x, axis=1, kind="stable"), self.valid.shape)
        row, rank = np.nonzero(np.take_along_axis(self.valid, order, axis=1))
        return row, order[row, rank]

    def first_segments(self) -> Indices:
        """(S + 1,): where each series begins, if the segments of all are counted through."""
        counts = np.where(self.valid, self.segment, -1).max(axis=1, initial=-1) + 1
        return np.append(0, counts.cumsum())
