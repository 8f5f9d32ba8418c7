"""A monitor's state, its updates and its alerts."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx

TIME = pd.date_range("2015", periods=160, freq="16D")
YEAR = {"period": "365.25D"}
T = np.arange(len(TIME))


def pixels(count=4, seed=0):
    cycle = 4 * np.sin(2 * np.pi * T * 16 / 365.25)
    y = 50 + cycle + np.random.default_rng(seed).normal(size=(count, len(T)))
    return xr.DataArray(y, {"site": np.arange(count), "time": TIME}, name="ndvi")


def stepped(y, **sizes):
    """`at100=[...]` gives each series a step of that size before sample 100."""
    steps = (np.outer(size, int(name[2:]) <= T) for name, size in sizes.items())
    return y + sum(steps)


def monitored(y, n=80, **keywords):
    state = y.isel(time=slice(n)).cssd.monitor("time", **YEAR | keywords)
    return state.cssd.update(y.isel(time=slice(n, None)))


def test_a_step_is_first_provisional_and_then_confirmed_but_an_outlier_is_not():
    y = stepped(pixels(), at100=[-12, 0, 0, 0])
    y[1, 100] -= 12
    state, seen = y[:, :99].cssd.monitor("time", **YEAR), []
    for t in range(99, 104):
        state = state.cssd.update(y[:, t])
        seen.append(state.alert.values[:3].tolist())
    assert seen == [[0, 0, 0], [1, 1, 0], [2, 0, 0], [2, 0, 0], [2, 0, 0]]
    (row,) = state.cssd.alert_table().itertuples()
    assert (row.site, row.n_alerts, row.alert_confirmed) == (0, 1, TIME[101])
    assert row.alert_location == TIME[100] - pd.Timedelta("8D")
    assert row.alert_change == pytest.approx(-12, abs=2.5)
    assert (state.monitored_until == TIME[103]).all()


def test_a_history_raises_no_alert_but_the_next_sample_confirms_a_drop_at_its_end():
    y = stepped(pixels(), at78=[-12, 0, 0, 0], at79=[0, -12, 0, 0], at50=[0, 0, -12, 0])
    state = y[:, :80].cssd.monitor("time", **YEAR)
    assert not (state.alert.any() or state.n_alerts.any() or state.provisional.any())
    state = state.cssd.update(y[:, 80])
    assert list(state.alert) == [2, 2, 0, 0]
    assert list(state.alert_location[:2]) == list(TIME[78:80] - pd.Timedelta("8D"))


def test_a_series_adapts_and_is_watched_again():
    y = stepped(pixels(), at90=[-12, -12, 12, -5], at140=[-15, 0, -15, 0])
    assert list(monitored(y).n_alerts) == [2, 1, 2, 1]
    state = monitored(y, direction="down", min_change=9)
    assert list(state.n_alerts) == [2, 1, 1, 0]
    assert list(state.alert_confirmed[:3]) == list(TIME[[141, 91, 141]])


def test_a_small_step_is_found_in_time():
    state = monitored(stepped(pixels(200), at120=[-3] * 200), n=110, false_alarm=0.01)
    assert (state.alert == 2).mean() > 0.9


@pytest.mark.parametrize("n", [8, 80])
@pytest.mark.parametrize("keywords", [{}, {"pool": True}, {"period": None, "model": "constant"}])
def test_date_by_date_is_all_at_once_on_any_chunks(n, keywords):
    y = stepped(pixels(70), at100=-12 * (np.arange(70) % 5 == 0))[:, :110]
    y = y.where(np.random.default_rng(1).random(y.shape) > 0.25)
    state, whole = y[:, :n].cssd.monitor("time", **YEAR | keywords), monitored(y, n, **keywords)
    for t in range(n, 110):
        state = state.cssd.update(y[:, t])
    xr.testing.assert_identical(state, whole)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
        lazy = monitored(y.chunk(site=16), n, **keywords)
    xr.testing.assert_identical(lazy.compute(), whole)
    assert (whole.alert[::5] == 2).mean() > 0.9 or "model" in keywords


def test_a_series_waits_for_its_history_and_a_bad_one_fails_nothing():
    y = stepped(pixels(), at140=[-15] * 4)
    y[1, :70], y[2], y[3, ::2] = np.nan, np.inf, 1e300
    assert list(y[:, :80].cssd.monitor("time", **YEAR).status) == [1, 2, 2, 1]
    state = monitored(y)
    assert (list(state.status), list(state.n_alerts)) == ([1, 1, 2, 1], [1, 1, 0, 1])
    assert list(state.n_valid) == [160, 90, 0, 80]


def test_a_history_or_an_update_may_be_empty():
    y = stepped(pixels(), at100=[-12, 0, 0, 0]).chunk(site=2)
    assert list(monitored(y, 0).cssd.update(y[:, :0]).n_alerts.values) == [1, 0, 0, 0]
    with pytest.raises(ValueError, match="Begin when more have arrived"):
        monitored(y, 0, pool=True)


def test_the_state_is_small_does_not_grow_and_survives_files(tmp_path):
    y = stepped(pixels(100), at85=[-12] * 100, at120=[-15] * 100)
    state = monitored(y[:, :100])
    assert state.nbytes == monitored(y).nbytes < 1100 * 100
    state.to_netcdf(tmp_path / "state.nc")
    state.to_zarr(tmp_path / "state.zarr", consolidated=False)
    zarr = xr.open_zarr(tmp_path / "state.zarr", consolidated=False)
    for again in xr.load_dataset(tmp_path / "state.nc"), zarr:
        xr.testing.assert_equal(again.cssd.update(y[:, 100:]).compute(), monitored(y))


def test_units_change_nothing():
    y = stepped(pixels(20), at100=np.linspace(-9, 9, 20))
    state, scaled = monitored(y), monitored(1e4 * y - 7e8)
    assert_array_equal(scaled.alert_confirmed, state.alert_confirmed)
    assert_allclose(scaled.alert_change, 1e4 * state.alert_change, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.2, 0.05])
def test_quiet_series_get_alerts_at_the_rate_that_was_asked(rate):
    y = pixels(1500)[:, :123]
    assert 0.5 * rate < (monitored(y, 100, false_alarm=rate).n_alerts > 0).mean() < 2 * rate


def test_haze_over_a_pool_raises_no_alert_and_each_group_has_its_own():
    cover = xr.DataArray(np.arange(160) % 2, {"site": np.arange(160)}, name="cover")
    y = stepped(pixels(160), at100=-12 * (np.arange(160) < 8))
    y[::2, 100:104] -= 10
    y[1::2, 120:] += 10
    assert (monitored(y).alert == 2).mean() > 0.9
    assert_array_equal(monitored(y, pool=True, groups=cover).n_alerts, np.arange(160) < 8)


def test_a_pool_lends_its_noise_to_short_series():
    y = stepped(pixels(200), at14=-12 * (np.arange(200) < 20))[:, :18]
    assert_array_equal(monitored(y, 12, pool=True).alert == 2, np.arange(200) < 20)


def test_bands_share_their_alerts():
    y = stepped(pixels(), at100=[-6, 6, 0, 0])
    data = xr.Dataset({"nir": y, "swir": -1e3 * stepped(pixels(seed=1), at100=[-6, 6, 0, 0])})
    table = monitored(data, shared_jumps=True, direction="down").cssd.alert_table()
    assert list(table.site) == [0]
    assert_allclose(table[["alert_change_nir", "alert_change_swir"]], [[-6, 6e3]], rtol=0.3)
    assert_array_equal(monitored(data).n_alerts, [[1, 1, 0, 0]] * 2)


def test_scenes_seconds_apart_do_not_confirm_each_other():
    y = pixels()
    twins = y[:, [100, 100]].assign_coords(time=[TIME[100], TIME[100] + pd.Timedelta("20s")]) - 20
    assert list(monitored(y[:, :100]).cssd.update(twins).alert) == [1] * 4


@pytest.mark.parametrize(
    "sites",
    [None, 0.5 * T, xr.date_range("2000", periods=len(T), calendar="noleap", use_cftime=True)],
)
def test_any_kind_of_sites(sites):
    y = xr.DataArray(np.random.default_rng(0).normal(size=len(T)) - 12 * (T >= 100), dims="time")
    y = y if sites is None else y.assign_coords(time=sites)
    state = y[:80].cssd.monitor("time").cssd.update(y[80:90]).cssd.update(y[90:])
    (confirmed,) = state.cssd.alert_table().alert_confirmed
    assert confirmed in y.time.values[101:103]


def test_old_samples_are_counted_and_change_nothing():
    y = pixels()
    state = monitored(y.drop_isel(time=150))
    with pytest.warns(UserWarning, match="8 samples are not newer"):
        xr.testing.assert_identical(state.cssd.update(y[:, [150, 159]] - 50), state)


def test_stations_may_be_absent_or_in_another_order():
    y = stepped(pixels(), at100=[-12, 0, 0, 0])
    state = monitored(y[:, :90]).cssd.update(y[[2, 0], 90:])
    assert (list(state.n_alerts), list(state.n_valid)) == ([1, 0, 0, 0], [160, 90, 160, 90])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.assign_coords(x=new.x + 30), "another grid"),
        (lambda new: new.isel(x=[0, 1]), "another grid"),
        (lambda new: new.isel(x=0), "dimensions"),
        (lambda new: new.assign_attrs(crs="EPSG:32618"), "another CRS"),
        (lambda new: new.assign_coords(time=np.arange(20)), "holds numbers"),
        (lambda new: new.isel(time=0, drop=True), "no 'time'"),
    ],
)
def test_other_samples_are_refused(change, message):
    ndvi = cx.datasets.cube(3, 3, 60).ndvi.assign_attrs(crs="EPSG:32617")
    with pytest.raises((ValueError, TypeError), match=message):
        ndvi[..., :40].cssd.monitor("time").cssd.update(change(ndvi[..., 40:]))


def test_a_state_and_a_fit_are_told_apart():
    with pytest.raises(ValueError, match="Use alert_table"):
        monitored(pixels()).cssd.jump_table()
    with pytest.raises(ValueError, match="Begin one with"):
        pixels().cssd.fit("time").cssd.update(pixels())
    with pytest.raises(ValueError, match="works only in fit"):
        pixels().cssd.monitor("time", delta="spread")
