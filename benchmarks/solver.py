"""The solver with given parameters, beside cssd 1.0.2 with the faster of its two prunings."""

import tempfile
from functools import partial

import cssd
import numpy as np
import pandas as pd
import xarray as xr
from harness import (
    RECORDS,
    begin,
    duration,
    has_records,
    in_new_process,
    race,
    table,
    times,
    verdict,
)

import cssd_xr as cx
from cssd_xr.core.solve import candidates_per_site, last_sites

PAPER = {"p": 0.9999, "gamma": 20.0, "delta": 0.4}


def heavisine(n):
    return cx.datasets.heavisine(n, even=True)[:2]


def repeated(n):
    copies = [cx.datasets.heavisine(250, seed=k) for k in range(n // 250)]
    x = np.concatenate([copy.x + k for k, copy in enumerate(copies)])
    return x / len(copies), np.concatenate([copy.y for copy in copies])


def sine(n):
    x = np.arange(n) / 250
    return x, 4 * np.sin(4 * np.pi * x) + np.random.default_rng(0).normal(0, 0.4, n)


def peer(x, y, p, gamma, delta):
    deltas = np.full(len(x), delta)
    return [partial(cssd.cssd, x, y, p, gamma, deltas, pruning=name) for name in ("PELT", "FPVI")]


def compare(name, ours, theirs, least):
    ratio = min(theirs) / ours
    return name, duration(min(theirs)), duration(ours), times(ratio), verdict(ratio, least)


def speed():
    x, _, truth, _ = cx.datasets.heavisine(250, even=True)
    y = truth + np.random.default_rng(0).normal(0, 0.4, (10_000, 250))
    array = xr.DataArray(y, {"x": x}, ["series", "x"])
    some = [peer(x, row, **PAPER) for row in y[:25]]
    ours, *theirs = race(
        lambda: array.cssd.fit("x", **PAPER),
        lambda: [calls[0]() for calls in some],
        lambda: [calls[1]() for calls in some],
        rounds=8,
    )
    name = "10,000 HeaviSine series, N = 250, per series"
    yield compare(name, ours / len(y), np.divide(theirs, len(some)), 400)

    cases = [
        ("HeaviSine, N = 1000", heavisine(1000), PAPER, 250),
        ("HeaviSine, N = 8000", heavisine(8000), PAPER, 2500),
        ("HeaviSine repeated, N = 8000", repeated(8000), PAPER, 100),
        ("Sine without jumps, N = 8000", sine(8000), PAPER, 10_000),
    ]
    if RECORDS.is_dir():
        stock = pd.read_csv(RECORDS / "meta_stock.csv", parse_dates=["date"])
        days = (stock.date - stock.date[0]).dt.days.to_numpy(float)
        keywords = {"p": 0.4702, "gamma": 0.0069, "delta": 1.0}
        cases.append(("Meta stock", (days, np.log(stock.close.to_numpy())), keywords, 1000))
    for name, (x, y), keywords, least in cases:
        fit, calls = partial(cx.fit, x, y, **keywords), peer(x, y, **keywords)
        np.testing.assert_allclose(fit().jump_location, calls[0]().discont)
        ours, *theirs = race(fit, *calls)
        yield compare(name, ours, theirs, least)


def growth():
    short, long = race(*(partial(cx.fit, *sine(n), **PAPER) for n in (10**5, 10**6)), rounds=8)
    yield (
        "Time",
        duration(short),
        duration(long),
        times(long / short),
        verdict(long / short, most=12),
    )
    code = """
import numpy as np, cssd_xr as cx
cx.fit(None, np.arange(9.0), p=0.5, gamma=1)
before = peak()
x = np.arange({n}) / 250
y = 4 * np.sin(4 * np.pi * x) + np.random.default_rng(0).normal(0, 0.4, {n})
cx.fit(x, y, p=0.9999, gamma=20, delta=0.4)
print(peak() - before)
"""
    short, long = (in_new_process(code.format(n=n))[0] / 1e6 for n in (10**5, 10**6))
    ratio = long / short
    yield "Memory", f"{short:.0f} MB", f"{long:.0f} MB", times(ratio), verdict(ratio, most=12)


def updates():
    """Table 1 of Storath and Weinmann counts visits to data points at N = 8000."""
    for name, (x, y), published in [
        ("HeaviSine", heavisine(8000), ("2.9e7", "9.5e6")),
        ("HeaviSine repeated", repeated(8000), ("1.3e6", "2.8e5")),
    ]:
        last = {a: last_sites(x, y, algorithm=a, **PAPER)[0] for a in ("fpvi", "pelt", "dual")}
        fpvi = (np.arange(len(x)) - last["fpvi"] + 1)[1:].sum()
        pelt, dual = (candidates_per_site(last[a]).sum() for a in ("pelt", "dual"))
        counts = (f"{count:.1e}".replace("e+0", "e") for count in (fpvi, pelt, dual))
        yield name, *published, *counts


def cost_per_update():
    """Without pruning, the number of updates is known exactly."""
    x, y = heavisine(2000)
    (taken,) = race(lambda: cx.fit(x, y, algorithm="op", **PAPER))
    print(f"\nOne candidate update, unpruned at N = 2000: {duration(taken / (2000**2 / 2))}")


def first_calls():
    code = """
import time, numpy as np, cssd_xr as cx
start = time.perf_counter()
cx.fit(None, np.sin(np.arange(99.0)), {})
print(time.perf_counter() - start)
"""
    for name, keywords in ("Given parameters", "bandwidth=3, penalty=9"), ("The default", ""):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                in_new_process(code.format(keywords), NUMBA_CACHE_DIR=cache)[0] for _ in range(2)
            )
        limits = verdict(cold, most=15, form=duration), verdict(warm, most=1, form=duration)
        yield name, duration(cold), limits[0], duration(warm), limits[1]


if __name__ == "__main__":
    begin("cssd")
    has_records()
    table("Speed", ["Case", "cssd", "cssd-xr", "Ratio", "Target"], speed())
    table("Sine without jumps", ["", "N = 1e5", "N = 1e6", "Growth", "Target"], growth())
    header = ["N = 8000", "Paper, FPVI", "Paper, PELT", "`fpvi`", "`pelt`", "`dual`"]
    table("Candidate updates, pruning at every site", header, updates())
    cost_per_update()
    table("First call", ["Fit", "Cold cache", "Aim", "Warm cache", "Aim"], first_calls())
