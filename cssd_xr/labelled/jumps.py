"""The jumps of a result as flat arrays, from its slots and, where those fall short, its curves."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..series.curves import Indices
from ..series.jumps import jumps_of
from .curves import as_curves, curve_operands, has_curves, read_rows
from .inputs import CHUNK_VALUES
from .layout import INTERVAL, JUMP
from .result import Layout


class Jumps(NamedTuple):
    """Those of some series, in order. A series is a flat position among them."""

    counts: xr.DataArray  # `n_jumps`, in memory and with the labels that were asked for
    series: Indices
    number: Indices  # within the series
    values: dict[str, Any]  # by the names that layout.py declares
    n_lost: int  # jumps that have no slot, and were not or could not be read from the curves

    def take(self, kept: Any) -> "Jumps":
        values = {name: each[kept] for name, each in self.values.items()}
        return self._replace(series=self.series[kept], number=self.number[kept], values=values)


def read_jumps(
    layout: Layout,
    names: Collection[str],
    labels: Collection[Any] = (),
    complete: bool = True,
    derived: bool = False,
) -> Jumps:
    """With the variables `names`, as far as the result has them. All is read in one go.

    If `complete`, the curves supply the jumps without a slot. If `derived`, they supply all, with
    the `jump_change` and the interval that an older result lacks.
    """
    result, dims = layout.result, layout.result["n_jumps"].dims
    wanted = dict.fromkeys(["jump_location", "jump_index", *names])
    arrays = {(False, name): layout.find(name) for name in (*wanted, "n_jumps")}
    arrays |= {(True, name): result[name] for name in labels}
    bare = {key: a.variable.to_base_variable() for key, a in arrays.items() if a is not None}
    loaded = xr.Dataset(bare).compute().variables
    own = xr.Coordinates({name: loaded[True, name] for name in labels}, indexes={})
    counts = xr.DataArray(loaded[False, "n_jumps"], own)
    stored = {}
    for name in (name for name in wanted if (False, name) in loaded):
        values = loaded[False, name].transpose(*dims, JUMP, ...).values
        stored[name] = values.reshape(counts.size, *values.shape[len(dims) :])

    # A series lacks some of its jumps if it has too few slots, or if slots were selected away.
    total = np.nan_to_num(counts.values).ravel().clip(0).astype(np.int64)
    rows = np.flatnonzero(total)
    used = pd.notna(stored["jump_location"][rows])
    used &= stored["jump_index"][rows] >= 0 if "jump_index" in stored else True
    held = total.copy()
    held[rows] = np.minimum(np.logical_and.accumulate(used, axis=1).sum(axis=1), total[rows])
    redone = (total > 0) if derived else (held < total) & complete
    redone &= bool(redone.any()) and has_curves(layout)
    listed = np.where(redone, total, held)
    series = np.repeat(np.arange(len(listed)), listed)
    number = np.arange(len(series)) - np.searchsorted(series, series)
    slot = number.clip(max=used.shape[1] - 1)
    found = {name: values[series, slot] for name, values in stored.items()}
    if derived:
        sizes = np.full(
            (len(series), *[len(layout.components() or ())][: bool(layout.vector_dim)]), np.nan
        )
        lacking = {"jump_change": sizes} | dict.fromkeys(INTERVAL, found["jump_location"])
        found |= {name: lacking[name].copy() for name in (lacking.keys() & names) - found.keys()}
    rows, step = np.flatnonzero(redone), CHUNK_VALUES // (result.attrs["cssd_xr_n_samples"] + 1) + 1
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        among = np.isin(series, some)
        for name, values in _from_curves(layout, some, stored, found.keys()).items():
            found[name][among] = values
    return Jumps(counts, series, number, found, int((total - listed).sum()))


def _from_curves(
    layout: Layout, series: Indices, stored: dict[str, Any], names: Collection[str]
) -> dict[str, Any]:
    """All jumps of these series. Those without a slot have no errors, p-value or kind."""
    axis, operands = curve_operands(layout)
    rows = read_rows(operands, layout.result["n_jumps"], series)
    origin = rows.pop("origin")
    row, found = jumps_of(as_curves(axis, **rows), axis, origin)
    found |= dict(zip(INTERVAL, found.pop("gap").T, strict=True))
    if layout.vector_dim is None:
        found = {name: each[:, 0] if each.ndim > 1 else each for name, each in found.items()}
    indices = stored.get("jump_index", np.empty((layout.result["n_jumps"].size, 0)))
    jump, slot = np.nonzero(indices[series[row]] == found["jump_index"][:, None])
    for name in (stored.keys() - found.keys()) | (stored.keys() & INTERVAL):
        values = stored[name]
        missing = "NaT" if values.dtype.kind in "Mm" else None if values.dtype == object else np.nan
        found[name] = np.full(
            (len(row), *values.shape[2:]), 0 if values.dtype.kind == "i" else missing, values.dtype
        )
        found[name][jump] = values[series[row[jump]], slot]
    return {name: found[name] for name in names}
