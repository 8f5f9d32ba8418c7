"""Writing one fit into `Results`, in the caller's order and units."""

import numpy as np

from .compiler.arrays import Floats
from .compiler.jit import inline, kernel, signed, unsigned
from .exact.curve import Curve, curve_at, locate, midpoint
from .exact.problem import Method, Sites
from .exact.scales import Scales
from .gather import is_valid, position
from .records import JUMP_AFTER, JUMP_BEFORE, JUMP_VALUES, Results, Samples, Workspace
from .rule.residuals import error_scales

# Columns of `Workspace.notes`: the valid samples on either side of a jump, and its size.
BEFORE, AFTER, SIZE = range(3)


@inline
def blank(results: Results, row: int, i: int) -> None:
    """Mark sample i as having no fit."""
    results.segment[row, i], results.valid[row, i] = -1, False
    for j in range(results.fitted.shape[2]):
        results.fitted[row, i, j] = results.slope[row, i, j] = np.nan


@inline
def _report_valid(
    samples: Samples, scales: Scales, method: Method, work: Workspace, results: Results, row: int
) -> None:
    index, slope_unit = work.listed[: scales.n_valid], scales.y / (scales.x * method.x_unit)
    segments, valid, shrink = results.segment[row], results.valid[row], 1.0 / scales.x
    for j in range(work.curve.value.shape[1]):
        fitted, slope = results.fitted[row, :, j], results.slope[row, :, j]
        site_value, site_slope, centre = (
            work.curve.value[:, j],
            work.curve.slope[:, j],
            work.centre[j],
        )
        k, segment, end, prior = unsigned(0), 0, work.curve.bounds[1], index[0]
        for i in index:
            k += unsigned(samples.x[i] * shrink != samples.x[prior] * shrink)
            if signed(k) == end:
                segment += 1
                end = work.curve.bounds[segment + 1]
                work.notes[segment, BEFORE], work.notes[segment, AFTER] = prior, i
            segments[i], valid[i], fitted[i] = segment, True, centre + scales.y * site_value[k]
            if not method.flat:
                slope[i] = slope_unit * site_slope[k]
            prior = i


@kernel
def report_curve(
    samples: Samples,
    sites: Sites,
    scales: Scales,
    method: Method,
    work: Workspace,
    results: Results,
    row: int,
) -> None:
    """Write the curve at every sample, and note the valid samples next to each jump."""
    _report_valid(samples, scales, method, work, results, row)
    x, slope = sites.x, work.curve.slope[: 0 if method.flat else len(sites.x)]
    shrink, slope_unit = 1.0 / scales.x, scales.y / (scales.x * method.x_unit)
    k, segment = signed(-1), signed(0)
    for rank in range(len(samples.x) if scales.n_valid < len(samples.x) else 0):
        i = position(samples, rank)
        if is_valid(samples, i):
            continue
        t = samples.x[i] * shrink
        if not abs(t) < np.inf:
            blank(results, row, i)
            continue
        k, segment, broken = locate(x, work.curve.bounds, t, k, segment)
        results.segment[row, i] = segment + (broken and t >= midpoint(x, k))
        results.valid[row, i] = False
        for j in range(sites.y.shape[1]):
            f = curve_at(x, work.curve.value, slope, j, k, broken, t, signed(0))
            s = curve_at(x, work.curve.value, slope, j, k, broken, t, signed(1))
            results.fitted[row, i, j] = work.centre[j] + scales.y * f
            results.slope[row, i, j] = slope_unit * s


@inline
def _step(sites: Sites, flat: bool, after: int, j: int, curve: Curve) -> tuple[float, float]:
    """Right limit minus left limit, of value and of slope, at the jump before site `after`."""
    size = curve.value[after, j] - curve.value[after - 1, j]
    if flat:
        return size, 0.0
    left, right = curve.slope[after - 1, j], curve.slope[after, j]
    return size - 0.5 * (sites.x[after] - sites.x[after - 1]) * (left + right), right - left


@inline
def _keep_largest(sites: Sites, flat: bool, n_jumps: int, slots: int, work: Workspace) -> None:
    """Set SIZE to -1 for the jumps that get a slot."""
    sizes = work.notes[:, SIZE]
    for k in range(1, n_jumps + 1):
        sizes[k] = -1.0 if n_jumps <= slots else 0.0
        for j in range(sites.y.shape[1] if n_jumps > slots else 0):
            size = _step(sites, flat, signed(work.curve.bounds[k]), j, work.curve)[0]
            sizes[k] += size * size
    for _ in range(slots if n_jumps > slots else 0):
        largest = 1
        for k in range(2, n_jumps + 1):
            if sizes[k] > sizes[largest]:
                largest = k
        sizes[largest] = -1.0


@kernel
def report_jumps(
    sites: Sites,
    scales: Scales,
    method: Method,
    width: float,
    n_jumps: int,
    energy: float,
    work: Workspace,
    jumps: Floats,
) -> None:
    """After `report_curve`, fill the slots with the largest jumps, in order of location."""
    n_components = sites.y.shape[1]
    _keep_largest(sites, method.flat, n_jumps, len(jumps), work)
    error_scales(sites, method.flat, width, n_jumps, energy, work.curve, work.factors)
    slot = 0
    for k in range(1, n_jumps + 1):
        if not work.notes[k, SIZE] < 0.0:
            continue
        jump = jumps[slot]
        jump[JUMP_BEFORE], jump[JUMP_AFTER] = work.notes[k, BEFORE], work.notes[k, AFTER]
        for j in range(n_components):
            size, bend = _step(sites, method.flat, signed(work.curve.bounds[k]), j, work.curve)
            error = np.sqrt(work.variances[k] * work.factors[j])
            jump[JUMP_VALUES + j] = scales.y * size
            jump[JUMP_VALUES + n_components + j] = scales.y * bend / (scales.x * method.x_unit)
            jump[JUMP_VALUES + 2 * n_components + j] = scales.y * error
        slot += 1
