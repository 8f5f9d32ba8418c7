"""The errors of coefficients, and the hint `seasonal`, under noise with a long memory."""

import numpy as np
import pytest
import xarray as xr
from noises import noise

import cssd_xr as cx
from cssd_xr.core.regression import Noise, solve_noise


def test_the_filter_inverts_the_dense_covariance():
    rng = np.random.default_rng(0)
    x, columns = np.sort(rng.integers(90, size=60)).astype(float), rng.normal(size=(60, 3))
    model = Noise(0.7, np.array([1.0, 0.3]), np.array([2.0, 40.0]))
    dense = (
        0.7 * np.eye(60) + np.exp(-abs(x[:, None] - x)[..., None] / model.times) @ model.variances
    )
    solved = solve_noise(x, np.full(60, 2.0), model, columns)
    np.testing.assert_allclose(solved, np.linalg.solve(2 * dense, columns), atol=1e-12)


def fitted(kind, n_series, n, **keywords):
    rng, x = np.random.default_rng(0), np.arange(float(n))
    y = noise(kind, (n_series, n), rng)
    y = y / y.std() + 0.5 * rng.normal(size=y.shape) + 0.01 * x + np.sin(2 * np.pi * x / 365.25)
    y = xr.DataArray(y, {"x": x}, ("series", "x"))
    return y.cssd.fit("x", model="constant", covariates="x", period=365.25, **keywords)


@pytest.mark.parametrize("kind", ["white", "red", "flicker"])
def test_the_error_of_a_velocity_holds_where_it_is_small_too(kind):
    result = fitted(kind, 60, 2000)
    error, stderr = result.coefficient.values[:, 0] - 0.01, result.coefficient_stderr.values[:, 0]
    scores = (error / stderr)[np.argsort(stderr)]
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.25
    assert np.sqrt(np.mean(scores[:15] ** 2)) < 1.5
    assert np.mean(result.hints.values & 1) <= 0.05


def test_a_second_cycle_in_flicker_noise_is_still_hinted():
    x = np.arange(3000.0)
    y = noise("flicker", (1, 3000), np.random.default_rng(0))[0]
    y = y / y.std() + np.sin(2 * np.pi * x / 365.25) + 0.8 * np.sin(2 * np.pi * x / 83)
    assert "seasonal" in cx.fit(x, y, model="constant", covariates=x, period=365.25).hints
