"""The batch job, from its source to a finished store."""

import contextlib
import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from ..readers.locations import Location
from ..readers.sources import find_files
from .blocks import Blocks, Region, default_block_size, plan_blocks, volume
from .executors import Cluster, Executor, Task, run_tasks, start_executor
from .inputs import open_files, refuse_table_options
from .manifest import Manifest, describe, differences, stores_behind
from .options import as_list, check_options
from .pooling import Pool
from .problem import Problem, pose
from .progress import Progress
from .schema import tailor
from .staging import regrouped
from .store import Store, claim_store, open_result, read_manifest
from .work import fit_block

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
        netCDF, Zarr or tables. A path may be a glob or a folder.
    output : path or URL
        The store. It must be new, empty, or the store of an earlier job.
    dim : str
        The dimension along which the series run, or a table's column of sites.
    method : {"fit", "cv", "path"}
        Which of ``da.cssd.fit``, ``cross_validate`` and ``path`` to run.
    **options
        The keywords of that method, where `delta` and `folds` may also name a variable and
        `known_jumps` a table, and:

        var : str or list of str
            The variables or columns to fit. Needed if there are several.
        shared_jumps : bool
            Fit them as components with one set of jumps.
        series, encoding, delimiter, decimal, date_format : str
            How to read a table.
        keep : str or list of str
            The variables to store. ``"jumps"`` stands for all that do not run along `dim`.
        block_size : int
            The most series in a block. It does not change the result.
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
    >>> from cssd_xr.datasets import cube
    >>> result = run(cube(3, 3).ndvi, "memory://ndvi.zarr", dim="time", penalty=25, keep="jumps")
    >>> int(result.n_jumps.sum()), "fitted" in result
    (1, False)
    """
    options = check_options(method, options | {"dim": dim})
    root = Location.of(output)
    with contextlib.ExitStack() as stack:
        if isinstance(source, xr.DataArray | xr.Dataset):
            refuse_table_options(options)
            files, dataset, resolved = [], _as_dataset(source), options
        else:
            files = find_files(source)
            dataset, resolved = open_files(files, options)
            stack.callback(dataset.close)
        problem, data = pose(dataset, method, resolved)
        whole = problem.outline(data)
        outline = tailor(whole, dataset, problem.var, as_list(options.get("keep")))
        if "<known_jumps>" in data:  # What a table says counts, not its name.
            options["known_jumps"] = data["<known_jumps>"].reset_coords(drop=True)
        elif "known_jumps" in options:
            options["known_jumps"] = problem.keywords["known_jumps"]
        manifest = describe(method, options, files, data)

        store = stack.enter_context(claim_store(root, files or stores_behind(data)))
        blocks = _set_up(store, problem, data, outline, manifest, options)
        if left := store.unfinished(blocks):
            if len(left) < len(blocks):
                logger.info("Resuming: %d of %d blocks are left.", len(left), len(blocks))
            _finish(store, problem, problem.essentials(data), whole, blocks, left, options)
        else:
            logger.info("Nothing is left to do.")
        store.scratch.remove()
    return open_result(root)


def _as_dataset(source: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        return source
    usable = source.name is not None and source.name not in source.coords
    return source.to_dataset(name=str(source.name) if usable else "value")


def _set_up(
    store: Store,
    problem: Problem,
    data: xr.Dataset,
    outline: xr.Dataset,
    manifest: Manifest,
    options: Mapping[str, Any],
) -> Blocks:
    """Create the store, or check that it belongs to this job. Returns its blocks."""
    dims = problem.series_dims(data)
    sizes = {dim: data.sizes[dim] for dim in dims}
    if not options.get("overwrite") and (stored := read_manifest(store.root)):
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
    by_blocks = [*outline, *problem.sample_coords(data)]
    store.create(outline, by_blocks, manifest | {"block_shape": blocks.shape})
    return blocks


def _finish(
    store: Store,
    problem: Problem,
    data: xr.Dataset,
    outline: xr.Dataset,
    blocks: Blocks,
    left: list[Region],
    options: Mapping[str, Any],
) -> None:
    shown, total = options.get("progress", False), math.prod(blocks.sizes.values())

    def work(executor: Executor, label: str, regions: list[Region], tasks: Iterable[Task]) -> None:
        done = total - sum(map(volume, regions))
        remote = isinstance(executor, Cluster) and "workers" not in options
        with Progress(label, "series", done, total, shown, remote) as progress:
            run_tasks(executor, tasks, progress)

    if "workers" in options:
        _compile_once(problem, data)
    try:
        with start_executor(options) as executor:
            data = regrouped(data, problem.dim, blocks, store, executor, shown)
            if problem.keywords.get("pool"):
                pool = Pool(problem, data, outline, blocks, store)
                unscored = pool.unscored()
                work(executor, "Scoring", unscored, pool.scoring(unscored))
                tasks = pool.fitting(left)
            else:
                tasks = (
                    Task(fit_block, (problem, data.isel(region), region, store), volume(region))
                    for region in left
                )
            work(executor, "Fitting", left, tasks)
    except BaseException as error:
        error.add_note("Finished blocks are kept, and the same command resumes the job.")
        raise


def _compile_once(problem: Problem, data: xr.Dataset) -> None:
    """Spare each new worker the compilation. In a thread, since the compiler ignores Ctrl-C."""
    with start_executor({"threads": 1}) as executor:
        executor.submit(Task(problem.rehearse, (data,), 0)).result()
