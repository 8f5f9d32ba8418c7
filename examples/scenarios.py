"""The six simulation scenarios of Maidstone et al., section 7.4, with 500 replications each.

    python scenarios.py [--small]

As in the paper, each series is scaled by its median absolute difference, and the penalty is a
multiple of ln N. Binary segmentation and this package's default stand beside the exact
search. Prints how often the number of changes is right, and the mean squared error of the levels.
Writes scenarios.png.
"""

import sys
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import median_abs_deviation

import cssd_xr  # noqa: F401 (adds the accessor)


class Scenario(NamedTuple):
    n: int
    starts: list[int]  # of each level after the first, counting samples from 1
    levels: list[float]
    noise: float


FMS = 497, [139, 226, 243, 300, 309, 333], [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16]
SCENARIOS = {
    "1 blocks": Scenario(
        2048,
        [205, 267, 308, 472, 512, 820, 902, 1332, 1557, 1598, 1659],
        [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
        10,
    ),
    "2 fms": Scenario(*FMS, 0.3),
    "2' fms": Scenario(*FMS, 0.2),
    "3 mix": Scenario(
        560,
        [11, 21, 41, 61, 91, 121, 161, 201, 251, 301, 361, 421, 491],
        [7, -7, 6, -6, 5, -5, 4, -4, 3, -3, 2, -2, 1, -1],
        4,
    ),
    "4 teeth": Scenario(140, list(range(11, 140, 10)), [0, 1] * 7, 0.4),
    "5 stairs": Scenario(150, list(range(11, 150, 10)), list(range(1, 16)), 0.3),
}


def simulate(scenario, replications):
    truth = np.repeat(scenario.levels, np.diff([1, *scenario.starts, scenario.n + 1]))
    y = np.random.default_rng(0).normal(truth, scenario.noise, (replications, scenario.n))
    return truth, xr.DataArray(y, dims=["replication", "sample"])


def fits(y):
    """Each method's name, and its result for all replications."""
    noise = y.diff("sample").reduce(median_abs_deviation, "sample", scale="normal") / np.sqrt(2)
    log_n = np.log(y.sizes["sample"])
    common = {"dim": "sample", "model": "constant", "delta": noise, "min_size": 1}
    for factor in 1, 2, 3:
        yield f"FPOP {factor} ln N", y.cssd.fit(**common, algorithm="fpop", penalty=factor * log_n)
    yield "BinSeg 2 ln N", y.cssd.fit(**common, algorithm="binseg", penalty=2 * log_n)
    yield "default", y.cssd.fit("sample", model="constant")


def main(small=False):
    figure, axes = plt.subplots(3, 2, figsize=(12, 9), layout="constrained")
    right, error = {}, {}
    for (name, scenario), ax in zip(SCENARIOS.items(), axes.flat, strict=True):
        truth, y = simulate(scenario, 10 if small else 500)
        results = dict(fits(y))
        for method, result in results.items():
            right[name, method] = (result.n_jumps == len(scenario.starts)).mean().item()
            error[name, method] = ((result.fitted - truth) ** 2).mean().item()
        results["FPOP 2 ln N"].isel(replication=0).cssd.plot(y[0], ax=ax)
        ax.set_title(f"{name}: {ax.get_title()} of {len(scenario.starts)}")
    figure.savefig("scenarios.png")

    right, error = (pd.Series(table).unstack(sort=False) for table in (right, error))
    print("Share with the right number of changes", right.to_string(), sep="\n")
    print("\nMean squared error", error.to_string(float_format="{:.3g}".format), sep="\n")
    return right, error


if __name__ == "__main__":
    main(small="--small" in sys.argv)
