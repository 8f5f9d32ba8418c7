"""The best partition for a penalty or for a number of jumps, written to `Workspace.bounds`.

`classic` is None for the searches that `sweep` does, or else FUNCTIONAL, FPVI or BINARY.
"""

import numpy as np

from .binseg import split_greedily
from .fpop import sweep_levels
from .fpvi import sweep_backwards
from .jit import inline, kernel
from .records import BINARY, FPVI, FUNCTIONAL, Integers, Method, Sites, Workspace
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
    sites: Sites, q: float, method: Method, penalty: float, work: Workspace, classic: int | None
) -> int:
    """Solve the penalised problem, and return the number of jumps."""
    m, cost, last, dropped = len(sites.x), work.rows[0], work.last[0], work.dropped[0]
    work.bounds[0], work.bounds[1] = 0, m
    if penalty == np.inf or q >= INTERPOLATING:
        return 0
    cost[0] = -penalty  # the first segment is free
    if classic is None:
        sweep(sites, q, method, penalty, cost, cost, last, work.table, dropped)
    elif classic == FPVI:
        sweep_backwards(sites, q, method, penalty, cost, last, work.table, dropped)
    elif classic == FUNCTIONAL:
        sweep_levels(sites, method.min_size, penalty, cost, cost, last, work.table, dropped)
    else:
        return split_greedily(sites, method.min_size, penalty, m, work.bounds, work.table)
    return trace_back(last, m, work.bounds)


@kernel
def solve_counts(
    sites: Sites, q: float, method: Method, most: int, work: Workspace, classic: int | None
) -> None:
    """Fill `work.last` for 0 to `most` jumps: one sweep per count, each on top of the last."""
    before, cost = work.rows[0], work.rows[1]
    for i in range(len(sites.x) + 1):
        before[i] = np.inf if i else 0.0
    for count in range(0 if method.search == BINARY else most + 1):
        cost[0] = np.inf
        last, dropped = work.last[count], work.dropped[min(count, len(work.dropped) - 1)]
        if classic is None:
            sweep(sites, q, method, 0.0, before, cost, last, work.table, dropped)
        elif classic == FUNCTIONAL:
            sweep_levels(sites, method.min_size, 0.0, before, cost, last, work.table, dropped)
        before, cost = cost, before


@kernel
def partition_with(
    sites: Sites, method: Method, count: int, work: Workspace, classic: int | None
) -> int:
    """After `solve_counts`, pick the partition with `count` jumps.

    Returns the number of jumps, which falls short only if greedy splitting runs out of room,
    or is -1 if the costs overflowed and left no trail.
    """
    if classic is not None:  # noqa: SIM102, as Numba strips only a branch on this test alone
        if classic == BINARY:
            return split_greedily(sites, method.min_size, -0.5, count, work.bounds, work.table)
    work.bounds[0], work.bounds[count + 1] = 0, len(sites.x)
    for k in range(count, 0, -1):
        work.bounds[k] = work.last[k, work.bounds[k + 1]]
        if not 0 < work.bounds[k] < work.bounds[k + 1]:
            return -1
    return count
