"""Fitting a block of series: the one road from NumPy to the kernels."""

from typing import Any

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import WIDTH, Floats
from ..kernels.exact.batched import Batch
from ..kernels.exact.problem import DUAL, Method
from ..kernels.fit import fit_block
from ..kernels.records import Block, Results, Tuned, Workspace
from ..kernels.workspace import allocate, allocate_batch, allocate_results
from .block import plain
from .prepare import Prepared
from .settings import Settings

MOST_BYTES = 2**31
"""Limit on the table of a fixed-count search, and on the curves of one path."""

GROUPED_SAMPLES = 1024
"""Series up to this long are fitted eight at a time."""

BATCHED_SERIES = 64
"""From so many on they are searched together too. Shared filters need N, if that is more."""

NO_ALARMS = np.empty(0)


def workspace_for(block: Block, settings: Settings, prices: Floats) -> Workspace:
    """Memory for the search, or a refusal if a fixed-count search needs too much."""
    n_series, n_samples, n_components = block.y.shape
    layers, is_grouped = 1, n_series > 1 and n_samples <= GROUPED_SAMPLES and prices.shape[1] == 1
    if settings.counted and settings.algorithm != "binseg":
        layers += int(min(np.fmax.reduce(prices, axis=None, initial=0), n_samples))
        check_table(layers - 1, n_samples)
    return allocate(
        n_samples, n_components, settings.method(True), layers, WIDTH if is_grouped else 1
    )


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
    fit_block(*given, plain(alarms), work, results, _batch_for(*given), settings.classic)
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


def _batch_for(block: Block, method: Method, smoothness: Floats, prices: Floats) -> Batch | None:
    """Memory to search short series of numbers together, if there are many."""
    n_series, n_samples, n_components = block.y.shape
    is_usual = method.search == DUAL and not (method.flat or method.counted or block.known.size)
    is_usual = is_usual and method.min_size == prices.shape[1] == n_components == 1
    if not is_usual or n_series < BATCHED_SERIES or n_samples > GROUPED_SAMPLES:
        return None
    return allocate_batch(n_samples, len(block.x) == len(smoothness) == 1 and n_series >= n_samples)
