"""Reading `known_jumps`."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..kernels.compiler.arrays import Floats
from .axis import Axis

NAME = "known_jumps"


def read_known(sites: Any, axis: Axis, name: str = NAME) -> NDArray[Any]:
    """Sites of any shape, in the type of x. Time may be spelled as text."""
    values = np.asarray(sites)
    if values.dtype.kind in "fO" and pd.isna(values).all():
        return np.full(values.shape, np.nan).astype(axis.dtype if axis.is_time else float)
    if values.dtype.kind in "UO" and any(isinstance(item, str) for item in values.flat):
        items = [_from_text(item, axis, name) for item in values.ravel().tolist()]
        sites = np.array(items, object).reshape(values.shape)
    values = axis.matching(sites, name)
    # Rounded as x was, a known jump at a sample's very site stays there.
    return values.astype(axis.dtype) if axis.dtype.kind == "f" else values


def _from_text(text: Any, axis: Axis, name: str) -> Any:
    if not isinstance(text, str):
        return text
    try:
        if not text.strip() or text.lower() in ("nat", "nan"):
            return None
        if axis.calendar:
            import cftime

            fields: Any = [int(field) for field in re.split(r"[-T: ]", text.strip())]
            how: Any = {"calendar": axis.calendar, "has_year_zero": axis.has_year_zero}
            return cftime.datetime(*fields, *[1] * (3 - len(fields)), **how)
        if axis.dtype.kind == "M":
            date = pd.to_datetime(text, format="ISO8601")
            return date.tz_localize(axis.zone) if date.tz is None else date
        return pd.Timedelta(text) if axis.is_time else float(text)
    except (TypeError, ValueError):
        example = {"M": "'2011-03-11'", "O": "'2011-03-11'", "m": "'36h'"}.get(axis.dtype.kind)
        raise ValueError(
            f"{name} holds {text!r}, which is no site like those of x. "
            f"Write it as {example or 'a number'}."
        ) from None


def known_offsets(sites: NDArray[Any], axis: Axis, origin: NDArray[np.int64]) -> Floats:
    """Rows of `read_known`'s sites as `Block.known` holds them."""
    shape = *np.broadcast_shapes(sites.shape[:-1], origin.shape), sites.shape[-1]
    if not sites.size or pd.isna(sites).all():
        return np.full(shape, np.nan)
    return np.sort(axis.offsets(np.broadcast_to(sites, shape), origin), axis=-1)


def read_list(sites: Any, axis: Axis) -> NDArray[Any]:
    """One site or a list of them, which holds for every series."""
    values = np.atleast_1d(read_known(sites, axis))
    if values.ndim > 1:
        raise ValueError(
            f"{NAME} has shape {values.shape}. Give a list of sites or, for many series, a "
            "DataArray with their dimensions and one more."
        )
    return values
