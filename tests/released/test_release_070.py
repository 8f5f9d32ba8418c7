"""All that version 0.7.0 offered, found and stored is still there. Never write its files again."""

import copy
import io
import json
import shutil
from ast import literal_eval

import added_in_070 as added
import interface
import numpy as np
import old_pickles
import old_states
import old_stores
import pandas as pd
import pytest
import xarray as xr
from artists import close_figures, jump_lines  # noqa: F401
from exact_fits import of_fit
from old_stores import command
from records import HERE, assert_kept, assert_table_kept, plain, read
from samples import gappy, scenes

import cssd_xr as cx


def released(name):
    return read(f"{added.FOLDER}/{name}")


INTERFACE = released("interface") | released("layouts")
OPTIONS, RESULTS, PARAMS = map(released, ("options", "exact_fits", "params"))
STORES, JOBS, TABLES = map(released, ("old_stores", "jobs", "tables"))
STATES, PICKLES = map(released, ("states", "pickles"))


@pytest.mark.parametrize("part", INTERFACE)
def test_nothing_is_lost_or_changed(part):
    assert_kept((added.PARTS | added.LAYOUTS)[part](), INTERFACE[part], part)


@pytest.mark.parametrize(("part", "sign"), [("signatures", "default"), ("commands", "optional")])
def test_nothing_new_is_required(part, sign):
    now = added.PARTS[part]()
    for caller, parameters in INTERFACE[part].items():
        assert {name for name, facts in now[caller].items() if sign not in facts} <= set(parameters)


@pytest.mark.parametrize("method", OPTIONS)
def test_each_option_of_a_job_is_a_keyword_a_config_key_and_a_flag(method, tmp_path):
    earlier = read("0.2.0/options")[method]  # which have their own test
    endings = {
        f"{name}={value!r} as a {way}": ending
        for name, values in OPTIONS[method].items()
        for value in values
        if value not in earlier.get(name, [])
        for way, ending in interface.refusals(method, name, value, tmp_path).items()
    }
    assert endings
    assert [case for case, text in endings.items() if "there is no such file" not in text] == []


@pytest.mark.parametrize(
    ("method", "keywords"),
    [
        ("fit", {"bandwidth": 80, "penalty": 15}),
        ("cross_validate", {"bandwidth": [80], "penalty": [15]}),
        ("path", {"bandwidth": 80, "max_jumps": 1}),
        ("monitor", {}),
    ],
)
def test_a_dataset_takes_every_keyword_of_a_data_array(method, keywords):
    signature = INTERFACE["signatures"][f"DataArray.cssd.{method}"]
    defaults = {
        key: literal_eval(each["default"]) for key, each in signature.items() if key != "dim"
    }
    level = gappy(2, 40)
    result = getattr(level.to_dataset().cssd, method)("time", var="level", **defaults | keywords)
    assert result.identical(getattr(level.cssd, method)("time", **keywords))


def test_maps_scores_and_a_single_fit_take_every_filter():
    result, filters = scenes().cssd.fit("time", **added.GIVEN), dict(added.FILTERS)
    labels = pd.DataFrame({"y": 0, "x": [0, 30, 60], "earliest": "2020", "latest": "2021-06"})
    assert len(result.cssd.jump_table(**filters)) == 3
    assert result.cssd.maps(**filters).n_jumps.sum() == 3
    assert result.cssd.score(labels, **filters).hits == 3
    del filters["min_patch"]
    assert len(cx.fit(scenes().time, scenes()[0, 0], **added.GIVEN).jump_table(**filters)) == 1


def test_what_is_learnt_suits_a_fit_and_its_score():
    learnt = added.learnt()
    score = gappy(4).cssd.fit("time", **learnt.params).cssd.score(added.LABELS, **learnt.filters)
    assert score.f1 == pytest.approx(learnt.grid.f1[learnt.grid.chosen].item())


def test_a_config_that_learn_wrote_runs_and_filters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(HERE / added.FOLDER / "learnt.toml", tmp_path)
    gappy(4).to_netcdf("level.nc")
    command("run", "learnt.toml")
    table = pd.read_csv(io.StringIO(command("jumps", "learnt.zarr", "--filters", "learnt.toml")))
    expected = gappy(4).cssd.fit("time", **added.GIVEN).cssd.jump_table()
    expected = expected[expected.jump_change <= -2]
    assert table.jump_index.tolist() == expected.jump_index.tolist() != []


@pytest.mark.parametrize("case", RESULTS | added.CASES)
def test_an_exact_result_is_the_released_one(case):
    assert_kept(added.CASES[case](), RESULTS[case], case)


@pytest.mark.parametrize("case", PARAMS)
def test_released_params_stay_valid(case):
    (x, y, keywords), params = added.FITS_WITH_PARAMS[case], dict(PARAMS[case])
    assert [key for key in cx.fit(x, y, **keywords).params if key in params] == list(params)
    now = plain(cx.fit(x, y, **params).params)
    if params["algorithm"] == "beam":  # The default's search may gain a successor.
        del params["algorithm"]
    assert_kept(now, params, case)


