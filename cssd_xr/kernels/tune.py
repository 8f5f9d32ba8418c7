"""All that comes before the exact fit: weights, outliers, season and parameters."""

from typing import NamedTuple

import numpy as np

from .cleaning import mark_known, remove_season, weigh_sites, write_weights
from .compiler.arrays import Floats
from .compiler.jit import entry, inline
from .exact.problem import Method, Sites
from .exact.scales import Scales, density, p_of, penalty_of, width_of
from .gather import gather, row_of, samples_of
from .records import (
    CHOSEN_BANDWIDTH,
    CHOSEN_NOISE,
    CHOSEN_PENALTY,
    CHOSEN_PERIOD,
    HINTS,
    OK,
    RELATIVE_NOISE,
    Block,
    Tuned,
    Tuning,
    Workspace,
)
from .rule.bursts import draw_in, find_outliers
from .rule.cycles import find_cycle
from .rule.hints import SEASONAL, value_hints
from .rule.kinship import Kinship, kinship_of
from .rule.ladder import Inquiry, calm, climb, settle
from .rule.noise import estimate_noise
from .rule.periods import find_period
from .rule.prices import Terms, jump_price
from .rule.spacing import thin_out
from .rule.state import Reading, Survey
from .rule.survey import survey


class _Problem(NamedTuple):
    """The exact problem that is being prepared, and how the survey's terms convert to it."""

    sites: Sites
    scales: Scales  # with the delta and the weights that the fit will be given
    method: Method
    width: float  # its bandwidth, in the units of its sites, per width of the survey
    variance: float  # of the clean sites, in its units


@inline
def _own_terms(method: Method, tuning: Tuning, cycle: float, kinship: Kinship) -> Terms:
    return Terms(method.flat, tuning.lines, method.min_size, cycle > 0.0, np.nan, 0.0, kinship)


@inline
def _choose(
    problem: _Problem,
    tuning: Tuning,
    own_smoothness: float,
    price: float,
    reading: Reading,
    terms: Terms,
    inquiry: Inquiry,
) -> tuple[float, float]:
    """The bandwidth and the penalty, where one that is given bears on the other."""
    sites, scales, method, unit, variance = problem
    (clean, found), width = reading, reading.evidence.width
    if not tuning.choose_smoothness:
        width = width_of(sites, scales, method, own_smoothness) / unit
        if tuning.choose_penalty and width >= 0.0 and not terms.lines:
            found = settle(clean, terms, calm(clean, terms, width, inquiry), inquiry)
    elif not tuning.choose_penalty and found.n_jumps > 0 and price >= 0.0:
        # In the paper's spelling, the penalty is gamma / p, and grows with the stiffness.
        stiffness = 1.0 / p_of(sites, scales, method, unit) - 1.0 if method.paper else 0.0
        flat, lines, min_size, seasonal, _, _, kinship = terms
        bid = Terms(flat, lines, min_size, seasonal, price / variance, stiffness, kinship)
        width = min(climb(clean, bid, inquiry).width, width)
    width = min(width, tuning.widest) if tuning.choose_smoothness else width
    felt = max(found.felt * variance, 1.0 if tuning.trust_delta else 0.0)
    penalty = jump_price(clean, terms, width, found.white * variance, felt)
    if not tuning.choose_penalty:
        penalty = penalty_of(method, p_of(sites, scales, method, width * unit), price)
    return width * unit * scales.x * method.x_unit, penalty


@entry
def tune_block(
    block: Block,
    method: Method,
    tuning: Tuning,
    deltas: Floats,
    smoothness: Floats,
    prices: Floats,
    work: Workspace,
    memory: Survey,
    tuned: Tuned,
    period: float | None,
) -> None:
    """Fill `tuned`; the rows of unusable series stay as they come.

    A sample's delta is that in `block` times its series' in `deltas`. Those, `smoothness` and
    `prices` are (1 or S,), and count only if they are not left open. A `period` of NaN is sought.
    """
    local, noise, inquiry = tuning.local_noise, memory.noise, memory.inquiry
    for s in range(len(block.y)):
        samples, delta = samples_of(block, s), deltas[row_of(deltas, s)]
        sites, given = gather(samples, method, work)
        if given.status != OK or not 0.0 < delta < np.inf:
            continue
        n_components, choice = sites.y.shape[1], tuned.choice[s]
        for j in range(n_components):
            noise.origin[j] = work.centre[j] / given.y
        hints = value_hints(sites, noise.origin, noise.sizes) if tuning.hints else 0
        raw, gap, usual = thin_out(sites, memory.raw, memory.owner, noise.sizes)
        mark_known(work.search.fixed, memory.owner[: len(sites.x)], inquiry.known)
        kinship = kinship_of(raw)
        length = gap * given.x * method.x_unit
        day, cycle = 1.0 / length if tuning.dates else np.nan, np.nan
        terms = _own_terms(method, tuning, cycle, kinship)
        if period is None:
            reading = survey(raw, terms, local, memory, None)
        else:
            cycle = period / length
            terms = _own_terms(method, tuning, cycle, kinship)
            reading = survey(raw, terms, local, memory, cycle)
            if np.isnan(period):
                cycle = find_period(reading, terms, day, memory)
                if cycle > 0.0:
                    terms = _own_terms(method, tuning, cycle, kinship)
                    reading = survey(raw, terms, local, memory, cycle)
            remove_season(samples, sites, given, raw, gap, cycle, memory.season, tuned, s)
        if tuning.hints and period is None:
            width, verdict = reading.evidence.width, inquiry.verdict
            unfitted = find_cycle(reading.clean, terms.flat, width, verdict, day, memory.spectrum)
            hints |= SEASONAL if unfitted[0] > 0.0 else 0
        find_outliers(reading.clean, terms.min_size, inquiry.known, inquiry.verdict, memory.outlier)

        level = 0.0  # of the clean sites, pooled over the components, in units of the block's delta
        for j in range(n_components):
            level = np.hypot(level, noise.level[j] / np.sqrt(n_components * usual))
        for j in range(n_components):
            tuned.spread[s, j] = noise.level[j] / (level * np.sqrt(usual)) if local else 1.0
        sigma = level * np.sqrt(reading.evidence.white)
        if len(sites.x) < 3:
            sigma = level = estimate_noise(sites, given, work.centre, work.sizes)
        delta = sigma if method.estimate_noise else delta
        weight = weigh_sites(sites, local, memory, memory.variances)
        twins = 1.0 if local else len(sites.x) / len(raw.x)
        scales = Scales(given.status, given.n_valid, given.x, given.y * delta, weight, 0.0)
        unit = gap * np.sqrt(np.sqrt(twins / (gap * usual * density(sites, scales))))
        problem = _Problem(sites, scales, method, unit, twins * (level / delta) * (level / delta))
        own_smoothness, price = smoothness[row_of(smoothness, s)], prices[row_of(prices, s)]
        chosen = _choose(problem, tuning, own_smoothness, price, reading, terms, inquiry)

        choice[CHOSEN_BANDWIDTH], choice[CHOSEN_PENALTY] = chosen
        choice[CHOSEN_NOISE] = scales.y * np.sqrt(given.n_valid / given.weight)
        choice[RELATIVE_NOISE], choice[HINTS] = sigma / delta, hints
        choice[CHOSEN_PERIOD] = cycle * length
        draw_in(reading.clean, memory.outlier)
        write_weights(samples, sites, given, delta, work, memory, tuned, s)
