"""Make a folder of cloudy satellite scenes, to go from there to a GeoTIFF and a picture.

    python cloudy_scenes.py [--small]
    cssd-xr fit scenes breaks.zarr --dim time --mask QA_PIXEL --mask-bits 3,4 \\
        --pool all --period 365.25D
    cssd-xr maps breaks.zarr -o breaks.tif --direction down --min-patch 6
    cssd-xr plot breaks.zarr -o breaks.png

The scenes are named and packed as Landsat's are, with one file per band and date. They show a
forest in which a clearing grows. This needs the extra geo.
"""

import sys
from pathlib import Path

import numpy as np
import rasterio
from scipy.ndimage import gaussian_filter

import cssd_xr as cx

CLEAR, CLOUD = 1 << 6, 1 << 3


def write(path, pixels, scale=1.0):
    height, width = pixels.shape
    place = {"crs": "EPSG:32617", "transform": rasterio.Affine(30, 0, 300_000, 0, -30, 4_400_000)}
    with rasterio.open(path, "w", "GTiff", width, height, 1, dtype=pixels.dtype, **place) as file:
        file.write(pixels, 1)
        file.scales = [scale]


def main(small=False):
    side, rng = 16 if small else 64, np.random.default_rng(0)
    plots = np.arange(side) // 4  # It is cleared in plots of 4 × 4 pixels.
    forest = cx.datasets.cube(side // 4, side // 4, noise=0, missing=0).isel(y=plots, x=plots)
    Path("scenes").mkdir(exist_ok=True)
    for ndvi in forest.ndvi.transpose("time", ...):
        cloudy = (rng.random(ndvi.shape) < 0.3) | (
            gaussian_filter(rng.normal(size=ndvi.shape), 4) > 0.08
        )
        seen = np.where(cloudy, rng.uniform(0, 0.3, ndvi.shape), rng.normal(ndvi, 0.03))
        scene = f"scenes/LC08_L2SP_019032_{ndvi.time.dt.strftime('%Y%m%d').item()}_20240101_02_T1"
        write(f"{scene}_NDVI.TIF", (1e4 * seen).round().astype("int16"), scale=1e-4)
        write(f"{scene}_QA_PIXEL.TIF", np.where(cloudy, CLOUD, CLEAR).astype("uint16"))
    print(f"Wrote {forest.sizes['time']} scenes of {side} × {side} pixels to scenes/.")
    return forest.true_jump


if __name__ == "__main__":
    main(small="--small" in sys.argv)
