"""From all the stations of a network to the reference of each.

1. Each station is fitted alone. What is left, its anomalies, shows which stations are alike, and
   its jumps show the events that moved several at once.
2. The sizes of all jumps are fitted jointly. A station's reference is then the weighted mean of its
   neighbours' anomalies.
3. Each station is fitted again, less its reference, and step 2 is repeated.

The reference is kept free of whatever the station's own fit must report in whole: the effect of
its covariates, its slope, and the steps that its neighbours have too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d
from scipy.sparse.linalg import gmres
from scipy.special import chdtrc, chdtri, pdtrc

from ..core.method import Method
from ..core.regression import regress, waves_of
from ..kernels.compiler.arrays import Flags, Floats, Integers
from .neighbours import Neighbours, clip_outliers, find_neighbours, reference_of, without_drifters

SHARED_WEIGHT = 0.75
"""If neighbours of so much weight have a station's step too, differences cannot tell its size."""

ECHO = 2.0
"""A step within this factor of what a neighbour's step did to the reference is its echo."""

BRIDGE = 0.05
"""Where no neighbour has a value, the reference is its mean over this share of the sites nearby."""


class Steps(NamedTuple):
    """The K jumps of one station, in order. Places count the network's ascending sites."""

    after: Integers  # (K,): the first valid site after each
    earliest: Integers  # (K,): it lies after this site,
    latest: Integers  # (K,): and before this one
    sizes: Floats  # (K, D)
    is_known: Flags  # (K,)

    def take(self, which: Any) -> "Steps":
        return Steps._make(np.asarray(part)[which] for part in self)


class Guide(NamedTuple):
    """What the network tells the fit of one station, and keeps for its own next round."""

    reference: Floats  # (N, D) on the ascending sites; the steps are measured against it
    gain: float  # the search takes out the reference times this; 0 if the station is alone
    forced: Floats  # the sites of the events at which it gets a jump without a search
    pvalues: Floats  # of its steps there
    shared: Floats  # (E,): the sites of the steps that its neighbours have too
    stderr: Floats  # (E + C, D): what the reference adds to the errors of those and of coefficients
    alike: Neighbours
    weights: Floats  # those that made the reference
    events: dict[int, float]
    steps: Steps


