"""All that we use of xarray outside its public API. `tests/test_internals.py` names each piece."""

from collections.abc import Callable
from typing import Any

import xarray as xr
from xarray.core import indexing


def lazily_indexed(array: xr.backends.BackendArray) -> Any:
    """Data for a Variable that reads only what is selected, as in xarray's guide to backends."""
    return indexing.LazilyIndexedArray(array)


def index_by_slices(
    key: Any, shape: tuple[int, ...], read: Callable[[tuple[Any, ...]], Any]
) -> Any:
    """Answer any key of a backend array with a function that takes only integers and slices."""
    return indexing.explicit_indexing_adapter(key, shape, indexing.IndexingSupport.BASIC, read)


def is_loaded(variable: xr.Variable) -> bool:
    """Whether its values are in memory. No public attribute tells without reading them."""
    return variable._in_memory


def wrapped_array(variable: xr.Variable) -> Any:
    """What `variable.data` gives, but without reading a lazy file."""
    return variable._data


def file_name_of(manager: xr.backends.CachingFileManager) -> str | None:
    """The path or URL that xarray opens, if it was given one."""
    return next((name for name in manager._args[:1] if isinstance(name, str)), None)
