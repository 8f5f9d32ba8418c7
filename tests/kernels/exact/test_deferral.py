"""Deferring a crowd of candidates changes no jump of the unpruned search."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cssd_xr as cx


def problem(seed):
    """A bent trend under a stiff model: noisy or exact, with holes, near twins and wild values."""
    rng = np.random.default_rng(seed)
    n = rng.integers(600, 2500)
    gaps = [np.ones(n), rng.exponential(1, n) + 1e-9, rng.lognormal(0, 3, n)][seed % 3]
    x, t = gaps.cumsum(), np.arange(n) / n
    y = rng.normal(0, rng.choice([1, 1, 1, 0.01, 0]), n) + rng.choice([0, 3, 10]) * np.sin(7 * t)
    y += (rng.normal(0, rng.choice([1, 1e4]), n) * (rng.random(n) < 2 / n)).cumsum()
    y[rng.integers(0, n, 2)] += rng.choice([0, 0, 8, 1e3])
    keywords = {"delta": rng.lognormal(0, 1, n) if seed % 4 == 0 else 1}
    keywords |= {"min_size": rng.choice([1, 1, 2, 30])}
    keywords |= {"n_jumps": 3} if seed % 5 == 0 else {"penalty": rng.choice([15, 40, 300])}
    stiffness = {"bandwidth": x[-1] * rng.uniform(0.05, 0.5)} if seed % 2 else {"model": "linear"}
    return x, y.round(rng.choice([0, 9, 9])), keywords | stiffness


@pytest.mark.parametrize("first", [0, 150])
def test_it_equals_the_unpruned_search(first):
    for seed in range(first, first + 150):
        x, y, keywords = problem(seed)
        plain = cx.fit(x, y, algorithm="sn" if "n_jumps" in keywords else "op", **keywords)
        assert_array_equal(cx.fit(x, y, **keywords).jump_index, plain.jump_index, f"seed {seed}")
