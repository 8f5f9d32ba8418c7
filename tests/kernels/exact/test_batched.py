"""Series that share their sites are searched eight at a time, with the same result."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from cssd_xr.series import solve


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
)
def test_searching_together_changes_nothing(seed, keywords, ties):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 75))
    x = np.arange(n) if ties else rng.uniform(0, n, n).round(1)
    y = rng.normal(size=(75, n)) + (
        rng.normal(0, 6, (75, n)) * (rng.random((75, n)) < 0.04)
    ).cumsum(1)
    y = y.round() if ties else y
    y[rng.integers(75, size=9), rng.integers(n, size=9)] = np.nan
    y[:, rng.integers(n)] = np.nan
    array = xr.DataArray(y, {"x": x}, ["s", "x"])
    penalty = xr.DataArray(rng.choice([0.5, 2, 10, 30, np.inf, np.nan], 75), dims="s")
    together = array.cssd.fit("x", penalty=penalty, **keywords)
    apart = array.chunk(s=40).cssd.fit("x", penalty=penalty, **keywords)
    xr.testing.assert_identical(together, apart.compute())


@pytest.mark.parametrize(("gappy", "expected"), [(0, 100), (3, 97)])
def test_series_with_the_same_gaps_are_searched_together(monkeypatch, gappy, expected):
    found, search = [], solve.partition_batched
    monkeypatch.setattr(solve, "partition_batched", lambda *a: found.append(a[-1]) or search(*a))
    y = np.random.default_rng(0).normal(size=(100, 50))
    y[:, 7] = y[10 : 10 + gappy, 20] = np.nan
    xr.DataArray(y, dims=["s", "x"]).cssd.fit("x", p=0.5, gamma=5)
    assert (found[0][:, 0] == 0).sum() == expected
