"""Python's messages name keywords, and those of the command line name flags."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.cli.spelling import with_flags
from cssd_xr.options.table import FILTERS, OPTIONS


@pytest.mark.parametrize(
    ("python", "terminal"),
    [
        ("period was 3; use method='cv'.", "--period was 3; use cssd-xr cv."),
        ("Check dim=.", "Check --dim."),
        ("dim='my time' is not there.", "--dim 'my time' is not there."),
        ('give model="constant" and delta="spread"', "give --model constant and --delta spread"),
        ("false_alarm=1.5 is out of range", "--false-alarm 1.5 is out of range"),
        (
            "penalty=-1. Or penalty=inf, or bounds=[1, 2].",
            "--penalty -1. Or --penalty inf, or --bounds 1,2.",
        ),
        ("min_size and n_jumps", "--min-size and n_jumps"),
        ("overwrite=True, common=False, pool=True", "--overwrite, --no-common, --pool all"),
        ("common='neighbours' needs pool=", "--neighbours needs --pool"),
        (
            "the series' noise needs delta=, and it's low",
            "the series' noise needs --delta, and it's low",
        ),
        ("pass date_format='%d/%m/%Y'", "pass --date-format %d/%m/%Y"),
    ],
)
def test_keywords_become_flags(python, terminal):
    assert with_flags(python, main.commands["fit"]) == terminal


@pytest.mark.parametrize(
    "text",
    [
        "column 'the min_size of dim=3 ' is empty",
        "/data/dim=3/min_size and min_size.csv and var=2/a.nc",
        "the period of a pool has no direction=",
    ],
)
def test_other_text_stays(text):
    assert with_flags(text, main.commands["fit"]) == text


def test_an_open_end_is_left_empty():
    assert with_flags("between=('2019', None)", main.commands["jumps"]) == "--between 2019,"


def test_the_same_fault_in_python_and_on_the_command_line(tmp_path):
    cx.datasets.cube(2, 2).to_netcdf(source := tmp_path / "cube.nc")
    with pytest.raises(ValueError, match="false_alarm=2 is out"):
        cx.run(source, tmp_path / "a.zarr", dim="time", false_alarm=2)
    line = ["fit", str(source), str(tmp_path / "a.zarr"), "--dim", "time", "--false-alarm", "2"]
    assert "--false-alarm 2 is out" in CliRunner().invoke(main, line).output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--p 0.5 --penalty 3", "Give --p and --gamma, or --bandwidth and --penalty."),
        ("--neighbours", "--neighbours works only with --pool. Add --pool all,"),
        ("--delta spread --pool all", "Leave out --pool or --delta."),
        ("--changes slope --n-jumps 1", "neither --n-jumps nor another --algorithm."),
        ("--scheduler file.json --threads 1", "Leave out --workers and --threads."),
    ],
)
def test_flags_that_do_not_go_together_are_named(flags, message, tmp_path):
    cx.datasets.cube(2, 2).to_netcdf(source := tmp_path / "cube.nc")
    line = ["fit", str(source), str(tmp_path / "a.zarr"), "--dim", "time", *flags.split()]
    assert message in CliRunner().invoke(main, line).output


def test_the_advice_of_a_hint_names_the_flags_of_fit(tmp_path):
    source, store = str(tmp_path / "in.nc"), str(tmp_path / "out.zarr")
    y = np.sin(np.arange(400) * np.pi / 6) + np.random.default_rng(0).normal(0, 0.3, 400)
    xr.DataArray(y, dims="t", name="y").to_netcdf(source)
    for line in ["fit", source, store, "--dim", "t"], ["info", store]:
        assert "--period auto" in " ".join(CliRunner().invoke(main, line).output.split())


def test_learn_names_its_choice_in_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = cx.datasets.cube(4, 4, 60)
    data.ndvi.to_netcdf("cube.nc")
    dates, reach = data.true_jump.to_series(), np.timedelta64(50, "D")
    (dates - reach).to_frame("earliest").assign(latest=dates + reach).to_csv("labels.csv")
    line = "learn cube.nc labels.csv --dim time -o job.toml --no-pool --min-change 10%"
    assert re.search("Chosen: .*--min-change 10%", CliRunner().invoke(main, line.split()).stdout)


def test_only_the_command_line_spells_flags():
    package = Path(cx.__file__).parent
    flag = re.compile("--(" + "|".join(OPTIONS | FILTERS).replace("_", "-") + r")\b")
    found = [
        (file.name, node.value)
        for file in set(package.rglob("*.py")) - set((package / "cli").iterdir())
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and flag.search(str(node.value))
        if not any(node.value == option.help for option in OPTIONS.values())
    ]
    assert found == []


def test_a_table_beside_the_input_gets_a_remedy_that_reaches_it(tmp_path):
    (log := tmp_path / "log.csv").write_text("y,x,date\n0,0,03/04/2012\n")
    with pytest.raises(ValueError, match="date_format=") as caught:
        cx.datasets.cube(1, 1).ndvi.cssd.fit("time", known_jumps=log)
    assert "dates like 2020-01-31" in " ".join(caught.value.__notes__)