class Network:
    """The latest fit of every station. It takes over the `anomalies` (S, N, D), and changes them.

    The sites x ascend. `covariates` is (1 or S, N, C). `earlier` are the guides that the stations
    were fitted by, or None if they were fitted alone.
    """

    def __init__(
        self,
        x: Floats,
        anomalies: Floats,
        steps: list[Steps],
        covariates: Floats,
        earlier: Sequence[Guide] | None,
    ) -> None:
        self.x, self.anomalies, self.steps, self.rows = x, anomalies, steps, range(len(steps))
        self.covariates = [_centred(each) for each in covariates] * (len(steps) // len(covariates))
        self.is_first = earlier is None
        if earlier is None:
            self.alike = find_neighbours(anomalies)
            # Alone, a vaguely dated jump may be regional climate. If not, the next round finds it.
            self.is_void = [~is_sharp(*own) for own in zip(anomalies, steps, strict=True)]
            self.events: Events = [{} for _ in self.rows]
        else:
            self.alike = [each.alike for each in earlier]
            self.is_void = _echoes(steps, earlier)
            self.events = [dict(each.events) for each in earlier]

    def guides(self, method: Method) -> list[Guide]:
        """Look for events, and fit the sizes jointly. The references then replace the anomalies."""
        clipped = np.empty_like(self.anomalies)
        clip_outliers(self.anomalies, self.alike, clipped)
        self.neighbours = without_drifters(clipped, self.alike)
        if self.is_first:
            self._find_events(clipped.__getitem__)
        is_dated = [self._is_dated(row) for row in self.rows]
        changes = fit_jointly(
            clipped, self.neighbours, self.steps, is_dated, self.is_void, self.covariates
        )
        for row, (steps, change) in enumerate(zip(self.steps, changes, strict=True)):
            self.anomalies[row] -= design_of(steps.after, self.covariates[row]) @ change
            self.steps[row] = steps._replace(sizes=steps.sizes + change[1 : 1 + len(steps.after)])
        clip_outliers(self.anomalies, self.neighbours, clipped)
        if not self.is_first:
            self._find_events(lambda row: self._difference(clipped, row))
        waves = waves_of(self.x, np.array(method.periods) / method.x_unit)
        line = (self.x - self.x.mean())[:, None][:, : int(method.model != "constant")]
        return [self._guide(clipped, row, line, waves) for row in self.rows]

    def _difference(self, anomalies: Floats, row: int) -> Floats:
        reference = reference_of(anomalies, self.neighbours, row)
        return anomalies[row] - reference.gain * reference.values

    def _find_events(self, residuals_of: Callable[[int], Floats]) -> None:
        pvalues, dates = np.empty_like(self.anomalies[..., 0]), []
        for row, steps in enumerate(self.steps):
            pvalues[row] = step_pvalues(residuals := residuals_of(row), steps)
            dates.append(steps.after[is_sharp(residuals, steps)])
        find_events(pvalues, dates, self.neighbours, self.events)

    def _event_dates(self, row: int) -> Integers:
        return np.array(list(self.events[row]), int)

    def _is_dated(self, row: int) -> Flags:
        """For each step, whether the caller or an event gives its date."""
        steps = self.steps[row]
        return steps.is_known | covers(steps, self._event_dates(row)).any(axis=1)

    def _shared(self, row: int, shares: Floats) -> Integers:
        """The first site after each known step or event that most of the neighbours have too."""
        steps, own = self.steps[row], self._event_dates(row)
        dates = np.r_[own, steps.after[steps.is_known & ~covers(steps, own).any(axis=1)]]
        if not len(dates):
            return dates
        unmoved = np.zeros(len(dates))
        for other, share in zip(self.neighbours[row].rows, shares, strict=True):
            has = covers(self.steps[other], dates)[self.steps[other].is_known].any(axis=0)
            has |= (abs(self._event_dates(other)[:, None] - dates) <= SAME_EVENT).any(axis=0)
            unmoved += share[dates] * ~has
        return np.unique(dates[unmoved < 1 - SHARED_WEIGHT])

    def _forced(self, row: int) -> Integers:
        """The station's events, but for those that it knows or would find anyway."""
        dates = np.array([date for date, p in self.events[row].items() if p > CLEAR_PVALUE], int)
        return dates[~covers(self.steps[row], dates)[self.steps[row].is_known].any(axis=0)]

    def _guide(self, anomalies: Floats, row: int, line: Floats, waves: Floats) -> Guide:
        x, reference = self.x, reference_of(anomalies, self.neighbours, row)
        shared, covariates = self._shared(row, reference.shares), self.covariates[row]
        stderr = np.zeros((len(shared) + covariates.shape[1], anomalies.shape[2]))
        values, gain = np.zeros(anomalies.shape[1:]), 0.0
        if reference.gain > 0:
            values = reference.slow_gain * reference.values
            gain = reference.gain / reference.slow_gain
            used = np.flatnonzero(~np.isnan(values[:, 0] + anomalies[row, :, 0]))
            design = design_of(shared, np.c_[covariates, line, waves])
            for j in range(anomalies.shape[2] if len(stderr) or line.size else 0):
                segment = shared.searchsorted(used, "right")
                found = regress(x[used], design[used], values[used, j], segment)
                values[:, j] -= design @ np.nan_to_num(found.coefficients)
                stderr[:, j] = np.nan_to_num(found.stderr[1 : 1 + len(stderr)])
            values = _bridged(values - values[used].mean(axis=0))
        self.anomalies[row] = values
        pvalues = np.array([self.events[row][date] for date in self._forced(row).tolist()])
        forced, between = (0.5 * (x[at - 1] + x[at]) for at in (self._forced(row), shared))
        kept = self.alike[row], self.neighbours[row].weights, self.events[row], self.steps[row]
        return Guide(self.anomalies[row], gain, forced, pvalues, between, stderr, *kept)


def _echoes(steps: Sequence[Steps], earlier: Sequence[Guide]) -> list[Flags]:
    """Which steps only mirror a larger new one of a neighbour, that was still in the reference.

    With a step on one date at all stations, least squares could not tell whose it is.
    """
    new = [
        own.take(~covers(own, guide.steps.after).any(axis=1))
        for own, guide in zip(steps, earlier, strict=True)
    ]
    found = []
    for own, guide in zip(steps, earlier, strict=True):
        squares, is_echo = np.sum(own.sizes**2, axis=1)[:, None], np.zeros(len(own.after), bool)
        for row, weight in zip(guide.alike.rows, guide.weights, strict=True):
            mirrored = -weight * own.sizes @ new[row].sizes.T
            fits = (ECHO * mirrored > squares) & (mirrored < ECHO * squares)
            is_larger = np.sum(new[row].sizes ** 2, axis=1) > squares
            is_echo |= (fits & is_larger & covers(own, new[row].after)).any(axis=1)
        found.append(is_echo)
    return found


def _centred(covariates: Floats) -> Floats:
    """With 0 where a value is missing."""
    is_there = np.isfinite(covariates)
    values = np.where(is_there, covariates, 0.0)
    return (values - values.sum(axis=0) / is_there.sum(axis=0).clip(1)) * is_there


def _bridged(values: Floats) -> Floats:
    missing = np.isnan(values[:, 0])
    if missing.any():
        means = uniform_filter1d(values[~missing], 1 + int(BRIDGE * len(values)), axis=0)
        for own, mean in zip(values.T, means.T, strict=True):
            own[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), mean)
    return values


