"""A series' first state, from the last smoother of the default's model."""

from typing import NamedTuple

from .compiler.arrays import Floats
from .compiler.jit import inline, kernel
from .frame import Frame
from .model.constants import SHORTEST_CYCLE
from .model.estimate import Reading
from .model.kalman import variances_of
from .model.selection import taken_from
from .model.state import HARMONICS, Memory, Smoothed
from .monitoring import state
from .monitoring.state import N_STATES, SCALARS, Parts

UNSEEN = 100.0
"""A cycle that the history has not gone round gains this many times the variance of the values."""

_COVARIANCE = len(SCALARS) - 6
"""Where that of the state begins among the scalars."""


class Kept(NamedTuple):
    """What is kept for monitoring."""

    states: Floats  # (S, F): the filter at the end; one row without columns if it is not wanted
    parts: Parts
    memory: float  # the samples that its noise level rests on, at most


@inline
def _write_covariance(smoothed: Smoothed, n: int, k: int, n_waves: int, out: Floats) -> None:
    """That of the level, the slope, the red noise and the waves, in the order of a state's row."""
    p, effects, at = smoothed.last, smoothed.ends[n:], len(SCALARS) + N_STATES * n_waves
    own = out[_COVARIANCE:]
    own[0], own[1], own[2] = p[0] - 2.0 * p[2] + p[5], p[1] - p[4], p[2] - p[5]
    own[3], own[4], own[5] = p[3], p[4], p[5]
    for a in range(k):
        place, covariances = 0, smoothed.normal[k + n + a]
        for u in range(N_STATES):
            shared = 0.0
            for b in range(k):
                shared += covariances[b] * effects[b, u]
            for v in range(u, N_STATES):
                own[place], place = own[place] + shared * effects[a, v], place + 1
            if a < n_waves:
                out[len(SCALARS) + N_STATES * a + u] = -shared
        for b in range(a + 1 if a < n_waves else 0):
            out[at], at = covariances[b], at + 1


@kernel
def begin_state(
    frame: Frame, reading: Reading, centre: Floats, memory: Memory, kept: Kept, row: Floats
) -> None:
    """The smoother took regressors as data, so the state is the components' less their effect."""
    series, noise = reading.series, reading.series.noise
    scales, scaling = frame.scales, memory.fine.scaling
    m, n, k, n_waves = len(series.x), series.n, len(series.prior), len(frame.series.prior)
    white = variances_of(reading.setting).white
    row[state.STAGE], row[state.N_PENDING], row[state.LAST] = state.WATCHED, 0.0, series.x[-1]
    row[state.ORIGIN], row[state.GAP] = frame.sites.x[0] * scales.x, frame.gap * scales.x
    row[state.WIDTH], row[state.RED], row[state.TIME], row[state.WALK] = reading.setting
    row[state.VARIANCE], row[state.FLOOR] = noise.variance, noise.floor * white
    row[state.SHARED], row[state.MEMORY] = n / series.terms.n_independent, kept.memory

    ends, normal = memory.smoothed.ends, memory.smoothed.normal
    out = row[kept.parts.filter : kept.parts.pending]
    latest, white = memory.values[taken_from(reading.history, m - 1, -1)], white * noise.level[-1]
    for c in range(n + k):
        ends[c, 0] += (latest[c] if c < n else series.columns[c, m - 1]) - ends[c, 2]
    out[0] = out[1] = out[4] = 0.0
    out[2], out[3] = reading.factor * white, min(m, kept.memory)
    _write_covariance(memory.smoothed, n, k, n_waves, out)
    at = len(out) - n * (N_STATES + n_waves)
    for a in range(n_waves):
        row[kept.parts.means + a] = memory.means[a]
        if series.x[-1] < SHORTEST_CYCLE * memory.periods[a // (2 * HARMONICS)]:
            diagonal = len(SCALARS) + N_STATES * n_waves + a * (a + 3) // 2
            out[diagonal] += UNSEEN * noise.variance * series.prior[a] / reading.factor
    for place in range(_COVARIANCE, at):
        out[place] /= white
    for j in range(n):
        row[state.own(j) + state.CENTRE] = centre[j] + scales.y * scaling.centre[j]
        row[state.own(j) + state.UNIT] = scales.y * scaling.unit[j]
        for u in range(N_STATES):
            out[at + u] = ends[j, u]
            for a in range(k):
                out[at + u] -= normal[k + j, a] * ends[n + a, u]
        for a in range(n_waves):
            out[at + N_STATES + a] = normal[k + j, a]
        at += N_STATES + n_waves
