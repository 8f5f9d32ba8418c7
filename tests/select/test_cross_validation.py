import functools

import numpy as np
import pytest
import xarray as xr
from cssd._cssd_core import cssd_cvscore
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import cssd_xr as cx
from cssd_xr.core.axis import NUMBERS
from cssd_xr.select.grid import FoldPlan, read_folds

X, Y, *_ = cx.datasets.bessel(100, seed=3)
LABELS = np.random.default_rng(0).permutation(100) % 5
LOSSES = {"squared": np.square, "absolute": np.abs, "capped": lambda z: np.minimum(z * z, 9)}


def plain_loop(x, y, labels, loss, **keywords):
    total = 0.0
    for fold in np.unique(labels):
        held = labels == fold
        fit = cx.fit(x[~held], y[~held], **keywords)
        total += np.nansum(LOSSES[loss]((fit(x[held]) - y[held]) / keywords["delta"]))
    return total / np.isfinite(y.reshape(len(y), -1)).all(axis=1).sum()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("fixed", "grid"),
    [
        ({}, {"p": [0, 0.99, 0.9999, 1], "gamma": [np.inf, *np.geomspace(1, 300, 14)]}),
        ({"min_size": 4}, {"bandwidth": [0.1, 0.01], "penalty": [30, 0, 8, 9, 10, 300]}),
        ({}, {"bandwidth": [0.03], "n_jumps": [3, 0, 1]}),
        ({"model": "constant"}, {"penalty": np.geomspace(1, 300, 9)}),
        ({"model": "constant", "algorithm": "binseg"}, {"penalty": np.geomspace(1, 300, 9)}),
    ],
)
def test_the_score_is_that_of_a_plain_loop(loss, fixed, grid):
    x, y = X.round(2)[::-1], np.where(np.arange(100) % 9, Y, np.nan)[::-1]
    cv = cx.cross_validate(x, y, delta=0.1, folds=LABELS, loss=loss, **fixed, **grid)
    (row_name, rows), (column_name, columns) = cv.grid.items()
    expected = [
        [
            plain_loop(x, y, LABELS, loss, delta=0.1, **fixed, **{row_name: a, column_name: b})
            for b in columns
        ]
        for a in rows
    ]
    assert_allclose(cv.score, expected, rtol=1e-9)
    assert cv.best_score == cv.score.min()


def test_the_score_is_that_of_the_authors_port():
    grid = {"p": [0.9, 0.999], "gamma": [2.0, 8.0, np.inf]}
    cv = cx.cross_validate(X, Y, delta=0.1, folds=LABELS, loss="squared", **grid)
    folds = [np.flatnonzero(fold == LABELS).tolist() for fold in range(5)]
    theirs = [
        [cssd_cvscore(X, Y[:, None], p, gamma, np.full(100, 0.1), folds) for gamma in grid["gamma"]]
        for p in grid["p"]
    ]
    assert_allclose(cv.score, theirs, rtol=1e-8)


def test_random_folds_are_seeded_and_even_and_keep_repeats_together():
    x = np.repeat(np.arange(50.0), 2)[None]
    labels = read_folds(5, None, 0, 100, NUMBERS).labels(x)[0]
    assert_array_equal(labels[::2], labels[1::2])
    assert list(np.bincount(labels)) == [20] * 5
    assert_array_equal(labels, read_folds(5, None, 0, 100, NUMBERS).labels(x)[0])
    assert (labels != read_folds(5, None, 1, 100, NUMBERS).labels(x)[0]).any()


def test_the_default_grid_follows_the_scale_of_the_data():
    x, y, *_ = cx.datasets.heavisine(300)
    cv, scaled = cx.cross_validate(x, y), cx.cross_validate(1e3 * x + 5, 1e-4 * y)
    assert_allclose(scaled.score, cv.score, rtol=1e-6)
    assert cv.grid["penalty"][-1] == np.inf
    assert cv.best.jump_location == pytest.approx([0.3, 0.72], abs=0.01)


@pytest.mark.parametrize("given", [{"p": [1e-3, 1e-2, 0.1]}, {"gamma": [1e-6, 1e-5, 1e-4]}])
def test_a_missing_half_of_the_papers_grid_is_scaled_too(given):
    x, y, *_ = cx.datasets.heavisine(300)
    cv = cx.cross_validate(250 * x, y / 100, loss="absolute", **given)
    assert list(cv.grid) == ["p", "gamma"]
    assert np.abs(cv.best.jump_location - 75).min() < 2


def test_ties_go_to_the_simpler_model_and_edges_are_reported():
    flat = cx.cross_validate(None, np.ones(30), bandwidth=[9, 2, np.inf], penalty=[np.inf, 5])
    assert (flat.best.bandwidth, flat.best.penalty, flat.on_edge) == (np.inf, np.inf, False)
    stiff = cx.cross_validate(X, Y, bandwidth=[0.2, 0.4], penalty=np.inf)
    assert (stiff.best.bandwidth, stiff.on_edge) == (0.2, True)
    assert "widen" in repr(stiff)
    assert not cx.cross_validate(X, Y, bandwidth=[1e-4, 0.02, 0.4], penalty=np.inf).on_edge


