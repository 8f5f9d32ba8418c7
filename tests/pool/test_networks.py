"""common="neighbours": each station is judged against those that are most like it."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from noises import noise

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.jobs import driver
from cssd_xr.pool import stations
from cssd_xr.pool.neighbours import Neighbours
from cssd_xr.pool.network import Steps, fit_jointly

NETWORK = {"pool": True, "common": "neighbours"}
LEVELS = NETWORK | {"model": "constant"}
MOVING = {"model": "constant", "covariates": "time"}
STEPS = {1: (100, 1.0), 4: (220, -0.8)}


def labelled(values, freq="D"):
    time = pd.date_range("2001", periods=values.shape[1], freq=freq).astype("M8[ns]")
    dims = ("station", "time", "component")[: values.ndim]
    return xr.DataArray(values, {"station": np.arange(len(values)), "time": time}, dims, name="y")


def weather(n_stations=7, seed=0):
    """The data and the truth. They warm by 2, and their weather hides the STEPS."""
    rng = np.random.default_rng(seed)
    truth = 1.5 * rng.normal(size=300) + np.linspace(0, 2, 300)
    truth = truth + 0.2 * rng.normal(size=(n_stations, 300)) + rng.normal(10, 3, (n_stations, 1))
    truth[rng.random(truth.shape) < 0.03] = np.nan
    truth[2, :80] = truth[3, 250:] = truth[0, 140:170] = np.nan
    y = truth.copy()
    for station, (at, size) in STEPS.items():
        y[station, :at] -= size
    return labelled(y, "MS"), labelled(truth, "MS")


def flicker(n_series, n, rng):
    values = noise("flicker", (n_series, n), rng)
    return values / values.std()


def positions(n_stations=8, n=600, seed=0):
    """With flicker noise that is mostly shared, late starts and early ends. Also the velocities."""
    rng = np.random.default_rng(seed)
    y = flicker(1, n, rng) + 0.4 * rng.normal(size=(n_stations, n))
    velocity = rng.normal(0.05, 0.01, n_stations)
    y += velocity[:, None] * np.arange(n)
    for k in range(n_stations):
        y[k, : 9 * k] = y[k, n - 3 * k - 1 :] = np.nan
    return labelled(y), velocity


def found(result):
    table = result.cssd.jump_table()
    return list(zip(table.station, table.jump_index, strict=True))


def assert_finds_the_steps(result):
    expected = [(station, at) for station, (at, _) in STEPS.items()]
    np.testing.assert_allclose(found(result), expected, atol=0, rtol=0.02)


@pytest.mark.parametrize("n_stations", [5, 26])
def test_steps_under_the_weather_are_found_and_the_warming_stays(n_stations):
    y, truth = weather(n_stations)
    result = y.cssd.fit("time", **LEVELS)
    assert_finds_the_steps(result)
    assert result.common.dims == y.dims
    np.testing.assert_allclose(result.residual, y - result.fitted - result.common, atol=1e-5)
    corrected = result.cssd.corrected(y)
    np.testing.assert_allclose(corrected, truth, atol=0.08)
    np.testing.assert_allclose((corrected - y)[1, 5], result.jump_size[1, 0])
    one = result.isel(station=[4]).cssd.corrected(y)
    xr.testing.assert_identical(one, corrected.isel(station=[4]))


def test_a_step_is_not_echoed_by_the_neighbours():
    for seed in 4, 5, 12:
        assert_finds_the_steps(weather(5, seed)[0].cssd.fit("time", **LEVELS))


def test_warming_that_passes_for_a_step_at_each_station_alone_is_not_taken_out():
    rng = np.random.default_rng(0)
    region = 1.5 * np.arange(840) / 1200 + 1.4 * rng.normal(size=840)
    region += 0.6 * (np.arange(840) >= 400)
    y = labelled(region + 0.3 * rng.normal(size=(12, 840)), "MS")
    assert (y.cssd.fit("time", model="constant").n_jumps > 0).mean() > 0.5
    result = y.cssd.fit("time", **LEVELS)
    assert abs(result.cssd.corrected(y) - y).max() < 0.01


def test_a_slow_shared_signal_beneath_white_noise():
    shared = 3 * np.sin(np.arange(1000) / 30) * np.cos(np.arange(1000) / 77)
    y = shared + np.random.default_rng(0).normal(size=(8, 1000))
    y[3, 400:] += 1.5
    result = labelled(y).cssd.fit("time", **LEVELS)
    np.testing.assert_allclose(found(result), [(3, 400)], rtol=0.02)
    assert (result.common - shared).std("time").max() < 0.6


def test_each_region_has_its_own_weather():
    (west, _), (_, east) = weather(), weather(seed=1)
    y = labelled(np.r_[west, east], "MS")
    assert_finds_the_steps(y.cssd.fit("time", **LEVELS))
    regions = xr.DataArray(np.r_[[0] * 7, [1] * 6, np.nan], dims="station", name="region")
    grouped = y.cssd.fit("time", groups=regions, **LEVELS)
    np.testing.assert_array_equal(grouped.common[:7], west.cssd.fit("time", **LEVELS).common)
    assert not grouped.common[13].any()


def test_the_joint_fit_is_dense_least_squares():
    """With equal weights and no gaps, the model is one regional signal plus levels."""
    rng, after = np.random.default_rng(0), [[60], [70, 150], [], [65], [120]]
    columns = np.arange(200)[:, None] >= np.concatenate(after)
    owner = np.repeat(np.arange(5), list(map(len, after)))
    design = (owner == np.arange(5)[:, None, None]) * columns
    y = design @ rng.normal(size=5) + 3 * rng.normal(size=200) + 0.3 * rng.normal(size=(5, 200))
    others = np.kron(np.eye(5), np.ones((200, 1))), np.tile(np.eye(200), (5, 1))
    expected = np.linalg.lstsq(np.c_[design.reshape(-1, 5), *others], y.ravel(), rcond=None)[0][:5]

    start = expected + 0.3 * rng.normal(size=5)
    rest = y - design @ start
    network = [Neighbours(np.delete(np.arange(5), k), np.full(4, 0.25)) for k in range(5)]
    unknown = [np.zeros(len(own), bool) for own in after]
    steps = [
        Steps(*[np.array(own, int)] * 3, start[owner == k, None], unknown[k])
        for k, own in enumerate(after)
    ]
    changes = fit_jointly(
        rest[..., None], network, steps, unknown, unknown, [np.empty((200, 0))] * 5
    )
    sizes = start + np.concatenate([change[1:, 0] for change in changes])
    np.testing.assert_allclose(sizes, expected, atol=0.02)


def test_corrected_has_the_sizes_of_the_joint_fit():
    y = weather()[0]
    y[[0, 5, 6], 190:] += [[1.0], [1.5], [-1.0]] * (np.arange(190, 300) >= [[190], [205], [235]])
    result = y.cssd.fit("time", **LEVELS)
    station, site = np.nonzero(result.valid.values)
    levels = pd.get_dummies(station * 10 + result.segment.values[station, site])
    design = np.c_[levels, pd.get_dummies(site)].astype(float)
    solution = np.linalg.lstsq(design, y.values[station, site], rcond=None)[0]
    level = pd.Series(levels.values @ solution[: levels.shape[1]])
    expected = level - level.groupby(station).transform("last")
    taken_out = (y - result.cssd.corrected(y)).values[station, site]
    np.testing.assert_allclose(taken_out, expected, atol=0.03)


@pytest.mark.parametrize("pooling", [NETWORK, {"pool": True}])
def test_a_velocity_stays_whole(pooling):
    y, velocity = positions()
    y[2, 300:] += 6
    alone, result = (y.cssd.fit("time", **MOVING | more) for more in ({}, pooling))
    assert found(result.sel(station=slice(2, None))) == [(2, 300)]
    assert (abs(result.coefficient[:, 0] - velocity) < 3 * result.coefficient_stderr[:, 0]).all()
    ratio = (result.coefficient_stderr / alone.coefficient_stderr).median()
    assert 0.6 < ratio < 1.5, "the shared noise still counts in the error"
    explained = result.fitted + result.covariate_effect + result.common
    np.testing.assert_allclose(result.residual, y - explained, atol=1e-4)

    lines = y.cssd.fit("time", model="linear", **pooling)
    np.testing.assert_allclose(lines.slope.median("time"), velocity, atol=0.005)


@pytest.mark.parametrize("pooling", [NETWORK, {"pool": True}])
def test_a_velocity_that_all_share_is_a_slope_of_each(pooling):
    y, velocity = positions()
    y = y + (0.1 - velocity[:, None]) * np.arange(600)
    np.testing.assert_allclose(y.cssd.fit("time", **pooling).slope.mean("time"), 0.1, atol=0.01)


@pytest.mark.parametrize("pooling", [NETWORK, {"pool": True}])
@pytest.mark.parametrize("own", [0.0, 1.0])
def test_a_coefficient_stays_whole(pooling, own):
    rng = np.random.default_rng(9)
    heat = labelled(rng.normal(size=300) + own * rng.normal(size=(7, 300)), "MS").rename("heat")
    y = weather()[0] - 2 * heat
    result = y.cssd.fit("time", model="constant", covariates=heat, **pooling)
    error, stderr = result.coefficient[:, 0] + 2, result.coefficient_stderr[:, 0]
    assert (abs(error) < 3 * stderr).all()
    assert (stderr < 0.13).all()


@pytest.mark.parametrize("known", [None, ["2001-12-16T12"]])
def test_an_earthquake_that_moves_all_alike_stays_a_jump_at_each(known):
    y, velocity = positions()
    y[:, 350:] += 8
    result = y.cssd.fit("time", known_jumps=known, **MOVING | NETWORK)
    assert found(result) == [(station, 350) for station in range(8)]
    assert (abs(result.jump_size[:, 0] - 8) < 2.5 * result.jump_size_stderr[:, 0]).all()
    assert (result.jump_size_stderr[:, 0] < 1).all()
    assert ((result.jump_kind[:, 0] & 16 > 0) == bool(known)).all()
    np.testing.assert_allclose(result.coefficient[:, 0], velocity, atol=0.005)


def test_the_others_date_the_small_offsets_of_an_earthquake():
    rng = np.random.default_rng(1)
    y = flicker(2, 900, rng).T + rng.normal(size=(12, 900, 2))
    moved = np.r_[12, -9, 7, 6, [2.0, -2.0] * 3, 0, 0]
    y[:, 500:] += moved[:, None, None]
    y = labelled(y)
    keywords = {"model": "constant", "vector_dim": "component", "penalty": 200, "algorithm": "beam"}
    assert {station for station, _ in found(y.cssd.fit("time", **keywords))} <= {0, 1, 2, 3}
    result = y.cssd.fit("time", **keywords | NETWORK)
    assert found(result) == [(station, 500) for station in range(10)]
    assert (result.jump_kind[:10, 0] == 1).all()
    assert 1e-20 < result.jump_pvalue[4:10, 0].max() < 0.05
    np.testing.assert_allclose(result.jump_size[:10, 0].T, [moved[:10]] * 2, atol=1.2)


def test_a_known_jump_of_one_station_is_sized_by_its_neighbours():
    y = weather()[0]
    y[5, 150:] += 0.15
    known = xr.DataArray(
        np.where(np.arange(7) == 5, y.time[150], np.datetime64("NaT")), dims="station"
    )
    own = y.cssd.fit("time", known_jumps=known, **LEVELS).isel(station=5, jump=0)
    assert abs(own.jump_size - 0.15) < 0.06
    assert own.jump_size_stderr < 0.06


def test_bad_stations_harm_no_other():
    y = weather(12)[0]
    y[7], y[8], y[9, 3:] = np.nan, 4.0, np.nan
    y[10] = 50 * np.random.default_rng(5).normal(size=300)
    y[11, [40, 41, 200]] = [-9999, 1e300, np.inf]
    with pytest.warns(UserWarning, match="3 of 11 series have no neighbours"):
        result = y.cssd.fit("time", **LEVELS)
    assert_finds_the_steps(result.isel(station=slice(7)))
    assert not result.common[7:11].any()
    assert result.status[7] == 2


def test_a_copy_of_a_station_does_not_hide_its_step():
    y = weather(8)[0]
    y[7] = y[1].values
    assert [station for station, _ in found(y.cssd.fit("time", **LEVELS))] == [1, 4, 7]


def test_the_order_of_sites_and_the_units_change_nothing():
    y = weather()[0]
    expected = y.cssd.fit("time", period="365.25D", **LEVELS)
    shuffled = 1e3 * y.isel(time=np.random.default_rng(0).permutation(300)) + 1e8
    result = shuffled.cssd.fit("time", period="365.25D", **LEVELS).sortby("time")
    np.testing.assert_array_equal(result.jump_location, expected.jump_location)
    np.testing.assert_allclose(result.common / 1e3, expected.common, atol=1e-3)


@pytest.mark.parametrize("keywords", [{"penalty": 30}, {"n_jumps": 1}, {"delta": 0.25}])
def test_given_parameters_hold(keywords):
    result = weather()[0].cssd.fit("time", **LEVELS | keywords)
    assert_finds_the_steps(result.isel(station=[1, 4]))
    assert result.n_jumps.sum() == (7 if "n_jumps" in keywords else 2)


def assert_same(stored, expected):
    assert set(stored) == set(expected)
    for name in expected:
        np.testing.assert_array_equal(stored[name], expected[name], name)


def test_chunks_blocks_and_a_resume_change_nothing(store, monkeypatch):
    y = positions(6, 200)[0]
    y[:, 120:] += np.arange(6)[:, None]
    y = xr.concat([y, -y[::-1].drop_vars("station")], "sensor")
    keywords = MOVING | NETWORK | {"pool": "station"}
    expected = y.cssd.fit("time", **keywords)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed early")):
        lazy = y.chunk(station=4, sensor=1).cssd.fit("time", **keywords)
    monkeypatch.setattr(stations, "BATCH_VALUES", 600)
    assert_same(lazy.compute(), expected)

    summarise, calls = driver.summarise_block, []

    def failing(*arguments):
        calls.append(None)
        return summarise(*arguments) if len(calls) < 6 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(driver, "summarise_block", failing)
        cx.run(y, store, dim="time", block_size=4, threads=1, **keywords)
    assert_same(cx.run(y, store, dim="time", **keywords), expected)


@pytest.mark.slow
def test_workers_change_nothing(store):
    y = weather()[0]
    stored = cx.run(y, store, dim="time", workers=2, block_size=3, **LEVELS)
    assert_same(stored, y.cssd.fit("time", **LEVELS))


def test_the_flag_and_the_config_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (y := weather()[0]).to_netcdf("y.nc")
    lines = 'source = "y.nc"', 'output = "b.zarr"', 'dim = "time"', 'model = "constant"'
    (tmp_path / "job.toml").write_text("\n".join([*lines, "pool = true", 'common = "neighbours"']))
    fit = "fit y.nc a.zarr --dim time --model constant --pool all --neighbours"
    for line in fit, "run job.toml", "plot a.zarr -o a.png", "plot a.zarr --sel station=1 -o b.png":
        outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
    for name in "a.zarr", "b.zarr":
        assert_same(xr.open_zarr(name), y.cssd.fit("time", **LEVELS))
    assert "contradict" in CliRunner().invoke(main, f"{fit} --no-common".split()).output


def test_what_cannot_work_is_refused(monkeypatch):
    y = weather()[0]
    labels = pd.DataFrame({"station": [1, 4], "position": y.time[[100, 220]]})
    for call, reason in [
        (lambda: y.cssd.fit("time", common="neighbours"), "works only with pool"),
        (lambda: y[:4].cssd.fit("time", **NETWORK), "at least 5 series, but the largest has 4"),
        (lambda: y.cssd.fit("time", reference=y.station > 0, **NETWORK), "exclude each other"),
        (lambda: y.cssd.cross_validate("time", **NETWORK), "works only in fit"),
        (lambda: y.cssd.path("time", max_jumps=2, common="neighbours"), "works only in fit"),
        (lambda: y.cssd.monitor("time", **NETWORK), "its whole record"),
        (lambda: y.cssd.learn("time", labels, **NETWORK), "needs every series"),
    ]:
        with pytest.raises(ValueError, match=reason):
            call()
    with pytest.raises(TypeError, match="or 'neighbours'"):
        y.cssd.fit("time", pool=True, common="neighbors")
    monkeypatch.setattr(stations, "MOST_STATIONS", 6)
    with pytest.raises(ValueError, match="Give groups"):
        y.cssd.fit("time", **NETWORK)


def test_the_earthquake_of_2011_is_a_jump_at_every_japanese_station(records):
    files = sorted((records / "gnss_japan").glob("*.csv"))
    tables = [pd.read_csv(file, index_col="time", parse_dates=True) for file in files]
    table = pd.concat(tables, keys=range(9), names=["station"])[["lon", "lat"]]
    y = table.to_xarray().to_array("component").sel(time=slice("2010", "2012"))
    result = y.cssd.fit("time", vector_dim="component", period="365.25D", **NETWORK)
    jumps = result.cssd.jump_table()
    on_the_day = abs(jumps.jump_location - pd.Timestamp("2011-03-11")) < "2D"
    assert set(jumps.station[on_the_day]) == set(range(9))
    assert len(jumps) < 20
