"""Changes that take many samples, which are one jump each."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cssd_xr as cx

GRADUAL = 32
SITES = np.arange(300.0)


def ramp(start, length, x=SITES):
    return np.clip((x - start) / length, 0, 1)


def noise(seed, shape=300):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("model", ["spline", "linear", "constant"])
@pytest.mark.parametrize("rise", [10, -10])
def test_a_ramp_is_one_jump_at_its_middle_with_its_whole_change(model, rise):
    fits = [cx.fit(None, rise * ramp(140, 16) + noise(seed), model=model) for seed in range(20)]
    single = [fit for fit in fits if fit.jump_kind.tolist() == [1 | GRADUAL]]
    assert len(single) >= 18
    found = np.array([np.r_[f.jump_location, f.jump_duration, f.jump_change] for f in single])
    assert (abs(np.median(found, axis=0) - [148, 16, rise]) < [1, 2, 0.5]).all()
    assert all(fit.jump_earliest < 145 and fit.jump_latest > 151 for fit in single)


def test_the_curve_follows_a_ramp_and_corrected_takes_it_out():
    truth = 20 * ramp(140, 20)
    y = truth + noise(0)
    fit = cx.fit(None, y)
    assert abs(fit.fitted - truth).max() < 1.2
    assert abs(fit.corrected(y) - noise(0) - 20).max() < 1.2


def test_a_step_has_no_duration_and_a_curve_that_bends_everywhere_has_no_ramp():
    steps = [cx.fit(None, 6 * (SITES >= 150) + noise(seed)) for seed in range(20)]
    assert sum(fit.jump_duration.tolist() == [0] for fit in steps) >= 19
    waves = [cx.fit(None, 10 * np.sin(SITES / 15) + noise(seed)) for seed in range(20)]
    assert not any(fit.n_jumps for fit in waves)


def test_the_duration_along_dates_is_in_days():
    dates = np.datetime64("2020-01-01") + 7 * np.arange(300)
    fit = cx.fit(dates, 30 * ramp(140, 20) + noise(1))
    assert fit.jump_duration == pytest.approx([140], abs=14)


def test_changes_without_gradual_and_exact_fits_have_only_steps():
    y = 10 * ramp(140, 16) + noise(0)
    assert cx.fit(None, y).jump_duration.any()
    for keywords in {"changes": "level"}, {"bandwidth": 50, "penalty": 20}:
        fit = cx.fit(None, y, **keywords)
        assert not fit.jump_duration.any() and not (fit.jump_kind & GRADUAL).any()


def test_a_well_that_rises_for_good_in_a_season_and_red_noise():
    n_right, t = 0, np.arange(4000.0)
    for seed in range(10):
        swings = 0.35 * np.sin(t * 3.5 / 58.13) + lfilter([0.09], [1, -0.9], noise(seed, 4000))
        fit = cx.fit(3.5 * t, 330 + 1.5 * ramp(3400, 20, t) + swings, period=365.25)
        n_right += fit.n_jumps == 1 and abs(fit.jump_index[0] - 3410) < 10
    assert n_right >= 8


@pytest.mark.parametrize("pool", [False, True])
def test_a_cube_has_the_durations_in_its_result_and_its_table(pool):
    y = noise(2, (80, 300))
    y[3] += 15 * ramp(100, 20)
    y[7] += 15 * (SITES >= 200)
    result = xr.DataArray(y, {"t": SITES}, ["pixel", "t"]).cssd.fit("t", pool=pool)
    table = result.cssd.jump_table().set_index("pixel").loc[[3, 7]]
    assert table.kind.tolist() == ["level gradual", "level"]
    assert table.jump_duration.tolist() == pytest.approx([20, 0], abs=3)
    assert table.jump_location.tolist() == pytest.approx([110, 199.5], abs=2)
    assert table.jump_change.tolist() == pytest.approx([15, 15], abs=1)
    assert abs(result.fitted[3] - 15 * ramp(100, 20)).max() < 2
