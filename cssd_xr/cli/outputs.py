"""What the commands write from a store or its input: tables, scores, configs and figures."""

import logging
import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from ..api.jobs import learn_job, run
from ..core.filters import Filters
from ..cube.call import VARIABLE
from ..cube.corrected import fitted_names
from ..cube.result import ResultLayout
from ..datasets import cube as demo_cube
from ..io.guard import snapshot
from ..io.lazy import in_chunks, sharing_reads
from ..io.locations import Location
from ..jobs.manifest import identity
from ..jobs.problem import define_problem, open_input, read_options_of
from ..jobs.store import open_result, read_manifest
from ..monitor.layout import FROM_STATE
from ..monitor.store import open_log, read_metadata
from ..options.table import OPTIONS, as_list, section
from ..output.files import replacing, save_figure, write_samples
from ..readers.reading import side_files
from ..readers.sources import find_files
from ..readers.stac import Catalogue
from .flags import config_text
from .spelling import with_flags
from .summary import warn_if_unfinished

logger = logging.getLogger("cssd_xr")

_MAY_BE_ARRAYS = "x", "vector_dim", "delta", "trials", "folds", "covariates"


def open_for_export(store: str, output: str | None) -> xr.Dataset:
    root = Location.of(store)
    result = _open_jumps(root)
    if output is not None:
        _check_output(output, root)
    warn_if_unfinished(result)
    return result


def _open_jumps(root: Location) -> xr.Dataset:
    """A result, or the confirmed alerts of a monitor as one."""
    metadata = read_metadata(root)
    return open_result(root, chunked=False) if metadata is None else open_log(root, metadata)


def _check_output(output: str, store: Location) -> None:
    """Refuse a folder, and an input of the job that made the store."""
    target = Location.of(output)
    entry = target.entry()
    if output.endswith(("/", os.sep)) or (entry and not entry.is_file):
        raise IsADirectoryError(f"{output} is a folder. Give the name of a file in it.")
    sources = (read_manifest(store) or {}).get("source", []) if entry else []
    if any(Location(source).contains(target) for source in sources):
        raise FileExistsError(f"{output} is an input of the job. Choose another name.")


def _reading_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a job's settings that decided how it read its input. Arrays are only described."""
    named = [name for name in _MAY_BE_ARRAYS if all(map(_is_name, as_list(settings.get(name))))]
    names = *section(settings, "input", "table"), *named, "pool", "common"
    return {name: settings[name] for name in names if settings.get(name) is not None}


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and not value.startswith("array ")


def write_corrected(store: str, source: Sequence[str], output: str | None) -> None:
    root = Location.of(store)
    if read_metadata(root) is not None:
        raise ValueError("A monitor keeps no curves to correct by. Fit the record for those.")
    layout = ResultLayout(result := open_result(root))
    if (manifest := read_manifest(root)) is not None:
        options, method = _reading_options(manifest["settings"]), manifest["settings"]["method"]
    else:  # A result that was saved from Python says only what was fitted.
        method = "fit"
        options = {"dim": layout.dim, "var": [name for name in fitted_names(result) if name]}
        options |= {"x": layout.x_name} if layout.x_name not in (None, layout.dim) else {}
    files = find_files(source, options.get("dates"))
    if output is not None:
        if any(file.contains(Location.of(output)) for file in files):
            raise FileExistsError(f"{output} is an input. Choose another name.")
        if not output.lower().rstrip("/").endswith(".zarr"):
            _check_output(output, root)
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
        name: job[name] for name in learnt.params if name in job and job[name] != given.get(name)
    }
    listed = ", ".join(f"{name}={value!r}" for name, value in (chosen | learnt.filters).items())
    listed = with_flags(listed, click.get_current_context().command)
    click.echo(
        f"{scores}\nChosen: {listed or 'the default'}\n"
        f"Wrote {output}. Apply it with: cssd-xr run {output}"
    )
    if listed and learnt.score < learnt.default_score:
        click.echo("Learning did worse than the default here. Keep that, or label more series.")
    if figure is not None:
        _without_windows()
        save_figure(learnt.plot().figure, Path(figure))


# Figures. Only these commands wait for Matplotlib.


def _without_windows() -> None:
    import matplotlib

    matplotlib.use("Agg")


