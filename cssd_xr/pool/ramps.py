"""Gradual changes in a pooled fit, where a ramp fits clearly better than the steps that were found.

Each ramp is subtracted but for a step at its middle. The exact search then finds and judges that
step like any other, and the rest of the ramp is added to its curve.
"""

import numpy as np

from ..core.data import pick
from ..core.model import terms_of
from ..core.solve import Prepared, solve
from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.inference.jumps import GRADUAL
from ..kernels.pool import AFTER, BEFORE, END, RISE, SERIES, START, ramps_block
from ..kernels.records import Results, Tuned
from ..kernels.workspace import allocate, allocate_model

WHITE_PENALTY = 8.0
"""Plus 2 ln N, about the penalty of white noise. A pool's is higher as its noise is redder."""


def fit_ramps(problem: Prepared, results: Results) -> None:
    """Change the fits that have a ramp in `results`, and their values in `problem`."""
    ramps = _find(problem, results)
    if not len(ramps):
        return
    rows, owner = np.unique(ramps[:, SERIES].astype(int), return_inverse=True)
    data, samples = problem.data.take(rows), ramps[:, START:RISE].astype(int)
    x = np.broadcast_to(data.block.x, data.block.y.shape[:2])[owner]
    start, before, after, end = np.take_along_axis(x, samples, axis=1).T[..., None]
    rise, is_on = ramps[:, None, RISE:], (x > start) & (x < end)
    shape = np.where(is_on, (x - start) / (end - start) - (x >= 0.5 * (before + after)), 0.0)
    bends, slopes = np.zeros((2, *data.block.y.shape))
    np.add.at(bends, owner, shape[..., None] * rise)
    np.add.at(slopes, owner, (is_on / (end - start))[..., None] * rise / problem.method.x_unit)

    assert problem.tuned is not None
    tuned = Tuned(*(pick(each, rows) for each in problem.tuned))
    straight = data.with_block(y=data.block.y - bends)
    given = pick(problem.smoothness, rows), pick(problem.prices, rows)
    again = solve(Prepared(straight, problem.method, *given, tuned), results.jumps.shape[1])
    again.fitted[...] += bends * tuned.spread[:, None]
    again.slope[...] += slopes * tuned.spread[:, None]
    _mark(again, owner, ramps, (end - start)[:, 0] * problem.method.x_unit)

    # A series keeps its steps unless each of its ramps has become a jump.
    sides = again.segment[owner[:, None], ramps[:, [BEFORE, AFTER]].astype(int)]
    is_whole = np.bincount(owner, sides[:, 0] == sides[:, 1]) == 0
    wholes, parts = (problem.data.block.y, *results), (straight.block.y, *again)
    for whole, part in zip(wholes, parts, strict=True):
        whole[rows[is_whole]] = part[is_whole]


def _find(problem: Prepared, results: Results) -> Floats:
    """A row for each ramp, in the units of the problem's values."""
    block, summary = problem.data.block, results.summary
    (_, n_samples, n_components), codes = block.y.shape, problem.method.model_codes(True)
    out = np.empty((int(summary[:, records.N_FOUND].clip(0).sum()), RISE + n_components))
    white = WHITE_PENALTY + 2 * np.log(summary[:, records.N_VALID])
    variances = np.fmax(summary[:, records.PENALTY] / white, 1.0)
    variances[summary[:, records.N_FOUND] < 1] = np.nan
    work = allocate(n_samples, n_components, codes)
    memory = allocate_model(n_samples, n_components, 0, 0)[0]
    terms = terms_of(problem.method)._replace(n_independent=n_components)
    return out[: ramps_block(block, codes, terms, results.segment, variances, work, memory, out)]


def _mark(results: Results, owner: Integers, ramps: Floats, durations: Floats) -> None:
    """Make the jumps at the ramps' middles gradual, as far as they have a slot."""
    is_used = np.arange(results.jumps.shape[1]) < results.summary[owner, records.N_JUMPS, None]
    is_middle = results.jumps[owner, :, records.JUMP_AFTER] == ramps[:, [AFTER]]
    ramp, slot = np.nonzero(is_used & is_middle)
    jumps = results.jumps[owner[ramp], slot]
    jumps[:, [records.JUMP_EARLIEST, records.JUMP_LATEST]] = ramps[ramp][:, [START, END]]
    jumps[:, records.JUMP_KIND] += GRADUAL
    jumps[:, records.JUMP_DURATION] = durations[ramp]
    results.jumps[owner[ramp], slot] = jumps
