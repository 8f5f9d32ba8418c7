"""An array as plain numbers: without pint's wrapping, and with NaN for what is missing."""

from typing import Any

import numpy as np
import xarray as xr

from ..conventions.missing import CODES, missing_in, read_nodata
from ..conventions.units import without_pint


def as_fitted(array: xr.DataArray, nodata: Any) -> xr.DataArray:
    codes, variable = read_nodata(nodata), without_pint(array.variable)
    if variable.dtype.kind not in "fiub":
        return array
    missing = missing_in(variable.dtype, variable.attrs, variable.encoding, codes)
    if variable.chunks is None:
        values = missing(variable.values)
    elif missing.spans:
        dtype = np.result_type(variable.dtype, np.nan)
        values = variable.data.map_blocks(
            lambda block: missing(block).astype(dtype, copy=False), dtype=dtype
        )
    else:
        values = variable.data
    result = array.copy(deep=False, data=values)
    result.attrs = {
        key: each for key, each in variable.attrs.items() if str(key).lower() not in CODES
    }
    return result
