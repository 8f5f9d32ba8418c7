"""What each constant of the default's model is worth, and how they do on a set that is left out.

Usage: python benchmarks/constants.py [number of random candidates]
"""

import multiprocessing
import sys

import numpy as np
from harness import begin, decimals, has_records, table
from records import LABELLED, labelled_series, precision_recall_f1

import cssd_xr as cx
from cssd_xr.kernels.model import constants

ROWS = [(name, period) for name, period, _ in LABELLED[:11]]
TUNED = constants.TUNED

# The value at which a constant has no effect. The other constants have none.
NEUTRAL = dict.fromkeys(["bend", "pulse", "regime", "noise", "faint_step"], np.inf)
NEUTRAL |= dict.fromkeys(["stiffness", "crowd", "spread", "relaxation", "narrow", "wiggle"], 0.0)
NEUTRAL |= dict.fromkeys(["red", "restless", "length", "seasonal", "flexible", "hidden"], 0.0)
NEUTRAL |= {"further": TUNED.outlier, "short_memory": 0.99 * TUNED.long_memory}
NEUTRAL |= {"dof": 1e6, "doubt": 1.0}

PRICES = "step", "bend", "pulse", "regime", "noise", "faint_step", "corner", "rarity"


def scores(values):
    """The F1 of each row, under these constants."""
    constants.TUNED, found = values, []
    for name, period in ROWS:
        series = labelled_series(name)
        jumps = [cx.fit(x, y, period=period).jump_index for x, y, _ in series]
        found.append(precision_recall_f1(series, jumps)[2])
    return np.array(found)


def ablations(pool):
    changed = [TUNED._replace(**{name: value}) for name, value in NEUTRAL.items()]
    tuned, *others = pool.map(scores, [TUNED, *changed])
    for name, found in zip(NEUTRAL, others, strict=True):
        worst = (found - tuned).argmin()
        loser = f"`{ROWS[worst][0]}` {(found - tuned)[worst]:+.3f}"
        yield f"`{name}`", f"{(found - tuned)[:9].mean():+.3f}", loser


def candidate(rng):
    """Prices move by about 2, and the other constants by about a third."""
    return constants.Constants._make(
        value + 2 * rng.normal() if name in PRICES else value * np.exp(0.3 * rng.normal())
        for name, value in TUNED._asdict().items()
    )


def left_out(pool, count):
    """For each set, the mean F1 of the three candidates that do best on all the other sets."""
    rng = np.random.default_rng(0)
    tuned, *found = pool.map(scores, [TUNED, *(candidate(rng) for _ in range(count))])
    found, held = np.array(found), []
    for row, (name, period) in enumerate(ROWS):
        others = [k for k, (other, _) in enumerate(ROWS) if other not in (name, "solar")]
        held.append(found[np.argsort(-found[:, others].mean(axis=1))[:3], row].mean())
        yield (
            f"`{name}`" + ", with `period`" * bool(period),
            decimals(tuned[row]),
            decimals(held[-1]),
        )
    yield "Mean of the first nine", decimals(tuned[:9].mean()), decimals(np.mean(held[:9]))


if __name__ == "__main__":
    begin(one_core=False)
    if has_records():
        with multiprocessing.Pool() as workers:
            header = ["Taken out", "Mean F1", "The row that loses most"]
            table("Each constant taken out", header, ablations(workers))
            n_candidates = int(sys.argv[1]) if sys.argv[1:] else 40
            header = ["Set", "The constants in use", "Chosen without the set"]
            table("F1 on a set that is left out", header, left_out(workers, n_candidates))
