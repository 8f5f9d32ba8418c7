"""The smoother of the model: the evidence for a jump at every site, and the states.

The backward pass is de Jong's. At each site it gives the gradient r of the log-likelihood in a
shock to the state, and the variance N of r. So a step that is not in the history has z² = r² / N.
"""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from ..inference.jumps import KNOWN, LEVEL, SLOPE
from .filter import layout_of
from .state import (
    DECAY,
    OWN_STATES,
    REDNESS,
    ROUGHNESS,
    STEP,
    VARIANCE,
    WALK,
    Evidence,
    History,
    Series,
    Terms,
    Trace,
)
from .strength import as_one_dof, corner_at, judge

BLIND, FAR_OUT = 6, 16.0
"""At so many first sites the filter cannot tell an outlier. The others must give it this z²."""


@inline
def _step_back(
    series: Series, history: History, trace: Trace, evidence: Evidence, i: int
) -> tuple[float, float]:
    """From r and N at the next site to those at site i.

    Returns the information about a shock to this site's value alone, and its squared gradient.
    """
    information, m, at = evidence.information, len(series.x), layout_of(series)
    n_components, n_states = at.n_components, OWN_STATES + at.k
    h, product, gain = evidence.scratch[0], evidence.scratch[1], trace.gain[i]
    pull, later, leg = (
        evidence.pull[i],
        evidence.pull[min(i + 1, m - 1)],
        trace.leg[min(i + 1, m - 1)],
    )
    d, decay = leg[STEP], leg[DECAY]
    precision, alone, squares = (
        0.0 if history.skipped[i] else 1.0 / trace.leg[i, VARIANCE],
        0.0,
        0.0,
    )
    for a in range(n_states):
        h[a] = series.design[i, a - 3] if a > 2 else 1.0 if a != 1 else 0.0
        information[1, a] += d * information[0, a]
        information[2, a] *= decay
    for a in range(n_states):
        information[a, 1] += d * information[a, 0]
        information[a, 2] *= decay
        total = 0.0
        for b in range(n_states):
            total += information[a, b] * gain[b]
        product[a] = total * precision
        alone += product[a] * gain[a]
    alone = (1.0 + alone) * precision
    for a in range(n_states):
        own = alone * h[a] - product[a]
        for b in range(n_states):
            information[a, b] += own * h[b] - h[a] * product[b]
    for j in range(n_components):
        for a in range(n_states):
            pull[j, a] = later[j, a] if i + 1 < m else 0.0
        pull[j, 1], pull[j, 2] = pull[j, 1] + d * pull[j, 0], pull[j, 2] * decay
        rest = trace.innovation[i, j]
        for a in range(n_states):
            rest -= gain[a] * pull[j, a]
        rest = rest * precision if precision > 0.0 else 0.0
        for a in range(n_states):
            pull[j, a] += h[a] * rest
        squares += rest * rest
    return alone, squares


@kernel
def weigh(
    series: Series,
    terms: Terms,
    history: History,
    trace: Trace,
    evidence: Evidence,
    clumping: float,
) -> int:
    """The backward pass, which fills `evidence`. Returns an outlier that was missed, or -1.

    `clumping` is a factor on each `window`.
    """
    information, dof, missed, furthest = (
        evidence.information,
        float(series.n_independent),
        -1,
        FAR_OUT,
    )
    for a in range(len(information)):
        for b in range(len(information)):
            information[a, b] = 0.0
    for i in range(len(series.x) - 1, -1, -1):
        alone, squares = _step_back(series, history, trace, evidence, i)
        if i < BLIND < 0.5 * len(series.x) and terms.robust and alone > 0.0:
            square = as_one_dof(squares / (alone * series.shared), dof)
            missed, furthest = (i, square) if square > furthest else (missed, furthest)

        event = history.events[i]
        if terms.changes & SLOPE or event == SLOPE:
            evidence.offset[i] = corner_at(series, trace, evidence, i, event == SLOPE)
        evidence.strength[i], evidence.window[i], evidence.errors[i, 0] = 0.0, 1.0, np.nan
        if event & (terms.changes | KNOWN):
            judge(series, terms, history, trace, evidence, i)
        elif alone > 0.0 and information[0, 0] > 1e-6 * alone:
            squares, evidence.errors[i, 0] = 0.0, 1.0 / information[0, 0]
            for pull in evidence.pull[i]:
                squares += pull[0] * pull[0]
            evidence.strength[i] = as_one_dof(squares * evidence.errors[i, 0] / series.shared, dof)
        if alone * evidence.errors[i, 0] > 0.0 and (event & LEVEL or not event & terms.changes):
            evidence.window[i] = clumping / (alone * evidence.errors[i, 0])
    return missed


@kernel
def smooth_states(history: History, trace: Trace, pull: Floats) -> None:
    """Turn each site's `pull` into the posterior mean of its state."""
    m, n_components, n_states = pull.shape
    for i in range(m):
        d, decay, roughness = trace.leg[i, STEP], trace.leg[i, DECAY], trace.leg[i, ROUGHNESS]
        shocked, shock = i == 0 or history.events[i] != 0, trace.shock[i]
        for j in range(n_components):
            r, prior = pull[i, j], pull[max(i - 1, 0), j]
            level = trace.leg[i, WALK] * r[0] + roughness * d * (d * r[0] / 3.0 + 0.5 * r[1])
            slope, red = roughness * (0.5 * d * r[0] + r[1]), trace.leg[i, REDNESS] * r[2]
            if shocked:
                turn = shock[1] * (r[1] + 0.5 * d * r[0])
                level += trace.shift[i, j] + shock[0] * r[0] + 0.5 * d * turn
                slope, red = slope + turn, red + shock[2] * r[2]
            if i:
                level += prior[0] + d * prior[1]
                slope, red = slope + prior[1], red + decay * prior[2]
            r[0], r[1], r[2] = level, slope, red
            for a in range(3, n_states):
                r[a] = (shock[a] * r[a] if shocked else 0.0) + (prior[a] if i else 0.0)
