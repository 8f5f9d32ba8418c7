"""A warning for components that are missing at different sites."""

import warnings

import numpy as np

from ..kernels.compiler.arrays import Floats

MOST_LOST = 0.2


def check_components(y: Floats, stacklevel: int) -> None:
    """A site counts only if it has all components. Warn if a series of y (S, N, D) loses much."""
    if y.shape[2] == 1:
        return
    present = np.isfinite(y).sum(axis=2)
    lost = np.where(present < y.shape[2], present, 0).sum(axis=1)
    if (lost > MOST_LOST * present.sum(axis=1)).any():
        warnings.warn(
            f"Over a fifth of the values of {'the' if len(y) == 1 else 'a'} series are left out, "
            "since another component is missing at their sites. Leave out the component with the "
            "most gaps, or fit each by itself, without shared jumps.",
            stacklevel=stacklevel + 1,
        )
