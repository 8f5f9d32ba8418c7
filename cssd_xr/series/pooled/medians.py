"""Robust summaries of arrays with gaps, without NumPy's warnings for empty slices."""

import numpy as np

from ...kernels.compiler.arrays import Floats
from ...kernels.exact.quantiles import MEDIAN_OF_NORMAL


def median(values: Floats, axis: int) -> Floats:
    """Of the values that are not NaN, or NaN if there is none. The axis keeps a length of 1."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, axis, -1)))
    count = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k.clip(0) // 2, -1) for k in (count - 1, count))
    return np.moveaxis(0.5 * (low + high), -1, axis)


def deviation(residuals: Floats, axis: int) -> Floats:
    """The standard deviation about 0 that the median size of the residuals stands for."""
    return median(abs(residuals), axis) / MEDIAN_OF_NORMAL
