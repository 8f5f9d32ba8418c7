"""Finished fits as arrays with a row for each series, from a `Fit`, a Dataset or a store."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.compiler.arrays import Flags, Floats, Integers
from ..kernels.curves import evaluate_block, limit_block, trend_variances
from ..kernels.exact.problem import MUTED
from ..kernels.exact.search import INTERPOLATING
from ..kernels.inference.residuals import MOST_CORRELATION
from ..kernels.model.state import HARMONICS
from ..kernels.records import CHANGE_SITES
from ..kernels.workspace import allocate_knots
from .axis import Axis
from .data import make_data, plain
from .filters import MIDDLE

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

Indices = NDArray[np.intp]


class Curves(NamedTuple):
    """S counts series, N samples and D components. What a result lacks is None."""

    x: Floats  # (1 or S, N), offsets in any order
    unit: float  # of length, such as a day, per unit of offset
    fitted: Floats  # (S, N, D)
    slope: Floats
    segment: NDArray[Any]  # (S, N)
    valid: Flags
    season: Floats | None = None  # (S, N, D)
    periods: Floats | None = None  # (1 or S, P), in units of length; NaN where none was found
    residual: Floats | None = None
    outlier: Flags | None = None
    rate: Floats | None = None  # (S, 2, D): the slope that covariates add, and its standard error

    @property
    def sites(self) -> Floats:
        """(S, N), in units of length."""
        return np.broadcast_to(self.x * self.unit, self.valid.shape)

    def at(self, targets: Floats, nu: int = 0) -> Floats:
        """The trend's derivative `nu` (S, T, D) at the offsets `targets` (1 or S, T)."""
        x, order, fitted, *_ = make_data(self.x, self.fitted, None).block
        n_series, n_samples, n_components = fitted.shape
        out = np.empty((n_series, targets.shape[1], n_components))
        curves = fitted, plain(self.slope), plain(self.segment, np.int32), plain(self.valid, bool)
        knots = allocate_knots(n_samples, n_components)
        evaluate_block(x, order, *curves, plain(targets), nu, self.unit, knots, out)
        return out

    def in_order(self) -> tuple[Indices, Indices]:
        """The row and the position of each valid sample, by row and by x."""
        order = np.broadcast_to(np.argsort(self.x, axis=1, kind="stable"), self.valid.shape)
        row, rank = np.nonzero(np.take_along_axis(self.valid, order, axis=1))
        return row, order[row, rank]

    def first_segments(self) -> Indices:
        """(S + 1,): where each series begins, if the segments of all are counted through."""
        counts = np.where(self.valid, self.segment, -1).max(axis=1, initial=-1) + 1
        return np.append(0, counts.cumsum())


def jumps_of(curves: Curves, axis: Axis, origin: Any) -> tuple[Indices, dict[str, Any]]:
    """The series of each jump, and what the curves tell of it. `gap` has the sites around it."""
    row, index = curves.in_order()
    x = np.broadcast_to(curves.x, curves.valid.shape)[row, index]
    segment, fitted, slope = (
        each[row, index] for each in (curves.segment, curves.fitted, curves.slope)
    )
    last = np.flatnonzero((np.diff(segment) != 0) & (np.diff(row) == 0))
    lever = 0.5 * curves.unit * (x[last + 1] - x[last])[:, None]
    places = np.stack([x[last], 0.5 * (x[last] + x[last + 1]), x[last + 1]], axis=1)
    places = axis.restore(places, np.broadcast_to(origin, len(curves.valid))[row[last]])
    return row[last], {
        "jump_location": places[:, 1],
        "jump_index": index[last + 1],
        "jump_size": fitted[last + 1] - fitted[last] - lever * (slope[last] + slope[last + 1]),
        "jump_slope": slope[last + 1] - slope[last],
        "jump_change": _changes(row, segment, x * curves.unit, fitted, slope),
        MIDDLE: 0.5 * (fitted[last] + fitted[last + 1]),
        "gap": places[:, ::2],
    }


def mean_of(values: Floats, valid: Flags) -> Floats:
    """(S, D): of each series' valid samples, or 0 if it has none."""
    return np.where(valid[..., None], values, 0).sum(axis=1) / valid.sum(axis=1)[:, None].clip(1)


def _changes(row: Any, segment: Any, x: Any, fitted: Any, slope: Any) -> Any:
    """`jump_change`, from the valid samples of some series, in order of row and x."""
    distinct = np.append(True, (np.diff(row) != 0) | (np.diff(x) != 0))
    row, segment, x, fitted, slope = (each[distinct] for each in (row, segment, x, fitted, slope))
    edges = np.flatnonzero(np.append(True, (np.diff(row) != 0) | (np.diff(segment) != 0)))
    is_jump = row[edges[1:]] == row[edges[:-1]]
    edges = np.append(edges, len(row))
    start, after, stop = (at[is_jump] for at in (edges[:-2], edges[1:-1], edges[2:]))
    near = after[:, None] + np.arange(-CHANGE_SITES, CHANGE_SITES)
    left = (near >= start[:, None]) & (near < after[:, None])
    right = (near >= after[:, None]) & (near < stop[:, None])
    weights = right / right.sum(axis=1, keepdims=True) - left / left.sum(axis=1, keepdims=True)
    near = near.clip(start[:, None], stop[:, None] - 1)
    slopes = slope[after - 1], slope[after]
    drift = np.minimum(*slopes).clip(min=0) + np.maximum(*slopes).clip(max=0)
    distance = (weights * (x[near] - x[after, None])).sum(axis=1)
    return np.einsum("jn,jn...->j...", weights, fitted[near]) - (drift.T * distance).T


