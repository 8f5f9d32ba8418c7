"""Allocation for the kernels, which do none themselves."""

import functools
import mmap
import threading
from typing import Any

import numpy as np

from .compiler.arrays import WIDTH, Floats, Integers
from .curves import Knots
from .exact.batched import CANDIDATE_COLUMNS, MEMBER_ROWS, SITE_COLUMNS, Batch
from .exact.blocks import BLOCK
from .exact.candidates import MEANS, SPARE
from .exact.classic import FIELDS
from .exact.problem import BINARY, FPVI, FUNCTIONAL, MethodCodes, Sites
from .exact.search import Search
from .exact.smooth import LANE_ROWS, LONGEST, SEGMENT_COLUMNS, Curve
from .fit import PLAN_COLUMNS
from .frame import Links
from .inference.jumps import NOTE_COLUMNS
from .model.beam import N_ROWS
from .model.filter import n_fields
from .model.periodogram import Spectrum
from .model.state import LEG_COLUMNS, Evidence, History, Memory, Rivals, Scaling, Setting, Trace
from .monitoring.advance import FilterWorkspace
from .monitoring.state import MOST_PENDING
from .records import JUMP_VALUES, N_VALUES, SUMMARY_COLUMNS, Results, Workspace

_HUGE = 2**22
_SMALL = 2**14
_UNUSED = np.empty((0, 0))
_NO_TRACE = np.empty((1, 0), np.int32)


def allocate(
    n_samples: int, n_components: int, method: MethodCodes, layers: int = 1, members: int = 1
) -> Workspace:
    """Memory for some series of up to `n_samples`, and searches for up to `layers` - 1 jumps.

    A thread gets the same small workspace again, since making one takes as long as a short fit.
    """
    small = n_samples * n_components * layers * members <= _SMALL
    layout = n_samples, n_components, method.flat, method.search, layers, members
    return _reuse(threading.get_ident(), *layout) if small else _allocate(*layout)


@functools.lru_cache(maxsize=8)
def _reuse(_thread: int, *layout: Any) -> Workspace:
    return _allocate(*layout)


def _allocate(
    n_samples: int, n_components: int, flat: bool, search: int, layers: int, members: int
) -> Workspace:
    """Pages that are never touched cost nothing."""
    n = members * (n_samples + WIDTH)
    # The noise estimate, the search, the smoother and the dating take turns, each done with its
    # scratch when it returns. So they may lie on the same pages, which counts for a long series.
    pages = np.empty((3, n_samples + WIDTH))
    sizes, costs, inverse, energies = pages[0], pages[:2], pages, pages[1]
    levels = flat and n_components == members == 1  # their smoother has no scratch but its values
    value = pages[0, :, None] if levels else np.empty((n, n_components))
    lanes = _aligned_table(LANE_ROWS, WIDTH * max(min(n_samples, LONGEST), WIDTH))
    lanes[:] = 1.0  # Idle lanes compute too, and subnormal leftovers would be slow.
    slope, queue = np.empty((n, n_components)), np.empty(WIDTH, np.int64)
    return Workspace(
        Sites(np.zeros(n), np.zeros(n), np.empty((n, n_components))),
        np.empty(members * n_components),
        np.empty(n, np.uint32),
        sizes,
        _allocate_search(n_samples, n_components, search, layers, costs, np.empty(n, np.int32)),
        Curve(np.empty(n, np.int32), value, slope, inverse, lanes, queue),
        np.empty((n_samples + 1, NOTE_COLUMNS)),
        np.empty((n_samples + 1, 2), np.uint32),
        np.empty((n, SEGMENT_COLUMNS)),
        np.empty((2, n_components)),
        energies,
        np.empty((members, PLAN_COLUMNS)),
    )


