"""What each segment of a fit looks like: its extent, level, slope, scatter and cycle."""

from typing import Any

import numpy as np

from ..conventions.coordinates import decimal_years
from ..kernels.compiler.arrays import Floats
from ..kernels.inference.residuals import MOST_CORRELATION
from .axis import Axis
from .curves import Curves, Cycles, Indices, mean_of

_YEAR = 359.0, 367.0
"""A period of so many days is a year, in any calendar."""

_STRAIGHT = 1 - 1e-6
"""A covariate is the time if its R² with the sites is above this, as that of decimal years is."""


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def describe_segments(curves: Curves, axis: Axis, origin: Any) -> tuple[Indices, dict[str, Any]]:
    """The series of each segment, and the columns (G,) or (G, D). `origin` is (1 or S,)."""
    row, index = curves.in_order()
    first_segments, segment = curves.first_segments(), curves.segment[row, index]
    group, n_groups = first_segments[row] + segment, int(first_segments[-1])
    first, stop = (np.searchsorted(group, np.arange(n_groups), side) for side in ("left", "right"))  # type: ignore[call-overload]
    series, counts, last = row[first], stop - first, stop - 1
    origin = np.broadcast_to(origin, len(curves.valid))[series]

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, first) if n_groups else values

    offsets = np.broadcast_to(curves.x, curves.valid.shape)[row, index]
    x, trend = ((offsets - offsets[first][group]) * curves.unit)[:, None], curves.fitted[row, index]
    x = x - (total(x) / counts[:, None])[group]
    mean, spread = total(trend) / counts[:, None], total(x * x)
    slope = total(x * (trend - trend[first][group])) / spread
    start, end = axis.restore(np.stack([offsets[first], offsets[last]], axis=1), origin).T
    columns = {"segment": segment[first], "start": start, "end": end, "n_samples": counts}
    columns |= {"mean": mean, "first": trend[first], "last": trend[last]}
    columns["slope"] = np.where(spread > 0, slope, curves.slope[row[first], index[first]])

    squares = inflation = np.full(mean.shape, np.nan)
    kept = np.ones(x.shape, bool) if curves.outlier is None else ~curves.outlier[row, index, None]
    if curves.residual is not None:
        kept = kept & ~np.isnan(curves.residual[row, index])
        residual = np.where(kept, curves.residual[row, index], 0.0)
        squares = total(residual * residual)
        inflation = _long_run(residual / np.sqrt(squares / counts[:, None])[group], row)[series]
    n_kept = total(kept.astype(float))
    variance = squares * inflation / (n_kept - 2) / total(kept * x * x)
    columns["slope_stderr"] = np.sqrt(np.where((n_kept > 2) & (spread > 0), variance, np.nan))
    if curves.rate is not None:
        rate, error = curves.rate[series, 0], curves.rate[series, 1]
        is_flat = (columns["slope"] == 0) & (error > 0)
        columns["slope_stderr"] = np.where(is_flat, error, columns["slope_stderr"])
        columns["slope"] = columns["slope"] + rate
    columns["rmse"] = np.sqrt(squares / n_kept)
    if curves.season is not None:
        periods, columns["amplitude"], peak = Cycles(curves).shapes()
        middle = 0.5 * (offsets[first] + offsets[last]) * curves.unit
        columns["peak"] = _phases(peak, periods[:, None], middle[:, None], axis, origin)
    return series, columns


@np.errstate(divide="ignore", invalid="ignore")
def rate_of(curves: Curves, covariates: Floats, coefficients: Floats) -> Floats:
    """`Curves.rate`, from those `covariates` (1 or S, N, C) that are the sites in some unit.

    `coefficients` (S, 2, C, D) are theirs, with the standard errors.
    """
    x, signals = (
        np.where(curves.valid[..., None], each - mean_of(each, curves.valid)[:, None], 0)
        for each in (curves.sites[..., None], covariates)
    )
    products, squares = (x * signals).sum(axis=1), (x * x).sum(axis=1)
    is_time = products**2 > _STRAIGHT * squares * (signals * signals).sum(axis=1)
    per_unit = np.where(is_time, products / squares, 0.0)
    rate, error = np.moveaxis(np.nan_to_num(coefficients) * per_unit[:, None, :, None], 1, 0)
    return np.stack([rate.sum(axis=1), np.linalg.norm(error, axis=1)], axis=1)


def _long_run(z: Floats, row: Indices) -> Floats:
    """For each series, the factor by which AR(1) noise like z (n, D) raises a slope's variance."""
    z = np.nan_to_num(z)
    products = z[1:] * z[:-1] * (row[1:] == row[:-1])[:, None]
    n_rows = int(row.max(initial=0)) + 1
    rho = [
        np.bincount(row[1:], products[:, j], n_rows) / np.bincount(row, z[:, j] ** 2, n_rows)
        for j in range(z.shape[1])
    ]
    correlation = np.nan_to_num(np.stack(rho, axis=1)).clip(0, MOST_CORRELATION)
    return (1 + correlation) / (1 - correlation)


def _phases(peak: Floats, periods: Floats, middle: Floats, axis: Axis, origin: Any) -> Floats:
    """From x = 0 or from 1970; for a year, from 1 January of the segment's middle year."""
    zero = origin[:, None] / (86_400 if axis.is_time else 1)
    phases = (peak + zero % periods) / periods % 1
    yearly = (periods > _YEAR[0]) & (periods < _YEAR[1]) & ~np.isnan(peak)
    if axis.dtype.kind in "MO" and yearly.any():
        nearest = peak + periods * np.round((middle - peak) / periods)
        phases[yearly] = decimal_years(axis.restore(nearest / axis.unit, origin)[yearly]) % 1
    return phases
