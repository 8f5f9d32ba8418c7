"""The default's model against independent answers, and its covariates and kinds of change."""

import functools

import numpy as np
import pandas as pd
import pytest
from noises import noise as coloured
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_smoothing_spline
from shortfalls import cases, falls_short

import cssd_xr as cx

PLAIN = {"robust": False, "local_noise": False}
T = np.arange(400.0)


def noise(seed, shape=400):
    return np.random.default_rng(seed).normal(size=shape)


def test_without_events_the_curve_is_the_smoothing_spline():
    x = np.sort(np.random.default_rng(0).uniform(0, 400, 400))
    y = 4 * np.sin(x / 40) + noise(1)
    fit = cx.fit(x, y, bandwidth=12, **PLAIN)
    spline = make_smoothing_spline(x, y, lam=12**4 * 400 / np.ptp(x))
    assert fit.params["algorithm"] == "bank"
    assert_allclose(fit.fitted[30:], spline(x[30:]), atol=0.01)
    assert_allclose(fit.slope[30:], spline(x[30:], 1), atol=0.002)
    exact = cx.fit(x, y, **fit.params | {"algorithm": "auto"})
    assert exact.objective <= fit.objective < exact.objective + 1
    assert_allclose([fit.p, fit.gamma], [exact.p, exact.gamma])


def regression(given):
    """A fit, and the design, coefficients and errors of dense least squares."""
    heat = noise(1)
    waves = [f(2 * np.pi * k * T / 50) for k in (1, 2, 3) for f in (np.sin, np.cos)]
    design = np.column_stack([T, heat, T >= 150, T**0, *waves])
    y = design[:, :5] @ [0.02, -3, 5, 70, 2] + noise(2)
    keywords = {"covariates": design[:, :2], "period": 50, "known_jumps": [150], **PLAIN, **given}
    fit = cx.fit(T, y, model="constant", **keywords)
    expected, squares, *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(squares / 390 * np.diag(np.linalg.inv(design.T @ design)))
    return fit, design, expected, errors


HALVED = falls_short("the error of a step is halved under a given penalty")


@pytest.mark.parametrize("given", [{}, pytest.param({"penalty": 50}, marks=HALVED)])
def test_the_errors_of_steps_and_covariates_are_those_of_least_squares(given):
    fit, _, _, errors = regression(given)
    assert_allclose(np.r_[fit.coefficient_stderr, fit.jump_size_stderr], errors[:3], rtol=0.05)


@pytest.mark.parametrize("given", [{}, {"penalty": 50}])
def test_steps_a_cycle_and_covariates_are_least_squares(given):
    fit, design, expected, errors = regression(given)
    assert (abs(np.r_[fit.coefficient, fit.jump_size] - expected[:3]) < 0.1 * errors[:3]).all()
    assert_allclose(fit.coefficient_stderr, errors[:2], rtol=0.08)
    if not given:
        assert_allclose(fit.jump_size_stderr, errors[2], rtol=0.08)
    assert_allclose(fit.covariate_effect, design[:, :2] @ fit.coefficient)
    assert_allclose(fit.fitted + fit.season + fit.covariate_effect, design @ expected, atol=0.05)
    assert_array_equal(fit.jump_kind, [17])


def test_covariates_may_be_dates_gappy_constant_or_in_a_table():
    days = pd.date_range("2020", periods=400, tz="UTC")
    table = pd.DataFrame({"time": days, "wet": noise(1) > 0, "height": 3.0, "heat": noise(2)})
    y = np.outer(0.01 * T + 2 * table.wet, [1, -5]) + 0.1 * noise(3, (400, 2))
    table.loc[7, "heat"] = np.nan
    fit = cx.fit(days, y, model="constant", covariates=table)
    assert_allclose(fit.coefficient[:2], [[0.01, -0.05], [2, -10]], rtol=0.02)
    assert np.isnan(fit.coefficient[2]).all()
    assert (fit.n_valid, fit.n_jumps, fit.valid[7]) == (399, 0, False)
    assert_array_equal(cx.fit(days, y, **fit.params).fitted, fit.fitted)


def test_cross_validation_and_paths_take_covariates_and_several_periods():
    heat = noise(1)
    y = (
        5 * heat
        + 3 * np.sin(T * np.pi / 5)
        + 3 * np.sin(T * np.pi / 33)
        + 6 * (T >= 250)
        + noise(2)
    )
    keywords = {"covariates": heat, "period": [10, 66]}
    for fit in cx.cross_validate(T, y, **keywords).best, cx.path(T, y, max_jumps=1, **keywords)[1]:
        assert_array_equal(fit.jump_index, [250])
        assert_allclose(fit.coefficient, [5], atol=0.2)


@pytest.mark.parametrize(
    ("y", "keywords", "kind"),
    [
        (8.0 * (T >= 200) + noise(0), {}, 1),
        ((T >= 200) * (8 + 0.3 * (T - 200)) + noise(0), {}, 3),
        (0.3 * abs(T - 200) + noise(0), {"changes": ["level", "slope"]}, 2),
        (6 * (T >= 200) * np.sin(T * np.pi / 10) + noise(0), {"period": 20}, 4),
        (noise(0) * (1 + 5 * (T >= 200)), {"changes": "noise"}, 8),
    ],
)
def test_a_jump_says_what_changes(y, keywords, kind):
    fit = cx.fit(T, y, **keywords)
    assert_array_equal(fit.jump_kind, [kind])
    assert fit.jump_earliest - 2 <= 200 <= fit.jump_latest + 2
    assert fit.jump_pvalue < 1e-6


