"""Proportions, counts and shares."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import xlogy

import cssd_xr as cx

T = np.arange(1100)
WEEK = np.array([1, 1.05, 1.05, 1, 0.95, 0.6, 0.55])[T % 7]
EXACT = {"model": "constant", "penalty": 20}


def sales(seed, loss=1.0):
    """Steady growth with a weekly cycle in proportion, and its truth."""
    truth = 100 * np.exp(T / 450) * WEEK * np.where(T < 600, 1, loss)
    return truth * np.random.default_rng(seed).lognormal(0, 0.03, len(T)), truth


def test_a_cycle_that_grows_with_the_level_is_hinted_at_and_then_gives_no_jump():
    draws = [sales(seed)[0] for seed in range(10)]
    assert all("proportional" in cx.fit(T, y, period=7).hints for y in draws)
    fits = [cx.fit(T, y, period=7, family="lognormal") for y in draws]
    assert [(fit.n_jumps, fit.hints) for fit in fits] == [(0, ())] * 10


def test_a_lognormal_fit_is_that_of_the_logarithms_in_the_units_of_y():
    y, truth = sales(0, loss=0.8)
    fit, logs = cx.fit(T, y, period=7, family="lognormal"), cx.fit(T, np.log(y), period=7)
    assert list(fit.jump_index) == [600]
    assert_allclose(fit.fitted, np.exp(logs.fitted))
    assert_allclose(fit.fitted + fit.season, truth, rtol=0.02)
    assert_allclose(fit.residual, y - fit.fitted - fit.season)
    assert_allclose(fit.slope[100:500], np.gradient(fit.fitted)[100:500], rtol=1e-3)
    assert_allclose(fit.sample_noise, 0.03 * truth, rtol=0.15)
    assert abs(fit.jump_change + 0.2 * fit.fitted[599]) < 3 * fit.jump_size_stderr < 10
    assert_allclose(fit(T + 0.5, season=True), np.exp(logs(T + 0.5, season=True)), rtol=1e-6)
    assert_allclose(fit.corrected(y), 0.8 * sales(0)[0], rtol=0.015)
    with pytest.raises(ValueError, match="Leave out season=True or nu="):
        fit(T, nu=1, season=True)


def test_a_covariate_of_counts_has_a_rate_ratio_and_an_effect_in_counts():
    rng = np.random.default_rng(0)
    heat = rng.normal(size=600)
    y = rng.poisson(truth := 200 * np.exp(0.3 * heat))
    fit = cx.fit(None, y, family="poisson", covariates=heat)
    assert fit.coefficient == pytest.approx([0.3], abs=0.015)
    assert_allclose(fit.fitted + fit.covariate_effect, truth, rtol=0.04)


def quiet(kind, mean, shape, rng):
    if kind == "lognormal":
        return rng.lognormal(np.log(mean), 0.7, shape), {"family": kind}
    if kind in ("poisson", "overdispersed"):
        factor = 1 if kind == "poisson" else rng.gamma(2, 0.5, shape)
        return rng.poisson(mean * factor, shape), {"family": "poisson"}
    visitors = 1 + rng.poisson(200 * np.sin(np.pi * np.arange(shape[1]) / 24) ** 4)
    trials = 1 if kind == "bernoulli" else visitors
    return rng.binomial(trials, mean, shape) / trials, {"family": "binomial", "trials": trials}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "mean"),
    [
        *itertools.product(["lognormal", "poisson", "overdispersed"], [0.1, 1, 10, 10_000]),
        *itertools.product(["bernoulli", "binomial"], [0.01, 0.1, 0.5, 0.99]),
    ],
)
def test_few_quiet_series_get_a_jump(kind, mean):
    for n in 50, 500:
        y, given = quiet(kind, mean, (300, n), np.random.default_rng(0))
        result = xr.DataArray(y, dims=["series", "t"]).cssd.fit("t", **given)
        assert (result.status == 1).all()
        assert (result.n_jumps > 0).mean() <= 0.03
        assert (result.hints > 0).mean() <= 0.05


@pytest.mark.parametrize("means", [(0.2, 3), (200, 0), (5000, 5500)])
@pytest.mark.parametrize("given", [{}, {"model": "constant"}, EXACT, {"n_jumps": 1}])
def test_levels_of_counts_are_found_and_keep_their_totals(means, given):
    y = np.random.default_rng(1).poisson(np.repeat(means, 200))
    fit = cx.fit(None, y, family="poisson", **given)
    assert_allclose(fit.jump_index, [200], atol=3)
    assert_allclose(fit.fitted.reshape(2, -1).mean(axis=1), means, rtol=0.05, atol=0.08)
    assert fit.fitted.min() >= 0
    assert_array_equal(cx.fit(None, y, **fit.params).fitted, fit.fitted)


@pytest.mark.parametrize("given", [{}, EXACT])
def test_a_share_counts_by_its_trials(given):
    rng = np.random.default_rng(0)
    trials = rng.poisson(3 + 200 * np.sin(np.pi * np.arange(672) / 24) ** 4)
    hits = rng.binomial(trials, np.where(np.arange(672) < 588, 0.4, 0.2))
    fit = cx.fit(None, hits / trials.clip(1), family="binomial", trials=trials, **given)
    assert_allclose(fit.jump_index, [588], atol=1)
    assert_allclose(fit.fitted[[0, -1]], [0.4, 0.2], atol=0.02)
    assert_array_equal(fit.valid, trials > 0)
    assert_array_equal(cx.fit(None, hits / trials.clip(1), **fit.params).fitted, fit.fitted)


def deviance(events, trials, is_share):
    mean = events.sum() / trials.sum()
    if is_share:
        own = stats.binom.logpmf(events, trials, events / trials)
        return 2 * (own - stats.binom.logpmf(events, trials, mean)).sum()
    return 2 * xlogy(events, events / mean if mean else 1).sum()


def exhaustive(x, events, trials, is_share, penalty, min_size, known):
    """The least objective over every set of jumps between the distinct sites."""
    sites, best = np.unique(x), np.inf
    fixed = {int(np.searchsorted(sites, place)) for place in known} - {0, len(sites)}
    free = set(range(1, len(sites))) - fixed
    for count in range(len(free) + 1):
        for chosen in itertools.combinations(free, count):
            bounds = [0, *sorted([*chosen, *fixed]), len(sites)]
            pairs = list(itertools.pairwise(bounds))
            if all(b - a >= min_size or not {a, b} & {*chosen} for a, b in pairs):
                parts = (np.isin(x, sites[a:b]) for a, b in pairs)
                total = sum(deviance(events[own], trials[own], is_share) for own in parts)
                best = min(best, total + penalty * count)
    return best


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("seed", range(12))
def test_levels_at_a_given_penalty_are_the_optimum_of_the_likelihood(family, seed):
    rng, is_share = np.random.default_rng(seed), family == "binomial"
    x, penalty = rng.integers(0, 9, 12).astype(float), rng.choice([0, 0.5, 2, 6])
    min_size, known = rng.choice([1, 1, 2]), [4.0] * (seed % 3 == 0)
    trials = rng.integers(1, 30, 12) if is_share else np.ones(12)
    means = rng.choice([0, 0.05, 0.5, 1], 3)[x.astype(int) // 3]
    events = rng.binomial(trials, means) if is_share else rng.poisson(means * 10.0 ** (seed % 4))
    given = {"penalty": penalty, "min_size": min_size, "known_jumps": known}
    given |= {"trials": trials} if is_share else {}
    fit = cx.fit(x, events / trials, family=family, model="constant", **given)
    best = exhaustive(x, events, trials, is_share, penalty, min_size, known)
    parts = [fit.segment == k for k in range(fit.n_jumps + 1)]
    attained = sum(deviance(events[own], trials[own], is_share) for own in parts)
    n_found = (fit.jump_kind == 1).sum()
    assert_allclose([fit.objective, attained + penalty * n_found], best, atol=1e-8)
    for own in parts:
        assert_allclose(fit.fitted[own], events[own].sum() / trials[own].sum(), atol=1e-9)


@pytest.mark.parametrize("scale", [0.05, 1, 1e5])
def test_pruning_loses_no_partition_of_a_long_series(scale):
    rng = np.random.default_rng(0)
    y = rng.poisson(scale * rng.gamma(2, 1, 12).repeat(50))
    sums, least = np.r_[0, y.cumsum()], [-4.0]
    for end in range(1, len(y) + 1):
        events = sums[end] - sums[:end]
        least.append(np.min(least - 2 * xlogy(events, events / np.arange(end, 0, -1))) + 4)
    fit = cx.fit(None, y, family="poisson", model="constant", penalty=4)
    assert fit.objective == pytest.approx(least[-1] + 2 * xlogy(y, y).sum(), abs=1e-4)


@pytest.mark.slow
def test_the_intervals_and_pvalues_of_exact_levels_hold():
    rng = np.random.default_rng(0)
    y = xr.DataArray(rng.poisson(np.repeat([1, 2.2], 150), (400, 300)), dims=["series", "t"])
    found = y.cssd.fit("t", family="poisson", **EXACT).cssd.jump_table()
    assert 0.9 < np.mean((found.jump_earliest < 150) & (found.jump_latest >= 150)) < 0.995
    assert 0.88 < np.mean(abs(found.jump_size - 1.2) < 1.96 * found.jump_size_stderr) < 0.99
    loose = y[:, :150].cssd.fit("t", family="poisson", model="constant", penalty=7)
    assert 0.015 < (loose.jump_pvalue < 0.05).any("jump").mean() < 0.1


FAULTS = [
    ({"family": "lognormal"}, 0, "is 0, but a lognormal value must be positive"),
    ({"family": "lognormal", "period": 5, "penalty": 9}, -2, "is -2, but a lognormal value"),
    ({"family": "poisson"}, 2.5, "is 2.5, but a poisson value must be a whole number"),
    ({"family": "poisson", **EXACT}, -1, "is -1, but a poisson value"),
    ({"family": "poisson", **EXACT}, 1e20, r"is 1e\+20, .* Set any fill value to NaN"),
    ({"family": "binomial", "trials": 9}, 40, "is 40, but a binomial value must be a share"),
    ({"family": "binomial"}, 0.3, "is 0.3, .* Give trials="),
    ({"family": "poisson", "pool": True}, -1, "is -1, but a poisson value"),
]


@pytest.mark.parametrize(("given", "value", "message"), FAULTS)
def test_a_value_that_the_family_cannot_have_is_named_and_fails_its_series(given, value, message):
    y = np.ones((8, 30))
    y[:, 5], y[2, 17] = np.nan, value
    with pytest.warns(UserWarning, match=f"Sample 17 {message}"):
        result = xr.DataArray(y, dims=["series", "t"]).cssd.fit("t", **given)
    assert_array_equal(result.status, np.where(np.arange(8) == 2, 4, 1))
    assert_allclose(result.fitted[[0, 7]], 1)
    if "pool" not in given:
        with pytest.raises(ValueError, match=f"Sample 17 {message}"):
            cx.fit(None, y[2], **given)


@pytest.mark.parametrize(
    ("call", "given", "message"),
    [
        (cx.fit, {"family": "poison"}, "Did you mean 'poisson'"),
        (cx.fit, {"trials": 5}, "only with family='binomial'"),
        (cx.fit, {"family": "binomial", "trials": -1}, "trials=-1 is out of range"),
        (cx.fit, {"family": "binomial", "trials": [1, 2]}, "trials has shape"),
        (cx.fit, {"family": "poisson", "delta": 1}, "follows from the mean"),
        (cx.cross_validate, {"family": "poisson"}, "works only in fit: .* transform y"),
        (cx.path, {"family": "poisson", "max_jumps": 1}, "works only in fit"),
    ],
)
def test_what_does_not_go_with_a_family_is_refused(call, given, message):
    with pytest.raises(ValueError, match=message):
        call(None, np.ones(20), **given)


def test_components_share_jumps_but_have_no_exact_levels():
    y = np.random.default_rng(0).poisson(np.outer(np.repeat([1, 2], 100), [5, 800]))
    fit = cx.fit(None, y, family="poisson")
    assert list(fit.jump_index) == [100]
    assert_allclose(fit.jump_change, [[5, 800]], rtol=0.2)
    with pytest.raises(ValueError, match="need scalar data, not 2 components"):
        cx.fit(None, y, family="poisson", **EXACT)


@pytest.fixture(scope="module")
def shops():
    """Visitors and the share of them that buy. Both halve in the first six shops."""
    rng, days = np.random.default_rng(0), pd.date_range("2024", periods=120)
    drop = np.where(np.outer(np.arange(80) < 6, np.arange(120) >= 70), 0.5, 1)
    mean = rng.lognormal(5, 0.5, (80, 1)) * rng.lognormal(0, 0.2, 120) * drop
    visitors = rng.poisson(mean)
    share = rng.binomial(visitors, 0.4 * drop) / visitors
    arrays = {"visitors": visitors, "share": share, "mean": mean}
    coords = {"shop": np.arange(80), "day": days}
    return xr.Dataset({name: (("shop", "day"), each) for name, each in arrays.items()}, coords)


@pytest.mark.parametrize("family", ["lognormal", "poisson"])
def test_a_pool_shares_a_factor(shops, family):
    result = shops.visitors.assign_attrs(units="people").cssd.fit("day", family=family, pool=True)
    assert_allclose(result.jump_index[:6, 0], 70, atol=1)
    assert (result.n_jumps[6:] > 0).sum() <= 2
    assert_allclose((result.fitted * np.exp(result.common) / shops["mean"]).median(), 1, atol=0.02)
    assert len(result.cssd.jump_table(min_change="40%", direction="down")) == 6
    assert (result.fitted.units, "units" in result.common.attrs) == ("people", False)
    level = result.cssd.corrected(shops.visitors)[:6] / shops["mean"][:6]
    assert_allclose(level[:, :70].mean(), 0.5, atol=0.03)


@pytest.mark.parametrize("given", [{}, EXACT, {"pool": True}])
def test_chunks_jobs_and_single_fits_agree(shops, given, tmp_path):
    given = given | {"family": "binomial"}
    result = shops.share.cssd.fit("day", trials=shops.visitors, **given)
    assert_array_equal(result.n_jumps[:6], 1)
    lazy = shops.chunk(shop=25).cssd.fit("day", var="share", trials="visitors", **given)
    stored = cx.run(shops, tmp_path / "s.zarr", dim="day", var="share", trials="visitors", **given)
    for other in lazy, stored:
        assert_allclose(other.fitted, result.fitted)
    if "pool" not in given:
        own = cx.fit(shops.day, shops.share[0], trials=shops.visitors[0], **given)
        assert_allclose(own.fitted, result.fitted[0])
        assert_allclose(result.cssd.evaluate(shops.day[:9])[0], own(shops.day[:9]))


def test_learning_takes_a_family_and_what_it_learns_gives_its_score(shops):
    labels = pd.DataFrame({"shop": range(20), "earliest": "2024-03-09", "latest": "2024-03-13"})
    labels.loc[6:, ["earliest", "latest"]] = None
    given = {"family": "poisson", "model": "constant", "min_change": ["10%", "30%"]}
    learnt = shops.visitors.cssd.learn("day", labels, **given)
    result = shops.visitors.cssd.fit("day", **learnt.params)
    chosen = learnt.grid[learnt.grid.chosen].f1.item()
    assert result.cssd.score(labels, **learnt.filters).f1.item() == pytest.approx(chosen)
    assert chosen > 0.9


def test_the_trend_of_counts_is_their_mean_with_a_strong_cycle_and_with_rare_events():
    rng, t = np.random.default_rng(0), np.arange(2400)
    y = rng.poisson((3 + 40 * (t % 24 < 8)) * np.where(t < 1200, 1, 0.5))
    fit = cx.fit(t, y, period=24, family="poisson", model="constant")
    assert_allclose(fit.fitted[[0, -1]], y.reshape(2, -1).mean(axis=1), rtol=0.08)
    assert_allclose(fit(t, season=True), fit.fitted + fit.season, rtol=1e-6)
    rare = rng.poisson(0.1, 2000)
    assert cx.fit(None, rare, family="poisson").fitted.sum() == pytest.approx(rare.sum(), rel=0.02)


def test_missing_trials_leave_a_sample_out_and_negative_ones_are_named():
    trials = np.where(np.arange(30) == 4, np.nan, 10)
    assert cx.fit(None, np.full(30, 0.5), family="binomial", trials=trials).n_valid == 29
    with pytest.raises(ValueError, match="Sample 4 has -1 trials"):
        cx.fit(None, np.full(30, 0.5), family="binomial", trials=np.nan_to_num(trials, nan=-1))
