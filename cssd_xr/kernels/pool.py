"""What a pooled fit does to each series, besides the exact search.

S is the number of series, N of samples, D of components and K of regressors.
"""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import WIDTH, Flags, Floats, Integers
from .compiler.jit import entry, inline, kernel, signed, unsigned
from .compiler.lanes import load, spread, store, total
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
from .records import OK, Block, Workspace

MEAN_OF_NORMAL = (2 / np.pi) ** 0.5

ROUNDS = 3
"""The most that a pool spends on two estimates that rest on each other. Few need more than two."""

# Columns of `Anomalies.measures`. The first three are the noise, in units of delta: of the whole
# series, of its calmer half, and from one sample to the next.
WHOLE, CALM, SHORT_RUN, WEIGHT = range(MEASURES := 4)

# Rows of `Regression.samples`. KEPT is the PRECISION, or 0 for a spike.
VALUE, PRECISION, KEPT, ANOMALY, RESIDUAL = range(SAMPLE_ROWS := 5)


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
    samples: Floats  # (SAMPLE_ROWS, N), of those
    normal: Floats  # (2K + 1, K): the normal matrix, the coefficients, and the matrix' inverse
    sums: Floats  # (2, K): of the columns after a place, and after the best place


@inline
def _dot(a: Floats, i: int, b: Floats, j: int) -> float:
    products = spread(0.0)
    for start in range(0, a.shape[1], WIDTH):
        products = products + load(a, i, start) * load(b, j, start)
    return total(products)


@kernel
def _add_normal(columns: Floats, rows: Integers, samples: Floats, k: int, normal: Floats) -> None:
    """Add the products of the listed `rows`. Four sums run at once, so that none has to wait."""
    y, w = samples[VALUE], samples[KEPT]
    for start in range(0, k, WIDTH):
        for a in range(0, k, 4):
            first, second = load(normal, a, start), load(normal, a + 1, start)
            third, fourth = load(normal, a + 2, start), load(normal, a + 3, start)
            for n, i in enumerate(rows):
                values = w[n] * load(columns, signed(i), start)
                first, second = first + columns[i, a] * values, second + columns[i, a + 1] * values
                third = third + columns[i, a + 2] * values
                fourth = fourth + columns[i, a + 3] * values
            store(normal, a, start, first)
            store(normal, a + 1, start, second)
            store(normal, a + 2, start, third)
            store(normal, a + 3, start, fourth)
        first = spread(0.0)
        for n, i in enumerate(rows):
            first = first + (w[n] * y[n]) * load(columns, signed(i), start)
        store(normal, k, start, first)


@kernel
def _regress(columns: Floats, ridge: Floats, rows: Integers, memory: Regression) -> None:
    """Weighted ridge regression. It leaves the coefficients and the inverse in `normal`."""
    normal, k = memory.normal, len(ridge)
    for row in range(len(normal)):
        for a in range(normal.shape[1]):
            normal[row, a] = ridge[a] if row == a < k else 1.0 if row == k + 1 + a else 0.0
    _add_normal(columns, rows, memory.samples, k, normal)
    solve_normal(normal[: 2 * k + 1], k)


@kernel
def _add_step(columns: Floats, k: int, rows: Integers, memory: Regression) -> None:
    """Add the best step to a regression, with two samples on either side, and write the residuals.

    With o the weighted sum of the columns after a place, and A their normal matrix, a step there
    has the information Σw - o'A⁻¹o. Its score is the weighted sum of the residuals after it.
    The information is a squared distance, so it changes slowly. That rules out most places.
    """
    _, samples, normal, sums = memory
    y, w, residuals, m = samples[VALUE], samples[KEPT], samples[RESIDUAL], len(rows)
    for a in range(sums.shape[1]):
        sums[0, a] = sums[1, a] = 0.0
    weight, score, best, size, place = 0.0, 0.0, 0.0, 0.0, m
    least = 0.0  # the information is no less, as (√a - √b)² ≥ 0.75 a - 3 b
    for n in range(m - 1, 1, -1):
        i, absorbed, least = signed(rows[n]), spread(0.0), least - 3.0 * w[n]
        weight, score = weight + w[n], score + w[n] * (y[n] - _dot(columns, i, normal, k))
        for start in range(0, k, WIDTH):
            store(sums, 0, start, load(sums, 0, start) + w[n] * load(columns, i, start))
        if score * score < best * least:
            continue
        for start in range(0, k, WIDTH):
            part = spread(0.0)
            for a in range(k):
                part = part + sums[0, a] * load(normal, k + 1 + a, start)
            absorbed = absorbed + part * load(sums, 0, start)
        information = weight - total(absorbed)
        least = 0.75 * information
        if n < m - 1 and information > 1e-6 * weight and score * score > best * information:
            best, size, place = score * score / information, score / information, n
            for start in range(0, k, WIDTH):
                store(sums, 1, start, load(sums, 0, start))
    for a in range(k):
        normal[k, a] -= size * _dot(normal, k + 1 + a, sums, signed(1))
    for n, row in enumerate(rows):
        residuals[n] = y[n] - _dot(columns, signed(row), normal, k) - (size if n >= place else 0.0)


