"""What a pooled fit does to each series, besides the exact search.

S is the number of series, N of samples, D of components and K of regressors.
"""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import WIDTH, Flags, Floats, Integers
from .compiler.jit import entry, inline, kernel, signed, unsigned
from .compiler.lanes import larger, load, overwrite, smaller, spread, store, total
from .exact.kalman import scan
from .exact.numerics import solve_normal
from .exact.problem import MethodCodes
from .exact.scales import intensity, width_of
from .gather import delta_of, gather, list_valid, row_of, sample_at, samples_of
from .inference.jumps import GRADUAL, KNOWN, LEVEL
from .model.constants import RUN
from .model.design import history_of, series_of
from .model.gradual import Disturbance, try_ramp
from .model.hints import value_hints
from .model.state import Memory, Terms
from .records import OK, Block, Samples, Workspace

MEAN_OF_NORMAL = (2 / np.pi) ** 0.5

ROUNDS = 3
"""The most that a pool spends on two estimates that rest on each other. Few need more than two."""

DETERMINED = 1e-6
"""A step needs more information than this share of the weight after it."""

# Columns of `Anomalies.measures`. The first three are the noise, in units of delta: of the whole
# series, of its calmer half, and from one sample to the next.
WHOLE, CALM, SHORT_RUN, WEIGHT = range(MEASURES := 4)

# Rows of `Regression.samples`. REST lacks the shared signal, and VALUE a given trend too. SHRINK is
# 1 / delta, and KEPT is its square, or 0 for a spike.
REST, VALUE, SHRINK, KEPT, ANOMALY, RESIDUAL = range(SAMPLE_ROWS := 6)


class Regressors(NamedTuple):
    """What each series is fitted with: a level or a line, harmonics, and last the weather."""

    columns: Floats  # (1 or S, 1 or D, N, K), padded with zeros to whole lanes
    ridge: Floats  # (D, K), without the padding
    n_trend: int  # so many come first, and stay in the anomalies


class Cleaning(NamedTuple):
    """What `anomalies_block` knows of the pool."""

    common: Floats  # (N, D)
    noise: Floats  # (D,), in units of delta
    own_noise: bool  # a series that is louder has its own
    spike: float  # in standard deviations


class Anomalies(NamedTuple):
    """Series without the shared signal and their cycles. A spike holds the value before it."""

    y: Floats  # (S, N, D)
    season: Floats  # (S, N, D); no samples if there is no period
    outlier: Flags  # (S, N)
    measures: Floats  # (S, D, MEASURES)


class Regression(NamedTuple):
    """Memory for the regression of one series."""

    listed: Integers  # (N + 1,), the valid samples in order of x
    every: Integers  # (N,): 0 to N - 1
    samples: Floats  # (SAMPLE_ROWS, N), of the listed ones
    normal: Floats  # (2K + 1, K): the normal matrix, the coefficients, and the matrix' inverse
    sums: Floats  # (N, K): of the weighted columns, from each listed sample on


@kernel
def _predict(columns: Floats, rows: Integers, normal: Floats, k: int, out: Floats) -> None:
    """The fit at the listed `rows`, from the coefficients in row k of `normal`."""
    coefficients = load(normal, k, 0)
    for n, i in enumerate(rows):
        out[n] = total(coefficients * load(columns, signed(i), 0))
    for start in range(WIDTH, k, WIDTH):
        coefficients = load(normal, k, start)
        for n, i in enumerate(rows):
            out[n] += total(coefficients * load(columns, signed(i), start))


@kernel
def _add_normal(columns: Floats, rows: Integers, samples: Floats, k: int, normal: Floats) -> None:
    """Add the products of the listed `rows`. Five sums run at once, so that none has to wait."""
    y, w = samples[VALUE], samples[KEPT]
    for start in range(0, k, WIDTH):
        for a in range(0, k, 4):
            first, second = load(normal, a, start), load(normal, a + 1, start)
            third, fourth = load(normal, a + 2, start), load(normal, a + 3, start)
            right = spread(0.0)
            for n, i in enumerate(rows):
                values = w[n] * load(columns, signed(i), start)
                first, second = first + columns[i, a] * values, second + columns[i, a + 1] * values
                third = third + columns[i, a + 2] * values
                fourth, right = fourth + columns[i, a + 3] * values, right + y[n] * values
            store(normal, a, start, first)
            store(normal, a + 1, start, second)
            store(normal, a + 2, start, third)
            store(normal, a + 3, start, fourth)
            store(normal, k, start, right)


