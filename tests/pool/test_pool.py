"""Pooled fits: what they find, how often they err, and that chunks change nothing."""

import json
import weakref

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from noises import noise

import cssd_xr as cx
from cssd_xr.core.model import HINTS
from cssd_xr.pool import sampling

YEAR = {"period": "365.25D"}
MANY_CHANGES = "ignore:.*so many series change"


def rows(y):
    return xr.DataArray(y, dims=["s", "t"])


def stepped(n_series, share, size=6, n=120, seed=0, same=False):
    rng = np.random.default_rng(seed)
    at = np.full(n_series, n // 2) if same else rng.integers(15, n - 15, n_series)
    jumps = rng.random(n_series) < share
    y = rng.normal(size=(n_series, n)) - size * jumps[:, None] * (np.arange(n) >= at[:, None])
    return rows(y), np.where(jumps, at, -9)


def found(result, at):
    return (abs(result.jump_index.values - at[:, None]) <= 2).any(axis=1)[at >= 0].mean()


def has(result, hint):
    return bool((result.hints & HINTS[hint].mask).all())


@pytest.mark.parametrize("cycle", [{}, YEAR])
def test_the_demo_cube(cycle):
    cube = cx.datasets.cube(40, 40)
    result, cleared = cube.ndvi.cssd.fit("time", pool=True, **cycle), cube.true_jump.count()
    hits = (abs(result.jump_location - cube.true_jump) < pd.Timedelta("80D")).any("jump").sum()
    assert hits >= 0.99 * cleared
    assert result.n_jumps.sum() - hits <= 0.01 * cleared
    np.testing.assert_allclose(result.noise.median(), 0.03, rtol=0.05)
    residuals = cube.ndvi - result.fitted - result.get("season", 0) - result.common
    assert 0.025 < residuals.std() < 0.031


@pytest.mark.parametrize(("name", "least", "most"), [("amazon", 0.85, 0.05), ("radar", 0.97, 0.01)])
def test_real_cubes(records, name, least, most):
    (cube,) = xr.load_dataset(records / "cubes" / f"{name}.nc", decode_coords="all").values()
    down = (cube.cssd.fit("time", pool=True, **YEAR).jump_change < 0).any("jump")
    assert down.where(cube.loss).mean() >= least
    assert down.where(cube.stable).mean() <= most


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white", "red", "flicker"])
def test_false_alarm_is_the_share_of_quiet_series_with_a_jump(kind):
    rng, rates = np.random.default_rng(0), xr.DataArray([0.01, 0.05, 0.3], dims="rate")
    y = np.where(rng.random((10_000, 60)) < 0.1, np.nan, noise(kind, (10_000, 60), rng))
    result = rows(y).cssd.fit("t", pool=True, false_alarm=rates)
    assert (abs(np.log((result.n_jumps > 0).mean("s") / rates)) < np.log(1.5)).all()
    assert not (result.jump_pvalue > rates).any()
    sure = (result.jump_pvalue.isel(rate=-1) < 0.05).any("jump").mean()
    assert 0.05 / 1.5 < sure < 0.05 * 1.5


def test_each_series_gets_the_exact_search():
    y, _ = stepped(200, 0.2)
    result = y.cssd.fit("t", pool=True, robust=False)
    assert result.pool_model.flag_meanings.split()[int(result.pool_model[0])] == "constant"
    given = {"penalty": result.penalty, "delta": result.sample_noise, "min_size": 2}
    weather = result.common - np.polyval(np.polyfit(y.t, result.common, 1), y.t)
    rest = y - result.common - (result.common_weight - 1) * weather
    again = rest.cssd.fit("t", model="constant", **given)
    names = ["fitted", "jump_index"]
    xr.testing.assert_allclose(again[names], result[names], atol=1e-6)  # sample_noise is float32


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"model": "spline"}, {"pool_model": 0}),
        ({"model": "linear", "penalty": 33}, {"pool_model": 1, "penalty": 33}),
        ({"bandwidth": 7}, {"pool_model": 0, "bandwidth": 7}),
        ({"delta": 2.5}, {"noise": 2.5}),
        ({"n_jumps": 2}, {"n_jumps": 2}),
        ({"p": 0.01, "gamma": 0.15}, {"p": 0.01, "gamma": 0.15, "noise": 1}),
        ({"p": 0.01}, {"p": 0.01}),
    ],
)
def test_what_is_given_stays(given, expected):
    y, at = stepped(150, 0.2)
    result = y.cssd.fit("t", pool=True, **given)
    for name, value in expected.items():
        np.testing.assert_allclose(result[name], value)
    assert found(result, at) > 0.9


def test_known_jumps_are_no_evidence_against_quiet():
    y, at = stepped(300, 0.1)
    y += 9 * np.random.default_rng(1).normal(size=(300, 1)) * (np.arange(120) >= 8)
    result = y.cssd.fit("t", pool=True, known_jumps=[7.5], common=False)
    assert found(result, at) == 1
    assert (result.n_jumps.values[at < 0] == 1).mean() > 0.98


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_a_minority_of_jumps_is_found_without_a_word(share):
    y, at = stepped(1000, share)
    assert found(y.cssd.fit("t", pool=True), at) > 0.98


