"""Fits of proportions, counts and shares: to the scale of their family, and back.

A block of such data holds the trials in place of delta, if there are any.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..kernels import counts, likelihood, records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.inference.jumps import LEVEL
from ..kernels.likelihood import Counted, Partitions
from ..kernels.records import Block, Results
from .components import fit_components
from .curves import Curves, Cycles, mean_of
from .data import Data, plain
from .method import Method
from .solve import Prepared, fail_rows, samples_around, solve, used_slots, values_of


def fit_family(
    data: Data, method: Method, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`fit_data` for any family. A series with a value that its family cannot have fails."""
    if method.family == "normal":
        return fit_components(data, method, smoothness, prices, slots)
    if method.is_by_likelihood and smoothness is not None and prices is not None:
        return _by_likelihood(data, method, smoothness, prices, slots)
    own = linked(data, method)
    problem, results = fit_components(own, method, smoothness, prices, slots)
    return unlinked(data, own.block.y, problem, results), results


# The scale on which each family is fitted, and curves on that scale.

OFFSETS = {"lognormal": 0.0, "poisson": 1.0}
"""These families are fitted as ln(y + offset), and the others as they are."""


@np.errstate(all="ignore")
def link(family: str, y: Any) -> Any:
    return np.log(y + OFFSETS[family]) if family in OFFSETS else y


@np.errstate(all="ignore")
def unlink(family: str, values: Any) -> Any:
    """In the units of y, and within the range of the family."""
    if family in OFFSETS:
        return (np.exp(values) - OFFSETS[family]).clip(min=0)
    return values.clip(0, 1) if family == "binomial" else values


def link_part(family: str, fitted: Floats, part: Floats) -> Floats:
    """What a season or an effect adds to the trend, on the family's scale."""
    return link(family, fitted + part) - link(family, fitted) if family in OFFSETS else part


@np.errstate(all="ignore")
def link_curves(family: str, curves: Curves) -> Curves:
    if family not in OFFSETS:
        return curves
    fitted, season = curves.fitted, curves.season
    return curves._replace(
        fitted=link(family, fitted),
        slope=curves.slope / (fitted + OFFSETS[family]),
        season=None if season is None else link_part(family, fitted, season),
    )


def evaluate(family: str, curves: Curves, targets: Floats, nu: int) -> Floats:
    """As `Curves.at`, for curves in the units of y, plus the cycle if there is one."""
    if nu == 0:
        curves = link_curves(family, curves)
    elif family in OFFSETS and curves.season is not None:
        raise ValueError(
            f"With family={family!r} the cycle is a proportion of the trend, and has no derivative "
            "of its own. Leave out season=True or nu=."
        )
    values = curves.at(targets, nu)
    if curves.season is not None:
        values += Cycles(curves).at(targets, nu)
    return unlink(family, values) if nu == 0 else values


# Which values a family can have.

MOST_EVENTS = 1e13
"""A larger count would drown the others in their running sum."""


@np.errstate(invalid="ignore")
def _faults(data: Data, family: str) -> Iterator[tuple[Flags, str]]:
    """Which values (S, N, D) break each rule, and that rule."""
    y, trials = data.block.y, data.block.delta[..., None]
    if family == "lognormal":
        yield y <= 0, "be positive. Use family='poisson' for counts with zeros, or set it to NaN"
    elif family == "poisson":
        is_whole = abs(y - np.rint(y)) <= 1e-6 * y
        yield ~is_whole, "be a whole number, at least 0. For rates, use family='lognormal'"
        yield y > MOST_EVENTS, f"be at most {MOST_EVENTS:g}. Set any fill value to NaN"
    elif family == "binomial":
        yield (y < 0) | (y > 1), "be a share from 0 to 1. Divide by the trials, or by 100"
        yield (trials == 1) & (y != np.rint(y)), "be 0 or 1, as it has one trial. Give trials="


def _counts_at(data: Data) -> Flags:
    return np.isfinite(data.block.y) & np.isfinite(data.block.x)[..., None]


def first_fault(data: Data, family: str) -> str | None:
    """Name a value that the family cannot have, if there is one."""
    trials = data.block.delta if family == "binomial" else np.ones((1, 1))
    for s, i in np.argwhere((trials < 0) | (trials == np.inf))[:1]:
        return f"Sample {i} has {trials[s, i]:g} trials, but those must be 0 or more. Correct them."
    for faulty, rule in _faults(data, family):
        for s, i, j in np.argwhere(faulty & _counts_at(data))[:1]:
            return f"Sample {i} is {data.block.y[s, i, j]:g}, but a {family} value must {rule}."
    return None


