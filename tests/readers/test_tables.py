"""The table reader: layouts, spellings and refusals."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cssd_xr.cli import main
from cssd_xr.cli.spelling import with_flags
from cssd_xr.readers.request import ReadOptions
from cssd_xr.readers.tables import is_table, read_table

CLEAN = "day,a,b\n2020-01-13,1.5,-2\n2020-02-03,,1234.25\n"
LONG = {"series": "id"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(*contents, dim="x", **options):
        paths = [tmp_path / f"t{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table([str(path) for path in paths], ReadOptions(dim, **options))

    return write_and_read


def test_suffixes():
    assert all(map(is_table, ["a.csv", "a.TSV.GZ", "s3://bucket/a.pq", "a.b.dat"]))
    assert not any(map(is_table, ["a.nc", "a.gz", "a.csv/b.zarr", "csv"]))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n", "\n\n,,\n", "\n# so\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", "|", " , ")),
        *(top + CLEAN for top in ("sep=,\n", "Levels, day, night\n\n", '# a "note\n', "# ")),
        *(CLEAN.replace(",,", f",{missing},") for missing in ("NA", "#N/A", "-", "null")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("day", " DAY").replace("-2\n", "−2\n"),
        "day;a;b\n13.01.2020;1,5;-2\n03.02.2020;;1.234,25",
        'day,a,b\n"Jan 13, 2020" ,+1.5,-2\n"February 3rd, 2020",,"1,234.25"\n',
        "day   a  b\n 1/13/2020  1.5\t-2\n 2/3/2020  NA  1'234.25\n",
    ],
)
def test_every_way_of_saving_gives_the_same_table(read, content):
    table = read(content, dim="day")
    assert table["value"].dims == ("series", "day")
    assert table["series"].values.tolist() == ["a", "b"]
    assert_array_equal(table["day"], np.array(["2020-01-13", "2020-02-03"], "M8[D]"))
    assert_array_equal(table["value"], [[1.5, np.nan], [-2, 1234.25]])


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ",")])
def test_floats_and_large_integers_are_exact(read, delimiter, mark):
    values = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-100, 100)
    rows = [f"{2**60 + row}{delimiter}{value!r}" for row, value in enumerate(values.tolist())]
    table = read("\n".join([f"x{delimiter}a", *rows]).replace(".", mark))
    assert table["x"].values.tolist() == [2**60 + row for row in range(200)]
    assert_array_equal(table["value"][0], values)


@pytest.mark.parametrize(
    ("cell", "date_format", "expected"),
    [
        ("2020-03-04T01:00:00+02:00", None, "2020-03-03T23:00"),
        ("3/14/2020 12:30:01.5 AM", None, "2020-03-14T00:30:01.5"),
        ("14 Mar 2020 1:00 PM -0130", None, "2020-03-14T14:30"),
        ("2020-03", None, "2020-03-01"),
        ("03/04/2020 06:00", "%d/%m/%Y", "2020-04-03T06:00"),
        ("20200304", "%Y%m%d", "2020-03-04"),
    ],
)
def test_dates(read, cell, date_format, expected):
    assert read(f"x,a\n{cell},1\n", date_format=date_format)["x"][0] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,a\n1,1.234\n", {}, 1.234),
        ("x;a\n1;1.234\n", {"decimal": ","}, 1234),
        ("x;a\n1;1.234\n", {"decimal": "."}, 1.234),
        ("x;a;b\n1;1.234;0,5\n", {}, 1234),
        ('x,a,b\n1,"1,234",0.5\n', {}, 1234),
    ],
)
def test_decimal_mark(read, content, options, expected):
    assert read(content, **options)["value"][0, 0] == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,a\n1,1\n\n2,oops\n3,3\n", {}, "line 4, column 'a': 'oops' is not a number"),
        ('x,a,b\n1,1,"two\nlines"\n2,oops,c\n', {}, "line 4, column 'a'"),
        ("x,a\n03/04/2020,1\n", {}, "date_format='%d/%m/%Y' or date_format='%m/%d/%Y'"),
        ("x,a\n2020-01-01,1\ntoday,2\n", {}, "line 3, column 'x': 'today'"),
        ("x,a\n2020-01-01T00:00Z,1\n2020-01-02T00:00,1\n", {}, "line 3.*no time zone"),
        ("x;a\n1;1.234\n", {}, "decimal="),
        ('x,a\n1,"1,234"\n', {}, "decimal="),
        ("x,a\n1,1,5\n", {}, "line 2: 3 cells under 2"),
        ('x,a,b\n1,1,"open\n2,2,c\n', {}, "line 2: a quotation mark"),
        ("x,a,a\n1,2,3\n", {}, "repeats 'a'"),
        ("t,a\n1,2\n", {}, "no column 'x'.*'t', 'a'"),
        ("x:a\n1:2\n", {}, "delimiter="),
        ("x,a\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"x,\xe9\n1,2\n", {"encoding": "utf-8"}, "encoding="),
        ("id,x,a,b\ns,1,2,3\n", LONG, "var= among 'a', 'b'"),
        ("id,x,a\n,1,2\n", LONG, "line 2.*no id"),
        (f"id,x,a\ns,1,2\ns,{2**53 + 1},2\nt,1,2\n", LONG, "subtract an origin"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(content, **options)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,a,note\n1,2,fine\n", "left out the non-numeric 'note'"),
        (",x,a\n0,1,2\n", "column 1, which has no name"),
        ("x,a\n1,2\n#2,3\n", "start with #, from line 3"),
        ("x,a,b\n1,2,3\n2,3\n", "end early, from line 3"),
        ("x,a\n1,2\n,3\n", "gives no site"),
        ("x,a\n20200131,2\n", "date_format='%Y%m%d'"),
        ("x,a\n01.02.2020,2\n", "day first"),
        ("x\ta\n1\t1.234\n", "decimal="),
        ("x,Zürich\n1,2\n".encode("cp1252"), "'Zürich'; pass encoding="),
    ],
)
def test_omissions_and_assumptions_are_reported(read, caplog, content, message):
    read(content)
    assert message in caplog.text


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("x,a\n03/04/2020,1\n", "pass --date-format %d/%m/%Y or --date-format %m/%d/%Y"),
        ("x;a\n1;1.234\n", "pass --decimal . or --decimal ,"),
        ("x:a\n1:2\n", "check --dim, or pass --delimiter"),
        ("1,2\n3,4\n", "as in --dim 0 and --var 1"),
    ],
)
def test_the_advice_becomes_flags_on_the_command_line(read, content, advice):
    with pytest.raises(ValueError) as refusal:
        read(content)
    assert with_flags(str(refusal.value), main.commands["fit"]).endswith(advice)


def test_wide_selection_and_extra(read):
    table = read("x,A,b,sd\n1,2,3,4\n", var=["a"], extra=["sd"])
    assert table["series"].values.tolist() == ["a"]
    assert table["value"].values.tolist() == [[2]]
    assert table["sd"].dims == ("x",)


def test_long_table_with_shared_sites(read):
    table = read("id,x,a,sd\n#2,1,5,1\n#1,1,6,2\n#2,2,7,3\n#1,2,8,4\n", extra=["sd"], **LONG)
    assert table["a"].dims == ("id", "x")
    assert table["id"].values.tolist() == ["#2", "#1"]
    assert_array_equal(table["a"], [[5, 7], [6, 8]])
    assert_array_equal(table["sd"], [[1, 3], [2, 4]])


def test_long_files_are_joined_and_padded(read):
    table = read("id,x,a\n207.10,9,1\n007,5,2\n", "X;ID;a\n1;NA;3,5\n2;207.10;4\n", **LONG)
    assert table["id"].values.tolist() == ["207.10", "007", "NA"]
    assert table["x"].dims == ("id", "sample")
    assert_array_equal(table["x"], [[9, 2], [5, np.nan], [1, np.nan]])
    assert_array_equal(table["a"], [[1, 4], [2, np.nan], [3.5, np.nan]])


def test_a_row_without_a_site_makes_no_series(read):
    table = read(f"id,x,a\n,,mm\ns,{2**60 + 1},2\nTotal,,2\n", **LONG)
    assert table["id"].values.tolist() == ["s"]
    assert table["x"].values.tolist() == [2**60 + 1]


def test_spreadsheet_day_numbers_are_reported(read, caplog):
    assert read("date,a\n43861,2\n", dim="date")["date"] == 43861
    assert "day numbers" in caplog.text


def test_each_file_is_a_series(read):
    table = read("x,a\n2020-01-01,1\n", "x,a\n2020-01-01,2\n2020-01-02,3\n")
    assert table["file"].values.tolist() == ["t0", "t1"]
    assert_array_equal(table["x"][0], np.array(["2020-01-01", "NaT"], "M8[D]"))


def test_large_padding_is_lazy(read):
    rows = [f"long,{x},{x}" for x in range(5000)] + [f"{n},1,{n}" for n in range(1000)]
    table = read("\n".join(["id,x,a", *rows]), **LONG)
    assert table["a"].chunks and table["x"].chunks
    assert_array_equal(table["x"][0], np.arange(5000))
    assert_array_equal(table["a"][1:, 0], np.arange(1000))
    assert table["a"].count() == 6000


def test_parquet(read):
    times = pd.date_range("2020-01-01", periods=2, tz="Asia/Tokyo", name="x")
    frame = pd.DataFrame({"id": pd.Categorical(["007"] * 2), "a": np.float32([1, 2])}, index=times)
    table = read(frame.to_parquet(), **LONG)
    assert table["id"].values.tolist() == ["007"]
    assert table["x"][0] == np.datetime64("2019-12-31T15:00")
    assert table["a"].dtype == np.float32
    ranged = pd.DataFrame({"a": [1, 2]}, index=pd.RangeIndex(5, 7, name="x"))
    assert_array_equal(read(ranged.to_parquet())["x"], [5, 6])


@pytest.mark.parametrize(
    ("pattern", "options", "shape"),
    [
        ("us_employment.csv", {"dim": "month"}, (23, 120)),
        ("gnss_japan/*.csv", {"dim": "time", "var": ["lon", "lat"]}, (9, 4174)),
        ("copy_number.csv.gz", {"dim": "position", "series": "sequence"}, (233, 43628)),
    ],
)
def test_real_records(records, pattern, options, shape):
    table = read_table(sorted(map(str, records.glob(pattern))), ReadOptions(**options))
    assert {variable.shape for variable in table.data_vars.values()} == {shape}
