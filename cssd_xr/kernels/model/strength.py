"""How surely the parts that a jump renews have changed, from the smoother's r and N at its site.

A shock of prior variance V has the posterior mean V r and the variance V - V N V.
"""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed
from ..exact.numerics import solve_normal
from ..inference.jumps import KNOWN, LEVEL, NOISE, SEASON, SLOPE, SURE
from .state import PULSE, ROUGHNESS, STEP, Evidence, History, Series, Terms, Trace


@inline
def as_one_dof(square: float, dof: float) -> float:
    """The z² that is about as rare as this χ², by Chernoff's bound."""
    if dof <= 1.0:
        return square
    return square - dof + 1.0 - (dof - 1.0) * np.log(square / dof) if square > dof else 0.0


@inline
def _part_of(state: int, series: Series) -> int:
    return state + 1 if state < 2 else SEASON * (2 < state < 3 + series.n_waves)


@inline
def _loaded(vector: Floats, state: int, lever: float) -> float:
    """A shock to the slope comes a `lever` before the site, and so moves the level too."""
    return vector[state] + (lever * vector[0] if state == 1 else 0.0)


@inline
def _loaded_twice(information: Floats, a: int, b: int, lever: float) -> float:
    return _loaded(information[a], b, lever) + (a == 1) * lever * _loaded(information[0], b, lever)


@inline
def step_at(trace: Trace, evidence: Evidence, i: int, j: int) -> float:
    """The change of component j's level by the event at site i."""
    return trace.shift[i, j] + trace.shock[i, 0] * evidence.pull[i, j, 0]


@kernel
def _wald(series: Series, trace: Trace, evidence: Evidence, i: int, parts: int) -> float:
    """The z² of the changes to some parts. For the level or slope alone, it notes the variance."""
    shock, lever, dof, square = trace.shock[i], 0.5 * trace.leg[i, STEP], 0.0, 0.0
    n_states, n_components = len(shock), series.y.shape[1]
    system = evidence.scratch[: n_states + n_components]
    means = evidence.scratch[n_states + n_components :]
    for a in range(n_states):  # Each shock counts in its prior deviations.
        scale = np.sqrt(shock[a]) if _part_of(a, series) & parts else 0.0
        for b in range(n_states):
            entry = scale * np.sqrt(shock[b]) if _part_of(b, series) & parts else 0.0
            entry *= _loaded_twice(evidence.information, a, b, lever)
            system[a, b], dof = (a == b) - entry, dof + (a == b) * entry
        system[a, a] = max(system[a, a], 1e-12)
        for j in range(n_components):
            mean = scale * _loaded(evidence.pull[i, j], a, lever)
            mean += trace.shift[i, j] / scale if a == 0 and scale > 0.0 else 0.0
            means[j, a] = system[n_states + j, a] = mean
    if parts <= SLOPE:
        evidence.errors[i, parts - 1] = shock[parts - 1] * system[parts - 1, parts - 1]
    solve_normal(system, n_states)
    for j in range(n_components):
        for a in range(n_states):
            square += means[j, a] * system[n_states + j, a]
    return as_one_dof(square / series.shared, max(dof, 1.0) * series.n_independent)


@inline
def _change_of_noise(history: History, i: int, n_independent: int) -> float:
    """Bartlett's statistic for the variances on both sides."""
    a, b, ratio = (
        history.support[i - 1],
        history.support[i],
        history.noise[i] / history.noise[i - 1],
    )
    return n_independent * ((a + b) * np.log((a + b * ratio) / (a + b)) - b * np.log(ratio))


@inline
def _beyond_a_corner(history: History, trace: Trace, evidence: Evidence, i: int) -> float:
    """The cost of carrying a bend's two lines on to where they cross, which would end its step."""
    steps = turns = 0.0
    for j in range(evidence.pull.shape[1]):
        turn = trace.shock[i, 1] * _loaded(evidence.pull[i, j], signed(1), 0.5 * trace.leg[i, STEP])
        steps, turns = steps + step_at(trace, evidence, i, j) ** 2, turns + turn * turn
    return steps * np.sqrt(steps / turns) / (2.0 * history.noise[i]) if turns > 0.0 else np.inf


@kernel
def judge(
    series: Series, terms: Terms, history: History, trace: Trace, evidence: Evidence, i: int
) -> None:
    """Write the strength, kind and errors of the jump at site i."""
    event, doubt = signed(history.events[i]), terms.constants.doubt
    counted = event & (terms.changes | (LEVEL if event & KNOWN else 0))
    evidence.errors[i, 0] = 0.0
    evidence.errors[i, 1] = 0.0 if terms.flat else 1.0 / evidence.information[1, 1]
    kind, clearest, strongest = event & KNOWN, counted, 0.0
    for bit in range(4):
        part, own = 1 << bit, 0.0
        if event & part == NOISE:
            own = _change_of_noise(history, i, series.n_independent)
        elif event & part:
            own = _wald(series, trace, evidence, i, part) / (doubt if part == SEASON else 1.0)
        if part == LEVEL and event & (SLOPE | PULSE | KNOWN) == SLOPE:
            own = min(own, _beyond_a_corner(history, trace, evidence, i))
        kind |= part if own > SURE else 0
        clearest, strongest = (
            (part, own) if counted & part and own > strongest else (clearest, strongest)
        )
    if counted & (counted - 1):  # The best of several is a little less rare.
        strongest = max(strongest - 2.0, 0.0)
    if counted & LEVEL and event & PULSE:  # A step that takes a few sites shows in the slope too.
        kind |= LEVEL
        strongest = max(strongest, _wald(series, trace, evidence, i, signed(LEVEL | SLOPE)))
    elif counted & LEVEL and counted & SEASON:  # In a short segment, neither is sure by itself.
        strongest = max(
            strongest, _wald(series, trace, evidence, i, signed(LEVEL | SEASON)) / doubt
        )
    evidence.kind[i], evidence.strength[i] = kind | clearest, strongest
    evidence.errors[i, 0] += trace.leg[i, ROUGHNESS] * trace.leg[i, STEP] ** 2 / 12.0


@inline
def corner_at(series: Series, trace: Trace, evidence: Evidence, i: int, is_there: bool) -> float:
    """What `Evidence.offset` holds. To move a corner is to add a step, to first order (Muggeo)."""
    lever, squares, along, slope = 0.5 * trace.leg[i, STEP], 0.0, 0.0, signed(1)
    for pull in evidence.pull[i]:
        turn = _loaded(pull, slope, lever)
        squares, along = squares + turn * turn, along + turn * pull[0]
    if is_there:
        return -along / (squares * trace.shock[i, 1] * evidence.information[0, 0])
    variance = _loaded_twice(evidence.information, slope, slope, lever) * series.shared
    return as_one_dof(squares / variance, float(series.n_independent)) if variance > 0.0 else 0.0
