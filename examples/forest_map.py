"""From a stack of images to a map of forest loss, and to the rate at which the forest regrows.

    python forest_map.py [--small]

It makes up its own input. This needs the extra geo.
"""

import sys

import cssd_xr as cx
from cssd_xr.plotting import plot_result


def main(small=False):
    side = 16 if small else 64
    cx.datasets.cube(side, side).ndvi.assign_attrs(crs="EPSG:32617").to_netcdf("ndvi.nc")

    result = cx.run("ndvi.nc", "ndvi.zarr", dim="time", pool=True, period="365.25D")
    loss = {"direction": "down", "min_change": 0.2, "min_patch": 6}
    result.cssd.to_geotiff("loss.tif", **loss)
    plot_result(result, **loss).savefig("loss.png")

    regrowth = 365.25 * result.cssd.segment_table().query("segment == 1").slope.median()
    print(f"{len(result.cssd.jump_table(**loss))} pixels lost; NDVI regrows {regrowth:.2f} a year")


if __name__ == "__main__":
    main(small="--small" in sys.argv)
