"""A pooled job gives what the accessor gives, and a plain one says when to pool."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scenes import cube, write_raster, write_scenes

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.jobs import driver
from cssd_xr.pool import sampling

NDVI = cx.datasets.cube(18, 20, 120).ndvi.assign_coords(time=lambda a: a.time.astype("M8[ns]"))
DATA = NDVI.to_dataset().assign(
    cover=(NDVI.y > 250) + 0 * NDVI.x.astype(int), other=NDVI[::-1].variable
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cssd_xr(line):
    outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return " ".join(outcome.output.split())


def assert_same(stored, expected):
    assert set(stored) == set(expected)
    for name in expected:
        np.testing.assert_array_equal(stored[name], expected[name], name)


@pytest.mark.parametrize(
    "keywords",
    [
        {"var": "ndvi", "pool": True, "period": "365.25D", "groups": "cover"},
        {"var": ["ndvi", "other"], "pool": True},
        {"var": ["ndvi", "other"], "pool": ["x", "y"], "shared_jumps": True, "false_alarm": 0.05},
        {"var": "ndvi", "pool": "x"},
    ],
)
@pytest.mark.filterwarnings("ignore:In .* pool", "ignore:Over a fifth")
def test_blocks_change_nothing(keywords, store, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_SAMPLED", 100)
    stored = cx.run(DATA, store, dim="time", block_size=47, **keywords)
    assert_same(stored, DATA.cssd.fit("time", **keywords))


@pytest.mark.slow
def test_workers_change_nothing(store):
    stored = cx.run(NDVI, store, dim="time", pool=True, workers=2, block_size=50)
    assert_same(stored, NDVI.cssd.fit("time", pool=True))


def test_a_resume_changes_nothing_and_keeps_the_model_open(store, monkeypatch):
    solved, calls = driver.apply_to_block, []

    def failing(*arguments):
        calls.append(None)
        return solved(*arguments) if len(calls) < 3 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(driver, "apply_to_block", failing)
        cx.run(NDVI, store, dim="time", pool=True, block_size=80, threads=1)
    with pytest.raises(ValueError, match="model was 'auto' and is now 'spline'"):
        cx.run(NDVI, store, dim="time", pool=True, model="spline")
    stored = cx.run(NDVI, store, dim="time", pool=True, block_size=25)
    assert_same(stored, NDVI.cssd.fit("time", pool=True))


def test_flags_and_config_keys(tmp_path):
    DATA.to_netcdf("cube.nc")
    cssd_xr("fit cube.nc a.zarr --dim time --var ndvi --pool all --groups cover --no-common")
    lines = 'source = "cube.nc"', 'output = "b.zarr"', 'dim = "time"', 'var = "ndvi"'
    lines += "pool = true", 'groups = "cover"', "common = false"
    (tmp_path / "job.toml").write_text("\n".join(lines))
    cssd_xr("run job.toml")
    expected = DATA.cssd.fit("time", var="ndvi", pool=True, groups="cover", common=False)
    for name in "a.zarr", "b.zarr":
        assert_same(xr.open_zarr(name), expected)
    cssd_xr("cv cube.nc c.zarr --dim time --var ndvi --pool all --bandwidth 99D --penalty 9,30")
    assert len(np.unique(xr.open_zarr("c.zarr").penalty)) == 1


@pytest.mark.filterwarnings("default:In 2 of 2 pools")
def test_scenes_that_all_drop_at_once(tmp_path):
    write_scenes(tmp_path / "scenes", "%Y%m%d.tif", cube(32, 32))
    write_raster(tmp_path / "cover.tif", np.arange(1024, dtype="u2").reshape(32, 32) // 512)
    alone = cssd_xr("fit scenes a.zarr --dim time")
    assert "% of all jumps fall on one date, 2015-07-12" in alone
    assert "each pixel was judged alone; --pool all" in alone
    pooled = cssd_xr("fit scenes b.zarr --dim time --pool all --groups cover.tif")
    assert "common_jump hint in 1,024 series" in pooled
    assert "--no-common leaves" in pooled and "common=False" not in pooled
    assert "one date" not in pooled
    assert xr.open_zarr("b.zarr").common.shape == (24, 2)
    cssd_xr("maps b.zarr -o b.tif")
    cssd_xr("plot b.zarr -o b.png")


def test_stations_that_miss_different_days_share_their_signal(store):
    stations = NDVI[0].rename(x="station")
    stations.to_dataframe()[["ndvi"]].dropna().assign(net="a").to_csv("long.csv")
    stored = cx.run("long.csv", store, dim="time", series="station", pool=True, groups="net")
    expected = stations.cssd.fit("time", pool=True)
    np.testing.assert_allclose(stored.common[:, 0], expected.common, atol=1e-9)


def test_a_reference_by_flag_and_config_key_and_the_smallest_step(tmp_path):
    quiet = cx.datasets.cube(18, 20, 120).true_jump.isnull().drop_vars(["x", "y"])
    NDVI.assign_attrs(units="m").to_dataset().assign(quiet=quiet).to_netcdf("cube.nc")
    said = cssd_xr("fit cube.nc a.zarr --dim time --var ndvi --pool all --reference quiet")
    lines = 'source = "cube.nc"', 'output = "b.zarr"', 'dim = "time"', 'var = "ndvi"'
    lines += "pool = true", 'reference = "quiet"', "block_size = 70", 'keep = ["jump_index"]'
    (tmp_path / "job.toml").write_text("\n".join(lines))
    expected = NDVI.cssd.fit("time", pool=True, reference=quiet)
    step = f"smallest step that it could find is about {expected.smallest_step.median():.2g}"
    assert f"{step} m in a typical series" in said
    assert step in cssd_xr("run job.toml")
    assert step in cssd_xr("info a.zarr")
    assert_same(xr.open_zarr("a.zarr"), expected)
    np.testing.assert_array_equal(xr.open_zarr("b.zarr").jump_index, expected.jump_index)
