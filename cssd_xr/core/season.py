"""The cycle of a finished fit at any site, recovered from its values at the samples."""

from typing import Any

import numpy as np

from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.model.state import HARMONICS
from .curves import Curves, Indices

MARGIN = 0.25
"""At phases without data, a cycle leaves its observed range by at most this share of it."""

_RIDGE, _PHASES, _BATCH = 1e-8, 366, 2048
_ORDERS = np.arange(1, HARMONICS + 1).repeat(2)


def limits_of(season: Floats, valid: Flags) -> tuple[Floats, Floats]:
    """The least and the greatest value (S, 1, D) that each cycle may take."""
    seen = np.where(valid[..., None], season, np.nan)
    low = np.fmin.reduce(seen, axis=1, keepdims=True, initial=np.nan)
    high = np.fmax.reduce(seen, axis=1, keepdims=True, initial=np.nan)
    return low - MARGIN * (high - low), high + MARGIN * (high - low)


def limited(season: Floats, valid: Flags) -> Floats:
    """Harmonics that only saw the summers would swing far out in winter."""
    return season if valid.all() else season.clip(*limits_of(season, valid))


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
        self._low, self._high = limits_of(season, curves.valid)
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
        coefficients = self._coefficients[
            :, [*len(_ORDERS) * longest + np.arange(len(_ORDERS)), -1]
        ]
        waves = _waves(np.arange(_PHASES) / _PHASES, np.ones(1))
        amplitude, phase = np.empty((2, len(periods), coefficients.shape[2]))
        for start in range(0, len(periods), _BATCH):
            part, rows = slice(start, start + _BATCH), self._owner[start : start + _BATCH]
            cycle: Any = waves @ coefficients[part]
            phase[part] = cycle.argmax(axis=1) / _PHASES
            amplitude[part] = 0.5 * np.ptp(cycle.clip(self._low[rows], self._high[rows]), axis=1)
        return periods, amplitude, np.where(amplitude > 0, phase, np.nan) * periods[:, None]


def with_season(curves: Curves, targets: Floats, nu: int) -> Floats:
    """As `Curves.at`, plus the cycle if there is one."""
    trend = curves.at(targets, nu)
    return trend if curves.season is None else trend + Cycles(curves).at(targets, nu)