def as_ppoly(
    sites: Floats, jumps: Floats, value: Floats, slope: Floats, segment: Integers
) -> "PPoly":
    """From the fit at its distinct valid sites, in order, and the places of its jumps."""
    from scipy.interpolate import PPoly

    shape = value.shape[1:]
    value, slope = value.reshape(len(sites), -1), slope.reshape(len(sites), -1)
    h, broken = np.diff(sites)[:, None], np.diff(segment)[:, None] != 0
    chord, s0, s1 = np.diff(value, axis=0) / h, slope[:-1], slope[1:]
    bends = np.stack([(s0 + s1 - 2 * chord) / h**2, (3 * chord - 2 * s0 - s1) / h])
    bends = np.pad(np.where(broken, 0.0, bends), ((0, 0), (0, 1), (0, 0)))
    pieces = np.concatenate([bends, [slope, value]])

    # Each segment also gets the straight piece that leads up to its first site.
    reach = sites[-1] - sites[0]
    firsts = np.append(0, np.flatnonzero(broken) + 1)
    starts = np.append(sites[0] - reach, jumps)
    leads = np.zeros((4, len(firsts), value.shape[1]))
    leads[2] = slope[firsts]
    leads[3] = value[firsts] - slope[firsts] * (sites[firsts] - starts)[:, None]
    pieces = np.insert(pieces, firsts, leads, axis=1)
    breaks = np.append(np.insert(sites, firsts, starts), sites[-1] + reach)
    return PPoly(pieces.reshape(pieces.shape[:2] + shape), breaks)


def trend_stderr(
    x: Floats,
    segment: NDArray[Any],
    delta: Floats,
    outlier: NDArray[Any],
    residuals: Floats | None,
    bandwidth: float,
    flat: bool,
) -> Floats:
    """At the valid samples, in order of x, with standard deviations `delta` (N, D).

    The posterior's, given the jumps. With `residuals` (N, D) it is scaled by their long-run
    variance as AR(1) noise, so that it holds even if delta is off by a factor.
    """
    sites, first, owner = np.unique(x, return_index=True, return_inverse=True)
    if len(sites) < 2:
        return np.full(delta.shape, np.nan)
    unit, spacing = delta[0], np.ptp(sites) / len(sites)
    weight = (unit[0] / delta[:, 0]) ** 2
    with np.errstate(divide="ignore", over="ignore"):
        q = min(len(sites) / ((np.float64(bandwidth) / spacing) ** 4 * weight.sum()), INTERPOLATING)
    weight = weight / np.where(outlier, MUTED, 1.0)
    r, variance = 1 / np.bincount(owner, weight), np.empty(len(sites))
    scratch = np.empty((len(sites), 4))
    trend_variances(sites / spacing, r, plain(segment[first], np.int32), q, flat, scratch, variance)
    if residuals is None:
        return np.sqrt(variance[owner, None]) * unit
    z = np.nan_to_num(residuals) * np.sqrt(weight * ~outlier)[:, None]
    shares = np.isfinite(residuals).mean(axis=0).clip(1e-9)  # of the sites that have a component
    spare, squares = (~outlier).sum() - (variance / r).sum(), (z * z).sum(axis=0)
    lagged = (z[1:] * z[:-1]).sum(axis=0)
    rho = (lagged / np.where(squares > 0, squares, 1)).clip(0, MOST_CORRELATION)
    scale = squares / spare * (1 + rho) / (1 - rho) if spare > 0.5 else np.nan * squares
    return np.sqrt(variance[owner, None] * scale) / shares


# The cycle of a finished fit at any site, recovered from its values at the samples.

MARGIN = 0.25
"""At phases without data, a cycle leaves its observed range by at most this share of it."""

_RIDGE, _PHASES, _BATCH = 1e-8, 366, 2048
_ORDERS = np.arange(1, HARMONICS + 1).repeat(2)


def _with_limits(season: Floats, valid: Flags) -> tuple[Floats, Floats]:
    """Cycles within their least and greatest value, and those values (2, S, 1, D)."""
    within, limits = np.empty(season.shape), np.empty((2, len(season), 1, season.shape[2]))
    limit_block(plain(season), plain(valid, bool), MARGIN, limits, within)
    return within, limits


def limited(season: Floats, valid: Flags) -> Floats:
    """Harmonics that only saw the summers would swing far out in winter."""
    return season if valid.all() else _with_limits(season, valid)[0]


