"""The default for components that have gaps of their own."""

import numpy as np
import pytest
import xarray as xr

import cssd_xr as cx

N = 600
SAMPLES, COMPONENTS = np.arange(N)[:, None], np.arange(6)
GAPS = {
    "half": lambda rng: rng.random((N, 6)) < 0.5,
    "in turn": lambda rng: SAMPLES % 6 != COMPONENTS,
    "an outage": lambda rng: (abs(SAMPLES - 325) < 75) & (COMPONENTS == 0),
    "a sparse one": lambda rng: (rng.random((N, 1)) < 0.95) & (COMPONENTS == 0),
}


def sensors(seed, step, gaps="half"):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(N, 6)) + step * (SAMPLES >= 300)
    return np.where(GAPS[gaps](rng), np.nan, y)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("step", [0, 5])
def test_a_site_counts_with_whichever_components_it_has(gaps, step):
    right = 0
    for seed in range(100, 130):
        fit = cx.fit(None, y := sensors(seed, step, gaps))
        assert fit.n_valid == np.isfinite(y).any(axis=1).sum()
        right += fit.n_jumps == bool(step) and (abs(fit.jump_location - 299.5) < 4).all()
    assert right >= 24


def test_the_errors_of_sizes_count_only_real_values():
    fits = [cx.fit(None, sensors(seed, 5)) for seed in range(40)]
    z = np.concatenate([(f.jump_size - 5) / f.jump_size_stderr for f in fits if f.n_jumps == 1])
    assert 0.7 < z.std() < 1.3


def test_imputed_values_show_in_no_result():
    fit = cx.fit(None, y := sensors(0, 5))
    np.testing.assert_array_equal(np.isnan(fit.residual), np.isnan(y))
    np.testing.assert_array_equal(np.isnan(fit.corrected(y)), np.isnan(y))
    assert abs(np.nanmean(fit.corrected(y)[300:]) - np.nanmean(fit.corrected(y)[:300])) < 0.2
    assert np.isfinite(fit.segment_table().select_dtypes("number")).all(axis=None)


def test_a_step_of_one_component_may_lie_anywhere_in_its_gap():
    y = sensors(0, 0, "an outage")
    y[325:, 0] += 20
    fit = cx.fit(None, y)
    assert fit.jump_earliest.item() <= 250 and fit.jump_latest.item() >= 400


def test_a_fit_repeats_itself_in_any_units_and_order():
    fit = cx.fit(None, y := sensors(1, 5))
    np.testing.assert_allclose(cx.fit(None, y, **fit.params).fitted, fit.fitted, atol=1e-3)
    units, order = 10.0**COMPONENTS, np.random.default_rng(0).permutation(N)
    other = cx.fit(order, (y * units)[order])
    np.testing.assert_allclose(other.jump_size / units, fit.jump_size, atol=1e-3)


def test_a_component_without_values_has_no_results_and_spoils_no_other():
    y = sensors(2, 5)
    y[:, 0] = np.nan
    fit = cx.fit(None, y)
    assert np.isnan(fit.jump_size[0, 0]) and np.isnan(fit.fitted[:, 0]).all()
    np.testing.assert_allclose(fit.jump_size[0, 1:], 5, atol=0.5)
    assert fit.plot() is not None


def test_a_series_of_a_cube_is_fitted_as_it_is_alone():
    y = np.stack([sensors(3, 5), np.full((N, 6), np.nan), sensors(4, 0, "in turn"), sensors(5, 5)])
    cube = xr.DataArray(y, dims=["site", "t", "sensor"]).chunk(site=3)
    result = cube.cssd.fit("t", vector_dim="sensor").compute()
    assert result.n_jumps.values.tolist() == [1, -1, 0, 1]
    for site in 0, 2, 3:
        fitted = result.fitted.transpose("site", "t", "sensor")[site]
        np.testing.assert_allclose(fitted, cx.fit(None, y[site]).fitted, atol=1e-3)
