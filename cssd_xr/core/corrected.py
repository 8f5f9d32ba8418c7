"""Taking the steps out of a series.

The sum of a fit's jumps would not do. Snow that builds up on an antenna and slides off at once is
one jump, though the station is where it was. So such excursions are set aside, and the default's
model estimates the other steps together, under a trend that runs on through them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.inference.jumps import KNOWN, LEVEL
from .curves import Curves, Indices
from .data import make_data, pick
from .families import link, link_curves, link_part, unlink
from .method import Method
from .model import estimate
from .solve import used_slots, values_of

REACHES, LEAST_REACH = (0.1, 0.02), 10
"""A jump is judged by these shares of the sites on each side. An excursion takes half as many. A
small one shows only within the shorter reach, over which the baseline wanders less."""

BACK = 0.2
"""The trend is back at its baseline within this share of its greatest distance near the jump."""


def corrected(
    family: str, curves: Curves, y: Floats, explained: Floats, jumps: Sequence[Any], common: Any = 0
) -> Floats:
    """`y` (S, N, D) at the level of its last segment, or NaN where there is no fit.

    `explained` is the part of y that the season and covariates make, and `common` a pool's signal.
    `jumps` are `jump_index`, `jump_kind` and `jump_duration` (S, K), or None if they are not known.
    """
    kinds, durations = np.zeros(curves.valid.shape, int), np.zeros(curves.valid.shape)
    for at_samples, given in zip((kinds, durations), jumps[1:], strict=True):
        if given is not None:
            row, slot = np.nonzero(jumps[0] >= 0)
            at_samples[row, jumps[0][row, slot].astype(int)] = given[row, slot]
    explained = link_part(family, curves.fitted, explained) + common
    found = _corrected(link_curves(family, curves), link(family, y), explained, kinds, durations)
    return unlink(family, found)


def _corrected(
    curves: Curves, y: Floats, explained: Floats, kinds: Indices, durations: Floats
) -> Floats:
    values = np.where(np.isfinite(y), y - explained, np.nan_to_num(curves.fitted))
    values[~curves.valid] = np.nan
    steps: dict[int, Floats] = {}
    ramps: list[tuple[int, Indices]] = []
    sites = np.broadcast_to(curves.x, curves.valid.shape)
    order = np.broadcast_to(np.argsort(curves.x, axis=1, kind="stable"), sites.shape)
    for row in np.flatnonzero(np.diff(curves.first_segments()) > 1).tolist():
        x, listed = sites[row], order[row]
        listed = listed[curves.valid[row, listed]]
        after = np.flatnonzero(np.diff(curves.segment[row, listed])) + 1
        own = x[listed], np.nan_to_num(curves.fitted[row, listed]), values[row, listed]
        lasting, away = _lasting(*own, after, kinds[row, listed[after]])
        values[row, listed[away]] = np.nan
        spans = durations[row, listed[after]] * np.isin(after, lasting) / curves.unit
        for run in _ramps(x[listed], after, spans):
            values[row, listed[run][1:-1]] = np.nan
            ramps.append((row, listed[run]))
        if len(lasting):
            steps[row] = 0.5 * (x[listed[lasting - 1]] + x[listed[lasting]])

    result = _without_refused(curves, y)
    is_flat: Any = ~np.nan_to_num(curves.slope).any(axis=(1, 2))
    for model, chosen in ("constant", is_flat), ("spline", ~is_flat):
        if len(rows := np.array([row for row in steps if chosen[row]], np.intp)):
            known = [steps[row] for row in rows]
            result[rows] += _later_steps(pick(curves.x, rows), values[rows], known, model)
    for row, ramp in ramps:  # The corrected trend runs straight from one end to the other.
        x, rest = sites[row, ramp, None], y[row, ramp] - curves.fitted[row, ramp]
        first, last = (result[row, ramp] - rest)[[0, -1]]
        result[row, ramp] = rest + first + (last - first) * (x - x[0]) / (x[-1] - x[0])
    return result


def _ramps(x: Floats, after: Indices, durations: Floats) -> Iterator[slice]:
    """The samples on each ramp, and one beyond each end. Its middle lies in the jump's gap."""
    bounds = np.r_[0, after, len(x)]
    for k in np.flatnonzero(durations > 0):
        first = np.searchsorted(x, x[after[k] - 1] - 0.499 * durations[k], "right") - 1
        last = np.searchsorted(x, x[after[k]] + 0.499 * durations[k])
        yield slice(max(first, bounds[k]), min(last + 1, bounds[k + 2]))


