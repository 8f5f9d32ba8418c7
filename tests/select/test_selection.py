"""Cross-validation and paths through the accessor."""

import numpy as np
import pytest
import xarray as xr
from laziness import forbid_compute
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx
from cssd_xr.select import validation

NDVI = cx.datasets.cube(5, 6, 120).ndvi.assign_attrs(units="1")

GRID = {"bandwidth": ["400D", "50D", "150D"], "penalty": [np.inf, 10, 30]}


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        GRID,
        {"p": [1e-9, 1e-7]},
        {"gamma": [1e-9, 1e-8], "folds": np.arange(120) % 3},
        {"model": "constant", "n_jumps": [0, 1, 2], "delta": np.linspace(0.02, 0.04, 120)},
        GRID | {"period": 365.25, "loss": "absolute", "seed": 4},
        GRID | {"search": "anneal"},
    ],
)
def test_each_series_is_cross_validated_as_if_alone(keywords):
    with forbid_compute():
        result = NDVI[1:3, 2:4].chunk(y=1).cssd.cross_validate("time", **keywords)
    one, cv = result.compute().isel(y=1, x=1), cx.cross_validate(NDVI.time, NDVI[2, 3], **keywords)
    assert one.cv_score.dims == tuple(f"{name}_grid" for name in cv.grid)
    assert_array_equal(one.cv_score, cv.score)
    assert_array_equal(one.fitted, cv.best.fitted)
    assert (one.cv_best_score, one.cv_on_edge) == (cv.best_score, cv.on_edge)
    for name, values in cv.grid.items():
        assert_array_equal(one.get(f"cv_{name}", one[f"{name}_grid"]), values)


@pytest.mark.parametrize("most_tasks", [512, 12])
@pytest.mark.parametrize("array", [NDVI[2, 3], NDVI[:2], xr.concat([NDVI[2]] * 2, "band")])
def test_long_series_spread_their_grid_over_tasks(monkeypatch, most_tasks, array):
    keywords = {"vector_dim": "band"} if "band" in array.dims else {}
    whole = array.chunk().cssd.cross_validate("time", **keywords)
    monkeypatch.setattr(validation, "LONG_WORK", 100)
    monkeypatch.setattr(validation, "MOST_TASKS", most_tasks)
    spread = array.chunk().cssd.cross_validate("time", **keywords)
    assert len(spread.cv_score.data.dask) > len(whole.cv_score.data.dask) + min(most_tasks, 60)
    xr.testing.assert_identical(spread.compute(), whole.compute())


def test_the_graph_grows_with_the_blocks_and_not_with_the_grid():
    small, large = (
        NDVI.chunk(y=1).cssd.cross_validate("time", penalty=range(size)) for size in (2, 200)
    )
    assert len(small.__dask_graph__()) == len(large.__dask_graph__()) < 5 * 100


@pytest.mark.parametrize("pool", ["x", ["y", "x"]])
@pytest.mark.parametrize("chunks", [None, {"y": 2, "x": 4}])
def test_pooling_takes_the_best_mean_score(pool, chunks):
    array = NDVI.where((NDVI.x > 0) | (NDVI.y > 0))
    array = array.chunk(chunks) if chunks else array
    result = array.cssd.cross_validate("time", pool=pool, **GRID).compute()
    mean = result.cv_score.mean(pool)
    chosen = mean.sel(bandwidth_grid=result.bandwidth[:, 1], penalty_grid=result.penalty[:, 1])
    assert (chosen == mean.min(["bandwidth_grid", "penalty_grid"])).all()
    assert (result.bandwidth.std(pool) == 0).all()
    assert result.status[0, 0] == 2


def test_an_empty_series_does_not_fail_a_grid_of_counts():
    result = NDVI[:2, 0].where(NDVI.y > 0).cssd.cross_validate("time", n_jumps=[0, 1])
    assert list(result.status) == [2, 1]


def test_sites_that_differ_get_grids_of_their_own():
    array = NDVI.assign_coords(
        day=xr.DataArray(np.outer([1, 2, 3, 4, 5], np.arange(120)), dims=["y", "time"])
    )
    result = array.cssd.cross_validate("time", x="day")
    assert_allclose(result.cv_bandwidth[4, 0], 5 * result.cv_bandwidth[0, 0])
    with pytest.raises(ValueError, match="Give bandwidth= a list"):
        array.cssd.cross_validate("time", x="day", pool="y")
    with pytest.raises(ValueError, match="pool names 'time'"):
        array.cssd.cross_validate("time", pool="time")


@pytest.mark.parametrize(
    "keywords", [{"max_jumps": 3}, {"penalty": (7, 900)}, {"max_jumps": 2, "robust": True}]
)
def test_each_series_gets_its_own_path(keywords):
    array = NDVI.where((NDVI.x > 0) | (NDVI.y > 0))
    with forbid_compute():
        result = array.chunk(y=2).cssd.path("time", **keywords)
    result = result.compute()
    assert (result.status[0, 0] == 2).all()
    for y, x in [(0, 1), (2, 3), (4, 5)]:
        one, fits = result.isel(y=y, x=x), cx.path(NDVI.time, NDVI[y, x], **keywords)
        assert one.n_fits == len(fits)
        assert (one.status[len(fits) :] == 0).all()
        for step, fit in enumerate(fits):
            assert_array_equal(one.fitted[step], fit.fitted)
            assert_array_equal([one.penalty_min[step], one.penalty_max[step]], fit.penalty_range)
    assert len(result.cssd.jump_table()) == result.n_jumps.clip(0).sum()
    assert_allclose(result.cssd.evaluate(NDVI.time), result.fitted)


def test_a_path_longer_than_its_slots_says_so():
    result = NDVI[2, 3].cssd.path("time", penalty=(1, np.inf), path_slots=2)
    assert (list(result.n_jumps), list(result.status)) == ([0, 1], [3, 3])
    assert result.n_fits > 2


@pytest.mark.slow
def test_a_grid_that_ends_early_does_so_in_tasks_too_but_not_in_a_pool(monkeypatch):
    signal = xr.DataArray([cx.datasets.heavisine(12_000).y], dims=["series", "x"])
    whole = signal.cssd.cross_validate("x")
    monkeypatch.setattr(validation, "LONG_WORK", 100)
    xr.testing.assert_identical(signal.chunk().cssd.cross_validate("x").compute(), whole)
    assert whole.cv_score.isnull().any()
    assert signal.cssd.cross_validate("x", pool="series").cv_score.notnull().all()


def test_the_grid_ends_where_only_many_jumps_let_a_stiff_curve_keep_up():
    x = np.arange(5000) / 250
    y = 4 * np.sin(4 * np.pi * x) + np.random.default_rng(0).normal(0, 0.4, 5000)
    cv = cx.cross_validate(x, y)
    assert cv.best.n_jumps == 0
    assert np.isnan(cv.score[7:]).all()
