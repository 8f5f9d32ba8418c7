"""The best partition for a penalty or for a number of jumps, written to `Workspace.bounds`."""

import numpy as np

from .binseg import split_greedily
from .fpop import sweep_levels
from .fpvi import sweep_backwards
from .jit import inline, kernel
from .records import BINARY, FPVI, FUNCTIONAL, Floats, Integers, Method, Sites, Workspace
from .sweep import sweep

INTERPOLATING = 1e60
"""The intensity q that stands for λ = 0. The fit then meets the data to rounding error."""


@inline
def capacity(n_sites: int, method: Method) -> int:
    """The most jumps that a series can hold; negative if it is too short for any fit."""
    if n_sites < 2:
        return -1
    if method.min_size == 1 and not method.flat:
        return (n_sites - 1) // 2
    return n_sites // method.min_size - 1


@inline
def _trace_back(last: Integers, m: int, bounds: Integers) -> int:
    n_jumps, end = -1, m
    while end > 0:
        n_jumps, end = n_jumps + 1, last[end]
    end = m
    for k in range(n_jumps + 1, -1, -1):
        bounds[k] = end
        end = last[end]
    return n_jumps


@inline
def _begin_penalised(m: int, q: float, penalty: float, work: Workspace) -> bool:
    """Prepare the search, and say whether a jump can pay at all."""
    work.bounds[0], work.bounds[1] = 0, m
    work.rows[0, 0] = -penalty  # the first segment is free
    return penalty < np.inf and q < INTERPOLATING


@kernel
def partition(sites: Sites, q: float, method: Method, penalty: float, work: Workspace) -> int:
    """Solve the penalised problem by `sweep`, and return the number of jumps."""
    m, cost, last = len(sites.x), work.rows[0], work.last[0]
    if not _begin_penalised(m, q, penalty, work):
        return 0
    sweep(sites, q, method, penalty, cost, cost, last, work.table, work.dropped[0])
    return _trace_back(last, m, work.bounds)


@kernel
def partition_by(sites: Sites, q: float, method: Method, penalty: float, work: Workspace) -> int:
    """`partition` by any algorithm. It stands apart so that other callers compile only one."""
    m, cost, last, dropped = len(sites.x), work.rows[0], work.last[0], work.dropped[0]
    if not _begin_penalised(m, q, penalty, work):
        return 0
    if method.search == BINARY:
        return split_greedily(sites, method.min_size, penalty, m, work.bounds, work.table)
    if method.search == FPVI:
        sweep_backwards(sites, q, method, penalty, cost, last, work.table, dropped)
    elif method.search == FUNCTIONAL:
        sweep_levels(sites, method.min_size, penalty, cost, cost, last, work.table, dropped)
    else:
        sweep(sites, q, method, penalty, cost, cost, last, work.table, dropped)
    return _trace_back(last, m, work.bounds)


@kernel
def solve_counts(sites: Sites, q: float, method: Method, most: int, work: Workspace) -> None:
    """Fill `work.last` for 0 to `most` jumps: one sweep per count, each on top of the last."""
    if method.search == BINARY:
        return
    before: Floats = work.rows[0]
    cost: Floats = work.rows[1]
    for i in range(len(sites.x) + 1):
        before[i] = np.inf if i else 0.0
    for count in range(most + 1):
        cost[0] = np.inf
        last, dropped = work.last[count], work.dropped[min(count, len(work.dropped) - 1)]
        if method.search == FUNCTIONAL:
            sweep_levels(sites, method.min_size, 0.0, before, cost, last, work.table, dropped)
        else:
            sweep(sites, q, method, 0.0, before, cost, last, work.table, dropped)
        before, cost = cost, before


@kernel
def partition_with(sites: Sites, method: Method, count: int, work: Workspace) -> int:
    """After `solve_counts`, pick the partition with `count` jumps.

    Returns the number of jumps, which falls short only if greedy splitting runs out of room.
    """
    if method.search == BINARY:
        return split_greedily(sites, method.min_size, -0.5, count, work.bounds, work.table)
    work.bounds[count + 1] = len(sites.x)
    for k in range(count, -1, -1):
        work.bounds[k] = work.last[k, work.bounds[k + 1]]
    return count
