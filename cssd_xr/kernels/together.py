"""Gathering the series of a block that can be searched eight at a time."""

import numpy as np

from .compiler.arrays import WIDTH, Floats, Integers
from .compiler.jit import entry
from .exact.convoy import Convoy, board, fits_in, search_convoy
from .exact.problem import Method
from .exact.scales import intensity, penalty_of, rescale, width_of
from .exact.search import INTERPOLATING
from .exact.ties import pedestal
from .gather import gather, row_of, samples_of
from .records import OK, Block, Workspace
from .rule.noise import estimate_noise

PATIENCE = 32
"""Once misfits outnumber members by this many, the block is taken to be too gappy."""


@entry
def partition_together(
    block: Block,
    method: Method,
    dial: float,
    prices: Floats,
    work: Workspace,
    convoy: Convoy,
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
            m, q = len(sites.x), intensity(sites, scales, width_of(sites, scales, method, dial))
            for i in range(m):
                convoy.sites[0, i], convoy.sites[1, i] = sites.x[i], sites.r[i]
        width = width_of(sites, scales, method, dial)
        penalty = penalty_of(method, dial, prices[row_of(prices, s), 0])
        alike = (
            len(sites.x) == m and intensity(sites, scales, width) == q and fits_in(sites, convoy)
        )
        if not (alike and q < INTERPOLATING and 0.0 <= penalty < np.inf):
            misfits += 1
            if 2 * misfits > s + PATIENCE:
                break
            continue

        if method.estimate_noise:
            rescale(sites, scales, estimate_noise(sites, scales, work.centre, work.sizes))
        if pedestal(sites, penalty):
            continue
        board(convoy, n_members, s, sites, penalty)
        n_members += 1
        if n_members == WIDTH:
            search_convoy(convoy, m, q, n_members, found)
            n_members = 0
    if n_members:
        search_convoy(convoy, m, q, n_members, found)
