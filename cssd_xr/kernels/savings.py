"""The energy that the best single jump saves in each series of a block."""

import numpy as np

from .compiler.arrays import Floats
from .compiler.jit import entry, signed
from .exact.problem import Method
from .exact.scales import intensity, width_of
from .exact.scan import scan
from .gather import gather, row_of, samples_of
from .records import OK, Block, Workspace

LOSS_WITHOUT, BEST_SAVING = range(2)


@entry
def savings_block(
    block: Block, method: Method, smoothness: Floats, ones: Floats, work: Workspace, out: Floats
) -> None:
    """Fill `out` (S, 2) with the loss under the known jumps alone, and what one more can save.

    `ones` has a 1 for each component. Rows of unusable series stay as they come.
    """
    fixed, energies = work.search.fixed, work.energies
    for s in range(len(block.y)):
        sites, scales = gather(samples_of(block, s), method, work)
        if scales.status != OK:
            continue
        width = width_of(sites, scales, method, smoothness[row_of(smoothness, s)])
        q, loss, best, piece = intensity(sites, scales, width), scales.scatter, -np.inf, 0
        while fixed[piece] < len(sites.x):
            low, high = signed(fixed[piece]), signed(fixed[piece + 1])
            whole = scan(sites, q, method.flat, low, high, ones, energies)
            for after in range(low + method.min_size, high - method.min_size + 1):
                best = max(best, whole - energies[after])
            loss, piece = loss + whole, piece + 1
        out[s, LOSS_WITHOUT], out[s, BEST_SAVING] = loss, best if best > -np.inf else np.nan
