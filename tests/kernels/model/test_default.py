"""The default rule, outliers, seasons and standard errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kinds import KINDS
from noises import noise as coloured
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import cssd_xr as cx

SEEDS = range(60)


def noise(seed, n=500):
    return np.random.default_rng(seed).normal(size=n)


def forest(seed, amplitude=6.0, drop=-6.0):
    """A cycle that ends in year 12, on irregular sites, with unit noise."""
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 20, 500))
    season = amplitude * (np.sin(2 * np.pi * x) + 0.3 * np.cos(4 * np.pi * x)) * (x < 12)
    return x, season + drop * (x >= 12) + rng.normal(size=500), season


@pytest.mark.slow
def test_the_default_finds_the_jumps_of_heavisine():
    signals = [cx.datasets.heavisine(400, seed=seed) for seed in SEEDS]
    fits = [cx.fit(signal.x, signal.y) for signal in signals]
    hits = [f.n_jumps == 2 and np.allclose(f.jump_location, [0.3, 0.72], atol=0.01) for f in fits]
    assert np.mean(hits) > 0.9
    assert np.mean([fit.noise for fit in fits]) == pytest.approx(0.4, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["spline", "linear", "constant"])
@pytest.mark.parametrize(
    ("draw", "most"),
    [
        (noise, 0.02),
        (lambda seed: lfilter([1], [1, -0.5], noise(seed)), 0.03),
        (lambda seed: np.random.default_rng(seed).standard_t(3, 500), 0.03),
        (lambda seed: noise(seed) * np.repeat([1, 6], 250), 0.03),
    ],
)
def test_noise_rarely_buys_a_jump(model, draw, most):
    alarms = [cx.fit(None, draw(seed), model=model).n_jumps > 0 for seed in range(300)]
    assert np.mean(alarms) <= most


def test_the_default_finds_many_short_levels():
    y = np.repeat(np.arange(40) % 2 * 5.0, 12) + noise(0, 480)
    assert cx.fit(None, y, model="constant").n_jumps == 39


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"robust": False},
        {"period": 1},
        {"model": "constant", "period": 1},
        {"bandwidth": 0.7},
        {"penalty": 30},
        {"penalty": 30, "robust": True, "delta": np.linspace(0.8, 1.2, 500)},
        {"p": 0.3},
        {"gamma": 10},
        {"n_jumps": 2},
        {"n_jumps": 2, "robust": True, "period": 1},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_params_reproduce_the_fit(given, seed):
    x, y, _ = forest(seed, amplitude=1.5)
    y[[50, 51, 300]] += 9
    fit = cx.fit(x, y, **given)
    again = cx.fit(x, y, **fit.params)
    assert_array_equal(again.jump_index, fit.jump_index)
    assert_array_equal(again.outlier, fit.outlier)
    assert_allclose([again.fitted, again.season], [fit.fitted, fit.season], atol=1e-8)
    for name in given.keys() & {"bandwidth", "penalty", "p", "gamma", "n_jumps"}:
        assert getattr(fit, name) == pytest.approx(given[name])


WILD = [0, 40, 120, 121, 200, 201, 202, 203, 305, 499]


def with_wild_samples(size):
    return noise(1) + 10 * (np.arange(500) >= 300) + size * np.isin(np.arange(500), WILD)


@pytest.mark.parametrize("model", ["spline", "constant"])
@pytest.mark.parametrize("size", [12, 1e30])
def test_few_other_samples_lose_their_weight(model, size):
    """The noise has its own far samples."""
    assert cx.fit(None, with_wild_samples(size), model=model).outlier.sum() <= len(WILD) + 2


@pytest.mark.parametrize("model", ["spline", "constant"])
@pytest.mark.parametrize("size", [12, 1e30])
def test_outliers_and_bursts_lose_their_weight_but_a_step_does_not(model, size):
    fit = cx.fit(None, y := with_wild_samples(size), model=model)
    assert (list(fit.jump_index), fit.outlier[WILD].all()) == ([300], True)
    assert fit.outlier.sum() <= len(WILD) + 5
    y[fit.outlier] = np.nan
    without = cx.fit(None, y, **fit.params | {"robust": False, "local_noise": False})
    assert_allclose(fit.fitted, without.fitted, atol=0.02)


def test_a_given_penalty_gives_the_exact_optimum_unless_robust_is_asked_for():
    y = noise(1)
    y[100] += 20
    assert cx.fit(None, y, bandwidth=20, penalty=20).n_jumps == 2
    assert cx.fit(None, y, bandwidth=20, penalty=20, robust=True).n_jumps == 0


def test_outliers_on_a_steep_trend():
    wild = np.arange(500) % 50 == 7
    fit = cx.fit(None, 20 * np.arange(500) + noise(0) + 9 * wild)
    assert fit.n_jumps == 0
    assert fit.outlier[wild].all()
    assert fit.outlier[~wild].sum() <= 2
    assert cx.fit(None, (3 + 0.37 * np.arange(500)).astype("f4")).n_jumps == 0


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 1, 2, 3, 5, 196, 198, 199])
def test_an_outlier_near_an_end_is_no_jump(place):
    wild = 8 * (np.arange(200) == place)
    assert np.mean([cx.fit(None, noise(seed, 200) + wild).n_jumps for seed in SEEDS]) < 0.04


def test_frequent_jumps_are_not_taken_for_noise():
    fit = cx.fit(None, np.arange(500) // 25 % 2 * 7 + noise(0))
    assert list(fit.jump_index) == list(range(25, 500, 25))


def test_with_two_sites_the_repeats_tell_the_noise():
    assert cx.fit(np.arange(500) % 2, noise(0)).noise == pytest.approx(1, abs=0.1)


def test_only_a_count_caps_the_bandwidths_of_a_long_series():
    y = noise(0, 20_000)
    assert cx.fit(None, y).bandwidth > 5000
    assert cx.fit(None, y, n_jumps=0).bandwidth < 600
    free, counted = (
        cx.cross_validate(None, y, **{k: [v]}) for k, v in [("penalty", np.inf), ("n_jumps", 0)]
    )
    assert free.grid["bandwidth"][-2:] == pytest.approx([5000, np.inf], rel=0.01)
    assert counted.grid["bandwidth"].max() == pytest.approx(256)


def test_a_plateau_longer_than_a_burst_is_a_segment():
    y = noise(2)
    y[200:208] += 12
    fit = cx.fit(None, y)
    assert (list(fit.jump_index), fit.outlier.sum()) == ([200, 208], 0)


@pytest.mark.parametrize("amplitude", [1.5, 6, 50])
@pytest.mark.parametrize("seed", range(3))
def test_a_cleared_forest_loses_its_cycle(amplitude, seed):
    x, y, season = forest(seed, amplitude)
    y[::7] = np.nan
    fit = cx.fit(x, y, period=1)
    assert fit.jump_location == pytest.approx([12], abs=0.3)
    assert fit.jump_size == pytest.approx([-6], abs=1.2)
    away = np.abs(x - 12) > 0.3
    assert np.std((fit.season - season)[away]) < 0.35


def test_each_component_has_its_own_cycle():
    dates = pd.date_range("2000", periods=600, freq="10D")
    wave = np.sin(2 * np.pi * np.arange(600) / 36.525)
    season = np.stack([4 * wave, -2 * wave], 1)
    fit = cx.fit(dates, season + noise(0, (600, 2)), period="365.25D")
    assert fit.n_jumps == 0
    assert_allclose(fit.season, season, atol=0.5)


def test_the_standard_error_of_levels_is_the_textbook_one():
    y = noise(3, 400) + 10 * (np.arange(400) >= 100)
    fit = cx.fit(None, y, model="constant", n_jumps=1)
    assert fit.jump_size_stderr == pytest.approx([(1 / 100 + 1 / 300) ** 0.5], rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_standard_error_covers(correlation):
    x = np.linspace(0, 1, 400)
    covered = []
    for seed in range(200):
        y = 3 * np.sin(6 * x) + 10 * (x > 0.5) + lfilter([1], [1, -correlation], noise(seed, 400))
        fit = cx.fit(x, y)
        k = np.abs(fit.jump_size).argmax()
        covered.append(abs(fit.jump_size[k] - 10) < 1.96 * fit.jump_size_stderr[k])
    assert 0.88 < np.mean(covered) < 0.995


def test_the_offset_in_a_gnss_record(records):
    days, position = np.loadtxt(records / "gnss_dobs.mom").T
    fit = cx.fit(days, position)
    assert fit.n_jumps <= 5
    assert np.abs(fit.jump_location - 55285).min() <= 3


@pytest.mark.parametrize("correlation", [0.6, 0.9])
def test_components_with_correlated_noise_get_no_more_false_jumps(correlation):
    covariance = correlation + (1 - correlation) * np.eye(6)
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, (100, 400))
    fits = [cx.fit(None, y + 3.0 * (np.arange(400) >= 200)[:, None]) for y in noise]
    assert sum(fit.n_jumps == 1 for fit in fits) >= 95
    assert sum(cx.fit(None, y, false_alarm=0.05).n_jumps > 0 for y in noise) <= 15


@pytest.mark.parametrize("seed", range(3))
def test_no_step_of_a_long_series_is_moved_up_to_the_next_and_lost(seed):
    y = np.random.default_rng(seed).normal(size=100_000) + np.repeat([0, 1, 0, 2, 1], 20_000)
    found = cx.fit(None, y).jump_index
    np.testing.assert_allclose(found, [20_000, 40_000, 60_000, 80_000], atol=30)


def test_a_clear_step_shows_in_a_dozen_samples():
    draws = np.random.default_rng(0).normal(size=(20, 12))
    lost = [cx.fit(None, np.r_[200 + 5 * each[:4], np.zeros(8)]) for each in draws]
    assert all(fit.jump_index.tolist() == [4] for fit in lost)
    runs = [cx.fit(None, 10 - 2 * (np.arange(10) >= 6) + 0.15 * each[:10]) for each in draws]
    assert sum(fit.jump_index.tolist() == [6] for fit in runs) >= 18


def test_a_running_total_turns_once():
    n_right, rate = 0, np.where(np.arange(240) < 140, -1, 1.5)
    for each in np.random.default_rng(0).normal(size=(20, 240)):
        fit = cx.fit(None, np.cumsum(rate + each), model="linear", changes=["level", "slope"])
        n_right += fit.n_jumps == 1 and abs(fit.jump_index[0] - 140) <= 5
    assert n_right >= 17


@pytest.mark.parametrize(("n", "run"), [(20, 3.8), (600, 7), (600, 7.3), (600, 60)])
def test_a_rounded_line_has_no_jump_or_the_hint_that_it_is_discrete(n, run):
    fit = cx.fit(None, np.round(np.arange(n) / run))
    assert not fit.n_jumps or "discrete" in fit.hints


def test_a_series_gets_the_same_answer_whatever_shares_its_block():
    rng, sites = np.random.default_rng(0), np.arange(200)
    y = rng.normal(size=(40, 200)).cumsum(axis=1) * rng.uniform(0, 0.5, (40, 1))
    y += rng.normal(size=y.shape) + 8 * ((sites - 90) / rng.uniform(1, 20, (40, 1))).clip(0, 1)
    y[rng.uniform(size=y.shape) < rng.uniform(0, 0.7, (40, 1))] = np.nan
    cube = xr.DataArray(y, {"t": sites, "pixel": np.arange(40)}, ["pixel", "t"])
    forth, back = (cube[::way].cssd.fit("t", period=25).sortby("pixel") for way in (1, -1))
    xr.testing.assert_equal(forth, back)


@pytest.mark.parametrize("size", [100, 1000])
def test_a_huge_step_that_creeps_on_is_a_jump_and_not_two_corners(size):
    t = np.arange(600)
    shape = size * (t >= 300) * (1 + 0.1 * np.log((t - 299.9).clip(0.1))) + 5 * np.sin(t / 50)
    for seed in range(10):
        assert abs(cx.fit(None, shape + noise(seed, 600)).jump_index - 300).min() <= 2


def test_a_slope_that_ends_in_a_drop_keeps_both_its_turns():
    t = np.arange(2000)
    shape = 0.01 * t + 30 * (t >= 1200) + (t - 500) * ((t > 500) & (t < 560))
    for seed in range(10):
        fit = cx.fit(t, shape + noise(seed, 2000))
        assert fit.jump_index.tolist() == [560, 1200]
        assert np.std(fit.fitted - shape) < 0.3


@pytest.mark.slow
def test_clouds_leave_no_jump_without_a_size():
    for seed in range(600):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=300) - rng.exponential(8, 300) * (rng.random(300) < 0.15)
        fit = cx.fit(None, y)
        assert (abs(fit.jump_size) > 2 * fit.jump_size_stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "count"), [(200, 400), (1000, 200), (4000, 100)])
def test_faint_flicker_on_a_steep_curve_seldom_gives_a_jump(n, count):
    rng = np.random.default_rng(0)
    x = np.sort(rng.random((count, n)))
    y = 3 * np.sin(6 * x) + coloured("flicker", x.shape, rng)
    fits = (cx.fit(*each, false_alarm=0.01) for each in zip(x, y, strict=True))
    assert np.mean([fit.n_jumps > 0 for fit in fits]) <= 0.08


def test_levels_that_flicker_for_a_while_are_not_taken_for_loud_noise():
    rng = np.random.default_rng(0)
    switches = (rng.random(5000) < 0.2) & (np.arange(5000) % 1000 < 200)
    fit = cx.fit(None, rng.normal(6 * (switches.cumsum() % 2)), model="constant")
    hits = switches[fit.jump_index].sum()
    assert hits > 0.9 * fit.n_jumps
    assert hits > 0.5 * switches.sum()


@pytest.mark.parametrize("seed", [526, 532, 538, 554])
def test_a_step_that_two_scales_date_apart_is_found_once(seed):
    draw = KINDS["step_in_daily_weather"](np.random.default_rng(seed))
    assert_allclose(cx.fit(None, draw.y, period=365).jump_index, [4000], atol=200)
