"""Input as users bring it."""

import datetime
import pickle

import cftime
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx

Y = np.r_[np.zeros(10), np.full(10, 8.0)] + np.tile([0.25, -0.25], 10)
GIVEN = {"bandwidth": 3, "penalty": 20}
RULES = st.sampled_from([{}, {"bandwidth": 0.02, "penalty": 20}, {"model": "constant"}])


@st.composite
def gappy(draw):
    x, y, *_ = cx.datasets.heavisine(150, seed=draw(st.integers(0, 10**6)))
    y[draw(st.lists(st.integers(0, 149), max_size=20))] = draw(st.sampled_from([np.nan, np.inf]))
    return x, y


@given(gappy(), RULES, st.sampled_from([1e-150, 3e-7, 7.0, 1e150]), st.sampled_from([0, -1e6]))
def test_scale_and_shift_leave_the_jumps(series, rule, scale, shift):
    x, y = series
    fit = cx.fit(x, y, **rule)
    assert_array_equal(cx.fit(x, (y + shift) * scale, **rule).jump_index, fit.jump_index)
    scaled = rule | ({"bandwidth": rule["bandwidth"] * scale} if "bandwidth" in rule else {})
    moved = cx.fit((x + shift / 1e3) * scale, y, **scaled)
    assert_array_equal(moved.jump_index, fit.jump_index)
    assert_allclose(moved.fitted, fit.fitted, atol=1e-6)


@given(gappy(), RULES, st.randoms(use_true_random=False))
def test_order_and_gaps_do_not_matter(series, rule, random):
    x, y = series
    fit = cx.fit(x, y, **rule)
    order = np.array(random.sample(range(150), 150))
    shuffled = cx.fit(x[order], y[order], **rule)
    assert_array_equal(shuffled.fitted, fit.fitted[order])
    assert_array_equal(order[shuffled.jump_index], fit.jump_index)
    dense = cx.fit(x[fit.valid], y[fit.valid], **rule)
    assert_allclose(dense(x), fit.fitted, atol=1e-12)
    assert_allclose(dense(x, nu=1), fit.slope, atol=1e-8)
    assert fit.n_valid == np.isfinite(y).sum()


def test_gaps_among_levels_take_the_nearer_one_and_the_mean_at_a_jump():
    x = [-9, 0, 1, 1, 2, 3, 3, 4, 5, 6, 6.5, 7, 8, 20, np.nan]
    y = [np.nan, 0, 0, *[np.nan] * 5, 8, 8, np.nan, 2, 2, np.nan, 5]
    order = np.random.default_rng(0).permutation(len(x))
    fit = cx.fit(np.take(x, order), np.take(y, order), model="constant", penalty=1, delta=1)
    back = np.argsort(order)
    assert_array_equal(fit.fitted[back], [0, 0, 0, 0, 0, 4, 4, 8, 8, 8, 5, 2, 2, 2, np.nan])
    assert_array_equal(fit.segment[back], [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 2, 2, 2, 2, -1])
    assert_array_equal(fit.slope[back], [*[0] * 14, np.nan])
    assert_array_equal(fit.valid[back], np.isfinite(np.add(x, y)))


@given(gappy())
def test_mirroring_keeps_the_objective(series):
    x, y = series
    keywords = {"bandwidth": 0.02, "penalty": 15}
    assert cx.fit(-x, y, **keywords).objective == pytest.approx(cx.fit(x, y, **keywords).objective)


def test_repeats_are_weights_that_still_count_in_the_objective():
    x = np.arange(20.0)
    twice = cx.fit(np.r_[x, x], np.r_[Y + 1, Y - 1], delta=1, **GIVEN)
    once = cx.fit(x, Y, delta=0.5**0.5, **GIVEN)
    assert_allclose(twice.fitted, np.r_[once.fitted, once.fitted])
    assert (twice.objective, twice.n_valid) == (pytest.approx(once.objective + 40), 40)
    assert twice.jump_index == [10]


def test_a_missing_site_has_no_fit_and_a_missing_value_has_one():
    x, y = np.arange(20.0), np.stack([Y, -Y], 1)
    x[3], y[9:11, 1] = np.nan, np.nan
    fit = cx.fit(x, y, **GIVEN)
    assert np.isnan(fit.fitted[3]).all()
    assert list(fit.segment[2:12]) == [0, -1, 0, 0, 0, 0, 0, 0, 1, 1]
    assert (fit.n_valid, fit.jump_location, fit.jump_index) == (17, [9.5], [11])
    assert_allclose(fit.jump_size, [[8, -8]], atol=0.5)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        pd.Series,
        lambda y: pd.Series(y, dtype="Float64"),
        lambda y: y.astype("f4"),
        lambda y: y.astype(">f8"),
        lambda y: y.astype("u1"),
        lambda y: np.repeat(y, 2)[::2],
        lambda y: np.frombuffer(y.tobytes()),
        np.ma.array,
    ],
)
def test_any_container_gives_the_same_fit(convert):
    x, y = np.arange(20.0), 4 * Y + 1
    assert_array_equal(cx.fit(convert(x), convert(y)).fitted, cx.fit(x, y).fitted)


