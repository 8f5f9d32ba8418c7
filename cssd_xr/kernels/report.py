"""Writing one fit into `Results`, in the caller's order and units."""

import numpy as np

from . import records
from .compiler.arrays import Flags, Floats, Integers
from .compiler.jit import inline, kernel, signed, unsigned
from .exact.problem import MethodCodes, Sites
from .exact.scales import Scales
from .exact.smooth import curve_at, locate, midpoint
from .gather import is_whole, position, sample_at
from .inference.jumps import (
    DURATION,
    FIRST,
    FOR_ERRORS,
    KIND,
    LAST,
    PVALUE,
    SAVING,
    SIZE_VARIANCE,
    SLOPE_VARIANCE,
    SQUARE,
    Fitted,
    change_at,
)
from .records import Results, Samples, Workspace

SAMPLE, N_BEFORE, SITE = range(GAP_COLUMNS := 3)
"""Of `Workspace.gaps`: each gap, and the valid samples before it; the site of each valid one."""


@inline
def blank(results: Results, row: int, i: int) -> None:
    """Mark sample i as having no fit."""
    results.segment[row, i], results.valid[row, i] = -1, False
    for j in range(results.fitted.shape[2]):
        results.fitted[row, i, j] = results.slope[row, i, j] = np.nan


@inline
def overflows(sites: Sites, scales: Scales, work: Workspace) -> bool:
    """Whether the curve does so in the caller's units."""
    is_finite = True
    for j in range(sites.y.shape[1]):
        for k in range(len(sites.x)):
            is_finite &= abs(work.centre[j] + scales.y * work.curve.value[k, j]) < np.inf
    return not is_finite


@inline
def fail(results: Results, row: int, status: int) -> None:
    """Mark a row as having no fit."""
    summary = results.summary[row]
    summary[records.STATUS], summary[records.N_JUMPS], summary[records.N_FOUND] = status, -1, -1
    for column in range(records.OBJECTIVE, len(summary)):
        summary[column] = np.nan
    for i in range(results.segment.shape[1]):
        blank(results, row, i)


@inline
def _report_valid(
    samples: Samples,
    scales: Scales,
    method: MethodCodes,
    work: Workspace,
    results: Results,
    row: int,
) -> None:
    index, slope_unit = work.listed[: scales.n_valid], scales.y / (scales.x * method.x_unit)
    segments, valid, shrink = results.segment[row], results.valid[row], 1.0 / scales.x
    for j in range(work.curve.value.shape[1]):
        fitted, slope = results.fitted[row, :, j], results.slope[row, :, j]
        site_value, site_slope = work.curve.value[:, j], work.curve.slope[:, j]
        centre = work.centre[j]
        k, segment, end, prior = unsigned(0), 0, work.curve.bounds[1], index[0]
        for rank, i in enumerate(index):
            k += unsigned(samples.x[i] * shrink != samples.x[prior] * shrink)
            work.gaps[rank, SITE] = k
            if signed(k) == end:
                segment += 1
                end = work.curve.bounds[segment + 1]
            segments[i], valid[i], fitted[i] = segment, True, centre + scales.y * site_value[k]
            if not method.flat:
                slope[i] = slope_unit * site_slope[k]
            prior = i


@inline
def _report_whole(
    sites: Sites, scales: Scales, method: MethodCodes, work: Workspace, results: Results, row: int
) -> None:
    """The same where each sample is the site of its number."""
    curve, m, k = work.curve, len(sites.x), 0
    slope_unit = scales.y / (scales.x * method.x_unit)
    while curve.bounds[k] < m:
        for i in range(curve.bounds[k], curve.bounds[k + 1]):
            results.segment[row, i] = k
        k += 1
    for j, centre in enumerate(work.centre):
        for i in range(m):
            results.fitted[row, i, j] = centre + scales.y * curve.value[i, j]
        for i in range(0 if method.flat else m):
            results.slope[row, i, j] = slope_unit * curve.slope[i, j]


@inline
def _list_gaps(samples: Samples, scales: Scales, valid: Flags, gaps: Integers) -> int:
    """List the samples that are not valid, each with the number of valid ones before it."""
    n = unsigned(0)
    for rank in range(len(samples.x) if scales.n_valid < len(samples.x) else 0):
        i = unsigned(position(samples, rank))
        gaps[n, SAMPLE], gaps[n, N_BEFORE] = i, unsigned(rank) - n
        n += unsigned(not valid[i])
    return signed(n)


@kernel
def report_curve(
    samples: Samples,
    sites: Sites,
    scales: Scales,
    method: MethodCodes,
    work: Workspace,
    results: Results,
    row: int,
) -> None:
    """Write the curve at every sample."""
    valid, segments = results.valid[row], results.segment[row]
    whole = is_whole(samples, len(sites.x))
    for i in range(len(valid)):
        valid[i] = whole
    if whole:
        _report_whole(sites, scales, method, work, results, row)
        return
    _report_valid(samples, scales, method, work, results, row)
    x, value, bounds = sites.x, work.curve.value, work.curve.bounds
    slope = work.curve.slope[: 0 if method.flat else len(x)]
    shrink, slope_unit = 1.0 / scales.x, scales.y / (scales.x * method.x_unit)
    k, segment = signed(-1), signed(0)
    for n in range(_list_gaps(samples, scales, valid, work.gaps)):
        i, n_before = work.gaps[n, SAMPLE], signed(work.gaps[n, N_BEFORE])
        t = samples.x[i] * shrink
        if not abs(t) < np.inf:
            blank(results, row, signed(i))
            continue
        if n_before:
            k = signed(work.gaps[n_before - 1, SITE])
            segment = signed(segments[work.listed[n_before - 1]])
        k, segment, broken = locate(x, bounds, t, k, segment)
        segments[i] = segment + (broken and t >= midpoint(x, k))
        for j in range(sites.y.shape[1]):
            f = curve_at(x, value, slope, j, k, broken, t, signed(0))
            s = curve_at(x, value, slope, j, k, broken, t, signed(1))
            results.fitted[row, i, j] = work.centre[j] + scales.y * f
            results.slope[row, i, j] = slope_unit * s


