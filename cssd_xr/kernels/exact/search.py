"""The best partition for a penalty or for a number of jumps, written to `bounds`.

`classic` is None for the searches that `sweep` does, or else FUNCTIONAL, FPVI or BINARY.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel
from .binseg import split_greedily
from .fpop import sweep_levels
from .fpvi import sweep_backwards
from .problem import BINARY, FPVI, FUNCTIONAL, Method, Sites
from .sweep import sweep
from .ties import pedestal

INTERPOLATING = 1e60
"""The intensity q that stands for λ = 0. The fit then meets the data to rounding error."""


class Search(NamedTuple):
    """The searches' memory. Each has a table of its own, which is empty unless it is in use."""

    costs: Floats  # (2, N + 8): of each best prefix, and of those with one jump fewer
    last: Integers  # (layers, N + 1): start of the last segment of each best prefix
    dropped: Integers  # (layers, N or 0): for diagnostics, the last site each candidate saw
    candidates: Floats  # `sweep`: one per column
    pieces: Floats  # `sweep_levels`: the old list and the new
    means: Floats  # `sweep_backwards`: (4, D), value and slope of two filters
    splits: Floats  # `split_greedily`: a column per segment


@inline
def capacity(n_sites: int, method: Method) -> int:
    """The most jumps that a series can hold; negative if it is too short for any fit."""
    if n_sites < 2:
        return -1
    if method.min_size == 1 and not method.flat:
        return (n_sites - 1) // 2
    return n_sites // method.min_size - 1


@inline
def trace_back(last: Integers, m: int, bounds: Integers) -> int:
    n_jumps, end = -1, m
    while end > 0:
        n_jumps, end = n_jumps + 1, last[end]
    end = m
    for k in range(n_jumps + 1, -1, -1):
        bounds[k] = end
        end = last[end]
    return n_jumps


@kernel
def partition(
    sites: Sites,
    q: float,
    method: Method,
    penalty: float,
    search: Search,
    bounds: Integers,
    classic: int | None,
) -> int:
    """Solve the penalised problem, and return the number of jumps."""
    m, cost, last, dropped = len(sites.x), search.costs[0], search.last[0], search.dropped[0]
    bounds[0], bounds[1] = 0, m
    if penalty == np.inf or q >= INTERPOLATING:
        return 0
    cost[0] = pedestal(sites, penalty) - penalty  # the first segment is free
    if classic is None:
        sweep(sites, q, method, penalty, cost, cost, last, search.candidates, dropped)
    elif classic == FPVI:
        sweep_backwards(sites, q, method, penalty, cost, last, search.means, dropped)
    elif classic == FUNCTIONAL:
        sweep_levels(sites, method.min_size, penalty, cost, cost, last, search.pieces, dropped)
    else:
        return split_greedily(sites, method.min_size, penalty, m, bounds, search.splits)
    return trace_back(last, m, bounds)


@kernel
def solve_counts(
    sites: Sites, q: float, method: Method, most: int, search: Search, classic: int | None
) -> None:
    """Fill `search.last` for 0 to `most` jumps: one sweep per count, each on top of the last."""
    before, cost = search.costs[0], search.costs[1]
    for i in range(len(sites.x) + 1):
        before[i] = np.inf if i else pedestal(sites, 0.0)
    for count in range(0 if method.search == BINARY else most + 1):
        cost[0] = np.inf
        last, dropped = search.last[count], search.dropped[min(count, len(search.dropped) - 1)]
        if classic is None:
            sweep(sites, q, method, 0.0, before, cost, last, search.candidates, dropped)
        elif classic == FUNCTIONAL:
            sweep_levels(sites, method.min_size, 0.0, before, cost, last, search.pieces, dropped)
        before, cost = cost, before


@kernel
def partition_with(
    sites: Sites, method: Method, count: int, search: Search, bounds: Integers, classic: int | None
) -> int:
    """After `solve_counts`, pick the partition with `count` jumps.

    Returns the number of jumps, which falls short only if greedy splitting runs out of room,
    or is -1 if the costs overflowed and left no trail.
    """
    if classic is not None:  # noqa: SIM102, as Numba strips only a branch on this test alone
        if classic == BINARY:
            return split_greedily(sites, method.min_size, -0.5, count, bounds, search.splits)
    bounds[0], bounds[count + 1] = 0, len(sites.x)
    for k in range(count, 0, -1):
        bounds[k] = search.last[k, bounds[k + 1]]
        if not 0 < bounds[k] < bounds[k + 1]:
            return -1
    return count
