"""The accessor gives each series the fit that it would get alone."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from laziness import forbid_compute
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx
from cssd_xr.core.model import names_of
from cssd_xr.cube import fitting, inputs

GIVEN = {"bandwidth": "200D", "penalty": 25}
NDVI = cx.datasets.cube(5, 6, 120).ndvi.assign_attrs(units="1")

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def assert_same_fit(result, fit):
    for name, variable in result.items():
        if "jump" in variable.dims:
            assert_array_equal(variable[: fit.n_jumps], getattr(fit, name))
        elif name == "hints":
            assert names_of(variable.item()) == fit.hints
        else:
            assert_array_equal(variable, np.asarray(getattr(fit, name), variable.dtype))


@pytest.mark.parametrize(
    "keywords",
    [{}, GIVEN, {"p": 1e-9}, {"model": "constant", "n_jumps": 2}, {"period": "365.25D"}],
)
def test_each_series_gets_its_own_fit(keywords):
    shuffled = NDVI.isel(time=np.random.default_rng(0).permutation(120)).transpose("time", ...)
    result = shuffled.cssd.fit("time", **keywords)
    assert result.fitted.dims == ("y", "x", "time")
    for y, x in [(0, 0), (2, 3), (4, 5)]:
        fit = cx.fit(shuffled.time, shuffled.isel(y=y, x=x), **keywords)
        assert_same_fit(result.isel(y=y, x=x), fit)
    unused = result.n_jumps <= result.jump
    assert (result.jump_location.isnull() == unused).all()
    assert (result.jump_size.isnull() == unused).all()
    assert ((result.jump_index == -1) == unused).all()


@pytest.mark.parametrize("chunks", [{}, {"y": 2, "x": 4}, {"time": 7}, {"y": 1, "time": 50}])
def test_lazy_equals_eager(chunks):
    with forbid_compute():
        result = NDVI.chunk(chunks).cssd.fit("time")
        trend = result.cssd.evaluate(["2012-01-01"])
    assert all(variable.chunks for variable in result.values())
    eager = NDVI.cssd.fit("time")
    xr.testing.assert_identical(result.compute(), eager)
    xr.testing.assert_identical(trend.compute(), eager.cssd.evaluate(["2012-01-01"]))


@pytest.mark.slow
def test_a_cluster_gives_the_same():
    chunked = NDVI.chunk(y=2)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    fit, scores = NDVI.cssd.fit("time"), NDVI.cssd.cross_validate("time")
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        xr.testing.assert_identical(chunked.cssd.fit("time").compute(), fit)
        xr.testing.assert_identical(chunked.cssd.cross_validate("time").compute(), scores)


def test_each_block_is_solved_once(monkeypatch):
    solved, fit_family = [], fitting.fit_family

    def counting(data, *arguments):
        solved.append(len(data.block.y))
        return fit_family(data, *arguments)

    monkeypatch.setattr(fitting, "fit_family", counting)
    NDVI.chunk(y=2).cssd.fit("time", **GIVEN).compute()
    assert sorted(solved) == [6, 12, 12]


def test_joining_time_steps_keeps_the_chunks_small(monkeypatch):
    monkeypatch.setattr(inputs, "CHUNK_VALUES", 1500)
    assert NDVI.chunk(time=1).cssd.fit("time").fitted.chunks == ((2, 2, 1), (6,), (120,))


@pytest.mark.parametrize("method", ["fit", "cross_validate"])
@pytest.mark.parametrize(
    "keywords", [{}, {"bandwidth": 3, "penalty": 9}, {"period": 9}, {"p": 0.5}]
)
def test_a_bad_series_fails_alone(method, keywords):
    y = np.random.default_rng(0).normal(size=(5, 40))
    y[1], y[2, 1:] = np.nan, np.inf
    delta = np.ones((5, 40))
    delta[3, 7] = -1
    array = xr.DataArray(y, dims=["s", "t"])
    result = getattr(array.cssd, method)("t", delta=array.copy(data=delta), **keywords)
    assert list(result.status) == [1, 2, 2, 4, 1]
    assert list(result.n_valid) == [40, 0, 1, 40, 40]
    failed = result.isel(s=[1, 2, 3])
    assert failed.fitted.isnull().all()
    assert failed.objective.isnull().all()
    assert (failed.n_jumps == -1).all()
    assert failed.cssd.evaluate(1.0).isnull().all()
    assert failed.cssd.jump_table().empty


@pytest.mark.parametrize("shape", [(0, 9), (3, 0), (3, 1)])
@pytest.mark.parametrize("method", ["fit", "cross_validate"])
def test_empty_arrays(shape, method):
    result = getattr(xr.DataArray(np.zeros(shape), dims=["s", "t"]).cssd, method)("t")
    assert list(result.status) == [2] * shape[0]
    assert result.cssd.jump_table().empty


def test_a_count_that_does_not_fit_is_a_status():
    array = xr.DataArray([[0, 1, 0, 1, 0], [0, 1, 0, np.nan, np.nan]], dims=["s", "t"])
    assert list(array.cssd.fit("t", model="constant", n_jumps=4).status) == [1, 2]


@pytest.mark.parametrize("lazy", [False, True])
def test_parameters_broadcast(lazy):
    penalty = xr.DataArray([5.0, np.nan, 50, 500, -1], {"y": NDVI.y[::-1]})
    bandwidth = xr.DataArray(["100D", "400D"], {"width": ["narrow", "wide"]})
    array = NDVI.chunk(x=4) if lazy else NDVI
    result = array.cssd.fit("time", penalty=penalty, bandwidth=bandwidth).compute()
    assert list(result.status.sel(width="wide").isel(x=0)) == [4, 1, 1, 4, 1]
    fit = cx.fit(NDVI.time, NDVI[2, 3], bandwidth=400, penalty=50)
    assert_same_fit(result.sel(width="wide").isel(y=2, x=3), fit)


def test_a_sweep_may_bear_its_parameters_name():
    result = NDVI.cssd.fit("time", bandwidth=200, penalty=xr.DataArray([9, 1e9], dims="penalty"))
    assert result.n_jumps.sel(penalty=9).max() > result.n_jumps.sel(penalty=1e9).max() == 0


@pytest.mark.parametrize("lazy", [False, True])
def test_sites_may_differ_per_series(lazy):
    shift = xr.DataArray(np.arange(5) * np.timedelta64(1000, "D"), dims="y")
    dates = (NDVI.time + shift).where(np.arange(120)[:, None] < 100 + np.arange(5))
    array = NDVI.assign_coords(date=dates)
    with forbid_compute():
        result = (array.chunk(y=2) if lazy else array).cssd.fit("time", x="date")
    fit = cx.fit(dates.isel(y=2), NDVI[2, 3])
    assert_same_fit(result.isel(y=2, x=3).compute(), fit)
    assert result.cssd.evaluate("2017-01-01")[2, 3] == fit("2017-01-01")
    assert_allclose(
        result.cssd.evaluate(dates.fillna(dates[0])).isel(time=5), result.fitted[..., 5]
    )


def test_components_share_their_jumps():
    bands = xr.concat([NDVI, -2 * NDVI], pd.Index(["red", "blue"], name="band"))
    result = bands.chunk(band=1).cssd.fit("time", vector_dim="band").compute()
    assert result.jump_size.dims == ("y", "x", "jump", "band")
    assert_same_fit(result.isel(y=2, x=3), cx.fit(NDVI.time, bands[:, 2, 3].T))
    assert_allclose(result.cssd.evaluate(NDVI.time), result.fitted)
    table = result.cssd.jump_table()
    assert_allclose(table.jump_size_blue, -2 * table.jump_size_red)


@pytest.mark.parametrize("vector", [False, True])
def test_with_too_few_slots_nothing_is_lost(vector):
    array = xr.concat([NDVI, NDVI**2], "band") if vector else NDVI
    array = array.isel(time=slice(None, None, -1)).chunk(y=2, x=4)
    keywords = {"bandwidth": 200, "penalty": 7, "vector_dim": "band" if vector else None}
    full, few = (array.cssd.fit("time", jump_slots=slots, **keywords) for slots in (60, 2))
    assert (full.status == 1).all()
    assert ((few.status == 3) == (full.n_jumps > 2)).all()
    assert (few.status == 3).any()
    one = full.isel(few.n_jumps.compute().argmax(...)).compute()
    sizes = (one.jump_size**2).values.reshape(60, -1).sum(axis=1)[: int(one.n_jumps)]
    kept = few.jump_index.isel(few.n_jumps.compute().argmax(...))
    assert_array_equal(kept, one.jump_index[np.sort(np.argsort(-sizes)[:2])])

    tables = [result.cssd.jump_table() for result in (full, few)]
    assert len(tables[0]) == full.n_jumps.sum()
    errors = [name for name in tables[0] if re.search("stderr|earliest|latest|pvalue", name)]
    errors += ["jump_kind", "kind", "jump_duration"]
    pd.testing.assert_frame_equal(*(table.drop(columns=errors) for table in tables))
    known = tables[1][errors[0]].notna()
    assert known.sum() == full.n_jumps.clip(max=2).sum()
    pd.testing.assert_frame_equal(tables[0][errors][known], tables[1][errors][known])
    dates = pd.date_range("2009", "2016", freq="11D")
    xr.testing.assert_identical(few.cssd.evaluate(dates), full.cssd.evaluate(dates))


def test_the_jump_table_carries_labels():
    stacked = NDVI.stack(pixel=["y", "x"]).assign_coords(
        name=("pixel", [f"{n:03}" for n in range(30)])
    )
    result = stacked.cssd.fit("time")
    table = result.cssd.jump_table()
    assert list(table.columns[:4]) == ["y", "x", "name", "jump"]
    row = table.iloc[3]
    assert result.jump_location.sel(y=row.y, x=row.x)[row.jump] == row.jump_location
    assert len(result.sel(y=row.y, x=row.x).cssd.jump_table()) == 1


def test_labels_units_and_settings_survive_a_store(tmp_path):
    array = NDVI.assign_coords(crs=((), 0, {"grid_mapping_name": "sinusoidal"}))
    array.attrs |= {"units": "m", "grid_mapping": "crs"}
    array.y.encoding["chunks"] = (3,)
    result = array.chunk(y=2).cssd.fit("time", bandwidth=np.inf, penalty=25)
    result.to_zarr(tmp_path / "result.zarr")
    stored = xr.open_zarr(tmp_path / "result.zarr")
    xr.testing.assert_identical(stored, result)
    assert (stored.fitted.units, stored.slope.units, stored.y.units) == ("m", "m/d", "m")
    assert stored[stored.n_jumps.grid_mapping].grid_mapping_name == "sinusoidal"
    assert stored.cssd_xr_format == 1
    assert json.loads(stored.cssd_xr_settings)["penalty"] == 25
    assert_allclose(stored.cssd.evaluate(NDVI.time, nu=1), result.slope)


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
@pytest.mark.parametrize("lazy", [False, True])
def test_calendars_survive_a_store(calendar, lazy, tmp_path):
    time = xr.date_range("2000-02-19", periods=20, calendar=calendar, use_cftime=True)
    array = xr.DataArray([np.zeros(20), np.arange(20) >= 10], {"s": [0, 1], "time": time})
    (array.chunk(s=1) if lazy else array).cssd.fit("time").to_zarr(tmp_path / "result.zarr")
    stored = xr.open_zarr(tmp_path / "result.zarr")
    expected = time[9].replace(hour=12)
    assert stored.jump_location.values[1, 0] == expected
    assert list(stored.cssd.jump_table().jump_location) == [expected]
    assert_allclose(stored.cssd.evaluate([expected]).values.ravel(), [0, 0.5], atol=1e-9)


def test_time_zones():
    time = pd.date_range("2020-03-20", periods=20, tz="Europe/Berlin")
    result = xr.DataArray(1.0 * (np.arange(20) >= 10), {"time": time}).cssd.fit("time")
    assert result.jump_location[0] == np.datetime64("2020-03-29T10:30")  # in UTC
    assert_allclose(result.cssd.evaluate(time), result.fitted)


def test_a_name_that_the_result_needs_steps_aside():
    with pytest.warns(UserWarning, match="'p_input'"):
        result = NDVI.rename(y="p").cssd.fit("time", **GIVEN)
    assert_array_equal(result.p_input, NDVI.y)


def test_progress(capsys):
    xr.testing.assert_identical(NDVI.cssd.fit("time", progress=True), NDVI.cssd.fit("time"))
    assert "100%" in capsys.readouterr().err


def test_a_result_cut_along_its_sites_is_not_evaluated():
    with pytest.raises(ValueError, match="whole series"):
        NDVI.cssd.fit("time").isel(time=slice(50)).cssd.evaluate("2011-01-01")
    with pytest.raises(ValueError, match="not a result"):
        NDVI.to_dataset().cssd.jump_table()


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"dim": "t"}, ValueError, "dim='t' is not a dimension"),
        ({"x": "date"}, ValueError, "not a coordinate"),
        ({"x": "y"}, ValueError, "must run along 'time'"),
        ({"vector_dim": "time"}, ValueError, "another dimension"),
        ({"penalty": -1}, ValueError, "penalty=-1"),
        ({"penalty": NDVI}, ValueError, "varies along 'time'"),
        ({"penalty": NDVI.y[:2]}, ValueError, "different labels"),
        ({"delta": [1, 2]}, ValueError, "delta has shape"),
        ({"jump_slots": 0}, ValueError, "jump_slots=0"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(keywords, error, message):
    with forbid_compute(), pytest.raises(error, match=message):
        NDVI.chunk().cssd.fit(**{"dim": "time"} | keywords)


def test_variables_of_a_dataset():
    rng = np.random.default_rng(0)
    loud = (1e4 * rng.normal(size=NDVI.shape) * xr.ones_like(NDVI)).assign_attrs(units="K")
    dataset = xr.Dataset({"ndvi": NDVI, "loud": loud, "area": NDVI.y * 2})
    alone = NDVI.cssd.fit("time")
    xr.testing.assert_identical(dataset.cssd.fit("time", var="ndvi"), alone)
    apart = dataset.cssd.fit("time")
    assert_array_equal(apart.fitted.sel(variable="ndvi"), alone.fitted)
    assert list(apart.variable_units) == ["1", "K"]
    with forbid_compute():
        shared = dataset.chunk(y=2).cssd.fit("time", shared_jumps=True)
    alike = dataset.where(NDVI.notnull()).cssd.fit("time", var=["ndvi", "loud"], shared_jumps=True)
    assert (alike.jump_index[..., 0] == alone.jump_index[..., 0]).mean() > 0.9
    first = shared.isel(jump=0)  # Where ndvi has a gap, any of its sites may get the jump.
    found = (first.jump_earliest < alone.jump_location) & (alone.jump_location < first.jump_latest)
    assert found.isel(jump=0).where(alone.n_jumps > 0).mean() > 0.9
    assert abs(shared.fitted.sel(variable="ndvi") - alone.fitted).mean() < 0.01
    assert_allclose(shared.noise.mean(["y", "x"]), [0.03, 1e4], rtol=0.1)
    with pytest.raises(ValueError, match="must name variables"):
        dataset.cssd.fit("time", var=["area"])


def test_date_text_is_local_time():
    time = pd.date_range("2020-01-01", periods=20, tz="America/Los_Angeles")
    result = xr.DataArray(1.0 * (np.arange(20) >= 10), {"time": time}).cssd.fit("time")
    assert_allclose(
        result.cssd.evaluate(["2020-01-10 11:00", "2020-01-10 13:00"]), [0, 1], atol=1e-9
    )
    assert_allclose(result.cssd.evaluate(result.time), result.fitted)


def test_undecoded_time_stays_plain_numbers(tmp_path):
    hours = xr.Variable("time", 24.0 * np.arange(120), {"units": "hours since 2000-01-01"})
    result = NDVI.assign_coords(time=hours).assign_attrs(units="K").cssd.fit("time")
    assert (result.bandwidth.units, result.slope.units) == ("h", "K/h")
    result.to_zarr(tmp_path / "result.zarr")
    decoded = xr.open_zarr(tmp_path / "result.zarr")
    assert_array_equal(decoded.bandwidth, result.bandwidth)
    with pytest.raises(ValueError, match="decode_times=False"):
        decoded.cssd.evaluate("2000-01-05")


def test_labels_of_parameters_are_never_ignored():
    def sweep(values, labels):
        return xr.DataArray(values, {"k": labels})

    with pytest.raises(ValueError, match="differ in their labels"):
        NDVI.cssd.fit("time", bandwidth=sweep([5, 50], [0, 1]), penalty=sweep([9, 30], [1, 0]))
    with pytest.raises(ValueError, match="a name that the result needs"):
        NDVI.cssd.fit("time", penalty=xr.DataArray([9, 30], dims="status"))
    with pytest.raises(ValueError, match="pass the map to fit"):
        NDVI.cssd.cross_validate("time", penalty=NDVI.x + 1)
    folds = xr.DataArray(np.arange(120) ** 2 % 7, {"time": NDVI.time})
    scores = [
        NDVI[0, 0].cssd.cross_validate("time", folds=f).cv_score for f in (folds, folds[::-1])
    ]
    xr.testing.assert_identical(*scores)

    array = NDVI.rename(x="p")
    with pytest.warns(UserWarning, match="'p_input'"):
        result = array.cssd.fit("time", penalty=array.p[::-1] + 9)
    assert_array_equal(result.penalty[0], array.p + 9)
    with pytest.warns(UserWarning, match="'p_input'"):
        shared = xr.Dataset({"a": array, "b": -array}).cssd.fit("time", shared_jumps=True)
    assert shared.fitted.dims == ("y", "p_input", "time", "variable")


def test_a_selected_result_tells_the_truth_or_refuses():
    result = NDVI.cssd.fit("time", bandwidth=200, penalty=9)
    table = result.cssd.jump_table()
    for part in result.where(result.n_jumps > 0), result.isel(jump=slice(1, None)):
        assert_array_equal(part.cssd.jump_table().jump_location, table.jump_location)
    binned = NDVI.groupby_bins("x", [-1, 60, 200]).first().cssd.fit("time")
    with_jumps = binned.x_bins.values[binned.n_jumps.any("y").values]
    assert set(binned.cssd.jump_table().x_bins) == set(with_jumps) != set()
    with pytest.raises(ValueError, match="needs the coordinate 'time'"):
        result.drop_vars("time").cssd.evaluate([5.0])
    with pytest.raises(TypeError, match="holds numbers"):
        result.cssd.evaluate(xr.DataArray([5.0]).chunk())