def test_masks_and_missing_markers_are_gaps():
    gap = np.arange(20) == 4
    expected = cx.fit(None, np.where(gap, np.nan, Y), **GIVEN).objective
    assert cx.fit(None, np.ma.array(Y, mask=gap), **GIVEN).objective == expected
    assert cx.fit(np.ma.array(np.arange(20), mask=gap), Y, **GIVEN).objective == expected
    assert cx.fit(None, pd.Series(Y, dtype="Float64").mask(gap), **GIVEN).objective == expected
    assert (
        cx.fit(None, [None if i == 4 else v for i, v in enumerate(Y)], **GIVEN).objective
        == expected
    )


DAYS = pd.date_range("2020-02-20", periods=20)
NOON = np.datetime64("2020-02-29T12")


@pytest.mark.parametrize(
    ("x", "location"),
    [
        *[(DAYS.values.astype(f"M8[{unit}]"), NOON) for unit in ("D", "h", "s", "ms", "us", "ns")],
        (DAYS, NOON),
        (DAYS.to_period("D"), NOON),
        (list(DAYS.date), NOON),
        (pd.Series(DAYS.tz_localize("Asia/Tokyo")), pd.Timestamp(NOON, tz="Asia/Tokyo")),
        (list(DAYS.tz_localize("Asia/Tokyo")), pd.Timestamp(NOON, tz="Asia/Tokyo")),
        (DAYS - DAYS[0], np.timedelta64(228, "h")),
        (np.arange("1200-01-01", "1200-01-21", dtype="M8[D]"), np.datetime64("1200-01-10T12")),
        (
            cftime.num2date(range(20), "days since 2020-02-21", "360_day"),
            cftime.Datetime360Day(2020, 2, 30, 12),
        ),
    ],
)
@pytest.mark.parametrize(
    "bandwidth", [3, "3D", "72h", datetime.timedelta(3), np.timedelta64(3, "D")]
)
def test_time_is_measured_in_days(x, location, bandwidth):
    fit, plain = cx.fit(x, Y, bandwidth=bandwidth, penalty=20), cx.fit(None, Y, **GIVEN)
    assert list(fit.jump_location) == [location]
    assert_allclose([fit.slope, fit(x), fit(x, nu=1)], [plain.slope, plain.fitted, plain.slope])
    assert (fit.bandwidth, fit.p) == (3, pytest.approx(plain.p))
    assert fit(fit.jump_location) == pytest.approx(plain(9.5))
    assert fit.to_ppoly()(4.0) == pytest.approx(plain(4.0))


@pytest.mark.parametrize("start", [np.int64(2**62), np.int64(-(2**62)), np.uint64(2**63 + 5)])
def test_large_integers_stay_exact(start):
    x = start + np.arange(20, dtype=start.dtype)
    fit = cx.fit(x, Y, **GIVEN)
    assert_array_equal(fit.fitted, cx.fit(None, Y, **GIVEN).fitted)
    assert_allclose(fit(x), fit.fitted)


def test_nanoseconds_stay_exact_and_nat_is_left_out():
    x = np.datetime64("2021-03-04T05:06:07", "ns") + (2 * np.arange(20)).astype("m8[ns]")
    x[2] = "NaT"
    fit = cx.fit(x, Y, bandwidth=np.timedelta64(6, "ns"), penalty=20)
    assert (fit.n_valid, fit.jump_location) == (19, [x[9] + np.timedelta64(1, "ns")])


