"""The default on everything at once, with its time beside its scores. It takes under a minute.

Usage: python benchmarks/default.py [NAME=VALUE ...]   scores, with some constants changed
       python benchmarks/default.py worth              takes each mechanism out in turn
       python benchmarks/default.py left-out [COUNT]   chooses constants without each set
"""

import multiprocessing
import sys
import time
from pathlib import Path

import numpy as np
from accuracy import CASES, FIRST_SEED
from certainty import draw
from harness import begin, decimals, duration, has_records, percent, table
from records import LABELLED, YEAR, labelled_series, precision_recall_f1
from scores import pooled_f1

import cssd_xr as cx
from cssd_xr.kernels.model import constants

sys.path.append(str(Path(__file__).parents[1] / "tests" / "kernels" / "model"))
from kinds import KINDS

ROWS = [(name, {"period": period} if period else {}) for name, period, _ in LABELLED[:11]]
ROWS += [("chip", {}), ("channel", {"model": "constant"})]
TUNED, FOR_LEVELS = constants.TUNED, constants.FOR_LEVELS

# The value at which a constant has no effect. The other constants have none.
NEUTRAL = dict.fromkeys(["bend", "pulse", "corner", "behind", "noise_change", "gradual"], 1e6)
NEUTRAL |= dict.fromkeys(["stiffness", "narrow", "red", "walk", "even"], 0.0)
NEUTRAL |= dict.fromkeys(["odd", "length", "flexible"], 0.0) | dict.fromkeys(
    ["memory", "spike", "shown"], 1e6
)

PRICES = "bend", "pulse", "corner", "outlier", "red", "walk", "rarity", "gradual", "offset"


def use(changes):
    constants.TUNED = TUNED._replace(**changes)
    constants.FOR_LEVELS = FOR_LEVELS._replace(**changes)


def timed(series, keywords):
    """The jumps of each series, and the time per sample."""
    start = time.perf_counter()
    found = [cx.fit(x, y, **keywords).jump_index for x, y, *_ in series]
    return found, duration((time.perf_counter() - start) / sum(len(each[1]) for each in series))


def title_of(name, keywords):
    return f"`{name}`" + "".join(f', `{key}="{value}"`' for key, value in keywords.items())


def records():
    scores = []
    for name, keywords in ROWS:
        found, taken = timed(series := labelled_series(name), keywords)
        scores.append(precision_recall_f1(series, found))
        yield title_of(name, keywords), *map(decimals, scores[-1]), taken
    yield "Mean of the first nine", "", "", decimals(np.mean(scores[:9], axis=0)[2]), ""
    found, taken = timed(labelled_series("forest"), {"period": YEAR})
    yield "`forest`, with a jump", "", "", percent(np.mean([len(f) > 0 for f in found])), taken


def papers():
    for name, generator, n, noise, least in CASES:
        signals = [generator(n, noise=noise, seed=FIRST_SEED + seed) for seed in range(500)]
        trues = [np.searchsorted(signal.x, signal.jump_location) for signal in signals]
        found, taken = timed(signals, {})
        share = np.mean([len(each) > 0 for each in found])
        score = decimals(pooled_f1(trues, found)) if least else percent(share)
        yield f"{name}, N = {n}, σ = {noise:g}", score, taken


def kinds():
    """Those that are right in under 95 of 100 draws. A hint counts where the kind names one."""
    for name, make in KINDS.items():
        right = 0
        for seed in range(100):
            own = make(np.random.default_rng(FIRST_SEED + seed))
            fit = cx.fit(own.x, own.y, **own.keywords or {})
            agrees = fit.n_jumps == len(own.jumps) and all(
                abs(fit.jump_index - own.jumps) <= own.slack
            )
            right += agrees or own.hint in fit.hints
        if right < 95:
            yield f"`{name}`", percent(right / 100)


def false_alarms():
    for noise in "white", "AR(1), 0.5", "flicker":
        for trend in "flat", "3 sin(6x)":
            cubes = (draw(n, trend, noise, 200_000 // max(n, 200))[0] for n in (50, 200, 1000))
            fits = (cube.cssd.fit("sample", x="x", false_alarm=0.01) for cube in cubes)
            yield noise, trend, *(percent(float((fit.n_jumps > 0).mean())) for fit in fits)


def scores(changes):
    """The F1 of each row, with these constants changed."""
    use(changes)
    series = [labelled_series(name) for name, _ in ROWS[:-1]]
    found = (timed(own, keywords)[0] for own, (_, keywords) in zip(series, ROWS, strict=False))
    return np.array([precision_recall_f1(*each)[2] for each in zip(series, found, strict=True)])


def worth(pool):
    tuned, *others = pool.map(scores, [{}, *({name: value} for name, value in NEUTRAL.items())])
    for name, found in zip(NEUTRAL, others, strict=True):
        worst = (found - tuned).argmin()
        loser = f"`{ROWS[worst][0]}` {(found - tuned)[worst]:+.3f}"
        yield f"`{name}`", f"{(found - tuned)[:9].mean():+.3f}", loser


def candidate(rng):
    """Prices move by about 2, and the other constants by about a third."""
    return {
        name: value + 2 * rng.normal() if name in PRICES else value * np.exp(0.3 * rng.normal())
        for name, value in TUNED._asdict().items()
    }


def left_out(pool, count):
    """For each set, the mean F1 of the three candidates that do best on all the other sets."""
    rng = np.random.default_rng(0)
    tuned, *found = pool.map(scores, [{}, *(candidate(rng) for _ in range(count))])
    found, held = np.array(found), []
    for row, (name, keywords) in enumerate(ROWS[:-1]):
        others = [k for k, (other, _) in enumerate(ROWS[:-1]) if other not in (name, "solar")]
        held.append(found[np.argsort(-found[:, others].mean(axis=1))[:3], row].mean())
        yield title_of(name, keywords), decimals(tuned[row]), decimals(held[-1])
    yield "Mean of the first nine", decimals(tuned[:9].mean()), decimals(np.mean(held[:9]))


def main(task="", *more):
    begin(one_core=task not in ("worth", "left-out"))
    cx.fit(None, np.arange(9.0) ** 2)  # Compiling is no part of any time.
    if task == "worth" and has_records():
        with multiprocessing.Pool() as pool:
            header = ["Taken out", "Mean F1", "The row that loses most"]
            table("Each mechanism taken out", header, worth(pool))
    elif task == "left-out" and has_records():
        with multiprocessing.Pool() as pool:
            header = ["Set", "The constants in use", "Chosen without the set"]
            table("F1 on a set that is left out", header, left_out(pool, int(*more or [40])))
    elif task not in ("worth", "left-out"):
        pairs = (each.split("=") for each in (task, *more) if each)
        use({name: float(value) for name, value in pairs})
        if has_records():
            header = ["Set", "Precision", "Recall", "F1", "Per sample"]
            table("Labelled records", header, records())
        table("The papers' signals", ["Case", "F1, or false jumps", "Per sample"], papers())
        table("Ordinary kinds that are not always right", ["Kind", "Right"], kinds())
        header = ["Noise", "Trend", "N = 50", "N = 200", "N = 1000"]
        table("Quiet series with a jump at `false_alarm=0.01`", header, false_alarms())


if __name__ == "__main__":
    main(*sys.argv[1:])
