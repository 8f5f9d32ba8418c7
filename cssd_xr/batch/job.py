"""The batch job, from its source to a finished store."""

import logging
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ..readers.locations import InputChanged, Location
from ..readers.reading import side_files
from ..readers.request import APPLIED
from ..readers.sources import find_files
from ..readers.tables.stacking import lengths_in
from .blocks import Blocks, default_block_size, plan_blocks
from .execution.clusters import exit_if_probing
from .execution.ragged import block_shape
from .execution.runner import Runner
from .execution.work import Work
from .input.groups import raster_named
from .input.guard import InputGuard
from .input.known import table_named
from .input.opening import open_input, request_of
from .input.problem import Problem, define_problem
from .options import as_list, check_options
from .store.counts import final_counts
from .store.manifest import Manifest, describe, differences
from .store.schema import as_stored, try_arrays
from .store.store import Store, lock_store, open_result, read_manifest, scratch_of, warn_about_name

logger = logging.getLogger("cssd_xr")

PathLike = str | os.PathLike[str]

_MOST_DIFFERENCES = 5


def run(
    source: PathLike | Sequence[PathLike] | xr.DataArray | xr.Dataset,
    output: PathLike,
    *,
    dim: str | None = None,
    method: str = "fit",
    **options: Any,
) -> xr.Dataset:
    """Fit every series of `source` into a Zarr store, block by block. The same call resumes.

    Parameters
    ----------
    source : path, URL, list of those, DataArray or Dataset
        Whatever `read` takes. A path may be a glob or a folder.
    output : path or URL
        The store. It must be new, empty, or the store of an earlier job.
    dim : str
        The dimension along which the series run, or a table's column of sites.
    method : {"fit", "cv", "path"}
        Which of ``da.cssd.fit``, ``cross_validate`` and ``path`` to run.
    **options
        The keywords of that method, where `delta`, `folds` and `covariates` may name variables,
        `known_jumps` a table, `groups` a variable, a column or a raster file, and:

        var : str or list of str
            The variables or columns to fit. Needed if there are several.
        shared_jumps : bool
            Fit them as components with one set of jumps.
        nodata, mask, mask_values, mask_bits, dates, bounds, dates_between
            What to leave out, and the dates of rasters, as in `read`.
        series, encoding, delimiter, decimal, date_format, date_columns
            How to read a table.
        keep : str or list of str
            The variables to store. ``"jumps"`` stands for all that do not run along `dim`.
        block_size : int
            The most series that are solved at once. It does not change the result.
        overwrite : bool
            Replace the store of an earlier job.
        threads, workers : int
            Threads to use, or the processes of a local cluster to start.
        scheduler : str
            The address or scheduler file of a cluster. Without this, `workers` and `threads`,
            the job runs on the active ``distributed.Client``, or else on a thread per core.
        progress : bool
            Show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. It holds what the accessor gives for the whole input.

    Raises
    ------
    ValueError
        If `output` was made with other settings or from other input.

    Examples
    --------
    >>> from cssd_xr import run
    >>> from cssd_xr.datasets import cube
    >>> result = run(cube(3, 3).ndvi, "memory://ndvi.zarr", dim="time", penalty=25, keep="jumps")
    >>> int(result.n_jumps.sum()), "fitted" in result
    (1, False)
    """
    run_job(source, output, method, options | {"dim": dim}, counting=False)
    return open_result(Location.of(output))


