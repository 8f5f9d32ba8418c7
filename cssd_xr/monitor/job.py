"""Bringing a stored state up to date with its input, or beginning it."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..cube.inputs import Cube
from ..cube.passes import Passes, objects_in, run
from ..io.guard import InputGuard, snapshot
from ..io.locations import Location
from ..jobs.blocks import Region
from ..jobs.counts import saved_counts
from ..jobs.driver import Driver, Values, Work
from ..jobs.executors import exit_if_probing
from ..jobs.manifest import Manifest, another_job, changed_settings, digest, identity, settings_of
from ..jobs.problem import Problem, define_problem, open_input, read_options_of
from ..jobs.store import Store, lock_store, read_manifest, scratch_of, write_manifest
from ..kernels.compiler.arrays import Flags
from ..options.table import check_options
from ..readers.request import STAMPS
from ..readers.sources import common_kind, find_files
from .layout import ALERTS, FORMAT_KEY, LOG, STATE_FORMAT, StateLayout, as_sites
from .matching import from_zero, read_new
from .passes import LEFT_OUT, Beginning, Updating, read_history_call
from .store import (
    Metadata,
    NextState,
    blocks_of,
    open_state,
    read_metadata,
    record_of,
    tidy,
    write_log,
)

logger = logging.getLogger("cssd_xr")

FILTERS = "direction", "min_change"

HAVING = "having "
"""The counts also say how many series have each number of alerts, as in "having 2"."""

MOST_REREAD, FEWEST_REREAD = 2**27, 8
"""The latest known dates are read again: as many as have these values, but at least so many."""

_DAY = 86400e6

Seen = dict[str, Any]
"""What a state has been offered: `sites`, if the series share them, and the digests of the `input`,
of the `names` of each scene's files, and of their `stamps`."""


class News(NamedTuple):
    places: Any  # along the input, of what is to be read
    is_known: Flags | None  # of each of them, whether it was offered before; None if that is all
    n_dates: int  # that are newer than all of the state
    late: str  # in words, the dates that are new, but not newer


@dataclass(frozen=True)
class _FirstRun(Work):
    """A block's result is its part of the next state, and of the log."""

    target: NextState
    number: int

    def write(self, region: Region, variables: Values, data: xr.Dataset) -> Counter[str]:
        log, n_taken, n_left_out = next(objects_in(variables[LOG].values))
        write_log(self.store.root, region, self.number, log)
        self.target.write(region, variables)
        found = Counter(new_alerts=sum(map(len, log)), taken=n_taken, left_out=n_left_out)
        return count_alerts(variables) + found


class _LaterRun(_FirstRun):
    """A block's input is its part of the state too."""

    def cube(self, data: xr.Dataset, region: Region) -> Cube:
        return _read(open_state(self.store.root).block(region), self.problem, data)[1]


def _read(layout: StateLayout, problem: Problem, data: xr.Dataset) -> tuple[StateLayout, Cube]:
    """Without sites, the input is the whole record, so that its samples count from 0."""
    array, keywords = problem.array(data)
    return read_new(layout, array, keywords.get("delta"), keywords.get("trials"), is_whole=True)


def count_alerts(state: Mapping[Any, Any]) -> Counter[str]:
    alert, status, counts = (state[name].values.ravel() for name in ("alert", "status", "n_alerts"))
    found = dict(zip(ALERTS, np.bincount(alert[status == 1]), strict=False))
    found |= {"waiting": np.count_nonzero(status != 1), "alerts": counts.sum()}
    found |= {f"{HAVING}{count}": n for count, n in enumerate(np.bincount(counts))}
    return Counter({name: int(count) for name, count in found.items()})


class _Run(NamedTuple):
    passes: Passes
    data: xr.Dataset
    target: NextState
    record: dict[str, Any]
    news: News | None = None


