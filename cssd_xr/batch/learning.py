"""`learn` on the input of a job, and the config file that applies what it found."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask
from dask.callbacks import Callback

from ..labelled.learning.learnt import Learnt
from ..labelled.learning.search import Compute, learn
from ..labelled.variables import as_one_array, is_scaled
from ..readers.lazy import in_chunks
from ..readers.sources import find_files
from ..series.filters import Filters
from ..series.learning.rows import LISTS
from .execution.clusters import Cluster, exit_if_probing
from .execution.executors import start_executor
from .execution.progress import Progress
from .input.opening import open_input, request_of
from .input.problem import define_problem
from .options import check_options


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
    files = find_files(source, request_of(options).dates)
    dataset, resolved = open_input(files, {"pool": True} | options)
    pool = resolved.pop("pool")
    groups = {"pool": pool} if "pool" in options else {}
    problem, data = define_problem(dataset, "fit", resolved | groups)
    data = data.assign({name: in_chunks(data.variables[name], problem.dim) for name in problem.var})
    dim, var, shared_jumps, keywords = problem.arguments(data)
    keywords |= {"pool": list(problem.plan.pooled) if problem.plan else options.get("pool")}
    array, used = as_one_array(data, dim, var, shared_jumps, keywords | own)
    with _computing(options) as compute:
        scaled = is_scaled(var, shared_jumps, keywords)
        learnt = learn(array, dim, labels, used, scaled=scaled, compute=compute, **how)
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
