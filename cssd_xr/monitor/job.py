"""Bringing a stored state up to date with its input, or beginning it."""

import json
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..cube.inputs import Cube
from ..cube.passes import Passes, objects_in, run
from ..io.guard import InputGuard
from ..io.locations import Location, for_each
from ..jobs.blocks import Blocks, Region
from ..jobs.driver import Driver, Values, Work
from ..jobs.executors import exit_if_probing
from ..jobs.manifest import Manifest, changed_settings, settings_of
from ..jobs.problem import Problem, define_problem, open_input, read_options_of
from ..jobs.store import JOB_FOLDER, Store, lock_store, read_manifest, scratch_of, write_manifest
from ..kernels.monitoring.state import UNTIL
from ..options.table import check_options
from ..readers.sources import find_files, kind_of
from .layout import ALERTS, FIELD, FILTER, LOG, StateLayout, as_sites
from .passes import Beginning, Updating, from_zero, matched, read_history_call, read_new
from .states import Log
from .store import NextState, blocks_of, open_state, read_metadata, record_of, tidy, write_log

HAVING = "having "
"""The counts also say how many series have each number of alerts, as in "having 2"."""


@dataclass(frozen=True)
class _FirstRun(Work):
    """A block's result is its part of the next state, and of the log."""

    target: NextState
    number: int

    def write(self, region: Region, variables: Values, data: xr.Dataset) -> Counter[str]:
        log = next(objects_in(variables[LOG].values), Log())
        write_log(self.store.root, region, self.number, log)
        self.target.write(region, variables)
        return count_alerts(variables) + Counter(new_alerts=sum(map(len, log)))


class _LaterRun(_FirstRun):
    """A block's input is its part of the state too."""

    def cube(self, data: xr.Dataset, region: Region) -> Cube:
        layout = open_state(self.store.root).block(region)
        return read_new(layout, self.problem.array(data)[0])


def count_alerts(state: Mapping[Any, Any]) -> Counter[str]:
    alert, status, counts = (state[name].values.ravel() for name in ("alert", "status", "n_alerts"))
    found = dict(zip(ALERTS, np.bincount(alert[status == 1]), strict=False))
    found |= {"waiting": np.count_nonzero(status != 1), "alerts": counts.sum()}
    found |= {f"{HAVING}{count}": n for count, n in enumerate(np.bincount(counts))}
    return Counter({name: int(count) for name, count in found.items()})


class News(NamedTuple):
    data: xr.Dataset  # the new samples, in the order of the state's series
    n_new: int  # dates, or samples if the series have their own
    unit: str
    sites: list[float]  # all that the state will then have seen, if the series share them
    late: str  # in words, what is older than the state, and yet was never taken in


def find_news(
    layout: StateLayout, problem: Problem, data: xr.Dataset, sites: list[float], is_table: bool
) -> News:
    """`sites` are those that the state has seen."""
    dim = problem.dim
    lazy = problem.lazily(data)
    array = problem.array(lazy)[0]
    like = matched(layout, array)
    moved = [name for name in problem.series_dims(data) if name in data.indexes]
    moved = [name for name in moved if not data.indexes[name].equals(like.indexes[name])]
    data = data.reindex({name: like[name].variable for name in moved})
    if layout.settings["x"] is None:  # The input is the whole record, and samples count from 0.
        x = np.arange(float(data.sizes[dim]))
    else:
        offsets = read_new(layout, array).x.transpose(..., dim).load()
        x = offsets.values
    late = _late_samples(layout, problem, data) if is_table else 0
    said = f"{late:,} sample{'s' * (late > 1)}" if late else ""
    if x.ndim > 1:
        return News(data, int((offsets > _until(layout)).sum()), "sample", [], said)

    seen = np.array(sites or [float(_until(layout).max())])
    is_new = x > seen.max()
    if len(missed := np.setdiff1d(x[x <= seen.max()], seen)) and sites:
        first = str(as_sites(missed[:1], layout.axis)[0]).partition("T00:00:00")[0]
        said = f"{len(missed):,} date{'s' * (len(missed) > 1)}, from {first} on"
    new = data.isel({dim: np.flatnonzero(is_new)})
    return News(new, int(is_new.sum()), "date", np.union1d(seen, x[is_new]).tolist(), said)


def _until(layout: StateLayout) -> Any:
    return xr.DataArray(layout.state[FILTER].isel({FIELD: UNTIL}).variable.load())


def _late_samples(layout: StateLayout, problem: Problem, data: xr.Dataset) -> int:
    """A table is in memory, so it can be seen to have more old samples than the state took."""
    if layout.settings["x"] is None:
        return 0
    cube = read_new(layout, problem.array(data)[0])
    valid = xr.DataArray(cube.y.variable.notnull().all(cube.value_dims[1:]))
    old = (valid & (cube.x <= _until(layout))).sum(cube.dim)
    return int((old - layout.state["n_valid"].variable).clip(0).sum())


