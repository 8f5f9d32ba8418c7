"""The passes of a fit with ``common="neighbours"``.

Each pass but the last fits every station, and gathers their anomalies. From those,
each pool gives each of its stations a guide for the next pass (`network.py`).
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.axis import Axis
from ..core.data import Data, pick
from ..core.method import KINDS, Method
from ..core.model import estimate
from ..core.regression import compile_regression, inliers, refit
from ..core.solve import Prepared, fit_data, jumps_of, samples_around, used_slots
from ..cube.fitting import as_data, fit_operands, operands_of, products_of, unpack
from ..cube.inputs import Cube
from ..cube.layout import JUMP, OF_FIT
from ..cube.passes import (
    SUMMARY,
    Analysis,
    Arrays,
    Operand,
    Product,
    Reduction,
    Variables,
    as_outcome,
    map_rows,
    once,
)
from ..cube.result import assemble
from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.records import Results
from ..options.request import BANK, MODELS
from ..options.table import NEIGHBOURS
from ..options.values import warn
from .model import FEWEST_POOLED
from .network import Guide, Network, Steps
from .passes import Products, gathered
from .sampling import Plan, key_operands, keys_of, rows_of, serves_all

MOST_STATIONS = 20_000
"""In a pool. The search for neighbours compares all pairs."""

REFITS = 2
"""Of fits less a reference, before the last. The second takes a third off the error of a trend."""

BATCH_VALUES = 2**20
"""Stations are fitted so many values at a time, since a fit needs a dozen arrays of that size."""

_OF_A_NETWORK = "pool_model", "common", "common_weight"

GuidesByNumber = Mapping[int, Guide]


@dataclass(frozen=True)
class NetworkFitting(Analysis):
    plan: Plan
    method: Method
    slots: int

    def __post_init__(self) -> None:
        if self.plan.references is not None:
            raise ValueError(
                f"reference= and common={NEIGHBOURS!r} exclude each other: the neighbours are "
                "corrected, so they need not be quiet. Leave one out."
            )
        if (most := int(self.plan.sizes.max())) < FEWEST_POOLED:
            raise ValueError(
                f"common={NEIGHBOURS!r} needs a pool of at least {FEWEST_POOLED} series, but the "
                f"largest has {most}. Add series, join groups, or fit without pool=."
            )
        if most > MOST_STATIONS:
            raise ValueError(
                f"common={NEIGHBOURS!r} takes at most {MOST_STATIONS:,} series in a pool, but one "
                f"has {most:,}. Give groups=, such as regions, or leave out common=."
            )

    @property
    def dims(self) -> dict[Hashable, int]:
        """A station's number counts along these."""
        return self.plan.apart | self.plan.pooled

    @property
    def reductions(self) -> list[Reduction]:
        rounds = [partial(_guides, self.method, warns=k == REFITS) for k in range(REFITS + 1)]
        return [
            Reduction(f"Comparing {k}/{len(rounds)}", self._summarise, _joined, conclude)
            for k, conclude in enumerate(rounds, 1)
        ]

    def part_of(self, outcome: Any, region: Mapping[Hashable, slice]) -> Any:
        if outcome is None:
            return None
        numbers = np.arange(math.prod(self.dims.values())).reshape(list(self.dims.values()))
        wanted = numbers[tuple(region.get(dim, slice(None)) for dim in self.dims)]
        return {number: outcome[number] for number in wanted.ravel().tolist() if number in outcome}

    def _guidance(self, cube: Cube, guides: xr.DataArray) -> dict[str, Operand]:
        return {"number": Operand(cube.numbers(self.dims)), "guides": Operand(guides)}

    def _summarise(self, cube: Cube, earlier: xr.DataArray) -> Variables:
        operands = operands_of(cube) | self._guidance(cube, earlier) | key_operands(self.plan, cube)
        return map_rows(self._survey_rows, operands, {SUMMARY: Product([], object)}, {})

    def _survey_rows(
        self, *, number: Any, guides: Any, place: Any, groups: Any, **data: Any
    ) -> Arrays:
        n_series, order = len(data["y"]), ascending(data["x"][0])
        key = np.broadcast_to(keys_of(self.plan, place, groups), n_series)
        number, parts = np.broadcast_to(number, n_series), []
        for rows, some in _batches(np.flatnonzero(key >= 0), data):
            own = [(guides[0] or {}).get(each) for each in number[rows].tolist()]
            anomalies, steps = survey(given := as_data(**some), own, self.method)
            none = np.empty((1, len(order), 0))
            covariates = none if given.covariates is None else given.covariates[:, order]
            part = {"number": number[rows], "key": key[rows], "x": data["x"][:, order]}
            parts.append(part | {"anomalies": anomalies, "steps": steps, "covariates": covariates})
        return {SUMMARY: once(_joined(parts), n_series)}

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        operands = fit_operands(cube) | self._guidance(cube, outcome)
        products = products_of(cube, self.method, [*OF_FIT, *_OF_A_NETWORK], along_path=False)
        rows = partial(self._fit_rows, cube.axis, products)
        return map_rows(rows, operands, products, {JUMP: self.slots})

    def _fit_rows(self, axis: Axis, products: Products, *, guides: Any, **operands: Any) -> Arrays:
        batches = _batches(np.arange(n_series := len(operands["y"])), operands)
        parts = ((rows, self._fit_batch(axis, guides[0], **some)) for rows, some in batches)
        return gathered(parts, products, n_series)

    def _fit_batch(
        self, axis: Axis, guides: GuidesByNumber, number: Any, origin: Any, **data: Any
    ) -> Arrays:
        smoothness, price = data.pop("smoothness"), data.pop("price")
        given, prices = as_data(**data), None if price is None else price[:, None]
        number = np.broadcast_to(number, len(given.block.y))
        own = [guides.get(each) for each in number.tolist()]
        fit = fit_stations(given, own, self.method, smoothness, prices, self.slots)
        common, problem, results = fit
        found = unpack(given.block.y - common, problem, results, axis, origin)
        model = np.full(len(own), MODELS.index(self.method.model))
        weight = np.where(common.any(axis=1), 1.0, np.nan)  # Each signal has its gain already.
        return found | {"common": common, "pool_model": model, "common_weight": weight}

    def warm_up(self, cube: Cube) -> None:
        self._summarise(cube, as_outcome(None))
        self.apply(cube, as_outcome({}))
        compile_regression()

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        record = self.plan.record(cube) | {"common": NEIGHBOURS}
        return assemble(cube, self.method, variables, keywords, {}, record)


