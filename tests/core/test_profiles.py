"""Cycles with more detail than their harmonics, and cycles by the local clock."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import cssd_xr as cx
from cssd_xr.core.profiles import details_of

WEEKS = pd.date_range("2023-03-01", periods=24 * 7 * 8, freq="h")
BOTH = {"period": ["1D", "7D"]}


def traffic(time):
    day = np.sin(np.pi * (time.hour.values - 6) / 14).clip(0)
    return 20 + 80 * day * np.where(time.day_of_week.values < 5, 1, 0.3)


def noise(seed, n=None):
    return np.random.default_rng(seed).normal(0, 3, n or len(WEEKS))


@pytest.mark.parametrize("given", [BOTH, {"period": "7D"}, BOTH | {"model": "constant"}])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_quiet_weekends_are_part_of_the_cycle(given, missing):
    right = 0
    for seed in range(10):
        truth = traffic(WEEKS) + 12 * (np.arange(len(WEEKS)) >= 800) * (seed % 2)
        kept = np.random.default_rng(seed + 99).random(len(WEEKS)) >= missing
        fit = cx.fit(WEEKS, np.where(kept, truth + noise(seed), np.nan), **given)
        right += fit.n_jumps == seed % 2 and (abs(fit.jump_index - 800) < 5).all()
        assert np.std(fit.fitted + fit.season - truth) < 2
    assert right >= 9


def test_the_detail_is_the_same_in_any_order_block_and_kind_of_fit():
    y, order = traffic(WEEKS) + noise(0), np.random.default_rng(0).permutation(len(WEEKS))
    fit = cx.fit(WEEKS, y, **BOTH)
    assert_allclose(cx.fit(WEEKS[order], y[order], **BOTH).season, fit.season[order], atol=1e-6)
    assert_array_equal(cx.fit(WEEKS, y, **fit.params).season, fit.season)
    assert_allclose(fit(WEEKS, season=True), fit.fitted + fit.season, atol=1e-6)
    assert cx.fit(WEEKS, y, bandwidth="7D", penalty=30, **BOTH).n_jumps == 0
    sites = np.stack([WEEKS, WEEKS[0] + 3 * (WEEKS - WEEKS[0])])
    both = xr.DataArray(
        [y, noise(1)], {"time": (("series", "sample"), sites)}, ["series", "sample"]
    )
    assert_allclose(both.cssd.fit("sample", x="time", **BOTH).season[0], fit.season, atol=1e-6)


def test_smooth_cycles_steps_and_red_noise_get_no_detail():
    t, rng = np.arange(24.0 * 10), np.random.default_rng(0)
    y = lfilter([1], [1, -0.6], rng.normal(size=(500, len(t)))) + 9 * np.sin(np.pi * t / 12)
    y += 20 * (t >= rng.uniform(0, len(t), (500, 1))) + 0.1 * t
    found = details_of(t[None], np.zeros((1, 1, 1)), y[..., None], np.array([[24.0]]))
    assert found is None or found.any(axis=(1, 2)).mean() < 0.03


@pytest.mark.parametrize("given", [{"period": "1D"}, {"period": "auto"}, BOTH])
def test_summer_time_is_no_jump(given):
    time = pd.date_range("2023-03-01", "2023-11-20", freq="h", tz="Europe/Paris")
    truth = traffic(time) if given is BOTH else 60 * np.sin(np.pi * time.hour.values / 12)
    y = xr.DataArray(truth + noise(0, len(time)), {"time": time})
    fit, result = cx.fit(time, y.values, **given), y.cssd.fit("time", **given)
    assert fit.n_jumps == 0
    assert np.std(fit.fitted + fit.season - truth) < 1
    assert_allclose(result.season, fit.season)
    universal = cx.fit(time.tz_convert("UTC"), y.values, **given)
    assert universal.n_jumps or np.std(universal.fitted + universal.season - truth) > 3


def test_a_tide_does_not_follow_the_clock():
    time = pd.date_range("2023-03-10", "2023-04-10", freq="h", tz="Europe/Paris")
    truth = 40 * np.sin(2 * np.pi * np.arange(len(time)) / 12.42) + 40 * np.cos(
        np.pi * time.hour / 12
    )
    fit = cx.fit(time, truth + noise(0, len(time)), period=["1D", "12.42h"])
    assert np.std(fit.fitted + fit.season - truth) < 1


def test_a_job_keeps_the_clock(tmp_path):
    time = pd.date_range("2023-03-10", "2023-04-10", freq="h", tz="Europe/Paris")
    y = xr.DataArray(
        [traffic(time) + noise(0, len(time))], {"road": [1], "time": time}, name="cars"
    )
    stored = cx.run(y, tmp_path / "out.zarr", dim="time", **BOTH)
    assert_allclose(stored.season, y.cssd.fit("time", **BOTH).season)


def test_working_hours_that_pass_for_jumps_get_the_hint_of_a_cycle():
    y = 30 * ((WEEKS.day_of_week < 5) & (WEEKS.hour >= 8) & (WEEKS.hour < 17)) + noise(0)
    assert "seasonal" in cx.fit(WEEKS, y).hints
    found = cx.fit(WEEKS, y, period="auto")
    assert found.n_jumps == 0 or "seasonal" in found.hints
