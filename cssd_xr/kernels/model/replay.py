"""Running the filter along one history."""

from ..compiler.arrays import Floats, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import pick, spread
from ..inference.jumps import LEVEL, NOISE
from .filter import (
    COST,
    COUNT,
    NOISE_VARIANCE,
    P00,
    SKIPS,
    SPREAD,
    SQUARE,
    assess,
    begin,
    change_noise,
    decay_over,
    first_noise,
    get,
    innovate,
    intensity_of,
    layout_of,
    lean,
    leg_to,
    predict,
    put,
    renew,
    standardise,
    start_event,
    step_to,
    update,
    variance_of,
)
from .state import (
    DECAY,
    REDNESS,
    ROUGHNESS,
    STEP,
    VARIANCE,
    WALK,
    History,
    Series,
    Setting,
    Terms,
    Trace,
)

FLAT_PRIOR = 1e4
"""In noise variances. More would cost the smoother the precision of a jump's error."""


@inline
def _in_lanes(setting: Setting) -> Setting:
    width, red, time, memory, walk = setting
    return Setting(spread(width), spread(red), spread(time), spread(memory), spread(walk))


@kernel
def learn(
    table: Floats, series: Series, terms: Terms, lanes: Setting, history: History, shift: Floats
) -> Lanes:
    """The cost of the history's events under eight settings, but for their prices.

    The first setting fills in the rest of the history, and `shift` (M, D) with the innovation at
    each event.
    """
    at, x, row, memory = layout_of(series), series.x, signed(0), pick(lanes.memory, 0)
    begin(table, series, lanes, first_noise(series, terms, lanes))
    q = intensity_of(lanes)
    for i in range(len(x)):
        predict(table, row, at, lanes, leg_to(x, i, q, decay_over(step_to(x, i), lanes)))
        assess(table, row, at, series, terms, i)
        if history.events[i]:
            for j in range(shift.shape[1]):
                shift[i, j] = pick(get(table, row, at.innovation + j), 0)
            history.size[i] = pick(
                start_event(table, row, series, terms, signed(history.events[i]), i), 0
            )
            assess(table, row, at, series, terms, i)
        update(table, row, at, series.floor, lanes.memory)
        history.skipped[i] = pick(get(table, row, SKIPS), 0) > 0.0
        history.noise[i] = pick(get(table, row, NOISE_VARIANCE), 0)
        history.support[i] = pick(get(table, row, COUNT), 0)

    # The filter knew only the past. Later sites tell of the noise too (West and Harrison).
    for i in range(len(x) - 2, -1, -1):
        if not history.events[i + 1] & NOISE:
            own = 0.0 if history.support[i] < memory else 1.0 / memory
            history.noise[i] = 1.0 / (own / history.noise[i] + (1.0 - own) / history.noise[i + 1])
            history.support[i] = history.support[i + 1]
    return get(table, row, COST)


@kernel
def follow(
    table: Floats, series: Series, terms: Terms, setting: Setting, history: History, trace: Trace
) -> float:
    """Filter with the history's noise and outliers as given, and leave the trace.

    Returns the sum of the squared, standardised innovations.
    A new level has a flat prior here, about its first value, so that no jump is shrunk.
    """
    at, x, row, lanes = layout_of(series), series.x, signed(0), _in_lanes(setting)
    begin(table, series, lanes, spread(history.noise[0]))
    q, noise, n_states, squares = intensity_of(lanes), history.noise[0], 3 + at.k, 0.0
    for j in range(series.y.shape[1]):
        trace.shift[0, j] = pick(get(table, row, at.mean + j * n_states), 0)
    for state in range(n_states):
        trace.shock[0, state] = noise * pick(variance_of(table, at, state), 0)
    for i in range(len(x)):
        if history.noise[i] != noise:
            change_noise(table, row, at, spread(history.noise[i] / noise))
        d, noise, event = step_to(x, i), history.noise[i], signed(history.events[i])
        decay, leg = decay_over(d, setting), trace.leg[i]
        gained = predict(table, row, at, lanes, leg_to(x, i, q, spread(decay)))
        leg[STEP], leg[DECAY], leg[ROUGHNESS] = d, decay, noise * pick(gained, 0)
        leg[WALK] = noise * setting.walk * d
        leg[REDNESS] = noise * setting.red * (1.0 - decay * decay)
        if event:
            _shock(table, series, terms, history, trace, i)
        innovate(table, row, at, series, i)
        standardise(table, row)
        squares += 0.0 if history.skipped[i] else pick(get(table, row, SQUARE), 0)
        put(table, row, SKIPS, spread(history.skipped[i]))
        update(table, row, at, 0.0, lanes.memory)
        put(table, row, NOISE_VARIANCE, spread(noise))
        leg[VARIANCE] = noise * pick(get(table, row, SPREAD), 0)
        for state in range(n_states):
            trace.gain[i, state] = noise * pick(get(table, row, at.gain + state), 0)
        for j in range(series.y.shape[1]):
            trace.innovation[i, j] = pick(get(table, row, at.innovation + j), 0)
    return squares * at.n_components


@kernel
def _shock(
    table: Floats, series: Series, terms: Terms, history: History, trace: Trace, i: int
) -> None:
    """The event happens midway between two sites."""
    at, row, event, shock = layout_of(series), signed(0), signed(history.events[i]), trace.shock[i]
    noise, first = history.noise[i], i
    for state in range(len(shock)):
        shock[state] = pick(variance_of(table, at, state), 0)
    renew(table, row, series, terms, event, spread(history.size[i]), series.x[i])
    for state in range(len(shock)):
        shock[state] = noise * (pick(variance_of(table, at, state), 0) - shock[state])
    lean(table, row, spread(shock[1] / noise), 0.5 * trace.leg[i, STEP])
    while history.skipped[first] and first + 1 < len(series.x):
        first += 1
    innovate(table, row, at, series, first)
    for j in range(series.y.shape[1]):
        level = at.mean + j * len(shock)
        trace.shift[i, j] = pick(get(table, row, at.innovation + j), 0) if event & LEVEL else 0.0
        put(table, row, level, get(table, row, level) + trace.shift[i, j])
    if event & LEVEL:
        shock[0] = FLAT_PRIOR * noise * (1.0 + pick(get(table, row, P00), 0))
        put(table, row, P00, get(table, row, P00) + shock[0] / noise)
