"""The curves of a result, as operands for a function of rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ..series.axis import Axis
from ..series.block import plain
from ..series.curves import Curves
from ..series.settings import AUTO
from .blockwise import Operand
from .inputs import read_x, whole_series
from .result import Layout

CURVES = ("fitted", "slope", "segment", "valid")


def has_curves(layout: Layout) -> bool:
    try:
        check_curves(layout, "")
    except ValueError:
        return False
    return True


def check_curves(layout: Layout, purpose: str) -> None:
    """The curves pin down the trend only while every sample of a series is there."""
    layout.require(purpose, *CURVES)
    result, name = layout.result, layout.x_name or layout.dim
    if layout.x_name is not None and name not in result.coords:
        raise ValueError(f"{purpose} needs the coordinate {name!r}. Do not drop or rename it.")
    if "cssd_xr_x_undecoded" in result.attrs and result[name].dtype.kind not in "fiu":
        raise ValueError(
            f"This result was fitted to {name!r} as plain numbers. Open it with decode_times=False."
        )
    if result.sizes.get(layout.dim) != result.attrs["cssd_xr_n_samples"]:
        raise ValueError(
            f"{purpose} needs whole series, but this result was cut along {layout.dim!r}. "
            "Select along it afterwards."
        )


def curve_operands(layout: Layout, more: Iterable[str] = ()) -> tuple[Axis, dict[str, Operand]]:
    """What `as_curves` takes, and `origin`. Of `more`, what the result lacks is None."""
    result, period = layout.result, layout.settings.get("period", ())
    axis, x, origin = read_x(result, layout.dim, layout.x_name)
    arrays: dict[str, Any] = {name: result[name] for name in CURVES}
    arrays["fitted"] = whole_series(arrays["fitted"], layout.value_dims)
    arrays |= {name: layout.find(name) for name in more}
    operands = {
        name: Operand(
            array, [dim for dim in layout.value_dims if dim in getattr(array, "dims", ())]
        )
        for name, array in arrays.items()
    }
    if period == AUTO and arrays.get("season") is not None:
        if (found := layout.find("season_period")) is None:
            layout.require("With period='auto', the season", "season_period")
        operands["periods"] = Operand(found)
    elif arrays.get("season") is not None:
        operands["periods"] = Operand(xr.DataArray(np.ravel(period), dims="<period>"), ["<period>"])
    return axis, operands | {"x": Operand(x, [layout.dim]), "origin": Operand(origin)}


def as_curves(axis: Axis, *, x: Any, fitted: Any, **rows: Any) -> Curves:
    """From the rows of `curve_operands`, but for `origin`."""
    shape = fitted.shape if fitted.ndim == 3 else (*fitted.shape, 1)
    types = {"segment": np.int32, "valid": bool, "outlier": bool}
    arrays: dict[str, Any] = {}
    for name, array in (rows | {"fitted": fitted}).items():
        if name == "periods":
            arrays[name] = plain(array).reshape(len(array), -1)
        elif array is not None:
            array = plain(
                np.broadcast_to(array, (shape[0], *array.shape[1:])), types.get(name, float)
            )
            arrays[name] = array if name in types else array.reshape(shape)
    return Curves(plain(x), axis.unit, **arrays)


def read_rows(
    operands: dict[str, Operand], counts: xr.DataArray, series: Any = None
) -> dict[str, Any]:
    """Read the rows of all the series of `counts`, or of those with these flat positions."""
    present = {name: each for name, each in operands.items() if each.array is not None}
    arrays = {name: each.array.variable for name, each in present.items()}  # type: ignore[union-attr]
    lead = dict(counts.sizes)
    if series is not None and counts.dims:
        places = np.unravel_index(series, counts.shape)
        chosen = {dim: xr.Variable("<series>", at) for dim, at in zip(lead, places, strict=True)}
        arrays = {
            name: in_stored_chunks(array).isel(chosen, missing_dims="ignore")
            for name, array in arrays.items()
        }
        lead = {"<series>": len(series)}
    loaded, rows = xr.Dataset(arrays).compute(), {}
    for name, (_, core) in present.items():
        variable = loaded[name].variable
        sizes = {dim: variable.sizes[dim] for dim in core}
        is_shared = variable.ndim == len(core) and name != "fitted"
        values = variable.set_dims(sizes if is_shared else lead | sizes).values
        rows[name] = values.reshape(
            1 if is_shared else int(np.prod([*lead.values()])), *sizes.values()
        )
    return rows


def in_stored_chunks(variable: xr.Variable) -> xr.Variable:
    """Dask picks scattered series out of a store in less memory than xarray does by itself."""
    stored = variable.encoding.get("preferred_chunks", {})
    chunks = {dim: stored[dim] for dim in variable.dims if isinstance(stored.get(dim), int)}
    return variable.chunk(chunks) if chunks and variable.chunks is None else variable