@kernel
def _regress(columns: Floats, ridge: Floats, rows: Integers, memory: Regression) -> None:
    """Weighted ridge regression. It leaves the coefficients and the inverse in `normal`."""
    normal, k = memory.normal, len(ridge)
    for row in range(len(normal)):
        for a in range(normal.shape[1]):
            normal[row, a] = ridge[a] if row == a < k else 1.0 if row == k + 1 + a else 0.0
    _add_normal(columns, rows, memory.samples, k, normal)
    solve_normal(normal[: 2 * k + 1], k)


@inline
def _absorbed(sums: Floats, n: int, normal: Floats, k: int) -> float:
    """o'A⁻¹o, for row n of the sums."""
    absorbed = spread(0.0)
    for start in range(0, k, WIDTH):
        part = spread(0.0)
        for a in range(k):
            part = part + sums[n, a] * load(normal, k + 1 + a, start)
        absorbed = absorbed + part * load(sums, n, start)
    return total(absorbed)


@kernel
def _add_step(columns: Floats, k: int, rows: Integers, memory: Regression) -> tuple[int, float]:
    """Add the best step to a regression, with two samples on either side: its place and its size.

    With o the weighted sum of the columns after a place, and A their normal matrix, a step there
    has the information Σw - o'A⁻¹o. Its score is the weighted sum of the residuals after it.
    The information is no more than it is beside a level alone, which tells how much the best step
    saves at least. It is also a squared distance, so it changes slowly. That rules out most places.
    """
    _, _, samples, normal, sums = memory
    y, w, scores, m = samples[VALUE], samples[KEPT], samples[RESIDUAL], len(rows)
    for start in range(0, k, WIDTH):
        running = spread(0.0)
        for after in range(m - 1, -1, -1):
            n = unsigned(after)
            running = running + w[n] * load(columns, signed(rows[n]), start)
            overwrite(sums, after, start, running)
    _predict(columns, rows, normal, k, scores)
    score, best, size, place, whole = 0.0, 0.0, 0.0, m, sums[0, 0]
    for after in range(m - 1, 1, -1):
        n = unsigned(after)
        score = scores[n] = score + w[n] * (y[n] - scores[n])
        most = sums[n, 0] * max(whole - sums[n, 0], np.sqrt(DETERMINED) * whole)
        if score * score > best * most and after < m - 1:
            best = score * score / most
    best *= 0.9 * whole  # with room for rounding
    least = 0.0  # the information is no less, as (√a - √b)² ≥ 0.75 a - 3 b
    for after in range(m - 2, 1, -1):
        n = unsigned(after)
        score, least = scores[n], least - 3.0 * w[n]
        if score * score < best * least:
            continue
        information = sums[n, 0] - _absorbed(sums, after, normal, k)
        least = 0.75 * information
        if information > DETERMINED * sums[n, 0] and score * score > best * information:
            best, size, place = score * score / information, score / information, after
    for a in range(k if place < m else 0):
        for b in range(k):
            normal[k, a] -= size * normal[k + 1 + a, b] * sums[place, b]
    return place, size


