"""A trend as a SciPy piecewise polynomial."""

import numpy as np
from scipy.interpolate import PPoly

from ..kernels.compiler.arrays import Floats, Integers


def as_ppoly(
    sites: Floats, jumps: Floats, value: Floats, slope: Floats, segment: Integers
) -> PPoly:
    """From the fit at its distinct valid sites, in order, and the places of its jumps."""
    shape = value.shape[1:]
    value, slope = value.reshape(len(sites), -1), slope.reshape(len(sites), -1)
    h, broken = np.diff(sites)[:, None], np.diff(segment)[:, None] != 0
    chord, s0, s1 = np.diff(value, axis=0) / h, slope[:-1], slope[1:]
    bends = np.stack([(s0 + s1 - 2 * chord) / h**2, (3 * chord - 2 * s0 - s1) / h])
    bends = np.pad(np.where(broken, 0.0, bends), ((0, 0), (0, 1), (0, 0)))
    pieces = np.concatenate([bends, [slope, value]])

    # Each segment also gets the straight piece that leads up to its first site.
    reach = sites[-1] - sites[0]
    firsts = np.append(0, np.flatnonzero(broken) + 1)
    starts = np.append(sites[0] - reach, jumps)
    leads = np.zeros((4, len(firsts), value.shape[1]))
    leads[2] = slope[firsts]
    leads[3] = value[firsts] - slope[firsts] * (sites[firsts] - starts)[:, None]
    pieces = np.insert(pieces, firsts, leads, axis=1)
    breaks = np.append(np.insert(sites, firsts, starts), sites[-1] + reach)
    return PPoly(pieces.reshape(pieces.shape[:2] + shape), breaks)
