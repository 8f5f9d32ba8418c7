"""Watching a forest month by month, with nothing kept between the months but the state.

    python monthly_alerts.py [--small]

It makes up its own input: a clearing that grows.
"""

import sys

import matplotlib.pyplot as plt
import xarray as xr

import cssd_xr as cx


def main(small=False):
    side = 12 if small else 64
    forest = cx.datasets.cube(side, side)
    history, later = (forest.ndvi.sel(time=part) for part in (slice("2011"), slice("2012", None)))
    state = history.cssd.monitor("time", direction="down", min_change=0.15)
    state.to_netcdf("state.nc")

    for month, scenes in later.resample(time="MS"):
        before = xr.load_dataset("state.nc")
        state = before.cssd.update(scenes)
        state.to_netcdf("state.nc")
        if new := int((state.n_alerts - before.n_alerts).sum()):
            print(f"{str(month)[:7]}: {new} alerts, {int((state.alert == 1).sum())} provisional")

    state.alert_confirmed.dt.year.plot(cbar_kwargs={"label": "year of the alert"})
    plt.savefig("alerts.png")
    return state, forest.true_jump


if __name__ == "__main__":
    main(small="--small" in sys.argv)
