"""Bringing arrays into the one shape and type that the kernels take."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.model.spacing import TWIN, USUAL_SHARE
from ..kernels.records import Block
from ..options.table import is_spread
from ..options.values import read_numbers, read_value, warn
from .axis import NUMBERS, Axis, known_offsets, read_list, read_sites
from .method import Method

MOST_SAMPLES = 2**31 - 64

_ROWS = 120
_SORTED = np.empty((1, 0), np.int64)
_NO_OUTLIERS = np.empty((1, 0), bool)
_ONE = np.ones((1, 1))
_NONE_KNOWN = np.empty((1, 0))


class Data(NamedTuple):
    """A block of series, and whether its delta came from the caller."""

    block: Block
    has_delta: bool
    covariates: Floats | None = None  # (1 or S, N, C)

    @property
    def valid(self) -> Flags:
        """(S, N): the samples that have a site and every component."""
        return np.isfinite(self.block.y).all(axis=2) & np.isfinite(self.block.x)

    def with_block(self, **fields: Any) -> "Data":
        return self._replace(block=self.block._replace(**fields))

    def take(self, rows: NDArray[np.integer]) -> "Data":
        """The series with these numbers."""
        block = Block._make(pick(array, rows) for array in self.block)
        y = block.y if len(block.y) == len(rows) else block.y[rows]
        covariates = None if self.covariates is None else pick(self.covariates, rows)
        return Data(block._replace(y=y), self.has_delta, covariates)


def pick(array: NDArray[Any], rows: NDArray[np.integer]) -> NDArray[Any]:
    """Rows of an array that has one per series, or the one row that serves them all."""
    return array[rows] if len(array) > 1 else array


def row_of(array: NDArray[Any], row: int) -> NDArray[Any]:
    """`pick` for one series."""
    return array[row if len(array) > 1 else 0]


def plain(array: NDArray[Any], dtype: type = float) -> NDArray[Any]:
    """C-ordered, aligned and writeable: any other array would need code compiled for itself."""
    if array.dtype == dtype and array.flags.carray:
        return array
    if array.ndim < 2 or len(array) <= _ROWS or array.strides[0] >= array.strides[1]:
        return np.array(array, dtype, order="C")
    # Images become series. At strides of a power of two, only a compact copy stays in the cache.
    series: NDArray[Any] = np.empty(array.shape, dtype)
    for start in range(0, len(array), _ROWS):
        series[start : start + _ROWS] = array[start : start + _ROWS].copy("K")
    return series


def make_data(
    x: Floats,
    y: Floats,
    delta: Floats | None,
    known: Floats | None = None,
    covariates: Floats | None = None,
) -> Data:
    """From offsets x and known jumps, y and delta, in the shapes that `Block` gives them.

    A sample that lacks a covariate is left out.
    """
    if y.shape[1] > MOST_SAMPLES:
        raise ValueError(f"A series may hold at most {MOST_SAMPLES} samples. Split it in parts.")
    ascending = (x[:, 1:] >= x[:, :-1]).all()
    order = _SORTED if ascending else plain(np.argsort(x, axis=1, kind="stable"), np.int64)
    deltas = _ONE if delta is None else plain(delta)
    known = _NONE_KNOWN if known is None else plain(known)
    if covariates is not None:
        covariates = plain(covariates)
        y = np.where(np.isfinite(covariates).all(axis=2, keepdims=True), y, np.nan)
    block = Block(plain(x), order, plain(y), deltas, _NO_OUTLIERS, known)
    return Data(block, delta is not None, covariates)


class OneSeries(NamedTuple):
    """One series from the caller, with what it takes to answer in the caller's terms."""

    data: Data
    axis: Axis
    origin: NDArray[np.int64]
    y: Floats  # (N,) or (N, D), as given
    delta: Floats | float | None
    given: tuple[Any, Any]  # the caller's x and y, whose names and units label a plot
    known_jumps: NDArray[Any] | None

    @property
    def n_components(self) -> int:
        return self.data.block.y.shape[2]


_ZERO = np.zeros((), np.int64)


