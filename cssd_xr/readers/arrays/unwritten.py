"""A warning for what Zarr 3 gives where nothing was written, which xarray takes as data."""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...conventions.missing import Missing, missing_in
from ..lazy import CHUNK_VALUES, derived, stored_chunks

logger = logging.getLogger("cssd_xr")


@dataclass(frozen=True)
class _Watch:
    label: str
    fill: float
    missing: Missing
    said: list[bool] = field(default_factory=list)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if not self.said and (np.isnan(self.missing(values)) != np.isnan(values)).any():
            self.said.append(True)
            logger.warning(
                "%s holds its fill_value, %g, which counts as data. If that means missing, "
                "pass --nodata %g.",
                *(self.label, self.fill, self.fill),
            )
        return values


def watched(
    cleaned: xr.Variable, raw: xr.Variable, label: Hashable, nodata: Sequence[float]
) -> xr.Variable:
    """`cleaned`, which warns when it reads the fill value. Its ends are read at once for that."""
    fill = raw.encoding.get("fill_value")
    if (
        not isinstance(fill, int | float | np.number)
        or fill == 0
        or np.isnan(fill)
        or fill in nodata
    ):
        return cleaned
    packing = {
        key: raw.encoding[key] for key in raw.encoding.keys() - {"_FillValue", "missing_value"}
    }
    watch = _Watch(str(label), float(fill), missing_in(raw.dtype, {"nodata": fill}, packing))
    result, shape = derived(watch, cleaned.dtype, cleaned), stored_chunks(cleaned)
    if np.prod(list(shape.values())) <= CHUNK_VALUES:
        result.isel({dim: slice(size) for dim, size in shape.items()}).load()
        result.isel({dim: slice(-1, None) for dim in shape}).load()
    return result
