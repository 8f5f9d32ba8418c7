"""The commands, as a user types them."""

import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.image import imread
from stores import loaded

import cssd_xr as cx
from cssd_xr import plotting
from cssd_xr.cli import main
from cssd_xr.cube import result as regions
from cssd_xr.kernels.compiler import notice
from cssd_xr.options.table import OPTIONS

PROJECT = Path(__file__).parents[2]
NDVI = cx.datasets.cube(4, 5, 60).ndvi.assign_coords(time=lambda a: a.time.astype("M8[ns]"))
FIT = "fit cube.nc out.zarr --dim time --bandwidth 200D --penalty 25"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NDVI.to_netcdf("cube.nc")


def cssd_xr(line, *arguments, code=0):
    """Run a command line. `{}` stands for each of the further arguments."""
    values = map(str, arguments)
    words = [next(values) if word == "{}" else word for word in line.split()]
    outcome = CliRunner().invoke(main, words, catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome


def jump_table(store="out.zarr"):
    return pd.read_csv(io.StringIO(cssd_xr(f"jumps {store}").stdout), dtype=str)


@pytest.mark.parametrize("command", [[], ["cv"]])
def test_help_imports_nothing_slow(command):
    line = [sys.executable, "-m", "cssd_xr", *command, "--help"]
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run(line, env=environment, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert done.stdout.startswith("Usage: cssd-xr") and "click" in imported
    assert not imported & {"numpy", "pandas", "xarray", "numba", "dask", "pydantic", "fsspec"}


@pytest.mark.parametrize(
    ("line", "method", "keywords"),
    [
        ("fit --delta 0.03 --no-robust", "fit", {"delta": 0.03, "robust": False}),
        ("fit --model linear --n-jumps 1", "fit", {"model": "linear", "n_jumps": 1}),
        ("fit --p 0.1 --gamma inf --robust", "fit", {"p": 0.1, "gamma": np.inf, "robust": True}),
        (
            "cv --bandwidth 60D,300 --penalty 8,30 --penalty inf --folds 3 --pool y,x",
            "cross_validate",
            {"bandwidth": [60, 300], "penalty": [8, 30, np.inf], "folds": 3, "pool": ["y", "x"]},
        ),
        ("path --penalty 5,50", "path", {"penalty": (5, 50)}),
    ],
)
def test_flags_reach_the_accessor(line, method, keywords):
    outcome = cssd_xr(f"{line} cube.nc out.zarr --dim time")
    expected = getattr(NDVI.cssd, method)("time", **keywords)
    xr.testing.assert_allclose(loaded("out.zarr"), expected)
    assert re.search(r"Fitting: 100%, 20/20 series, .* series/s, 00:00 left\n", outcome.stderr)
    assert "Finished out.zarr" in outcome.stdout


def test_every_flag_has_help_for_the_reference():
    flags = [flag for command in main.commands.values() for flag in command.params]
    assert set(OPTIONS) <= {flag.name for flag in flags}
    assert [flag.name for flag in flags if flag.param_type_name == "option" and not flag.help] == []


@pytest.mark.parametrize(
    ("line", "keywords"),
    [
        ("fit --pool all", {"pool": True}),
        ("fit --pool y", {"pool": "y"}),
        ("fit", {"pool": False}),
        ("fit --covariates time --changes level", {"covariates": "time", "changes": "level"}),
        ("fit --period 365.25D", {"period": ["365.25D"]}),
        ("fit --known-jumps 2011-03-11", {"known_jumps": "2011-03-11"}),
        ("cv --penalty 20 --pool all", {"method": "cv", "penalty": 20, "pool": True}),
    ],
)
def test_flags_resume_the_job_that_keywords_began(line, keywords):
    cx.run("cube.nc", "out.zarr", dim="time", **keywords)
    assert "Nothing is left to do" in cssd_xr(f"{line} cube.nc out.zarr --dim time").stderr


def test_info_and_a_resume():
    cssd_xr(f"{FIT} --block-size 5")
    Path("out.zarr/status/c/0/0").unlink()
    info = cssd_xr("info out.zarr").stdout
    for fact in "cube.nc", "bandwidth=200D", "penalty=25", "75% done", "5 not computed, 15 ok":
        assert fact in info
    assert "5 series are not computed yet" in cssd_xr("jumps out.zarr").stderr
    assert "Resuming: 1 of 4 blocks" in cssd_xr(FIT).stderr
    assert "Nothing is left to do" in cssd_xr(FIT).stderr
    assert "finished" in cssd_xr("info out.zarr").stdout


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit absent.nc out.zarr --dim time", 1, "absent.nc: there is no such file"),
        ("fit cube.nc out.zarr --dim tim", 1, "Use one of"),
        ("fit cube.nc cube.nc --dim time --overwrite", 1, "overlaps the input"),
        ("fit cube.nc out.zarr --dim time --model splin", 1, "Did you mean 'spline'"),
        ("fit cube.nc out.zarr --dim time --penalty 1,2", 2, "use cssd-xr cv"),
        ("fit cube.nc out.zarr", 2, "--dim"),
        ("info absent.zarr", 1, "no such store"),
        ("jumps cube.nc", 1, "cannot be opened as a result"),
    ],
)
def test_an_error_is_one_line(line, code, message):
    lines = cssd_xr(line, code=code).stderr.splitlines()
    assert lines[-1].startswith("Error: ") and message in lines[-1]
    assert len(lines) == 1 or code == 2


