"""With known jumps, every search still finds the optimum."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cssd_xr as cx

N = 9
SMOOTHNESS = {"spline": {"p": 0.5}, "linear": {}, "constant": {}}
PENALISED = [(model, name) for model in SMOOTHNESS for name in ("dual", "pelt", "fpvi", "op")]
COUNTED = [(model, name) for model in SMOOTHNESS for name in ("dual", "snip", "sn")]


def problems(model):
    """Sites, values, the samples after the known jumps, `min_size`, and each segment's energy."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, y = np.cumsum(rng.uniform(0.5, 2, N)), rng.normal(0, 3, N)
        known = sorted(rng.choice(np.arange(1, N), rng.integers(1, 4), replace=False))
        plain = {"model": model, "delta": 1, "n_jumps": 0, **SMOOTHNESS[model]}
        energies = {
            (a, b): cx.fit(x[a:b], y[a:b], **plain).objective if b - a > 1 else 0.0
            for a, b in combinations(range(N + 1), 2)
        }
        yield x, y, known, seed % 3 + 1, energies


def least_energy(energies, known, count, min_size):
    """By exhaustive search. A segment may be short only between two given ends."""
    given, costs = {0, *known, N}, [np.inf]
    for found in combinations(sorted(set(range(N)) - given), count):
        segments = list(pairwise(sorted({*given, *found})))
        if all(b - a >= min_size or {a, b} <= given for a, b in segments):
            costs.append(sum(energies[segment] for segment in segments))
    return min(costs)


@pytest.mark.parametrize(("model", "algorithm"), [*PENALISED, ("constant", "fpop")])
def test_with_a_penalty(model, algorithm):
    price = {"gamma": 1.5} if model == "spline" else {"penalty": 3}
    given = {"model": model, "algorithm": algorithm, "delta": 1, **SMOOTHNESS[model], **price}
    for x, y, known, min_size, energies in problems(model):
        fit = cx.fit(x, y, known_jumps=x[known], min_size=min_size, **given)
        best = min(least_energy(energies, known, n, min_size) + 3 * n for n in range(N))
        assert set(known) <= set(fit.jump_index)
        assert_allclose(fit.objective, best, atol=1e-9)


@pytest.mark.parametrize(("model", "algorithm"), [*COUNTED, ("constant", "pdpa")])
def test_with_a_count_on_top_of_them(model, algorithm):
    given = {"model": model, "algorithm": algorithm, "delta": 1, **SMOOTHNESS[model]}
    for x, y, known, min_size, energies in problems(model):
        fits = cx.path(x, y, known_jumps=x[known], min_size=min_size, max_jumps=2, **given)
        for count, fit in enumerate(fits):
            assert set(known) <= set(fit.jump_index)
            assert (fit.n_jumps, fit.params["n_jumps"]) == (len(known) + count, count)
            assert_allclose(
                fit.objective, least_energy(energies, known, count, min_size), atol=1e-9
            )
