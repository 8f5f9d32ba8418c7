"""`jump_change` says what the data do across a jump."""

import numpy as np
import pytest
import xarray as xr

import cssd_xr as cx


def by_definition(x, fit):
    sites, first = np.unique(x[fit.valid], return_index=True)
    f, slope, segment = (each[fit.valid][first] for each in (fit.fitted, fit.slope, fit.segment))
    for k in range(fit.n_jumps):
        left, right = np.flatnonzero(segment == k)[-3:], np.flatnonzero(segment == k + 1)[:3]
        slopes = slope[left[-1]], slope[right[0]]
        drift = min(slopes, key=abs) if np.prod(slopes) > 0 else 0
        distance = sites[right].mean() - sites[left].mean()
        yield f[right].mean() - f[left].mean() - drift * distance


def test_a_fall_at_the_end_is_a_loss_where_the_size_extrapolates():
    x, y = np.append(np.arange(10), [15, 16]), np.append(np.full(10, 0.85), [0.59, 0.35])
    fit = cx.fit(x, y, model="linear", n_jumps=1, delta=0.01)
    assert fit.jump_size[0] > 0
    np.testing.assert_allclose(fit.jump_change, [0.47 - 0.85])


def test_a_steady_rise_is_no_part_of_the_change():
    x = np.arange(40.0)
    fit = cx.fit(x, 3 * x - 5 * (x >= 20), model="linear", penalty=10, delta=0.1)
    np.testing.assert_allclose(fit.jump_change, [-5])


@pytest.mark.parametrize("model", [{"bandwidth": 4}, {"model": "linear"}, {"model": "constant"}])
def test_it_is_as_defined_with_and_without_a_slot(model):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 90, 120).astype(float)
    y = np.where(rng.random((3, 120)) < 0.2, np.nan, rng.normal(size=(3, 120)) + 0.3 * x)
    keywords = model | {"penalty": 4, "delta": 1}
    expected = [change for row in y for change in by_definition(x, cx.fit(x, row, **keywords))]
    assert len(expected) > 9
    for slots in 2, 60:
        result = xr.DataArray(y, {"t": x}, ["s", "t"]).cssd.fit("t", jump_slots=slots, **keywords)
        np.testing.assert_allclose(result.cssd.jump_table().jump_change, expected, atol=1e-9)
