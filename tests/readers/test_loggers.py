"""Tables as loggers and exports write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import cssd_xr as cx
from cssd_xr.cli import main

TIMES = pd.to_datetime(["2021-02-13 00:00", "2021-02-13 14:30", "2021-03-01 09:00"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("t.csv").write_text(text, encoding="utf-8")
    (array,) = cx.read("t.csv", **options).values()
    return array.squeeze()


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("Date,Time", "%F,%T"),
        ("Datum,Uhrzeit", "%d.%m.%Y,%H:%M"),
        ("date,hhmm", "%Y%m%d,%H%M"),
        ("date,hour,minute", "%F,%H,%M"),
        ("YY,MM,DD,hh,mn", "%Y,%m,%d,%H,%M"),
        ("day,month,year,hour,minute", "%d,%m,%Y,%H,%M"),
        ("a,b,c,e,f", "%Y,%m,%d,%H,%M"),
        ("year,doy,hhmm", "%Y,%j,%H%M"),
    ],
)
def test_columns_give_the_time_together(header, spelling):
    text = "\n".join([f"{header},v", *(f"{time:{spelling}},{k}" for k, time in enumerate(TIMES))])
    found = read(text, dim="time", date_columns=header.split(","))
    assert_array_equal(found.time, TIMES)
    assert_array_equal(found, [0, 1, 2])


def test_a_time_of_day_that_is_left_out_gets_a_warning_and_a_bad_one_an_error(caplog):
    read("Day,Clock,v\n2020-01-01,06:00,1\n2020-01-01,18:00,2\n", dim="Day", var="v")
    assert "date_columns=['Day', 'Clock']" in caplog.text
    with pytest.raises(ValueError, match=r"line 3.*no valid time"):
        read(
            "year,month,day,v\n2020,2,28,1\n2020,2,30,1\n",
            dim="t",
            date_columns=["year", "month", "day"],
        )


@pytest.mark.parametrize(
    ("spelling", "numbers"),
    [
        ("unix", TIMES.as_unit("s").astype(int)),
        ("unix_ms", TIMES.as_unit("ms").astype(int) * 1.0),
        ("%Y%m%d%H%M", TIMES.strftime("%Y%m%d%H%M").astype(int)),
        ("%Y%m%d%H%M%S", TIMES.strftime("%Y%m%d%H%M%S").astype(int)),
    ],
)
@pytest.mark.parametrize("source", ["t.csv", "t.nc"])
def test_times_as_numbers_stay_so_unless_their_format_is_given(spelling, numbers, source, caplog):
    data = xr.Dataset({"v": ("t", [1.0, 2, 3])}, {"t": np.array(numbers)})
    data.to_netcdf("t.nc"), data.to_dataframe().to_csv("t.csv")
    assert_array_equal(cx.read(source, "t").t, numbers)
    assert f"date_format={spelling!r}\n" in caplog.text
    assert_array_equal(cx.read(source, "t", date_format=spelling).t, TIMES)


def test_words_may_mean_missing_but_not_in_ids():
    found = read("id,t,v\nIce,1,ICE\nIce,2,-9\nIce,3,4\n", dim="t", series="id", nodata=["ice", -9])
    assert_array_equal(found, [np.nan, np.nan, 4])
    assert found.id == "Ice"


def test_a_heading_may_come_again():
    found = read("t,v\ns,mm\n1,5\nt,v\ns,mm\n2,6\n", dim="t")
    assert (found.values.tolist(), found.units) == ([5, 6], "mm")


@pytest.mark.parametrize(
    ("cell", "unit"), [("{} °C", "°C"), ("{}%", "%"), ("${}", "$"), ("{} m3/s", "m3/s")]
)
def test_a_unit_may_stand_in_every_cell(cell, unit):
    found = read(
        f"t,v,depth\n1,{cell.format(1.5)},10 cm\n2,,10 cm\n3,{cell.format(-2)},10 cm\n", dim="t"
    )
    assert_array_equal(found, [1.5, np.nan, -2])
    assert (found.units, found.depth) == (unit, "10 cm")


def test_different_units_in_a_column_are_refused():
    with pytest.raises(ValueError, match="is not a number"):
        read("t,v\n1,900 kB\n2,1.1 MB\n", dim="t", var="v")


def test_commands_take_a_name_with_a_comma_and_their_own_list_of_jumps():
    rows = [f"{name},{t},{9 * (t > 20) + t % 2}" for name in ("-5cm", "+a") for t in range(40)]
    Path("t.csv").write_text("\n".join(['id,t,"Temp, °C"', *rows]), encoding="utf-8")
    job = ["--dim", "t", "--series", "id", "--var", "Temp, °C"]
    for line in (
        ["fit", "t.csv", "a.zarr", *job],
        ["jumps", "a.zarr", "-o", "j.csv"],
        ["fit", "t.csv", "b.zarr", *job, "--known-jumps", "j.csv", "--penalty", "inf"],
    ):
        assert CliRunner().invoke(main, line).exit_code == 0
    assert_array_equal(xr.open_zarr("b.zarr").jump_index[:, 0], [21, 21])


def test_a_fit_along_sites_that_differ_says_how():
    Path("t.csv").write_text("id,t,v\na,1,1\na,2,1\nb,3,1\n")
    data = cx.read("t.csv", "t", series="id")
    for holder in data, data.v:
        with pytest.raises(ValueError, match="dim='sample' and x='t'"):
            holder.cssd.fit("t")
