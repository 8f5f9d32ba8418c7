"""The search of Storath and Weinmann: simulated annealing, then Nelder-Mead."""

import numpy as np

from ..kernels.compiler.arrays import Floats
from .block import pick
from .grid import Choice, Search, Trial, scores

EVALUATIONS = 600

REACH = 2.0
"""How far the search may leave the grid, in natural logarithms."""


def anneal(trial: Trial, search: Search, start: Choice) -> Choice:
    """Improve each series' best grid point. A parameter given as one value stays fixed."""
    best = smoothness, price, score, on_edge = Choice._make(np.array(field) for field in start)
    for s in np.flatnonzero(np.isfinite(score)):
        row = np.array([s])
        grids = pick(trial.smoothness, row), pick(trial.prices, row)
        one = Trial(trial.data.take(row), trial.truth[row], *grids)
        found = _anneal_one(one, search, np.array([smoothness[s], price[s]]))
        if found is not None and found.score < score[s]:
            smoothness[s], price[s], score[s], on_edge[s] = found
    return best


def _anneal_one(trial: Trial, search: Search, start: Floats) -> Choice | None:
    from scipy.optimize import dual_annealing, minimize
    from scipy.special import expit, logit

    # Both parameters range over decades, so the search moves in their logarithms.
    forward = logit if search.settings.paper else np.log
    backward = expit if search.settings.paper else np.exp
    with np.errstate(divide="ignore"):
        grids = forward(trial.smoothness[0]), np.log(trial.prices[0])
        first = np.array([forward(start[0]), np.log(start[1])])
    free = [k for k, grid in enumerate(grids) if len(grid) > 1 and np.isfinite(grid).any()]
    if not free:
        return None
    finite = [grids[k][np.isfinite(grids[k])] for k in free]
    bounds = np.array([(grid.min() - REACH, grid.max() + REACH) for grid in finite])

    def parameters(point: Floats) -> Floats:
        values = start.copy()
        for k, coordinate in zip(free, point, strict=True):
            values[k] = np.exp(coordinate) if k else backward(coordinate)
        return values

    def score(point: Floats) -> float:
        smoothness, price = parameters(point).reshape(2, 1, 1)
        return scores(trial._replace(smoothness=smoothness, prices=price), search).item()

    point = dual_annealing(
        score,
        bounds,
        x0=first[free].clip(*bounds.T),
        maxfun=EVALUATIONS,
        no_local_search=True,
        seed=search.folds.seed,
    ).x
    best = minimize(score, point, method="Nelder-Mead", bounds=bounds)
    return Choice._make([*parameters(best.x), best.fun, np.isclose(best.x[:, None], bounds).any()])
