"""The noise of each series of a block, by the estimate that stands in for a missing delta."""

import numpy as np

from .compiler.arrays import Floats
from .compiler.jit import entry
from .exact.noise import estimate_noise
from .exact.problem import Method
from .gather import gather, samples_of
from .records import OK, Block, Workspace


@entry
def measure_block(block: Block, method: Method, work: Workspace, out: Floats) -> None:
    """Write the noise in units of the block's delta to `out` (S,); NaN for an unusable series."""
    for s in range(len(block.y)):
        sites, scales = gather(samples_of(block, s), method, work)
        usable = scales.status == OK
        out[s] = estimate_noise(sites, scales, work.centre, work.sizes) if usable else np.nan