logger = logging.getLogger("cssd_xr")

FILTERS = "direction", "min_change"


def monitor_job(source: Sequence[str], output: str, given: Mapping[str, Any]) -> Counter[str]:
    """Returns the counts of the new state, or none if nothing was new."""
    exit_if_probing()
    filters = {name: given[name] for name in FILTERS if name in given}
    options = check_options("fit", {name: given[name] for name in given if name not in filters})
    root, files = Location.of(output), find_files(source, read_options_of(options).dates)
    dataset, resolved = open_input(files, options)
    problem, data = define_problem(dataset, resolved)
    if not problem.series_dims(data):  # Its one chunk would have the same name in both states.
        data = data.assign({name: data[name].expand_dims("series") for name in problem.var})
    array, keywords = problem.array(problem.lazily(data))
    call = read_history_call(array, problem.dim, keywords)
    passes: Passes = (beginning := Beginning.of(call, keywords | filters))
    outline = beginning.assemble(call.cube, run(beginning, call.cube), keywords)
    settings = settings_of("fit", options, data) | {"method": "monitor", "dates": None} | filters
    manifest = {"settings": settings, "source": [file.url for file in files], "input": {}}

    with lock_store(root, files) as store:
        if options.get("overwrite") and read_manifest(root):
            (root / "zarr.json").remove()
        metadata = read_metadata(root)
        _check_same(store, manifest, metadata is not None)
        store.scratch.remove()
        record = record_of(metadata)
        if metadata is None:
            blocks, target = _set_up(store, problem, data, outline, manifest, options)
            if (sites := from_zero(call.cube).x).ndim == 1:
                record["sites"] = np.unique(sites.dropna(problem.dim)).tolist()
        else:
            tidy(store, metadata)
            layout, is_table = open_state(root), kind_of(files[0]) == "table"
            news = find_news(layout, problem, data, record["sites"], is_table)
            if news.late:
                logger.warning(
                    "Left out as older than the state: %s. To take that in, begin again with "
                    "--overwrite, which also clears the log.",
                    news.late,
                )
            if not news.n_new:
                return Counter()
            logger.info("New: %s %s%s.", f"{news.n_new:,}", news.unit, "s" * (news.n_new > 1))
            data, record["sites"] = news.data, news.sites
            blocks, target = blocks_of(metadata), NextState.after(store, metadata)
            passes = Updating.of(layout, warns=False)

        guard = InputGuard(files, data, scratch_of(root))
        kind, number = _FirstRun if metadata is None else _LaterRun, record["runs"] + 1
        work = kind(problem, call.request, passes, store, guard.loader, target, number)
        try:
            guard.publish()
            with Driver(work, guard.guarded(), options) as driver:
                driver.run(blocks, np.arange(len(blocks)))
            guard.check()
            counts = _counts(store)
            most = max(
                (int(key.removeprefix(HAVING)) for key in counts if key.startswith(HAVING)),
                default=0,
            )
            target.commit(record | {"runs": number, "most_alerts": most})
        except (Exception, KeyboardInterrupt) as error:
            error.add_note("The state is as it was, and the same command takes the samples in.")
            raise
        tidy(store, target.metadata)
        store.scratch.remove()
    return counts


def _check_same(store: Store, manifest: Manifest, has_state: bool) -> None:
    stored = read_manifest(store.root)
    if stored is None or not store.holds_results():
        return
    # A state goes on under later versions.
    changes = changed_settings(
        stored["settings"] | {"version": None}, manifest["settings"] | {"version": None}
    )
    if changes or not has_state:
        raise ValueError(
            f"{store.root} was made by another job: {'; '.join(changes[:5])}. "
            "Give the same options, choose another output, or begin again with --overwrite."
        )


def _set_up(
    store: Store,
    problem: Problem,
    data: xr.Dataset,
    outline: xr.Dataset,
    manifest: Manifest,
    options: Mapping[str, Any],
) -> tuple[Blocks, NextState]:
    blocks = problem.blocks(data, outline, "fit", options.get("block_size"))
    target = NextState.first(store, outline, blocks.shape)
    (store.root / JOB_FOLDER / "log").remove()
    write_manifest(store.root, manifest)
    return blocks_of(target.metadata), target


def _counts(store: Store) -> Counter[str]:
    """Each task has left those of its blocks."""
    files = [file for file in store.counts.children() if file.name.endswith(".json")]
    saved = (json.loads(content)["counts"] for content in for_each(Location.read, files))
    return sum(map(Counter, saved), Counter())
