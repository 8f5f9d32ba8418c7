"""Are the right jumps found with no parameter given? Synthetic cases, then real records.

Usage: python benchmarks/accuracy.py [series per case]
"""

import sys
from functools import partial

import numpy as np
import Rbeast
from harness import begin, decimals, has_records, percent, table, verdict
from records import QUIET, YEAR, copy_number, forest, gnss, labelled, landsat, steadiness, tcpd
from scipy.signal import lfilter
from scipy.special import j1
from scores import pooled_f1

import cssd_xr as cx

FIRST_SEED = 10**6  # The model's constants were set on seeds below this.
N_SERIES = int(sys.argv[1]) if __name__ == "__main__" and len(sys.argv) > 1 else 1000
N_BEAST = 40


def curve(function, jumps, n, noise, seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.random(n))
    return cx.datasets.Signal(x, function(x) + noise * rng.normal(size=n), function(x), jumps)


def step(x):
    return np.sin(6 * x) + 5 * (x >= 0.5)


# Name, generator, N, noise, and the least F1 or None for a case without jumps.
CASES = [
    ("g1", cx.datasets.bessel, 100, 0.05, 0.861),
    ("g1", cx.datasets.bessel, 100, 0.1, 0.502),
    ("g1", cx.datasets.bessel, 500, 0.1, 0.937),
    ("HeaviSine", cx.datasets.heavisine, 400, 0.4, 0.956),
    ("sin(6x) and a step", partial(curve, step, [0.5]), 200, 0.1, 0.969),
    ("Pure noise", partial(curve, np.zeros_like, []), 200, 1.0, None),
    ("J1(20x)", partial(curve, lambda x: j1(20 * x), []), 200, 0.1, None),
]


def draw(generator, n, noise, disturb=None):
    """Signals whose standard normal noise has passed through `disturb`."""
    for seed in range(FIRST_SEED, FIRST_SEED + N_SERIES):
        signal = generator(n, noise=noise, seed=seed)
        if disturb:
            errors = disturb((signal.y - signal.truth) / noise, np.random.default_rng([seed, 1]))
            signal = signal._replace(y=signal.truth + noise * errors)
        yield signal


def outliers(errors, rng):
    moved = rng.choice(len(errors), len(errors) // 50, replace=False)
    errors[moved] += rng.choice([-8, 8], len(moved))
    return errors


def autoregressive(errors, _rng):
    return lfilter([0.75**0.5], [1, -0.5], errors)


def student(errors, rng):
    return rng.standard_t(3, len(errors))


def default(x, y):
    return cx.fit(x, y).jump_index


def validated(x, y, loss):
    return cx.cross_validate(x, y, loss=loss).best.jump_index


def beast(x, y):
    """Rbeast bins uneven sites. Its jumps are those with a probability above one half."""
    trend = Rbeast.beast_irreg(y, time=x, deltat=1 / len(x), season="none", **QUIET).trend
    return np.searchsorted(x, np.ravel(trend.cp)[np.ravel(trend.cpPr) > 0.5] - 0.5 / len(x))


def score(method, signals):
    """F1, or without true jumps the share of series in which one is found."""
    trues = [np.searchsorted(signal.x, signal.jump_location) for signal in signals]
    founds = [method(signal.x, signal.y) for signal in signals]
    return pooled_f1(trues, founds) if len(trues[0]) else np.mean([len(f) > 0 for f in founds])


def clean():
    for name, generator, n, noise, least in CASES:
        signals, form = list(draw(generator, n, noise)), decimals if least else percent
        ours = score(default, signals)
        target = verdict(ours, least, None if least else 0.03, form)
        losses = "capped", "absolute", "squared"
        others = [score(partial(validated, loss=loss), signals[:400]) for loss in losses]
        others.append(score(beast, signals[:N_BEAST]))
        hinted = np.mean([bool(cx.fit(signal.x, signal.y).hints) for signal in signals])
        error = np.mean(
            [np.sqrt(np.mean((cx.fit(*each[:2]).fitted - each.truth) ** 2)) for each in signals]
        )
        hints = f"{error:.4f}", percent(hinted), verdict(hinted, most=0.02, form=percent)
        yield f"{name}, N = {n}, σ = {noise:g}", form(ours), target, *map(form, others), *hints


def disturbed():
    for name, generator, n, noise, least in CASES:
        if n >= 200:
            before = score(default, list(draw(generator, n, noise)))
            after = score(default, list(draw(generator, n, noise, outliers)))
            form = decimals if least else percent
            target = verdict(after, before - 0.05, None if least else 0.03, form)
            yield f"{name}, N = {n}, 2 % outliers", form(after), target
    for name, disturb in ("AR(1), 0.5", autoregressive), ("Student t, 3", student):
        alarms = score(default, list(draw(partial(curve, np.zeros_like, []), 500, 1.0, disturb)))
        yield f"{name}, N = 500, no jump", percent(alarms), verdict(alarms, most=0.03, form=percent)


def coverage():
    """Of size ± 1.96 standard errors, among the jumps that are found at the right sample."""
    sizes = {"g1": [0.3, -0.4, -0.6], "HeaviSine": [-2, 2], "sin(6x) and a step": [5]}
    for name, generator, n, noise, _ in CASES[2:5]:
        cells = []
        for disturb in None, outliers, autoregressive, student:
            covered = []
            for signal in draw(generator, n, noise, disturb):
                fit = cx.fit(signal.x, signal.y)
                indices = np.searchsorted(signal.x, signal.jump_location)
                for index, size in zip(indices, sizes[name], strict=True):
                    near = np.abs(fit.jump_size - size) < 1.96 * fit.jump_size_stderr
                    covered.extend(near[fit.jump_index == index])
            cells.append(percent(np.mean(covered)))
        yield f"{name}, N = {n}", *cells


if __name__ == "__main__":
    begin("Rbeast", "ruptures")
    print(f"{N_SERIES} series per case; up to 400 for cross-validation, {N_BEAST} for Rbeast")
    header = ["Case", "Default", "Target", "CV capped", "CV absolute", "CV squared", "Rbeast"]
    header += ["Error of the curve", "With a hint", "Target"]
    table("F1, or the share of series with a false jump", header, clean())
    table("Outliers, correlation and heavy tails", ["Case", "Default", "Target"], disturbed())
    header = ["Case", "White", "2 % outliers", "AR(1)", "Student t"]
    table("Coverage of the 95 % interval of a jump's size", header, coverage())
    if has_records():
        header = ["Set", "Precision", "Recall", "F1", "Target", "PELT", "Rbeast", "`seasonal` hint"]
        table("Labelled records", header, labelled())
        rows = [*landsat(), *gnss(None), *gnss(YEAR), *forest(), *tcpd()]
        rows += tcpd(", with bends", model="linear", changes=["level", "slope"])
        rows += [*copy_number(), *map(steadiness, ("fire", "orbit", "rtt"), (30, 100, 16))]
        table("Real records", ["Case", "Default", "Target"], rows)