@inline
def _measure(samples: Floats, m: int, flat: bool, measures: Floats) -> None:
    """The noise, from mean absolute values.

    About a level, slow swings are noise too. A line or a spline follows those, so there the
    differences of the residuals count.
    """
    w, shrink, residuals = samples[KEPT], samples[SHRINK], samples[RESIDUAL]
    sizes, changes, count, calm, last = 0.0, 0.0, 0.0, np.inf, 0.0
    for half in range(2):
        own_sizes, own_changes, own_count = 0.0, 0.0, 0.0
        for n in range(unsigned(half * m // 2), unsigned((half + 1) * m // 2)):
            if w[n] > 0.0:
                value = residuals[n] * shrink[n]
                own_changes += abs(value - last) * np.sqrt(0.5) if n else 0.0
                own_sizes, own_count, last = own_sizes + abs(value), own_count + 1.0, value
        calm = min(calm, (own_sizes if flat else own_changes) / own_count)
        sizes, changes, count = sizes + own_sizes, changes + own_changes, count + own_count
    measures[SHORT_RUN] = changes / (count - 1.0) / MEAN_OF_NORMAL
    measures[WHOLE] = sizes / count / MEAN_OF_NORMAL if flat else measures[SHORT_RUN]
    measures[CALM] = calm / MEAN_OF_NORMAL


@inline
def _mark_spikes(samples: Floats, m: int, limit: float) -> bool:
    """Take the weight from the spikes alone. Returns whether that changes any.

    A spike exceeds both neighbours by `limit` times its delta, and by more than they differ from
    each other. So the first sample after a jump is none, even if the level then recovers.
    """
    y, shrink, kept, changed = samples[ANOMALY], samples[SHRINK, 1:], samples[KEPT, 1:], False
    for n in range(m - 2):
        low, high = smaller(y[n], y[n + 2]), larger(y[n], y[n + 2])
        excess = larger(y[n + 1] - high, low - y[n + 1])
        spike = (excess > high - low) & (excess * shrink[n] > limit)
        changed |= spike != (kept[n] == 0.0)
        kept[n] = 0.0 if spike else shrink[n] * shrink[n]
    return changed


@inline
def _varies(y: Floats, rows: Integers) -> bool:
    for i in rows:  # noqa: SIM110, as Numba compiles no generator
        if y[i] != y[rows[0]]:
            return True
    return False


@inline
def _read(
    series: Samples, j: int, common: Floats, trend: Floats, rows: Integers, samples: Floats
) -> None:
    """Fill the first four rows of `samples`, for component j."""
    m, centre = len(rows), np.inf
    for n, i in enumerate(rows):
        samples[VALUE, n] = samples[REST, n] = series.y[i, j] - common[i, j]
        samples[SHRINK, n] = delta_of(series, signed(i))
    for n in range(m if len(trend) else 0):
        samples[VALUE, n] -= trend[rows[n], j]
    for value in samples[VALUE, : m : m // 8 + 1]:
        centre = value if abs(value) < abs(centre) else centre
    for n in range(m):  # A huge offset would drown the ridge in rounding.
        samples[VALUE, n] -= centre
        shrink = samples[SHRINK, n] = 1.0 / samples[SHRINK, n]
        samples[KEPT, n] = shrink * shrink


@inline
def _fit(columns: Floats, ridge: Floats, flat: bool, rows: Integers, memory: Regression) -> None:
    """Write the residuals and the anomalies, and leave the coefficients but for the trend's."""
    samples, normal, k = memory.samples, memory.normal, len(ridge)
    _regress(columns, ridge, rows, memory)
    place, size = _add_step(columns, k, rows, memory)
    level, slope = normal[k, 0], normal[k, 1]
    normal[k, 0], normal[k, 1] = 0.0, normal[k, 1] if flat else 0.0
    _predict(columns, rows, normal, k, samples[ANOMALY])
    for n in range(len(rows)):
        step = level + (size if n >= place else 0.0)
        samples[RESIDUAL, n] = samples[VALUE, n] - samples[ANOMALY, n] - step
        samples[ANOMALY, n] = samples[REST, n] - samples[ANOMALY, n]
    for n in range(0 if flat else len(rows)):
        samples[RESIDUAL, n] -= slope * columns[rows[n], 1]


@entry
def anomalies_block(
    block: Block,
    trend: Floats,
    regressors: Regressors,
    cleaning: Cleaning,
    memory: Regression,
    out: Anomalies,
) -> None:
    """Fit each series' cycle and weight together with its best step, and fill `out`.

    They are fitted about `trend` (S, N, D), unless that has no samples. A constant series stays as
    it is, with a weight of 0. So does one that cannot be fitted.
    """
    (listed, every, samples, normal, _), k = memory, regressors.ridge.shape[1]
    flat = regressors.n_trend == 1
    for s in range(len(block.y)):
        series, bases = samples_of(block, s), regressors.columns[row_of(regressors.columns, s)]
        m = list_valid(series, listed)
        rows = listed[:m]
        for j in range(block.y.shape[2]):
            columns, measures = bases[row_of(bases, j)], out.measures[s, j]
            measures[WEIGHT] = 0.0
            for sample in range(len(series.y)):
                out.y[s, sample, j] = series.y[sample, j]
            if not _varies(series.y[:, j], rows):
                continue
            _read(series, j, cleaning.common, trend[s], rows, samples)
            for fit in range(ROUNDS):
                _fit(columns, regressors.ridge[j], flat, rows, memory)
                _measure(samples, m, flat, measures)
                noise = max(cleaning.noise[j], measures[CALM] if cleaning.own_noise else 0.0)
                if fit == ROUNDS - 1 or not _mark_spikes(samples, m, cleaning.spike * noise):
                    break
            if not measures[WHOLE] < np.inf:
                continue
            held = 0.0
            for n, i in enumerate(rows):
                spike = samples[KEPT, n] < samples[SHRINK, n] * samples[SHRINK, n]
                out.y[s, i, j] = held = held if spike else samples[ANOMALY, n]
                if spike:
                    out.outlier[s, i] = True
            measures[WEIGHT], normal[k, k - 1] = 1.0 + normal[k, k - 1], 0.0
            _predict(columns, every[: out.season.shape[1]], normal, k, out.season[s, :, j])


@entry
def regress_block(y: Floats, regressors: Regressors, memory: Regression, out: Floats) -> None:
    """Write the ridge regression of each series of `y` (S, N, D), without the trend's part."""
    (listed, every, samples, normal, _), k = memory, regressors.ridge.shape[1]
    for s in range(len(y)):
        columns, m = regressors.columns[row_of(regressors.columns, s), 0], unsigned(0)
        for i in range(y.shape[1]):
            listed[m], valid = i, abs(columns[i, 0]) < np.inf
            for j in range(y.shape[2]):
                valid &= abs(y[s, i, j]) < np.inf
            m += unsigned(valid)
        rows = listed[: signed(m)]
        for j in range(y.shape[2]):
            for n, row in enumerate(rows):
                samples[VALUE, n], samples[KEPT, n] = y[s, row, j], 1.0
            _regress(columns, regressors.ridge[0], rows, memory)
            for a in range(regressors.n_trend):
                normal[k, a] = 0.0
            _predict(columns, every, normal, k, out[s, :, j])


@entry
def hints_block(
    block: Block, method: MethodCodes, origin: Floats, work: Workspace, out: Floats
) -> None:
    """Write the hints that the values of each series give. `origin` (D,) is scratch."""
    for s in range(len(block.y)):
        sites, scales = gather(samples_of(block, s), method, work)
        for j in range(len(origin)):
            origin[j] = work.centre[j] / scales.y
        out[s] = value_hints(sites, origin, work.sizes) if scales.status == OK else 0


LOSS_WITHOUT, BEST_SAVING, BEST_SITE = range(SAVING_COLUMNS := 3)


@entry
def savings_block(
    block: Block,
    method: MethodCodes,
    smoothness: Floats,
    ones: Floats,
    work: Workspace,
    out: Floats,
) -> None:
    """Write the loss under the known jumps alone, what one more can save, and the site after it.

    `ones` has a 1 for each component. What a series does not have stays in `out` as it comes.
    """
    fixed, energies = work.search.fixed, work.energies
    for s in range(len(block.y)):
        sites, scales = gather(samples_of(block, s), method, work)
        if scales.status != OK:
            continue
        width = width_of(sites, scales, method, smoothness[row_of(smoothness, s)])
        q, loss, best, piece = intensity(sites, scales, width), scales.scatter, -np.inf, 0
        place = signed(0)
        while fixed[piece] < len(sites.x):
            low, high = signed(fixed[piece]), signed(fixed[piece + 1])
            whole = scan(sites, q, method.flat, low, high, ones, energies)
            for after in range(low + method.min_size, high - method.min_size + 1):
                if whole - energies[after] > best:
                    best, place = whole - energies[after], after
            loss, piece = loss + whole, piece + 1
        out[s, LOSS_WITHOUT] = loss
        if abs(best) < np.inf:
            out[s, BEST_SAVING], out[s, BEST_SITE] = max(best, 0.0), sites.x[place] * scales.x


SERIES, START, BEFORE, AFTER, END, RISE = range(6)
"""Of a ramp: its series; the samples at its ends and around its middle; each component's rise."""


@entry
def ramps_block(
    block: Block,
    method: MethodCodes,
    terms: Terms,
    segments: Integers,
    variances: Floats,
    work: Workspace,
    memory: Memory,
    out: Floats,
) -> int:
    """List the ramps that fit better than the steps between `segments` (S, N), and count them.

    `variances` (S,) are those of the noise in units of delta, or NaN to pass a series over.
    """
    count, n, fine, sample = 0, block.y.shape[2], memory.fine, memory.owner
    for s in range(len(block.y)):
        if np.isnan(variances[s]):
            continue
        samples, noise = samples_of(block, s), Disturbance(variances[s], 0.0)
        sites, scales = gather(samples, method, work)
        m, size, latest, piece = len(sites.x), signed(1), 0, 1
        series, history = series_of(fine, m, memory.prior, terms), history_of(fine, m)
        for i in range(m):
            sample[i] = sample_at(samples, scales, work.listed, sites.x, signed(i))
            is_known, segment = i == work.search.fixed[piece], segments[s, sample[i]]
            history.events[i] = LEVEL * (segment > latest) + KNOWN * is_known
            history.skipped[i], history.strength[i], latest = False, 0.0, segment
            piece = piece + is_known
            series.x[i], series.r[i], fine.level[i] = sites.x[i], sites.r[i], 1.0
            for j in range(n):
                series.columns[j, i] = sites.y[i, j]
        while RUN * size < m // RUN:
            size *= RUN
        while size:
            for i in range(m):
                if history.events[i] == LEVEL:
                    first, last = max(i - 3 * size, 0), min(i + 3 * size - 1, m - 1)
                    try_ramp(series, history, first, last, noise, memory.sums)
            size //= RUN
        for i, event in enumerate(history.events):
            if event & GRADUAL:
                row, count = out[count], count + 1
                row[SERIES], row[BEFORE], row[AFTER] = s, sample[i - 1], sample[i]
                row[START], row[END] = sample[history.ramp[i, 0]], sample[history.ramp[i, 1]]
                for j in range(n):
                    row[RISE + j] = scales.y * history.rise[i, j]
    return count
