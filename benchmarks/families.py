"""Proportions, counts, shares and coarse levels: false jumps, power and time.

Usage: python benchmarks/families.py
"""

from functools import partial

import numpy as np
import xarray as xr
from harness import begin, decimals, duration, has_records, percent, race, table, times, verdict
from records import labelled_series, precision_recall_f1
from skchange.detectors import PELT
from skchange.interval_scorers import PoissonCost

import cssd_xr as cx

SEED = 10**6  # The constants were set on other seeds.
LENGTHS, N_SERIES = (40, 200, 1500), 500
MEANS, SHARES = (0.1, 1, 10, 100, 10_000), (0.001, 0.01, 0.1, 0.5, 0.99)


def draw(kind, mean, shape, rng):
    """The values, and the keywords that go with them."""
    if kind == "lognormal":
        return rng.lognormal(np.log(mean), 0.5, shape), {"family": kind}
    if kind.endswith("counts"):
        factor = rng.gamma(2, 0.5, shape) if "overdispersed" in kind else 1
        return rng.poisson(mean * factor, shape), {"family": "poisson"}
    trials = 1 + rng.poisson(3 + 200 * np.sin(np.pi * np.arange(shape[1]) / 24) ** 4)
    trials = 1 if kind == "zeros and ones" else trials
    chance = rng.beta(30 * mean, 30 * (1 - mean), shape) if "overdispersed" in kind else mean
    return rng.binomial(trials, chance, shape) / trials, {"family": "binomial", "trials": trials}


def fit(y, keywords):
    return xr.DataArray(y, dims=["series", "x"]).cssd.fit("x", **keywords)


def false_jumps():
    rng = np.random.default_rng(SEED)
    kinds = dict.fromkeys(["lognormal", "counts", "overdispersed counts"], MEANS)
    kinds |= dict.fromkeys(["zeros and ones", "shares", "overdispersed shares"], SHARES)
    for kind, means in kinds.items():
        rates = [
            max((fit(*draw(kind, mean, (N_SERIES, n), rng)).n_jumps > 0).mean() for mean in means)
            for n in LENGTHS
        ]
        yield kind, *map(percent, rates), verdict(max(rates), most=0.03, form=percent)


def power():
    """200 counts at one mean, and 200 at another."""
    rng, levels = np.random.default_rng(SEED), {"family": "poisson", "model": "constant"}
    for means in (0.02, 0.2), (0.1, 0.5), (1, 2), (1, 4), (10, 13):
        y = rng.poisson(np.repeat(means, 200), (N_SERIES, 400))
        calls = {}, {"family": "poisson"}, levels, levels | {"penalty": 22}
        shares = ((fit(y, keywords).n_jumps == 1).mean() for keywords in calls)
        yield "{:g} to {:g}".format(*means), *map(percent, shares)


def cost():
    rng = np.random.default_rng(SEED)
    for kind, mean in ("lognormal", 10), ("counts", 20), ("shares", 0.3):
        y, keywords = draw(kind, mean, (2000, 250), rng)
        y = np.where(rng.random(y.shape) < 0.3, np.nan, y)
        normal, own = race(partial(fit, rng.normal(0 * y), {}), partial(fit, y, keywords))
        ratio = own / normal
        yield kind, duration(own / len(y)), times(ratio), verdict(ratio, most=2)


def beside_skchange():
    rng = np.random.default_rng(SEED)
    for n, n_segments in (2000, 10), (20_000, 10), (20_000, 400):
        y, penalty = rng.poisson(rng.gamma(2, 3, n_segments).repeat(n // n_segments)), 2 * np.log(n)
        peer = PELT(PoissonCost(), penalty=penalty, min_segment_length=1).fit(y[:, None])
        theirs = partial(peer.predict, y[:, None])
        ours = partial(cx.fit, None, y, family="poisson", model="constant", penalty=penalty)
        agree, spans = np.array_equal(theirs(), ours().jump_index), race(theirs, ours)
        case = f"N = {n:,}, {n_segments} segments"
        yield case, *map(duration, spans), times(spans[0] / spans[1]), "yes" if agree else "NO"


def coarse_levels():
    series = labelled_series("chip")
    for title, keywords in (
        ("The default", {}),
        ("Coarse levels", {"model": "constant", "delta": "spread"}),
    ):
        found = [cx.fit(x, y, **keywords).jump_index for x, y, _ in series]
        yield title, *map(decimals, precision_recall_f1(series, found))


def main():
    begin("skchange")
    header = ["Data", *(f"N = {n}" for n in LENGTHS), "Target"]
    table("Quiet series with a jump, at the worst of five means", header, false_jumps())
    header = ["Mean", "Normal", "Poisson", 'With `model="constant"`', "And `penalty=22`"]
    table("Counts with one step that get one jump", header, power())
    table("The default's time", ["Data", "Per series", "Against normal", "Target"], cost())
    header = ["Case", "skchange", "cssd-xr", "Ratio", "Same jumps"]
    table("Exact levels of counts", header, beside_skchange())
    if has_records():
        table("`chip`", ["Fit", "Precision", "Recall", "F1"], coarse_levels())


if __name__ == "__main__":
    main()
