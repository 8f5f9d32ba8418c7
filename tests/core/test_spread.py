"""Coarse levels, by `delta="spread"`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d

import cssd_xr as cx

COARSE = {"model": "constant", "delta": "spread"}


def log(seed):
    """Three layers under smooth, busy detail."""
    rng = np.random.default_rng(seed)
    layers = gaussian_filter1d(np.repeat([0.0, 3, 1], [400, 300, 300]), 4)
    return layers + 1.5 * gaussian_filter1d(rng.normal(size=1000), 2)


def test_a_wiggly_series_gets_the_hint_that_leads_to_its_levels():
    for seed in range(10):
        assert "wiggly" in cx.fit(None, log(seed)).hints
        assert_allclose(cx.fit(None, log(seed), **COARSE).jump_index, [400, 700], atol=10)


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_it_is_the_exact_fit_at_the_standard_deviation(unit):
    y = np.where(np.arange(1000) % 9, log(0), np.nan)
    fit = cx.fit(None, unit * y, **COARSE)
    penalty = 2 * np.log(np.isfinite(y).sum())
    same = cx.fit(None, y, model="constant", delta=np.nanstd(y), penalty=penalty)
    assert_allclose([fit.objective, fit.penalty], [same.objective, penalty])
    assert_allclose([fit.noise, fit.sample_noise[1]], unit * np.nanstd(y))
    assert (fit.params["delta"], fit.params["robust"]) == ("spread", False)
    assert_array_equal(cx.fit(None, unit * y, **fit.params).fitted, fit.fitted)


def test_each_component_has_its_own_spread():
    y = np.column_stack([log(0), 1e4 * log(1), np.full(1000, 7)])
    fit, spreads = cx.fit(None, y, **COARSE), np.r_[y.std(axis=0)[:2], 1]
    same = cx.fit(None, y / spreads, model="constant", delta=1, penalty=4 * np.log(1000))
    assert_allclose(fit.fitted, same.fitted * spreads)
    assert_allclose(fit.jump_size, same.jump_size * spreads, atol=1e-9)
    assert_allclose(fit.sample_noise[0], spreads)


def test_a_cycle_and_outliers_are_no_part_of_the_spread():
    y = log(0) + 30 * np.sin(np.arange(1000)) + 500 * (np.arange(1000) == 90)
    fit = cx.fit(None, y, period=2 * np.pi, robust=True, **COARSE)
    assert_allclose(fit.jump_index, [400, 700], atol=10)
    assert fit.noise == pytest.approx(log(0).std(), rel=0.05)


def test_a_path_and_learning_take_it():
    assert_allclose(cx.path(None, log(0), max_jumps=2, **COARSE)[2].jump_index, [400, 700], atol=10)
    logs = xr.DataArray(
        [log(seed) * 10**seed for seed in range(6)], {"well": range(6), "z": range(1000)}
    )
    rows = [(well, top - 15, top + 15) for well in range(6) for top in (400, 700)]
    labels = pd.DataFrame(rows, columns=["well", "earliest", "latest"])
    grid = logs.cssd.learn("z", labels, pool=False, model="constant").grid
    assert grid[grid.noise == "spread"].f1.max() == 1
    assert logs.cssd.learn("z", labels, **COARSE).score == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"pool": True}, "a pool measures the noise itself"),
        ({"gamma": 1}, "Give bandwidth= and penalty="),
        ({"algorithm": "bank"}, "an exact search"),
    ],
)
def test_what_does_not_go_with_it_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        xr.DataArray([log(0)], dims=["well", "z"]).cssd.fit("z", **COARSE, **given)
    with pytest.raises(ValueError, match="Use fit, path or learn"):
        cx.cross_validate(None, log(0), **COARSE)


@pytest.mark.parametrize("has_column", [False, True])
@pytest.mark.parametrize("kind", ["csv", "nc", "memory"])
def test_a_variable_or_column_of_that_name_wins(kind, has_column, tmp_path):
    data = xr.Dataset({"gamma_ray": ("z", log(0))}, {"z": np.arange(1000)})
    data = data.assign(spread=0 * data.gamma_ray + 0.1) if has_column else data
    given = {"var": "gamma_ray", "penalty": 14, **COARSE}
    data.to_dataframe().to_csv(tmp_path / "log.csv")
    data.to_netcdf(tmp_path / "log.nc")
    if kind == "memory":
        result = data.cssd.fit("z", **given)
    else:
        result = cx.run(tmp_path / f"log.{kind}", tmp_path / "out.zarr", dim="z", **given)
    assert_allclose(result.noise, 0.1 if has_column else log(0).std())
