import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx

X, Y, *_ = cx.datasets.bessel(150, seed=1)
MODELS = [{"bandwidth": 0.04}, {"model": "linear", "min_size": 4}, {"model": "constant"}]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("extent", [{"max_jumps": 0}, {"max_jumps": 9}, {"penalty": (3, 400)}])
def test_each_fit_is_optimal_exactly_in_its_range(model, extent):
    fits = cx.path(X, Y, **model, **extent)
    ranges = np.array([fit.penalty_range for fit in fits])
    counts = np.array([fit.n_jumps for fit in fits])
    ends = ranges[np.isfinite(ranges)]
    assert (np.diff(counts) > 0).all()
    for penalty in np.r_[np.geomspace(3.01, 399, 100), ends * (1 - 1e-6), ends * (1 + 1e-6)]:
        if "max_jumps" in extent or 3 < penalty < 400:
            best = cx.fit(X, Y, penalty=penalty, **model).n_jumps
            claimed = counts[(ranges[:, 0] <= penalty) & (penalty <= ranges[:, 1])]
            assert list(claimed) == ([best] if best <= extent.get("max_jumps", np.inf) else [])


@pytest.mark.parametrize(
    "keywords",
    [
        {"max_jumps": 4},
        {"penalty": (5, np.inf)},
        {"gamma": (5, 50), "p": 0.999, "delta": 0.1},
        {"gamma": (0.05, 0.5)},
        {"penalty": (5, 50), "robust": True},
    ],
)
def test_params_reproduce_each_fit(keywords):
    fits = cx.path(X, Y, **keywords)
    assert len(fits) > 2
    for fit in fits:
        again = cx.fit(X, Y, **fit.params)
        assert_array_equal(again.jump_index, fit.jump_index)
        assert_allclose(again.fitted, fit.fitted, atol=1e-9)


def test_a_short_series_gives_the_counts_that_it_can_hold():
    fits = cx.path(None, [0, 1, 0, 3, 1], max_jumps=50, bandwidth=1)
    assert [fit.n_jumps for fit in fits] == [0, 1, 2]
    assert "3 fits" in repr(fits)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "needs max_jumps"),
        ({"penalty": 5}, "must be a range"),
        ({"penalty": (9, 5)}, "backwards"),
        ({"penalty": (1, 5), "max_jumps": 3}, "Give one of them"),
        ({"max_jumps": 2, "x": None, "y": [1]}, "too few"),
        ({"penalty": (1, 5), "x": None, "y": [1]}, "too few"),
        ({"max_jumps": 400, "x": None, "y": np.zeros(10**6), "model": "constant"}, "limit"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        cx.path(**{"x": X, "y": Y} | keywords)
