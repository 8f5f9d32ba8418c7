"""Draw the pictures in this folder again."""

from pathlib import Path

import matplotlib.pyplot as plt

import cssd_xr as cx
from cssd_xr.plotting import plot_overview

HERE = Path(__file__).parent

ndvi = cx.datasets.cube().ndvi
result = ndvi.cssd.fit("time")
plot_overview(result, ndvi).savefig(HERE / "overview.png", dpi=100)

figure, axes = plt.subplots(1, 2, figsize=(12, 2.9), width_ratios=[5, 2], layout="constrained")
result.sel(y=330, x=510).cssd.plot(ndvi, axes[0])
result.cssd.plot_map("jump_location", axes[1])
figure.savefig(HERE / "readme.png", dpi=100)
