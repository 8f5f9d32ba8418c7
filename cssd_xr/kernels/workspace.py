"""Allocation for the kernels, which do none themselves."""

import functools
import mmap
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .compiler.arrays import SINGLES, WIDTH, Floats, Integers, Singles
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
from .model import tables
from .model.constants import MOST_CYCLE_CHANGES, RUN
from .model.state import (
    HARMONICS,
    Bank,
    History,
    Memory,
    Resolution,
    Scaling,
    Smoothed,
    Spectrum,
)
from .monitoring.filter import n_fields
from .monitoring.pending import GROUP_ROWS, FilterWorkspace
from .monitoring.state import MOST_PENDING
from .pool import SAMPLE_ROWS, Regression, Regressors
from .records import JUMP_VALUES, N_VALUES, SUMMARY_COLUMNS, Results, Workspace
from .report import GAP_COLUMNS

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
    return _reuse(threading.get_ident(), _allocate, *layout) if small else _allocate(*layout)


@functools.lru_cache(maxsize=16)
def _reuse(_thread: int, make: Callable[..., Any], *layout: Any) -> Any:
    return make(*layout)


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
        np.empty((n_samples + 1, GAP_COLUMNS), np.uint32),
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


def allocate_filter(n_components: int, prior: Floats) -> FilterWorkspace:
    """What `advance_block` needs. `prior` has the variance of each harmonic."""
    n, k = 1 + MOST_PENDING, len(prior)
    table, (x, r) = _aligned_table(2, WIDTH * n_fields(k, n_components)), np.zeros((2, n))
    y, design = np.zeros((n, n_components)), np.zeros((n, k))
    return FilterWorkspace(table, x, r, y, design, prior, np.zeros((GROUP_ROWS, WIDTH)))


def allocate_model(
    n_samples: int, n_components: int, n_periods: int, n_covariates: int
) -> tuple[Memory, Links]:
    """What `estimate_block` needs besides. A thread gets the same small one again."""
    layout = n_samples, n_components, n_periods, n_covariates
    small = n_samples * (n_components + n_periods + n_covariates) <= _SMALL // 8
    return (
        _reuse(threading.get_ident(), _allocate_model, *layout)
        if small
        else _allocate_model(*layout)
    )


def _allocate_model(
    n: int, n_components: int, n_periods: int, n_covariates: int
) -> tuple[Memory, Links]:
    n_waves, shape, n_runs = 2 * HARMONICS * n_periods, (n, n_components), n // RUN + 1
    k = n_waves * (1 + MOST_CYCLE_CHANGES) + n_covariates
    n_columns, (owner, site_of) = n_components + k, np.empty((2, n), np.int32)
    bank = Bank(
        settings=_lanes(tables.SETTING_ROWS, 1),
        totals=np.empty((tables.TOTAL_ROWS, SINGLES)),
        states=_lanes(n_columns, 6),
        normal=_lanes(n_columns, k + 1),
        innovations=_lanes(n, n_columns),
        gains=_lanes(n, tables.GAIN_FIELDS),
        shocks=_lanes(n, tables.SHOCK_FIELDS, sparse=True),
        evidence=_lanes(n + 1, tables.SCORES + 3 * n_components),
        has_shock=np.empty(n, bool),
        rows=np.empty(n, np.int64),
    )
    smoothed = Smoothed(
        level=np.empty(shape),
        slope=np.empty(shape),
        errors=np.empty((n, 4)),
        normal=np.empty((2 * k + n_components, k)),
        ends=np.empty((n_columns, 3)),
        last=np.empty(6),
        scores=np.empty((n_columns, 3)),
        innovations=np.empty((n_columns, n)),
        weighted=np.empty(n),
        gains=np.empty((n, 6)),
        pulls=np.empty((*shape, 3)),
    )
    memory = Memory(
        fine=_scale(n, n_components, n_columns),
        coarse=_scale(n_runs, n_components, n_components),
        owner=owner,
        first=np.empty(n_runs, np.int64),
        origin=np.zeros(n_components),
        periods=np.empty(n_periods),
        prior=np.empty(k),
        means=np.empty(k),
        regimes=np.empty((MOST_CYCLE_CHANGES, 4)),
        values=np.empty(shape),
        bank=bank,
        smoothed=smoothed,
        spectrum=Spectrum(np.empty(n), _aligned(n + 2, 2 * WIDTH, False), np.zeros((WIDTH, WIDTH))),
        sums=np.empty((n + 1, 3 + 3 * n_components)),
        sizes=np.empty((3, n)),
    )
    moments, offsets = np.empty((2, n_covariates)), np.zeros(n_components)
    return memory, Links(site_of, np.empty(n), moments, offsets)


def _scale(n: int, n_components: int, n_columns: int) -> Resolution:
    x, r, level, changes, strength, window = np.empty((6, n))
    (y, rise), (known, skipped) = np.empty((2, n, n_components)), np.empty((2, n), bool)
    events, ramp = np.empty(n, np.int8), np.empty((n, 2), np.int64)
    history = History(events, skipped, np.empty((n, 3)), strength, window, ramp, rise)
    columns, scaling = np.empty((n_columns, n)), Scaling(*np.zeros((3, n_components)))
    return Resolution(Sites(x, r, y), known, columns, level, changes, scaling, history)


def _lanes(n_rows: int, n_fields: int, sparse: bool = False) -> Singles:
    return _aligned(n_rows, WIDTH * n_fields, sparse).view(np.float32)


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


def allocate_regressors(n_rows: int, n_components: int, n_samples: int, k: int) -> Floats:
    """Zeros for `Regressors.columns`."""
    shape = n_rows, n_components, n_samples, -(-k // WIDTH) * WIDTH
    columns = _aligned(n_rows * n_components * n_samples, shape[-1], sparse=False)
    columns[:] = 0.0
    return columns.reshape(shape)


def allocate_regression(regressors: Regressors) -> Regression:
    n, k = regressors.columns.shape[2:]
    listed, every = np.empty(n + 1, np.uint32), np.arange(n, dtype=np.uint32)
    samples, normal = _aligned_table(SAMPLE_ROWS, n), _aligned(2 * k + 1, k)
    return Regression(listed, every, samples, normal, _aligned(n, k, sparse=False))


def allocate_knots(n_samples: int, n_components: int) -> Knots:
    """What `evaluate_block` needs."""
    shape = n_samples, n_components
    return Knots(
        np.empty(n_samples), np.empty(n_samples, np.int32), np.empty(shape), np.empty(shape)
    )


def allocate_batch(n_samples: int, sharing: bool) -> Batch:
    """What the batched search needs. With `sharing`, it keeps the filters of the usual sites."""
    sites = _aligned(n_samples + 1, SITE_COLUMNS)
    candidates = _aligned(n_samples, CANDIDATE_COLUMNS)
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


def _aligned(n_rows: int, stride: int, sparse: bool = True) -> Floats:
    """A table that starts on a cache line."""
    size = n_rows * stride + WIDTH
    # If little of a table is used, NumPy would still clear a whole huge page for each part.
    memory = np.frombuffer(_small_pages(8 * size)) if sparse and size >= _HUGE else np.empty(size)
    skip = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[skip : skip + n_rows * stride].reshape(n_rows, stride)
