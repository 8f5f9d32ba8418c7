"""A warning for a period that the sites are too sparse to show, most often by a wrong unit."""

import warnings

import numpy as np

from ..kernels.compiler.arrays import Floats
from ..kernels.model.spacing import TWIN, USUAL_SHARE
from .axis import Axis
from .settings import Settings

_MOST_SITES = 10_000


def check_period(settings: Settings, x: Floats, axis: Axis, stacklevel: int) -> None:
    """Warn if the period is under two typical spacings of x (..., N), judged by its first rows."""
    if not settings.periods or not x.size:
        return
    period = min(settings.periods)
    rows = x.reshape(-1, x.shape[-1])[: max(_MOST_SITES // x.shape[-1], 1)]
    gaps = np.diff(np.sort(np.where(np.isfinite(rows), rows, np.nan), axis=1), axis=1)
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return
    spacing = np.median(gaps[gaps > TWIN * np.quantile(gaps, USUAL_SHARE)]) * axis.unit
    if period < 2 * spacing * (1 - 1e-9):
        unit = "days" if axis.is_time else "units of x"
        example = ", such as '365.25D' for a year" if axis.is_time else ""
        warnings.warn(
            f"period={period:g} means {period:g} {unit}, but the sites are "
            f"typically {spacing:.3g} {unit} apart, too far to show such a cycle. Give its length "
            f"in {unit}, not in samples{example}.",
            stacklevel=stacklevel + 1,
        )