def monitor_job(source: Sequence[str], output: str, given: Mapping[str, Any]) -> Counter[str]:
    """Returns the counts of the new state, or none if nothing was new."""
    exit_if_probing()
    filters = {name: given[name] for name in FILTERS if name in given}
    options = check_options("fit", {name: given[name] for name in given if name not in filters})
    root, files = Location.of(output), find_files(source, read_options_of(options).dates)
    inputs = identity(files, {file: snapshot(file) for file in files})
    dataset, resolved = open_input(files, options, "monitor")
    problem, data = define_problem(dataset, resolved)
    if not problem.series_dims(data):  # Its one chunk would have the same name in both states.
        data = data.assign({name: data[name].expand_dims("series") for name in problem.var})
    array, keywords = problem.array(problem.lazily(data))
    call = read_history_call(array, problem.dim, keywords)
    beginning = Beginning.of(call, keywords | filters)
    seen = seen_in(from_zero(call.cube), inputs, dataset[problem.dim].encoding.get(STAMPS))
    settings = settings_of("fit", options, data) | {"method": "monitor", "dates": None} | filters
    manifest = {"settings": settings, "source": list(map(str, files)), "input": {}}

    with lock_store(root, files) as store:
        old = read_metadata(root)
        if not options.get("overwrite"):
            _check_same(store, manifest, old)
        store.scratch.remove()
        number = record_of(old)["runs"] + 1
        if old:
            tidy(store, old)
        if old and not options.get("overwrite"):
            is_table = common_kind(files) == "table"
            if not (plan := _go_on(store, old, problem, data, seen, is_table)):
                return Counter()
        else:
            outline = beginning.assemble(call.cube, run(beginning, call.cube), keywords)
            shape = problem.blocks(data, outline, "fit", options.get("block_size")).shape
            if not old:
                store.remove_arrays()
                write_manifest(root, manifest)
            target = NextState.of(store, outline, shape, old)
            plan = _Run(beginning, data, target, seen | {"first_run": number})

        guard = InputGuard(files, plan.data, scratch_of(root))
        kind = _LaterRun if plan.news else _FirstRun
        work = kind(problem, call.request, plan.passes, store, guard.loader, plan.target, number)
        with _keeping(store, old):
            plan.target.make_room()
            guard.publish()
            with Driver(work, guard.guarded(), options) as driver:
                driver.run(blocks := blocks_of(plan.target.metadata), np.arange(len(blocks)))
            guard.check()
            counts = saved_counts(store.counts)[0]
            if plan.news and not _report(plan.news, counts):
                plan.target.make_room()
                store.scratch.remove()
                return Counter()
            having = (int(key.removeprefix(HAVING)) for key in counts if key.startswith(HAVING))
            record = {"runs": number, "most_alerts": max(having, default=0), "settings": settings}
            plan.target.commit(plan.record | record)
        write_manifest(root, manifest)
        tidy(store, read_metadata(root) or {}, old)
        store.scratch.remove()
    return counts


