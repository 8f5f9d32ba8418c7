"""K-fold cross-validation of a block of series over a grid of parameters."""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import entry, flag, inline, kernel, signed
from .exact.problem import BINARY, MethodCodes, Sites
from .exact.scales import Scales, intensity, p_of, penalty_of, width_of
from .exact.search import count_known, partition, partition_with, solve_counts
from .exact.smooth import curve_at, locate, smooth
from .gather import delta_of, gather, is_valid, position, row_of, samples_of
from .records import ABSOLUTE, CAPPED, OK, Block, Folds, Samples, Scratch, Workspace

CAP = 9.0
"""The most that one standardised squared error adds to the capped loss."""

HOPELESS, FEWEST_HELD = 1.2, 100
"""A grid may end after a row whose capped loss, on so many samples, is this many times the best.
Its curves could have jumped wherever stiffer ones do, so those would do no better."""

WIDE, MISFIT = 256.0, 1.1
"""It may also end at a bandwidth above WIDE spacings at which the last row's segments score MISFIT
times worse. Such a curve keeps up only by breaking often, which is slow to search, and it has
about 1 / WIDE of the score to gain by being stiffer."""

# Rows of `Scratch.solved`, with one column per price. COUNT is negative until it is known.
PRICE, COUNT, ENERGY, SCORE = range(4)


class _Test(NamedTuple):
    """What a fold's fit must predict."""

    truth: Samples
    held: Integers  # ascending in x
    loss: int


class _Lead(NamedTuple):
    """A row's best score, and the jumps in `Scratch.leader`."""

    score: float
    n_jumps: int


@kernel
def _held_out_loss(test: _Test, sites: Sites, scales: Scales, flat: bool, work: Workspace) -> float:
    """Loss of the curve in `work`."""
    truth, held, loss = test
    x, slope, shrink = sites.x, work.curve.slope[: 0 if flat else len(sites.x)], 1.0 / scales.x
    k, segment, total = signed(-1), signed(0), 0.0
    for i in held:
        t = truth.x[i] * shrink
        k, segment, broken = locate(x, work.curve.bounds, t, k, segment)
        for j in range(sites.y.shape[1]):
            f = curve_at(x, work.curve.value, slope, j, k, broken, t, signed(0))
            z = (scales.y * f - (truth.y[i, j] - work.centre[j])) / delta_of(truth, i)
            total += abs(z) if loss == ABSOLUTE else min(z * z, CAP) if loss == CAPPED else z * z
    return total


@inline
def _same_as(solved: Floats, left: int, column: int, right: int) -> int:
    """Which of two solved neighbours is provably the optimum at this penalty too, or -1.

    The optimal count falls as the penalty rises, and each count in between costs at least the
    neighbour's optimum plus its own count times the change of penalty.
    """
    low, price, high = solved[PRICE, left], solved[PRICE, column], solved[PRICE, right]
    many, few = solved[COUNT, left], solved[COUNT, right]
    if many == few or price == np.inf:
        return right
    with_many = solved[ENERGY, left] + many * price
    with_few = solved[ENERGY, right] + few * price
    between = with_many - (many - few - 1.0) * (price - low)
    if high < np.inf:
        between = max(between, with_few - (many - few - 1.0) * (high - price))
    if many - few > 1.0 and min(with_many, with_few) >= between:
        return -1
    return left if with_many < with_few else right


@inline
def _next_to_solve(solved: Floats, exact: bool) -> int:
    """Copy every score that follows from the known ones; return a column still open, or -1."""
    final = solved.shape[1] - 1
    if solved[COUNT, 0] < 0 or solved[COUNT, final] < 0:
        return 0 if solved[COUNT, 0] < 0 else final
    left = 0
    while left < final:
        right = left + 1
        while solved[COUNT, right] < 0:
            right += 1
        column = (left + right) // 2
        if column == left:
            left = right
            continue
        same = _same_as(solved, left, column, right) if exact else -1
        if same < 0:
            return column
        for row in range(COUNT, len(solved)):
            solved[row, column] = solved[row, same]
    return -1


