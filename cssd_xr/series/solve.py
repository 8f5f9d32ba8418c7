"""Fitting a block of series: the one road from NumPy to the kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels import records
from ..kernels.batched import partition_batched
from ..kernels.compiler.arrays import Floats
from ..kernels.exact.problem import DUAL, Method
from ..kernels.fit import fit_block
from ..kernels.records import Block, Results, Tuned, Workspace
from ..kernels.workspace import allocate, allocate_batch, allocate_results
from .block import plain
from .prepare import Prepared
from .settings import Settings

MOST_BYTES = 2**31
"""Limit on the table of a fixed-count search, and on the curves of one path."""

BATCHED_SERIES, BATCHED_SAMPLES = 64, 1024
"""Shared filters pay from this many series on, or N if that is more. Their table grows with N²."""

NONE_FOUND = np.empty((0, 1), np.int32)
NO_ALARMS = np.empty(0)


def workspace_for(block: Block, settings: Settings, prices: Floats) -> Workspace:
    """Memory for the search, or a refusal if a fixed-count search needs too much."""
    _, n_samples, n_components = block.y.shape
    layers = 1
    if settings.counted and settings.algorithm != "binseg":
        layers += int(min(np.fmax.reduce(prices, axis=None, initial=0), n_samples))
        check_table(layers - 1, n_samples)
    return allocate(n_samples, n_components, settings.method(True), layers)


def check_table(n_jumps: int, n_samples: int) -> None:
    needed = 4 * (min(n_jumps, n_samples) + 1) * n_samples
    if needed > MOST_BYTES:
        raise ValueError(
            f"A search for {n_jumps} jumps in {n_samples} samples needs {needed / 2**30:.1f} GiB, "
            f"beyond the limit of {MOST_BYTES // 2**30} GiB. Ask for fewer, or give a penalty."
        )


def solve(
    problem: Prepared, slots: int, curves: bool = True, alarms: Floats = NO_ALARMS
) -> Results:
    """The exact fits, K rows per series. Jump slots beyond `n_jumps` are left unwritten."""
    data, settings, smoothness, prices, _ = problem
    n_series, n_samples, n_components = data.block.y.shape
    rows, flat = n_series * prices.shape[1], settings.model == "constant"
    work = workspace_for(data.block, settings, prices)
    results = allocate_results(rows, slots, n_samples if curves else 0, n_components, flat)
    method = settings.method(data.has_delta)
    given = data.block, method, plain(smoothness), plain(prices)
    fit_block(*given, plain(alarms), _search_batched(*given, work), work, results, settings.classic)
    if problem.tuned is not None and problem.tuned.delta.size:
        _restore_units(results, problem.tuned)
    return results


def _restore_units(results: Results, tuned: Tuned) -> None:
    """Give the components their own noise again, and report the usual one as `noise`."""
    n_fits = len(results.summary) // len(tuned.choice)
    noise = results.summary[:, records.NOISE]
    usual = tuned.choice[:, records.CHOSEN_NOISE].repeat(n_fits)
    noise[:] = np.where(np.isnan(noise + usual), noise, usual)
    if tuned.spread.shape[1] > 1:
        spread = tuned.spread.repeat(n_fits, axis=0)[:, None]
        with np.errstate(over="ignore"):
            results.fitted[...] *= spread
            results.slope[...] *= spread
        _fail(results, (np.isinf(results.fitted).any(axis=2) & results.valid).any(axis=1))
        used = np.arange(results.jumps.shape[1]) < results.summary[:, records.N_JUMPS, None]
        row, slot = np.nonzero(used)
        results.jumps[row, slot, records.JUMP_VALUES :] *= np.tile(spread[row, 0], records.N_VALUES)


def _fail(results: Results, rows: Any) -> None:
    """As the kernels mark a curve that overflows."""
    summary = results.summary
    summary[rows, records.STATUS], summary[rows, records.OBJECTIVE :] = (
        records.INVALID_VALUES,
        np.nan,
    )
    summary[rows, records.N_JUMPS] = summary[rows, records.N_FOUND] = results.segment[rows] = -1
    results.fitted[rows], results.slope[rows], results.valid[rows] = np.nan, np.nan, False


def _search_batched(
    block: Block, method: Method, smoothness: Floats, prices: Floats, work: Workspace
) -> NDArray[np.int32]:
    """The partitions of short scalar series that share their sites, if there are many."""
    n_series, n_samples, n_components = block.y.shape
    if n_series < max(n_samples, BATCHED_SERIES) or n_samples > BATCHED_SAMPLES:
        return NONE_FOUND
    shared = len(block.x) == len(smoothness) == prices.shape[1] == n_components == 1
    usual = method.search == DUAL and method.min_size == 1 and not (method.flat or method.counted)
    if not (shared and usual) or block.known.size:
        return NONE_FOUND
    found = np.empty((n_series, n_samples + 1), np.int32)
    found[:, 0] = -1
    partition_batched(block, method, smoothness[0], prices, work, allocate_batch(n_samples), found)
    return found
