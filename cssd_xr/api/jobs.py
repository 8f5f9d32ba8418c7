"""`run`, and `learn` on the input of a job."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import xarray as xr
from dask.callbacks import Callback

from ..core.filters import Filters
from ..io.lazy import in_chunks
from ..io.locations import Location
from ..jobs.executors import Cluster, exit_if_probing, start_executor
from ..jobs.job import PathLike, run_job
from ..jobs.problem import define_problem, open_input, read_options_of
from ..jobs.progress import Progress
from ..jobs.store import open_result
from ..options.table import check_options
from ..readers.sources import find_files
from ..select.learning import Compute, Learnt, learn
from ..select.trials import LISTS
from .accessors import analysis_of


def learn_job(
    source: Sequence[str], labels: str, given: Mapping[str, Any], how: Mapping[str, Any]
) -> Learnt:
    """`given` holds options and filters, and `how` `partial`, `folds` and `seed`.

    The `params` that it returns are options of a job.
    """
    exit_if_probing()
    own = {
        k: v
        for k, v in given.items()
        if k in Filters._fields or (k in LISTS and isinstance(v, list))
    }
    options = check_options("fit", {name: given[name] for name in given if name not in own})
    files = find_files(source, read_options_of(options).dates)
    dataset, resolved = open_input(files, {"pool": True} | options)
    problem, data = define_problem(dataset, resolved | {"pool": options.get("pool")})
    data = data.assign({name: in_chunks(data.variables[name], problem.dim) for name in problem.var})
    array, used = replace(problem, keywords=problem.keywords | own).array(data)
    with _computing(options) as compute:
        own_units = problem.own_units(used)
        learnt = learn(
            array, problem.dim, labels, used, own_units=own_units, compute=compute, **how
        )
    return learnt.for_variables(used, dict(given))


@contextlib.contextmanager
def _computing(options: Mapping[str, Any]) -> Iterator[Compute]:
    """Dask runs where the options say, and the tasks of the grid show their progress."""
    with start_executor(options) as executor:
        client = executor.client if isinstance(executor, Cluster) else None

        def compute(tasks: Sequence[Any]) -> Sequence[Any]:
            shown = options.get("progress", False)
            with Progress("learning", "tasks", 0, len(tasks), shown, bool(client)) as progress:
                if client is None:
                    keys = {task.key for task in tasks}
                    with Callback(posttask=lambda key, *_: progress.advance(int(key in keys))):
                        return dask.compute(*tasks, optimize_graph=False)
                from distributed import as_completed

                futures = client.compute(list(tasks))
                for future in as_completed(futures, loop=client.loop):
                    if future.status != "finished":
                        executor.check(future)
                    progress.advance(1)
                return client.gather(futures)

        threads = {"scheduler": "threads", "num_workers": executor.threads}
        with dask.config.set({"scheduler": client} if client else threads):
            yield compute


def run(
    source: PathLike | Iterable[Any] | xr.DataArray | xr.Dataset,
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
        nodata, mask, mask_values, mask_bits, dates, bounds, dates_between, months, index, product
            What to leave out, the dates of rasters, and formulas to fit, as in `read`.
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
    run_job(source, output, method, options | {"dim": dim}, analysis_of, counting=False)
    return open_result(Location.of(output))
