"""The energy of a run of sites with one jump, for every place of it, from one filter each way."""

from ..compiler.arrays import Floats
from ..compiler.jit import kernel, unsigned
from .kalman import follow, fresh, observe, step_of
from .problem import Sites


@kernel
def scan(
    sites: Sites, q: float, flat: bool, low: int, high: int, variances: Floats, energies: Floats
) -> float:
    """Write the energy of sites `low` to `high` - 1 with a jump before each but the first.

    Returns their energy without a jump. Component j counts in units of `variances[j]`.
    The two filters run in one loop, so that each computes while the other divides.
    """
    (x, r, y), whole = sites, 0.0
    for n in range(low, high):
        energies[n] = 0.0
    for j in range(y.shape[1]):
        shrink = 1.0 / variances[j] if variances[j] > 0.0 else 0.0
        ahead, f, s, prefix = fresh(r[low], flat), y[low, j], 0.0, 0.0
        behind, g, t, suffix = fresh(r[high - 1], flat), y[high - 1, j], 0.0, 0.0
        for n in range(1, high - low):
            i, k, later = unsigned(low + n), unsigned(high - 1 - n), unsigned(high - n)
            energies[i] += shrink * prefix
            energies[later] += shrink * suffix
            step = step_of(x[i] - x[unsigned(low + n - 1)], q, r[i])
            ahead, gain = observe(ahead, step)
            f, s, v = follow(f, s, step.h, y[i, j], gain)
            prefix += v * v * gain.precision
            step = step_of(x[later] - x[k], q, r[k])
            behind, gain = observe(behind, step)
            g, t, v = follow(g, t, step.h, y[k, j], gain)
            suffix += v * v * gain.precision
        whole += shrink * prefix
    return whole