@pytest.mark.parametrize(
    "grid", [{"p": [0.9, 0.99], "gamma": [3, 30]}, {"bandwidth": [0.01, 0.1], "penalty": [3, 30]}]
)
def test_annealing_improves_on_its_grid(grid):
    cv = cx.cross_validate(X, Y, delta=0.1, folds=LABELS, search="anneal", **grid)
    assert cv.best_score < cv.score.min()
    assert plain_loop(X, Y, LABELS, "capped", **cv.best.params) == pytest.approx(cv.best_score)


def test_outliers_and_season_are_taken_out_first():
    x, noise = np.arange(400.0), np.random.default_rng(0).normal(size=400)
    y = 5 * np.sin(2 * np.pi * x / 20) + 6 * (x > 250) + noise
    y[[30, 99]] += 15
    cv = cx.cross_validate(x, y, period=20)
    assert list(cv.best.jump_index) == [251]
    assert list(np.flatnonzero(cv.best.outlier & (abs(noise) < 3.5))) == [30, 99]
    assert cv.best_score < 1.3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds": 1}, "folds=1"),
        ({"folds": [0, 1]}, "a label for each"),
        ({"folds": np.zeros(100)}, "two different labels"),
        ({"loss": "square"}, "Did you mean 'squared'"),
        ({"penalty": [1, 1]}, "none twice"),
        ({"penalty": [1, -1]}, "penalty=-1"),
        ({"penalty": range(200), "bandwidth": range(200)}, "limit of 10000 points"),
        ({"x": None, "y": [1, 2]}, "too few sites"),
        ({"x": None, "y": [np.nan] * 9}, "0 valid samples"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        cx.cross_validate(**{"x": X, "y": Y} | keywords)


@pytest.mark.slow
def test_a_long_default_grid_ends_where_the_curve_is_far_too_stiff():
    x, y, *_ = cx.datasets.heavisine(12_000)
    short = cx.cross_validate(x, y)
    full = cx.cross_validate(x, y, bandwidth=short.grid["bandwidth"])
    scored = np.isfinite(short.score).all(axis=1)
    assert scored[short.grid["bandwidth"] < 256 / 12_000].all()
    assert not scored[-1]
    assert np.isfinite(full.score).all()
    assert_array_equal(short.score[scored], full.score[scored])
    assert short.best_score == full.best_score


def test_it_also_ends_after_a_bandwidth_that_does_far_worse_than_the_best():
    y = np.random.default_rng(0).normal(size=2000) + 20 * np.sin(np.arange(2000) / 3)
    short = cx.cross_validate(None, y, fold_length=1)
    full = cx.cross_validate(None, y, fold_length=1, bandwidth=short.grid["bandwidth"])
    assert np.isnan(short.score[6:]).all()
    assert np.isfinite(full.score).all()
    assert short.best_score == full.best_score


@functools.cache
def best_of_small_steps():
    y = np.random.default_rng(0).normal(size=6000) + 0.6 * (np.arange(6000) // 1500 % 2)
    return cx.cross_validate(None, y).best


def test_small_steps_on_a_level_still_get_a_wide_bandwidth():
    assert best_of_small_steps().bandwidth > 300
    assert best_of_small_steps().n_jumps == 3


def test_that_bandwidth_is_over_a_third_of_a_level():
    assert best_of_small_steps().bandwidth > 512


def test_runs_are_held_out_whole_and_do_not_reward_following_correlated_noise():
    days = np.datetime64("2020-01-01") + np.arange(1500)
    y = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=1500))
    with pytest.warns(UserWarning, match="correlated.*fold_length") as caught:
        single = cx.cross_validate(days, y)
    runs = cx.cross_validate(days, y, fold_length="60D")
    assert (caught[0].filename, single.best.bandwidth < 3, runs.best.bandwidth > 50) == (
        __file__,
        True,
        True,
    )
    array = xr.DataArray(y, {"time": days})
    assert_allclose(array.cssd.cross_validate("time", fold_length=60).cv_score, runs.score)
    with pytest.warns(UserWarning, match="fold_length"):
        array.cssd.cross_validate("time")

    folds = FoldPlan(5, 0, None, 60.0).labels(np.arange(1500.0)[None]).reshape(25, 60)
    assert (np.ptp(folds, axis=1).max(), np.bincount(folds[:, 0]).tolist()) == (0, [5] * 5)


def test_runs_of_half_a_year_find_the_offset_of_a_station(records):
    days, position = np.loadtxt(records / "gnss_dobs.mom").T
    with pytest.warns(UserWarning, match="fold_length"):
        cx.cross_validate(days, position)
    best = cx.cross_validate(days, position, fold_length=180).best
    assert (best.bandwidth > 20, abs(best.jump_location - 55285).min() <= 3) == (True, True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fold_length": 0}, "positive"),
        ({"fold_length": 1e3}, "shorter fold_length"),
        ({"fold_length": 5, "folds": np.arange(50) % 2}, "Give one"),
    ],
)
def test_a_bad_fold_length_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        cx.cross_validate(None, np.sin(np.arange(50.0)), **keywords)
