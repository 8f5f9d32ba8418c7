"""Exact smoothing splines with discontinuities, and exact changepoint search.

Importing the package adds the ``cssd`` accessor to xarray's DataArray and Dataset.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .api.registration import register_accessors, register_former_names

if TYPE_CHECKING:
    from . import datasets
    from .api.functions import cross_validate, fit, path
    from .api.jobs import run
    from .core.result import Fit
    from .readers.reading import read
    from .select.validation import CrossValidation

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
    "CrossValidation": "select.validation",
    "Fit": "core.result",
    "cross_validate": "api.functions",
    "fit": "api.functions",
    "path": "api.functions",
    "read": "readers.reading",
    "run": "api.jobs",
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
register_former_names()
