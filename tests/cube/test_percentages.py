"""A `min_change` in per cent, wherever filters are taken."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import cssd_xr as cx
from cssd_xr.cli import main

LEVELS, SHARES = np.array([1e-3, 50, -1e6] * 2), np.repeat([0.08, 0.12], 3)
T = np.arange(200)


@pytest.fixture(scope="module")
def metrics():
    """Of any size. The last three change by over a tenth."""
    relative = 1 + np.outer(SHARES, T >= 150) + np.random.default_rng(0).normal(0, 0.003, (6, 200))
    return xr.DataArray(LEVELS[:, None] * relative, {"metric": range(6), "t": T}, name="value")


@pytest.mark.parametrize("text", ["10%", " 10 % ", "9,5%"])
def test_it_goes_by_the_level_before_the_jump(metrics, text):
    result = metrics.cssd.fit("t", jump_slots=1)
    assert list(result.cssd.jump_table(min_change=text).metric) == [3, 4, 5]
    assert_array_equal(result.cssd.maps(min_change=text).n_jumps, SHARES > 0.1)
    assert [len(cx.fit(T, y).jump_table(min_change=text)) for y in metrics] == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("y", "share"),
    [
        (100 - 50 * (T >= 100), 50),
        (50 + 50 * (T >= 100), 100),
        (50 + 50 * np.clip((T - 90) / 20, 0, 1), 100),
    ],
)
def test_a_loss_a_gain_and_a_ramp_count_from_where_they_began(y, share):
    heat = 300 + np.random.default_rng(1).normal(size=200)
    y = y + 2 * (heat - 300) + np.random.default_rng(0).normal(size=200)
    one = cx.fit(T, y, covariates=heat)
    many = xr.DataArray([y], dims=["s", "t"]).cssd.fit("t", covariates=heat).cssd
    for fit in one, many:
        kept = [len(fit.jump_table(min_change=f"{share * each:g}%")) for each in (0.93, 1.07)]
        assert kept == [1, 0]


def test_from_a_level_of_zero_any_change_counts():
    fit = cx.fit(None, [0, 0, 0, 1, 1, 1], model="constant", penalty=0.1, delta=1)
    assert len(fit.jump_table(min_change="1000%")) == 1


@pytest.mark.parametrize("pool", [None, True])
def test_a_monitor_keeps_it_in_its_state(metrics, pool, tmp_path):
    many = abs(metrics / LEVELS[:, None]).pad(metric=(0, 30)).fillna(1) * 50
    many = many.assign_coords(metric=range(36)) + np.random.default_rng(0).normal(0, 0.1, (36, 200))
    data = many if pool else metrics
    data[:, :120].cssd.monitor("t", min_change="10%", pool=pool).to_netcdf(tmp_path / "state.nc")
    state = xr.load_dataset(tmp_path / "state.nc").cssd.update(data[:, 120:])
    assert list(np.flatnonzero(state.n_alerts)) == [3, 4, 5]


def test_learning_takes_one_or_a_list(metrics):
    labels = pd.DataFrame({"metric": range(6), "earliest": [None] * 3 + [148] * 3})
    labels["latest"] = labels.earliest + 4
    given = {"pool": False, "model": "constant"}
    assert metrics.cssd.learn("t", labels, min_change="10%", **given).default_score == 1
    grid = metrics.cssd.learn("t", labels, min_change=["20%", "5%", "10%"], **given).grid
    assert grid.min_change[:4].tolist() == [0, "5%", "10%", "20%"]
    assert grid.f1[:4].round(2).tolist() == [0.67, 0.67, 1, 0]
    with pytest.raises(ValueError, match="mixes sizes and percentages"):
        metrics.cssd.learn("t", labels, min_change=["5%", 2])


def test_the_command_takes_it_and_says_what_a_store_lacks(metrics, tmp_path):
    for keep in None, "jumps":
        cx.run(metrics, store := tmp_path / f"{keep}.zarr", dim="t", keep=keep)
        done = CliRunner().invoke(main, ["jumps", str(store), "--min-change", "10%"])
        if keep:
            assert "A --min-change in per cent needs fitted" in done.output
        else:
            assert [line[0] for line in done.stdout.splitlines()[1:]] == ["3", "4", "5"]


@pytest.mark.parametrize("text", ["-5%", "ten%", "10"])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="or a share of the level, such as '10%'"):
        cx.fit(None, T).jump_table(min_change=text)
