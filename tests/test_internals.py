"""Each private name of xarray that we use still means what we take it for."""

import re
from pathlib import Path

import numpy as np
import pint
import xarray as xr

from cssd_xr import internals
from cssd_xr.io.lazy import windowed

VALUES = np.arange(12.0).reshape(3, 4)


def lazy(reads):
    return windowed(lambda at: reads.append(at) or VALUES[at], {"a": 3, "b": 4}, float)


def test_xarray_core_indexing_reads_only_the_selection():
    reads = []
    part = lazy(reads).isel(a=1, b=[2, 1])
    assert reads == []
    assert (part.values.tolist(), reads) == ([6, 5], [(slice(1, 2), slice(1, 3))])


def test_variable_in_memory_tells_without_reading():
    variable = lazy(reads := [])
    assert not (internals.is_loaded(variable) or internals.is_loaded(variable.chunk()) or reads)
    assert internals.is_loaded(variable.load())


def test_variable_data_is_the_wrapped_array():
    internals.wrapped_array(lazy(reads := []))
    metres = xr.Variable(["a", "b"], pint.Quantity(VALUES, "m"))
    assert (reads, str(internals.wrapped_array(metres).units)) == ([], "meter")


def test_caching_file_manager_args_begin_with_the_file():
    assert internals.file_name_of(xr.backends.CachingFileManager(open, "a.nc")) == "a.nc"
    assert internals.file_name_of(xr.backends.CachingFileManager(open, b"bytes")) is None


def test_no_other_module_uses_them():
    private = re.compile(r"xarray\.core|\._(in_memory|args|meta)\b|variable\._data\b")
    package = Path(internals.__file__).parent
    users = [file.name for file in package.rglob("*.py") if private.search(file.read_text("utf-8"))]
    assert users == ["internals.py"]
