"""Learn the penalty from labelled copy-number profiles on one fold, and test it on the other.

    python learn_penalty.py FOLDER [--small]

FOLDER holds two tables. copy_number.csv.gz has the columns sequence, position and logratio.
copy_number_labels.csv has sequence, start, end, changes (0 or 1) and fold (1 or 2). The labels
of the public set (github.com/tdhock/LOPART-paper) were made by genomic scientists with SegAnnDB.

A label is wrong if its region holds another number of jumps than it says. The penalty is
factor * ln N, in units of the profile's noise variance, and the factor is what is learnt.
With --small, only profiles of up to 1000 points take part. Writes learn_penalty.png.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import cssd_xr as cx

FACTORS = 2 ** np.arange(0, 10.1, 0.5)
BIC = 2.0


def wrong(jumps, labels):
    """For jump locations (..., K), whether each label is missed: (..., labels)."""
    jumps = jumps[..., None]
    inside = (labels.start.to_numpy() < jumps) & (jumps < labels.end.to_numpy())
    return inside.sum(axis=-2) != labels.changes.to_numpy()


def label_errors(profile, labels):
    """A row per label, with a column per factor and one for the package's default."""
    x, y = profile.position.to_numpy(), profile.logratio.to_numpy()
    penalty = xr.DataArray(FACTORS * np.log(len(y)), dims="factor")
    sweep = xr.DataArray(y, {"position": x}).cssd.fit(
        "position", model="constant", penalty=penalty, jump_slots=len(y)
    )
    errors = pd.DataFrame(wrong(sweep.jump_location.values, labels).T, labels.index, FACTORS)
    return errors.assign(default=wrong(cx.fit(x, y, model="constant").jump_location, labels))


def main(folder, small=False):
    profiles = pd.read_csv(folder / "copy_number.csv.gz", dtype={"sequence": str})
    labels = pd.read_csv(folder / "copy_number_labels.csv", dtype={"sequence": str})
    errors = pd.concat(
        label_errors(profile, labels[labels.sequence == name])
        for name, profile in profiles.groupby("sequence")
        if len(profile) <= 1000 or not small
    )
    by_fold = errors.groupby(labels.fold)
    rates = by_fold.mean()
    curves = rates[FACTORS].T.set_axis(FACTORS)

    rows = []
    for train, test in (1, 2), (2, 1):
        factor = curves[train].idxmin()
        tested = rates.loc[test, [factor, BIC, "default"]]
        rows.append([train, test, by_fold.size()[test], factor, *tested])
    columns = ["train", "test", "labels", "factor", "learnt", "2 ln N", "default"]
    table = pd.DataFrame(rows, columns=columns)
    print("Share of wrong labels in the test fold")
    print(table.to_string(index=False, float_format="{:.3f}".format))

    figure, ax = plt.subplots(layout="constrained")
    curves.plot(ax=ax, logx=True, xlabel="penalty / ln N", ylabel="share of wrong labels")
    figure.savefig("learn_penalty.png")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--small", action="store_true")
    main(**vars(parser.parse_args()))
