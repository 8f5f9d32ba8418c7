"""`known_jumps` for one series."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx

Y = np.random.default_rng(0).normal(size=300) + np.repeat([0, 0.5, 8], 100)
DAYS = pd.date_range("2020-01-01", periods=300)


@pytest.mark.parametrize(
    ("x", "known"),
    [
        (None, 100),
        (None, [99.2, 99.7, 100, -5, 0, 1e9, np.nan]),
        (np.arange(300, dtype="f4") * np.float32(0.007), [float(np.float32(0.007) * 100) + 1e-12]),
        (2**60 + np.arange(300), [2**60 + 100]),
        (DAYS, "2020-04-10"),
        (DAYS, ["2020-04-09T12:00", None]),
        (DAYS, [datetime.date(2020, 4, 10), pd.NaT]),
        (DAYS, DAYS[[100]]),
        (DAYS.tz_localize("Asia/Tokyo"), ["2020-04-10"]),
        (DAYS.tz_localize("America/Denver"), ["2020-04-10"]),
        (DAYS - DAYS[0], ["100D"]),
        (xr.date_range("2020", periods=300, calendar="360_day"), ["2020-04-11"]),
    ],
)
def test_a_sample_at_the_very_site_lies_after_the_break(x, known):
    fit = cx.fit(x, Y, known_jumps=known)
    assert list(fit.jump_index) == [100, 200]
    assert abs(fit.jump_size[0, ...] - 0.5) < 2 * fit.jump_size_stderr[0]
    assert_array_equal(cx.fit(x, Y, **fit.params).fitted, fit.fitted)


@pytest.mark.parametrize("known", [[], [np.nan], [-1, 300]])
@pytest.mark.parametrize("x", [None, DAYS])
def test_none_within_the_data_change_nothing(x, known):
    known = known if x is None or len(known) < 2 else ["1990", "2030"]
    assert_array_equal(cx.fit(x, Y, known_jumps=known).fitted, cx.fit(x, Y).fitted)


def test_a_known_jump_is_free_and_its_interval_is_its_gap():
    fit = cx.fit(None, Y, model="constant", penalty=30, delta=1, known_jumps=[50.2])
    parts = np.split(Y, [51, 200])
    assert_allclose(fit.objective, sum(len(part) * part.var() for part in parts) + 30)
    assert (fit.jump_earliest[0], fit.jump_location[0], fit.jump_latest[0]) == (50, 50.5, 51)
    assert cx.fit(None, Y, penalty=np.inf, known_jumps=[50]).objective < np.inf


def test_the_rule_does_not_take_a_short_known_level_for_a_burst():
    y = Y + 40 * np.isin(np.arange(300), [50, 51, 299])
    fit = cx.fit(None, y, model="constant", known_jumps=[50, 52, 299], min_size=5)
    assert list(fit.jump_index) == [50, 52, 200, 299]
    assert_allclose(fit.jump_size, [40, -40, 7.7, 40], atol=2.5)


def test_many_known_jumps_do_not_narrow_the_trend():
    levels = np.random.default_rng(1).normal(0, 1.5, 15).repeat(20)
    fit = cx.fit(None, levels + Y - np.repeat([0, 0.5, 8], 100), known_jumps=range(20, 300, 20))
    assert (fit.n_jumps, fit.bandwidth > 8) == (14, True)
    assert fit.noise == pytest.approx(1, abs=0.12)


def test_many_known_jumps_neither_raise_the_noise_nor_hide_a_further_one():
    levels = np.random.default_rng(1).normal(0, 1.5, 15).repeat(20)
    fit = cx.fit(None, levels + Y + 6 * (np.arange(300) >= 50), known_jumps=range(20, 300, 20))
    assert list(fit.jump_index) == sorted([50, *range(20, 300, 20)])
    assert fit.noise == pytest.approx(1, abs=0.12)


def test_cross_validation_and_paths_keep_them():
    assert list(cx.cross_validate(None, Y, known_jumps=[100]).best.jump_index) == [100, 200]
    counted = cx.cross_validate(None, Y, known_jumps=[100], n_jumps=[0, 1], model="constant")
    assert list(counted.best.jump_index) == [100, 200]
    for extent in {"penalty": (30, 1e5)}, {"max_jumps": 1}:
        few, many = cx.path(None, Y, model="constant", known_jumps=[100], **extent)
        assert (list(few.jump_index), list(many.jump_index)) == ([100], [100, 200])
        assert few.penalty_range[0] == pytest.approx(many.penalty_range[1])


@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        (DAYS, {"known_jumps": [100]}, "known_jumps holds numbers, but the fit's x holds dates"),
        (None, {"known_jumps": DAYS[:1]}, "known_jumps holds dates"),
        (DAYS, {"known_jumps": ["3/4/2020"]}, "Write it as '2011-03-11'"),
        (None, {"known_jumps": [[1, 2]]}, "Give a list of sites"),
        (None, {"known_jumps": [9], "n_jumps": 150}, "besides the known ones"),
        (
            None,
            {"known_jumps": [9], "n_jumps": 1, "model": "constant", "algorithm": "binseg"},
            "Use algorithm='auto'",
        ),
    ],
)
def test_refusals(x, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cx.fit(x, Y, **keywords)


def test_the_antenna_changes_of_a_gnss_record(records):
    days, position = np.loadtxt(records / "gnss_dobs.mom").T
    fit = cx.fit(days, position, period=365.25, known_jumps=[55285, 58287.77])
    assert fit.jump_location == pytest.approx([55285, 58287.77], abs=2)
    assert fit.jump_pvalue[0] < 1e-4