@pytest.mark.parametrize("rule", [{}, GIVEN, {"model": "linear"}, {"period": 7}])
@pytest.mark.parametrize("y", [np.zeros(50), np.full(50, 0.1), 1e9 + 0.1 * np.arange(50)])
def test_noiseless_lines_have_no_jump(y, rule):
    fit = cx.fit(None, y, **rule)
    assert (fit.n_jumps, fit.outlier.sum(), fit.noise > 0) == (0, 0, True)
    assert_allclose(fit.fitted, y, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("model", ["spline", "linear", "constant"])
@pytest.mark.parametrize("n", [12, 50, 1000])
def test_a_noiseless_step_is_found(model, n):
    y = 1.0 * (np.arange(n) >= n // 2)
    fit = cx.fit(None, y, model=model)
    assert list(fit.jump_index) == [n // 2]
    assert_allclose(fit.fitted, y, atol=1e-9)


@pytest.mark.parametrize("n", [50, 300, 5000])
@pytest.mark.parametrize("function", [np.sin, np.exp, np.square, np.sqrt])
def test_a_noiseless_curve_has_no_jump(function, n):
    x = np.linspace(0.5, 7, n)
    assert cx.fit(x, function(x)).n_jumps == 0


def test_a_wild_value_is_cut_out_without_harm_to_the_rest():
    y = Y.copy()
    y[0] = 9.97e36
    fit = cx.fit(None, y, delta=0.3, **GIVEN)
    assert fit.jump_index[-1] == 10
    assert_allclose(fit.fitted[2:], Y[2:], atol=0.4)


def test_evaluation_continues_straight_and_agrees_with_the_ppoly():
    x, y, *_ = cx.datasets.heavisine(200)
    fit = cx.fit(x, np.stack([y, 2 * y], 1))
    anywhere = np.linspace(-3, 4, 4001).reshape(1, -1)
    for nu in range(5):
        assert_allclose(fit(anywhere, nu), fit.to_ppoly()(anywhere, nu), rtol=1e-6, atol=1e-6)
    assert_allclose(fit(x[-1] + 2), fit.fitted[-1] + 2 * fit.slope[-1])
    left, right = fit.jump_location - 1e-12, fit.jump_location + 1e-12
    assert_allclose(fit(right) - fit(left), fit.jump_size)
    assert_allclose(fit(right, 1) - fit(left, 1), fit.jump_slope)
    assert_allclose(fit(fit.jump_location), (fit(left) + fit(right)) / 2)
    assert np.isnan(fit(np.nan)).all()


def test_both_spellings_are_reported():
    x, y, *_ = cx.datasets.heavisine(200)
    paper = cx.fit(x, y, p=0.9999, gamma=20, delta=0.4)
    assert paper.penalty == pytest.approx(20 / 0.9999)
    assert paper.bandwidth**4 * 200 / 0.4**2 / np.ptp(x) == pytest.approx(0.0001 / 0.9999)
    free = cx.fit(x, y, bandwidth=paper.bandwidth, penalty=paper.penalty, delta=0.4)
    assert (free.p, free.gamma, free.objective) == pytest.approx((0.9999, 20, paper.objective))


def test_a_fit_prints_and_pickles():
    fit = pickle.loads(pickle.dumps(cx.fit(DAYS, Y, **GIVEN)))
    assert "1 jump>" in repr(fit)
    assert "2020-02-29 12:00" in repr(fit)
    assert fit("2020-03-05") == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"p": 0.5, "penalty": 3}, ValueError, "penalty = gamma / p"),
        ({"p": 1.5}, ValueError, "p=1.5 is out of range"),
        ({"penalty": np.nan}, ValueError, "penalty=nan"),
        ({"penalty": [1, 2]}, TypeError, "cross_validate"),
        ({"penalty": "high"}, TypeError, "penalty='high'"),
        ({"penalty": 3, "n_jumps": 1}, ValueError, "Give one of them"),
        ({"bandwidth": -1}, ValueError, "bandwidth=-1"),
        ({"bandwidth": "60D"}, TypeError, "units of x"),
        ({"x": DAYS, "bandwidth": "soon"}, ValueError, "'60D'"),
        ({"model": "linear", "bandwidth": 3}, ValueError, "no roughness term"),
        ({"model": "splines"}, ValueError, "Did you mean 'spline'"),
        ({"algorithm": "fpop"}, ValueError, "needs model='constant'"),
        ({"algorithm": "pelt", "n_jumps": 1}, ValueError, "snip"),
        ({"n_jumps": 1.5}, ValueError, "whole number"),
        ({"n_jumps": 10}, ValueError, "cannot hold n_jumps=10"),
        ({"min_size": 0}, ValueError, "min_size=0"),
        ({"min_size": 21}, ValueError, "Lower min_size"),
        ({"delta": 0}, ValueError, "delta=0"),
        ({"delta": [1, 2]}, ValueError, "one per sample"),
        ({"delta": np.arange(20) - 3}, ValueError, r"delta\[0\] is -3"),
        ({"period": 0}, ValueError, "period=0"),
        ({"robust": "yes"}, TypeError, "robust='yes'"),
        ({"x": range(5)}, ValueError, "one site per row"),
        ({"x": list("abcdefghijklmnopqrst")}, TypeError, "to_datetime"),
        ({"y": Y * 1j}, TypeError, "real numbers"),
        ({"y": np.zeros((2, 2, 2))}, ValueError, "accessor"),
        ({"y": []}, ValueError, "0 valid samples"),
        ({"y": [1, np.nan]}, ValueError, "too few"),
        ({"y": Y * 1e200, "p": 0.5, "gamma": np.inf}, ValueError, "overflow"),
        ({"y": np.zeros(10**6), "n_jumps": 10**4}, ValueError, "limit of 2 GiB"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    with pytest.raises(error, match=message):
        cx.fit(**{"x": None, "y": Y} | keywords)


def test_evaluating_at_the_wrong_kind_of_site_is_refused():
    with pytest.raises(TypeError, match="holds numbers, but the fit's x holds dates"):
        cx.fit(DAYS, Y, **GIVEN)(3.0)


@pytest.mark.parametrize("model", ["spline", "constant"])
def test_an_overflow_in_a_fixed_count_search_is_an_error(model):
    with pytest.raises(ValueError, match="overflows"):
        cx.fit(None, np.tile([1e200, -1e200], 10), model=model, n_jumps=3, delta=1)
