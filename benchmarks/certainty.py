"""Do `false_alarm`, the p-values and the intervals hold what they promise, and what do they cost?

Usage: python benchmarks/certainty.py [series per case]
"""

import sys
from functools import partial
from itertools import product

import numpy as np
import xarray as xr
from harness import begin, decimals, has_records, percent, race, table, verdict
from pooling import noise as noise_of
from records import YEAR, labelled_series
from scipy.signal import lfilter
from scipy.special import j1
from scores import matched

import cssd_xr as cx
from cssd_xr.core.data import make_data
from cssd_xr.core.solve import solve

SEED = 10**6  # The formula's factors were set on other seeds.
N_SERIES = int(sys.argv[1]) if __name__ == "__main__" and len(sys.argv) > 1 else 2000
LENGTHS = 50, 200, 1000, 4000
ALARMS = 0.2, 0.05, 0.01

TRENDS = {
    "flat": np.zeros_like,
    "3 sin(6x)": lambda x: 3 * np.sin(6 * x),
    "10 J1(20x)": lambda x: 10 * j1(20 * x),
}
NOISES = {
    "white": lambda rng, shape: rng.normal(size=shape),
    "AR(1), 0.5": lambda rng, shape: lfilter([0.75**0.5], [1, -0.5], rng.normal(size=shape)),
    "flicker": lambda rng, shape: noise_of("flicker", shape, rng),
    "Student t, 3": lambda rng, shape: rng.standard_t(3, shape),
    "sixfold": lambda rng, shape: rng.normal(size=shape) * np.repeat([1, 6], shape[1] // 2),
}


def draw(n, trend, noise, count, step=0.0):
    """Series with a step somewhere in the middle half. Every other one has random sites."""
    rng = np.random.default_rng([SEED, n])
    x, place = np.sort(rng.random((count, n))), rng.uniform(0.25, 0.75, (count, 1))
    x[::2] = np.linspace(0, 1, n)
    y = TRENDS[trend](x) + step * (x > place) + NOISES[noise](rng, x.shape)
    return xr.DataArray(y, {"x": (("series", "sample"), x)}, ["series", "sample"]), place


def false_alarms():
    cases = [("white", trend) for trend in TRENDS] + list(
        product(list(NOISES)[1:], list(TRENDS)[:2])
    )
    for noise, trend in cases:
        cells, missed = [], 0
        for n in LENGTHS:
            data = draw(
                n, trend, noise, N_SERIES * 1000 // max(n, 1000) if noise != "white" else N_SERIES
            )[0]
            fits = (data.cssd.fit("sample", x="x", false_alarm=alarm) for alarm in ALARMS)
            rates = np.array([(fit.n_jumps > 0).mean() for fit in fits])
            low, high = (0.5, 2) if noise.startswith(("white", "AR")) else (0, 3)
            missed += np.sum((rates < low * np.array(ALARMS)) | (rates > high * np.array(ALARMS)))
            cells.append(", ".join(f"{100 * rate:.1f}" for rate in rates))
        yield (
            noise,
            trend,
            *cells,
            f"{low} to {high} times the rate" + f", {missed} MISSED" * bool(missed),
        )


def located(n, trend, noise, step):
    """For the found jump nearest to the step: whether its interval covers it, and its gaps."""
    data, place = draw(n, trend, noise, N_SERIES * 50 // max(n, 200), step)
    fit = data.cssd.fit("sample", x="x")
    distance = np.nan_to_num(abs(fit.jump_location.values - place), nan=np.inf)
    found, nearest = distance.min(axis=1) < 0.1, distance.argmin(axis=1)[:, None]
    low, high = (
        np.take_along_axis(fit[end].values, nearest, 1) for end in ("jump_earliest", "jump_latest")
    )
    gaps = ((data.x.values > low) & (data.x.values <= high)).sum(axis=1)
    return ((low <= place) & (place < high))[found, 0], gaps[found]


def intervals():
    for (noise, least), trend in product([("white", 0.92), ("AR(1), 0.5", 0.85)], list(TRENDS)[:2]):
        steps = [
            np.hstack([located(n, trend, noise, step) for n in LENGTHS]) for step in (1, 2, 3, 5)
        ]
        cells = [f"{percent(covered.mean())} of {len(covered)}" for covered, _ in steps]
        target = verdict(min(covered.mean() for covered, _ in steps), least, form=percent)
        width = np.median(steps[1][1])
        narrow = verdict(width, most=8, form=str) if noise == "white" else ""
        yield noise, trend, *cells, target, f"{width:g}", narrow


def velocities():
    """A rate and a step of 8 standard deviations, at a place that is not given."""
    t = np.arange(1000.0)
    for noise, least in ("white", 0.9), ("AR(1), 0.5", 0.9), ("flicker", 0.8):
        y = NOISES[noise](np.random.default_rng(SEED), (N_SERIES, len(t)))
        y = xr.DataArray(y / y.std() + 0.01 * t + 8 * (t >= 400), {"t": t}, ["series", "t"])
        fit = y.cssd.fit("t", model="constant", covariates="t")
        steps = fit.cssd.jump_table(between=(398, 401))
        rate = float((abs(fit.coefficient - 0.01) < 1.96 * fit.coefficient_stderr).mean())
        step = np.mean(abs(steps.jump_size - 8) < 1.96 * steps.jump_size_stderr)
        yield noise, percent(rate), percent(step), verdict(min(rate, step), least, form=percent)


def ranking():
    for name, period in [
        ("orbit", None),
        ("rtt", None),
        ("mowing", None),
        ("fire", None),
        ("fire", YEAR),
    ]:
        fits = [(x, cx.fit(x, y, period=period), labels) for x, y, labels in labelled_series(name)]
        middle = np.median(np.hstack([fit.jump_pvalue for _, fit, _ in fits]))
        halves = []
        for side in np.less_equal, np.greater:
            counts = [
                matched(x, fit.jump_index[side(fit.jump_pvalue, middle)], labels)
                for x, fit, labels in fits
            ]
            hits, false, _ = np.sum(counts, axis=0)
            halves.append(hits / (hits + false))
        case = f"`{name}`" + ", with `period`" * bool(period)
        yield case, *map(decimals, halves), verdict(*halves, form=decimals)


def cost():
    """Without slots, nothing is worked out for any jump. So this includes its size and error."""
    for n in 250, 8000:
        signal = cx.datasets.heavisine(n)
        y = np.random.default_rng(0).normal(signal.truth, 0.4, (400_000 // n, n))
        y[np.random.default_rng(1).random(y.shape) < 0.3] = np.nan
        fit = partial(xr.DataArray(y, {"x": signal.x}, ["series", "x"]).cssd.fit, "x")
        given = {"p": 0.9999, "gamma": 20, "delta": 0.4}
        problem = cx.fit(signal.x, y[0], **given)._problem
        problem = problem._replace(data=make_data(signal.x[None], y[..., None], np.array([[0.4]])))
        calls = partial(solve, problem, 16), partial(solve, problem, 0), partial(fit, **given), fit
        full, bare, *wholes = race(*calls, rounds=6)
        shares = [(full - bare) / whole for whole in wholes]
        targets = [
            verdict(share, most=most, form=percent)
            for share, most in zip(shares, (0.25, 0.15), strict=True)
        ]
        yield f"HeaviSine, N = {n}", percent(shares[0]), targets[0], percent(shares[1]), targets[1]


def main():
    begin()
    lengths = [f"N = {n}" for n in LENGTHS]
    table(
        "Series with a false jump, in %, at a `false_alarm` of 20, 5 and 1 %",
        ["Noise", "Trend", *lengths, "Target"],
        false_alarms(),
    )
    header = ["Noise", "Trend", "1σ", "2σ", "3σ", "5σ", "Target", "Median gaps at 2σ", "Target"]
    table("Found steps whose interval covers the true place", header, intervals())
    header = ["Noise", "Velocity", "Size of the step", "Target"]
    table("Coverage of 95 % intervals, at a station with N = 1000", header, velocities())
    if has_records():
        table(
            "Precision of the jumps, by their p-value",
            ["Set", "Smaller half", "Larger half", "Target"],
            ranking(),
        )
    table(
        "Share of a fit's time",
        ["Case", "Given parameters", "Target", "The default", "Target"],
        cost(),
    )


if __name__ == "__main__":
    main()
