"""Regression under noise with a long memory, such as the flicker noise of GNSS positions.

The error of a velocity hangs on the noise at the length of the record, which no record can show.
So the noise is measured at the shorter lengths, by its Haar wavelet variances (Guerrier et al.,
2013), and is taken to carry on from there as a power law.
"""

from typing import NamedTuple

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.curves import solve_covariance
from ..kernels.model.state import HARMONICS
from ..kernels.records import Results, Tuned
from .data import Data, row_of
from .method import Method

TIME_RATIO = 6.0
"""Ornstein–Uhlenbeck processes of equal variance, with times this far apart, make flicker noise."""

CORNERS = np.array([1.0, 0.1, 0.01])
"""Flicker noise turns into a random walk beyond one of these shares of the record, each as likely
beforehand. Steps that are too small to be found act as such a walk."""

RED_SHARE = 0.02
"""Red noise has a time of up to this share of the sites. With a longer one it could not be told
from flicker noise, and would make the errors too small."""

PART_PRICE = 4.0
"""In -2 ln L, for a long memory and for red noise."""

DOF_PER_WINDOW = 1.3
"""Overlapping Haar wavelets have this many degrees of freedom for each that fits end to end."""

FEWEST_SITES = 16
"""With fewer, the noise is taken to be white."""

_ITERATIONS = 40


class Noise(NamedTuple):
    """White noise plus Ornstein–Uhlenbeck processes. Their times count in typical gaps."""

    white: float
    variances: Floats  # (K,)
    times: Floats  # (K,)


class Estimate(NamedTuple):
    coefficients: Floats  # (M,)
    stderr: Floats  # (M,)


def regress(
    x: Floats, design: Floats, y: Floats, segment: Integers, levels: Floats | None = None
) -> Estimate:
    """Generalised least squares of y (N,) on `design` (N, M), with the noise that y shows.

    The sites x ascend, and the design lets the level change wherever `segment` does. `levels` are
    the relative variances of the samples. A column that the others explain gets a large error.
    """
    gaps = np.diff(x)
    x = (x - x[0]) / (np.median(gaps[gaps > 0]) if gaps.any() else 1.0)
    scale = np.sqrt(np.mean(design**2, axis=0))
    design = design / np.where(scale > 0, scale, np.inf)
    first = _inverse(design.T @ design) @ (design.T @ y)
    residuals = y - design @ first
    unit = float(np.sqrt(np.mean(residuals**2)))
    scale = np.where(scale > 0, scale, np.nan)
    if not 0 < unit < np.inf:
        return Estimate(first / scale, unit / scale)
    noise = estimate_noise(residuals / unit, segment, x[-1])
    levels = np.ones(len(x)) if levels is None else levels / levels.mean()
    weighted = solve_noise(x, levels, noise, design)
    covariance = _inverse(design.T @ weighted)
    coefficients = first + covariance @ (weighted.T @ residuals)
    return Estimate(coefficients / scale, unit * np.sqrt(abs(np.diag(covariance))) / scale)


def _inverse(normal: Floats) -> Floats:
    diagonal = np.diag(normal)
    return np.linalg.inv(normal + np.diag(np.where(diagonal > 0, 1e-11 * diagonal, 1.0)))


def solve_noise(x: Floats, levels: Floats, noise: Noise, columns: Floats) -> Floats:
    """The inverse of the noise's covariance, times `columns` (N, M)."""
    (n, m), k, solved = columns.shape, len(noise.times), np.array(columns, float, order="C")
    scratch = np.zeros((n, k)), np.zeros((n, k)), np.zeros((k, k)), np.zeros((k, m))
    solve_covariance(x, levels, *noise, *scratch, solved)  # type: ignore[call-arg]
    return solved


