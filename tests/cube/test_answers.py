"""From a fit to answers: segments, filled gaps, corrected series and velocities."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from noises import noise as coloured
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cssd_xr as cx

YEAR = {"period": "365.25D"}
TIME = pd.date_range("2005", "2015", freq="8D")
YEARS = (TIME - TIME[0]).days.values / 365.25
T = np.arange(1000.0)


def noise(seed, shape=1000):
    return np.random.default_rng(seed).normal(size=shape)


def cleared(years):
    """A cycle that peaks at 0.55 of the year, and after a drop at 0.25 with half the amplitude."""
    before, after = (np.cos(2 * np.pi * (years - peak)) for peak in (0.55, 0.25))
    return np.where(years < 6, 10 + 4 * before, 2 * after + 0.5 * (years - 6))


@pytest.fixture(scope="module")
def pixels():
    y = cleared(YEARS) + 0.1 * noise(0, (3, len(TIME)))
    y[noise(1, y.shape) > 0.6], y[2] = np.nan, np.nan
    return xr.DataArray(y, {"site": list("abc"), "time": TIME}, name="ndvi", attrs={"units": "m"})


def never(*_arguments, **_keywords):
    raise AssertionError("This was to stay lazy.")


def test_segments_of_lines_are_least_squares_in_any_order():
    y = np.where(T < 400, 0.01 * T, 30 - 0.02 * T) + noise(0)
    order = np.random.default_rng(0).permutation(1000)
    table = cx.fit(T[order], y[order], model="linear", n_jumps=1).segment_table()
    for row, part in zip(table.itertuples(), np.split(np.arange(1000), [400]), strict=True):
        line = stats.linregress(part, y[part])
        trend = line.intercept + line.slope * part
        assert (row.start, row.end, row.n_samples) == (part[0], part[-1], len(part))
        expected = y[part].mean(), trend[0], trend[-1], line.slope, np.std(y[part] - trend)
        assert_allclose([row.mean, row.first, row.last, row.slope, row.rmse], expected, rtol=1e-6)
        assert row.slope_stderr == pytest.approx(line.stderr, rel=0.05)


def test_the_error_of_a_slope_allows_for_correlated_noise():
    y = xr.DataArray(coloured("red", (300, 500), np.random.default_rng(0)), dims=["site", "t"])
    table = y.cssd.fit("t", model="linear", n_jumps=0).cssd.segment_table()
    assert 0.9 < np.mean(abs(table.slope) < 1.96 * table.slope_stderr) < 0.99


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_each_segment_has_its_cycle(pixels, calendar):
    period = "365D" if calendar == "noleap" else "365.25D"
    result = pixels.convert_calendar(calendar).chunk(site=2).cssd.fit("time", period=period)
    table = result.cssd.segment_table()
    assert (list(table.site), list(table.segment)) == (list("aabb"), [0, 1, 0, 1])
    assert_allclose(table.amplitude, [4, 2, 4, 2], atol=0.06)
    assert_allclose(table.peak, [0.55, 0.25, 0.55, 0.25], atol=0.015)
    assert_allclose(table.slope * 365.25, [0, 0.5, 0, 0.5], atol=0.03)
    assert_allclose(table.rmse, 0.1, rtol=0.15)


@pytest.mark.parametrize("given", [YEAR, {"period": "auto"}, {"bandwidth": 900, "penalty": 30}])
def test_a_store_has_the_segments_of_a_fit(pixels, given, tmp_path):
    table = cx.run(pixels, tmp_path / "s.zarr", dim="time", **given).cssd.segment_table()
    own = cx.fit(TIME, pixels[1], **given).segment_table()
    stored = table[table.site == "b"].drop(columns="site").reset_index(drop=True)
    pd.testing.assert_frame_equal(stored, own, rtol=1e-5, check_dtype=False)


def test_without_residuals_the_segments_say_what_they_lack(pixels):
    result = pixels.cssd.fit("time", **YEAR)
    with pytest.warns(UserWarning, match="rmse and slope_stderr need.*fit again"):
        table = result.drop_vars("residual").cssd.segment_table()
    assert (table.rmse.isna().all(), table.amplitude.notna().all()) == (True, True)
    with pytest.raises(ValueError, match="segment_table needs fitted"):
        result.drop_vars("fitted").cssd.segment_table()


def test_the_residual_is_what_nothing_explains():
    y = xr.DataArray(noise(0, (80, 60, 2)) + noise(1, (60, 1)), dims=["site", "t", "band"])
    y[0, 5, 1], y[1, 7] = np.nan, np.inf
    result = y.cssd.fit("t", vector_dim="band", pool=True, period=12)
    rest = (y - result.fitted - result.season - result.common).where(result.valid)
    excess = result.common_weight - 1
    weather = ((rest - result.residual) / excess).median("site")  # The same for all series.
    assert_allclose(result.residual, rest - excess * weather, atol=1e-6)
    assert xr.corr(weather, result.common, "t").min() > 0.8
    assert list(result.cssd.segment_table())[-2:] == ["peak_0", "peak_1"]


@pytest.mark.parametrize("given", [YEAR, {"period": "auto"}, {"period": ["365.25D", "100D"]}])
def test_trend_and_cycle_fill_any_grid(pixels, given):
    result, days = pixels.cssd.fit("time", **given), pd.date_range("2005", "2014-12-01")
    with dask.config.set(scheduler=never):
        filled = result.chunk(site=1).cssd.evaluate(days, season=True)
    years = (days - days[0]).days.values / 365.25
    assert abs(filled[:2] - cleared(years))[:, abs(years - 6) > 0.1].max() < 0.25
    assert filled[2].isnull().all()
    assert_allclose(result.cssd.evaluate(TIME, season=True), result.fitted + result.season)
    fit = cx.fit(TIME, pixels[0], **given)
    assert_allclose(fit(days, season=True), filled[0])
    rate = np.gradient(filled[0].values)
    assert_allclose(fit(days, nu=1, season=True)[9:2000], rate[9:2000], atol=1e-4)


def test_without_a_period_there_is_no_cycle_to_add(pixels):
    result = pixels.cssd.fit("time")
    xr.testing.assert_identical(result.cssd.evaluate(TIME, season=True), result.cssd.evaluate(TIME))


@pytest.mark.parametrize("given", [{}, {"bandwidth": 2000, "penalty": 50}, {"pool": True}])
def test_a_cycle_seen_only_in_summer_stays_near_the_data(given):
    y = 50 * np.cos(2 * np.pi * (YEARS - 0.55)) + 0.5 * noise(0, (70, len(TIME)))
    y = xr.DataArray(y, {"site": range(70), "time": TIME}).where(abs(YEARS % 1 - 0.55) < 0.13)
    result = y.cssd.fit("time", **YEAR, **given, common=False if "pool" in given else None)
    filled, reach = result.cssd.evaluate(TIME, season=True), 0.3 * (y.max() - y.min())
    assert y.min() - reach < filled.min() < filled.max() < y.max() + reach
    assert_allclose(filled, result.fitted + result.season, atol=0.01)


@pytest.mark.parametrize("given", [{}, {"model": "linear"}, {"bandwidth": 100, "penalty": 30}])
def test_steps_go_and_the_rate_stays(given):
    clean = 0.02 * T + noise(0)
    y = clean + 12 * (T >= 300) - 20 * (T >= 700)
    assert_allclose(cx.fit(T, y, **given).corrected(y), clean - 8, atol=0.6)


@pytest.mark.parametrize("given", [{}, {"model": "linear"}, {"bandwidth": 100, "penalty": 30}])
def test_an_excursion_that_comes_back_moves_nothing(given):
    snow = (T - 500) * ((T > 500) & (T < 540)) + 25 * ((T >= 100) & (T < 120))
    y = 0.02 * T + noise(0) + snow + 15 * (T >= 800)
    fit = cx.fit(T, y, **given)
    assert fit.n_jumps >= 2
    assert_allclose(fit.corrected(y) - y, 15 * (T < 800), atol=0.6)


def test_known_jumps_always_go_and_a_corner_stays():
    y = noise(0) + 25 * ((T >= 100) & (T < 120)) + 0.1 * (T - 600).clip(0)
    fit = cx.fit(T, y, model="linear", known_jumps=[100, 120], changes=["level", "slope"])
    assert fit.n_jumps == 3
    assert_allclose(fit.corrected(y) - y, -25 * ((T >= 100) & (T < 120)), atol=1)


def test_many_series_are_corrected_lazily_as_one_is():
    steps = np.outer([0, 9, -14, np.nan], T >= 400)
    up = xr.DataArray(noise(0, (4, 1000)) + steps, {"site": list("abcd"), "t": T}).T
    data = xr.Dataset({"up": up.assign_attrs(units="mm"), "east": 100 * up[::-1].variable})
    result = data.cssd.fit("t", var=["up", "east"], shared_jumps=True, jump_slots=1)
    with dask.config.set(scheduler=never):
        corrected = result.chunk(site=2).sel(site=["c", "b"]).cssd.corrected(data)
    assert (corrected.up.dims, corrected.up.units) == (("t", "site"), "mm")
    assert_allclose(corrected.up - up.sel(site=["c", "b"]), np.outer(T < 400, [-14, 9]), atol=0.3)
    alone = up.cssd.fit("t").cssd.corrected(up)
    assert_array_equal(alone[:, 0], up[:, 0])
    assert_allclose(alone[:, 1], cx.fit(T, up[:, 1]).corrected(up[:, 1]))
    assert alone[:, 3].isnull().all()
    with pytest.raises(ValueError, match="different labels along 't'"):
        result.cssd.corrected(data.isel(t=slice(500)))


def test_a_pool_is_corrected_beside_its_shared_signal():
    groups = xr.DataArray(np.arange(140) % 2, dims="site", name="network")
    clean = xr.DataArray(noise(0, (140, 80)) + 9 * noise(1, (2, 80))[groups], dims=["site", "t"])
    y = clean + 12 * np.outer(np.arange(140) < 6, np.arange(80) >= 40)
    result = y.chunk(site=50).cssd.fit("t", pool=True, groups=groups)
    assert_allclose(result.cssd.corrected(y)[:6], clean[:6] + 12, atol=1)


@pytest.mark.parametrize("columns", [12, [8, 10, 12]])
@pytest.mark.parametrize("given", [{}, YEAR, {"false_alarm": 0.01}])
def test_snow_on_an_antenna_leaves_the_rate_of_a_station(records, columns, given):
    table = pd.read_csv(records / "HUSB.tenv3", sep=r"\s+")
    days, y = table.iloc[:, 3].values, 1000 * table.iloc[:, columns].values
    dates = pd.to_datetime(days - 40587, unit="D")
    up = pd.Series(y.reshape(len(y), -1)[:, -1], days)
    corrected = cx.fit(dates, y, **given).corrected(y).reshape(len(y), -1)[:, -1]
    yearly = (up.set_axis(days - 365) - up).median()
    assert np.polyfit(days / 365.25, corrected, 1)[0] == pytest.approx(yearly, abs=1.5)


def test_the_velocity_of_a_station_agrees_with_least_squares(records):
    days, position = np.loadtxt(records / "gnss_dobs.mom").T
    given = {"model": "constant", "period": 365.25, "known_jumps": [55285, 58287.770833]}
    fit = cx.fit(days, 1000 * position, covariates=days, **given)
    assert abs(365.25 * fit.coefficient - 3.05) < 365.25 * fit.coefficient_stderr < 0.5


@pytest.mark.parametrize(("kind", "least"), [("white", 0.9), ("red", 0.9), ("flicker", 0.8)])
@pytest.mark.parametrize("known", [None, [400]])
def test_the_intervals_of_velocities_and_steps_cover(kind, least, known):
    y = coloured(kind, (300, 1000), np.random.default_rng(0))
    y = xr.DataArray(y / y.std() + 0.01 * T + 8 * (T >= 400), {"site": range(300), "t": T})
    result = y.cssd.fit("t", model="constant", covariates="t", known_jumps=known)
    steps = result.cssd.jump_table(between=(398, 401))
    assert len(steps) >= 290
    assert np.mean(abs(steps.jump_size - 8) < 1.96 * steps.jump_size_stderr) >= least
    assert (abs(result.coefficient - 0.01) < 1.96 * result.coefficient_stderr).mean() >= least


def test_an_exact_fit_warns_of_components_with_gaps_of_their_own():
    y, exact = noise(0, (100, 3)), {"bandwidth": 5, "penalty": 20}
    y[:25, 0] = np.nan
    assert cx.fit(None, y, **exact).n_valid == 75
    y[25:35, 1] = np.nan
    with pytest.warns(UserWarning, match="Over a fifth of the values") as caught:
        cx.fit(None, y, **exact)
    assert caught[0].filename == __file__
    lazy = xr.DataArray(y, dims=["t", "band"]).chunk()
    with pytest.warns(UserWarning, match="Over a fifth of the values"):
        lazy.cssd.fit("t", vector_dim="band", **exact).compute()
