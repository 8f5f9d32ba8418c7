"""A store holds what the accessor gives for the whole array."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from stores import GIVEN, assert_holds, ndvi_cube, status_chunks

import cssd_xr as cx
from cssd_xr.cube.layout import VARIABLES
from cssd_xr.jobs import executors
from cssd_xr.jobs.blocks import plan_blocks
from cssd_xr.jobs.progress import Progress
from cssd_xr.options.table import OF_ACCESSOR, OPTIONS

GRID = {"bandwidth": ["60D", "300D"], "penalty": [8, 30, np.inf]}


@pytest.fixture
def ndvi():
    array = ndvi_cube(4, 5, 60)
    array[0, 0] = np.nan
    return array


def test_the_docstring_names_every_option_of_the_job():
    own = [name for name, option in OPTIONS.items() if option.section not in OF_ACCESSOR]
    assert [name for name in own if name not in cx.run.__doc__] == []


@pytest.mark.parametrize(
    ("method", "keywords"),
    [
        ("fit", {}),
        ("fit", GIVEN | {"period": "365D", "robust": True, "jump_slots": 2}),
        ("fit", {"model": "constant", "n_jumps": 2, "min_size": 3}),
        ("fit", {"p": 0.5, "gamma": 0.01, "delta": np.linspace(1, 2, 60)}),
        ("fit", GIVEN | {"vector_dim": "x"}),
        ("cv", GRID | {"folds": np.arange(60) % 3}),
        ("cv", {"seed": 3}),
        ("path", {"max_jumps": 2}),
        ("path", {"penalty": (5, 50), "path_slots": 4}),
    ],
)
@pytest.mark.filterwarnings("ignore:Over a fifth")
def test_store_equals_the_accessor(ndvi, store, method, keywords):
    result = cx.run(ndvi, store, dim="time", method=method, block_size=3, **keywords)
    expected = getattr(ndvi.cssd, method.replace("cv", "cross_validate"))("time", **keywords)
    assert_holds(store, expected)
    assert result.attrs.keys() == expected.attrs.keys()
    assert len(status_chunks(store)) > 1


@pytest.mark.parametrize(
    "keywords",
    [
        GRID | {"pool": ["y", "x"]},
        {"pool": "y", "loss": "squared"},
        {"p": [0.01, 0.5], "gamma": [0.001, 0.1], "pool": "x"},
    ],
)
def test_pooling_over_blocks_makes_the_accessors_choice(ndvi, store, keywords):
    ndvi[3] = np.nan
    result = cx.run(ndvi, store, dim="time", method="cv", block_size=3, **keywords).compute()
    expected = ndvi.cssd.cross_validate("time", **keywords)
    xr.testing.assert_allclose(result.cv_best_score, expected.cv_best_score, rtol=1e-12)
    xr.testing.assert_equal(result.drop_vars("cv_best_score"), expected.drop_vars("cv_best_score"))


def test_pools_may_choose_different_numbers_of_jumps(store):
    rows = [
        [cx.datasets.steps(60, n_jumps=k, noise=0.1, seed=s).y for s in range(4)] for k in (0, 3)
    ]
    levels = xr.DataArray(rows, dims=["kind", "repeat", "t"])
    keywords = {"model": "constant", "n_jumps": [0, 1, 3], "pool": "repeat"}
    result = cx.run(levels, store, dim="t", method="cv", block_size=3, **keywords).compute()
    xr.testing.assert_allclose(result, levels.cssd.cross_validate("t", **keywords))
    assert result.n_jumps.values.tolist() == [[0] * 4, [3] * 4]


def test_maps_and_sweeps_of_parameters_follow_their_labels(ndvi, store):
    penalty = xr.DataArray([5.0, 10, 20, 400], {"y": ndvi.y})[::-1]
    keywords = {
        "penalty": penalty * xr.DataArray([1, 10], {"strictness": ["low", "high"]}),
        "bandwidth": xr.DataArray([50.0, 500.0], dims="bandwidth"),
    }
    cx.run(ndvi, store, dim="time", block_size=3, **keywords)
    assert_holds(store, ndvi.cssd.fit("time", **keywords))


@pytest.mark.parametrize("shared_jumps", [False, True])
@pytest.mark.filterwarnings("ignore:Over a fifth")
def test_several_variables(ndvi, store, shared_jumps):
    data = xr.Dataset({"ndvi": ndvi, "loss": 100 - 80 * ndvi[..., ::-1].variable, "other": ndvi})
    keywords = {"var": ["ndvi", "loss"], "shared_jumps": shared_jumps, **GIVEN}
    cx.run(data, store, dim="time", block_size=7, **keywords)
    assert_holds(store, data.cssd.fit("time", **keywords))


def test_delta_may_name_a_variable(ndvi, store):
    sigma = 0.02 + ndvi.fillna(0) / 50
    cx.run(xr.Dataset({"ndvi": ndvi, "sigma": sigma}), store, dim="time", delta="sigma", **GIVEN)
    assert_holds(store, ndvi.cssd.fit("time", delta=sigma, **GIVEN))


@pytest.mark.parametrize("part", [{"y": 1, "x": 2}, {"y": slice(0)}, {"time": slice(1)}])
def test_one_series_none_and_too_short_ones(ndvi, store, part):
    for _ in range(2):
        cx.run(ndvi.isel(part), store, dim="time", **GIVEN)
    assert_holds(store, ndvi.isel(part).cssd.fit("time", **GIVEN))


@pytest.mark.parametrize(
    "sites",
    [
        np.arange(60) * 0.5,
        pd.to_timedelta(np.arange(60), "h").as_unit("ns"),
        pd.date_range("2000", periods=60, freq="1001us", unit="ns"),
        xr.date_range("2000", periods=60, calendar="360_day", use_cftime=True),
    ],
    ids=["numbers", "durations", "nanoseconds", "360_day"],
)
def test_every_kind_of_site_is_stored_exactly(ndvi, store, sites):
    ndvi = ndvi.assign_coords(time=sites)
    cx.run(ndvi, store, dim="time", penalty=25, block_size=5)
    assert_holds(store, ndvi.cssd.fit("time", penalty=25))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_block_that_was_never_written_reads_as_missing(ndvi, store, calendar):
    ndvi = ndvi.convert_calendar(calendar)
    cx.run(ndvi, store, dim="time", block_size=5)
    for chunks in store.glob("*/c/1"):
        for chunk in [path for path in chunks.rglob("*") if path.is_file()]:
            chunk.unlink()
    row = xr.open_zarr(store).isel(y=1).compute()
    places = {"jump_location", "jump_earliest", "jump_latest"}
    for name in set(row) - places:
        np.testing.assert_array_equal(row[name], VARIABLES[name].missing, err_msg=name)
    unused = ndvi[0, 0].cssd.fit("time").jump_location.values[0]
    for name in places:
        np.testing.assert_array_equal(row[name], unused)


def test_keeping_some_variables(ndvi, store):
    jumps = cx.run(ndvi, store, dim="time", keep="jumps", **GIVEN)
    expected = ndvi.cssd.fit("time", **GIVEN)
    assert set(expected) - set(jumps) == {"fitted", "slope", "segment", "valid", "residual"}
    pd.testing.assert_frame_equal(
        jumps.cssd.jump_table(), expected.cssd.jump_table(), check_dtype=False
    )
    few = cx.run(ndvi, store, dim="time", keep=["fitted"], overwrite=True, **GIVEN)
    assert set(few) == {"fitted", "n_jumps", "status"}
    assert not (store / "noise").exists()


def test_float32_input_gives_float32_curves(ndvi, store):
    result = cx.run(ndvi.astype("f4"), store, dim="time", **GIVEN)
    expected = ndvi.astype("f4").cssd.fit("time", **GIVEN)
    assert [result[name].dtype for name in ("fitted", "slope", "jump_size")] == ["f4", "f4", "f8"]
    np.testing.assert_array_equal(result.fitted, expected.fitted.astype("f4"))


def test_text_labels_and_a_multiindex_survive(ndvi, store):
    stacked = ndvi.assign_coords(y=["007", "207.10", "Zürich", ""]).stack(pixel=["y", "x"])
    result = cx.run(stacked, store, dim="time", block_size=6, **GIVEN)
    assert result.indexes["pixel"].tolist() == stacked.indexes["pixel"].tolist()
    plain = xr.open_zarr(store)
    assert json.loads(plain.attrs["cssd_xr_multiindex"]) == {"pixel": ["y", "x"]}
    assert plain.y.values.tolist() == stacked.y.values.tolist()


def test_zoned_times_are_stored_as_utc(ndvi, store):
    zoned = ndvi.assign_coords(
        time=ndvi.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo")
    )
    cx.run(zoned, store, dim="time", **GIVEN)
    assert_holds(store, ndvi.cssd.fit("time", **GIVEN))


def test_a_name_that_the_result_needs_steps_aside(ndvi, store, caplog):
    result = cx.run(ndvi.rename(x="segment"), store, dim="time", block_size=3, **GIVEN)
    np.testing.assert_array_equal(result.n_jumps, ndvi.cssd.fit("time", **GIVEN).n_jumps)
    assert result.n_jumps.dims == ("y", "segment_input")
    assert "segment_input" in caplog.text


def test_the_active_client_does_the_work(ndvi, store):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    loopback |= {"worker_dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **loopback) as client:
        cx.run(ndvi.chunk(y=3, time=25).persist(), store, dim="time", block_size=4, **GIVEN)
        assert "run_task" in client.cluster.scheduler.task_prefixes
    assert_holds(store, ndvi.cssd.fit("time", **GIVEN))


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"penalti": 3}, TypeError, "Did you mean 'penalty'"),
        ({"folds": 3}, TypeError, "use method='cv'"),
        ({"method": "tune"}, ValueError, "fit, cv, path"),
        ({"dim": None}, ValueError, "dim is missing"),
        ({"dim": "t"}, ValueError, "not a dimension"),
        ({"penalty": -1}, ValueError, "out of range"),
        ({"p": 0.5, "penalty": 3}, ValueError, "two spellings"),
        ({"delta": "sigma"}, ValueError, "neither a number nor a variable"),
        ({"keep": "fited"}, ValueError, "Did you mean 'fitted'"),
        ({"block_size": 0}, ValueError, "at least 1"),
        ({"overwrite": "no"}, TypeError, "valid boolean"),
        ({"series": "id"}, ValueError, "applies to tables"),
        ({"workers": 1, "scheduler": "file.json"}, ValueError, "its own workers"),
        ({"penalty": xr.DataArray([1.0, 2.0], dims="y")}, ValueError, "has 2 values along 'y'"),
    ],
)
def test_a_bad_argument_is_refused_before_anything_is_written(
    ndvi, store, keywords, error, message
):
    with pytest.raises(error, match=message):
        cx.run(ndvi, store, **{"dim": "time"} | keywords)
    assert not store.exists()


@pytest.mark.parametrize(
    ("chunks", "shape"),
    [(None, (10, 100)), ({"y": 8, "x": 8}, (8, 100)), ({"y": 50, "x": 50}, (17, 50))],
)
def test_blocks_follow_the_chunks_of_the_input(chunks, shape):
    array = xr.DataArray(np.empty((100, 100, 2)), dims=["y", "x", "time"])
    blocks = plan_blocks(array if chunks is None else array.chunk(chunks), ["y", "x"], 1000)
    assert tuple(blocks.shape.values()) == shape


def test_tasks_are_made_only_as_room_appears():
    finished, ahead = [], []

    def tasks():
        for number in range(200):
            ahead.append(number - len(finished))
            yield executors.Task(finished.append, (number,), 1)

    with executors.start_executor({"threads": 2}) as executor:
        executors.run_tasks(executor, tasks(), Progress("", "", 0, 200, shown=False))
    assert sorted(finished) == list(range(200))
    assert max(ahead) < 2 * executors.TASKS_PER_THREAD


@pytest.mark.parametrize("more", [{}, {"false_alarm": 0.1, "algorithm": "dual", "penalty": None}])
def test_jumps_alone_are_those_of_the_whole_fit(ndvi, store, more):
    repeated = ndvi.isel(time=np.arange(2 * ndvi.sizes["time"]) // 2).isel(
        time=slice(None, None, -1)
    )
    jumps = cx.run(repeated, store, dim="time", keep="jumps", **GIVEN | more)
    whole = repeated.cssd.fit("time", **GIVEN | more)
    assert whole.n_jumps.sum() > 0
    for name in jumps:
        np.testing.assert_array_equal(jumps[name], whole[name], err_msg=name)


@pytest.mark.parametrize("family", ["poisson", "binomial", "lognormal"])
def test_trying_the_workers_raises_no_warning_about_made_up_values(store, family):
    y = np.random.default_rng(0).integers(0, 2, (3, 40)) + (family == "lognormal")
    for _ in range(2):  # Only a job that replaces a store tries them.
        result = cx.run(
            xr.DataArray(y, dims=["s", "t"]), store, dim="t", family=family, overwrite=True
        )
    assert (result.status == 1).all()
