"""From samples as the caller holds them to the sites that the solver needs."""

import math

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import inline, kernel, signed, unsigned
from .exact.problem import MUTED, MethodCodes, Sites
from .exact.scales import Scales
from .exact.search import capacity
from .records import INVALID_VALUES, OK, TOO_FEW_SAMPLES, Block, Samples, Workspace


@inline
def row_of(array: Floats, s: int) -> int:
    """The row that serves series s, in an array that has one row or one per series."""
    return s if len(array) > 1 else 0


@inline
def samples_of(block: Block, s: int) -> Samples:
    x, order, y, delta, outlier, known = block
    return Samples(
        x[row_of(x, s)],
        order[s if len(order) > 1 else 0],
        y[s],
        delta[row_of(delta, s)],
        outlier[s if len(outlier) > 1 else 0],
        known[row_of(known, s)],
    )


@inline
def position(samples: Samples, rank: int) -> int:
    """Index of the sample that comes `rank`-th along x."""
    return samples.order[rank] if len(samples.order) else rank


@inline
def is_valid(samples: Samples, i: int) -> bool:
    valid = abs(samples.x[i]) < np.inf
    for j in range(samples.y.shape[1]):
        valid &= abs(samples.y[i, j]) < np.inf
    return valid


@inline
def delta_of(samples: Samples, i: int) -> float:
    return samples.delta[i if len(samples.delta) > 1 else 0]


@inline
def list_valid(samples: Samples, index: Integers) -> int:
    """List the valid samples in order of x, and count them."""
    n, x, y, n_valid = unsigned(0), samples.x, samples.y, 0
    if y.shape[1] != 1 or len(samples.order):
        for rank in range(len(x)):
            i = index[n] = unsigned(position(samples, rank))
            n += unsigned(is_valid(samples, signed(i)))
        return signed(n)
    for k in range(len(x)):  # The values lie side by side, so this vectorises.
        is_finite = index[k] = (abs(x[k]) < np.inf) & (abs(y[k, 0]) < np.inf)
        n_valid += is_finite
    for k in range(len(x) if n_valid == len(x) else 0):
        index[k] = k
    for k in range(len(x) if n_valid < len(x) else 0):
        step, index[n] = unsigned(index[k]), k
        n += step
    return n_valid


@inline
def is_whole(samples: Samples, n_valid: int) -> bool:
    """Whether the list of valid samples holds them all as they stand, so that loops need none."""
    return n_valid == len(samples.x) and not len(samples.order)


@inline
def _scale(
    given: Floats, index: Integers, whole: bool, centre: float, shrink: float, out: Floats
) -> None:
    for n in range(len(index) if whole else 0):
        out[n] = (given[n] - centre) * shrink
    for n in range(0 if whole else len(index)):
        out[n] = (given[index[n]] - centre) * shrink


@inline
def _fill_variances(samples: Samples, index: Integers, unit: float, r: Floats) -> float:
    """Variances in units of `unit`²; returns the sum of their inverses, NaN if any is unsound."""
    weight = len(index) if 0.0 < unit < np.inf else np.nan
    if len(samples.delta) == 1:
        for n in range(len(index)):
            r[n] = 1.0
    else:
        weight, is_sound = 0.0, True
        for n, i in enumerate(index):
            r[n] = samples.delta[i]
        for n in range(len(index)):
            ratio, is_sound = r[n] / unit, is_sound & (r[n] > 0.0)
            r[n], is_sound = ratio * ratio, is_sound & (ratio * ratio < np.inf)
        for n in range(len(index)):
            weight += 1.0 / r[n]
        weight = weight if is_sound else np.nan
    for n in range(len(index) if len(samples.outlier) else 0):
        r[n] *= MUTED if samples.outlier[index[n]] else 1.0
    return weight


@inline
def _merge_repeats(x: Floats, r: Floats, y: Floats, n_valid: int) -> tuple[int, float]:
    """Merge in place; return the number of sites, and the samples' squared residuals about them."""
    k, scatter = 0, 0.0
    for n in range(1, n_valid):
        if x[n] > x[k]:
            k += 1
            x[k], r[k] = x[n], r[n]
            for j in range(y.shape[1]):
                y[k, j] = y[n, j]
            continue
        precision = 1.0 / (r[k] + r[n])
        for j in range(y.shape[1]):
            v = y[n, j] - y[k, j]
            y[k, j] += r[k] * precision * v
            scatter += v * v * precision
        r[k] *= r[n] * precision
    return k + 1, scatter


@inline
def _place_known(known: Floats, shrink: float, x: Floats, fixed: Integers) -> None:
    """List 0, the first site after each gap that holds a known jump, and the number of sites."""
    n = fixed[0] = i = 0
    for site in known:
        while i < len(x) and x[i] < site * shrink:
            i += 1
        if fixed[n] < i < len(x):
            n += 1
            fixed[n] = i
    fixed[n + 1] = len(x)


@inline
def sample_at(samples: Samples, scales: Scales, listed: Integers, x: Floats, k: int) -> int:
    """The index of a valid sample at site k, which only repeats can have moved up the list."""
    low, high, site, shrink = k, k + scales.n_valid - len(x), x[k], 1.0 / scales.x
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if samples.x[listed[middle]] * shrink < site else (low, middle)
        )
    return listed[low]


@kernel
def gather(samples: Samples, method: MethodCodes, work: Workspace) -> tuple[Sites, Scales]:
    """Sort, leave out gaps, merge repeats by weighted mean, and scale. Delta becomes about 1."""
    x, r, y = work.home
    m = n_valid = list_valid(samples, work.listed)
    if n_valid == 0:
        return Sites(x[:0], r[:0], y[:0]), Scales(signed(TOO_FEW_SAMPLES), m, 1.0, 1.0, 0.0, 0.0)
    index, whole = work.listed[:n_valid], is_whole(samples, n_valid)

    unit = delta_of(samples, signed(index[0]))
    weight = _fill_variances(samples, index, unit, r)
    for j in range(y.shape[1]):
        # The centre removes a huge offset. Being the smallest of several, it is no wild outlier.
        given, centre = samples.y[:, j], np.inf
        for n in range(0, n_valid, n_valid // 8 + 1):
            centre = given[index[n]] if abs(given[index[n]]) < abs(centre) else centre
        work.centre[j] = centre
        _scale(given, index, whole, centre, 1.0 / unit, y[:, j])

    span = samples.x[index[n_valid - 1]] - samples.x[index[0]]
    spacing = math.ldexp(1.0, math.frexp(span / n_valid)[1])
    shrink, repeats, scatter = 1.0 / spacing, False, 0.0
    _scale(samples.x, index, whole, 0.0, shrink, x)
    for n in range(1, n_valid):
        repeats |= x[n] == x[n - 1]
    if repeats:
        m, scatter = _merge_repeats(x, r, y, n_valid)
    _place_known(samples.known, shrink, x[:m], work.search.fixed)

    sound = weight < np.inf and span < np.inf and abs(x[0]) + abs(x[m - 1]) < np.inf
    for j in range(y.shape[1]):
        for n in range(m):  # Scaling and merging may overflow.
            sound &= (abs(y[n, j]) < np.inf) & (r[n] > 0.0)
    status = OK if sound else INVALID_VALUES
    status = TOO_FEW_SAMPLES if capacity(m, method) < 0 else status
    return Sites(x[:m], r[:m], y[:m]), Scales(status, n_valid, spacing, unit, weight, scatter)
