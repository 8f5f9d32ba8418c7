"""How sure a jump is: p-values, false_alarm, intervals and the error of a change of slope."""

import functools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from shortfalls import cases

import cssd_xr as cx

MODELS = ["spline", "linear", "constant"]


def noise(seed, shape=200):
    return np.random.default_rng(seed).normal(size=shape)


def step(size, n=200):
    return size * (np.arange(n) >= n // 2)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shape", [200, (200, 3)])
def test_false_alarm_is_the_rate_of_false_alarms_and_bounds_the_pvalues(model, shape):
    fits = [cx.fit(None, noise(seed, shape), model=model, false_alarm=0.2) for seed in range(300)]
    assert 0.1 <= np.mean([fit.n_jumps > 0 for fit in fits]) <= 0.4
    assert max(fit.jump_pvalue.max(initial=0) for fit in fits) <= 0.2


QUIET = {
    "a curve": lambda seed: 4 * np.sin(np.arange(200) / 30) + noise(seed),
    "red noise": lambda seed: lfilter([1], [1, -0.5], noise(seed)),
    "heavy tails": lambda seed: np.random.default_rng(seed).standard_t(3, 200),
    "growing noise": lambda seed: noise(seed) * (1 + step(5)),
}
TOO_STRICT = {
    "red noise": "in red noise, false_alarm=0.05 flags about 1 % of quiet series",
    "a curve": "on a curve, false_alarm=0.05 flags 2 % of quiet series",
}


@functools.cache
def alarm_rate(kind):
    """At a true rate of 5 %, its standard error is 1.1 %."""
    fits = (cx.fit(None, QUIET[kind](seed), false_alarm=0.05) for seed in range(400))
    return np.mean([fit.n_jumps > 0 for fit in fits])


@pytest.mark.slow
@pytest.mark.parametrize("kind", QUIET)
def test_false_alarm_holds_on_curves_and_in_other_noise(kind):
    assert 0 < alarm_rate(kind) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases(QUIET, TOO_STRICT))
def test_false_alarm_is_no_stricter_there_than_was_asked(kind):
    assert alarm_rate(kind) > 0.02


@pytest.mark.slow
def test_false_alarm_keeps_just_the_jumps_whose_pvalue_passes_it():
    agree, reading = [], []
    for seed in range(150):
        y = noise(seed) + step(1.3)
        loose, strict = (cx.fit(None, y, false_alarm=alarm) for alarm in (0.3, 0.01))
        agree.append((loose.jump_pvalue <= 0.01).sum() == strict.n_jumps)
        reading.append(strict.n_jumps > 0)
    assert np.mean(agree) > 0.93
    assert 0.2 < np.mean(reading) < 0.9


@pytest.mark.parametrize("given", [{}, {"p": 0.01}, {"bandwidth": 9, "delta": 2}, {"period": 20}])
def test_params_repeat_a_fit_by_false_alarm(given):
    y = noise(0) + step(5)
    fit = cx.fit(None, y, false_alarm=0.1, **given)
    again = cx.fit(None, y, **fit.params)
    assert_array_equal([again.jump_index, fit.jump_index], [[100], [100]])
    assert_allclose(again.jump_pvalue, fit.jump_pvalue)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("delta", [None, 0.1, 30])
