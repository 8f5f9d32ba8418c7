"""A progress bar for calls in a notebook or terminal."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from .inputs import Cube

STEPS = 50


def in_steps(cube: Cube) -> xr.DataArray:
    """The data in chunks, since Dask's tasks are what the bar counts."""
    if cube.y.chunks is not None or not cube.series_dims:
        return cube.y.chunk()
    longest = max(cube.series_dims, key=cube.y.sizes.__getitem__)
    size = int(np.ceil(cube.y.sizes[longest] / STEPS))
    return cube.y.copy(deep=False, data=cube.y.variable.chunk({longest: max(size, 1)}).data)


def compute_with_bar(result: xr.Dataset) -> xr.Dataset:
    return compute_all([result], progress=True)[0]


def compute_all(lazy: Sequence[Any], progress: bool) -> Sequence[Any]:
    """Compute on the active scheduler."""
    if not progress:
        return dask.compute(*lazy)
    import distributed

    from .bars import Bar, TqdmCallback

    try:
        distributed.default_client()
    except ValueError:
        with TqdmCallback(tqdm_class=Bar, desc="cssd-xr", unit="task"):
            return dask.compute(*lazy)
    lazy = dask.persist(*lazy)
    distributed.progress(*lazy)
    return dask.compute(*lazy)
