"""Matching the jumps of many fits to labelled windows, under many filters."""

from typing import NamedTuple

from .compiler.arrays import Flags, Floats, Integers
from .compiler.jit import entry, inline, signed

BEFORE, AFTER, CHANGE, SIGN = range(4)
"""Of a jump: the sites around it, its `jump_change`, and the sign of that if it is in level."""

EARLIEST, LATEST, WANTED = range(3)
"""Of a window. It wants -1 jumps if it counts neither way."""

HITS, FALSE_JUMPS, WRONG_WINDOWS = range(3)

_OUTSIDE, _SURPLUS, _IGNORED, _HIT = range(4)


class Found(NamedTuple):
    """The jumps of R fits, in order."""

    jumps: Floats  # (J, 4)
    bounds: Integers  # (R + 1,)
    series: Integers  # (R,)


class Windows(NamedTuple):
    """Those of S series. A series' own are in the order of their ends."""

    windows: Floats  # (W, 3)
    bounds: Integers  # (S + 1,)
    complete: Flags  # (S,): a jump outside all windows is false


@inline
def _match(
    jumps: Floats, kept: Integers, windows: Floats, complete: bool, state: Integers, out: Integers
) -> None:
    """Each window takes the earliest free jumps whose gap overlaps it, which matches the most."""
    hits = false = wrong = stop = signed(0)
    for window in windows:
        while stop < len(kept) and jumps[kept[stop], BEFORE] < window[LATEST]:
            stop += 1
        start, left = stop, int(window[WANTED])
        while start > 0 and jumps[kept[start - 1], AFTER] > window[EARLIEST]:
            start -= 1
        wrong += left >= 0 and stop - start != left
        for k in range(start, stop):
            if left > 0 and state[k] != _HIT:
                state[k], left, hits = _HIT, left - 1, hits + 1
            else:
                state[k] = max(state[k], _IGNORED if window[WANTED] < 0 else _SURPLUS)
    for k in range(len(kept)):
        false += state[k] == _SURPLUS or (state[k] == _OUTSIDE and complete)
    out[HITS], out[FALSE_JUMPS], out[WRONG_WINDOWS] = hits, false, wrong


@entry
def match_block(
    found: Found, labels: Windows, filters: Floats, scratch: Integers, out: Integers
) -> None:
    """Write the counts (R, F, 3). A filter is a sign, or 0 for any, and the least change.

    `scratch` is (2, J).
    """
    kept, state = scratch[0], scratch[1]
    for r, s in enumerate(found.series):
        jumps = found.jumps[found.bounds[r] : found.bounds[r + 1]]
        windows = labels.windows[labels.bounds[s] : labels.bounds[s + 1]]
        for f in range(len(filters)):
            n, sign, least = signed(0), filters[f, 0], filters[f, 1]
            for k in range(len(jumps)):
                if (sign == 0.0 or jumps[k, SIGN] == sign) and not abs(jumps[k, CHANGE]) < least:
                    kept[n], state[n], n = k, _OUTSIDE, n + 1
            _match(jumps, kept[:n], windows, labels.complete[s], state, out[r, f])