@pytest.mark.parametrize("model", ["spline", "linear"])
def test_a_corner_is_followed_and_counts_only_if_asked_for(model):
    truth = 0.3 * abs(T - 200)
    usual, asked = (
        cx.fit(T, truth + noise(0), model=model, changes=each) for each in (None, "slope")
    )
    assert (usual.n_jumps, asked.n_jumps) == (0, 1)
    assert_allclose([usual.fitted, asked.fitted], [truth, truth], atol=1)
    assert_allclose(asked.jump_size, 0, atol=0.31)  # The corner lies on a site, not midway.
    assert_allclose(asked.jump_slope, 0.6, atol=0.02)


def test_the_trend_follows_a_curve_whose_noise_grows_with_it():
    t = np.arange(220)
    truth = 15 / (1 + np.exp((130 - t) / 9)) * (1 + 0.2 * np.sin(t / 6))
    for seed in range(10):
        fit = cx.fit(t, truth * (1 + 0.03 * noise(seed, 220)))
        assert np.sqrt(np.mean((fit.fitted / truth - 1)[100:] ** 2)) < 0.025


@functools.cache
def alarm_rates(kind, n, period):
    """At 5 %: as asked for, and as read from the p-values of a looser fit."""
    y = coloured(kind, (500, n), np.random.default_rng(0))
    y += 3 * y.std() * np.sin(2 * np.pi * np.arange(n) / (period or np.inf))
    asked = np.mean([cx.fit(None, row, period=period, false_alarm=0.05).n_jumps > 0 for row in y])
    loose = [cx.fit(None, row, period=period, false_alarm=0.3).jump_pvalue for row in y]
    return asked, np.mean([(each < 0.05).any() for each in loose])


LENGTHS = {"white": 500, "red": 500, "flicker": 2000}
OFF = {
    "red": "in red noise, false_alarm=0.05 flags 1 % or less",
    "flicker": "in flicker noise, false_alarm=0.05 flags up to 19 %",
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases(LENGTHS, OFF))
@pytest.mark.parametrize("period", [None, 50])
def test_false_alarms_come_at_about_their_rate_whatever_is_asked(kind, period):
    for share in alarm_rates(kind, LENGTHS[kind], period):
        assert 0.05 / 3 <= share <= 0.05 * 3


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [("red", 0.05), ("flicker", 0.2)])
@pytest.mark.parametrize("period", [None, 50])
def test_in_correlated_noise_they_stay_bounded(kind, most, period):
    assert max(alarm_rates(kind, LENGTHS[kind], period)) <= most


@pytest.mark.slow
@pytest.mark.parametrize("period", cases([None, 50], {None: "false_alarm=0.05 flags only 2 %"}))
def test_in_white_noise_they_come_within_a_factor_of_two(period):
    for share in alarm_rates("white", 500, period):
        assert 0.05 / 2 <= share <= 0.05 * 2


def test_an_exact_algorithm_gives_the_optimum_at_chosen_parameters():
    x, y, *_ = cx.datasets.heavisine(400)
    fit = cx.fit(x, y, algorithm="pelt", **PLAIN)
    again = cx.fit(x, y, **fit.params | {"algorithm": "op"})
    assert (fit.n_jumps, fit.objective) == (2, pytest.approx(again.objective))


def test_the_papers_spelling_repeats_a_default_fit_also_under_its_old_name():
    x, y, *_ = cx.datasets.heavisine(400)
    fit = cx.fit(x, y)
    again = cx.fit(x, y, p=fit.p, gamma=fit.gamma, delta=fit.noise, algorithm="beam")
    assert_allclose(again.fitted, fit.fitted, atol=1e-6)


def test_the_steps_of_a_japanese_station_are_those_of_its_data(records):
    station = pd.read_csv(records / "gnss_japan" / "J188.csv", parse_dates=["time"])
    fit = cx.fit(station.time, station[["lon", "lat", "ver"]], period="365.25D")
    moves = [
        station.ver[i : i + 10].median() - station.ver[i - 10 : i].median() for i in fit.jump_index
    ]
    assert fit.n_jumps
    assert_allclose(fit.jump_size[:, 2], moves, atol=10)


def test_a_step_in_64_years_of_daily_temperatures(records):
    import xarray as xr

    stations = xr.load_dataset(records / "stations_noleap.nc")
    y = next(each for each in stations.values() if each.ndim == 2).transpose(..., "time").values[0]
    fit = cx.fit(None, y + 5 * (np.arange(len(y)) >= 12_000), period=365)
    assert abs(fit.jump_index - 12_000).min() < 200


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"changes": "trend"}, "not one of level, slope"),
        ({"changes": "season"}, "needs a period"),
        ({"changes": "slope", "n_jumps": 1}, "needs the default's search"),
        ({"changes": "slope", "algorithm": "pelt"}, "needs the default's search"),
        ({"algorithm": "bank", "n_jumps": 1}, "does not solve for a fixed number"),
        ({"period": [10, "auto"]}, "Give that alone"),
        ({"period": [10, 10]}, "different lengths"),
        ({"covariates": np.ones((2, 400))}, "a column for each signal"),
        ({"covariates": "heat"}, "Give the values"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cx.fit(T, noise(0), **keywords)


@pytest.mark.parametrize(
    "keywords", [{"changes": "slope"}, {"algorithm": "bank"}, {"algorithm": "beam"}]
)
def test_only_fit_has_the_bank(keywords):
    with pytest.raises(ValueError, match="works only in fit"):
        cx.cross_validate(T, noise(0), **keywords)