@contextlib.contextmanager
def _keeping(store: Store, old: Metadata | None) -> Iterator[None]:
    """After a failure, say what has become of the state."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        with contextlib.suppress(OSError, RuntimeError):
            if read_metadata(store.root) != old:
                error.add_note("The new state counts, but it may not yet be on the disk.")
            elif old:
                error.add_note("The state is as it was, and the same command takes the samples in.")
        raise


def _go_on(
    store: Store, old: Metadata, problem: Problem, data: xr.Dataset, seen: Seen, is_table: bool
) -> _Run | None:
    """None if nothing can be new."""
    if (record := record_of(old)).get("input") == seen["input"]:
        return None
    before = open_state(store.root, chunked=True)
    layout, cube = _read(before, problem, problem.lazily(data))
    news = find_news(layout, cube, record, seen, is_table)
    data = in_order_of(layout, data.isel({problem.dim: news.places}), problem.series_dims(data))
    if not data.sizes[problem.dim]:
        return None
    passes = Updating.of(layout, warns=False, is_whole=news.is_known is None)
    record |= seen | {"sites": np.union1d(record["sites"], seen["sites"]).tolist()}
    sizes = before.state["status"].sizes
    if is_grown := layout.state["status"].sizes != sizes:
        logger.info("New: %d series.", layout.state["status"].size - before.state["status"].size)
        record["sizes"] = [*record["sizes"], (record["runs"], list(sizes.values()))]
    if is_grown or old["attributes"][FORMAT_KEY] < STATE_FORMAT:
        outline = layout.with_variables(run(passes, cube))
        target = NextState.of(store, outline, blocks_of(old).shape, old)
    else:
        target = NextState.after(store, old)
    return _Run(replace(passes, is_known=news.is_known), data, target, record, news)


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def _report(news: News, counts: Counter[str]) -> bool:
    """Says whether anything was taken in."""
    if counts["left_out"]:
        logger.warning(
            "Left out as older than the state: %s. %s To take them in, begin again with "
            "overwrite=True, which also clears the log.",
            "; ".join(filter(None, [news.late, _some(counts["left_out"], "sample")])),
            LEFT_OUT,
        )
    if news.is_known is not None and news.is_known.any():
        logger.info(
            "Read again for late values: %s. A series takes only those after its latest.",
            _some(news.is_known.sum(), "known date"),
        )
    if counts["taken"]:
        dates = [_some(news.n_dates, "date")] * bool(news.n_dates)
        logger.info("New: %s.", ", ".join([*dates, _some(counts["taken"], "sample")]))
    return counts["taken"] > 0


def _check_same(store: Store, manifest: Manifest, old: Metadata | None) -> None:
    """A state goes on under later versions."""
    stored = record_of(old) if "settings" in record_of(old) else read_manifest(store.root)
    if stored is None or not store.holds_results():
        return
    then, now = (each["settings"] | {"version": None} for each in (stored, manifest))
    changes = changed_settings(then, now)
    if changes or not old:
        remedy = "Give the same options, choose another output, or begin again with overwrite=True."
        raise another_job(store.root, changes, remedy)


# Which part of the input may hold samples that the state has not taken.
#
# A series takes any sample after its own latest, so a date that is known may bring new values. A
# scene is read again if its files have changed. Other inputs do not tell which dates have changed.


def seen_in(cube: Cube, inputs: dict[str, str], scenes: list[Any] | None) -> Seen:
    sites = np.unique(cube.x.dropna(cube.dim)).tolist() if cube.x.ndim == 1 else []
    seen = {"sites": sites, "input": digest(sorted(inputs.items()))}
    if scenes is not None:
        seen["names"] = [digest([name for name, _ in files]) for files in scenes]
        seen["stamps"] = [digest(files) for files in scenes]
    return seen


def find_news(layout: StateLayout, cube: Cube, before: Seen, now: Seen, is_table: bool) -> News:
    """`cube` is the whole input, lazily."""
    if cube.x.ndim > 1 or cube.x_name is None:
        return News(slice(None), None, 0, "")
    x, until = cube.x.values, layout.latest()
    if "stamps" in now and "stamps" in before:
        is_known, is_same = (np.isin(now[key], before[key]) for key in ("names", "stamps"))
    else:
        is_known = np.isin(x, before["sites"]) if before["sites"] else x <= until
        if "stamps" in now:  # Version 0.8.0 and those before it dated most scenes by their day.
            is_same = is_known = is_known | np.isin(x - x % _DAY, before["sites"])
        else:
            count = len(x) if is_table else MOST_REREAD * len(x) // max(cube.y.size, 1)
            first = np.sort(x[is_known])[::-1][: max(count, FEWEST_REREAD)].min(initial=np.inf)
            is_same = is_known & (x < first)

    late, said = np.unique(x[~is_known & (x <= until)]), ""
    if len(late):
        first = str(as_sites(late[:1], layout.axis)[0]).partition("T")[0]
        said = f"{_some(len(late), 'date')}, from {first} on"
    known = is_known[~is_same] if is_same.any() else None
    return News(np.flatnonzero(~is_same), known, len(np.unique(x[x > until])), said)


def in_order_of(layout: StateLayout, data: xr.Dataset, dims: list[Any]) -> xr.Dataset:
    """With the state's series along `dims`. A grid may differ from it by rounding."""
    ours, theirs = layout.state.indexes, data.indexes
    moved = [dim for dim in dims if dim in ours and dim in theirs]
    moved = [dim for dim in moved if theirs[dim].isin(ours[dim]).all()]
    return data.reindex(
        {dim: layout.state[dim].variable for dim in moved if not theirs[dim].equals(ours[dim])}
    )