@kernel
def report_levels(
    samples: Samples, sites: Sites, scales: Scales, work: Workspace, results: Results, row: int
) -> None:
    """The same for a curve that is constant between its jumps. The slopes stay 0."""
    x, value, bounds, shrink = sites.x, work.curve.value, work.curve.bounds, 1.0 / scales.x
    segments, valid = results.segment[row], results.valid[row]
    for j, centre in enumerate(work.centre):
        fitted, segment, level = results.fitted[row, :, j], -1, 0.0
        left = right = -np.inf  # the places of the jumps around that segment
        for rank in range(len(valid)):
            i = unsigned(position(samples, rank))
            t = samples.x[i] * shrink
            fitted[i], segments[i], valid[i] = level, segment, False
            if left < t < right:
                continue
            if not abs(t) < np.inf:
                blank(results, row, signed(i))
                continue
            while segment < 0 or (t >= right and t > x[bounds[segment + 1] - 1]):
                segment, left, end = segment + 1, right, signed(bounds[segment + 2])
                right = midpoint(x, end - 1) if end < len(x) else np.inf
            start = signed(bounds[segment])
            fitted[i] = level = centre + scales.y * value[start, j]
            segments[i] = segment
            if t == left and t < x[start]:
                fitted[i] = centre + scales.y * (0.5 * (value[start - 1, j] + value[start, j]))
    for i in work.listed[: scales.n_valid]:
        valid[i] = True


@kernel
def keep_largest(fitted: Fitted, slots: int, squares: Floats) -> None:
    """Set the squared size to -1 for the jumps that get a slot."""
    n_jumps = fitted.n_jumps
    for k in range(1, n_jumps + 1):
        squares[k] = -1.0 if n_jumps <= slots else 0.0
        for j in range(fitted.sites.y.shape[1] if n_jumps > slots else 0):
            size = change_at(fitted, k, j)[0]
            squares[k] += size * size
    for _ in range(slots if n_jumps > slots else 0):
        largest = 1
        for k in range(2, n_jumps + 1):
            if squares[k] > squares[largest]:
                largest = k
        squares[largest] = -1.0


@inline
def _change_across(fitted: Fitted, k: int, j: int) -> float:
    """The mean of the trend just after jump k less that before, without a drift that both share."""
    x, curve, after = fitted.sites.x, fitted.curve, signed(fitted.curve.bounds[k])
    start = max(after - records.CHANGE_SITES, signed(curve.bounds[k - 1]))
    stop = min(after + records.CHANGE_SITES, signed(curve.bounds[k + 1]))
    change = distance = 0.0
    for i in range(start, stop):
        weight = 1.0 / (stop - after) if i >= after else -1.0 / (after - start)
        change += weight * (curve.value[i, j] - curve.value[after, j])
        distance += weight * (x[i] - x[after])
    if fitted.flat:
        return change
    left, right = curve.slope[after - 1, j], curve.slope[after, j]
    return change - distance * (max(min(left, right), 0.0) + min(max(left, right), 0.0))


@kernel
def report_jumps(
    samples: Samples,
    scales: Scales,
    method: MethodCodes,
    fitted: Fitted,
    work: Workspace,
    jumps: Floats,
) -> None:
    """Fill the slots with the jumps that `keep_largest` has kept, from their notes."""
    x, n = fitted.sites.x, fitted.sites.y.shape[1]
    slope_unit = scales.y / (scales.x * method.x_unit)
    slot = 0
    for k in range(1, fitted.n_jumps + 1):
        note = work.notes[k]
        if not note[SQUARE] < 0.0:
            continue
        jump, slot = jumps[slot], slot + 1
        after = float(fitted.curve.bounds[k])
        for column, site in enumerate((after - 1.0, after, note[FIRST], note[LAST])):
            jump[column] = sample_at(samples, scales, work.listed, x, signed(site))
        jump[records.JUMP_PVALUE] = note[PVALUE]
        jump[records.JUMP_SAVING] = note[SAVING]
        jump[records.JUMP_KIND] = note[KIND]
        jump[records.JUMP_DURATION] = note[DURATION] * scales.x * method.x_unit
        values = jump[records.JUMP_VALUES :]
        for j in range(n):
            (size, bend), factor = change_at(fitted, k, j), work.factors[FOR_ERRORS, j]
            values[records.SIZE * n + j] = scales.y * size
            values[records.SLOPE * n + j] = slope_unit * bend
            values[records.CHANGE * n + j] = scales.y * _change_across(fitted, k, j)
            values[records.SIZE_STDERR * n + j] = scales.y * np.sqrt(note[SIZE_VARIANCE] * factor)
            values[records.SLOPE_STDERR * n + j] = slope_unit * np.sqrt(
                note[SLOPE_VARIANCE] * factor
            )
