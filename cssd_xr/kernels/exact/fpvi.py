"""The FPVI search of Storath and Weinmann: grow the last segment leftwards, and stop early."""

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel, signed
from .kalman import Covariance, begin, follow, observe, step_of
from .problem import TIE, Method, Sites


@inline
def _absorb(
    sites: Sites, q: float, flat: bool, origin: int, i: int, now: Covariance, means: Floats
) -> tuple[Covariance, float]:
    """Add site i to the segment that grows from `origin`, either way; return the added energy."""
    x, r, y = sites
    prior = i - 1 if i > origin else i + 1
    energy = 0.0
    if i == origin:
        for j in range(y.shape[1]):
            means[0, j], means[1, j] = y[i, j], 0.0
        return Covariance(r[i], 0.0, 0.0, 0.0), energy
    h = abs(x[i] - x[prior])
    step = step_of(h, q, r[i])
    if prior == origin and not flat:
        for j in range(y.shape[1]):
            means[0, j], means[1, j] = y[i, j], (y[i, j] - y[prior, j]) / h
        return begin(r[prior], step), energy
    now, gain = observe(now, step)
    for j in range(y.shape[1]):
        means[0, j], means[1, j], v = follow(means[0, j], means[1, j], h, y[i, j], gain)
        energy += v * v * gain.precision
    return now, energy


@kernel
def sweep_backwards(
    sites: Sites,
    q: float,
    method: Method,
    penalty: float,
    cost: Floats,
    last: Integers,
    means: Floats,
    dropped: Integers,
) -> None:
    """The penalised `sweep`. A segment that alone costs more than the best ends the scan."""
    whole, whole_energy = Covariance(0.0, 0.0, 0.0, 0.0), cost[0] + penalty
    for i in range(len(sites.x)):
        whole, added = _absorb(sites, q, method.flat, signed(0), i, whole, means[:2])
        whole_energy += added
        lowest, best = (whole_energy if i + 1 >= method.min_size else np.inf), 0
        now, energy = whole, 0.0
        for start in range(i, 0, -1):
            now, added = _absorb(sites, q, method.flat, i, start, now, means[2:4])
            energy += added
            if len(dropped):
                dropped[i] = start
            if energy + penalty > lowest * (1.0 + TIE):
                break
            total = cost[start] + penalty + energy
            long_enough = i + 1 - start >= max(method.min_size, 1 if method.flat else 2)
            if long_enough and total < lowest * (1.0 + TIE if best else 1.0 - TIE):
                lowest, best = min(lowest, total), start
        cost[i + 1], last[i + 1] = lowest, best
