"""Slow, plain solutions that share nothing with the kernels."""

import functools
import itertools

import mpmath
import numpy as np


def roughness_factors(x, zeros=np.zeros):
    """Q and R of Green and Silverman: a natural spline's roughness is fᵀ Q R⁻¹ Qᵀ f."""
    n = len(x)
    q, r = zeros((n, n - 2)), zeros((n - 2, n - 2))
    for k in range(n - 2):
        left, right = x[k + 1] - x[k], x[k + 2] - x[k + 1]
        q[k, k], q[k + 1, k], q[k + 2, k] = 1 / left, -1 / left - 1 / right, 1 / right
        r[k, k] = (left + right) / 3
        if k:
            r[k, k - 1] = r[k - 1, k] = left / 6
    return q, r


def energy(x, y, delta, model, stiffness):
    """Least energy of one segment. y is (N, D)."""
    if len(x) <= (1 if model == "constant" else 2):
        return 0.0
    if model != "spline":
        design = np.vander(x - x[0], 1 if model == "constant" else 2) / delta[:, None]
        target = (y - y[0]) / delta[:, None]
        return ((target - design @ np.linalg.lstsq(design, target)[0]) ** 2).sum()
    q, r = roughness_factors(x)
    bends = q.T @ (y - y[0])
    return (bends * np.linalg.solve(r / stiffness + q.T @ (delta[:, None] ** 2 * q), bends)).sum()


def all_partitions(x, y, delta, model, stiffness, min_size):
    """The total energy of every partition, by the starts of its later segments."""

    @functools.cache
    def cost(low, high):
        return energy(x[low:high], y[low:high], delta[low:high], model, stiffness)

    totals = {}
    for count in range(len(x)):
        for starts in itertools.combinations(range(1, len(x)), count):
            segments = list(itertools.pairwise([0, *starts, len(x)]))
            if all(high - low >= min_size for low, high in segments):
                totals[starts] = sum(cost(*segment) for segment in segments)
    return totals


def precise_spline(x, y, stiffness):
    """Values of the smoothing spline with unit weights, in 80-digit arithmetic."""
    with mpmath.workdps(80):
        q, r = roughness_factors([mpmath.mpf(site) for site in x], lambda s: mpmath.zeros(*s))
        values = mpmath.matrix(list(y))
        second = mpmath.lu_solve(r + stiffness * q.T * q, q.T * values)
        return np.array((values - stiffness * q * second).tolist(), float).ravel()
