"""The table of segments that the smoother works through. They may be of several series."""

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline
from .kalman import Covariance

HEAD, TAIL, LOW, HIGH, Q, MIRRORED, ENERGY, SEGMENT_COLUMNS = 0, 4, 8, 9, 10, 11, 12, 13
"""The covariances at the first and the last site, for white noise as large as delta. Then the first
site and the one after the last, the intensity, whether HEAD is wanted, and the energy."""


@inline
def list_segments(
    bounds: Integers, n_jumps: int, offset: int, q: float, with_ends: bool, segments: Floats
) -> None:
    """Of a series whose sites begin at `offset`."""
    for k in range(n_jumps + 1):
        row = segments[k]
        row[LOW], row[HIGH] = offset + bounds[k], offset + bounds[k + 1]
        row[Q], row[MIRRORED], row[ENERGY] = q, with_ends and k > 0, 0.0


@inline
def energy_of(segments: Floats) -> float:
    total = 0.0
    for k in range(len(segments)):
        total += segments[k, ENERGY]
    return total


@inline
def end_of(segments: Floats, k: int, last: bool) -> Covariance:
    """The covariance at the first or last site of segment k, with x running out of it.

    A segment of one site has no slope, and so no variance of it.
    """
    row = segments[k, TAIL if last else HEAD :]
    return Covariance(row[0], row[1], row[2], row[3])
