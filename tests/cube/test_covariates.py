"""Covariates, several periods and kinds of change, for many series and in jobs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx
from cssd_xr.cli import main

RNG, DAYS = np.random.default_rng(0), np.arange(300)
HEAT, RAIN = RNG.normal(size=(6, 300)), RNG.normal(size=300)
DATA = xr.Dataset(
    {
        "v": (
            ("station", "time"),
            RNG.normal(2 * HEAT - RAIN + 0.01 * DAYS + 3 * (DAYS >= 200), 0.2),
        ),
        "heat": (("station", "time"), HEAT),
        "rain": ("time", RAIN),
    },
    {"station": list("ABCDEF"), "time": pd.date_range("2020", periods=300)},
)
NAMES = ["heat", "rain", "time"]
KEYWORDS = {"model": "constant", "covariates": NAMES}


def test_each_series_gets_what_it_would_alone():
    result = DATA.cssd.fit("time", var="v", **KEYWORDS)
    assert (result.coefficient.dims, list(result.covariate)) == (("station", "covariate"), NAMES)
    assert_allclose(result.coefficient, [[2, -1, 0.01]] * 6, rtol=0.1)
    assert (DATA.v - result.fitted - result.covariate_effect).std() < 0.21
    alone = cx.fit(DATA.time, DATA.v[2], model="constant", covariates=np.c_[HEAT[2], RAIN, DAYS])
    assert_allclose(result.coefficient_stderr[2], alone.coefficient_stderr)
    assert result.jump_kind.flag_meanings == "level slope season noise known gradual"
    assert_array_equal(result.cssd.jump_table().jump_kind, [1] * 6)


def test_names_arrays_chunks_and_order_are_all_the_same():
    expected = DATA.cssd.fit("time", var="v", **KEYWORDS).coefficient
    stacked = DATA[["heat", "rain"]].to_dataarray("signal").isel(time=slice(None, None, -1))
    for covariates in [DATA.heat, RAIN, "time"], [stacked.chunk(time=50), DATA.time]:
        result = DATA.v.chunk(station=4).cssd.fit("time", model="constant", covariates=covariates)
        assert result.coefficient.chunks
        assert_allclose(result.coefficient, expected)
    assert list(DATA.cssd.fit("time", **KEYWORDS)["variable"]) == ["v"]


def test_shared_jumps_keep_the_units_of_each_variable():
    both = DATA.assign(w=1000 * DATA.v + RNG.normal(0, 100, (6, 300)))
    result = both.cssd.fit("time", shared_jumps=True, **KEYWORDS)
    assert_allclose(result.coefficient.sel(covariate="heat"), [[2, 2000]] * 6, rtol=0.03)


@pytest.mark.parametrize(
    ("method", "more"),
    [("cross_validate", {}), ("path", {"max_jumps": 1}), ("fit", {"pool": True, "common": False})],
)
def test_other_methods(method, more):
    result = getattr(DATA.cssd, method)("time", var="v", **KEYWORDS, **more)
    assert_allclose(result.coefficient, [[2, -1, 0.01]] * 6, rtol=0.1)
    assert (result.jump_index == 200).sum() == 6


@pytest.mark.parametrize("source", ["in.nc", "in.csv --series station"])
def test_a_job_reads_them_by_name(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_netcdf("in.nc")
    DATA.to_dataframe().to_csv("in.csv")
    flags = "--model constant --covariates heat,rain,time --period 7D,30D --changes level,noise"
    outcome = CliRunner().invoke(
        main, f"fit {source} out.zarr --dim time --block-size 4 {flags}".split()
    )
    assert outcome.exit_code == 0, outcome.output
    more = {"period": ["7D", "30D"], "changes": ["level", "noise"]}
    expected, stored = DATA.cssd.fit("time", var="v", **KEYWORDS, **more), xr.open_zarr("out.zarr")
    assert list(stored.covariate) == NAMES
    assert_allclose(stored.coefficient, expected.coefficient)
    assert_array_equal(stored.jump_kind, expected.jump_kind)


def test_a_job_takes_arrays(store):
    keywords = {"model": "constant", "covariates": [DATA.heat, RAIN]}
    stored = cx.run(DATA.v, store, dim="time", block_size=2, **keywords)
    assert_allclose(stored.coefficient, DATA.v.cssd.fit("time", **keywords).coefficient)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [("wind", "which the data lack"), ("station", "does not vary along"), (["time"] * 2, "twice")],
)
def test_refusals(covariates, message):
    with pytest.raises(ValueError, match=message):
        DATA.v.cssd.fit("time", covariates=covariates)
