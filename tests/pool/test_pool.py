"""Pooled fits: what they find, how often they err, and that chunks change nothing."""

import json
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from artists import line
from matplotlib.figure import Figure
from noises import noise
from shortfalls import falls_short

import cssd_xr as cx
from cssd_xr.core.data import make_data
from cssd_xr.core.model import HINTS
from cssd_xr.cube.call import read_call
from cssd_xr.pool import baseline, sampling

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


def real_cube(records, name):
    (cube,) = xr.load_dataset(records / "cubes" / f"{name}.nc", decode_coords="all").values()
    return cube


def found_and_false(cube, **keywords):
    down = (cube.cssd.fit("time", pool=True, **keywords).jump_change < 0).any("jump")
    return float(down.where(cube.loss).mean()), float(down.where(cube.stable).mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In the pool")
@pytest.mark.parametrize(
    ("name", "keywords", "least", "most"),
    [
        ("amazon", YEAR, 0.9, 0.05),
        ("radar", YEAR, 0.97, 0.01),
        ("ardennes", YEAR, 0.8, 0.03),
        ("romania", YEAR, 0.65, 0.03),
        ("bc_fire", {}, 0.35, 0.1),
        pytest.param("alaska", {}, 0.4, 0.04, marks=falls_short("37.5 % of the burns are found")),
    ],
)
def test_real_cubes(records, name, keywords, least, most):
    loss, stable = found_and_false(real_cube(records, name), **keywords)
    assert loss >= least
    assert stable <= most


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In 1 of 2 pools")
def test_a_group_in_which_most_is_lost(records):
    loss, stable = found_and_false(real_cube(records, "ardennes"), groups="cover", **YEAR)
    assert loss >= 0.9
    assert stable <= 0.03


@pytest.mark.parametrize("kind", ["heavy tails", "unequal"])
def test_false_alarm_holds_in_noise_that_is_not_alike(kind):
    rng = np.random.default_rng(0)
    y = rng.standard_t(3, (2000, 100))
    if kind == "unequal":
        y = rng.normal(size=y.shape) * rng.lognormal(0, 0.3, (len(y), 1))
    assert 0.003 < (rows(y).cssd.fit("t", pool=True, false_alarm=0.01).n_jumps > 0).mean() < 0.03


@pytest.mark.filterwarnings(MANY_CHANGES)
def test_change_does_not_raise_the_penalty():
    quiet = rows(noise("red", (400, 120), np.random.default_rng(0)))
    steps = stepped(400, 0.5, size=8)[0] - stepped(400, 0.5, size=0)[0]
    before, after = (y.cssd.fit("t", pool=True).smallest_step for y in (quiet, quiet + steps))
    assert 0.8 < after.median() / before.median() < 1.2


@pytest.mark.filterwarnings("ignore:In the pool")
def test_series_with_many_jumps_are_not_taken_for_red_noise():
    rng = np.random.default_rng(0)
    at = 30 * np.arange(6) + rng.integers(10, 40, (100, 1)) + rng.integers(-4, 4, (100, 6))
    steps = rng.choice([-5, 5], (100, 6, 1)) * (np.arange(210) >= at[..., None])
    result = rows(rng.normal(size=(100, 210)) + steps.sum(axis=1)).cssd.fit("t", pool=True)
    assert (result.n_jumps == 6).mean() > 0.9


@pytest.mark.parametrize("n_time", [50, 120])
def test_smooth_trends_are_not_cut_into_steps(n_time):
    cube = cx.datasets.cube(12, 12, n_time)
    jumps = cube.ndvi.cssd.fit("time", pool=True).n_jumps > 0
    assert (jumps == cube.true_jump.notnull()).mean() > 0.95


@pytest.mark.filterwarnings(MANY_CHANGES)
def test_nothing_turns_with_the_number_of_series():
    y, at = stepped(66, 0.6, size=3)
    for n in 5, 8, 32, 33, 63, 64:
        result = y[:n].cssd.fit("t", pool=True)
        assert ((result.n_jumps == 1) == (at[:n] >= 0)).mean() > 0.95
        assert 0.6 < result.smallest_step.median() < 1.5


def test_a_step_of_the_smallest_size_is_found_about_half_of_the_time():
    y = stepped(1000, 0)[0].assign_coords(quiet=("s", np.arange(1000) >= 200))
    y[:200, 60:] += y.cssd.fit("t", pool=True, reference="quiet").smallest_step[:200]
    assert 0.4 < (y.cssd.fit("t", pool=True, reference="quiet").n_jumps[:200] > 0).mean() < 0.7


def test_a_pool_that_can_find_only_large_jumps_says_so():
    y = rows(noise("red", (100, 600), np.random.default_rng(0)).cumsum(axis=1))
    with pytest.warns(UserWarning, match="small jumps may be missed; give reference"):
        assert has(y.cssd.fit("t", pool=True, model="constant", common=False), "few_quiet")


@pytest.mark.filterwarnings("ignore:.*shared signal jumps")
def test_drops_that_heal_in_most_series_are_not_missed_in_silence():
    rng = np.random.default_rng(0)
    since = (np.arange(100) + rng.integers(0, 20, (60, 1))) % rng.integers(17, 24, (60, 1))
    y = rows(rng.normal(size=since.shape) - 12 * np.exp(-since / 5))
    with pytest.warns(UserWarning, match="small jumps may be missed.*fit without pool"):
        assert has(y.cssd.fit("t", pool=True), "few_quiet")


def test_a_loud_class_has_its_own_noise():
    y, at = stepped(400, 0.2, size=3)
    y[300:] = 6 * stepped(100, 0, seed=1)[0]
    result = y.cssd.fit("t", pool=True)
    assert found(result.isel(s=slice(300)), at[:300]) > 0.9
    assert (result.n_jumps[300:] > 0).sum() <= 2
    np.testing.assert_allclose(result.noise[300:].median(), 6, rtol=0.15)


@pytest.mark.parametrize("keywords", [{"period": 12}, {"algorithm": "beam"}])
def test_constant_series_hide_nothing_and_get_no_jump(keywords):
    y, at = stepped(60, 0.2, size=10)
    hazy = y + 5 * np.random.default_rng(1).normal(size=120)
    result = xr.concat([hazy, 0 * hazy, 0 * hazy + 7], "s").cssd.fit("t", pool=True, **keywords)
    alone = hazy.cssd.fit("t", pool=True, **keywords)
    np.testing.assert_array_equal(result.n_jumps, np.pad(at >= 0, (0, 120)))
    np.testing.assert_allclose(result.common, alone.common)
    np.testing.assert_allclose(result.fitted[120:], 7)
    assert not result.common_weight[60:].any()
    assert abs(result.residual[60:]).max() < 1e-6


def test_each_series_follows_the_weather_by_its_own_weight():
    rng = np.random.default_rng(1)
    y, at = stepped(200, 0.2)
    weights = np.resize([0.5, 1, 1, 1, 1.5], (200, 1))
    y = y + weights * 4 * noise("red", (1, 120), rng)
    result = y.cssd.fit("t", pool=True)
    np.testing.assert_allclose(result.common_weight, weights[:, 0], atol=0.1)
    np.testing.assert_allclose(result.residual.std("t"), 1, atol=0.25)
    ax = result.isel(s=0).cssd.plot(y[0], view="residuals", ax=Figure().subplots())
    np.testing.assert_allclose(line(ax, "data").get_ydata(), result.residual[0, ~result.outlier[0]])
    assert found(result, at) == 1


@pytest.mark.filterwarnings("ignore:In the pool")
def test_the_hints_are_those_of_a_fit_alone():
    y = stepped(80, 0)[0] + 3 * np.random.default_rng(1).normal(size=120)
    y[:40] = y[:40].where(np.random.default_rng(2).random((40, 120)) < 0.5, -10000)
    y[40:45] = y[40:45] > 0
    pooled, alone = (y.cssd.fit("t", pool=pool).hints for pool in (True, None))
    assert pooled.dtype == np.int16
    assert (pooled[:40] & HINTS["fill_value"].mask).all()
    np.testing.assert_array_equal(pooled & 31, alone)


def test_with_a_reference_most_series_may_change_at_once():
    y, at = stepped(400, 0.7, size=3, same=True)
    y += 2 * np.random.default_rng(1).normal(size=120)
    quiet = xr.DataArray((at < 0) & (np.arange(400) < 200), dims="s")
    result = y.cssd.fit("t", pool=True, reference=quiet)
    assert found(result, at) > 0.95
    assert (result.n_jumps.values[at < 0] > 0).mean() < 0.02
    assert not result.hints.any()

    others = y.where(quiet, 50 * y[::-1]).assign_coords(quiet=quiet.where(quiet))
    again = others.chunk(s=77).cssd.fit("t", pool=True, reference="quiet")
    np.testing.assert_array_equal(again.common, result.common)
    np.testing.assert_array_equal(again.penalty, result.penalty)


def test_a_group_without_reference_series_says_so():
    y, half = stepped(40, 0)[0], xr.DataArray(np.arange(40) < 20, dims="s")
    with pytest.warns(UserWarning, match="In 1 of 2 pools, too few series are quiet"):
        result = y.cssd.fit("t", pool=True, groups=half, reference=half)
    np.testing.assert_array_equal(result.hints, np.where(half, 0, HINTS["few_quiet"].mask))


@pytest.mark.parametrize("n", [4, 6, 8])
def test_very_short_series(n):
    y = np.random.default_rng(0).normal(size=(300, n))
    y[:30, n // 2 :] -= 10
    result = rows(y).cssd.fit("t", pool=True)
    assert (result.n_jumps == (np.arange(300) < 30)).mean() > 0.97


def test_steps_without_any_noise():
    y, at = stepped(50, 0.2)
    y -= stepped(50, 0.2, size=0)[0]
    np.testing.assert_array_equal(y.round(6).cssd.fit("t", pool=True).n_jumps, at >= 0)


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


@pytest.mark.parametrize("flat", [True, False])
def test_a_cycle_is_that_of_least_squares_with_the_best_of_all_steps(flat):
    rng, x = np.random.default_rng(0), np.arange(120.0)
    y = stepped(60, 0.5, size=1.5)[0].values + np.sin(x / 4) + rng.normal(size=(60, 1)) * x / 50
    y[rng.random(y.shape) < 0.4] = np.nan
    usual = baseline.Baseline(None, None, (8 * np.pi,), np.ones(1), flat=flat)
    seasons = baseline.anomalies(make_data(x[None], y[..., None], None), usual).season[..., 0]

    orders = np.repeat([1, 2, 3], 2)
    waves = np.sin(x[:, None] / 4 * orders + np.tile([0, np.pi / 2], 3))
    trend = np.vander(x, 1 if flat else 2)
    ridge = np.eye(6, 7 + trend.shape[1]) * np.sqrt(baseline.RIDGE) * orders[:, None] ** 2
    for values, season in zip(y, seasons, strict=True):
        seen = np.isfinite(values)
        designs = (np.c_[waves, trend, x >= start][seen] for start in x[seen][2:-1])
        fits = [np.linalg.lstsq(np.r_[each, ridge], [*values[seen], *[0] * 6]) for each in designs]
        best = min(fits, key=lambda fit: fit[1])[0]
        np.testing.assert_allclose(season, waves @ best[:6], atol=1e-7)


def test_threads_that_start_together_all_find_their_groups():
    labels, together = np.arange(5000), threading.Barrier(2)
    y = rows(np.zeros((len(labels), 4))).assign_coords(cover=("s", 2.0 * labels))

    def keys(plan):
        together.wait()
        return sampling.keys_of(plan, np.zeros(1, int), 2.0 * labels)

    with ThreadPoolExecutor(2) as threads:
        for _ in range(20):
            plan = sampling.plan_pools(read_call("fit", y, "t", {"pool": True, "groups": "cover"}))
            np.testing.assert_array_equal([*threads.map(keys, [plan, plan])], [labels, labels])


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


@pytest.mark.parametrize("made_by", ["blocks", "delayed"])
def test_images_are_read_again_and_do_not_wait_for_the_pool(made_by):
    y, reads = stepped(60, 0.2)[0].T, []

    def image(number):
        reads.append(number)
        return y.values[number][None]

    if made_by == "blocks":
        sizes = (1,) * len(y), (60,)
        lazy = dask.array.map_blocks(lambda block_id: image(block_id[0]), chunks=sizes, meta=y.data)
    else:
        images = (dask.delayed(image)(number) for number in range(len(y)))
        lazy = dask.array.concatenate([dask.array.from_delayed(i, (1, 60), float) for i in images])
    result = y.copy(data=lazy).cssd.fit("t", pool=True).compute()
    assert sorted(reads) == sorted(2 * list(range(len(y))))
    np.testing.assert_array_equal(result.jump_index, y.cssd.fit("t", pool=True).jump_index)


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
        ("fit", {"reference": "s"}, "only with pool"),
        ("fit", {"pool": True, "reference": "s"}, "must be a mask"),
        ("fit", {"pool": True, "reference": xr.DataArray([1, 0, 1], dims="s")}, "marks 2 series"),
        ("cross_validate", {"pool": True, "reference": "s"}, "only in fit"),
        ("path", {"reference": "s", "max_jumps": 1}, "only in fit"),
        ("monitor", {"pool": True, "reference": "s"}, "must be a mask"),
        ("fit", {"pool": True, "gamma": 1}, "gamma= needs p="),
        ("cross_validate", {"pool": True, "common": True}, "only in fit"),
        ("path", {"pool": True, "max_jumps": 1}, "only in fit and cross_validate"),
    ],
)
def test_refusals(method, keywords, message):
    y = xr.DataArray(np.eye(3, 9), {"s": range(3), "t": range(9)})
    with pytest.raises(ValueError, match=message):
        getattr(y.cssd, method)("t", **keywords)


def test_learn_tries_the_pool_with_its_reference():
    y, at = stepped(80, 0.7, size=1.5, same=True)
    y = y.assign_coords(s=np.arange(80), t=np.arange(120), quiet=("s", at < 0))
    labels = pd.DataFrame({"s": np.flatnonzero(at >= 0)[:6], "earliest": 50, "latest": 70})
    assert y.cssd.learn("t", labels, pool=True, reference="quiet", model="constant").score > 0.9
