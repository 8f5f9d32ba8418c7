"""Opening the input of a job as its options ask."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from ...labelled.covariates import listed_covariates
from ...readers.reading import make_request, open_source
from ...readers.request import Request
from ..options import section

_NAMING = ("delta", "folds")
"""The options that may name a variable."""


def _signals(options: Mapping[str, Any]) -> list[str]:
    """The covariates that are named, but for the sites."""
    names = [each for each in listed_covariates(options.get("covariates")) if isinstance(each, str)]
    return [name for name in names if name not in (options["dim"], str(options.get("x")))]


def request_of(options: Mapping[str, Any], method: str = "fit") -> Request:
    x = options.get("x")
    extra = [options[name] for name in _NAMING if isinstance(options.get(name), str)]
    extra += _signals(options)
    given = section(options, "input", "table")
    align = method == "fit" and bool(options.get("pool")) and options.get("common") is not False
    return make_request(**given, extra=extra, x=x if isinstance(x, str) else None, align=align)


def open_input(
    source: Any, options: Mapping[str, Any], method: str = "fit", by_length: bool = False
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The data, and the options in terms of its dimensions and variables."""
    request = replace(request_of(options, method), by_length=by_length)
    data, request = open_source(source, request)
    naming = [name for name in _NAMING if isinstance(options.get(name), str)]
    resolved: dict[str, Any] = {"dim": request.dim, "var": list(request.var)}
    resolved |= dict(zip(naming, request.extra, strict=False))
    if renamed := dict(zip(_signals(options), request.extra[len(naming) :], strict=True)):
        listed = listed_covariates(options["covariates"])
        resolved["covariates"] = [
            renamed.get(each, each) if isinstance(each, str) else each for each in listed
        ]
    if request.x is not None and not isinstance(options.get("x"), xr.DataArray):
        resolved["x"] = request.x
    return data, {**options, **resolved}
