"""Date a forest clearing in a stack of images from which clouds took three pixels in ten.

    python image_cube.py [--small]

Writes overview.png, the picture in the README.
"""

import sys

import numpy as np

import cssd_xr as cx
from cssd_xr.plotting import plot_overview


def main(small=False):
    cube = cx.datasets.cube(6, 8) if small else cx.datasets.cube(48, 64)

    # With Dask chunks, the fit is lazy until compute(), and runs on every core.
    result = cube.ndvi.chunk(y=12).cssd.fit("time").compute()
    print(result.cssd.jump_table()[["y", "x", "jump_location", "jump_size"]].head())

    cleared = cube.true_jump.notnull()
    close = abs(result.jump_location - cube.true_jump) <= np.timedelta64(32, "D")
    dated = close.any("jump").sum().item()
    false_alarms = (~cleared & (result.n_jumps > 0)).sum().item()
    print(f"Dated within 32 days: {dated} of {cleared.sum().item()} cleared pixels")
    print(f"With a false jump: {false_alarms} of {(~cleared).sum().item()} intact pixels")

    plot_overview(result, cube.ndvi).savefig("overview.png", dpi=100)
    return result


if __name__ == "__main__":
    main(small="--small" in sys.argv)
