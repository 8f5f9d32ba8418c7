"""Known jumps, false_alarm and the new columns, for many series and in jobs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import cssd_xr as cx
from cssd_xr.cli import main

NEW = [
    "jump_earliest",
    "jump_latest",
    "jump_pvalue",
    "jump_slope_stderr",
    "jump_change",
    "jump_kind",
]
LAST = [*NEW, "kind", "hints", "jump_duration"]
TIME = pd.date_range("2020-01-01", periods=120)
DATA = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 120)) + np.outer([0, 6, 9], np.arange(120) >= 80),
    {"station": ["A", "B", "C"], "time": TIME},
    name="height",
)
KNOWN = xr.DataArray(
    np.array([["2020-01-31", "2020-01-11"], ["NaT", "NaT"], ["NaT", "2020-02-10"]], "M8[s]"),
    {"station": ["C", "B", "A"], "jump": [0, 1]},
)
EXPECTED = [[40, -1, -1], [80, -1, -1], [10, 30, 80]]


def first_three(result):
    return result.jump_index[..., :3].values.tolist()


@pytest.mark.parametrize("lazy", [False, True])
def test_each_series_has_its_own_known_jumps(lazy):
    data, known = (array.chunk(station=2) if lazy else array for array in (DATA, KNOWN))
    assert first_three(data.cssd.fit("time", known_jumps=known)) == EXPECTED
    tuned = data.cssd.cross_validate("time", known_jumps=known, bandwidth=[90], penalty=[25])
    assert first_three(tuned) == EXPECTED
    path = data.cssd.path("time", known_jumps=known, max_jumps=1)
    assert path.n_jumps.values.tolist() == [[1, 2], [0, 1], [2, 3]]


@pytest.mark.parametrize("known", [["2020-01-11"], DATA.time[[10]], DATA.time[10]])
def test_a_list_holds_for_all(known):
    assert (DATA.cssd.fit("time", known_jumps=known).jump_index[:, 0] == 10).all()


def test_sites_that_differ_per_series_have_their_own_origin():
    sites = DATA.time + DATA.station.copy(data=pd.to_timedelta([0, 5, 9], "D"))
    result = DATA.cssd.fit("time", x=sites.rename("date"), known_jumps=["2020-01-21"])
    assert_array_equal(result.jump_index[:, 0], [20, 15, 11])


def test_false_alarm_may_be_swept_and_a_bad_value_fails_only_its_series():
    alarms = xr.DataArray([1e-300, 0.01, 7], dims="alarm")
    result = DATA.cssd.fit("time", false_alarm=alarms)
    assert result.n_jumps.values.tolist() == [[0, 0, -1], [0, 1, -1], [0, 1, -1]]
    alone = cx.fit(TIME, DATA[1], false_alarm=0.01)
    for name in *NEW, "penalty":
        assert_array_equal(np.ravel(result[name][1, 1])[:1], getattr(alone, name))


def test_the_table_ends_in_the_new_columns_and_filters_by_them():
    result = DATA.cssd.fit("time", known_jumps=KNOWN)
    assert list(result.cssd.jump_table())[-len(LAST) - 1 :] == ["jump_size_stderr", *LAST]
    strong = result.cssd.jump_table(max_pvalue=1e-4)
    assert strong[["station", "jump"]].values.tolist() == [["B", 0], ["C", 2]]
    with pytest.raises(ValueError, match="a chance from 0 to 1"):
        result.cssd.jump_table(max_pvalue=5)
    with pytest.raises(ValueError, match="needs jump_pvalue"):
        result.drop_vars(NEW).cssd.jump_table(max_pvalue=0.5)


def test_jumps_without_a_slot_have_no_pvalue_and_are_not_dropped_in_silence():
    result = DATA.cssd.fit("time", known_jumps=KNOWN, jump_slots=1)
    table = result.cssd.jump_table()
    assert table[NEW].isna().sum().tolist() == [2, 2, 2, 2, 0, 0]
    with pytest.warns(UserWarning, match="2 jumps have no p-value.*jump_slots"):
        assert len(result.cssd.jump_table(max_pvalue=1)) == 3


def test_a_label_keeps_its_name_and_the_new_column_gives_way():
    data = DATA.assign_coords(jump_pvalue=("station", [7, 8, 9]))
    table = data.cssd.fit("time").cssd.jump_table(max_pvalue=0.01)
    assert (list(table.jump_pvalue), list(table)[2 - len(LAST)]) == ([8, 9], "jump_pvalue_result")


def invoke(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_job_takes_a_table_of_series_and_dates(tmp_path, calendar):
    DATA.convert_calendar(calendar).to_netcdf(tmp_path / "in.nc")
    table, store = tmp_path / "log.csv", tmp_path / "out.zarr"
    rows = "Station,Date\nC,2020-01-31\nA,2020-02-10\nC,2020-01-11\nZ,2020-01-05\n"
    table.write_text(rows)
    job = "fit", tmp_path / "in.nc", store, "--dim=time", "--block-size=2", "--threads=1"
    job += "--known-jumps", table, "--false-alarm", 0.001
    assert "1 row(s) name no series of the input, such as station = Z" in invoke(*job).output
    assert xr.open_zarr(store).jump_index[2, :2].values.tolist() == [10, 30]
    header, *listed = invoke("jumps", store, "--max-pvalue", 1e-4).stdout.splitlines()
    assert header.split(",")[-len(LAST) :] == LAST
    assert [row.split(",")[-len(LAST) :][:2] for row in listed] == [
        ["2020-03-20T00:00:00", "2020-03-21T00:00:00"]
    ] * 2
    table.write_text(rows.replace("02-10", "02-11"))
    assert "made by another job: --known-jumps was" in invoke(*job).output
    table.write_text("Name,Date\nC,2020-01-31\n")
    assert "Add a column 'station'" in invoke(*job).output
    table.write_text("Station,When\nC,2020-01-31\n")
    assert "known jumps needs a column 'time'" in invoke(*job).output


def test_a_job_takes_lists_and_arrays(tmp_path):
    assert (
        first_three(cx.run(DATA, tmp_path / "a", dim="time", known_jumps=KNOWN, block_size=1))
        == EXPECTED
    )
    DATA.to_netcdf(source := tmp_path / "in.nc")
    (config := tmp_path / "job.toml").write_text(
        f"source = '{source}'\noutput = '{tmp_path / 'b'}'\ndim = 'time'\n"
        "known_jumps = [2020-01-11, '2020-01-31']"
    )
    invoke("run", config)
    invoke("fit", source, tmp_path / "c", "--dim=time", "--known-jumps", "2020-01-11,2020-01-31")
    for name in "bc":
        assert first_three(xr.open_zarr(tmp_path / name))[1] == [10, 30, 80]
    refused = invoke("cv", source, tmp_path / "d", "--dim=time", "--false-alarm=0.1")
    assert "it sets the penalty" in refused.output


def test_a_pooled_job_refits_with_the_weights_that_it_scored(tmp_path):
    keywords = {"bandwidth": [30, 90], "pool": "station", "known_jumps": KNOWN}
    stored = cx.run(DATA, tmp_path / "a", dim="time", method="cv", block_size=2, **keywords)
    direct = DATA.cssd.cross_validate("time", **keywords)
    for name in "sample_noise", "jump_pvalue", "fitted":
        assert_array_equal(stored[name], direct[name])
