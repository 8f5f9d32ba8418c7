"""The default is right on ordinary series, whatever their units."""

import numpy as np
import pytest
from kinds import KINDS
from numpy.testing import assert_allclose, assert_array_equal
from shortfalls import cases, falls_short

import cssd_xr as cx


def fit_of(draw, **more):
    return cx.fit(draw.x, draw.y, **(draw.keywords or {}) | more)


def draws(name, count):
    return [KINDS[name](np.random.default_rng(seed)) for seed in range(count)]


def is_right(draw):
    fit = fit_of(draw)
    return fit.n_jumps == len(draw.jumps) and (abs(fit.jump_index - draw.jumps) <= draw.slack).all()


# Each of these gets its hint, which `test_hints.py` checks.
MISLEADING = {
    "interpolated_gaps": "interpolated values hide the noise, so false jumps appear",
    "gaps_filled_forwards": "held values add false jumps, and move the true one",
    "weekly_held_daily": "nearly every change of a held value passes for a jump",
    "rain": "wet spells in a series of zeros pass for jumps",
    "undeclared_fill_value": "runs of a fill value pass for jumps, and move the true one",
    "wrapped_angle": "values that wrap around hide the step, or add false ones",
}

LEAST = dict.fromkeys(["noise_grows_with_the_level", "gain_changes_in_the_first_cycle"], 0.85)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases(KINDS, MISLEADING))
def test_most_draws_are_right(name):
    assert np.mean([is_right(draw) for draw in draws(name, 100)]) >= LEAST.get(name, 0.9)


@pytest.mark.parametrize("name", KINDS)
def test_params_give_the_very_same_fit(name):
    for draw in draws(name, 3):
        fit = fit_of(draw)
        again = cx.fit(draw.x, draw.y, **fit.params)
        for attribute in "jump_index", "fitted", "season", "outlier", "sample_noise", "objective":
            assert_array_equal(getattr(again, attribute), getattr(fit, attribute))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["spline", "linear", "constant"])
def test_the_jumps_of_random_walks_are_the_same_in_any_unit(model):
    x, found = np.arange(200.0), 0
    for seed in range(100):
        y = np.random.default_rng(seed).standard_t(2, (200, 2)).cumsum(axis=0)
        fit, alone = cx.fit(x, y, model=model), cx.fit(x, y[:, 0], model=model)
        moved = cx.fit(0.37 * x + 1e3, y * [1e-3, 7e4] + [5, -1e6], model=model)
        assert_array_equal(moved.jump_index, fit.jump_index)
        assert_allclose(moved.jump_size, fit.jump_size * [1e-3, 7e4], rtol=1e-5)
        assert_array_equal(
            cx.fit(86400 * x, -3 * y[:, 0], model=model).jump_index, alone.jump_index
        )
        found += fit.n_jumps + alone.n_jumps
    assert found > 40


@pytest.mark.parametrize("far", [-1e3, -1e6, -1e12])
def test_a_stray_site_changes_neither_the_jumps_nor_the_curve(far):
    x, y, *_ = cx.datasets.heavisine(400, even=True)
    fit, strayed = cx.fit(x, y), cx.fit(np.r_[far, x], np.r_[y[0], y])
    assert_array_equal(strayed.jump_index - 1, fit.jump_index)
    assert_allclose(strayed.fitted[20:], fit.fitted[19:], atol=0.1)
    assert_allclose(strayed.jump_size_stderr, fit.jump_size_stderr, rtol=0.25)


def troubled():
    """A series with a loud stretch, its noise, and the samples away from that stretch's ends."""
    sigma = np.repeat([1, 300, 1], [400, 100, 500])
    y = 5.0 * (np.arange(1000) >= 800) + np.random.default_rng(0).normal(0, sigma)
    return y, sigma, np.abs(np.arange(1000)[:, None] - [400, 500]).min(axis=1) > 8


def test_trouble_stays_in_its_stretch():
    y, sigma, inside = troubled()
    fit = cx.fit(None, y)
    assert list(fit.jump_index) == [800]
    assert np.mean(abs(np.log(fit.sample_noise / sigma)[inside]) < 0.4) > 0.9
    assert fit.noise == pytest.approx(1, rel=0.1)
    assert np.ptp(cx.fit(None, y, local_noise=False).sample_noise) == 0


@falls_short("quiet samples beside a loud stretch are given many times their noise")
def test_every_sample_away_from_a_change_of_the_noise_gets_its_own():
    y, sigma, inside = troubled()
    assert_allclose(cx.fit(None, y).sample_noise[inside], sigma[inside], rtol=0.3)


def test_each_component_gets_its_own_noise():
    fit = fit_of(draws("components_in_other_units", 1)[0])
    assert_allclose(fit.sample_noise, np.tile([0.001, 1000], (300, 1)), rtol=0.12)
    assert abs(fit.jump_size[0, 0] - 0.006) < 3 * fit.jump_size_stderr[0, 0] < 0.001


def test_local_noise_is_on_just_when_the_penalty_is_chosen():
    y = draws("loud_middle", 1)[0].y
    on = [cx.fit(None, y, **given).params["local_noise"] for given in ({}, {"bandwidth": 50})]
    off = [
        cx.fit(None, y, **given).params["local_noise"] for given in ({"penalty": 9}, {"n_jumps": 1})
    ]
    assert (on, off) == ([True, True], [False, False])
    assert list(cx.fit(None, y, bandwidth=50, penalty=25, local_noise=True).jump_index) == [
        100,
        500,
    ]
    assert cx.fit(None, y, bandwidth=50, penalty=25).n_jumps > 10


def test_the_fit_is_the_exact_optimum_for_what_the_result_says_was_set():
    rng = np.random.default_rng(3)
    t = np.arange(400)
    y = 3 * np.sin(t * np.pi / 10) + 9 * (t >= 100) + rng.normal(0, np.where(t < 250, 1, 8))
    fit = cx.fit(None, y, period=20, robust=False, algorithm="dual")
    given = {"bandwidth": fit.bandwidth, "penalty": fit.penalty, "delta": fit.sample_noise}
    exact = cx.fit(None, y - fit.season, algorithm="op", **given)
    assert list(exact.jump_index) == list(fit.jump_index) == [100]
    assert exact.objective == pytest.approx(fit.objective, rel=1e-9)


@pytest.mark.parametrize(
    ("length", "min_size", "jumps"),
    [(4, 1, []), (4, 4, [500, 504]), (2, 2, [500, 502]), (4, 5, []), (9, 10, [])],
)
def test_min_size_says_how_short_a_level_may_be(length, min_size, jumps):
    y = np.random.default_rng(0).normal(size=1000)
    y[500 : 500 + length] += 30
    fit = cx.fit(None, y, min_size=min_size)
    assert list(fit.jump_index) == jumps
    assert (fit.outlier[500 : 500 + length] == (not jumps)).all()
