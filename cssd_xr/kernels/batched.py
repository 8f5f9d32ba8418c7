"""Gathering the series of a block that can be searched eight at a time."""

import numpy as np

from .compiler.arrays import WIDTH, Floats, Integers
from .compiler.jit import entry
from .exact.batched import Batch, add_to_batch, has_same_sites, search_batch
from .exact.noise import estimate_noise
from .exact.problem import Method
from .exact.scales import intensity, penalty_of, rescale, width_of
from .exact.search import INTERPOLATING
from .exact.ties import cost_offset
from .gather import gather, row_of, samples_of
from .records import OK, Block, Workspace

MOST_MISFITS = 32
"""Once misfits outnumber members by this many, the block is taken to be too gappy."""


@entry
def partition_batched(
    block: Block,
    method: Method,
    smoothness: float,
    prices: Floats,
    work: Workspace,
    batch: Batch,
    found: Integers,
) -> None:
    """Write `Search.last` into the row of `found` of each series that is like the first.

    Such a row starts with 0. The others are left as they are.
    """
    m = n_members = misfits = 0
    q = np.nan
    for s in range(len(block.y)):
        sites, scales = gather(samples_of(block, s), method, work)
        if scales.status != OK:
            continue
        if m == 0:
            m, q = (
                len(sites.x),
                intensity(sites, scales, width_of(sites, scales, method, smoothness)),
            )
            for i in range(m):
                batch.sites[0, i], batch.sites[1, i] = sites.x[i], sites.r[i]
        width = width_of(sites, scales, method, smoothness)
        penalty = penalty_of(method, smoothness, prices[row_of(prices, s), 0])
        alike = (
            len(sites.x) == m
            and intensity(sites, scales, width) == q
            and has_same_sites(sites, batch)
        )
        if not (alike and q < INTERPOLATING and 0.0 <= penalty < np.inf):
            misfits += 1
            if 2 * misfits > s + MOST_MISFITS:
                break
            continue

        if method.estimate_noise:
            rescale(sites, scales, estimate_noise(sites, scales, work.centre, work.sizes))
        if cost_offset(sites, penalty):
            continue
        add_to_batch(batch, n_members, s, sites, penalty)
        n_members += 1
        if n_members == WIDTH:
            search_batch(batch, m, q, n_members, found)
            n_members = 0
    if n_members:
        search_batch(batch, m, q, n_members, found)
