"""Among equal optima every exact search takes the documented one, as exact arithmetic finds it."""

from fractions import Fraction

import numpy as np
import pytest

import cssd_xr as cx


def noiseless(rng, longest):
    """Small integers, levels or broken lines."""
    n, run = rng.integers(6, longest), rng.integers(1, longest // 4)
    levels = np.repeat(rng.integers(-2, 3, n), run)[:n]
    return (levels if rng.random() < 0.5 else levels.cumsum()) * rng.choice([1, 1000])


def energy(y, flat):
    """Of a level or a line through equally spaced integers."""
    n, t = len(y), [Fraction(2 * i - len(y) + 1) for i in range(len(y))]
    rest = sum(v * v for v in y) - Fraction(sum(y) ** 2, n)
    slope = 0 if flat or n == 1 else sum(map(lambda a, b: a * b, t, y)) ** 2 / sum(a * a for a in t)
    return rest - slope


def documented(y, flat, penalty):
    best = [(-penalty, [])]
    for end in range(1, len(y) + 1):
        starts = [start for start in range(end) if flat or start == 0 or end - start > 1]
        totals = [best[start][0] + penalty + energy(y[start:end], flat) for start in starts]
        start = starts[totals.index(min(totals))]
        best.append((min(totals), [*best[start][1], start]))
    return best[-1][1][1:]


@pytest.mark.parametrize("penalty", [0, 2])
@pytest.mark.parametrize("model", ["constant", "linear"])
def test_the_last_segment_is_the_longest(model, penalty):
    rng = np.random.default_rng(0)
    for _ in range(40):
        y = noiseless(rng, 16)
        wanted = documented(y.tolist(), model == "constant", penalty)
        for name in "dual", "pelt", "fpvi", "op", *["fpop"] * (model == "constant"):
            keywords = {"model": model, "penalty": penalty, "delta": 0.1, "algorithm": name}
            assert list(cx.fit(7 * np.arange(len(y)), 0.1 * y, **keywords).jump_index) == wanted


@pytest.mark.parametrize("model", ["constant", "linear", "spline"])
@pytest.mark.parametrize("given", [{}, {"robust": False}, {"penalty": 0}, {"n_jumps": 2}])
def test_params_repeat_a_noiseless_fit_with_any_search(model, given):
    rng = np.random.default_rng(1)
    names = ["dual", "snip", "sn"] if "n_jumps" in given else ["dual", "pelt", "fpvi", "op"]
    names += [["fpop", "pdpa"]["n_jumps" in given]] * (model == "constant")
    for _ in range(100):
        y = 0.1 * noiseless(rng, 60) + 7.3
        fit = cx.fit(None, y, model=model, algorithm="dual", **given)
        for name in names:
            again = cx.fit(None, y, **fit.params | {"algorithm": name})
            assert list(again.jump_index) == list(fit.jump_index)


@pytest.mark.parametrize("model", ["constant", "linear", "spline"])
@pytest.mark.parametrize("given", [{}, {"robust": False}])
def test_params_repeat_a_noiseless_fit_of_the_default(model, given):
    rng = np.random.default_rng(1)
    for _ in range(100):
        fit = cx.fit(None, y := 0.1 * noiseless(rng, 60) + 7.3, model=model, **given)
        assert list(cx.fit(None, y, **fit.params).jump_index) == list(fit.jump_index)


@pytest.mark.parametrize(
    "given", [{"n_jumps": 3, "algorithm": "pdpa"}, {"penalty": 0, "algorithm": "fpop"}]
)
def test_functional_pruning_has_room_for_long_runs_of_ties(given):
    y = np.repeat([0.0, 3, 1], [5, 2000, 5])
    y[0] = 1
    assert list(cx.fit(None, y, model="constant", delta=1, **given).jump_index) == [1, 5, 2005]
    spare = cx.fit(None, y, model="constant", delta=1, n_jumps=5, algorithm="pdpa")
    assert list(spare.jump_index) == [1, 2, 3, 5, 2005]