@pytest.mark.parametrize("name", STORES)
def test_a_store_opens_whole(name):
    assert_kept(added.contents(name), STORES[name])


@pytest.mark.parametrize("name", JOBS)
def test_the_store_of_a_job_opens_whole(name):
    assert_kept(old_stores.contents(f"{added.FOLDER}/{name}"), JOBS[name]["contents"])
    assert_kept(old_stores.info(f"{added.FOLDER}/{name}"), JOBS[name]["info"], ordered=False)


@pytest.mark.filterwarnings("ignore:rmse and slope_stderr need the variable residual")
@pytest.mark.parametrize("name", TABLES)
def test_the_tables_of_every_release_keep_their_values(name):
    now = added.tables(name)
    for kind, table in TABLES[name].items():
        assert_table_kept(now[kind], table)


def test_a_saved_state_goes_on():
    state = xr.load_dataset(added.path("state"))
    assert not state.n_alerts.any()
    alerts = state.cssd.update(added.LATER).cssd.alert_table()
    assert alerts[["y", "x", "alert"]].values.tolist() == [[30, 30, 2]]


def test_the_store_of_the_command_goes_on(tmp_path):
    store = shutil.copytree(added.path("monitor"), tmp_path / "monitor.zarr")
    assert len(command("jumps", store).splitlines()) == 1
    added.monitor(added.NDVI, store)
    assert pd.read_csv(io.StringIO(command("jumps", store)))[["y", "x"]].values.tolist() == [
        [30, 30]
    ]


def assert_same_alerts(now, then, name):
    """A better filter may move the size of a change, by less than a tenth of the noise.

    Each series now has the date of its own latest sample, and not that of the latest of all. In the
    pooled state, a loss that deepens is confirmed one sample sooner.
    """
    then, has = copy.deepcopy(then), old_states.samples(name, 0, None).notnull()
    has = has.all("band") if "band" in has.dims else has
    until = has.time[has.cumsum("time").argmax("time")].transpose("y", "x")
    then["variables"]["monitored_until"] = np.datetime_as_string(until.values, "s").tolist()
    if name == "pooled":
        then = json.loads(json.dumps(then).replace("2020-09-25T00:00:00", "2020-09-15T00:00:00"))
    for part, values in then.items():
        sizes = {name for name in values if "change" in name}
        assert_kept(now[part], {k: v for k, v in values.items() if k not in sizes}, part)
        for name in sizes:
            np.testing.assert_allclose(now[part][name], values[name], rtol=0, atol=0.025)


@pytest.mark.parametrize("name", STATES)
def test_a_state_in_netcdf_opens_whole_and_raises_the_released_alerts(name):
    state = xr.load_dataset(old_states.path(name, "nc"))
    assert_kept(old_states.contents(state), STATES[name]["nc"]["saved"])
    state = state.cssd.update(old_states.samples(name, old_states.SAVED, None))
    assert_same_alerts(old_states.contents(state), STATES[name]["nc"]["updated"], name)


@pytest.mark.parametrize("name", STATES)
def test_a_state_in_a_store_opens_whole_and_raises_the_released_alerts(name, tmp_path):
    store = shutil.copytree(old_states.path(name, "zarr"), tmp_path / "state.zarr")
    assert_kept(old_states.stored(store), STATES[name]["zarr"]["saved"])
    old_states.run(name, store, None)
    assert_same_alerts(old_states.stored(store), STATES[name]["zarr"]["updated"], name)


def as_promised(contents):
    """`corrected` estimates the steps anew by the default's model, which may get better.

    So of that only the gaps count, and the last value, which it leaves as it is.
    """
    if not isinstance(contents, dict):
        return contents
    kept = {key: as_promised(value) for key, value in contents.items()}
    if "corrected" in kept:
        values = np.array(kept["corrected"], float)
        kept["corrected"] = {"gaps": np.isnan(values).tolist(), "last": values[-1]}
    return kept


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_loads_whole(name):
    assert_kept(as_promised(old_pickles.contents(name)), as_promised(PICKLES[name]), name)


def test_the_jumps_of_a_pickle_are_steps():
    assert (
        list(old_pickles.loaded("vector").jump_duration)
        == [0] * old_pickles.loaded("vector").n_jumps
    )


def test_a_pickle_loads_as_the_public_class():
    assert isinstance(old_pickles.loaded("default"), cx.Fit)
    assert isinstance(old_pickles.loaded("cv"), cx.CrossValidation)
    assert type(old_pickles.loaded("path")) is type(old_pickles.CALLS["path"]())


@pytest.mark.parametrize("name", ["exact", "used", "count", "calendar"])
def test_a_pickled_exact_fit_is_that_of_today(name):
    assert_kept(of_fit(old_pickles.CALLS[name]()), of_fit(old_pickles.loaded(name)))


def test_a_pickled_fit_is_drawn():
    ax = old_pickles.loaded("default").plot()
    np.testing.assert_allclose(jump_lines(ax), PICKLES["default"]["jump_location"])