def estimate_noise(residuals: Floats, segment: Integers, span: float) -> Noise:
    """The mean of the candidate models, each fitted to the wavelet variances, by their likelihood.

    A candidate has three parts: white noise, perhaps a long memory, and perhaps red noise.
    """
    scales, observed, dof = _wavelet_variances(residuals, segment)
    if len(residuals) < FEWEST_SITES or not observed.any():
        spare = max(len(residuals) - len(np.unique(segment)) - 1, 1)
        return Noise(len(residuals) / spare, *np.ones((2, 0)))
    span = max(span, 1.0)
    times = TIME_RATIO ** np.arange(np.ceil(np.log(span) / np.log(TIME_RATIO)) + 2)
    white, *red = np.eye(1 + len(times))
    flicker, walk, nothing = 1 - white, red[-1] * times[-1] / span, 0 * white
    memories = [nothing, walk, *(flicker + walk / corner for corner in CORNERS)]
    red = red[: np.count_nonzero(times <= RED_SHARE * len(residuals))]
    red = [nothing, *red, *map(np.add, red, red[1:])]  # Two stand for a time between theirs.
    parts = np.array([[white, memory, extra] for memory in memories for extra in red])
    shapes = parts @ np.r_[[2 / scales], _wavelet_variances_of_red_noise(scales, times)]

    # Each variance is a scaled χ². These steps raise the likelihood, and keep the sizes positive.
    observed, is_used = np.maximum(observed, 1e-9 * observed.max()), parts.any(axis=2)
    sizes = is_used / (np.max(shapes / observed, axis=2) + ~is_used)
    for _ in range(_ITERATIONS):
        expected = sizes[:, None] @ shapes
        weights = shapes * (dof / expected)
        sizes *= (weights * (observed / expected)).sum(axis=2) / (weights.sum(axis=2) + ~is_used)
    expected = (sizes[:, None] @ shapes)[:, 0]
    cost = (observed / expected + np.log(expected)) @ dof + PART_PRICE * is_used.sum(axis=1)
    chances = np.exp(-0.5 * (cost - cost.min()))
    variances = np.einsum("m,mp,mpk->k", chances / chances.sum(), sizes, parts)
    return Noise(max(float(variances[0]), 1e-6 * observed[0]), variances[1:].copy(), times)


