"""Workbooks, columns of dates, units rows, tables without a header, and what labels a series."""

import datetime
import gzip
import tracemalloc
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import cssd_xr as cx
from cssd_xr.readers.tables import opening

DAYS = np.array(["2020-01-13", "2020-02-03", "2020-02-14"], "M8[D]")
ROWS = "2020-01-13,1.5\n2020-02-03,\n2020-02-14,-2\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, dim="time", name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cx.read(tmp_path / name, dim, **options)

    return write_and_read


def assert_is_the_series(data, dim="time"):
    assert_array_equal(data[dim], DAYS)
    assert_array_equal(data["value"], [[1.5, np.nan, -2]])


@pytest.mark.parametrize("name", ["a.tenv3", "a.pos", "a.log.gz", "a.001", "a", "a.xls"])
def test_text_under_any_suffix(read, tmp_path, name):
    content = f"time,level\n{ROWS}".encode()
    assert_is_the_series(read(gzip.compress(content) if "gz" in name else content, name=name))
    assert_is_the_series(cx.read(tmp_path, "time"))


@pytest.mark.parametrize(
    ("top", "units"),
    [
        ("time,level\nUTC,m\n", "m"),
        ("time,level\n,[m s-1]\n", "m s-1"),
        ("time,level\nyyyy-mm-dd,1\n", "1"),
        ("time,level\nUTC+1,m3/s\n", "m3/s"),
        ('"TOA5","CR1000","1234"\n"time","level"\n"TS","Deg C"\n"","Avg"\n', "Deg C"),
        ("# USGS\ntime,level\n20d,14n\n", None),
    ],
)
def test_units_rows_and_logger_headers(read, top, units):
    assert_is_the_series(data := read(top + ROWS))
    assert data["value"].attrs.get("units") == units


def test_units_that_differ(read, tmp_path):
    table = "t,a,b\ns,m,K\n1,2,3\n2,3,4\n"
    assert read(table, "t").series_units.values.tolist() == ["m", "K"]
    assert read(table, "t").t.attrs == {"units": "s"}
    assert read(table, "t", shared_jumps=True).b.attrs == {"units": "K"}
    (tmp_path / "other.csv").write_text(table.replace("m,", "cm,"))
    with pytest.raises(ValueError, match="'a' is in 'm', but in 'cm'"):
        cx.read(tmp_path, "t", var="a")


def test_a_first_row_with_a_value_is_not_taken_for_units(read):
    with pytest.raises(ValueError, match="line 2, column 'time'"):
        read(f"time,level\nsoon,3\n{ROWS}")


@pytest.mark.parametrize("top", ["", "# made by hand\n\n", "Levels at the well\n", "day,level\n"])
def test_no_header(read, top):
    assert_is_the_series(read(top + ROWS, "0", var="1"), "0")


@settings(max_examples=60)
@given(
    st.lists(st.lists(st.integers(0, 3), min_size=3, max_size=3), min_size=2, max_size=5),
    st.sampled_from([",", ";", "\t", "  "]),
    st.integers(0, 2),
)
def test_no_row_of_numbers_is_lost_to_a_header(tmp_path_factory, rows, delimiter, column):
    path = tmp_path_factory.getbasetemp() / "bare.txt"
    path.write_text("\n".join(delimiter.join(map(str, row)) for row in rows))
    is_header = rows[0] in ([0, 1, 2], [1, 2, 3]) and column in rows[0]
    found = cx.read(path, str(column))[str(column)].values.tolist()
    place = rows[0].index(column) if is_header else column
    assert found == [row[place] for row in rows[is_header:]]


