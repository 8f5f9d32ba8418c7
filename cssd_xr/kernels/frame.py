"""Between the caller's samples and the series that the default's model takes."""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import inline, kernel, signed
from .compiler.lanes import pick
from .exact.numerics import quantile
from .exact.problem import MUTED, MethodCodes, Sites
from .exact.scales import Scales, density, estimate_noise
from .gather import delta_of, position
from .model.design import as_series, fill_cycles, mark_known
from .model.estimate import Reading
from .model.filter import layout_of, variance_of
from .model.spacing import thin_out
from .model.state import HARMONICS, OWN_STATES, Memory, Series, Terms, Variant
from .records import Samples, Tuned, Workspace


class Links(NamedTuple):
    """Memory that joins the model's sites to the caller's samples."""

    site_of: Integers  # (N,): the model's site of each listed sample
    factors: Floats  # (N,): of each such site, on the variance of its samples
    moments: Floats  # (2, C): the means and deviations of the covariates
    offsets: Floats  # (D,): their effect at those means, in the units of the gathered sites


class Frame(NamedTuple):
    """One series in the caller's terms, as gathered, and as the model takes it."""

    samples: Samples
    covariates: Floats  # (N, C)
    listed: Integers  # the valid samples
    sites: Sites
    scales: Scales
    owner: Integers  # the model's site of each gathered one
    series: Series
    gap: float  # the model's unit of length, in that of the gathered sites
    usual: float  # the same for variances
    links: Links


class Units(NamedTuple):
    """What a history's noise makes of the gathered sites."""

    scales: Scales  # with the delta and the weights that the fit is given
    width: float  # the unit of the model's bandwidths
    delta: float  # the factor on the block's delta: the caller's, or else `sigma`
    sigma: float  # the noise, in units of the block's delta
    noise: float  # the model's usual variance of white noise


@inline
def _gather_covariate(
    samples: Samples,
    values: Floats,
    listed: Integers,
    site_of: Integers,
    column: Floats,
    weights: Floats,
) -> tuple[float, float]:
    """Write its standardised mean at each site, and return its mean and deviation."""
    start, unit, mean, variance = values[listed[0]], delta_of(samples, signed(listed[0])), 0.0, 0.0
    for k in range(len(column)):
        column[k] = weights[k] = 0.0
    for n, i in enumerate(listed):
        weight = (unit / delta_of(samples, signed(i))) ** 2
        column[site_of[n]] += weight * (values[i] - start)
        weights[site_of[n]] += weight
    for k in range(len(column)):
        column[k] /= weights[k]
        mean += column[k] / len(column)
    for value in column:
        variance += (value - mean) * (value - mean) / len(column)
    for k in range(len(column)):
        column[k] = (column[k] - mean) / np.sqrt(variance) if variance > 0.0 else 0.0
    return start + mean, np.sqrt(variance)


@kernel
def frame_of(
    samples: Samples,
    covariates: Floats,
    periods: Floats,
    sites: Sites,
    scales: Scales,
    terms: Terms,
    work: Workspace,
    memory: Memory,
    links: Links,
    variant: Variant,
) -> Frame:
    """`periods` are in the units of the samples' x."""
    listed, owner, site = work.listed[: scales.n_valid], memory.owner[: len(sites.x)], 0
    raw, gap, usual = thin_out(sites, memory.raw, memory.owner, memory.sizes)
    mark_known(work.search.fixed, owner, memory.known)
    for n, i in enumerate(listed):
        while sites.x[site] < samples.x[i] / scales.x:
            site += 1
        links.site_of[n] = owner[site]
    if len(variant) != OWN_STATES:
        for p in range(len(periods)):
            memory.periods[p] = periods[p] / (gap * scales.x)
        design = memory.design[: len(raw.x)]
        for c in range(covariates.shape[1]):
            column = design[:, design.shape[1] - covariates.shape[1] + c]
            links.moments[0, c], links.moments[1, c] = _gather_covariate(
                samples, covariates[:, c], listed, links.site_of, column, memory.sizes
            )
    series = as_series(raw, terms, memory, variant)
    return Frame(samples, covariates, listed, sites, scales, owner, series, gap, usual, links)


@kernel
def units_of(
    frame: Frame,
    method: MethodCodes,
    local: bool,
    red: float,
    delta: float,
    work: Workspace,
    memory: Memory,
    spread: Floats,
) -> Units:
    """From the history in `memory`. Also writes the sites' factors and the components' `spread`."""
    sites, given, factors, m = frame.sites, frame.scales, frame.links.factors, len(frame.series.x)
    level, weight = 0.0, 0.0
    for k in range(m):
        memory.sizes[k], factors[k] = memory.history.noise[k], 0.0 if local else 1.0
    noise = quantile(memory.sizes[:m], 0.5)
    for k in frame.owner[: len(sites.x) if local else 0]:  # Twins share the weight of one sample.
        factors[k] += memory.history.noise[k] / noise
    for i, k in enumerate(frame.owner):
        weight += 1.0 / (sites.r[i] * factors[k])
    for unit in memory.scaling.unit:
        level = np.hypot(level, unit / np.sqrt(len(spread)))
    for j in range(len(spread)):
        spread[j] = memory.scaling.unit[j] / level if local else 1.0
    sigma = level * np.sqrt(noise * (1.0 + red) / frame.usual)
    if len(sites.x) < 3:
        sigma = estimate_noise(sites, given, work.centre, work.sizes)
    delta = sigma if method.estimate_noise else delta
    scales = Scales(given.status, given.n_valid, given.x, given.y * delta, weight, given.scatter)
    twins = 1.0 if local else len(sites.x) / m
    width = np.sqrt(np.sqrt(twins / (frame.gap * frame.usual * density(sites, scales))))
    return Units(scales, frame.gap * width, delta, sigma, noise)


# Taking the model's season, effects, weights and outliers to the caller's samples.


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
