"""Between the caller's samples and the series that the default's model takes."""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import inline, kernel, signed
from .exact.noise import estimate_noise
from .exact.problem import Method, Sites
from .exact.quantiles import quantile
from .exact.scales import Scales, density
from .gather import delta_of
from .model.design import as_series, mark_known
from .model.spacing import thin_out
from .model.state import OWN_STATES, Memory, Series, Terms, Variant
from .records import Samples, Workspace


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
    method: Method,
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
