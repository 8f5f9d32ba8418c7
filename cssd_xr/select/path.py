"""Every number of jumps up to a limit, or every optimum in a range of penalties."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..core.axis import Axis
from ..core.data import Data, OneSeries, pick
from ..core.method import Method
from ..core.result import Fit, explain_failure
from ..core.solve import MOST_BYTES, Prepared, check_table, gamma_per_penalty, prepare, solve
from ..cube.call import Call
from ..cube.fitting import as_data, jump_slots, map_fits, unpack
from ..cube.inputs import Cube
from ..cube.layout import JUMP, OF_FIT, OF_PATH, PATH
from ..cube.passes import Analysis, Arrays, Variables
from ..cube.result import assemble
from ..kernels import records
from ..kernels.compiler.arrays import Floats
from ..kernels.records import Results
from ..options.request import Request
from ..options.values import read_count, read_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Rows = NDArray[np.int64]
_BYTES_PER_VALUE = 24
_CLOSE = 1e-11  # relative difference below which a third optimum merely ties with two others


class Path(tuple[Fit, ...]):
    """The fits that `path` returns."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the optimal number of jumps against the penalty, on `ax` or in a new figure.

        Examples
        --------
        >>> from cssd_xr import path
        >>> import matplotlib.pyplot as plt
        >>> path(None, [0, 0, 3, 3, 4, 4], model="constant", max_jumps=2).plot().get_xlabel()
        'penalty'
        >>> plt.close()
        """
        from ..output.choice_plots import draw_path

        steps = np.array([(fit.n_jumps, *(fit.penalty_range or ())) for fit in self])
        n_jumps, low, high = steps.T[:, None]
        return draw_path(n_jumps, low, high, ax)

    def __repr__(self) -> str:
        lines = [f"<Path: {len(self)} fits>", "  n_jumps   objective  optimal for penalties"]
        for fit in self:
            low, high = fit.penalty_range or (np.nan, np.nan)
            span = "none" if np.isnan(low) else f"{low:.4g} to {high:.4g}"
            lines.append(f"  {fit.n_jumps:7}  {fit.objective:10.6g}  {span}")
        return "\n".join(lines if len(lines) <= 24 else [*lines[:18], "      ...", *lines[-4:]])


def trace_series(series: OneSeries, request: Request, keywords: Mapping[str, Any]) -> Path:
    method, (smoothness, extent) = Method.of(request), request.parameters(keywords)
    extent = read_extent(method, extent, len(series.y))
    if smoothness is not None:
        smoothness = np.array([read_value(method.smoothness_name, smoothness, series.axis.is_time)])
    if method.counted:
        extent = min(extent, len(series.y))
    problem, results, ranges, n_fits = trace(series.data, method, smoothness, extent, None, None)
    if not n_fits[0]:
        status, n_valid = map(int, results.summary[0, [records.STATUS, records.N_VALID]])
        raise ValueError(explain_failure(series, problem, status, n_valid))
    if method.robust or method.period is not None:
        # The `params` of such fits have always named their count, not their penalty.
        problem = problem._replace(method=problem.method.by_count())
    fits = Path(Fit(series, problem, results, row) for row in range(n_fits[0]))
    for fit, (low, high) in zip(fits, ranges[0].tolist(), strict=False):
        fit.penalty_range = low, high
    return fits


@dataclass(frozen=True)
class Tracing(Analysis):
    """The path of each series of a cube."""

    method: Method
    extent: Any
    path_slots: int
    slots: int

    @classmethod
    def of(cls, call: Call, keywords: Mapping[str, Any]) -> "Tracing":
        cube, method = call.cube, call.method
        extent = read_extent(method, call.request.parameters(keywords)[1], cube.n_samples)
        if method.counted:
            return cls(method, extent, extent + 1, jump_slots(cube, keywords, extent))
        size = read_count("path_slots", keywords["path_slots"], least=1)
        return cls(method, extent, size, jump_slots(cube, keywords, 0))

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        sizes = {JUMP: self.slots, PATH: self.path_slots}
        return map_fits(self._rows, cube, self.method, OF_FIT | OF_PATH, sizes)

    def _rows(self, axis: Axis, origin: Any, smoothness: Any, price: None, **rows: Any) -> Arrays:
        data = as_data(**rows)
        found = trace(data, self.method, smoothness, self.extent, self.path_slots, self.slots)
        ranges = {"penalty_min": found.ranges[..., 0], "penalty_max": found.ranges[..., 1]}
        fits = unpack(data.block.y, found.problem, found.results, axis, origin)
        return fits | ranges | {"n_fits": found.n_fits}

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        return assemble(cube, self.method, variables, keywords, {PATH: np.arange(self.path_slots)})


def read_extent(method: Method, extent: Any, n_samples: int) -> Any:
    """A checked `max_jumps`, or a checked pair of prices."""
    if extent is None:
        raise ValueError("A path needs max_jumps=10, say, or a range such as penalty=(5, 500).")
    if method.counted:
        check_table(extent := read_count("max_jumps", extent, least=0), n_samples)
        return extent
    name = method.price_name
    if method.algorithm == "binseg":
        raise ValueError(f"A range for {name}= needs an exact search. Use max_jumps with binseg.")
    if np.shape(extent) != (2,):
        raise ValueError(f"{name}={extent!r} must be a range for a path, such as (5, 500).")
    low, high = (read_value(name, end, False) for end in extent)
    if low > high:
        raise ValueError(f"{name}={extent!r} runs backwards. Give the lower end first.")
    return low, high


class Paths(NamedTuple):
    problem: Prepared
    results: Results  # K rows per series
    ranges: Floats  # (S, K, 2)
    n_fits: _Rows  # (S,), which may exceed K


def trace(
    data: Data,
    method: Method,
    smoothness: Floats | None,
    extent: Any,
    path_slots: int | None,
    jump_slots: int | None,
) -> Paths:
    """The paths of a block of series. Slots that are None grow to hold everything."""
    problem = prepare(data, method.by_count(), smoothness, np.zeros((1, 1)))
    n_known = data.block.known.shape[1]
    if method.counted:
        _check_size(data, extent + 1)
        problem = problem._replace(prices=np.arange(extent + 1.0)[None])
        results = solve(problem, extent + n_known if jump_slots is None else jump_slots)
        losses = results.summary[:, records.LOSS].reshape(-1, extent + 1)
        ranges = _ranges_of_counts(problem, losses)
        return Paths(problem, results, ranges, np.isfinite(losses).sum(axis=1))

    problem = problem._replace(method=method if problem.method.paper else method.by_bandwidth())
    ends = np.broadcast_to(np.array(extent, float), (len(data.block.y), 2))
    if method.paper:
        p = solve(problem._replace(prices=np.full((1, 1), np.inf)), 0, False).summary[:, records.P]
        ends = ends / gamma_per_penalty(method, p)[:, None]
    ranges, counts = _every_optimum(problem, ends)
    n_fits = (counts >= 0).sum(axis=1)
    size = path_slots or counts.shape[1]
    ranges = np.pad(ranges, ((0, 0), (0, size), (0, 0)), constant_values=np.nan)[:, :size]
    _check_size(data, size)
    low, high = ranges[..., 0], ranges[..., 1]
    inside = np.where(np.isinf(high), 2 * low + 1, 0.5 * (low + high))
    factor = gamma_per_penalty(problem.method, problem.smoothness)[:, None]
    problem = problem._replace(prices=inside * factor)
    most = int(counts.max(initial=0)) + n_known
    results = solve(problem, most if jump_slots is None else jump_slots)
    status = results.summary[:, records.STATUS]
    status[(np.isnan(inside) & (n_fits > 0)[:, None]).ravel()] = records.NOT_COMPUTED
    status[np.repeat(n_fits > size, size)] = records.MORE_JUMPS_THAN_SLOTS
    return Paths(problem, results, ranges, n_fits)


def _check_size(data: Data, n_fits: int) -> None:
    _, n_samples, n_components = data.block.y.shape
    if n_fits * (n_samples * n_components + 2 * n_fits) * _BYTES_PER_VALUE > MOST_BYTES:
        raise ValueError(
            f"A path of {n_fits} or more fits of {n_samples} samples is beyond the limit of "
            f"{MOST_BYTES // 2**30} GiB. Lower max_jumps, or raise the lower end of penalty=."
        )


def _optima(problem: Prepared, rows: _Rows, penalties: Floats) -> tuple[Floats, Floats]:
    """Number of found jumps and loss of the optimum of each listed series at its own penalty."""
    problem = problem._replace(method=problem.method.by_penalty())
    batches = 1 + len(rows) * problem.data.block.y[:1].size // 2**22
    prices = penalties * gamma_per_penalty(problem.method, pick(problem.smoothness, rows))
    summaries = [
        solve(problem.at(rows[part], prices[part]), 0, curves=False).summary
        for part in np.array_split(np.arange(len(rows)), min(batches, len(rows)))
    ]
    summary = np.concatenate(summaries)
    return summary[:, records.N_FOUND], summary[:, records.LOSS]


def _every_optimum(problem: Prepared, ends: Floats) -> tuple[Floats, Floats]:
    """CROPS (Haynes, Eckley and Fearnhead), for all series and all open intervals at once.

    Two optima cost the same at one penalty. Either they are neighbours on the path, or the
    optimum at that penalty is a new one between them. Returns ranges (S, K, 2) and counts (S, K).
    """
    n_series = len(ends)
    rows = np.arange(n_series)
    few = np.stack([rows, *_optima(problem, rows, ends[:, 1])])
    many = np.stack([rows, *_optima(problem, rows, ends[:, 0])])
    found = [few[:, few[1] >= 0], many[:, (many[1] > few[1]) & (few[1] >= 0)]]
    while (open_ := (many[1] - few[1] > 1) & (few[1] >= 0)).any():
        few, many = few[:, open_], many[:, open_]
        penalties = (few[2] - many[2]) / (many[1] - few[1])
        middle = np.stack([few[0], *_optima(problem, few[0].astype(np.int64), penalties)])
        level = few[2] + penalties * few[1]
        new = middle[2] + penalties * middle[1] < level * (1 - _CLOSE)
        new &= (few[1] < middle[1]) & (middle[1] < many[1])
        found.append(middle[:, new])
        few, many = np.hstack([few[:, new], found[-1]]), np.hstack([found[-1], many[:, new]])
        _check_size(problem.data, sum(part.shape[1] for part in found) // n_series)

    optima = np.hstack(found)
    row, count, loss = optima[:, np.lexsort(optima[1::-1])]
    row = row.astype(np.int64)
    place = np.arange(len(row)) - np.searchsorted(row, row)
    counts = np.full((n_series, place.max(initial=0) + 1), -1.0)
    ranges = np.full((*counts.shape, 2), np.nan)
    counts[row, place], ranges[row, place] = count, ends[row]
    later = np.flatnonzero(place)
    crossing = (loss[later - 1] - loss[later]) / (count[later] - count[later - 1])
    ranges[row[later], place[later], 1] = ranges[row[later], place[later] - 1, 0] = crossing
    return ranges, counts


def _ranges_of_counts(problem: Prepared, losses: Floats) -> Floats:
    """For each count, the penalties at which it beats every other, also those beyond the path."""
    counts = np.arange(losses.shape[1])
    exact = problem.method.algorithm != "binseg"
    floor = _lowest_penalty(problem, losses) if exact else np.zeros(len(losses))
    ranges = np.empty((*losses.shape, 2))
    for k in counts:
        savings = (losses[:, k, None] - losses) / np.where(counts == k, 1, counts - k)
        ranges[:, k, 0] = np.fmax(floor, np.fmax.reduce(savings[:, k:], axis=1))
        ranges[:, k, 1] = np.fmin.reduce(savings[:, :k], axis=1, initial=np.inf)
    ranges[np.isnan(losses) | (ranges[..., 0] > ranges[..., 1])] = np.nan
    return ranges


def _lowest_penalty(problem: Prepared, losses: Floats) -> Floats:
    """The penalty below which the optimum has more jumps than the path.

    It is lowered until such an optimum appears, then raised to where that one stops winning.
    """
    most = losses.shape[1] - 1
    floor = np.zeros(len(losses))
    rows = np.flatnonzero(losses[:, -1] > 0)
    last_saving = losses[rows, -2] - losses[rows, -1] if most else losses[rows, 0]
    penalties = 0.8 * np.maximum(last_saving, 0.0)
    while len(rows):
        count, loss = _optima(problem, rows, penalties)
        extra = np.maximum(count[:, None] - np.arange(most + 1), 1)
        crossing = ((losses[rows] - loss[:, None]) / extra).min(axis=1)
        rises = (count > most) & (crossing > floor[rows])
        sinks = (count <= most) & (floor[rows] == 0) & (penalties > 0)
        floor[rows[rises]] = crossing[rises]
        lower = np.where(penalties > _CLOSE * losses[rows, -1], penalties / 2, 0.0)
        rows, penalties = rows[rises | sinks], np.where(rises, crossing, lower)[rises | sinks]
    return floor
