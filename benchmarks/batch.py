"""The batch job's overhead, and its growth with the input.

    python benchmarks/batch.py [SERIES]

It writes about 7 GB to the temporary folder at the default of 100,000 series.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from harness import begin, duration, in_new_process, race, seconds, table, times, verdict

import cssd_xr as cx
from cssd_xr.core.axis import NUMBERS
from cssd_xr.core.data import make_data
from cssd_xr.core.method import Method, request_for
from cssd_xr.core.solve import prepare, solve
from cssd_xr.jobs.blocks import BLOCK_VALUES
from cssd_xr.jobs.store import CODEC

N, CORES = 250, 2
BLOCK = BLOCK_VALUES["fit"] // N
SIGNAL = cx.datasets.heavisine(N)
PARAMETERS = {"p": 0.9999, "gamma": 20.0, "delta": 0.4}
JOB = {"dim": "t", "threads": CORES, "overwrite": True, **PARAMETERS}


def write_input(path, n_series):
    noise = dask.array.random.default_rng(0).normal(0, 0.4, (n_series, N), chunks=(BLOCK, N))
    data = xr.Dataset({"y": (("series", "t"), SIGNAL.truth + noise)}, {"t": SIGNAL.x})
    data.to_zarr(path, consolidated=False, encoding={"y": {"compressors": CODEC}})
    return path


def bare_kernel(values):
    """A call that solves all series on one core, from memory to memory, without xarray."""
    p, gamma, delta = (np.array([value]) for value in PARAMETERS.values())
    method = Method.of(request_for("fit", PARAMETERS, NUMBERS, 1))
    problems = [
        prepare(make_data(SIGNAL.x[None], y[..., None], delta[None]), method, p, gamma[None])
        for y in np.split(values, range(BLOCK, len(values), BLOCK))
    ]

    def call():
        for problem in problems:
            solve(problem, 16)

    return call


def plain_copy(source, result, target):
    """A call in which Dask reads the input and writes the result's bytes, with the same codec."""
    stored = xr.open_zarr(result, decode_cf=False).drop_encoding()
    ready = stored.persist()
    encoding = {name: {"compressors": CODEC} for name in ready}

    def call():
        with dask.config.set(num_workers=CORES):
            written = ready.to_zarr(
                target, mode="w", consolidated=False, encoding=encoding, compute=False
            )
            read = xr.open_zarr(source, consolidated=False).y.data.map_blocks(
                lambda block: block[:1, :1].copy(), chunks=(1, 1)
            )
            dask.compute(written, read)

    return call


def overhead(folder, source, n_series):
    result = folder / "result.zarr"
    cx.run(source, result, **JOB)
    job, kernel, copy = race(
        lambda: cx.run(source, result, **JOB),
        bare_kernel(xr.open_zarr(source, consolidated=False).y.values),
        plain_copy(source, result, folder / "copy.zarr"),
    )
    ratio = job / (kernel / CORES + copy)
    table(
        f"Zarr to Zarr: {n_series:,} HeaviSine series of N = {N}, on {CORES} threads",
        ["Job", "Bare kernel, one core", "Dask copy", "Job / (kernel / 2 + copy)", "Target"],
        [[*map(duration, (job, kernel, copy)), times(ratio), verdict(ratio, most=1.25)]],
    )


def measure_alone(source, result):
    """Seconds and peak bytes of a job, in a process that has loaded the compiled code."""
    shutil.rmtree(result, ignore_errors=True)
    return in_new_process(
        "import time, cssd_xr as cx\n"
        f"cx.run(cx.datasets.cube(1, 1).ndvi.rename(time='t'), 'memory://warm', **{JOB})\n"
        "start = time.perf_counter()\n"
        f"cx.run({str(source)!r}, {str(result)!r}, **{JOB})\n"
        "print(time.perf_counter() - start, peak())"
    )


def growth(folder, source, n_series):
    small = measure_alone(source, folder / "result.zarr")
    large = measure_alone(write_input(folder / "large.zarr", 10 * n_series), folder / "result.zarr")

    def megabytes(value):
        return f"{value / 1e6:,.0f} MB"

    def row(name, before, after, form, most):
        ratio = after / before
        return name, form(before), form(after), times(ratio), verdict(ratio, most=most)

    peak = row("Peak memory", small[1], large[1], megabytes, 1.3)
    table(
        f"Ten times the series, in one process with {CORES} threads",
        ["", f"{n_series:,}", f"{10 * n_series:,}", "Ratio", "Target"],
        [
            row("Time", small[0], large[0], duration, 11),
            (*peak[:-1], f"{peak[-1]}; {verdict(large[1], most=1e9, form=megabytes)}"),
        ],
    )


def main(n_series=100_000):
    begin("xarray", "zarr", "dask", one_core=False)
    first = seconds(lambda: cx.fit(SIGNAL.x, SIGNAL.y, **PARAMETERS))
    print(f"The first call, which compiles or loads the solver, took {duration(first)}.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = write_input(folder / "input.zarr", n_series)
        overhead(folder, source, n_series)
        growth(folder, source, n_series)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
