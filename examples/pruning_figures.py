"""Figures 4 and 5 of Maidstone et al., "On optimal multiple changepoint algorithms for large data".

    python pruning_figures.py [--small]

How many candidates for the last change does each search keep? The counts are means over 1000
series of 100 samples that change after samples 20, 40, 60 and 80. The levels are this script's
own. It looks inside the search through a module that is not public. Writes pruning.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from cssd_xr.core.solve import candidates_per_site, last_sites
from cssd_xr.datasets import steps

N = 100
COUNTS = [2, 3, 4, 5]


def mean_candidates(signals, algorithm, **price):
    """The mean number of candidates at each site: one row, or one per number of jumps."""
    lives = [
        last_sites(x, y, model="constant", algorithm=algorithm, **price) for x, y, *_ in signals
    ]
    return np.mean([[candidates_per_site(row) for row in rows] for rows in lives], axis=0)


def draw(ax, title, curves):
    for name, curve in curves.items():
        ax.plot(np.arange(1, N + 1), curve, label=name)
        print(f"{title:<20}{name:<6}{curve.mean():5.1f} candidates on average")
    ax.set(title=title, xlabel="samples seen", xticks=range(0, N + 1, 20), ylim=(0, None))
    ax.grid(axis="x", color="0.9")
    ax.legend(frameon=False)


def main(small=False):
    signals = [steps(N, n_jumps=4, seed=seed) for seed in range(20 if small else 1000)]
    penalised = {
        name: mean_candidates(signals, name.lower(), gamma=2 * np.log(N))[0]
        for name in ("PELT", "FPOP")
    }
    counted = {
        name: mean_candidates(signals, name.lower(), n_jumps=max(COUNTS))
        for name in ("SNIP", "pDPA")
    }

    figure, axes = plt.subplot_mosaic(
        [["penalised"] * len(COUNTS), COUNTS], figsize=(11, 6.5), layout="constrained"
    )
    draw(axes["penalised"], "Figure 4: penalised", penalised)
    for k in COUNTS:
        draw(axes[k], f"Figure 5: k = {k}", {name: rows[k] for name, rows in counted.items()})
        axes[k].set_ylim(0, 1.05 * counted["SNIP"][COUNTS].max())
    figure.supylabel("candidates kept", fontsize="medium")
    figure.savefig("pruning.png")
    return penalised, counted


if __name__ == "__main__":
    main(small="--small" in sys.argv)
