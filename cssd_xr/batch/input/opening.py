"""Opening the input of a job as its options ask."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from ...readers.reading import make_request, open_source
from ...readers.request import Request
from ..options import section

_NAMING = ("delta", "folds")
"""The options that may name a variable."""


def request_of(options: Mapping[str, Any], method: str = "fit") -> Request:
    x = options.get("x")
    extra = [options[name] for name in _NAMING if isinstance(options.get(name), str)]
    given = section(options, "input", "table")
    align = method == "fit" and bool(options.get("pool")) and options.get("common") is not False
    return make_request(**given, extra=extra, x=x if isinstance(x, str) else None, align=align)


def open_input(
    source: Any, options: Mapping[str, Any], method: str = "fit"
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The data, and the options in terms of its dimensions and variables."""
    data, request = open_source(source, request_of(options, method))
    naming = [name for name in _NAMING if isinstance(options.get(name), str)]
    resolved = {"dim": request.dim, "var": list(request.var)}
    resolved |= dict(zip(naming, request.extra, strict=True))
    if request.x is not None and not isinstance(options.get("x"), xr.DataArray):
        resolved["x"] = request.x
    return data, {**options, **resolved}