def read_series(
    x: Any, y: Any, delta: Any, known_jumps: Any = None, covariates: Any = None, name: str = "delta"
) -> OneSeries:
    """`name` is that of the keyword which gave `delta`."""
    given, y = (x, y), read_numbers(y, "y")
    if y.ndim not in (1, 2) or y.shape[1:] == (0,):
        raise ValueError(
            f"y has shape {y.shape}, but must be (N,), or (N, D) for components that share their "
            "jumps. For many series, use the xarray accessor: da.cssd.fit(dim)."
        )
    if x is None:
        offsets, axis, origin = np.arange(float(len(y))), NUMBERS, _ZERO
    else:
        sites, axis = read_sites(x)
        if sites.shape != y.shape[:1]:
            raise ValueError(
                f"x has shape {sites.shape} and y has shape {y.shape}. Give one site per row of y."
            )
        origin = _ZERO if axis is NUMBERS else axis.origin(sites)
        offsets = axis.offsets(sites, origin)

    deviations, delta = None, None if is_spread(delta) else delta
    if delta is not None:
        if isinstance(delta, float | int) or np.ndim(delta) == 0:
            delta = read_value(name, delta, False)
        elif (delta := read_numbers(delta, name).copy()).shape != offsets.shape:
            raise ValueError(
                f"{name} has shape {delta.shape}. Give one number, or one per sample: {len(y)}."
            )
        deviations = np.array(delta, ndmin=2)
    values = y[None, :, None] if y.ndim == 1 else y[None]
    known = None
    if known_jumps is not None:
        known_jumps = read_list(known_jumps, axis).copy()
        known = known_offsets(known_jumps, axis, origin)[None]
    signals = None if covariates is None else read_covariates(covariates, len(y))[None]
    data = make_data(offsets[None], values, deviations, known, signals)
    return OneSeries(data, axis, origin, y, delta, given, known_jumps)


MOST_LOST = 0.2


def check_components(y: Floats) -> None:
    """Where a site needs all components, warn if a series of y (S, N, D) loses much."""
    if y.shape[2] == 1:
        return
    present = np.isfinite(y).sum(axis=2)
    lost = np.where(present < y.shape[2], present, 0).sum(axis=1)
    if (lost > MOST_LOST * present.sum(axis=1)).any():
        warn(
            f"Over a fifth of the values of {'the' if len(y) == 1 else 'a'} series are left out, "
            "since another component is missing at their sites. Leave out the component with the "
            "most gaps, or fit each by itself. The default fit, without pool= or counts, uses all.",
        )


MOST_COVARIATES = 32


def as_covariate(values: Any) -> Floats:
    """Numbers as they are, and dates in days from the earliest along the last axis."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "b":
        return np.asarray(values, float)
    sites, axis = read_sites(values, "covariates")
    if not axis.is_time:
        return sites.astype(float)
    days = axis.offsets(sites, axis.origin(sites)) * axis.unit
    return days - np.fmin.reduce(days, axis=-1, keepdims=True, initial=np.inf)


def read_covariates(covariates: Any, n_samples: int) -> Floats:
    """(N, C), from an array (N,) or (N, C) or a DataFrame."""
    if isinstance(covariates, str):
        raise TypeError(
            f"covariates={covariates!r} is a name, but cx.fit has only arrays. Give the values."
        )
    if np.ndim(covariates) not in (1, 2) or len(covariates) != n_samples:
        raise ValueError(
            f"covariates has shape {np.shape(covariates)}, but must be (N,) or (N, K) with N = "
            f"{n_samples}. Give a column for each signal, as numpy.column_stack does."
        )
    if isinstance(covariates, pd.DataFrame):
        columns = [column for _, column in covariates.items()]
    else:
        columns = [covariates] if np.ndim(covariates) == 1 else list(np.asarray(covariates).T)
    check_count(len(columns))
    return np.column_stack([as_covariate(column) for column in columns])


def check_count(count: int) -> None:
    if not 0 < count <= MOST_COVARIATES:
        raise ValueError(f"There are {count} covariates. Give from 1 to {MOST_COVARIATES}.")


_MOST_SITES = 10_000


def check_period(method: Method, x: Floats, axis: Axis) -> None:
    """Warn if the period is under two typical spacings of x (..., N), judged by its first rows."""
    if not method.periods or not x.size:
        return
    period = min(method.periods)
    rows = x.reshape(-1, x.shape[-1])[: max(_MOST_SITES // x.shape[-1], 1)]
    gaps = np.diff(np.sort(np.where(np.isfinite(rows), rows, np.nan), axis=1), axis=1)
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return
    spacing = np.median(gaps[gaps > TWIN * np.quantile(gaps, USUAL_SHARE)]) * axis.unit
    if period < 2 * spacing * (1 - 1e-9):
        unit = "days" if axis.is_time else "units of x"
        example = ", such as '365.25D' for a year" if axis.is_time else ""
        warn(
            f"period={period:g} means {period:g} {unit}, but the sites are "
            f"typically {spacing:.3g} {unit} apart, too far to show such a cycle. Give its length "
            f"in {unit}, not in samples{example}.",
        )