def run_job(
    source: Any, output: PathLike, method: str, given: Mapping[str, Any], counting: bool
) -> Counter[str]:
    """Does what `run` says. With `counting`, it returns the counts of the whole store."""
    exit_if_probing()
    options, root = check_options(method, given), Location.of(output)
    request, is_object = request_of(options), isinstance(source, xr.DataArray | xr.Dataset)
    files = [] if is_object else find_files(source, request.dates)
    # Folds and pools are laid over the whole width, and a subset would outdate the lengths.
    is_plain = method == "fit" and not any(map(options.get, ("pool", "bounds", "dates_between")))
    dataset, resolved = open_input(source if is_object else files, options, method, is_plain)
    problem, data = define_problem(dataset, method, resolved)
    if options.get("overwrite"):
        data = problem.with_loaded_parameters(data)
    sides = side_files(request) + raster_named(options.get("groups"))
    guard = InputGuard(stamped := files + sides, data, scratch_of(root))
    whole = problem.outline(data)
    outline = as_stored(whole, dataset, problem.var, as_list(options.get("keep")))
    inputs = [*guard.inputs, *map(Location.of, table_named(options.get("known_jumps")))]
    if "<known_jumps>" in data:  # What a table says counts, not its name.
        options["known_jumps"] = data["<known_jumps>"].reset_coords(drop=True)
    elif "known_jumps" in options:
        options["known_jumps"] = problem.keywords["known_jumps"]
    manifest = describe(method, options, files, {f: guard.snapshots[f] for f in stamped}, data)

    with lock_store(root, inputs) as store:
        warn_about_name(root)
        work = Work(problem, store, guard.loader, options.get("block_size"))
        with Runner(work, guard.guarded(), options) as runner:
            stored = None if options.get("overwrite") else read_manifest(root)
            if stored is None and store.holds_results():  # Nothing goes for a job that cannot run.
                try_arrays(outline)
                guard.publish()
                runner.check_workers()
            blocks = _set_up(store, problem, data, outline, manifest, stored, options)
            _finish(runner, guard, whole, blocks)
        result = open_result(root, chunked=False) if counting else None
        counts = Counter[str]() if result is None else final_counts(store.counts, blocks, result)
        store.scratch.remove()
    return counts + Counter(f"{APPLIED} {note}" for note in dataset.attrs.get(APPLIED, ()))


def _set_up(
    store: Store,
    problem: Problem,
    data: xr.Dataset,
    outline: xr.Dataset,
    manifest: Manifest,
    stored: Manifest | None,
    options: Mapping[str, Any],
) -> Blocks:
    """Create the store, or check that it belongs to this job. Returns its blocks."""
    dims = problem.series_dims(data)
    sizes = {dim: data.sizes[dim] for dim in dims}
    if stored:
        if changes := differences(stored, manifest):
            more = ["and more"] * (len(changes) > _MOST_DIFFERENCES)
            raise ValueError(
                f"{store.root} was made by another job: "
                f"{'; '.join(changes[:_MOST_DIFFERENCES] + more)}. "
                "Choose another output, or replace it with --overwrite."
            )
        return Blocks(sizes, stored["block_shape"])

    n_series = math.prod(sizes.values())
    largest = max(outline[name].size for name in outline)
    values = max(largest, sum(data[name].size for name in problem.var)) // max(n_series, 1)
    size = options.get("block_size") or default_block_size(problem.method, n_series, values)
    blocks = plan_blocks(data[problem.var[0]], dims, size)
    if (lengths := lengths_in(data)) is not None:
        blocks = Blocks(
            sizes, block_shape(lengths, dims[0], problem.dim, options.get("block_size"))
        )
    by_blocks = [*outline, *problem.sample_coords(data)]
    store.create(outline, by_blocks, manifest | {"block_shape": blocks.shape})
    return blocks


def _finish(runner: Runner, guard: InputGuard, outline: xr.Dataset, blocks: Blocks) -> None:
    store = runner.work.store
    if not len(left := store.unfinished(blocks)):
        logger.info("Nothing is left to do.")
        return
    if len(left) < len(blocks):
        logger.info("Resuming: %d of %d blocks are left.", len(left), len(blocks))
    guard.publish()
    try:
        try:
            runner.finish(outline, blocks, left)
        finally:
            _check_input(guard, store, blocks, left)
    except (Exception, KeyboardInterrupt) as error:
        error.add_note("Finished blocks are kept, and the same command resumes the job.")
        raise


def _check_input(guard: InputGuard, store: Store, blocks: Blocks, numbers: Any) -> None:
    try:
        guard.check()
    except InputChanged:  # There is no telling which of this run's blocks saw the change.
        store.lock.remove()  # Those that are still running may not finish.
        store.scratch.remove()
        store.unmark(blocks, numbers)
        raise