# Events, such as earthquakes, that move several stations of a network on one date.
#
# A search must pay for trying every date, and so misses small jumps. Once some stations have shown
# the date, the others need only a test at that one date.

WINDOWS = 32
"""A step is measured on at most this share's inverse of the samples on each side, so that the rest
of the series can show how far such measures scatter."""

SHARP_SITES = 8
"""A jump can date an event if its location interval holds at most so many valid sites."""

WITNESS_PVALUE, COINCIDENCE = 1e-5, 1e-3
"""An event needs a jump of the first p-value, and such steps on its date at so many neighbours that
chance would bring them together only this rarely."""

SPREAD_PVALUE, MOVED_PVALUE = 1e-3, 0.05
"""Next to a station with a step of the first p-value, one of the second counts as a jump."""

CLEAR_PVALUE = 1e-20
"""A search finds such a step by itself, and may then fit the creep that follows it too."""

SAME_EVENT = 3
"""Dates within this many sites are one event."""

Events = list[dict[int, float]]
"""For each station, the first site after each event that moved it, and the p-value of its step."""


def covers(steps: Steps, dates: Integers) -> Flags:
    """(K, dates): whether a step may lie at a date, or next to it."""
    low, high = steps.earliest[:, None] - SAME_EVENT, steps.latest[:, None] + SAME_EVENT
    return (low < dates) & (dates <= high)


