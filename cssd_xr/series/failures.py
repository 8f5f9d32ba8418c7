"""The error for one series that has no fit."""

import numpy as np

from ..kernels import records
from .block import Series
from .prepare import Prepared


def explain_failure(series: Series, problem: Prepared, status: int, n_valid: int) -> str:
    """Why one series has no fit, and what to do about it."""
    block, settings = series.data.block, problem.settings
    valid = np.isfinite(block.x[0]) & np.isfinite(block.y[0]).all(axis=1)
    if status == records.TOO_FEW_SAMPLES:
        n_sites = len(np.unique(block.x[0, valid]))
        found = f"The series has {n_valid} valid samples at {n_sites} distinct sites"
        if n_sites < 2:
            return f"{found}: too few, as a fit needs 2. Check x and y for NaN."
        if n_sites < settings.min_size:
            return f"{found}, fewer than min_size={settings.min_size}. Lower min_size."
    if status == records.TOO_FEW_SAMPLES and settings.counted:
        return (
            f"{found}, which cannot hold n_jumps={problem.prices.max():g} with model="
            f"{settings.model!r}, min_size={settings.min_size} and algorithm="
            f"{settings.algorithm!r}{', besides the known ones' * bool(block.known.size)}. "
            "Ask for fewer jumps."
        )
    delta = np.broadcast_to(block.delta[0], valid.shape)
    for index in np.flatnonzero(valid & ~((delta > 0) & (delta < np.inf)))[:1]:
        return (
            f"delta[{index}] is {delta[index]:g}, but a standard deviation must be positive and "
            "finite. To leave a sample out, set its y to NaN."
        )
    return "The fit overflows. Check x, y and delta for fill values, or rescale them."
