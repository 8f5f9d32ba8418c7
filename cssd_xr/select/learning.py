"""`learn`: reading the labelled series, trying the grid on them, and what it found."""

import difflib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import dask
import numpy as np
import pandas as pd
import xarray as xr

from ..core.data import Data, row_of
from ..core.filters import Filters, read_filters
from ..core.method import request_for
from ..core.solve import noise_of_components
from ..cube.call import Call, read_call
from ..cube.curves import read_rows
from ..cube.fitting import as_data, operands_of
from ..cube.inputs import Cube
from ..cube.passes import SUMMARY, Operand, as_outcome, reduce
from ..kernels.compiler.arrays import Floats
from ..kernels.matching import WANTED, Windows
from ..options.request import BANK
from ..options.table import NEIGHBOURS, OPTIONS, SPREAD, section
from ..options.values import read_count, read_value
from ..pool.aligning import on_one_axis
from ..pool.model import alone
from ..pool.passes import estimate_pools
from ..pool.sampling import Plan, draw, key_operands, keys_of, plan_pools, sampling
from . import trials
from .labels import n_labelled, read_labels, shares
from .trials import LISTS, Labelled, Row, RowMethod, Typical

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Learnt:
    """The parameters and the filters that suit some labels.

    Attributes
    ----------
    params : dict
        Keywords for ``fit``, with those that were given. Without any others, the default stays.
    filters : dict
        Keywords for ``jump_table``, ``maps``, ``score`` and the plots.
    score : float
        The F1 on held-out series: each is scored with what was learnt from the other folds.
    default_score : float
        The F1 of the default.
    grid : pandas.DataFrame
        A row for each point that was tried, with its ``precision``, ``recall``, ``f1`` and
        ``label_error`` on all the labelled series. The first is the default, and one is ``chosen``.
    """

    params: dict[str, Any]
    filters: dict[str, Any]
    score: float
    default_score: float
    grid: pd.DataFrame

    def for_variables(self, used: dict[str, Any], given: dict[str, Any]) -> "Learnt":
        """With the keywords `given` for a Dataset in place of those `used` for its array."""
        fixed = {name for name in used if name not in LISTS or not np.ndim(used[name])}
        own = {k: v for k, v in self.params.items() if k not in fixed or used[k] is None}
        learnt = {*(used.keys() - fixed), *Filters._fields}
        kept = {k: v for k, v in given.items() if v is not None and k not in learnt}
        return replace(self, params=kept | own)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the F1 over the grid, and beside it precision against recall.

        It takes two axes, or makes a new figure, and returns the first.
        """
        from ..output.choice_plots import draw_learnt

        return draw_learnt(self.grid, self.score, ax)

    def __repr__(self) -> str:
        def listed(keywords: dict[str, Any]) -> str:
            short = {name: repr(value) for name, value in keywords.items()}
            pairs = (f"{name}={text if len(text) < 40 else '...'}" for name, text in short.items())
            return ", ".join(pairs) or "none"

        return (
            f"<Learnt: {len(self.grid):,} points>\n  params   {listed(self.params)}\n"
            f"  filters  {listed(self.filters)}\n"
            f"  score    {self.score:.3f} on held-out series; "
            f"the default has {self.default_score:.3f}"
        )


BLOCK_VALUES, FEWEST_BLOCKS = 2**15, 4

_OF_THE_CALL = "x", "vector_dim", "nodata", "jump_slots"
_COLUMNS = "search", "model", "bandwidth", "noise", "min_size", "period", "penalty", "false_alarm"

Compute = Callable[[Sequence[Any]], Sequence[Any]]
"""Gives the results of Dask's tasks."""


