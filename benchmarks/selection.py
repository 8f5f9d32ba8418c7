"""The cost of choosing parameters: cross-validation, the default rule, and two workers."""

from functools import partial

import cssd
import numpy as np
import pandas as pd
import xarray as xr
from harness import RECORDS, begin, duration, has_records, race, table, times, verdict
from records import beast_on_landsat
from solver import peer, sine

import cssd_xr as cx

HEADER = ["Case", "Baseline", "Measured", "Ratio", "Target"]


def row(name, baseline, measured, least=None, most=None):
    ratio = measured / baseline if least is None else baseline / measured
    return name, duration(baseline), duration(measured), times(ratio), verdict(ratio, least, most)


def two_workers():
    x, _, truth, _ = cx.datasets.bessel(100)
    y = truth + np.random.default_rng(0).normal(0, 0.1, (10_000, 100))
    many = xr.DataArray(y, {"x": x}, ["series", "x"]).chunk(series=250)
    x, y = sine(100_000)
    long = xr.DataArray(y, {"x": x}).chunk()
    for name, array in ("10,000 series of 100", many), ("One series of 100,000", long):
        array[..., :50][:20].cssd.cross_validate("x").compute()
        result = array.cssd.cross_validate("x")
        runs = (partial(result.compute, scheduler="threads", num_workers=n) for n in (1, 2))
        yield row(f"{name}, default grid", *race(*runs, rounds=2), least=1.7)


def cross_validation():
    x, y, *_ = cx.datasets.bessel(100)
    theirs, ours = race(
        lambda: cssd.cssd_cv(x, y, delta=np.full(100, 0.1), seed=0),
        lambda: cx.cross_validate(x, y),
    )
    yield row("Default `cross_validate`, g1, N = 100, against `cssd_cv`", theirs, ours, least=1500)
    if RECORDS.is_dir():
        stock = pd.read_csv(RECORDS / "meta_stock.csv", parse_dates=["date"])
        x, y = (stock.date - stock.date[0]).dt.days.to_numpy(float), np.log(stock.close.to_numpy())
        grid = {"p": 1 / (1 + np.geomspace(1e-2, 1e4, 12)), "gamma": np.geomspace(1e-4, 1, 12)}
        *theirs, default, paper = race(
            *peer(x, y, 0.4702, 0.0069, 1.0),
            lambda: cx.cross_validate(x, y),
            lambda: cx.cross_validate(x, y, loss="squared", **grid),
        )
        name = "Meta stock, 12 × 12 × 5 folds, {}, against one `cssd` fit"
        yield row(name.format("default grid"), min(theirs), default, most=0.25)
        yield row(name.format("p and gamma"), min(theirs), paper, most=0.25)


def default_rule():
    """In a batch, so that the call's overhead does not flatter the ratio."""
    rng = np.random.default_rng(0)
    for name, signal, noise in [
        ("g1, N = 100", cx.datasets.bessel(100), 0.1),
        ("HeaviSine, N = 400", cx.datasets.heavisine(400), 0.4),
        ("HeaviSine, N = 8000", cx.datasets.heavisine(8000), 0.4),
    ]:
        y = signal.truth + rng.normal(0, noise, (400_000 // len(signal.x), len(signal.x)))
        fit = partial(xr.DataArray(y, {"x": signal.x}, ["series", "x"]).cssd.fit, "x")
        chosen = fit()
        given = partial(fit, bandwidth=chosen.bandwidth, penalty=chosen.penalty, delta=chosen.noise)
        plain, rule, full = np.divide(race(given, partial(fit, robust=False), fit), len(y))
        yield row(f"{name}, `robust=False`", plain, rule, most=20)
        yield row(f"{name}, full default", plain, full, most=60)


def seasons():
    ndvi = xr.load_dataset(RECORDS / "landsat_ohio.nc").ndvi
    pixels = [ndvi[k, k] for k in range(0, 9, 2)]
    theirs, ours = race(
        lambda: [beast_on_landsat(pixel) for pixel in pixels],
        lambda: ndvi.cssd.fit("time", period="365.25D"),
    )
    yield row("Landsat with `period`, per series, against Rbeast", theirs / 5, ours / 108, least=20)


if __name__ == "__main__":
    begin("cssd", "Rbeast", one_core=False)
    table("Cross-validation on two threads against one", HEADER, two_workers())
    begin()
    table("Cross-validation on one core", HEADER, cross_validation())
    table("The default against a fit with given parameters, per series", HEADER, default_rule())
    if has_records():
        table("Seasons", HEADER, seasons())
