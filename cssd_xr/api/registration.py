"""What importing the package sets up: the ``cssd`` accessors, and the names of earlier releases.

xarray and Numba take a second to import, which ``cssd-xr --help`` should not wait for. So the
accessors are registered as soon as anyone imports xarray, and loaded when they are first used.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook


class _Deferred:
    """Stands for a class of `accessors`. Importing that module in the hook could deadlock."""

    def __init__(self, name: str) -> None:
        self._load = lambda: getattr(import_module(".accessors", __package__), name)

    def __call__(self, holder: Any) -> Any:
        return self._load()(holder)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_load")(), name)

    def __dir__(self) -> list[str]:
        return dir(self._load())


def register_accessors() -> None:
    register_post_import_hook(_register, "xarray")


def _register(_module: Any) -> None:
    import xarray as xr  # waits for another thread that is still importing it

    xr.register_dataarray_accessor("cssd")(_Deferred("DataArrayAccessor"))
    xr.register_dataset_accessor("cssd")(_Deferred("DatasetAccessor"))


_FORMER_NAMES = {
    "labelled": {},
    "labelled.learning": {},
    "labelled.learning.learnt": {"Learnt": "select.learning.Learnt"},
    "series": {},
    "series.axis": {"Axis": "core.axis.Axis"},
    "series.block": {"Data": "core.data.Data", "Series": "core.data.OneSeries"},
    "series.cross_validation": {"CrossValidation": "select.validation.CrossValidation"},
    "series.path": {"Path": "select.path.Path"},
    "series.prepare": {"Prepared": "core.solve.Prepared"},
    "series.result": {"Fit": "core.result.Fit"},
    "series.settings": {"Settings": "core.method.PickledSettings"},
}
"""The classes that the pickles and the docs of version 0.7.0 name, and where they are now."""


def register_former_names() -> None:
    package = __name__.partition(".")[0]
    for path, homes in _FORMER_NAMES.items():
        module = sys.modules[f"{package}.{path}"] = ModuleType(f"{package}.{path}")
        vars(module)["__getattr__"] = partial(_moved, package, homes)
        parent, _, leaf = module.__name__.rpartition(".")
        setattr(sys.modules[parent], leaf, module)


def _moved(package: str, homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    module, _, name = homes[name].rpartition(".")
    return getattr(import_module(f"{package}.{module}"), name)
