"""Fit a cube into a Zarr store, lose the input halfway, and resume with the same call.

    python batch_job.py [--small]

The store is temporary, and its jumps are written to jumps.csv. The source could as well be a path
or a glob, such as "ndvi_*.nc".
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

import cssd_xr as cx


def failing_halfway(ndvi, store):
    """A lazy copy whose later rows cannot be read once the job has created its store."""
    middle = ndvi.y.mean().item()

    def read(block):
        if store.exists() and block.y.min() > middle:
            raise OSError("The disk has gone away.")
        return block

    return ndvi.map_blocks(read, template=ndvi)


def progress_of(store):
    # The store is plain Zarr. A series that is still to do has status 0.
    status = xr.open_zarr(store, consolidated=False).status.values
    return f"{(status > 0).sum()} of {status.size} series are fitted."


def main(small=False):
    ndvi = (cx.datasets.cube(8, 4) if small else cx.datasets.cube(64, 64)).ndvi.chunk(y=2)
    job = {"dim": "time", "bandwidth": "200D", "penalty": 25, "block_size": 2 * ndvi.sizes["x"]}

    with TemporaryDirectory() as folder:
        store = Path(folder, "result.zarr")
        try:
            cx.run(failing_halfway(ndvi, store), store, **job, threads=1)
        except OSError as error:
            print("Stopped:", error, progress_of(store))

        result = cx.run(ndvi, store, **job)
        print("Resumed:", progress_of(store))
        result.cssd.jump_table().to_csv("jumps.csv", index=False)
        return result.compute()


if __name__ == "__main__":
    main(small="--small" in sys.argv)
