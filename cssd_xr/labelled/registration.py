"""Adding the ``cssd`` accessors to xarray, at no cost to a program that uses neither.

xarray and Numba take a second to import, which ``cssd-xr --help`` should not wait for. So the
accessors are registered as soon as anyone imports xarray, and loaded when they are first used.
"""

from importlib import import_module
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
