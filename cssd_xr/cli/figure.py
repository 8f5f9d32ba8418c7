"""The commands that draw: `plot` and `demo`."""

import logging
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import click
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr

from ..api.jobs import run
from ..core.filters import Filters
from ..cube.call import VARIABLE
from ..cube.result import ResultLayout
from ..datasets import cube as demo_cube
from ..io.guard import snapshot
from ..io.lazy import sharing_reads
from ..io.locations import Location
from ..jobs.manifest import identity
from ..jobs.problem import define_problem, open_input, read_options_of
from ..jobs.store import open_result, read_manifest
from ..monitor.layout import FROM_STATE
from ..output.files import save_figure
from ..readers.reading import side_files
from ..readers.stac import Catalogue
from .outputs import check_output, open_jumps, reading_options
from .summary import warn_if_unfinished

logger = logging.getLogger("cssd_xr")


def draw_store(
    store: str, output: str, selections: Sequence[str], view: str, filters: Filters
) -> None:
    matplotlib.use("Agg")
    from ..plotting import plot_result

    root = Location.of(store)
    result, steps = open_jumps(root), []
    check_output(output, root)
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
    dims = [
        dim
        for dim in result.dims
        if dim in (*result["status"].dims, ResultLayout(result).vector_dim)
    ]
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
    options = reading_options(settings)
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
    matplotlib.use("Agg")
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