@kernel
def _score_row(
    sites: Sites,
    scales: Scales,
    method: MethodCodes,
    row_smoothness: float,
    prices: Floats,
    test: _Test,
    scratch: Scratch,
    work: Workspace,
    classic: int | None,
) -> _Lead:
    """Score one smoothness at every price, solving only where the optimum may have changed."""
    width, solved = width_of(sites, scales, method, row_smoothness), scratch.solved
    n_known, most = count_known(sites, method, work.search)
    q, search, bounds = intensity(sites, scales, width), work.search, work.curve.bounds
    p = row_smoothness if method.paper else p_of(sites, scales, method, width)
    for column, price in enumerate(prices):
        solved[PRICE, column], solved[COUNT, column] = penalty_of(method, p, price), -1
    if method.counted:
        solve_counts(sites, q, method, min(int(prices[-1]), most), search, classic)
    exact, lead = method.search != BINARY and not method.counted, _Lead(np.inf, signed(0))
    for _ in prices:
        column = _next_to_solve(solved, exact)
        if column < 0:
            break
        solved[COUNT, column] = 0
        if method.counted:
            count = int(prices[column])
            n_jumps = count + n_known
            if (
                count > most
                or partition_with(sites, method, count, search, bounds, classic) < n_jumps
            ):
                continue
        else:
            n_jumps = partition(sites, q, method, solved[PRICE, column], search, bounds, classic)
        solved[COUNT, column] = n_jumps
        solved[ENERGY, column] = smooth(sites, q, method.flat, n_jumps, work.curve, work.segments)
        solved[SCORE, column] = _held_out_loss(test, sites, scales, method.flat, work)
        if solved[SCORE, column] < lead.score:
            lead = _Lead(solved[SCORE, column], n_jumps)
            for k in range(n_jumps + 2):
                scratch.leader[k] = bounds[k]
    return lead


@inline
def _is_too_stiff(
    sites: Sites,
    scales: Scales,
    width: float,
    test: _Test,
    lead: _Lead,
    leader: Integers,
    work: Workspace,
) -> bool:
    m, flat = len(sites.x), flag(False)
    if not (width * m > WIDE * (sites.x[-1] - sites.x[0]) and lead.score < np.inf):
        return False
    for k in range(lead.n_jumps + 2):
        work.curve.bounds[k] = leader[k]
    smooth(sites, intensity(sites, scales, width), flat, lead.n_jumps, work.curve, work.segments)
    return _held_out_loss(test, sites, scales, flat, work) > MISFIT * lead.score


@inline
def _hold_out(
    samples: Samples, truth: Samples, labels: Integers, fold: int, y: Floats, held: Integers
) -> int:
    """Copy the values to `y` with gaps for the fold; list its valid samples and count them."""
    n_held = 0
    for rank in range(len(samples.x)):
        i = position(samples, rank)
        for j in range(y.shape[1]):
            y[i, j] = np.nan if labels[i] == fold else samples.y[i, j]
        held[n_held] = i
        n_held += labels[i] == fold and is_valid(truth, i)
    return n_held


@entry
def score_block(
    block: Block,
    method: MethodCodes,
    folds: Folds,
    smoothness: Floats,
    prices: Floats,
    work: Workspace,
    scratch: Scratch,
    out: Floats,
    classic: int | None,
) -> None:
    """Add each wanted fold's held-out loss to `out` (S, R, C), or NaN where it has no fit.

    The grid is `smoothness` (1 or S, R) by `prices` (1 or S, C), which ascend.
    """
    y, held, solved, leader = scratch
    for s in range(len(block.y)):
        samples = x, order, _, delta, outlier, known = samples_of(block, s)
        truth = Samples(x, order, folds.truth[s], delta, outlier, known)
        labels = folds.labels[s if len(folds.labels) > 1 else 0]
        smoothnesses, series_prices = smoothness[row_of(smoothness, s)], prices[row_of(prices, s)]
        for fold in folds.wanted:
            n_held = _hold_out(samples, truth, labels, fold, y, held)
            sites, scales = gather(Samples(x, order, y, delta, outlier, known), method, work)
            test = _Test(truth, held[:n_held], folds.loss)
            lead, lowest, goes_on = _Lead(np.inf, signed(0)), np.inf, scales.status == OK
            for row, row_smoothness in enumerate(smoothnesses):
                for column in range(len(series_prices)):
                    solved[SCORE, column] = np.nan
                if goes_on and folds.may_end and n_held >= FEWEST_HELD:
                    lowest = min(lowest, lead.score)
                    width = width_of(sites, scales, method, row_smoothness)
                    goes_on = not (
                        (
                            folds.loss == CAPPED
                            and lead.score > HOPELESS * max(lowest, 0.01 * n_held)
                        )
                        or _is_too_stiff(sites, scales, width, test, lead, leader, work)
                    )
                if goes_on and row_smoothness >= 0.0 and series_prices[0] >= 0.0:
                    grid = row_smoothness, series_prices
                    lead = _score_row(sites, scales, method, *grid, test, scratch, work, classic)
                for column in range(len(series_prices)):
                    out[s, row, column] += solved[SCORE, column]
