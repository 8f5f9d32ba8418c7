"""The optimum is the true one, whichever way it is searched."""

import cssd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from oracles import all_partitions, precise_spline
from scipy.interpolate import CubicSpline, make_smoothing_spline

import cssd_xr as cx
from cssd_xr.core.solve import candidates_per_site, last_sites

MODELS = "spline", "linear", "constant"


@st.composite
def problems(draw, sizes):
    """Random walks, steps and small integers with many ties, with any weights and offset."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, width = int(rng.integers(*sizes)), draw(st.sampled_from([1, 1, 2]))
    x = np.cumsum(rng.uniform(0.1, 2, n)) if draw(st.booleans()) else np.arange(float(n))
    kind = draw(st.sampled_from(["walk", "steps", "integers", "noise"]))
    y = rng.integers(0, 3, (n, width)) * 1.0 if kind == "integers" else rng.normal(size=(n, width))
    if kind == "walk":
        y = y.cumsum(axis=0)
    if kind == "steps":
        y += (rng.normal(0, 5, (n, width)) * (rng.random((n, 1)) < 3 / n)).cumsum(axis=0)
    y += draw(st.sampled_from([0, 0, 1e9]))
    delta = rng.uniform(0.3, 3, n) if draw(st.booleans()) else np.ones(n)
    model = draw(st.sampled_from(MODELS))
    keywords = {
        "model": model,
        "delta": delta,
        "min_size": min(n, int(rng.choice([1, 1, 2, 3, 7]))),
    }
    keywords["p"] = 1 / (1 + 10 ** rng.uniform(-2, 5)) if model == "spline" else 0.0
    return x, y, keywords, float(rng.choice([0, 0.1, 0.5, 1, 2, 5, 12, 40]))


def algorithms(y, keywords, names, functional):
    return [*names, functional] if keywords["model"] == "constant" and y.shape[1] == 1 else names


def exhaustive(x, y, keywords):
    p = keywords["p"]
    return all_partitions(
        x, y, keywords["delta"], keywords["model"], p and (1 - p) / p, keywords["min_size"]
    )


def close(value):
    return pytest.approx(value, rel=1e-9, abs=1e-9)


@given(problems((2, 11)))
def test_penalised_search_equals_exhaustive_search(problem):
    x, y, keywords, penalty = problem
    totals = exhaustive(x, y, keywords)
    best = min(total + penalty * len(starts) for starts, total in totals.items())
    for name in algorithms(y, keywords, ["auto", "dual", "pelt", "fpvi", "op"], "fpop"):
        fit = cx.fit(x, y, gamma=penalty * (keywords["p"] or 1), algorithm=name, **keywords)
        assert fit.objective == close(best)
        assert totals[tuple(fit.jump_index)] + penalty * fit.n_jumps == close(best)


@given(problems((2, 11)))
def test_fixed_count_search_equals_exhaustive_search(problem):
    x, y, keywords, _ = problem
    totals = exhaustive(x, y, keywords)
    for name in algorithms(y, keywords, ["dual", "snip", "sn"], "pdpa"):
        for count, fit in enumerate(cx.path(x, y, max_jumps=10, algorithm=name, **keywords)):
            best = min(total for starts, total in totals.items() if len(starts) == count)
            assert (fit.n_jumps, fit.objective) == (count, close(best))
            assert totals[tuple(fit.jump_index)] == close(best)


@given(problems((30, 700)))
def test_pruning_never_changes_the_optimum(problem):
    x, y, keywords, penalty = problem
    gamma = penalty * (keywords["p"] or 1)
    plain = cx.fit(x, y, gamma=gamma, algorithm="op", **keywords)
    for name in algorithms(y, keywords, ["dual", "pelt", "fpvi"], "fpop"):
        assert cx.fit(x, y, gamma=gamma, algorithm=name, **keywords).objective == close(
            plain.objective
        )
    plain = cx.fit(x, y, n_jumps=3, algorithm="sn", **keywords)
    for name in algorithms(y, keywords, ["dual", "snip"], "pdpa"):
        assert cx.fit(x, y, n_jumps=3, algorithm=name, **keywords).objective == close(
            plain.objective
        )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(4))
def test_a_crowd_of_candidates_is_pruned_safely(model, seed):
    y = cx.datasets.steps(5000, n_jumps=2, noise=8, seed=seed).y
    keywords = {"model": model, "penalty": 12, "bandwidth": 400 if model == "spline" else None}
    assert cx.fit(None, y, **keywords).objective == close(
        cx.fit(None, y, algorithm="op", **keywords).objective
    )


@pytest.mark.parametrize("min_size", [1, 300])
@pytest.mark.parametrize("model", [{"model": "linear"}, {"bandwidth": 3000}])
@pytest.mark.parametrize("price", [{"penalty": 30}, {"n_jumps": 2}])
def test_a_large_crowd_is_deferred_safely(model, price, min_size):
    y = np.random.default_rng(0).normal(size=20_000) + 10 * np.sin(np.linspace(0, 3, 20_000))
    keywords = model | price | {"delta": 1, "min_size": min_size}
    plain = cx.fit(None, y, algorithm="pelt" if "penalty" in price else "snip", **keywords)
    np.testing.assert_array_equal(cx.fit(None, y, **keywords).jump_index, plain.jump_index)


@pytest.mark.parametrize("algorithm", ["dual", "pelt", "fpvi", "op", "fpop"])
def test_pruning_waits_for_the_minimum_length(algorithm):
    keywords = {"model": "constant", "min_size": 2, "penalty": 0.1, "delta": 1}
    fit = cx.fit(None, [0, 1, 0, 0, 1], algorithm=algorithm, **keywords)
    assert (fit.n_jumps, fit.objective) == (0, close(1.2))


@pytest.mark.parametrize("algorithm", ["dual", "pelt", "fpvi", "op"])
def test_ties_go_to_the_longest_last_segment(algorithm):
    keywords = {"gamma": 0.01, "algorithm": algorithm}
    assert cx.fit(None, [0, 1, 0], p=0.5, **keywords).jump_location == [0.5]
    assert cx.fit(None, [3, 2, 1, 0, 1, 2, 3], p=0.5, **keywords).jump_location == [2.5]
    keywords["gamma"] = 2
    assert cx.fit(None, [0, 0, 1, 2, 2], model="constant", **keywords).jump_location == [1.5]


def test_without_jumps_it_is_scipys_smoothing_spline():
    x, y, *_ = cx.datasets.heavisine(80)
    delta = np.random.default_rng(0).uniform(0.2, 1, 80)
    fit = cx.fit(x, y, p=0.999, gamma=np.inf, delta=delta)
    spline = make_smoothing_spline(x, y, w=delta**-2, lam=0.001 / 0.999)
    between = np.linspace(x[0], x[-1], 301)[1:-1]
    for nu in range(3):
        expected = spline(between, nu)
        np.testing.assert_allclose(fit(between, nu), expected, atol=1e-6 * np.abs(expected).max())


def test_the_limits_of_p():
    x, y, *_ = cx.datasets.heavisine(40)
    line = np.polyval(np.polyfit(x, y, 1), x)
    np.testing.assert_allclose(cx.fit(x, y, p=0, gamma=np.inf).fitted, line, atol=1e-12)
    np.testing.assert_allclose(cx.fit(x, y, bandwidth=np.inf, penalty=np.inf).fitted, line)
    lines = cx.fit(x, y, p=0, gamma=3)
    assert (lines.penalty, lines.bandwidth) == (3, np.inf)
    assert lines.objective == cx.fit(x, y, model="linear", penalty=3, delta=1).objective
    through = cx.fit(x, y, p=1, gamma=0)
    between = np.linspace(x[0], x[-1], 200)
    assert (through.n_jumps, through.objective) == (0, close(0))
    np.testing.assert_allclose(through(between), CubicSpline(x, y, bc_type="natural")(between))


@pytest.mark.parametrize("seed", range(8))
def test_it_equals_the_authors_port(seed):
    x, y, *_ = cx.datasets.bessel(120, seed=seed)
    y = np.stack([y, cx.datasets.heavisine(120, seed=seed).y / 4], 1) if seed % 2 else y
    theirs = cssd.cssd(x, y, 0.999, 8.0, np.full(120, 0.1))
    ours = cx.fit(x, y, p=0.999, gamma=8, delta=0.1)
    np.testing.assert_allclose(ours.jump_location, theirs.discont)
    anywhere = np.linspace(-0.1, 1.1, 333)
    np.testing.assert_allclose(ours(anywhere).ravel(), theirs.pp(anywhere).ravel(), atol=1e-7)


@pytest.mark.parametrize("stiffness", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("close_pairs", [[0], [0, 1, 2], [7, 15, 16], [28]])
def test_a_mesh_ratio_of_1e9(stiffness, close_pairs):
    rng = np.random.default_rng(1)
    steps = rng.uniform(0.3, 1, 29)
    steps[close_pairs] = 1e-9
    x, y = np.append(0, steps.cumsum()), rng.normal(size=30)
    fit = cx.fit(x, y, p=1 / (1 + stiffness), gamma=np.inf)
    np.testing.assert_allclose(fit.fitted, precise_spline(x, y, stiffness), atol=1e-6, rtol=0)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("functional", "inequality", "price"),
    [("fpop", "pelt", {"gamma": 9.0}), ("pdpa", "snip", {"n_jumps": 4})],
)
def test_functional_pruning_drops_whatever_inequality_pruning_drops(
    seed, functional, inequality, price
):
    y = cx.datasets.steps(200, seed=seed).y
    fine, coarse = (
        last_sites(None, y, model="constant", algorithm=name, **price)
        for name in (functional, inequality)
    )
    assert (fine <= coarse).all()
    assert candidates_per_site(fine[-1]).sum() < candidates_per_site(coarse[-1]).sum() / 2


def test_the_dual_bound_keeps_few_candidates_without_any_jump():
    x = np.arange(4000) / 250
    y = 4 * np.sin(4 * np.pi * x) + np.random.default_rng(0).normal(0, 0.4, 4000)
    last = last_sites(x, y, p=0.9999, gamma=20, delta=0.4)[0]
    assert candidates_per_site(last).max() < 40


def test_binary_segmentation_is_greedy():
    y = [0, 0, 0, 0, 4, 4, 4, 4, 8, 8, 8, 8.5]
    keywords = {"model": "constant", "algorithm": "binseg", "delta": 1}
    assert cx.fit(None, y, n_jumps=1, **keywords).jump_index == [8]
    assert list(cx.fit(None, y, penalty=1, **keywords).jump_index) == [4, 8]
    assert list(cx.fit(None, y, penalty=0.1, **keywords).jump_index) == [4, 8, 11]
    assert list(cx.fit(None, y, penalty=0.1, min_size=3, **keywords).jump_index) == [4, 8]
    narrow = np.r_[np.zeros(50), 3, 3, np.zeros(50)]
    assert cx.fit(None, narrow, penalty=5, **keywords).n_jumps == 0
    assert cx.fit(None, narrow, model="constant", penalty=5, delta=1).n_jumps == 2


def test_the_stock_of_the_paper(records):
    table = pd.read_csv(records / "meta_stock.csv", parse_dates=["date"])
    fit = cx.fit(table.date, np.log(table.close), p=0.4702, gamma=0.0069)
    before = table.date[fit.jump_index - 1].astype(str).tolist()
    assert before == ["2013-07-24", "2018-07-25", "2022-02-02"]
    assert fit.objective * fit.p == pytest.approx(0.1805855991, abs=1e-10)


def test_the_geyser_of_the_paper(records):
    table = pd.read_csv(records / "faithful.csv")
    fit = cx.fit(table.eruptions, table.waiting, p=0.59, gamma=145)
    assert fit.jump_location == pytest.approx([2.9835])
    assert cx.fit(table.eruptions, table.waiting, p=0.59, gamma=526.7).n_jumps == 0


def test_the_landsat_cube(records):
    with xr.open_dataset(records / "landsat_ohio.nc") as cube:
        result = cube.ndvi.cssd.fit("time", bandwidth="2000D", penalty=20, delta=0.13)
    assert (result.n_jumps.sum(), (result.n_jumps > 0).sum()) == (46, 33)
    dates = result.jump_location.isel(y=5, x=4).values
    assert ((dates > np.datetime64("2012-11-09")) & (dates < np.datetime64("2013-04-18"))).any()


@pytest.mark.parametrize("algorithm", ["dual", "pdpa", "snip"])
def test_the_published_neuroblastoma_losses(records, algorithm):
    signals = pd.read_csv(records / "neuroblastoma_signals.csv").groupby("sequence")
    for name, table in pd.read_csv(records / "neuroblastoma_losses.csv").groupby("sequence"):
        y, losses = (
            signals.get_group(name).logratio,
            dict(zip(table.n_segments - 1, table.loss, strict=True)),
        )
        keywords = {"model": "constant", "delta": 1}
        for count, loss in losses.items():
            fit = cx.fit(None, y, n_jumps=count, algorithm=algorithm, **keywords)
            assert fit.objective == pytest.approx(loss, abs=1e-9)
        fits = cx.path(None, y, max_jumps=max(losses), **keywords)
        assert {count: fits[count].objective for count in losses} == pytest.approx(losses, abs=1e-9)
        along = {
            fit.n_jumps: fit.objective - fit.penalty * fit.n_jumps
            for fit in cx.path(None, y, penalty=(0, np.inf), **keywords)
            if fit.n_jumps < max(losses)
        }
        del losses[max(losses)]  # The published list ends with its largest count, optimal or not.
        assert along == pytest.approx(losses, abs=1e-9)
