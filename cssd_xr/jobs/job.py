"""The batch job, from its source to a finished store."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from ..cube.call import Call, read_call
from ..cube.layout import COVARIATE, declared_name
from ..cube.passes import Analysis, run
from ..io.guard import InputGuard
from ..io.locations import InputChanged, Location
from ..options.table import PER_SERIES, as_list, check_options, defaults_of
from ..readers.reading import side_files
from ..readers.request import APPLIED
from ..readers.sources import find_files
from .blocks import Blocks
from .counts import final_counts
from .driver import Driver, ResultWork
from .executors import exit_if_probing
from .manifest import another_job, describe, differences
from .problem import (
    Argument,
    define_problem,
    open_input,
    raster_named,
    read_options_of,
    table_named,
)
from .store import (
    Store,
    as_stored,
    lock_store,
    open_result,
    read_manifest,
    scratch_of,
    try_arrays,
    warn_about_name,
)

logger = logging.getLogger("cssd_xr")

PathLike = str | os.PathLike[str]


def run_job(
    source: Any,
    output: PathLike,
    method: str,
    given: Mapping[str, Any],
    analysis_of: Callable[[Call, Mapping[str, Any]], Analysis],
    counting: bool,
) -> Counter[str]:
    """Does what `cssd_xr.run` says. With `counting`, it returns the counts of the whole store."""
    exit_if_probing()
    options, root = check_options(method, given), Location.of(output)
    reading, is_object = read_options_of(options), isinstance(source, xr.DataArray | xr.Dataset)
    files = [] if is_object else find_files(source, reading.dates)
    # Folds and pools are laid over the whole width, and a subset would outdate the lengths.
    is_plain = method == "fit" and not any(
        map(options.get, ("pool", "bounds", "dates_between", "months", "index"))
    )
    dataset, resolved = open_input(source if is_object else files, options, method, is_plain)
    problem, data = define_problem(dataset, resolved)
    if options.get("overwrite"):
        data = problem.with_loaded_parameters(data)
    rasters = [file for name in PER_SERIES for file in raster_named(options.get(name))]
    guard = InputGuard(stamped := files + side_files(reading) + rasters, data, scratch_of(root))

    # The whole call is checked here, once, and gives the result's outline without computing it.
    array, keywords = problem.array(problem.lazily(data))
    call = read_call(method, array, problem.dim, keywords := defaults_of(method) | keywords)
    cube = replace(call.cube, own_units=problem.own_units(keywords))
    analysis = analysis_of(call, keywords)
    whole = analysis.assemble(cube, run(analysis, cube), keywords)
    outline = as_stored(whole, dataset, problem.var, as_list(options.get("keep")))
    has_curves, task = any(cube.dim in array.dims for array in outline.values()), method
    if not has_curves and (quicker := analysis.without_curves()):
        analysis, task = quicker, "jumps"
    kept = {declared_name(name): name for name in outline} | {COVARIATE: cube.covariate_dim}
    inputs = [*guard.inputs, *map(Location.of, table_named(options.get("known_jumps")))]
    if (known := Argument("known_jumps")) in data:  # What a table says counts, not its name.
        options["known_jumps"] = data[known].reset_coords(drop=True)
    elif "known_jumps" in options:
        options["known_jumps"] = problem.keywords["known_jumps"]
    manifest = describe(method, options, files, {f: guard.snapshots[f] for f in stamped}, data)

    with lock_store(root, inputs) as store:
        warn_about_name(root)
        size = options.get("block_size")
        work = ResultWork(problem, call.request, analysis, store, guard.loader, kept, size)
        with Driver(work, guard.guarded(), options) as driver:
            stored = None if options.get("overwrite") else read_manifest(root)
            if stored is None:
                if store.holds_results():  # Nothing goes for a job that cannot run.
                    try_arrays(outline)
                    guard.publish()
                    driver.check_workers()
                shape = problem.blocks(data, outline, task, size).shape
                stored = manifest | {"block_shape": shape}
                store.create(outline, [*outline, *problem.sample_coords(data)], stored)
            elif changes := differences(stored, manifest):
                remedy = "Choose another output, or replace it with overwrite=True."
                raise another_job(root, changes, remedy)
            sizes = {dim: data.sizes[dim] for dim in problem.series_dims(data)}
            blocks = Blocks(sizes, stored["block_shape"])
            _finish(driver, guard, blocks)
        result = open_result(root, chunked=False) if counting else None
        counts = Counter[str]() if result is None else final_counts(store.counts, blocks, result)
        store.scratch.remove()
    return counts + Counter(f"{APPLIED} {note}" for note in dataset.attrs.get(APPLIED, ()))


def _finish(driver: Driver, guard: InputGuard, blocks: Blocks) -> None:
    store = driver.work.store
    if not len(left := store.unfinished(blocks)):
        logger.info("Nothing is left to do.")
        return
    if len(left) < len(blocks):
        logger.info("Resuming: %d of %d blocks are left.", len(left), len(blocks))
    guard.publish()
    try:
        try:
            driver.run(blocks, left)
        finally:
            _check_input(guard, store, blocks, left)
    except (Exception, KeyboardInterrupt) as error:
        error.add_note("Finished blocks are kept, and the same command or call resumes the job.")
        raise


def _check_input(guard: InputGuard, store: Store, blocks: Blocks, numbers: Any) -> None:
    try:
        guard.check()
    except InputChanged:  # There is no telling which of this run's blocks saw the change.
        store.lock.remove()  # Those that are still running may not finish.
        store.scratch.remove()
        store.unmark(blocks, numbers)
        raise
