"""Components whose noise is correlated, as that of an image's bands is, give less evidence.

Their summed squares behave like those of fewer independent ones, each with a larger variance
(Satterthwaite). The correlations come from signs alone, so outliers and jumps hardly touch them.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.jit import kernel
from ..exact.noise import off_line
from ..exact.problem import Sites

MOST_PARTNERS = 8
"""Each component is compared with at most so many others, spread over all."""

BY_CHANCE = 13.0
"""Unrelated signs agree or disagree by less than the root of this times N: three deviations."""

ROUND_UP = 0.35
"""A share of a component counts only if it is this near to a whole one, as tails are longer."""


class Components(NamedTuple):
    n_independent: int
    variance: float  # of each of those, in units of one component's


@kernel
def effective_components(sites: Sites) -> Components:
    m, n_components = sites.y.shape
    partners, squares = min(n_components // 2, MOST_PARTNERS), 0.0
    for j in range(n_components if partners else 0):
        for partner in range(1, partners + 1):
            other, agreed = (j + partner * (n_components // 2) // partners) % n_components, 0.0
            for i in range(1, m - 1):
                product = off_line(sites, i, j) * off_line(sites, i, other)
                agreed += 1.0 if product > 0.0 else -1.0 if product < 0.0 else 0.0
            if agreed * agreed > BY_CHANCE * m:
                correlation = np.sin(0.5 * np.pi * agreed / (m - 2))
                squares += correlation * correlation / (n_components * partners)
    count = int(n_components / (1.0 + (n_components - 1) * squares) + ROUND_UP)
    return Components(count, min(n_components / count, 1.0 + (n_components - 1) * np.sqrt(squares)))
