"""Fit one noisy series with every parameter chosen from the data, then look behind the choice.

    python first_fit.py [--small]

Writes first_fit.png.
"""

import sys

import matplotlib.pyplot as plt

import cssd_xr as cx


def main(small=False):
    signal = cx.datasets.heavisine(400 if small else 1000)

    fit = cx.fit(signal.x, signal.y)
    print(fit)
    print("True jumps:", signal.jump_location)

    # Two second opinions: cross-validation, and the penalties that each number of jumps survives.
    cv = cx.cross_validate(signal.x, signal.y)
    path = cx.path(signal.x, signal.y, max_jumps=8)
    print(cv, path, sep="\n")

    figure, axes = plt.subplot_mosaic(
        [["fit", "fit"], ["cv", "path"]], figsize=(10, 7), layout="constrained"
    )
    fit.plot(axes["fit"])
    cv.plot(axes["cv"])
    path.plot(axes["path"])
    figure.savefig("first_fit.png")
    return fit


if __name__ == "__main__":
    main(small="--small" in sys.argv)