def test_debug_lets_the_exception_through():
    with pytest.raises(FileNotFoundError):
        cssd_xr("--debug info absent.zarr")


def test_compiling_is_announced_once(monkeypatch):
    import numba

    def compile_twice(*_):
        monkeypatch.setattr(notice, "ENTRIES", [numba.njit(lambda: 1), numba.njit(lambda: 2)])
        assert [entry() for entry in notice.ENTRIES] == [1, 2]

    monkeypatch.setattr("cssd_xr.jobs.driver.apply_to_block", compile_twice)
    assert cssd_xr(FIT).stderr.count("Compiling") == 1


def test_the_table_readers_warnings_are_shown():
    Path("table.csv").write_text(
        "t,a,note\n" + "".join(f"{t},{t // 5},no {t}\n" for t in range(10))
    )
    assert re.search("Warning: .*left out.*note", cssd_xr("fit table.csv out.zarr --dim t").stderr)


def test_jumps_are_listed_block_by_block(monkeypatch):
    monkeypatch.setattr(regions, "BATCH_SERIES", 1)
    cssd_xr(f"{FIT} --block-size 5")
    cssd_xr("jumps out.zarr -o jumps.csv.gz")
    dates = ["jump_location", "jump_earliest", "jump_latest"]
    table = pd.read_csv("jumps.csv.gz", parse_dates=dates, dtype={"hints": str}).fillna(
        {"hints": ""}
    )
    expected = NDVI.cssd.fit("time", bandwidth="200D", penalty=25).cssd.jump_table()
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    assert len(table) > 3


def test_labels_that_look_like_formulas_stay_text():
    ids = ["=1+1", "+81", "-x", "@home", "007"]
    rows = [f"{name},{t},{-2 * (t > 4)}\n" for name in ids for t in range(10)]
    Path("table.csv").write_text("id,t,v\n" + "".join(rows))
    cssd_xr("fit table.csv out.zarr --dim t --series id --model constant --n-jumps 1")
    table = jump_table()
    assert table["id"].tolist() == ["'=1+1", "'+81", "'-x", "'@home", "007"]
    assert set(table["jump_size"].astype(float).round(9)) == {-2}


def test_a_refused_export_leaves_the_file_alone():
    cssd_xr(f"{FIT} --keep fitted")
    Path("jumps.csv").write_text("precious")
    assert "needs jump_location" in cssd_xr("jumps out.zarr -o jumps.csv", code=1).stderr
    assert Path("jumps.csv").read_text() == "precious"


@pytest.mark.slow
def test_plot_draws_the_selection_with_its_data(monkeypatch):
    drawn, plot_result = [], plotting.plot_result
    monkeypatch.setattr(
        plotting, "plot_result", lambda *a, **k: drawn.append(a) or plot_result(*a, **k)
    )
    cssd_xr(FIT)
    cssd_xr("plot out.zarr -o maps.png")
    cssd_xr("plot out.zarr -o one.png --sel y=31 --sel x=60")
    assert imread("maps.png").std() > 0 and imread("one.png").std() > 0
    result, data, _ = drawn[-1]
    assert (result.y, result.x) == (30, 60)
    xr.testing.assert_equal(data, NDVI.sel(y=30, x=60))

    Path("cube.nc").unlink()
    assert "shows no data" in cssd_xr("plot out.zarr -o one.png --sel y=0 --sel x=0").stderr
    assert "matches nothing" in cssd_xr("plot out.zarr -o no.png --sel y=1e6", code=1).stderr
    assert "names left are y, x" in cssd_xr("plot out.zarr -o no.png --sel z=1", code=1).stderr