def learn(
    array: xr.DataArray,
    dim: Hashable,
    given_labels: Any,
    keywords: Mapping[str, Any],
    *,
    partial: bool,
    folds: int,
    seed: int,
    own_units: bool,
    compute: Compute,
) -> Learnt:
    """With `own_units`, a fit that is not pooled divides each component by its noise."""
    folds, seed = read_count("folds", folds, least=2), read_count("seed", seed, least=0)
    call, fixed, lists, filters = _read_keywords(array, dim, keywords)
    cube = replace(call.cube, smoothness=None)  # Each row of the grid has its own.
    pooled = on_one_axis(_call_with(cube, {"pool": not call.request.by_spread} | fixed))
    cube = pooled.cube
    series = cube.y.isel(dict.fromkeys(cube.value_dims, 0), drop=True)
    series = series.drop_vars([name for name in series.coords if cube.dim in cube.y[name].dims])
    labels = read_labels(given_labels, series, cube.axis)
    if labels.n_series < 2 or not np.nansum(labels.wanted[~np.isnan(labels.ends).all(axis=1)]):
        raise ValueError(
            "learn needs labels for two series or more, and a window with a jump. It judges its "
            "choice on series that it has not seen."
        )

    plan = plan_pools(pooled)
    operands = operands_of(cube) | ({} if plan is None else key_operands(plan, cube))
    flat = np.ravel_multi_index(list(labels.places.values()), series.shape)
    rows = read_rows(operands | {"origin": Operand(cube.origin)}, series, flat)
    zero = cube.axis.zero(rows.pop("origin"))
    keys = 0 if plan is None else keys_of(plan, rows.pop("place"), rows.pop("groups", None))
    rows["y"] = np.broadcast_to(rows["y"], (len(flat), *rows["y"].shape[1:]))
    data = as_data(delta=rows.pop("delta", None), **rows)
    windows = labels.windows(data.block.x, partial, zero)

    noise = noise_of_components(data)
    typical = _typical(data, noise, cube.axis.unit)
    of_fit = {name: value for name, value in fixed.items() if name not in Filters._fields}
    grid = trials.list_rows(of_fit, lists, typical, cube.axis, cube.n_components)
    directions, changes = trials.list_filters(fixed, lists, typical)
    whole = Labelled(
        data,
        windows,
        np.nan_to_num(noise, nan=1.0) if own_units else np.ones(noise.shape),
        np.broadcast_to(keys, len(flat)),
        np.array(filters.bounds(cube.axis)) - np.broadcast_to(zero, len(flat))[:, None],
        filters.max_pvalue,
        trials.as_filters(directions, changes),
        isinstance(changes[-1], str),
    )
    sample = None if plan is None else _sample(plan, cube)
    counts = _try_grid(whole, grid, cube, of_fit, sample, compute)
    counts = [each.reshape(*each.shape[:2], len(directions), len(changes), 3) for each in counts]

    totals = n_labelled(windows)
    row, price, direction, change = point = trials.choose(counts, totals, np.arange(len(totals)))
    hits, false, _ = trials.held_out(counts, totals, min(folds, len(totals)), seed).sum(axis=0)
    table = _table(grid, counts, windows, directions, changes, point, cube, of_fit)
    chosen = filters._replace(direction=directions[direction], min_change=changes[change])
    return Learnt(
        of_fit | grid[row].at(price),
        {name: value for name, value in chosen._asdict().items() if value is not None},
        float(shares(hits, false, totals.sum())["f1"]),
        float(table["f1"].iloc[0]),
        table,
    )


def _read_keywords(
    array: xr.DataArray, dim: Hashable, keywords: Mapping[str, Any]
) -> tuple[Call, dict[str, Any], dict[str, list[Any]], Filters]:
    """The call with the fixed keywords, those, the lists to try, and the fixed filters."""
    known = [*section(OPTIONS, "model", "pool"), *_OF_THE_CALL, *Filters._fields]
    for name in (name for name in keywords if name not in known):
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
        raise TypeError(f"{name!r} is no keyword of fit, and no filter. Did you mean {nearest!r}?")
    fixed, lists = trials.split_lists(keywords)
    filters = read_filters({name: fixed[name] for name in fixed.keys() & Filters._fields})
    if filters.min_patch:
        raise ValueError(
            "min_patch needs each pixel's neighbours, but learn fits only the labelled series. "
            "Leave it out, and apply it to the result."
        )
    call = read_call("fit", array, dim, fixed)
    if call.request.common == NEIGHBOURS:
        raise ValueError(
            f"common={NEIGHBOURS!r} works only in fit: it needs every series of the network, but "
            "learn fits only the labelled ones. Fit with it, and compare settings by score."
        )
    return call, fixed, trials.read_lists(lists, call.cube.axis), filters


def _typical(data: Data, noise: Floats, unit: float) -> Typical:
    sites = (np.unique(row_of(data.block.x, row)[own]) for row, own in enumerate(data.valid))
    usable = [(np.median(np.diff(x)) * unit, len(x)) for x in sites if len(x) > 1]
    if not usable or np.isnan(noise[:, 0]).all():
        raise ValueError("No labelled series has enough valid samples. Check the labels and masks.")
    gap, n_valid = np.median(usable, axis=0)
    return Typical(float(gap), float(n_valid), float(np.nanmedian(noise[:, 0])))


def _call_with(cube: Cube, keywords: Mapping[str, Any]) -> Call:
    return Call(cube, request_for("fit", keywords, cube.axis, cube.n_components))


def _sample(plan: Plan, cube: Cube) -> Any:
    """The task that draws the sample of the pools. Each row of the grid concludes its own."""
    reduction = sampling(plan, lambda sample: sample)
    sample = reduce(reduction, draw(plan, cube)[SUMMARY], as_outcome(None))
    if sample.chunks is None:
        return dask.delayed(sample.data, traverse=False, pure=False)
    return sample.data.to_delayed().item()


