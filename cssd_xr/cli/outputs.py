"""Opening the store from which a command writes, and what `score` and `learn` write."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from ..api.jobs import learn_job
from ..core.filters import Filters
from ..io.locations import Location
from ..jobs.store import open_result, read_manifest
from ..monitor.store import open_log, read_metadata
from ..options.table import OPTIONS
from ..output.files import replacing, save_figure
from .config import config_text
from .summary import warn_if_unfinished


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