def _usable(data: Data, family: str) -> tuple[Data, Flags]:
    """Without samples of no trials, and without the series that have a fault, which it marks."""
    is_faulty, counted = np.zeros(len(data.block.y), bool), _counts_at(data)
    for faulty, _ in _faults(data, family):
        is_faulty |= (faulty & counted).any(axis=(1, 2))
    if family == "binomial":
        trials = data.block.delta[..., None]
        is_faulty |= ((trials < 0) | (trials == np.inf)).any(axis=(1, 2))
        counted &= trials > 0
    counted &= ~is_faulty[:, None, None]
    return data.with_block(y=np.where(counted, data.block.y, np.nan)), is_faulty


# The default, pools and splines take each family as nearly normal on its own scale.

FARTHEST = 3.0
"""A count lies within so many events plus so many standard deviations of its mean."""


def count_noise(block: Block, family: str) -> tuple[Floats, Floats]:
    """The variances (S, N) on the family's scale, and what `noise_block` finds besides."""
    n_series, n_samples, _ = block.y.shape
    listed, variances = np.empty(n_samples + 1, np.int32), np.zeros((n_series, n_samples))
    work, found = np.empty((counts.SCRATCH_ROWS, n_samples + 1)), np.zeros((n_series, 2))
    counts.noise_block(block, family == "binomial", listed, work, variances, found)
    return variances + (variances == 0), found


def without_faults(data: Data, family: str) -> Floats:
    """y, with NaN for each value that the family cannot have."""
    faults = [faulty for faulty, _ in _faults(data, family)]
    return np.where(np.any(faults, axis=0), np.nan, data.block.y) if faults else data.block.y


def linked(data: Data, method: Method) -> Data:
    if method.family == "normal":
        return data
    data = _usable(data, method.family)[0]
    block, has_delta = data.block, data.has_delta
    if method.has_own_noise:
        variances = count_noise(block, method.family)[0]
        block, has_delta = block._replace(delta=np.sqrt(variances)), True
    return Data(block._replace(y=link(method.family, block.y)), has_delta, data.covariates)


@np.errstate(all="ignore")
def unlinked(given: Data, y: Floats, problem: Prepared, results: Results) -> Prepared:
    """Bring the results and the cycle to the units of y, in place. `y` is what was fitted."""
    family, tuned = problem.method.family, problem.tuned
    if family == "normal":
        return problem
    trend, season = results.fitted.copy(), problem.season(results.valid)
    parts = [part for part in (season, tuned and tuned.effect) if part is not None and part.size]
    sums = [unlink(family, each) for each in np.cumsum([trend, *parts], axis=0)]
    rate, factor = np.ones(1), np.ones(trend.shape)
    if family == "poisson":
        factor = _calibration(unlink(family, y), sums[-1], results, problem.data.block.outlier)
    sums = [factor * each for each in sums]
    if family == "poisson" and season is not None:  # The cycle gets a mean of 0.
        ratio = mean_of(sums[1], results.valid) / mean_of(sums[0], results.valid)
        ratio = np.nan_to_num(ratio, nan=1.0, posinf=1.0)[:, None]
        sums[0], factor = ratio * sums[0], ratio * factor
    results.fitted[...] = sums[0]
    if family in OFFSETS:
        results.slope[...] *= factor * np.exp(trend) * (sums[0] > 0)
        _unlink_jumps(family, trend, factor, results)
        rate = sums[-1] + OFFSETS[family]
    targets = () if tuned is None else (part for part in (tuned.season, tuned.effect) if part.size)
    for target, part in zip(targets, np.diff(sums, axis=0), strict=True):
        target[...] = part
    overflows = (np.isinf(results.fitted).any(axis=2) & results.valid).any(axis=1)
    fail_rows(results, _usable(given, family)[1] | overflows)
    return problem._replace(rate=rate)