def _pools(plan: Plan, trial: RowMethod, keys: Any, sample: Any) -> Any:
    sample = sample.item()
    if sample is not None and trial.smoothness is not None:
        sample = sample | {"smoothness": trial.smoothness}
    pools = estimate_pools(plan, sample, warns=False)
    return {key: pools.get(key) or alone(plan.constraints) for key in keys}


def _trial(row: Row, cube: Cube, fixed: dict[str, Any]) -> RowMethod:
    call = _call_with(cube, keywords := fixed | row.at(0))
    method, (smoothness, price) = call.method, call.request.parameters(keywords)
    if smoothness is not None:
        smoothness = np.array([read_value(method.smoothness_name, smoothness, cube.axis.is_time)])
    if price is not None:
        price = [read_value(method.given_price_name, price, False)]
        price = np.array(price if row.price is None else row.prices, float)
    delta = None if method.by_spread else row.keywords.get("delta")
    return RowMethod(method, smoothness, price, delta)


def _try_grid(
    whole: Labelled,
    grid: list[Row],
    cube: Cube,
    fixed: dict[str, Any],
    sample: Any,
    compute: Compute,
) -> list[Any]:
    """The counts (S, K, F, 3) of each row. A task is one row on a block of like lengths."""
    lengths = np.isfinite(whole.data.block.y).sum(axis=(1, 2))
    order = np.argsort(-lengths, kind="stable")
    size = min(BLOCK_VALUES, lengths.sum() // FEWEST_BLOCKS + 1)
    number = (lengths[order].cumsum() - lengths[order]) // size
    blocks = [
        dask.delayed(whole.take(rows), traverse=False, pure=False)
        for rows in np.split(order, np.flatnonzero(np.diff(number)) + 1)
    ]
    tasks, estimates = [], dict[Any, Any]()
    for row in grid:
        trial, pools = _trial(row, cube, fixed), None
        if plan := plan_pools(_call_with(cube, fixed | row.at(0))):
            if trial.method.by_false_alarm:  # Rows that differ only in their price share pools.
                unpriced = plan.constraints._replace(method=trial.method.by_penalty())
                plan = replace(plan, constraints=unpriced)
            key = plan.constraints, str(trial.smoothness)
            estimate = partial(_pools, plan, trial, np.unique(whole.keys).tolist())
            task = dask.delayed(estimate, name=f"pool-{uuid4().hex}")(sample)
            pools = estimates.setdefault(key, task)
        trying = dask.delayed(partial(trials.try_row, trial), name=f"learn-{uuid4().hex}")
        tasks += [trying(block, pools) for block in blocks]
    found, back, n = compute(tasks), np.argsort(order), len(blocks)
    return [np.concatenate(found[k : k + n])[back] for k in range(0, len(found), n)]


def _table(
    grid: list[Row],
    counts: list[Any],
    windows: Windows,
    directions: list[Any],
    changes: list[Any],
    point: trials.Point,
    cube: Cube,
    fixed: dict[str, Any],
) -> pd.DataFrame:
    described = []
    for number, row in enumerate(grid):
        trial, keywords = _trial(row, cube, fixed), fixed | row.at(0)
        is_pooled = bool(keywords.get("pool"))
        search = "pooled" if is_pooled else "beam" if trial.method.algorithm == BANK else "exact"
        noise = "local" if trial.method.local_noise else "own"
        noise = "pooled" if is_pooled or trial.delta is not None else noise
        noise = SPREAD if trial.method.by_spread else noise
        is_spline = trial.method.model == "spline" and trial.smoothness is not None
        is_open = is_pooled and not is_spline and "model" not in keywords
        model = "any" if is_open else trial.method.model
        bandwidth = trial.smoothness[0] if is_spline and not trial.method.paper else np.nan  # type: ignore[index]
        more = trial.method.min_size, row.keywords.get("period", "")
        for column in range(len(row.prices)):
            prices = map((fixed | row.at(column)).get, _COLUMNS[-2:], [np.nan] * 2)
            described.append((number, search, model, bandwidth, noise, *more, *prices))
    pairs = [(way, least or 0.0) for way in directions for least in changes]
    table = pd.DataFrame(described, columns=["row", *_COLUMNS])
    table = table.merge(pd.DataFrame(pairs, columns=["direction", "min_change"]), how="cross")
    hits, false, wrong = np.concatenate([own.sum(axis=0).reshape(-1, 3) for own in counts]).T
    table = table.assign(**shares(hits, false, n_labelled(windows).sum()))
    place = np.ravel_multi_index(point[1:], counts[point[0]].shape[1:4])
    return table.assign(
        label_error=wrong / (windows.windows[:, WANTED] >= 0).sum(),
        chosen=table.index == (table["row"] < point[0]).sum() + place,
    )
