"""Short series are searched eight at a time, with the same result."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import cssd_xr as cx
from cssd_xr.core import solve


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    keywords=st.sampled_from(
        [
            {"bandwidth": 0.5},
            {"bandwidth": 6, "delta": 1},
            {"model": "linear"},
            {"bandwidth": 3, "robust": True},
        ]
    ),
    ties=st.booleans(),
    missing=st.sampled_from([0, 0.3]),
)
def test_searching_together_changes_nothing(seed, keywords, ties, missing):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 75))
    x = np.arange(n) if ties else rng.uniform(0, n, n).round(1)
    y = rng.normal(size=(75, n)) + (
        rng.normal(0, 6, (75, n)) * (rng.random((75, n)) < 0.04)
    ).cumsum(1)
    y = y.round() if ties else y
    y[rng.integers(75, size=9), rng.integers(n, size=9)] = np.nan
    y[:, rng.integers(n)] = y[rng.random(y.shape) < missing] = np.nan
    array = xr.DataArray(y, {"x": x}, ["s", "x"])
    penalty = xr.DataArray(rng.choice([0.5, 2, 10, 30, np.inf, np.nan], 75), dims="s")
    together = array.cssd.fit("x", penalty=penalty, **keywords)
    apart = array.chunk(s=40).cssd.fit("x", penalty=penalty, **keywords)
    xr.testing.assert_identical(together, apart.compute())


@pytest.mark.parametrize(("missing", "shares_filters"), [(0, True), (0.3, False)])
def test_a_series_gets_the_same_numbers_in_any_company(monkeypatch, missing, shares_filters):
    batches, allocate = [], solve.allocate_batch
    monkeypatch.setattr(
        solve, "allocate_batch", lambda *a: batches.append(allocate(*a)) or batches[0]
    )
    rng, given = np.random.default_rng(0), {"bandwidth": 4, "penalty": 9}
    y = rng.normal(size=(100, 90)) + (rng.random((100, 90)) < 0.03).cumsum(axis=1) * 5
    y[rng.random(y.shape) < missing] = np.nan
    together = xr.DataArray(y, dims=["s", "x"]).cssd.fit("x", **given)
    assert batches[0].members.any()
    assert batches[0].filled.any() == shares_filters
    for s, values in enumerate(y):
        alone = cx.fit(None, values, **given)
        assert_array_equal(together.fitted[s], alone.fitted)
        assert_array_equal(together.jump_pvalue[s, : alone.n_jumps], alone.jump_pvalue)