def _calibration(y: Floats, means: Floats, results: Results, outlier: Flags) -> Floats:
    """The mean of logarithms is too low, so this factor gives each segment its true total.

    An outlier counts only as far as a Poisson count might lie out.
    """
    used, reach = results.valid, FARTHEST * (1 + np.sqrt(means))
    y = np.where(outlier[..., None], y.clip(means - reach, means + reach), y) if outlier.size else y
    segment = results.segment.clip(0)
    segment = segment + np.append(0, (segment.max(axis=1, initial=0) + 1).cumsum())[:-1, None]
    factor, size = np.ones(y.shape), segment.max(initial=0) + 1
    for j in range(y.shape[2]):
        true, found = (np.bincount(segment[used], each[used, j], size) for each in (y, means))
        factor[..., j] = np.where(found > 0, true / found, 1.0)[segment]
    return factor


def _unlink_jumps(family: str, trend: Floats, factor: Floats, results: Results) -> None:
    """Errors follow by the delta method, at the root mean square of the two levels."""
    row, slot = used_slots(results)
    jumps = results.jumps[row, slot]
    around, values = (row, samples_around(jumps).T), values_of(jumps)
    middle, halves = trend[around].mean(axis=0), np.array([-0.5, 0.5])[:, None, None]
    for which in records.SIZE, records.CHANGE:
        before, after = factor[around] * unlink(family, middle + halves * values[:, which])
        values[:, which] = after - before
    values[:, records.SLOPE] = np.diff(results.slope[around], axis=0)[0]
    rate = np.hypot(*(factor[around] * np.exp(trend[around]))) / np.sqrt(2)
    values[:, [records.SIZE_STDERR, records.SLOPE_STDERR]] *= rate[:, None]
    results.jumps[row, slot] = jumps


# Levels of counts or shares at a given penalty are the optimum of their likelihood.


def _by_likelihood(
    data: Data, method: Method, smoothness: Floats, prices: Floats, slots: int
) -> tuple[Prepared, Results]:
    """The usual solver then reports the jumps that were found, which it is given as known."""
    data, is_faulty = _usable(data, method.family)
    block, (n_series, n_samples, _) = data.block, data.block.y.shape
    listed, first, starts = np.empty((3, n_samples + 1), np.int32)
    sums, pieces = np.empty((3, n_samples + 1)), np.empty((2, 4 * n_samples + 8, 3))
    own = Counted(listed, first, *sums, starts, pieces, method.family == "binomial")  # type: ignore[call-arg]
    shape = n_series, n_samples
    found = Partitions(np.empty(n_series), np.ones(shape), np.full((*shape, 3), -1.0))
    penalty = np.broadcast_to(np.where(prices[:, 0] >= 0, prices[:, 0], np.nan), n_series)
    likelihood.partition_block(block, plain(penalty), method.min_size, own, found)

    places = np.where(found.jumps[..., likelihood.EARLIEST] >= 0, block.x, np.nan)
    places = np.sort(places, axis=1)[:, : np.isfinite(places).sum(axis=1).max(initial=0)]
    known = np.hstack([places, np.broadcast_to(block.known, (n_series, block.known.shape[1]))])
    block = block._replace(delta=found.noise, known=plain(np.sort(known, axis=1)))
    endless = np.where(np.isnan(penalty), np.nan, np.inf)[:, None]
    results = solve(Prepared(Data(block, True), method.fastest(), smoothness, endless), slots)

    summary, (row, slot) = results.summary, used_slots(results)
    notes = found.jumps[row, results.jumps[row, slot, records.JUMP_AFTER].astype(int)]
    row, slot, notes = (each[notes[:, likelihood.EARLIEST] >= 0] for each in (row, slot, notes))
    columns = [records.JUMP_PVALUE, records.JUMP_EARLIEST, records.JUMP_LATEST]
    results.jumps[row[:, None], slot[:, None], columns] = notes
    results.jumps[row, slot, records.JUMP_KIND] = LEVEL
    fitted = summary[:, records.N_JUMPS] >= 0
    n_found = (np.diff(places, axis=1, prepend=-np.inf) > 0).sum(axis=1)
    objective = found.deviance + np.where(n_found > 0, penalty, 0.0) * n_found
    filled = {records.N_FOUND: n_found, records.LOSS: found.deviance, records.OBJECTIVE: objective}
    for column, values in (filled | {records.PENALTY: penalty, records.GAMMA: penalty}).items():
        summary[fitted, column] = values[fitted]
    results.fitted[...] = results.fitted.clip(0, 1 if own.is_share else None)
    fail_rows(results, is_faulty)
    return Prepared(Data(block, True), method, smoothness, prices, rate=np.ones(1)), results