@pytest.mark.parametrize(
    "spelling",
    ["%Y%m%d", "%Y-%m-%d", "D%Y%m%d", "X%Y.%m.%d", "%m/%d/%y", "%d %b %Y", "ndvi_%Y_%m_%d"],
)
@pytest.mark.parametrize("series", ["pid", None])
def test_one_column_per_date(read, spelling, series):
    header = ",".join(pd.DatetimeIndex(DAYS).strftime(spelling))
    data = read(f"Points\npid,latitude,{header}\n007,50.5,1.5,,-2\nb,51,4,5,6\n", series=series)
    (array,) = data.values()
    assert_array_equal(array, [[1.5, np.nan, -2], [4, 5, 6]])
    assert_array_equal(data.time, DAYS)
    assert data[series or "series"].values.tolist() == ["007", "b"]
    assert data.latitude.values.tolist() == [50.5, 51]


def test_columns_of_years_and_of_several_variables(read, tmp_path):
    data = read("name,code,1990,1991,1992\nAruba,ABW,1,2,3\n", "year", series="code", var="gdp")
    assert data.gdp.sel(code="ABW", year=1991) == 2
    header = ",".join(f"{name}_{day}" for name in ("ndvi", "qa") for day in DAYS)
    assert_array_equal(read(f"id,{header}\na,1,2,3,0,1,0\n", mask="qa").ndvi, [[1, np.nan, 3]])
    (tmp_path / "more.csv").write_text(f"id,{header}\nb,4,5,6,0,0,0\n")
    assert cx.read(tmp_path, "time", series="id", var="ndvi").ndvi.sel(id="b").sum() == 15
    with pytest.raises(ValueError, match="several rows have the id 'a'"):
        read(f"id,{header}\na,1,2,3,0,1,0\na,1,2,3,0,1,0\n", series="id")
    with pytest.raises(ValueError, match="did you mean 'month'"):
        read("month,2001,2002,2003\n1,1,2,3\n", "moth")


def test_a_workbook(tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["Measured by the well's logger"])
    for name in "levels", "copy":
        sheet = book.create_sheet(name)
        for row in [["Well 7"], [], [None, "time", "level"], [None, None, "m"]]:
            sheet.append(row)
        for day, level in zip(DAYS.tolist(), [1.5, "#N/A", -2], strict=True):
            sheet.append([None, day, level])
    book.save(tmp_path / "book.xlsx")
    (tmp_path / "~$book.xlsx").write_text("")
    assert_is_the_series(data := cx.read(tmp_path, "time"))
    assert data["value"].units == "m"
    assert "read the sheet 'levels', and left out 'copy'" in caplog.text
    with pytest.raises(ValueError, match="no column 'day'"):
        cx.read(tmp_path, "day")


def test_an_old_workbook(tmp_path):
    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YY")
    sheet = book.add_sheet("levels")
    sheet.write(0, 0, "time"), sheet.write(0, 1, "level")
    for row, (day, level) in enumerate(zip(DAYS.tolist(), [1.5, "", -2], strict=True), start=1):
        sheet.write(row, 0, day, as_date), sheet.write(row, 1, level)
    book.save(tmp_path / "book.xls")
    assert_is_the_series(cx.read(tmp_path / "book.xls", "time"))


def test_a_workbook_counts_as_unpacked_and_a_damaged_one_is_named(read, tmp_path, monkeypatch):
    days = [datetime.datetime(2020, 1, day) for day in range(1, 29)]
    pd.DataFrame(np.ones((200, 28)), columns=days).to_excel(path := tmp_path / "wide.xlsx")
    assert cx.read(path, "time")["value"].shape == (200, 28)
    with pytest.raises(ValueError, match=r"cut\.xlsx: cannot be read as an Excel workbook"):
        read(path.read_bytes()[:3000], name="cut.xlsx")
    monkeypatch.setattr(opening, "MOST_TABLE_BYTES", 2 * path.stat().st_size)
    with pytest.raises(ValueError, match=r"wide\.xlsx.*the limit is"):
        cx.read(path, "time")


def test_a_gzip_file_is_measured_before_it_fills_memory(read, monkeypatch):
    monkeypatch.setattr(opening, "_TRUSTED_BYTES", 10)
    assert_is_the_series(read(gzip.compress(f"time,level\n{ROWS}".encode())))
    monkeypatch.setattr(opening, "MOST_GZIP_BYTES", 2**27)
    bomb = gzip.compress(b"1,2\n" * 2**20) * 40
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"table\.csv: it unpacks to more than"):
        read(bomb)
    assert tracemalloc.get_traced_memory()[1] < 2**25
    tracemalloc.stop()


