"""Figures 1, 3 and 6 of Storath and Weinmann, "Smoothing splines for discontinuous signals".

    python spline_figures.py [--small]

Each figure fits 1000 realisations, every one at its own random sites, in one accessor call.
A panel shows the first realisation, the band that holds 95 % of the fits, and where they jump.
The values of gamma and the grid of Figure 3 are this script's own, and Figure 3 leaves out the
paper's comparison with another method. Writes figure_1.png, figure_3.png and figure_6.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from cssd_xr.datasets import bessel, heavisine

GRID = np.linspace(0, 1, 300)


def realisations(signal, count, n):
    """Exact values (realisation, sample), with their sites as the coordinate x."""
    draws = [signal(n, noise=0, seed=seed) for seed in range(count)]
    dims = "realisation", "sample"
    truth = xr.DataArray([draw.truth for draw in draws], dims=dims, name="y")
    return truth.assign_coords(x=(dims, [draw.x for draw in draws]))


def add_noise(truth, sigma):
    truth, sigma = xr.broadcast(truth, xr.DataArray(sigma))
    return truth.copy(data=np.random.default_rng(2023).normal(truth, sigma))


def sweep(name, values):
    return xr.DataArray(values, {name: values})


def figure_1(count):
    y = add_noise(realisations(bessel, count, 100), 0.1)
    gamma = sweep("gamma", [4, 8, 12, np.inf])
    return y, y.cssd.fit("sample", x="x", p=0.999, gamma=gamma, delta=0.1)


def figure_3(count):
    sigma = sweep("sigma", [0.05, 0.1, 0.15])
    y = add_noise(realisations(bessel, count, 100), sigma)
    grid = {"p": 1 - np.logspace(-1.5, -4.5, 7), "gamma": [2, 4, 8, 12, 18, 27, 40, np.inf]}
    return y, y.cssd.cross_validate("sample", x="x", delta=sigma, loss="squared", **grid)


def figure_6(count):
    # The same seed gives both signals the same sites.
    parts = [4 * realisations(bessel, count, 200), realisations(heavisine, count, 200)]
    truth = xr.concat(parts, "signal", coords="minimal", compat="equals")
    y = add_noise(truth.assign_coords(signal=["4 g₁", "g₂"]), 0.6)
    gamma = sweep("gamma", [12, 15, 20, np.inf])
    return y, y.cssd.fit("sample", x="x", vector_dim="signal", p=0.9999, gamma=gamma, delta=0.6)


def draw(y, result, dim, true_jumps):
    """A column for each value along `dim`."""
    bands = result.cssd.evaluate(xr.DataArray(GRID, dims="grid"))
    bands = bands.quantile([0.025, 0.975], "realisation").transpose(dim, "quantile", ..., "grid")
    figure, axes = plt.subplots(
        2, len(bands), figsize=(4 * len(bands), 5.5), height_ratios=[3, 1],
        sharex=True, sharey="row", layout="constrained",
    )  # fmt: skip
    for (above, below), value, (lows, highs) in zip(axes.T, result[dim], bands.values, strict=True):
        column = result.sel({dim: value})
        column.isel(realisation=0).cssd.plot(y.isel(realisation=0), ax=above)
        trends = above.lines[-y.sizes.get("signal", 1) :]
        for line, low, high in zip(trends, *np.atleast_2d(lows, highs), strict=True):
            above.fill_between(GRID, low, high, color=line.get_color(), alpha=0.2, lw=0)
        above.set(title=f"{dim} = {value.item():g}", xlabel="", ylim=(y.min(), y.max()))
        above.get_legend().remove()
        column.cssd.plot_histogram(ax=below).set(xlim=(0, 1), xticks=[0, *true_jumps, 1])
    return figure


def detection_rates(result, true_jumps):
    """The share of the realisations with a jump within 0.02 of each true one."""
    found = abs(result.jump_location - sweep("true_jump", true_jumps)) < 0.02
    return found.any("jump").mean("realisation").to_pandas()


def main(small=False):
    rates = {}
    for simulate, dim, true_jumps in [
        (figure_1, "gamma", [0.3, 0.4, 0.6]),
        (figure_3, "sigma", [0.3, 0.4, 0.6]),
        (figure_6, "gamma", [0.3, 0.4, 0.6, 0.72]),
    ]:
        name = simulate.__name__
        y, result = simulate(20 if small else 1000)
        draw(y, result, dim, true_jumps).savefig(f"{name}.png")
        rates[name] = detection_rates(result, true_jumps)
        print(f"{name}: share of realisations that find each jump\n{rates[name]}\n")
    return rates


if __name__ == "__main__":
    main(small="--small" in sys.argv)
