"""Opening the store from which a command writes, and what `correct`, `score` and `learn` write."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from ..api.jobs import learn_job
from ..core.filters import Filters
from ..cube.call import VARIABLE
from ..cube.corrected import fitted_names
from ..cube.result import ResultLayout
from ..io.lazy import in_chunks
from ..io.locations import Location
from ..jobs.problem import define_problem, open_input
from ..jobs.store import open_result, read_manifest
from ..monitor.store import open_log, read_metadata
from ..options.table import OPTIONS, as_list, section
from ..output.files import replacing, save_figure, write_samples
from ..readers.sources import find_files
from .config import config_text
from .summary import warn_if_unfinished

_SHAPE_THE_INPUT = "x", "vector_dim", "delta", "trials", "folds", "covariates", "pool", "common"


def open_for_export(store: str, output: str | None) -> xr.Dataset:
    root = Location.of(store)
    result = open_jumps(root)
    if output is not None:
        check_output(output, root)
    warn_if_unfinished(result)
    return result


def open_jumps(root: Location) -> xr.Dataset:
    """A result, or the confirmed alerts of a monitor as one."""
    metadata = read_metadata(root)
    return open_result(root, chunked=False) if metadata is None else open_log(root, metadata)


def check_output(output: str, store: Location) -> None:
    """Refuse a folder, and an input of the job that made the store."""
    target = Location.of(output)
    entry = target.entry()
    if output.endswith(("/", os.sep)) or (entry and not entry.is_file):
        raise IsADirectoryError(f"{output} is a folder. Give the name of a file in it.")
    sources = (read_manifest(store) or {}).get("source", []) if entry else []
    if any(Location(source).contains(target) for source in sources):
        raise FileExistsError(f"{output} is an input of the job. Choose another name.")


def reading_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a job's settings that decided how it read its input. Arrays are only described."""
    shaping = {name: settings.get(name) for name in _SHAPE_THE_INPUT}
    options = section(settings, "input", "table") | shaping
    return {
        name: value
        for name, value in options.items()
        if value is not None and not (name in shaping and _is_array(name, value))
    }


def _is_array(name: str, value: Any) -> bool:
    is_named = all(
        isinstance(each, str) and not each.startswith("array ") for each in as_list(value)
    )
    return name not in ("pool", "common") and not is_named


def write_corrected(store: str, source: Sequence[str], output: str | None) -> None:
    root = Location.of(store)
    if read_metadata(root) is not None:
        raise ValueError("A monitor keeps no curves to correct by. Fit the record for those.")
    layout = ResultLayout(result := open_result(root))
    if (manifest := read_manifest(root)) is not None:
        options, method = reading_options(manifest["settings"]), manifest["settings"]["method"]
    else:  # A result that was saved from Python says only what was fitted.
        method = "fit"
        options = {"dim": layout.dim, "var": [name for name in fitted_names(result) if name]}
        options |= {"x": layout.x_name} if layout.x_name not in (None, layout.dim) else {}
    files = find_files(source, options.get("dates"))
    if output is not None:
        if any(file.contains(Location.of(output)) for file in files):
            raise FileExistsError(f"{output} is an input. Choose another name.")
        if not output.lower().rstrip("/").endswith(".zarr"):
            check_output(output, root)
    warn_if_unfinished(result)
    problem, data = define_problem(*open_input(files, options, method))
    data = data[problem.var]
    data = data.assign({name: in_chunks(data.variables[name], problem.dim) for name in data})
    if len(data) == 1 and VARIABLE not in result.coords:
        corrected = result.cssd.corrected(data[problem.var[0]]).to_dataset()
    else:
        corrected = result.cssd.corrected(data)
    write_samples(corrected, layout.dim, layout.x_name or layout.dim, output)


def print_score(store: str, labels: str, partial: bool, filters: Filters) -> None:
    """A line for each figure; or for a sweep or a path, a row for each of its fits."""
    scores = open_for_export(store, None).cssd.score(labels, partial, **filters._asdict())
    if scores.dims:
        click.echo(scores.to_dataframe().to_string(float_format="{:.3f}".format))
        return
    for name, score in scores.items():
        click.echo(f"{name:<14}{score.item():{'.3f' if score.dtype.kind == 'f' else 'd'}}")


def learn_config(
    source: Sequence[str],
    labels: str,
    output: str,
    figure: str | None,
    given: Mapping[str, Any],
    how: Mapping[str, Any],
) -> None:
    target = Location.of(output)
    if not output.lower().endswith(".toml") or ((entry := target.entry()) and not entry.is_file):
        raise ValueError(f"{output} is to be a config file. Name it .toml.")
    learnt = learn_job(source, labels, given, how)
    store = f"{output[: -len('.toml')]}.zarr"
    job: dict[str, Any] = {"source": source[0] if len(source) == 1 else source, "output": store}
    job |= {k: v for k, v in learnt.params.items() if OPTIONS[k].section != "running"}
    scores = (
        f"F1 on held-out series: {learnt.score:.3f}. The default has {learnt.default_score:.3f}."
    )
    heading = [f"Learnt from {labels}.", scores, "", f"    cssd-xr run {output}"]
    heading += [f"    cssd-xr jumps {store} --filters {output}"]
    with replacing(output) as path:
        path.write_text(config_text(heading, job, learnt.filters), encoding="utf-8")
    chosen = {
        name: job[name]
        for name in learnt.params
        if job.get(name) != given.get(name) and name in job
    }
    listed = ", ".join(f"{name}={value}" for name, value in (chosen | learnt.filters).items())
    click.echo(
        f"{scores}\nChosen: {listed or 'the default'}\n"
        f"Wrote {output}. Apply it with: cssd-xr run {output}"
    )
    if listed and learnt.score < learnt.default_score:
        click.echo("Learning did worse than the default here. Keep that, or label more series.")
    if figure is not None:
        import matplotlib

        matplotlib.use("Agg")
        save_figure(learnt.plot().figure, Path(figure))
