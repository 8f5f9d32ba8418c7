"""Every example runs at its small size in an empty folder, and finds what it promises."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
import rasterio
from click.testing import CliRunner
from nbclient import NotebookClient

from cssd_xr.cli import main

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run(name, *arguments):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](*arguments, small=True)


def pictures():
    """The names of the pictures that were written and are not blank."""
    return sorted(path.stem for path in Path().glob("*.png") if plt.imread(path).std() > 0.02)


def test_each_example_is_listed_and_tested():
    listing, tests = (EXAMPLES / "README.md").read_text("utf-8"), Path(__file__).read_text("utf-8")
    for path in [*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*.ipynb")]:
        assert f"({path.name})" in listing
        assert f"def test_{path.stem}" in tests


def test_first_fit(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["first_fit.py", "--small"])
    runpy.run_path(str(EXAMPLES / "first_fit.py"), run_name="__main__")
    assert capsys.readouterr().out.startswith("<Fit: spline, 400 samples, 2 jumps>")
    assert pictures() == ["first_fit"]


def test_image_cube(capsys):
    run("image_cube")
    assert "Dated within 32 days: 12 of 12 cleared pixels" in capsys.readouterr().out
    assert pictures() == ["overview"]


def test_cloudy_scenes():
    truth, script = run("cloudy_scenes"), (EXAMPLES / "cloudy_scenes.py").read_text("utf-8")
    commands = re.findall(r"cssd-xr (.*)", re.sub(r"\\+\n +", "", script))
    page = (EXAMPLES.parent / "docs/guides/reading.md").read_text("utf-8")
    assert all(line in page for line in commands)
    assert [CliRunner().invoke(main, line.split()).exit_code for line in commands] == [0] * 3
    with rasterio.open("breaks.tif") as file:
        years = file.read(2)
    expected, cleared = (truth.dt.year + truth.dt.dayofyear / 365).values, truth.notnull().values
    np.testing.assert_allclose(years[cleared], expected[cleared], atol=0.2)
    assert np.isfinite(years[~cleared]).mean() < 0.05
    assert pictures() == ["breaks"]


def test_forest_map():
    cleared = run("forest_map")
    with rasterio.open("loss.tif") as file:
        lost = file.read(1) > 0
    np.testing.assert_array_equal(lost, cleared)
    assert pictures() == ["loss"]


def test_gnss_station():
    velocity = run("gnss_station")
    assert (abs(velocity.coefficient - [12, -5, 2]) < 3 * velocity.coefficient_stderr).all()
    assert pd.read_csv("corrected.csv").east.diff().abs().max() < 6
    assert pictures() == ["corrected"]


def test_cluster_cv(capsys):
    result = run("cluster_cv")
    assert "http://127.0.0.1:" in capsys.readouterr().out
    assert len(np.unique(result.bandwidth)) == 1
    assert not result.cv_on_edge.any()
    assert pictures() == ["cluster_cv"]


def test_batch_job(capsys):
    result = run("batch_job")
    stopped, resumed = capsys.readouterr().out.splitlines()
    assert 0 < int(re.search(r"(\d+) of 32 series", stopped)[1]) <= 16
    assert resumed == "Resumed: 32 of 32 series are fitted."
    assert len(pd.read_csv("jumps.csv")) == result.n_jumps.values.sum() > 0


def test_spline_figures():
    rates = run("spline_figures")
    assert rates["figure_1"].loc[8, 0.6] > 0.6
    assert not rates["figure_1"].loc[np.inf].any()
    assert rates["figure_3"].loc[0.05].mean() > rates["figure_3"].loc[0.15].mean()
    # As in the paper, the jump that both components have is found more often than the smallest.
    assert rates["figure_6"].loc[15, 0.3] > rates["figure_6"].loc[15, 0.4]
    assert pictures() == ["figure_1", "figure_3", "figure_6"]


def test_pruning_figures():
    penalised, counted = run("pruning_figures")
    assert (penalised["FPOP"] <= penalised["PELT"]).all()
    assert penalised["FPOP"].max() < 8 < 20 < penalised["PELT"].max()
    assert (counted["pDPA"][2:] <= counted["SNIP"][2:]).all()
    assert pictures() == ["pruning"]


def test_scenarios():
    right, error = run("scenarios")
    assert len(right) == 6
    assert right.loc["2' fms", "FPOP 2 ln N"] >= 0.8
    assert (error["FPOP 2 ln N"] / error["BinSeg 2 ln N"]).mean() < 0.9
    assert pictures() == ["scenarios"]


def test_learn_penalty_ignores_what_the_labels_ignore(tmp_path):
    """Each half of a profile has a large step that counts, and a small one that does not."""
    position, rng = np.arange(1, 401), np.random.default_rng(0)
    level = 0.15 * ((position + 50) // 200) + 2.0 * ((position + 150) // 200)
    names = ["1.10", "1.1", "2.X"]
    profiles = [
        pd.DataFrame({"sequence": name, "position": position, "logratio": rng.normal(level, 0.1)})
        for name in names
    ]
    labels = [
        (name, 1 - quarter % 2, 1 + quarter // 2, 100 * quarter + 10, 100 * quarter + 90)
        for name in names
        for quarter in range(4)
    ]
    pd.concat(profiles).to_csv("copy_number.csv.gz", index=False)
    columns = ["sequence", "changes", "fold", "start", "end"]
    pd.DataFrame(labels, columns=columns).to_csv("copy_number_labels.csv", index=False)

    table = run("learn_penalty", tmp_path)
    assert table["labels"].tolist() == [6, 6]
    assert (table["2 ln N"] >= 0.5).all()
    assert table["learnt"].mean() < 0.2
    assert pictures() == ["learn_penalty"]


def test_learn_penalty_on_the_public_labels(records):
    table = run("learn_penalty", records)
    assert table["learnt"].mean() < table["2 ln N"].mean()


def test_tour(tmp_path, monkeypatch):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in "IPYTHONDIR", "JUPYTER_RUNTIME_DIR":
        monkeypatch.setenv(name, str(tmp_path))
    client = NotebookClient(notebook, timeout=300)
    client.km = client.create_kernel_manager()
    client.km.ip = "127.0.0.1"
    client.execute(cleanup_kc=True)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert not [output for output in outputs if output.get("name") == "stderr"]
    assert sum("image/png" in data for data in shown) == 6
    assert any("1 jump>" in data.get("text/plain", "") for data in shown)


def test_monthly_alerts():
    state, truth = run("monthly_alerts")
    delay = (state.alert_confirmed - truth) / np.timedelta64(16, "D")
    assert ((delay > 0) & (delay < 12)).sum() >= 0.9 * truth.notnull().sum()
    assert (state.alert == 2).where(truth.isnull()).mean() < 0.05
    assert pictures() == ["alerts"]