@pytest.mark.parametrize("share", [0.6, 0.9])
def test_a_majority_of_jumps_is_found_with_a_warning(share):
    y, at = stepped(500, share)
    with pytest.warns(UserWarning, match="so many series change.*reference"):
        result = y.cssd.fit("t", pool=True)
    assert has(result, "many_changes")
    assert found(result, at) > 0.95


@pytest.mark.parametrize("n_series", [20, 300])
def test_a_jump_of_the_shared_signal_is_reported(n_series):
    y, _ = stepped(n_series, 1, same=True)
    with pytest.warns(UserWarning, match="common=False"):
        result = y.cssd.fit("t", pool=True)
    assert has(result, "common_jump")
    assert "common=False" in result.hints.comment
    assert abs(result.common[60:].mean() - result.common[:60].mean() + 6) < 0.3


def small_network(n_series):
    rng = np.random.default_rng(0)
    y, at = stepped(n_series, 0.5, size=4, n=800)
    shared = 3 * noise("red", (1, 800), rng)[0]
    return y + shared + 0.05 * rng.normal(size=(n_series, 1)) * np.arange(800), at, shared


@pytest.mark.parametrize("n_series", [10, 50])
@pytest.mark.filterwarnings(MANY_CHANGES)  # Half of these series do.
def test_a_small_network_loses_its_common_noise_and_is_not_told_that_it_jumps(n_series):
    y, at, shared = small_network(n_series)
    result = y.cssd.fit("t", pool=True)
    assert found(result, at) == 1
    assert result.n_jumps.sum() == (at >= 0).sum()
    assert np.corrcoef(np.diff(result.common), np.diff(shared))[0, 1] > 0.98
    np.testing.assert_allclose(result.noise, 1, rtol=0.15)


def test_series_with_their_own_sites_share_noise_and_penalty():
    y, at = stepped(200, 0.2)
    sites = np.random.default_rng(1).uniform(0.5, 1.5, y.shape).cumsum(axis=1)
    y = y.assign_coords(day=(y.dims, sites)) + 2 * np.sin(2 * np.pi * sites / 20)
    result = y.cssd.fit("t", x="day", pool=True, period=20)
    assert "common" not in result
    assert found(result, at) > 0.95
    assert result.noise.median() == result.noise.min()
    assert np.ptp(result.penalty.values) == 0
    with pytest.raises(ValueError, match="needs sites that the series share"):
        y.cssd.fit("t", x="day", pool=True, common=True)


def test_a_large_jump_stays_out_of_a_short_cycle_and_the_period_may_be_sought():
    y, at = stepped(200, 0.2, size=40)
    cycle = np.random.default_rng(1).uniform(2, 6, (200, 1)) * np.sin(np.arange(120) * np.pi / 10)
    for period in 20, "auto":
        result = (y + cycle).cssd.fit("t", pool=True, period=period, common=False)
        assert (result.n_jumps == (at >= 0)).mean() >= 0.99
        assert (result.season - cycle)[at >= 0].std() < 0.4
    np.testing.assert_allclose(result.season_period, 20, rtol=0.01)


def test_missed_clouds_and_hazy_scenes_make_no_jumps():
    y, at = stepped(1000, 0.1, n=40)
    rng = np.random.default_rng(1)
    y[:, 5] += 5 * rng.normal(size=1000)
    y[::10, 35] -= 30
    result = y.cssd.fit("t", pool=True)
    assert found(result, at) > 0.95
    assert (result.n_jumps.values[at < 0] > 0).mean() < 0.02
    assert result.outlier[::10, 35].all()
    assert result.sample_noise[0, 5] > 1.5 * result.sample_noise[0, 20]


def test_bands_share_their_jumps_whatever_their_units():
    y, at = stepped(300, 0.2, size=4)
    bands = xr.Dataset({"a": y, "b": stepped(300, 0, seed=1)[0]})
    result, scaled = (
        bands.assign(b=factor * bands.b).cssd.fit("t", pool=True, shared_jumps=True)
        for factor in (1, 1e4)
    )
    assert found(scaled, at) > 0.95
    xr.testing.assert_equal(result.jump_index, scaled.jump_index)
    np.testing.assert_allclose(scaled.common[:, 1], 1e4 * result.common[:, 1], atol=1e-3)
    np.testing.assert_allclose(scaled.fitted[..., 1], 1e4 * result.fitted[..., 1], atol=1e-3)