def _wavelet_variances(values: Floats, segment: Integers) -> tuple[Floats, Floats, Floats]:
    """For 1, 2, 4, ... samples, the mean square of the change from one such mean to the next.

    Returns those lengths, the mean squares and their degrees of freedom. Jumps are left out.
    """
    n, sums, rows = len(values), np.r_[0, np.cumsum(values)], []
    for m in 2 ** np.arange(max(n // 4, 1).bit_length()):
        changes = sums[2 * m :] - 2 * sums[m:-m] + sums[: -2 * m]
        changes = changes[segment[2 * m - 1 :] == segment[: n - 2 * m + 1]] / m
        if len(changes):
            rows.append((m, np.mean(changes**2), DOF_PER_WINDOW * len(changes) / (2 * m)))
    scales, variances, dof = np.reshape(rows, (-1, 3)).T
    return scales, variances, dof


def _wavelet_variances_of_red_noise(scales: Floats, times: Floats) -> Floats:
    """(K, J): what `_wavelet_variances` expects of each process, if its variance is 1."""
    rate = 1 / times[:, None]
    decay, lost, lost_in_all = np.exp(-rate), -np.expm1(-rate), -np.expm1(-scales * rate)
    squares = scales * (1 + decay) / lost - decay * lost_in_all * (2 + lost_in_all) / lost**2
    return np.maximum(2 * squares / scales**2, rate / scales)


def compile_regression() -> None:
    x = np.arange(float(FEWEST_SITES))
    regress(x, np.ones((len(x), 1)), np.sin(x**2), np.zeros(len(x), int))


# The steps and coefficients of a fit by levels, estimated again under noise with a long memory.
#
# The default's model chooses one kind of noise for each series. That serves the search, but the
# error of a velocity may then come out five times too small or too large.

FEWEST_SAMPLES = 100
"""A shorter series shows too little of its noise, and keeps the model's errors."""

MOST_ENTRIES = 2**24
"""So does one whose jumps would make the design matrix larger than this."""


class Refit(NamedTuple):
    """Of one series, with K jumps, C covariates and W waves."""

    design: Floats  # (N, 1 + K + C + W): a level, the steps, and the others less their means
    changes: Floats  # (1 + K + C + W, D): what must be added to the fit's own coefficients
    stderr: Floats  # the same shape
    means: Floats  # (C,), of the covariates


def widen_errors(data: Data, method: Method, tuned: Tuned, results: Results) -> None:
    """Replace the errors of the coefficients by those of `refit`, and the distance from it.

    The best linear estimate is uncorrelated with its distance from any other, so the two add up.
    """
    n_covariates = tuned.coefficients.shape[2]
    for row in np.flatnonzero(results.summary[:, records.N_VALID] >= FEWEST_SAMPLES).tolist():
        if (found := refit(data, method, tuned, results, row)) is not None:
            own = 1 + int(results.summary[row, records.N_JUMPS]) + np.arange(n_covariates)
            tuned.coefficients[row, 1] = np.hypot(found.stderr[own], found.changes[own])


def refit(data: Data, method: Method, tuned: Tuned, results: Results, row: int) -> Refit | None:
    """Generalised least squares of a series' residuals, if it has a fit and not too many jumps."""
    assert data.covariates is not None
    x, y = row_of(data.block.x, row), data.block.y[row]
    n_jumps, segment = int(results.summary[row, records.N_JUMPS]), results.segment[row]
    if n_jumps < 0 or n_jumps * len(x) > MOST_ENTRIES:
        return None
    used = inliers(x, tuned, results, row)
    covariates = row_of(data.covariates, row)
    covariates = np.where(np.isnan(tuned.coefficients[row, 0, :, 0]), 0.0, covariates)
    others = np.c_[covariates, waves_of(x, periods_of(method, tuned, row))]
    design = np.c_[segment[:, None] >= np.arange(1 + n_jumps), others - others[used].mean(axis=0)]
    if len(used) <= design.shape[1]:
        return None
    residuals = y - results.fitted[row] - tuned.effect[row]
    residuals -= tuned.season[row] if tuned.season.size else 0.0
    delta = tuned.delta[row] if method.local_noise else row_of(data.block.delta, row)
    delta = np.broadcast_to(delta, len(x))[used]
    fixed = segment[used], (delta / delta.max()) ** 2
    found = [regress(x[used], design[used], each, *fixed) for each in residuals[used].T]
    changes, stderr = np.transpose(found, (1, 2, 0))
    return Refit(design, changes, stderr, covariates[used].mean(axis=0))


def inliers(x: Floats, tuned: Tuned | None, results: Results, row: int) -> Integers:
    """The valid samples of a series that are no outliers, in the order of its sites x."""
    is_used = results.valid[row]
    if tuned is not None and tuned.outlier.size:
        is_used = is_used & ~tuned.outlier[row]
    order = np.argsort(x, kind="stable")
    return order[is_used[order]]


def periods_of(method: Method, tuned: Tuned, row: int) -> Floats:
    """Those that were given or found, in the units of the block's sites."""
    found = tuned.choice[row, [records.CHOSEN_PERIOD]]
    periods = found[found > 0] if isinstance(method.period, str) else np.array(method.periods)
    return periods / method.x_unit


def waves_of(x: Floats, periods: Floats) -> Floats:
    """(N, W): the cosine and the sine of each harmonic that has over two sites to a turn."""
    gaps = np.diff(np.unique(x[np.isfinite(x)]))
    lengths = (periods[:, None] / np.arange(1, HARMONICS + 1)).ravel()
    lengths = lengths[lengths > 2.01 * (np.median(gaps) if len(gaps) else np.inf)]
    angles = 2 * np.pi * np.nan_to_num(x, posinf=0, neginf=0)[:, None] / lengths
    return np.c_[np.cos(angles), np.sin(angles)]