def test_the_best_jump_in_noise_has_an_even_pvalue_whatever_delta_is(model, delta):
    given = {"model": model, "delta": delta} | ({"bandwidth": 20} if model == "spline" else {})
    chances = [cx.fit(None, noise(seed), n_jumps=1, **given).jump_pvalue for seed in range(400)]
    assert 0.05 < np.mean(np.less(chances, 0.1)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_known_jump_is_judged_at_its_place(model):
    fits = [cx.fit(None, noise(seed), model=model, known_jumps=[80]) for seed in range(400)]
    chances = [fit.jump_pvalue[fit.jump_index == 80].item() for fit in fits]
    assert stats.kstest(chances, "uniform").statistic < 0.1
    assert 0.02 < np.mean(np.less(chances, 0.05)) < 0.09


def test_pvalues_rank_far_into_the_tail():
    sizes = 10.0 ** np.arange(7)
    chances = [cx.fit(None, noise(0, 5000) + step(size, 5000)).jump_pvalue.item() for size in sizes]
    assert (np.diff(chances) < 0).all()
    assert chances[-1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("size", [1.5, 4])
def test_the_interval_covers_the_true_place(model, size):
    covered, widths = [], []
    for seed in range(300):
        x = np.sort(np.random.default_rng([seed, 1]).random(400))
        fit = cx.fit(x, noise(seed, 400) + size * (x > 0.4), model=model)
        if fit.n_jumps == 1:
            assert fit.jump_earliest < fit.jump_location < fit.jump_latest
            covered.append(fit.jump_earliest < 0.4 < fit.jump_latest)
            widths.append(np.ptp(np.searchsorted(x, [fit.jump_earliest, fit.jump_latest])))
    assert (len(covered) > 200, np.mean(covered) > 0.92) == (True, True)
    assert np.median(widths) <= (10 if size < 2 else 1)


def test_the_interval_of_levels_is_that_of_the_textbook_posterior():
    rng = np.random.default_rng(5)
    x, y = np.sort(rng.random(60)), rng.normal(size=60) + step(1.2, 60)
    fit = cx.fit(x, y, model="constant", n_jumps=1)
    energy = np.array([i * y[:i].var() + (60 - i) * y[i:].var() for i in range(1, 60)])
    weights = np.diff(x) * np.exp(-0.5 * 58 * energy / energy.min())
    first, last = np.searchsorted(weights.cumsum() / weights.sum(), [0.025, 0.975])
    found = np.searchsorted(x, [fit.jump_earliest[0], fit.jump_latest[0]])
    assert_allclose(found, [first, last + 1], atol=2)


def test_a_jump_in_a_long_gap_gets_the_whole_gap_in_the_type_of_x():
    days = np.datetime64("2020-01-01") + np.arange(200)
    y = noise(0) + step(20)
    y[80:130] = np.nan
    order = np.random.default_rng(0).permutation(np.r_[:200, 70:80, 130:140])
    fit = cx.fit(days[order], y[order])
    assert_array_equal([fit.jump_earliest, fit.jump_latest], [[days[79]], [days[130]]])


def test_noiseless_jumps_are_certain():
    fit = cx.fit(None, step(3.0, 20), false_alarm=0.01)
    assert (fit.jump_earliest, fit.jump_latest, fit.jump_pvalue < 1e-15) == (9, 10, True)


def test_the_errors_of_lines_are_the_textbook_ones():
    x, y = np.arange(300.0), noise(3, 300) + step(9, 300)
    fit = cx.fit(x, y, model="linear", n_jumps=1)
    expected = np.hypot(*(stats.linregress(x[:150], part).stderr for part in np.split(y, 2)))
    assert fit.jump_slope_stderr == pytest.approx([expected], rel=0.1)
    assert cx.fit(x, y, model="constant").jump_slope_stderr == [0]


def test_a_bend_can_be_told_from_a_step():
    x = np.arange(200.0)
    bend, jump = (
        cx.fit(x, noise(0) + y, model="linear", penalty=25) for y in (abs(x - 99.5), step(9))
    )
    for fit, is_bend in (bend, True), (jump, False):
        assert (abs(fit.jump_slope) > 5 * fit.jump_slope_stderr) == is_bend
        assert (abs(fit.jump_size) > 10 * fit.jump_size_stderr) != is_bend
        assert fit.jump_pvalue < 1e-10


def test_the_default_tells_them_apart_by_their_kind():
    x, keywords = np.arange(200.0), {"model": "linear", "changes": ["level", "slope"]}
    bend, jump = (cx.fit(x, noise(0) + y, **keywords) for y in (abs(x - 99.5), step(9)))
    assert (list(bend.jump_kind), list(jump.jump_kind)) == ([2], [1])
    assert abs(bend.jump_slope - 2) < 3 * bend.jump_slope_stderr < 0.02
    assert abs(jump.jump_size - 9) < 3 * jump.jump_size_stderr < 1
    assert max(bend.jump_pvalue, jump.jump_pvalue) < 1e-10


@pytest.mark.parametrize("alarm", [0, 1, -0.1, np.nan])
def test_false_alarm_is_a_chance(alarm):
    with pytest.raises(ValueError, match="above 0 and below 1"):
        cx.fit(None, noise(0), false_alarm=alarm)


@pytest.mark.parametrize("other", ["penalty", "gamma", "n_jumps"])
def test_false_alarm_excludes_a_price(other):
    with pytest.raises(ValueError, match=f"false_alarm= and {other}= both"):
        cx.fit(None, noise(0), false_alarm=0.1, **{other: 3})


@pytest.mark.parametrize("call", [cx.cross_validate, cx.path])
def test_only_fit_takes_false_alarm(call):
    with pytest.raises(ValueError, match="only in fit: it sets the penalty"):
        call(None, noise(0), false_alarm=0.1)


def test_red_noise_does_not_spread_the_date_of_a_sure_step_over_the_series():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 1000)
    noise = lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(200, 1000)))
    y = xr.DataArray(noise + 3 * np.sin(6 * x) + 2.8 * (x > 0.5), dims=["series", "t"])
    jumps = y.cssd.fit("t").cssd.jump_table().query("400 < jump_location < 600")
    assert len(jumps) > 50
    assert ((jumps.jump_earliest < 500) & (jumps.jump_latest >= 500)).mean() > 0.9
    assert (jumps.jump_latest - jumps.jump_earliest).quantile(0.75) < 250
