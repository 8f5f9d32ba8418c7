"""Taking the model's season, effects, weights and outliers to the caller's samples."""

import numpy as np

from .compiler.arrays import Floats
from .compiler.jit import inline, kernel, signed
from .compiler.lanes import pick
from .exact.problem import MUTED
from .frame import Frame
from .gather import delta_of, position
from .model.design import fill_cycles
from .model.estimate import Reading
from .model.filter import layout_of, variance_of
from .model.state import HARMONICS, Memory
from .records import Tuned


@inline
def _effect(covariates: Floats, coefficients: Floats, j: int) -> float:
    total = 0.0
    for c in range(len(covariates)):
        total += 0.0 if np.isnan(coefficients[c, j]) else covariates[c] * coefficients[c, j]
    return total


@inline
def _write_coefficients(frame: Frame, reading: Reading, memory: Memory, out: Floats) -> None:
    """Fill `out` (2, C, D). A covariate that never varies has no coefficient, which is NaN."""
    at, (means, deviations) = (
        layout_of(frame.series),
        (frame.links.moments[0], frame.links.moments[1]),
    )
    inflated = reading.history.noise[-1] * max(reading.inflation, 1.0)
    for j in range(out.shape[2]):
        for c in range(out.shape[1]):
            state, unit = 3 + frame.series.n_waves + c, frame.scales.y * memory.scaling.unit[j]
            unit = unit / deviations[c] if deviations[c] > 0.0 else np.nan
            out[0, c, j] = unit * reading.evidence.pull[-1, j, state]
            out[1, c, j] = unit * np.sqrt(inflated * pick(variance_of(memory.table, at, state), 0))
        frame.links.offsets[j] = _effect(means, out[0], j) / frame.scales.y


@kernel
def remove_regressors(frame: Frame, reading: Reading, memory: Memory, tuned: Tuned, s: int) -> None:
    """Write the season and the effect at every sample, and take them from the values."""
    x, n_waves, waves, k = frame.series.x, frame.series.n_waves, memory.evidence.scratch[0], 0
    states = reading.evidence.pull
    _write_coefficients(frame, reading, memory, tuned.coefficients[s])
    for rank in range(len(frame.samples.x)):
        i = position(frame.samples, rank)
        t = (frame.samples.x[i] / frame.scales.x - frame.sites.x[0]) / frame.gap
        while k + 1 < len(x) and t > 0.5 * (x[k] + x[k + 1]) + 1e-9:
            k += 1
        beside = k + (k + 1 < len(x) and t > 0.5 * (x[k] + x[k + 1]) - 1e-9)  # if just midway
        fill_cycles(waves, t, memory.periods, signed(HARMONICS))
        for j in range(frame.series.y.shape[1]):
            part = 0.0
            for a in range(n_waves):
                coefficient = 0.5 * (states[k, j, 3 + a] + states[beside, j, 3 + a])
                part += (waves[a] - memory.means[a]) * coefficient
            if n_waves:
                tuned.season[s, i, j] = part = part * frame.scales.y * memory.scaling.unit[j]
            if frame.covariates.shape[1]:
                tuned.effect[s, i, j] = _effect(frame.covariates[i], tuned.coefficients[s, 0], j)
                part += tuned.effect[s, i, j]
            tuned.cleaned[s, i, j] -= part


@kernel
def write_findings(
    frame: Frame,
    reading: Reading,
    delta: float,
    centre: Floats,
    memory: Memory,
    tuned: Tuned,
    s: int,
) -> None:
    """Fill row s of the wanted weights and outliers. An outlier moves onto the trend."""
    for n, i in enumerate(frame.listed):
        k = frame.links.site_of[n]
        if tuned.delta.shape[1]:
            tuned.delta[s, i] = (
                delta_of(frame.samples, signed(i)) * np.sqrt(frame.links.factors[k]) * delta
            )
        if tuned.outlier.shape[1] and reading.history.skipped[k]:
            tuned.outlier[s, i] = True
            for j in range(len(centre)):
                tuned.cleaned[s, i, j] = centre[j] + frame.scales.y * level_at(
                    frame, reading, memory, k, j
                )


@inline
def level_at(frame: Frame, reading: Reading, memory: Memory, k: int, j: int) -> float:
    """The trend at the model's site k, in the units of the gathered sites."""
    centre, unit = memory.scaling
    return centre[j] + unit[j] * reading.evidence.pull[k, j, 0] - frame.links.offsets[j]


@kernel
def clean_sites(frame: Frame, reading: Reading, memory: Memory) -> None:
    """Leave the gathered and the model's sites without regressors, and with their own variances."""
    sites, series, states, skipped = (
        frame.sites,
        frame.series,
        reading.evidence.pull,
        reading.history.skipped,
    )
    for j in range(series.y.shape[1]):
        for k in range(len(series.x)):
            part = 0.0
            for a in range(series.design.shape[1]):
                part += series.design[k, a] * states[k, j, 3 + a]
            memory.sizes[k] = memory.scaling.unit[j] * part + frame.links.offsets[j]
            series.y[k, j] = states[k, j, 0] if skipped[k] else series.y[k, j] - part
        for i, k in enumerate(frame.owner):
            sites.y[i, j] -= memory.sizes[k]
            if skipped[k]:
                sites.y[i, j] = level_at(frame, reading, memory, k, j)
    for i, k in enumerate(frame.owner):
        sites.r[i] *= frame.links.factors[k] * (MUTED if skipped[k] else 1.0)
    for k in range(len(series.x)):
        series.r[k] *= reading.history.noise[k] * (1.0 + reading.setting.red)
