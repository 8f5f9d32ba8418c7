"""Hints, and the search for a cycle."""

import numpy as np
import pandas as pd
import pytest
from kinds import KINDS, dates
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import cssd_xr as cx

HINTED = [name for name, kind in KINDS.items() if kind(np.random.default_rng(0)).hint]


def noise(seed, n=400):
    return np.random.default_rng(seed).normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize("name", HINTED)
def test_a_series_that_does_not_suit_gets_its_hint_alone(name):
    draws = [KINDS[name](np.random.default_rng(seed)) for seed in range(40)]
    found = [cx.fit(draw.x, draw.y, **draw.keywords or {}).hints for draw in draws]
    assert np.mean([hints == (draws[0].hint,) for hints in found]) >= 0.8
    assert np.mean([draws[0].hint in hints for hints in found]) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: cx.datasets.bessel(100, seed=seed)[:2],
        lambda seed: cx.datasets.heavisine(400, seed=seed)[:2],
        lambda seed: (None, noise(seed, 20)),
        lambda seed: (None, (10 * noise(seed)).round()),
        lambda seed: (dates(np.arange(400)), noise(seed)),
        lambda seed: (None, lfilter([1], [1, -0.5], noise(seed))),
    ],
)
def test_clean_series_rarely_get_a_hint(draw):
    assert np.mean([bool(cx.fit(*draw(seed)).hints) for seed in range(300)]) <= 0.02


def test_hints_come_with_a_chosen_penalty_and_print_their_remedy():
    y = noise(0)
    y[::9] = -9999
    assert (
        "fill_value: one value lies far from all others, in y or a covariate; set it to NaN"
        in repr(cx.fit(None, y))
    )
    assert cx.fit(None, y, bandwidth=9).hints == ("fill_value",)
    assert cx.fit(None, y, penalty=20, robust=True).hints == ()
    assert cx.fit(None, np.where(y == -9999, np.nan, y)).hints == ()


@pytest.mark.parametrize(("spacing", "days"), [(16, 365.25), (1, 7), (1 / 24, 1)])
def test_along_dates_the_calendar_is_tried_first(spacing, days):
    t = spacing * np.arange(400)
    y = 3 * np.sin(2 * np.pi * t / days) + 6 * (np.arange(400) >= 250) + noise(0)
    fit = cx.fit(dates(t), y, period="auto")
    assert (fit.season_period, list(fit.jump_index), fit.hints) == (pytest.approx(days), [250], ())
    assert_allclose(fit.fitted, cx.fit(dates(t), y, period=days).fitted, atol=1e-6)
    assert "seasonal" in cx.fit(dates(t), y).hints


@pytest.mark.parametrize("period", [5.3, 12, 37.7, 90])
@pytest.mark.parametrize("overtone", [0, 1.5])
def test_any_other_period_is_found(period, overtone):
    x = np.sort(np.random.default_rng(1).choice(700, 500, replace=False))
    phase = 2 * np.pi * x / period
    y = 2 * np.sin(phase) + overtone * np.cos(2 * phase) + 6 * (np.arange(500) >= 300)
    fit = cx.fit(x, y + noise(0, 500), period="auto")
    assert fit.season_period == pytest.approx(period, rel=0.01)
    assert list(fit.jump_index) == [300]
    assert_array_equal(cx.fit(x, y + noise(0, 500), **fit.params).season, fit.season)


@pytest.mark.parametrize(("n", "period"), [(120, 20), (300, 50), (120, 25)])
@pytest.mark.parametrize("amplitude", [3, 8])
def test_a_few_strong_cycles_give_their_own_period_and_no_multiple(n, period, amplitude):
    y = amplitude * np.sin(2 * np.pi * np.arange(n) / period) + noise(0, n)
    assert cx.fit(None, y, period="auto").season_period == pytest.approx(period, rel=0.015)


def test_without_a_cycle_auto_is_the_default():
    x, y, *_ = cx.datasets.heavisine(400)
    fit = cx.fit(x, y, period="auto")
    assert np.isnan(fit.season_period)
    assert not fit.season.any()
    assert_array_equal(fit.fitted, cx.fit(x, y).fitted)


@pytest.mark.parametrize(
    "call", [cx.fit, cx.cross_validate, lambda *a, **k: cx.path(*a, max_jumps=1, **k)]
)
def test_a_period_that_the_sites_cannot_show_is_warned_of(call):
    months = pd.date_range("2000", periods=60, freq="MS")
    with pytest.warns(UserWarning, match="period=12 means 12 days.* 31 days apart") as caught:
        call(months, noise(0, 60), period=12)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="period=1.5 means 1.5 units of x"):
        call(None, noise(0, 60), period=1.5)


def test_a_fill_value_in_a_covariate_gets_the_hint():
    heat, noise = np.random.default_rng(0).normal(size=(2, 300))
    y = 4 * (np.arange(300) >= 150) - 2 * heat + noise
    assert cx.fit(None, y, covariates=heat).hints == ()
    heat[20] = -9999
    assert cx.fit(None, y, covariates=heat).hints == ("fill_value",)


def test_a_covariate_whose_effect_changes_gets_a_hint():
    def hints(seed, after):
        heat = lfilter([1], [1, -0.7], noise(seed))
        y = np.where(np.arange(400) < 250, 2, after) * heat + 0.3 * noise(seed + 99)
        return cx.fit(None, y, covariates=heat).hints

    assert all("changing_effect" in hints(seed, after) for seed in range(10) for after in (-2, 1.5))
    assert not any(hints(seed, 2) for seed in range(30))
