"""Bringing a stored state up to date with its input, or beginning it."""

import json
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...labelled.monitoring.beginning import from_zero, read_pools
from ...labelled.monitoring.layout import FILTER, StateLayout
from ...labelled.monitoring.updating import joined, shared_of
from ...readers.kinds import kind_of
from ...readers.locations import Location, for_each
from ...readers.sources import find_files
from ..blocks import Blocks, default_block_size, name_of, plan_blocks
from ..execution.clusters import exit_if_probing
from ..execution.pooled_fit import Sampling, read_arrays
from ..execution.runner import Runner
from ..execution.tasks import Step
from ..execution.work import Work
from ..input.guard import InputGuard
from ..input.opening import open_input, request_of
from ..input.problem import Problem, define_problem
from ..options import check_options
from ..store.manifest import Manifest, changed_settings, settings_of
from ..store.store import JOB_FOLDER, Store, lock_store, read_manifest, scratch_of, write_manifest
from .news import find_news
from .steps import HAVING, Run, begin_block, draw_block, update_block
from .store import NextState, blocks_of, open_state, read_metadata, record_of, tidy

logger = logging.getLogger("cssd_xr")

FILTERS = "direction", "min_change"


def monitor_job(source: Sequence[str], output: str, given: Mapping[str, Any]) -> Counter[str]:
    """Returns the counts of the new state, or none if nothing was new."""
    exit_if_probing()
    filters = {name: given[name] for name in FILTERS if name in given}
    options = check_options("fit", {name: given[name] for name in given if name not in filters})
    root, files = Location.of(output), find_files(source, request_of(options).dates)
    dataset, resolved = open_input(files, options)
    problem, data = define_problem(dataset, "monitor", resolved)
    if not problem.series_dims(
        data
    ):  # An array without a dimension has just one name for its chunk.
        data = data.assign({name: data[name].expand_dims("series") for name in problem.var})
    problem = replace(problem, keywords=problem.keywords | filters)
    outline = problem.outline(data)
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
            sites = from_zero(problem.call(problem.lazily(data)).cube).x
            record["sites"] = (
                [] if sites.ndim > 1 else np.unique(sites.dropna(problem.dim)).tolist()
            )
        else:
            tidy(store, metadata)
            news = find_news(
                open_state(root), problem, data, record["sites"], kind_of(files[0]) == "table"
            )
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

        guard = InputGuard(files, data, scratch_of(root))
        run = Run(Work(problem, store, guard.loader, None), target, record["runs"] + 1)
        try:
            guard.publish()
            with Runner(run.work, guard.guarded(), options) as runner:
                (_begin if metadata is None else _update)(runner, run, blocks, StateLayout(outline))
            guard.check()
            counts = _counts(store)
            most = max(
                (int(key.removeprefix(HAVING)) for key in counts if key.startswith(HAVING)),
                default=0,
            )
            target.commit(record | {"runs": run.number, "most_alerts": most})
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
    dims = problem.series_dims(data)
    n_series = math.prod(data.sizes[dim] for dim in dims)
    values = max(outline[FILTER].size, sum(data[name].size for name in problem.var))
    size = options.get("block_size") or default_block_size(
        "fit", n_series, values // max(n_series, 1)
    )
    target = NextState.first(store, outline, plan_blocks(data[problem.var[0]], dims, size).shape)
    (store.root / JOB_FOLDER / "log").remove()
    write_manifest(store.root, manifest)
    return blocks_of(target.metadata), target


def _begin(runner: Runner, run: Run, blocks: Blocks, layout: StateLayout) -> None:
    cut, every = runner.slicer(blocks), np.arange(len(blocks))
    if plan := run.work.problem.plan:
        sampling = Sampling(run.work, plan, blocks)
        runner.run_pass("Sampling", cut, blocks, every, sampling.steps(every))
        pools: Any = read_pools(plan, layout.watch, sampling.merged())
        problem = run.work.problem.pooled_by(replace(plan, pools=pools))
        run = replace(run, work=replace(run.work, problem=problem))
    steps = (Step(region, begin_block, (run,)) for region in blocks)
    runner.run_pass("Learning", cut, blocks, every, steps)


def _update(runner: Runner, run: Run, blocks: Blocks, layout: StateLayout) -> None:
    cut, every, pools = runner.slicer(blocks), np.arange(len(blocks)), {}
    if layout.settings["common"]:
        files = [run.work.store.scratch / "references" / name_of(region) for region in blocks]
        draws = (Step(at, draw_block, (run, file)) for at, file in zip(blocks, files, strict=True))
        runner.run_pass("Sampling", cut, blocks, every, draws)
        pools = shared_of(layout.watch, joined(map(read_arrays, files)))
    steps = (Step(region, update_block, (run, pools)) for region in blocks)
    runner.run_pass("Updating", cut, blocks, every, steps)


def _counts(store: Store) -> Counter[str]:
    """Each task has left those of its blocks."""
    files = [file for file in store.counts.children() if file.name.endswith(".json")]
    saved = (json.loads(content)["counts"] for content in for_each(Location.read, files))
    return sum(map(Counter, saved), Counter())