def test_ids_that_look_alike(read, caplog):
    ids = ["Zürich", unicodedata.normalize("NFD", "Zürich"), "Bad Ems", "bad  ems"]
    data = read(
        "id,t,a\n" + "".join(f"{id},{t},{t}\n" for t, id in enumerate(ids)), "t", series="id"
    )
    assert data.id.values.tolist() == ["Zürich", "Bad Ems", "bad  ems"]
    assert "'Bad Ems' and 'bad  ems' differ only in case or spaces" in caplog.text


def test_constant_columns_become_the_last_columns_of_the_jumps(tmp_path, store):
    rows = [
        f"{name},{t},{level * (t > 9)},{'' if t else level + 0.5},0{level},{name} hill,{t % 2}"
        for name, level in (("a", 1), ("b", 2))
        for t in range(20)
    ]
    (tmp_path / "long.csv").write_text("\n".join(["id,t,v,lat,zip,site name,odd", *rows]))
    job = {"dim": "t", "series": "id", "mask": "odd", "model": "constant", "n_jumps": 1}
    table = cx.run(tmp_path / "long.csv", store, **job).cssd.jump_table()
    assert list(table)[:2] == ["id", "jump"]
    assert table.drop(columns=table.loc[:, "jump_change":].columns).iloc[1, -3:].to_dict() == {
        "lat": 2.5,
        "zip": "02",
        "site name": "b hill",
    }


def test_a_wide_table_still_fits_its_constant_numbers(read):
    table = "t,site,height,a\n1,HUSB,5,1\n2,HUSB,5,2\n"
    assert read(table, "t").series.values.tolist() == ["height", "a"]
    assert (read(table, "t", var="a").height, read(table, "t").site) == (5, "HUSB")


def test_flags_as_words(read):
    table = "t,a,state,bad\n1,1,A,false\n2,2,E,TRUE\n3,3,,\n"
    for options in {"mask": "state", "mask_values": "e"}, {"mask": "bad"}:
        assert_array_equal(read(table, "t", **options)["value"], [[1, np.nan, 3]])


def test_a_date_that_is_in_order_either_way_is_day_first(read, caplog):
    assert read("t,a\n01JUN16,1\n01JUN17,2\n", "t").t[0] == np.datetime64("2016-06-01")
    assert "read as 2016, on 1 June" in caplog.text
    assert read("t,a\n01JUN16:06:30,1\n", "t", date_format="%y%b%d").t[0] == np.datetime64(
        "2001-06-16T06:30"
    )


def test_the_gnss_station(records):
    data = cx.read(records / "HUSB.tenv3", "YYMMMDD", var=["__east(m)", "____up(m)"])
    assert data.YYMMMDD.dt.strftime("%F")[[0, -1]].values.tolist() == ["2001-06-16", "2023-06-05"]
    assert (data["value"].shape, data.site) == ((2, 6804), "HUSB")


@pytest.mark.parametrize("header", ["2019Q4,2020Q1,2020Q2", "2019_10,2020_1,2020_4"])
def test_columns_of_quarters_and_months(read, header):
    data = read(f"id,{header}\na,1,:,3\n")
    assert data.time.dt.strftime("%Y-%m").values.tolist() == ["2019-10", "2020-01", "2020-04"]
    assert_array_equal(data["value"], [[1, np.nan, 3]])
    with pytest.raises(ValueError, match="no column 'pid'"):
        read(f"id,{header}\na,1,:,3\n", series="pid")


@pytest.mark.parametrize(("site", "spelling"), [(198011, "%Y%m"), (1980113018, "%Y%m%d%H")])
def test_numbers_that_may_be_dates_get_advice(read, caplog, site, spelling):
    read(f"time,a\n{site},1\n")
    assert caplog.text.rstrip().endswith(f"date_format={spelling!r}")