def _waves(sites: Floats, periods: Floats, nu: int = 0) -> Floats:
    """The harmonics and a constant (..., K) at `sites`, or a derivative. `periods` is (..., P)."""
    frequency = np.tile(_ORDERS, periods.shape[-1]) / periods.repeat(len(_ORDERS), axis=-1)
    turns = sites[..., None] * frequency + 0.25 * (np.arange(frequency.shape[-1]) % 2 + nu)
    waves = np.sin(2 * np.pi * turns) * (2 * np.pi * frequency) ** nu
    return np.concatenate([waves, np.full((*waves.shape[:-1], 1), nu == 0)], axis=-1)


def _regress(waves: Floats, values: Floats, group: Indices, n_groups: int) -> Any:
    """The coefficients (groups, K, D). Where the sites leave a choice, overtones are spared."""
    k, columns = waves.shape[1], np.hstack([waves, values]).T.copy()
    normal = np.zeros((n_groups, k, len(columns)))
    for a in range(k):
        for b in range(a, len(columns)):
            normal[:, a, b] = np.bincount(group, columns[a] * columns[b], n_groups)
    square = normal[..., :k] + np.triu(normal[..., :k], 1).transpose(0, 2, 1)
    return np.linalg.solve(square + _RIDGE * np.diag(np.resize(_ORDERS, k) ** 6), normal[..., k:])


class Cycles:
    """The harmonics of each segment. One with too few sites takes those of its whole series."""

    def __init__(self, curves: Curves) -> None:
        assert curves.season is not None and curves.periods is not None
        self._curves, season = curves, curves.season
        periods = np.broadcast_to(curves.periods, (len(season), curves.periods.shape[1]))
        self._periods = np.where(periods > 0, periods, 1.0)
        self._low, self._high = _with_limits(season, curves.valid)[1]
        room = 1e-4 * (self._high - self._low)
        inside = ((season > self._low + room) & (season < self._high - room)).all(axis=2)
        self._usable = curves.valid | (inside & (self._segment_at(curves.x) == curves.segment))
        self._first = curves.first_segments()
        self._owner = np.repeat(np.arange(len(season)), np.diff(self._first))

        row, index = np.nonzero(self._usable)
        group, values = self._first[row] + curves.segment[row, index], season[row, index]
        waves = _waves(curves.sites[row, index], self._periods[row])
        self._coefficients = _regress(waves, values, row, len(season))[self._owner]
        rest = values - np.einsum("nk,nkd->nd", waves, self._coefficients[group])
        own = _regress(waves, rest, group, len(self._owner))
        self._coefficients += own
        # Something is left only where the cycle changes without a jump.
        self._misfit = np.zeros(season.shape)
        self._misfit[row, index] = rest - np.einsum("nk,nkd->nd", waves, own[group])

    def _segment_at(self, targets: Floats) -> Floats:
        """Exactly at a jump, it is a half."""
        level = self._curves.segment[..., None].astype(float)
        return self._curves._replace(fitted=level, slope=0 * level).at(targets)[..., 0]

    def at(self, targets: Floats, nu: int = 0) -> Floats:
        """Derivative `nu` (S, T, D) at the offsets `targets` (1 or S, T)."""
        curves = self._curves
        if not len(self._owner):
            return np.full((len(curves.valid), targets.shape[1], curves.fitted.shape[2]), np.nan)
        segment = np.nan_to_num(self._segment_at(targets))
        groups = (self._first[:-1, None] + segment).clip(max=len(self._owner) - 1)
        coefficients = 0.5 * self._coefficients[np.floor(groups).astype(int)]
        coefficients += 0.5 * self._coefficients[np.ceil(groups).astype(int)]
        sites = np.where(np.isfinite(targets), targets, np.nan) * curves.unit
        misfit = curves._replace(fitted=self._misfit, slope=0 * self._misfit, valid=self._usable)

        def derivative(order: int) -> Floats:
            waves = _waves(sites, self._periods[:, None], order)
            return np.einsum("stk,stkd->std", waves, coefficients) + misfit.at(targets, order)

        cycle = derivative(0)
        if nu == 0:
            return cycle.clip(self._low, self._high)
        return derivative(nu) * ((cycle >= self._low) & (cycle <= self._high))

    def shapes(self) -> tuple[Floats, Floats, Floats]:
        """Of each segment's longest cycle: its period (G,), its amplitude and a peak (G, D)."""
        longest = int(self._periods.max(axis=0, initial=0).argmax())
        periods = self._periods[self._owner, longest]
        harmonics = len(_ORDERS) * longest + np.arange(len(_ORDERS))
        coefficients = self._coefficients[:, [*harmonics, -1]]
        waves = _waves(np.arange(_PHASES) / _PHASES, np.ones(1))
        amplitude, phase = np.empty((2, len(periods), coefficients.shape[2]))
        for start in range(0, len(periods), _BATCH):
            part, rows = slice(start, start + _BATCH), self._owner[start : start + _BATCH]
            cycle: Any = waves @ coefficients[part]
            phase[part] = cycle.argmax(axis=1) / _PHASES
            amplitude[part] = 0.5 * np.ptp(cycle.clip(self._low[rows], self._high[rows]), axis=1)
        return periods, amplitude, np.where(amplitude > 0, phase, np.nan) * periods[:, None]