def test_variables_and_groups_are_pooled_apart():
    quiet, loud = stepped(200, 0.2)[0], 50 * stepped(200, 0.2, seed=1)[0]
    expected = [each.cssd.fit("t", pool=True) for each in (loud, quiet)]
    variables = xr.Dataset({"loud": loud, "quiet": quiet}).cssd.fit("t", pool=True)
    labels = xr.DataArray(np.repeat(["quiet", "loud", ""], [200, 200, 1]), dims="s", name="cover")
    groups = xr.concat([quiet, loud, quiet[0]], "s").cssd.fit("t", pool=True, groups=labels)
    assert groups.common.dims == ("t", "group")
    assert list(groups.group) == ["loud", "quiet"]
    for name, alone in zip(groups.group.values, expected, strict=True):
        xr.testing.assert_equal(variables.fitted.sel(variable=name, drop=True), alone.fitted)
        np.testing.assert_array_equal(groups.n_jumps[groups.cover == name], alone.n_jumps)
        np.testing.assert_allclose(groups.common.sel(group=name), alone.common, atol=1e-9)
    np.testing.assert_array_equal(groups.fitted[-1], cx.fit(None, quiet[0]).fitted)


@pytest.mark.filterwarnings(MANY_CHANGES)
def test_chunks_and_the_order_of_dimensions_and_dates_change_nothing(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_SAMPLED", 150)
    ndvi = cx.datasets.cube(24, 25, 80).ndvi
    ndvi = ndvi.where((ndvi.x + ndvi.y) % 90 > 0)
    keywords = {"pool": True, "groups": ndvi.y > 300, **YEAR}
    whole = ndvi.cssd.fit("time", **keywords)
    assert set(np.unique(whole.status)) == {1, 2}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = ndvi.transpose().chunk(x=7, y=5, time=30).cssd.fit("time", **keywords)
    xr.testing.assert_identical(
        lazy.compute().transpose(*whole.fitted.dims, ...), whole.transpose(*whole.fitted.dims, ...)
    )
    shuffled = ndvi.isel(time=np.random.default_rng(0).permutation(80)).cssd.fit("time", **keywords)
    xr.testing.assert_allclose(shuffled.sortby("time").fitted, whole.fitted, atol=1e-4)
    assert json.loads(whole.cssd_xr_settings)["model"] == "auto"


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_chunks_do_not_wait_in_memory_for_the_pool(scheduler):
    alive, counts = weakref.WeakValueDictionary(), []

    def chunk(block_id):
        alive[len(counts)] = y = np.random.default_rng(block_id).normal(size=(20, 30))
        counts.append(len(alive))
        return y

    y = dask.array.map_blocks(chunk, chunks=((20,) * 100, (30,)), meta=np.empty((0, 0)))
    rows(y).cssd.fit("t", pool=True).n_jumps.compute(scheduler=scheduler, num_workers=2)
    assert len(counts) == 200
    assert max(counts) < 25


def test_a_sweep_of_bandwidths_has_a_null_for_each():
    y, widths = stepped(150, 0.2)[0], xr.DataArray([3.0, 30.0], dims="bandwidth")
    swept = y.cssd.fit("t", pool=True, bandwidth=widths)
    assert swept.common.dims == ("t",)
    for width in widths.values:
        alone = y.cssd.fit("t", pool=True, bandwidth=width)
        np.testing.assert_array_equal(swept.penalty.sel(bandwidth=width), alone.penalty)


@pytest.mark.filterwarnings("ignore:In the pool")
@pytest.mark.parametrize(
    "y",
    [
        np.ones((100, 30)),
        np.full((100, 30), np.nan),
        np.ones((0, 30)),
        np.eye(100, 3),
        np.eye(2, 30),
    ],
    ids=["constant", "empty", "none", "short", "two"],
)
def test_pools_without_anything_to_show(y):
    result = rows(y).cssd.fit("t", pool=True, period=10)
    np.testing.assert_array_equal(result.status, rows(y).cssd.fit("t", period=10).status)
    assert np.isfinite(result.common).all()


def test_bad_series_fail_or_jump_alone():
    y, at = stepped(200, 0.2)
    y[:3] = [[np.inf], [1e308], [np.nan]]
    y[3, ::2], y[4, 7] = -1e308, 1e200
    result = y.cssd.fit("t", pool=True, period=12)
    np.testing.assert_array_equal(result.n_jumps[5:], at[5:] >= 0)


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        ("fit", {"pool": "t"}, "pool names 't'"),
        ("fit", {"groups": "s"}, "only with pool"),
        ("fit", {"common": False}, "only with pool"),
        ("fit", {"pool": True, "groups": "cover"}, "neither a DataArray"),
        ("fit", {"pool": True, "groups": "t"}, "one label to each series"),
        ("fit", {"pool": True, "gamma": 1}, "gamma needs p"),
        ("cross_validate", {"pool": True, "common": True}, "only in fit"),
        ("path", {"pool": True, "max_jumps": 1}, "only in fit and cross_validate"),
    ],
)
def test_refusals(method, keywords, message):
    y = xr.DataArray(np.eye(3, 9), {"s": range(3), "t": range(9)})
    with pytest.raises(ValueError, match=message):
        getattr(y.cssd, method)("t", **keywords)