@inline
def _measure(samples: Floats, m: int, flat: bool, measures: Floats) -> None:
    """The noise, from mean absolute values.

    About a level, slow swings are noise too. A line or a spline follows those, so there the
    differences of the residuals count.
    """
    w, residuals = samples[KEPT], samples[RESIDUAL]
    sizes, changes, count, calm, last = 0.0, 0.0, 0.0, np.inf, 0.0
    for half in range(2):
        own_sizes, own_changes, own_count = 0.0, 0.0, 0.0
        for n in range(half * m // 2, (half + 1) * m // 2):
            if w[n] > 0.0:
                value = residuals[n] * np.sqrt(w[n])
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
    y, precision, kept, changed = samples[ANOMALY], samples[PRECISION], samples[KEPT], False
    for n in range(1, m - 1):
        low, high = min(y[n - 1], y[n + 1]), max(y[n - 1], y[n + 1])
        excess = max(y[n] - high, low - y[n])
        spike = (excess > high - low) & (excess * excess * precision[n] > limit * limit)
        changed |= spike != (kept[n] == 0.0)
        kept[n] = 0.0 if spike else precision[n]
    return changed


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

    They are fitted about `trend` (S, N, D), unless that has no samples. `out.y` comes as a copy of
    the series. A constant one stays so, with a weight of 0. So does one that cannot be fitted.
    """
    (listed, samples, normal, _), k = memory, regressors.ridge.shape[1]
    for s in range(len(block.y)):
        series, bases = samples_of(block, s), regressors.columns[row_of(regressors.columns, s)]
        m = list_valid(series, listed)
        rows = listed[:m]
        for j in range(block.y.shape[2]):
            y, common, columns = series.y[:, j], cleaning.common[:, j], bases[row_of(bases, j)]
            measures, varies, centre = out.measures[s, j], False, np.inf
            for n, i in enumerate(rows):
                value = y[i] - common[i] - (trend[s, i, j] if trend.shape[1] else 0.0)
                samples[VALUE, n], centre = value, value if abs(value) < abs(centre) else centre
                delta = delta_of(series, signed(i))
                samples[PRECISION, n] = samples[KEPT, n] = 1.0 / (delta * delta)
                varies |= y[i] != y[rows[0]]
            measures[WEIGHT] = 0.0
            if not varies:
                continue
            for n in range(m):  # A huge offset would drown the ridge in rounding.
                samples[VALUE, n] -= centre
            for fit in range(ROUNDS):
                _regress(columns, regressors.ridge[j], rows, memory)
                _add_step(columns, k, rows, memory)
                _measure(samples, m, regressors.n_trend == 1, measures)
                for a in range(regressors.n_trend):
                    normal[k, a] = 0.0
                for n, i in enumerate(rows):
                    samples[ANOMALY, n] = y[i] - common[i] - _dot(columns, signed(i), normal, k)
                noise = max(cleaning.noise[j], measures[CALM] if cleaning.own_noise else 0.0)
                if fit == ROUNDS - 1 or not _mark_spikes(samples, m, cleaning.spike * noise):
                    break
            if not measures[WHOLE] < np.inf:
                continue
            held = 0.0
            for n, i in enumerate(rows):
                spike = samples[KEPT, n] < samples[PRECISION, n]
                out.y[s, i, j] = held = held if spike else samples[ANOMALY, n]
                out.outlier[s, i] |= spike
            measures[WEIGHT], normal[k, k - 1] = 1.0 + normal[k, k - 1], 0.0
            for sample in range(out.season.shape[1]):
                out.season[s, sample, j] = _dot(columns, sample, normal, k)


@entry
def regress_block(y: Floats, regressors: Regressors, memory: Regression, out: Floats) -> None:
    """Write the ridge regression of each series of `y` (S, N, D), without the trend's part."""
    (listed, samples, normal, _), k = memory, regressors.ridge.shape[1]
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
            for i in range(y.shape[1]):
                out[s, i, j] = _dot(columns, i, normal, k)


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