def _allocate_search(
    n_samples: int, n_components: int, search: int, layers: int, costs: Floats, fixed: Integers
) -> Search:
    candidates = pieces = means = splits = _UNUSED
    if search == FUNCTIONAL:
        pieces = _aligned_table(2, FIELDS * (4 * n_samples + WIDTH))
    elif search == FPVI:
        means = np.empty((4, n_components))
    elif search == BINARY:
        splits = _aligned_table(4, max(n_samples, n_components))
    else:
        candidates = _aligned_table(MEANS + 2 * n_components, n_samples + n_components + SPARE)
    last = np.empty((layers, n_samples + 1), np.int32)
    blocks, transposed = np.empty((3, n_samples // BLOCK + 2 * WIDTH)), _aligned(4, WIDTH * BLOCK)
    return Search(
        fixed, costs, last, _NO_TRACE, candidates, blocks, transposed, pieces, means, splits
    )


def allocate_filter(n_components: int, n_periods: int, prior: Floats) -> FilterWorkspace:
    """What `advance_block` needs. `prior` has the variance of each harmonic."""
    n, k = 1 + MOST_PENDING, len(prior)
    table, (x, r) = _aligned_table(2, WIDTH * n_fields(k, n_components)), np.zeros((2, n))
    y, design = np.zeros((n, n_components)), np.zeros((n, k))
    return FilterWorkspace(table, x, r, y, design, prior, np.empty(n_periods), np.zeros(n, bool))


def allocate_model(
    n_samples: int, n_components: int, n_periods: int, n_waves: int, n_covariates: int
) -> tuple[Memory, Links]:
    """What `estimate_block` needs besides."""
    n, shape, k = n_samples, (n_samples, n_components), n_waves + n_covariates
    x, r, size, noise, count, strength, window, offset, z, sizes, factors = np.empty((11, n))
    origin, centre, unit, offsets = np.zeros((4, n_components))
    (known, room, skipped), (events, kind, unmoved) = (
        np.empty((3, n), bool),
        np.empty((3, n), np.int8),
    )
    (innovation, shift), (gain, shock) = np.empty((2, *shape)), np.empty((2, n, 3 + k))
    owner, site_of = np.empty((2, n), np.int32)
    information, scratch = np.empty((3 + k, 3 + k)), np.empty((3 + k + 2 * n_components, 3 + k))
    memory = Memory(
        Sites(x, r, np.empty(shape)),
        owner,
        origin,
        Scaling(centre, unit),
        np.empty(n_periods),
        np.empty((n, k)),
        np.empty(k),
        np.empty(k),
        known,
        room,
        _aligned_table(N_ROWS, WIDTH * n_fields(k, n_components)),
        _aligned(len(Setting._fields), WIDTH),
        Rivals(np.empty(N_ROWS, np.int64), np.empty(N_ROWS), np.empty(N_ROWS, np.int64)),
        _aligned(n, WIDTH),
        History(events, skipped, size, noise, count),
        Trace(innovation, gain, np.empty((n, LEG_COLUMNS)), shock, shift),
        Evidence(
            np.empty((*shape, 3 + k)),
            strength,
            window,
            offset,
            kind,
            unmoved,
            np.empty((n, 2)),
            information,
            scratch,
        ),
        Spectrum(z, np.empty((2, 8 * n)), np.empty((2, 4 * n)), np.zeros((WIDTH, WIDTH))),
        sizes,
    )
    return memory, Links(site_of, factors, np.empty((2, n_covariates)), offsets)


def allocate_results(
    rows: int, slots: int, n_samples: int, n_components: int, flat: bool
) -> Results:
    """Without samples, no curves are computed."""
    shape = rows, n_samples, n_components
    return Results(
        np.empty((rows, SUMMARY_COLUMNS)),
        np.empty((rows, slots, JUMP_VALUES + N_VALUES * n_components)),
        np.empty(shape),
        np.zeros(shape) if flat else np.empty(shape),
        np.empty(shape[:2], np.int32),
        np.empty(shape[:2], bool),
    )


def allocate_knots(n_samples: int, n_components: int) -> Knots:
    """What `evaluate_block` needs."""
    shape = n_samples, n_components
    return Knots(
        np.empty(n_samples), np.empty(n_samples, np.int32), np.empty(shape), np.empty(shape)
    )


def allocate_batch(n_samples: int, sharing: bool) -> Batch:
    """What the batched search needs. With `sharing`, it keeps the filters of the usual sites."""
    sites, candidates = (
        _aligned(n_samples + 1, SITE_COLUMNS),
        _aligned(n_samples, CANDIDATE_COLUMNS),
    )
    members, n_shared = _aligned(MEMBER_ROWS, WIDTH), n_samples if sharing else 0
    sites[:], members[:] = (
        1.0,
        0.0,
    )  # Subnormal leftovers would slow the idle lanes.
    starts, filled = np.zeros((2, n_samples), np.int64)
    usual, filters = np.zeros((2, n_samples + 1)), np.empty((n_shared, n_shared, 8))
    return Batch(members, sites, candidates, starts, usual, filters, filled)


def _small_pages(n_bytes: int) -> mmap.mmap:
    return mmap.mmap(-1, n_bytes, access=mmap.ACCESS_COPY)


def _aligned_table(n_rows: int, n_columns: int) -> Floats:
    """A table whose rows are an odd number of cache lines apart, so that they never collide."""
    return _aligned(n_rows, WIDTH * ((n_columns // WIDTH + 2) | 1))


def _aligned(n_rows: int, stride: int) -> Floats:
    """A table that starts on a cache line."""
    size = n_rows * stride + WIDTH
    # Mostly the start of each row is used, and for that NumPy would clear a whole huge page.
    memory = np.empty(size) if size < _HUGE else np.frombuffer(_small_pages(8 * size))
    skip = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[skip : skip + n_rows * stride].reshape(n_rows, stride)