def _batches(rows: Any, operands: Mapping[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Some of the rows at a time, with their operands."""
    size = max(BATCH_VALUES // max(operands["y"][0].size, 1), 1)
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        yield some, rows_of(operands, some)


def _joined(summaries: Iterable[Arrays]) -> Arrays | None:
    """Each array has a row per station. The sites, and covariates that all share, have one."""
    if len(parts := list(summaries)) < 2:
        return parts[0] if parts else None
    first, whole = parts[0], Arrays()
    for name in first:
        if name in ("x", "covariates") and serves_all(parts, name):
            whole[name] = first[name]
        else:
            shape = first[name].shape[1:]
            rows = [np.broadcast_to(part[name], (len(part["key"]), *shape)) for part in parts]
            whole[name] = np.concatenate(rows)
    return whole


def _guides(
    method: Method, summary: Arrays | None, earlier: GuidesByNumber | None, warns: bool
) -> GuidesByNumber:
    """Stations are taken in the order of their numbers, so that chunks change nothing."""
    if summary is None:
        return {}
    guides: dict[int, Guide] = {}
    order = np.argsort(summary["number"])
    has_data = np.array([np.count_nonzero(~np.isnan(a[:, 0])) > 1 for a in summary["anomalies"]])
    # Who takes part is settled in the first round, since the neighbours refer to it.
    takes_part = has_data if earlier is None else np.isin(summary["number"], list(earlier))
    order = order[takes_part[order]]
    for key in np.unique(summary["key"]):
        if len(rows := order[summary["key"][order] == key]) >= FEWEST_POOLED:
            numbers = summary["number"][rows].tolist()
            network = Network(
                summary["x"][0],
                summary["anomalies"][rows],
                [steps_in(summary["steps"][row]) for row in rows],
                pick(summary["covariates"], rows),
                None if earlier is None else [earlier[number] for number in numbers],
            )
            guides |= dict(zip(numbers, network.guides(method), strict=True))
    n_alone = has_data.sum() - sum(guide.gain > 0 for guide in guides.values())
    if warns and n_alone > 0:
        warn(
            f"{n_alone} of {has_data.sum()} series have no neighbours, so each was judged by "
            f"itself and its common is 0. A series needs a pool of {FEWEST_POOLED} with data, in "
            "which two others rise and fall with it."
        )
    return guides


# Fitting a block of stations, each by the guide that its network has given it.

SURVEY_RATE = 0.3
"""Of the fits that only serve the references, once there are any. A false jump in a neighbour does
little harm, since its size comes out near 0."""

JOINT_JUMPS = 64
"""So many jumps of a station, its largest, take part in the joint fit."""

_MOST_FLOAT32 = 1e30
"""Larger anomalies count as missing, since they are kept as float32."""

_PLACES = [records.JUMP_AFTER, records.JUMP_EARLIEST, records.JUMP_LATEST]

Guides = Sequence[Guide | None]


SURVEYED = "level", "season"
"""The network is corrected by steps, so its survey seeks no ramps."""


def ascending(x: Floats) -> Integers:
    """The samples that have a site, in the order of the sites."""
    order = np.argsort(x, kind="stable")
    return order[np.isfinite(x[order])]


def survey(data: Data, guides: Guides, method: Method) -> tuple[Floats, Floats]:
    """The anomalies (S, N, D) on the ascending sites, and the jumps as `steps_in` reads them.

    Of the caller's `method` only the model counts, so that no price changes the references.
    """
    model = {name: getattr(method, name) for name in ("period", "x_unit", "has_covariates")}
    method, price = Method.default(method.model, changes=SURVEYED, **model), None
    if any(guides):
        method, price = method.by_rate(), np.array([SURVEY_RATE])
    slots, order = min(JOINT_JUMPS, data.block.y.shape[1]), ascending(data.block.x[0])
    tuned, results = estimate(_guided(data, guides, True)[0], method, None, price, slots)
    _unmark_forced(data, guides, results)
    rest = data.block.y - results.fitted - sum(a for a in (tuned.season, tuned.effect) if a.size)
    rest[~(results.valid & (abs(rest) < _MOST_FLOAT32).all(axis=2))] = np.nan

    rank = np.zeros(rest.shape[1])
    rank[order] = np.arange(len(order))
    row, slot = used_slots(results)
    jumps, steps = results.jumps[row, slot], np.full((len(rest), slots, 4 + rest.shape[2]), np.nan)
    is_known = jumps[:, records.JUMP_KIND].astype(int) & KINDS["known"]
    sizes = jumps[:, _values(records.SIZE, rest.shape[2])].clip(-_MOST_FLOAT32, _MOST_FLOAT32)
    steps[row, slot] = np.c_[rank[jumps[:, _PLACES].astype(int)], is_known, sizes]
    return rest[:, order].astype(np.float32), steps


def steps_in(table: Floats) -> Steps:
    """From one station's rows of what `survey` gives."""
    table = table[~np.isnan(table[:, 0])]
    after, earliest, latest, is_known = table[:, :4].astype(int).T
    return Steps(after, earliest, latest, table[:, 4:], is_known > 0)


def fit_stations(
    data: Data,
    guides: Guides,
    method: Method,
    smoothness: Floats | None,
    prices: Floats | None,
    slots: int,
) -> tuple[Floats, Prepared, Results]:
    """The shared signal (S, N, D) of each, and the fit of the rest, as `fit_data` gives it."""
    # An exact search keeps to its own optimum, and a minimum size holds for every jump.
    forces = method.algorithm == BANK and method.min_size == 1 and "level" in method.changes
    forces = forces and (prices is None or not np.isinf(prices).all())
    searched, common = _guided(data, guides, forces)
    problem, results = fit_data(searched, method, smoothness, prices, slots)
    if forces:
        _unmark_forced(data, guides, results)
    for row, guide in enumerate(guides):
        if guide is not None and guide.gain > 0 and results.summary[row, records.N_JUMPS] >= 0:
            if method.model == "constant":
                # The gain serves the search. Sizes are measured as in the joint fit, without it.
                searched.block.y[row] = data.block.y[row] - common[row] / guide.gain
                _resize(searched, problem, results, row)
            _add_errors(data, guide, problem, results, row)
    return common, problem, results


def _guided(data: Data, guides: Guides, forces: bool) -> tuple[Data, Floats]:
    """The data less their shared signal, with the events among the known jumps; and that signal."""
    block, order = data.block, ascending(data.block.x[0])
    common = np.zeros(block.y.shape)
    forced = np.full((len(guides), max(len(each.forced) if each else 0 for each in guides)), np.nan)
    for row, guide in enumerate(guides):
        if guide is not None:
            common[row, order] = guide.gain * guide.reference.astype(float)
            forced[row, : len(guide.forced)] = guide.forced
    if forces and forced.size:
        given = np.broadcast_to(block.known, (len(guides), block.known.shape[1]))
        block = block._replace(known=np.sort(np.c_[given, forced], axis=1))
    return data._replace(block=block._replace(y=block.y - common)), common


def _holds(jumps: Floats, x: Floats, sites: Floats) -> Floats:
    """(jumps, sites): whether the gap of a jump holds a site."""
    before, after = x[samples_around(jumps).T, None]
    return np.asarray((before <= sites) & (sites <= after))


def _values(which: int, n_components: int) -> slice:
    return slice(start := records.JUMP_VALUES + which * n_components, start + n_components)


def _unmark_forced(data: Data, guides: Guides, results: Results) -> None:
    """The kernels took the events for known jumps, but the caller did not know them.

    Their own p-values overlook the shared noise on that date, which the reference has left in.
    """
    for row, guide in enumerate(guides):
        if guide is not None:
            jumps = jumps_of(results, row)
            for at, event in np.argwhere(_holds(jumps, data.block.x[0], guide.forced)):
                pvalue = np.fmax(jumps[at, records.JUMP_PVALUE], guide.pvalues[event])
                jumps[at, records.JUMP_PVALUE] = pvalue
                kind = int(jumps[at, records.JUMP_KIND]) & ~KINDS["known"]
                jumps[at, records.JUMP_KIND] = kind | KINDS["level"]


def _resize(data: Data, problem: Prepared, results: Results, row: int) -> None:
    """Give a fit by levels the steps and coefficients that least squares finds in `data`.

    Beside covariates the squares are generalised, as a velocity needs. Otherwise they are plain,
    which leaves the mean of each segment at its level, as homogenising needs.
    """
    tuned, segment, fitted = problem.tuned, results.segment[row], results.fitted[row]
    n_levels, jumps = 1 + int(results.summary[row, records.N_JUMPS]), jumps_of(results, row)
    after = segment[jumps[:, records.JUMP_AFTER].astype(int)]
    size, change, stderr = (
        jumps[:, _values(which, fitted.shape[1])]
        for which in (records.SIZE, records.CHANGE, records.SIZE_STDERR)
    )
    if tuned is None or data.covariates is None:
        used = inliers(data.block.x[0], tuned, results, row)
        rest = data.block.y[row] - fitted
        rest -= tuned.season[row] if tuned is not None and tuned.season.size else 0.0
        delta = np.broadcast_to(data.block.delta[row % len(data.block.delta)], len(rest))[used]
        weights = (delta.min() / delta) ** 2
        total = np.bincount(segment[used], weights, n_levels)
        sums = [np.bincount(segment[used], weights * own, n_levels) for own in rest[used].T]
        levels = np.transpose(sums / np.where(total > 0, total, 1.0))
        stderr[:] = np.hypot(stderr, levels[after] - levels[after - 1])
    elif (found := refit(data, problem.method, tuned, results, row)) is not None:
        own = slice(n_levels, n_levels + data.covariates.shape[2])
        changes = np.nan_to_num(found.changes)
        covariates = data.covariates[row % len(data.covariates)]
        tuned.coefficients[row] = tuned.coefficients[row, 0] + changes[own], found.stderr[own]
        tuned.effect[row] += covariates @ changes[own]
        if tuned.season.size:
            tuned.season[row] += found.design[:, own.stop :] @ changes[own.stop :]
        levels = changes[:n_levels].cumsum(axis=0) - found.means @ changes[own]
        stderr[:] = found.stderr[after]
    else:
        return
    fitted += levels[segment]
    size += levels[after] - levels[after - 1]
    change += levels[after] - levels[after - 1]


def _add_errors(data: Data, guide: Guide, problem: Prepared, results: Results, row: int) -> None:
    """What was kept out of the reference is only known as well as the shared noise allows."""
    jumps, n_shared = jumps_of(results, row), len(guide.shared)
    stderr = jumps[:, _values(records.SIZE_STDERR, guide.stderr.shape[1])]
    shared = _holds(jumps, data.block.x[0], guide.shared) @ guide.stderr[:n_shared]
    stderr[:] = np.hypot(stderr, shared)
    if data.covariates is not None:
        stderr = problem.coefficients[row, 1]
        stderr[:] = np.hypot(stderr, guide.stderr[n_shared:])
