"""Exact smoothing splines with discontinuities, and exact changepoint search.

Importing the package adds the ``cssd`` accessor to xarray's DataArray and Dataset.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .labelled.registration import register_accessors

if TYPE_CHECKING:
    from . import datasets
    from .batch import run
    from .readers.reading import read
    from .series.cross_validation import CrossValidation, cross_validate
    from .series.fit import fit
    from .series.path import path
    from .series.result import Fit

__all__ = [
    "CrossValidation",
    "Fit",
    "__version__",
    "cross_validate",
    "datasets",
    "fit",
    "path",
    "read",
    "run",
]

_HOMES = {
    "CrossValidation": "series.cross_validation",
    "Fit": "series.result",
    "cross_validate": "series.cross_validation",
    "fit": "series.fit",
    "path": "series.path",
    "read": "readers.reading",
    "run": "batch",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module(".datasets", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


register_accessors()