@pytest.mark.slow
def test_demo():
    found, true = re.search(r"Found (\d+) of (\d+)", cssd_xr("demo").stdout).groups()
    assert int(found) >= 0.95 * int(true) > 0
    assert imread("demo/result.png").std() > 0
    assert "holds other data" in cssd_xr("demo .", code=1).stderr


@pytest.mark.parametrize(
    "config", sorted((PROJECT / "configs").glob("*.toml")), ids=lambda p: p.name
)
def test_example_configs(config):
    Path("demo").mkdir()
    cx.datasets.cube(4, 5, 60).to_netcdf("demo/cube.nc")
    assert "20 ok" in cssd_xr("run {} --threads 1", config).stdout
    assert xr.open_zarr(f"demo/{config.stem}.zarr").n_jumps.sum() > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bandwith = 3", "'bandwith' is not an option. Did you mean 'bandwidth'?"),
        ("min-size = 3", "Did you mean 'min_size'?"),
        ("penalty = 'high'", "penalty='high' should be a valid number"),
        ("penalty = [1, 2]", "should be a valid number"),
        ("folds = 3", "use method='cv'"),
        ("penalty 3", "line 4"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(line, message):
    Path("job.toml").write_text(f"source = 'cube.nc'\noutput = 'out.zarr'\ndim = 'time'\n{line}\n")
    assert message in cssd_xr("run job.toml", code=1).stderr
    assert not Path("out.zarr").exists()


def test_landsat_gives_the_authors_answer(records):
    flags = "--dim time --bandwidth 2000D --penalty 20 --delta 0.13"
    assert "46 in 33" in cssd_xr(f"fit {{}} out.zarr {flags}", records / "landsat_ohio.nc").stdout
    table = jump_table().query("y == '5' and x == '4'")
    assert table["jump_location"].between("2012-11-09", "2013-04-18").sum() == 1


@pytest.mark.parametrize(
    ("name", "var", "calendar"),
    [
        ("climate_360day.nc", "air_temperature", "360_day"),
        ("stations_noleap.nc", "tasmax", "noleap"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*will not decode timedelta")  # older xarray, on the record
def test_jump_dates_reopen_in_their_own_calendar(records, name, var, calendar):
    cssd_xr(f"fit {{}} out.zarr --dim time --var {var} --model linear --penalty 30", records / name)
    source = xr.load_dataset(records / name)
    expected = source.cssd.fit("time", var=var, model="linear", penalty=30)
    stored = xr.open_zarr("out.zarr")
    np.testing.assert_array_equal(stored.jump_location, expected.jump_location)
    assert {date.calendar for date in stored.jump_location.values.flat} == {calendar}
    assert stored.n_jumps.sum() > 0


def test_the_wide_and_the_long_record(records):
    assert "23 ok" in cssd_xr("fit {} wide.zarr --dim month", records / "us_employment.csv").stdout
    flags = "--dim position --series sequence --model constant --penalty 100 --keep jumps"
    cssd_xr(f"fit {{}} long.zarr {flags}", records / "copy_number.csv.gz")
    result = xr.open_zarr("long.zarr")
    assert {"207.10", "12.X"} <= set(result.sequence.values) and result.sizes["sequence"] == 233
    assert (result.n_valid.min(), result.n_valid.max()) == (39, 43_628)


def test_the_stations_moved_on_the_days_of_the_earthquakes(records):
    cssd_xr("fit {} out.zarr --dim time --var lon,lat --shared-jumps", records / "gnss_japan")
    table = jump_table()
    size = np.hypot(table["jump_size_lon"].astype(float), table["jump_size_lat"].astype(float))
    largest = table.loc[size.groupby(table["file"]).idxmax()].set_index("file")["jump_location"]
    assert "2016-04-14" < largest["G073"] < "2016-04-17"
    assert largest.drop(["G073", "J460"], errors="ignore").between("2011-03-09", "2011-03-12").all()
    cssd_xr("plot out.zarr -o station.png --sel file=G073 --sel variable=lat")
