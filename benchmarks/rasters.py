"""A job on a folder of scenes, beside reading them with rasterio plus the bare fits.

    python benchmarks/rasters.py [SCENES [SIDE]]

The default, 500 scenes of 1000 × 1000, needs 6 GB in the temporary folder.
"""

import collections
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from harness import begin, duration, in_new_process, seconds, table, times, verdict

import cssd_xr as cx
from cssd_xr.core.axis import NUMBERS
from cssd_xr.core.data import make_data
from cssd_xr.core.method import Method, request_for
from cssd_xr.core.solve import prepare, solve

CORES, TILE, NODATA, BLOCK = 2, 256, -9999, 2000
PARAMETERS = {"bandwidth": 200.0, "penalty": 25.0, "delta": 300.0}
JOB = {"dim": "time", "threads": CORES, **PARAMETERS}


def write_scenes(folder, n_scenes, side):
    """Tiled and deflated. A fifth of the samples are missing, and a tenth of the pixels drop."""
    rng, place = np.random.default_rng(0), rasterio.Affine(30, 0, 4e5, 0, -30, 5e6)
    drop = rng.integers(0, 10 * n_scenes, (side, side))
    profile = {"width": side, "height": side, "count": 1, "dtype": "int16", "nodata": NODATA}
    profile |= {"crs": "EPSG:32633", "transform": place, "tiled": True, "compress": "deflate"}
    for k, day in enumerate(pd.date_range("2010-01-01", periods=n_scenes, freq="8D")):
        values = rng.normal(7000, 300, drop.shape) - 3000 * (k > drop)
        with rasterio.open(folder / f"ndvi_{day:%Y%m%d}.tif", "w", zlevel=1, **profile) as file:
            file.write(np.where(rng.random(drop.shape) < 0.2, NODATA, values).astype("i2"), 1)


def read_scene(path):
    with rasterio.open(path) as file:
        return file.read(1)


def baseline(folder):
    """Seconds on as many threads as the job has. Turning scenes into series is left out."""
    scenes = []
    with ThreadPoolExecutor(CORES) as pool:
        reading = seconds(lambda: scenes.extend(pool.map(read_scene, sorted(folder.iterdir()))))
        x, pixels = 8.0 * np.arange(len(scenes))[None], np.reshape(scenes, (len(scenes), -1))
        width, price, delta = (np.array([value]) for value in PARAMETERS.values())
        method, fitting = Method.of(request_for("fit", PARAMETERS, NUMBERS, 1)), 0.0

        def fit(y):
            solve(prepare(make_data(x, y, delta[None]), method, width, price[None]), 16)

        for start in range(0, pixels.shape[1], 20 * BLOCK):
            part = np.ascontiguousarray(pixels[:, start : start + 20 * BLOCK].T)
            series = np.where(part == NODATA, np.nan, part)[..., None]
            blocks = np.split(series, range(BLOCK, len(series), BLOCK))
            fitting += seconds(lambda blocks=blocks: list(pool.map(fit, blocks)))
    return reading, fitting


def job(folder, store, **options):
    """Seconds and peak bytes, in a process that has loaded the libraries and the compiled code."""
    shutil.rmtree(store, ignore_errors=True)
    return in_new_process(
        "import time, rioxarray, cssd_xr as cx\n"
        f"cx.run(cx.datasets.cube(50, 50).ndvi, 'memory://warm', **{JOB | options})\n"
        "start = time.perf_counter()\n"
        f"cx.run({str(folder)!r}, {str(store)!r}, **{JOB | options})\n"
        "print(time.perf_counter() - start, peak())"
    )


def by_default(folder, store):
    """Against the call that fits the scenes in memory, with no parameter given."""

    def in_memory():
        with ThreadPoolExecutor(CORES) as pool:
            scenes = np.stack(list(pool.map(read_scene, sorted(folder.iterdir()))))
        cube = xr.DataArray(scenes, {"time": 8.0 * np.arange(len(scenes))}, ["time", "y", "x"])
        cube.chunk(y=8).cssd.fit("time", nodata=NODATA).compute(num_workers=CORES)

    cx.fit(None, np.arange(9.0))
    both, (taken, _) = seconds(in_memory), job(folder, store, **dict.fromkeys(PARAMETERS))
    yield duration(both), duration(taken), times(taken / both), verdict(taken / both, most=1.3)


def decodings(folder, store):
    """The least and the most often that rasterio is asked for a tile. The fits are left out."""
    counts, opener = collections.Counter(), rasterio.open

    def counting_open(path, *arguments, **keywords):
        file = opener(path, *arguments, **keywords)

        def read(bands, window, read=file.read):
            rows, columns = (range(low // TILE, -(-high // TILE)) for low, high in window)
            counts.update((path, row, column) for row in rows for column in columns)
            return read(bands, window=window)

        file.read = read
        return file

    def only_read(data, _region, work, _outcome):
        work.load(data)

    shutil.rmtree(store, ignore_errors=True)
    unfitted = mock.patch("cssd_xr.jobs.driver.apply_to_block", only_read)
    with mock.patch("rasterio.open", counting_open), unfitted:
        cx.run(folder, store, **JOB)
    return min(counts.values()), max(counts.values())


def main(n_scenes=500, side=1000):
    begin("rasterio", "zarr", one_core=False)
    cx.fit(None, np.arange(9.0), **PARAMETERS)
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "scenes")).mkdir()
        write_scenes(folder, n_scenes, side)
        (reading, fitting), store = baseline(folder), Path(name, "result.zarr")

        def row(kept, **options):
            taken, peak = job(folder, store, **options)
            ratio = taken / (reading + fitting)
            spans = map(duration, (reading, fitting, taken))
            limit = verdict(peak, most=1.5e9, form=lambda size: f"{size / 1e9:.2f} GB")
            return (
                kept,
                *spans,
                times(ratio),
                verdict(ratio, most=1.4),
                f"{peak / 1e9:.2f} GB",
                limit,
            )

        table(
            f"{n_scenes} scenes of {side} × {side} in int16, on {CORES} threads",
            [
                "Stored",
                "rasterio",
                "Bare fits",
                "Job",
                "Job / both",
                "Target",
                "Peak memory",
                "Target",
            ],
            (
                row(kept, **options)
                for kept, options in (("all", {}), ("`jumps`", {"keep": "jumps"}))
            ),
        )
        print("\nEach tile is decoded from {} to {} times.".format(*decodings(folder, store)))

        write_scenes(folder, n_scenes, side := side // 4)
        header = ["In memory", "Job", "Ratio", "Target"]
        table(f"The default, on scenes of {side} × {side}", header, by_default(folder, store))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