def step_pvalues(residuals: Floats, steps: Steps) -> Floats:
    """(N,): for each site, the p-value of a step just before it, or 1 if that is too high to count.

    `residuals` (N, D) lack the `steps`. Sharp ones count all over their intervals, and the others
    are put back. A step is measured by the best linear blend of the changes between means of 1, 2,
    4, ... samples. Their covariance is that along the series, so no model of the noise is needed.
    """
    n_sites, pvalues = len(residuals), np.ones(len(residuals))
    sites = np.flatnonzero(~np.isnan(residuals[:, 0]))
    if (n := len(sites)) < WINDOWS:
        return pvalues
    following = np.searchsorted(sites, np.arange(n_sites))
    inside = (following > 0) & (following < n)
    fitted, residuals = np.zeros(residuals.shape), residuals.astype(float)
    for k, sharp in enumerate(is_sharp(residuals, steps)):
        if sharp:
            fitted[steps.earliest[k] + 1 : steps.latest[k] + 1] += steps.sizes[k]
        else:
            residuals[steps.after[k] :] += steps.sizes[k]
    lengths, at = 2 ** np.arange((n // WINDOWS).bit_length())[:, None], np.arange(1, n)
    left, right = np.minimum(lengths, at), np.minimum(lengths, n - at)
    squares, dof = np.zeros(inside.sum()), 0
    for values, sizes in zip(residuals[sites].T, fitted[inside].T, strict=True):
        sums = np.r_[0, np.cumsum(values, dtype=float)]
        changes = (sums[at + right] - sums[at]) / right - (sums[at] - sums[at - left]) / left
        weights = np.linalg.pinv(changes @ changes.T).sum(axis=0)
        if weights.sum() > 0:
            measured = weights @ changes / weights.sum()
            # Near the ends the means are shorter, and white noise would scatter so much more.
            longer = np.sqrt(np.mean(0.5 * lengths * (1 / left + 1 / right), axis=0))
            error = np.sqrt(np.mean((measured / longer) ** 2)) * longer
            gap = following[inside] - 1
            squares, dof = squares + ((measured[gap] + sizes) / error[gap]) ** 2, dof + 1
    matters = squares > chdtri(max(dof, 1), MOVED_PVALUE)
    pvalues[np.flatnonzero(inside)[matters]] = chdtrc(max(dof, 1), squares[matters])
    return pvalues


def is_sharp(residuals: Floats, steps: Steps) -> Flags:
    """For each jump, whether it can date an event."""
    counts = np.cumsum(~np.isnan(residuals[:, 0]))
    return np.asarray(counts[steps.latest] - counts[steps.earliest] < SHARP_SITES)


def find_events(
    pvalues: Floats, dates: Sequence[Integers], network: Sequence[Neighbours], events: Events
) -> None:
    """Add to `events`, from the `step_pvalues` (S, N) and the sites after their sharp jumps."""
    around = [set(rows.tolist()) for rows, *_ in network]
    for row, (rows, *_) in enumerate(network):
        for other in rows:
            around[other].add(row)

    candidates, rates = [], np.mean(pvalues < WITNESS_PVALUE, axis=1) + 1 / pvalues.shape[1]
    for row, own in enumerate(dates):
        for date in own[pvalues[row, own] < WITNESS_PVALUE].tolist():
            theirs = pvalues[rows := network[row].rows, date].astype(float)
            count = np.count_nonzero(theirs < WITNESS_PVALUE)
            if count > 1 and pdtrc(count - 1, rates[rows].sum()) < COINCIDENCE:
                candidates.append((np.log(np.fmax(theirs, CLEAR_PVALUE)).sum(), date, row))

    tested: dict[int, set[int]] = {}
    for _, date, first in sorted(candidates):
        if _has(events[first], date):
            continue
        seen, waiting = tested.setdefault(date, set()), [first]
        while waiting:
            if (row := waiting.pop()) in seen:
                continue
            seen.add(row)
            if (pvalue := float(pvalues[row, date])) < MOVED_PVALUE and not _has(events[row], date):
                events[row][date] = pvalue
            waiting += sorted(around[row]) if pvalue < SPREAD_PVALUE else []


def _has(own: dict[int, float], date: int) -> bool:
    return any(abs(other - date) <= SAME_EVENT for other in own)


# One least-squares fit of the levels, steps and coefficients of all stations of a network.
#
# Each station less its reference is noise. The reference is made of the neighbours less their own
# steps, so the normal equations of all stations are coupled, and are solved together.

DAMPING = 0.01
"""Differences cannot show a level, a velocity or an earthquake that all neighbours have. So these
are held at their present values, with this share of the weight of a station's own data."""

_CERTAIN = 1e9


def design_of(after: Integers, covariates: Floats) -> Floats:
    """(N, 1 + K + C): a level, a step at each of the sites `after`, and the covariates (N, C)."""
    return np.c_[np.arange(len(covariates))[:, None] >= np.r_[0, after], covariates]


def fit_jointly(
    anomalies: Floats,
    network: Sequence[Neighbours],
    steps: Sequence[Steps],
    is_shared: Sequence[Flags],
    is_void: Sequence[Flags],
    covariates: Sequence[Floats],
) -> list[Floats]:
    """For each station, what must be added (1 + K + C, D) to the coefficients of its design.

    The anomalies are what the present ones leave. A step that is not shared has the prior N(0, its
    size² + the noise's variance). That moves no step which the data determine, but undoes one that
    all neighbours were given for a change of the regional climate. A void step gets the size 0.
    """
    n_components = anomalies.shape[2]
    widths = [1 + len(own.after) + z.shape[1] for own, z in zip(steps, covariates, strict=True)]
    starts = np.r_[0, np.cumsum(widths)]
    couplings, columns, rights = [], [], []
    for row, (rows, *_) in enumerate(network):
        reference = reference_of(anomalies, network, row)
        difference = anomalies[row] - reference.slow_gain * reference.values
        used = ~np.isnan(difference[:, 0])
        design = design_of(steps[row].after, covariates[row]) * used[:, None]
        difference[~used] = 0.0
        variance = np.sum(difference**2, axis=0) / max(used.sum(), 1)
        normal = design.T @ design
        weight, centre = _prior(normal, steps[row], is_shared[row], variance)
        weight[:, 1 + np.flatnonzero(is_void[row] & ~is_shared[row])] = _CERTAIN
        inverse = np.linalg.inv(normal + weight[..., None] * np.eye(len(normal)))
        rights.append(np.einsum("dab,db->da", inverse, difference.T @ design + weight * centre))
        blocks = [
            _products(design * share[:, None], steps[other].after, covariates[other])
            for other, share in zip(rows, reference.slow_gain * reference.shares, strict=True)
        ]
        couplings.append(inverse @ np.hstack([normal[:, :0], *blocks]))
        theirs = np.concatenate([starts[:0], *(np.arange(*starts[j : j + 2]) for j in rows)])
        columns += [theirs] * len(normal)

    layout = np.concatenate(columns), np.r_[0, np.cumsum([len(each) for each in columns])]
    solution = np.concatenate(rights, axis=1).T
    for j in range(n_components):
        values = np.concatenate([each[j].ravel() for each in couplings])
        coupling = sparse.csr_array((values, *layout), shape=(starts[-1], starts[-1]))
        system = sparse.identity(starts[-1], format="csr") - coupling
        # A factorisation would fill in. Each iteration lowers the misfit, so the last one serves.
        solution[:, j] = gmres(system, solution[:, j], atol=0.0, restart=100, maxiter=10)[0]
    return np.split(solution, starts[1:-1])


def _products(weighted: Floats, after: Integers, covariates: Floats) -> Floats:
    """``weighted.T @ design_of(after, covariates)``, without building that."""
    tails = np.add.reduceat(weighted, np.r_[0, after])[::-1].cumsum(axis=0)[::-1]
    return np.c_[tails.T, weighted.T @ covariates]


def _prior(
    normal: Floats, steps: Steps, is_shared: Flags, variance: Floats
) -> tuple[Floats, Floats]:
    """The weight (D, M) of each coefficient's prior in samples, and its centre."""
    information = 1 / np.diag(np.linalg.inv(normal + 1e-6 * np.eye(len(normal))))
    weight = np.tile(DAMPING * np.maximum(information, 1.0), (len(variance), 1))
    centre = np.zeros(weight.shape)
    own, sizes = 1 + np.flatnonzero(~is_shared), steps.sizes[~is_shared]
    weight[:, own] = np.fmax(variance / (sizes**2 + variance + 1e-300), 1e-9).T
    centre[:, own] = -sizes.T
    return weight, centre