def at_last_level(curves: Curves, y: Floats) -> Floats:
    """`y` (S, N, D) less the steps of a fit by levels, just as they were fitted."""
    last = np.where(curves.valid, curves.x, -np.inf).argmax(axis=1)
    steps = curves.fitted - curves.fitted[np.arange(len(y)), last][:, None]
    return _without_refused(curves, y) - steps


def _without_refused(curves: Curves, y: Floats) -> Floats:
    """A sample that was refused although it has values holds a code for "missing"."""
    refused = ~curves.valid & (np.isfinite(y).all(axis=2) | (curves.segment < 0))
    return np.where(refused[..., None], np.nan, y)


def _lasting(
    x: Floats, trend: Floats, values: Floats, after: Indices, kinds: Indices
) -> tuple[Indices, Flags]:
    """The jumps `after` that are steps and part of no excursion, and the samples in excursions."""
    away, is_known = np.zeros(len(x), bool), kinds & KNOWN > 0
    moves = (kinds == 0) | (kinds & LEVEL > 0)
    noise = np.median(abs(values - trend), axis=0) + 1e-9 * np.ptp(trend, axis=0) + 1e-300
    # A stiff trend does not follow an excursion, so the smoothed data have their say too.
    windows = sliding_window_view(np.pad(values, [(2, 2), (0, 0)], "edge"), 5, axis=0)
    for curve in trend, np.sort(windows)[..., 2]:
        for at in after[moves & ~is_known]:
            clearest = (np.ptp(curve[max(at - 3, 0) : at + 3], axis=0) / noise).argmax()
            for reach in {max(int(share * len(x)), LEAST_REACH) for share in REACHES}:
                span = _excursion(x, curve[:, clearest], at, reach)
                if not ((after >= span.start) & (after <= span.stop) & is_known).any():
                    away[span] = True
    return after[is_known | (moves & ~away[after] & ~away[after - 1])], away


def _excursion(x: Floats, trend: Floats, at: int, reach: int) -> slice:
    """The samples next to a jump at which the trend leaves a baseline that both sides share."""
    low, high, lag, nothing = max(at - reach, 0), min(at + reach, len(x)), reach // 3, slice(0, 0)
    pairs = np.r_[low : at - lag, at : high - lag]
    pairs = pairs[x[pairs + lag] > x[pairs]]
    if not len(pairs):
        return nothing
    drift = np.median((trend[pairs + lag] - trend[pairs]) / (x[pairs + lag] - x[pairs]))
    level = trend[low:high] - drift * (x[low:high] - x[at])
    at -= low
    distance = abs(level - np.median(level))
    tolerance = BACK * distance[max(at - lag // 3, 0) : at + lag // 3].max()
    away = distance > tolerance
    before, after = level[:at][~away[:at]], level[at:][~away[at:]]
    if 2 * len(before) < at or 2 * len(after) < len(level) - at:
        return nothing
    if abs(np.median(after) - np.median(before)) > tolerance:
        return nothing
    return slice(low + at - away[:at][::-1].argmin(), low + at + away[at:].argmin())


def _later_steps(x: Floats, values: Floats, steps: list[Floats], model: str) -> Floats:
    """At each sample (S, N, D), the sum of the steps that come after it."""
    known = np.full((len(steps), slots := max(map(len, steps))), np.nan)
    for row, own in enumerate(steps):
        known[row, : len(own)] = own
    data = make_data(x, values, None, known)
    results = estimate(data, Method.default(model), price=np.full(1, np.inf), slots=slots)[1]
    used, sizes = used_slots(results), np.zeros((len(steps), slots + 1, values.shape[2]))
    sizes[used] = values_of(results.jumps[used])[:, records.SIZE]
    later = sizes[:, ::-1].cumsum(axis=1)[:, ::-1]
    found = np.take_along_axis(later, results.segment[..., None].clip(0), axis=1)
    return np.where(results.segment[..., None] < 0, np.nan, found)
