"""The noise of counts and shares, from the mean of their neighbours."""

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import entry, inline, signed
from .gather import delta_of, list_valid, samples_of
from .model.floor import count_variance
from .records import Block, Samples

EVENTS = 20.0
"""A sample's mean rests on as many neighbours as hold so many events, and as many failures."""

CLIP, ROUNDS = 9.0, 5
"""The search for overdispersion limits each z² to this, so that jumps count little."""

_EVENTS, _EXPOSURE, _VARIANCE, _EXCESS, _VALUE = range(SCRATCH_ROWS := 5)


@inline
def _local_variances(
    samples: Samples, j: int, listed: Integers, is_share: bool, work: Floats
) -> None:
    """A sample is no neighbour of itself, or its weight would go with its error."""
    events, exposure, m, reach = work[_EVENTS], work[_EXPOSURE], len(listed), 1
    events[0] = exposure[0] = 0.0
    for k, i in enumerate(listed):
        value, trials = samples.y[i, j], delta_of(samples, signed(i))
        events[k + 1], exposure[k + 1] = events[k] + value * trials, exposure[k] + trials
        work[_VALUE, k] = value if is_share else np.log1p(value)
    for k in range(m):
        trials, reach = exposure[k + 1] - exposure[k], max(reach - 1, 1)
        while True:
            low, high = max(k - reach, 0), min(k + reach + 1, m)
            hits = events[high] - events[k + 1] + (events[k] - events[low])
            tries = exposure[high] - exposure[k + 1] + (exposure[k] - exposure[low])
            if high - low == m or min(hits, tries - hits if is_share else hits) >= EVENTS:
                break
            reach += 1
        mean = (hits + 0.5) / max(tries + is_share, 1.0)
        work[_VARIANCE, k], work[_EXCESS, k] = count_variance(mean, trials, is_share)


@inline
def _overdispersion(work: Floats, m: int) -> float:
    """By the differences of neighbours. Each round is a step of Fisher's scoring."""
    variance, excess, value, found = work[_VARIANCE], work[_EXCESS], work[_VALUE], 0.0
    for _ in range(ROUNDS):
        surplus = rate = 0.0
        for k in range(1, m):
            both = excess[k] + excess[k - 1]
            precision = 1.0 / (variance[k] + variance[k - 1] + found * both)
            surplus += min((value[k] - value[k - 1]) ** 2 * precision, CLIP) - 1.0
            rate += both * precision
        if not surplus > 0.1 * m:
            break
        found += surplus / rate
    return found


@entry
def noise_block(
    block: Block, is_share: bool, listed: Integers, work: Floats, out: Floats, found: Floats
) -> None:
    """Add the variance of each valid sample to `out` (S, N). The block's delta holds the trials.

    Overdispersion evens out the variances, but leaves their usual size that of the family. It and
    the factor for that are added to `found` (S, 2).
    """
    for s in range(len(block.y)):
        samples = samples_of(block, s)
        m, n_components = list_valid(samples, listed), samples.y.shape[1]
        for j in range(n_components):
            _local_variances(samples, j, listed[:m], is_share, work)
            added, share = _overdispersion(work, m), 0.0
            for k in range(m):
                work[_EXCESS, k] = work[_VARIANCE, k] + added * work[_EXCESS, k]
                share += work[_VARIANCE, k] / work[_EXCESS, k]
            found[s, 0] += added / n_components
            found[s, 1] += share / (max(m, 1) * n_components)
            for k in range(m):
                out[s, listed[k]] += work[_EXCESS, k] * (share / (m * n_components))
