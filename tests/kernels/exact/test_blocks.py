"""The coarse-to-fine search finds the very jumps of the unpruned one, ties included."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cssd_xr as cx

MODELS = "spline", "linear", "constant"


def problem(seed, model):
    """Steps in noise, rounded or exact, with bends, outliers or a short level at a block's edge."""
    rng = np.random.default_rng(seed)
    n, width = rng.integers(128, 700), rng.choice([1, 1, 2])
    x = np.cumsum(rng.exponential(1, n) + 1e-6) if seed % 2 else np.arange(float(n))
    y = rng.normal(0, rng.choice([1, 1, 0.3, 0]), (n, width)).round(rng.choice([0, 9, 9]))
    steps = rng.normal(0, rng.choice([1, 3, 30]), (n, width)).round(rng.choice([0, 9]))
    y += (steps * (rng.random((n, 1)) < rng.choice([1, 3, 10]) / n)).cumsum(axis=0)
    edge = 16 * rng.integers(1, 7) + rng.integers(-2, 4)
    match seed % 5:
        case 0:
            y += 5 * np.sin(x / rng.uniform(5, 80))[:, None]
        case 1:
            y[rng.integers(0, n, 4)] += rng.choice([6, 1e3])
        case 2:
            y[edge : edge + rng.integers(1, 5)] += rng.normal(0, 9)
    keywords = {"model": model, "penalty": rng.choice([4, 8, 12, 16, 25, 60])}
    keywords |= {"delta": rng.uniform(0.5, 2, n) if rng.random() < 0.3 else 1}
    keywords |= {"min_size": rng.choice([1, 1, 1, 2, 5, 20])}
    keywords |= {"known_jumps": rng.choice(x, 2) if rng.random() < 0.1 else None}
    return x, y, keywords | {"bandwidth": 10 ** rng.uniform(0, 2.7) if model == "spline" else None}


@pytest.mark.parametrize("model", MODELS)
def test_it_equals_the_unpruned_search(model):
    for seed in range(1000):
        x, y, keywords = problem(seed, model)
        fit, plain = cx.fit(x, y, **keywords), cx.fit(x, y, algorithm="op", **keywords)
        assert_array_equal(fit.jump_index, plain.jump_index, err_msg=f"seed {seed}")


@pytest.mark.parametrize("model", ["linear", "constant"])
def test_a_jump_at_any_place_in_a_block_and_a_tie_across_its_edge(model):
    given = {"model": model, "penalty": 3, "delta": 1}
    for place in range(95, 131):
        t = np.arange(300)
        assert cx.fit(None, 9.0 * (t >= place), **given).jump_index == [place]
        tied = abs(t - place) if model == "linear" else np.sign(t - place) * (t <= 2 * place)
        plain = cx.fit(None, tied, algorithm="op", **given)
        assert_array_equal(cx.fit(None, tied, **given).jump_index, plain.jump_index)


def test_cross_validation_and_paths_use_it_alike():
    x, y, *_ = cx.datasets.heavisine(900, noise=1.5)
    grid = {"bandwidth": [0.02, 0.2, np.inf], "penalty": [15, 40, 400]}
    scores = [cx.cross_validate(x, y, algorithm=name, **grid).score for name in ("auto", "op")]
    assert_array_equal(*scores)
    paths = [
        cx.path(x, y, penalty=(12, 900), bandwidth=0.05, algorithm=name) for name in ("auto", "op")
    ]
    assert [list(fit.jump_index) for fit in paths[0]] == [list(fit.jump_index) for fit in paths[1]]
