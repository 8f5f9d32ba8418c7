"""The whole way from a cube to a figure, on data whose jumps are known."""

from pathlib import Path

import click
import matplotlib
import numpy as np
import xarray as xr

from ..batch import run
from ..datasets import cube as demo_cube
from .figure import save

_TOLERANCE = np.timedelta64(64, "D")


def run_demo(folder: Path) -> None:
    matplotlib.use("Agg")
    from ..plotting import plot_overview

    cube = demo_cube()
    source, store, figure = folder / "cube.nc", folder / "result.zarr", folder / "result.png"
    _write_cube(cube, source)
    result = run(source, store, dim="time", var="ndvi", overwrite=True, progress=True).compute()
    save(plot_overview(result, cube["ndvi"]), figure)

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