def draw_store(
    store: str, output: str, selections: Sequence[str], view: str, filters: Filters
) -> None:
    _without_windows()
    from ..plotting import plot_result

    root = Location.of(store)
    result, steps = _open_jumps(root), []
    _check_output(output, root)
    if output.lower().endswith((".tif", ".tiff")):
        logger.warning("%s is written as a picture. For a GeoTIFF, use cssd-xr maps.", output)
    if "cv_score" in result or "path" in result.dims:  # Their panels add up all series.
        result = open_result(root)
    for selection in selections:
        steps.append(_position(result, selection))
        result = result.isel(steps[-1])
    warn_if_unfinished(result)
    single = result["status"].isel(path=0, missing_dims="ignore").size == 1
    if single and FROM_STATE in result.attrs:
        raise ValueError(
            "A monitor keeps no samples to draw. For one series, fit it and plot that."
        )
    data = _data(root, steps) if single and view != "common" else None
    save_figure(plot_result(result, data, view, **filters._asdict()), Path(output))
    logger.info("Wrote %s.", output)


def _position(result: xr.Dataset, selection: str) -> dict[Hashable, Any]:
    """Where NAME=VALUE lies. A dimension without labels counts from 0."""
    name, equals, text = selection.partition("=")
    of_series = *result["status"].dims, ResultLayout(result).vector_dim
    dims = [dim for dim in result.dims if dim in of_series]
    names = [*dims, *(key for dim in dims for key in result[dim].coords if result[key].ndim)]
    if not equals or name not in names:
        listed = ", ".join(map(str, dict.fromkeys(names))) or "none, since there is one series"
        raise ValueError(f"--sel {selection} must be NAME=VALUE. The names left are {listed}.")
    labels = result[name].values
    found = np.flatnonzero(_matches(labels, text))
    if not found.size:
        shown = [*labels[:3], "...", labels[-1]] if len(labels) > 8 else labels
        raise ValueError(
            f"--sel {selection} matches nothing. {name} has {', '.join(map(str, shown))}."
        )
    return {result[name].dims[0]: found[0] if found.size == 1 else found}


def _matches(labels: Any, text: str) -> Any:
    """Labels equal to the text; or for floats, the nearest one, unless the value lies outside."""
    try:
        if labels.dtype.kind == "M":
            return labels == pd.Timestamp(text).to_datetime64()
        if labels.dtype.kind == "f":
            gaps = np.abs(labels - float(text))
            inside = np.nanmin(labels) <= float(text) <= np.nanmax(labels)
            return gaps == np.nanmin(gaps) if inside else np.isclose(labels, float(text), atol=0)
    except ValueError:
        return False
    return np.array([str(label) == text for label in labels])


def _data(root: Location, steps: list[dict[Hashable, Any]]) -> xr.DataArray | None:
    """The selected series of the job's input, if that is still as it was."""
    manifest = read_manifest(root)
    if not manifest or not manifest["source"]:
        return None
    files, settings = [Location(url) for url in manifest["source"]], manifest["settings"]
    options = _reading_options(settings)
    if "item" in manifest["input"].values() and all(file.exists() for file in files):
        files = Catalogue(files, [])
    stamped = files + side_files(read_options_of(options))
    if identity(files, {file: snapshot(file) for file in stamped}) != manifest["input"]:
        logger.warning("The input has changed or moved, so the figure shows no data.")
        return None
    dataset, options = open_input(files, options, settings["method"])
    problem, data = define_problem(dataset, options)
    data = data[problem.var]
    for step in steps:
        data = data.isel(step, missing_dims="ignore")
    with sharing_reads():
        data = data.compute()
    if len(data) == 1:
        return data[problem.var[0]]
    array = data.to_dataarray(VARIABLE)
    for step in steps:
        array = array.isel({VARIABLE: step[VARIABLE]} if VARIABLE in step else {})
    return array


_TOLERANCE = np.timedelta64(64, "D")


def run_demo(folder: Path) -> None:
    _without_windows()
    from ..plotting import plot_overview

    cube = demo_cube()
    source, store, figure = folder / "cube.nc", folder / "result.zarr", folder / "result.png"
    _write_cube(cube, source)
    result = run(source, store, dim="time", var="ndvi", overwrite=True, progress=True).compute()
    save_figure(plot_overview(result, cube["ndvi"]), figure)

    hits = int((abs(result["jump_location"] - cube["true_jump"]) <= _TOLERANCE).any("jump").sum())
    true, found = int(cube["true_jump"].count()), int(result["n_jumps"].sum())
    click.echo(f"Fitted {result['status'].size} series of {cube.sizes['time']} samples, with gaps.")
    click.echo(
        f"Found {hits} of {true} true jumps to within {_TOLERANCE}, and {found - hits} others."
    )
    click.echo(f"Wrote {source}, {store} and {figure}.")


def _write_cube(cube: xr.Dataset, path: Path) -> None:
    """Write the demo's cube, but over no other file."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        cube.to_netcdf(partial, engine="netcdf4")
        partial.replace(path)
    elif not xr.load_dataset(path, engine="netcdf4").equals(cube):
        raise FileExistsError(f"{path} holds other data. Give the demo another folder.")
