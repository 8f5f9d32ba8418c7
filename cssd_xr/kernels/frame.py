"""Between the caller's samples and the series that the default's model takes."""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import inline, kernel, signed
from .exact.numerics import quantile
from .exact.problem import MUTED, Sites
from .exact.scales import Scales, density, estimate_noise
from .gather import delta_of
from .model.design import as_series, fill_waves, mark_known, phasor
from .model.estimate import Reading
from .model.kalman import variances_of
from .model.regimes import SITE
from .model.spacing import thin_out
from .model.state import HARMONICS, Memory, Series, Terms
from .records import Samples, Tuned, Workspace


class Links(NamedTuple):
    """Memory that joins the model's sites to the caller's samples."""

    site_of: Integers  # (N,): the model's site of each listed sample
    factors: Floats  # (N,): of each such site, on the variance of its samples
    moments: Floats  # (2, C): the means and deviations of the covariates
    offsets: Floats  # (D,): their effect at those means, in the units of the gathered sites


class Periods(NamedTuple):
    """In the units of the samples' x."""

    lengths: Floats  # (P,)
    clocks: Floats  # (P, 1 or N): what each cycle adds to x


class Frame(NamedTuple):
    """One series in the caller's terms, as gathered, and as the model takes it."""

    samples: Samples
    covariates: Floats  # (N, C)
    periods: Periods
    listed: Integers  # the valid samples
    sites: Sites
    scales: Scales
    owner: Integers  # the model's site of each gathered one
    series: Series
    gap: float  # the model's unit of length, in that of the gathered sites
    usual: float  # the same for variances
    links: Links


class Units(NamedTuple):
    """What the noise makes of the gathered sites."""

    scales: Scales  # with the caller's delta, and the weights that the fit is given
    width: float  # the unit of the model's bandwidths
    level: float  # the model's usual level of the noise
    unit: float  # its unit of the values, over all components


class Settled(NamedTuple):
    """A reading, with its parameters in the units of the gathered sites."""

    reading: Reading
    units: Units
    width: float  # the bandwidth, in the units of the sites
    p: float
    penalty: float
    sigma: float  # the noise, in units of the block's delta
    delta: float  # the factor on that delta: the caller's, or else `sigma`
    inflation: float  # of the variances, where the caller's delta is above the noise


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


@inline
def _turns_ahead(periods: Periods, p: int, i: int) -> float:
    """By how much cycle p is ahead at sample i, since it follows a clock that has been set."""
    return periods.clocks[p, i] / periods.lengths[p] if periods.clocks.shape[1] > 1 else 0.0


@kernel
def frame_of(
    samples: Samples,
    covariates: Floats,
    periods: Periods,
    sites: Sites,
    scales: Scales,
    terms: Terms,
    work: Workspace,
    memory: Memory,
    links: Links,
) -> Frame:
    listed, owner, site = work.listed[: scales.n_valid], memory.owner[: len(sites.x)], 0
    raw, gap, usual = thin_out(sites, memory.fine.sites, memory.owner, memory.sizes[0])
    mark_known(work.search.fixed, owner, memory.fine.known)
    for n, i in enumerate(listed):
        while sites.x[site] < samples.x[i] / scales.x:
            site += 1
        links.site_of[n] = owner[site]
    n_components, n_waves = sites.y.shape[1], 2 * HARMONICS * len(periods.lengths)
    for p, length in enumerate(periods.lengths):
        memory.periods[p] = length / (gap * scales.x)
        for n, i in enumerate(listed):
            k, row = links.site_of[n], n_components + 2 * HARMONICS * p
            turns = raw.x[k] / memory.periods[p] + _turns_ahead(periods, p, signed(i))
            fill_waves(memory.fine.columns[row:, k], turns, signed(HARMONICS))
    for c in range(covariates.shape[1]):
        column = memory.fine.columns[n_components + n_waves + c, : len(raw.x)]
        links.moments[0, c], links.moments[1, c] = _gather_covariate(
            samples, covariates[:, c], listed, links.site_of, column, memory.sizes[0]
        )
    series = as_series(raw, covariates.shape[1], terms, memory)
    return Frame(
        samples, covariates, periods, listed, sites, scales, owner, series, gap, usual, links
    )


@kernel
def units_of(frame: Frame, series: Series, delta: float, memory: Memory, spread: Floats) -> Units:
    """Also writes the sites' factors and the components' `spread`."""
    sites, given, factors, m = frame.sites, frame.scales, frame.links.factors, len(frame.series.x)
    local = series.terms.local_noise
    unit, weight, sizes = 0.0, 0.0, memory.sizes[0, :m]
    for k in range(m):
        sizes[k], factors[k] = series.noise.level[k], 0.0 if local else 1.0
    level = quantile(sizes, 0.5)
    for k in frame.owner[: len(sites.x) if local else 0]:  # Twins share the weight of one sample.
        factors[k] += series.noise.level[k] / level
    for i, k in enumerate(frame.owner):
        weight += 1.0 / (sites.r[i] * factors[k])
    for own in memory.fine.scaling.unit:
        unit = np.hypot(unit, own / np.sqrt(len(spread)))
    for j in range(len(spread)):
        spread[j] = memory.fine.scaling.unit[j] / unit if local else 1.0
    scales = Scales(given.status, given.n_valid, given.x, given.y * delta, weight, given.scatter)
    twins = 1.0 if local else len(sites.x) / m
    width = np.sqrt(np.sqrt(twins / (frame.gap * frame.usual * density(sites, scales))))
    return Units(scales, frame.gap * width, level, unit)


@inline
def sigma_of(frame: Frame, reading: Reading, units: Units, work: Workspace) -> float:
    """White and red noise, with what neighbours show of a walk, in units of the block's delta."""
    if len(frame.sites.x) < 3:
        return estimate_noise(frame.sites, frame.scales, work.centre, work.sizes)
    own = variances_of(reading.setting)
    return units.unit * np.sqrt(
        reading.factor * (own.white + own.red + own.walk / 3) * units.level / frame.usual
    )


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
    means, deviations = frame.links.moments[0], frame.links.moments[1]
    normal = memory.smoothed.normal
    k, n_components = len(reading.series.prior), out.shape[2]
    for j in range(n_components):
        for c in range(out.shape[1]):
            a = 2 * HARMONICS * len(memory.periods) + c
            unit = frame.scales.y * memory.fine.scaling.unit[j]
            unit = unit / deviations[c] if deviations[c] > 0.0 else np.nan
            out[0, c, j] = unit * normal[k + j, a]
            out[1, c, j] = unit * np.sqrt(reading.factor * normal[k + n_components + a, a])
        frame.links.offsets[j] = _effect(means, out[0], j) / frame.scales.y


@inline
def _add_cycle(
    frame: Frame, p: int, sizes: Floats, means: Floats, until: float, scratch: Floats
) -> None:
    """Add period p's waves before a place. `scratch` has the samples' places, and their totals."""
    places, total, turns = scratch[0], scratch[1], scratch[2]
    rate, mean = frame.gap * frame.scales.x / frame.periods.lengths[p], 0.0
    for a in range(2 * HARMONICS):
        mean += sizes[a] * means[a]
    for i in range(len(frame.samples.x)):
        turns[i] = places[i] * rate + _turns_ahead(frame.periods, p, i)
    for i in range(len(frame.samples.x)):
        cos, sin = cos1, sin1 = phasor(turns[i])
        part, early = -mean, until - places[i]
        for k in range(HARMONICS):
            part += sizes[2 * k] * cos + sizes[2 * k + 1] * sin
            cos, sin = cos * cos1 - sin * sin1, sin * cos1 + cos * sin1
        total[i] += part * (0.5 * (early > 1e-9) + 0.5 * (not early < -1e-9))


@kernel
def remove_regressors(frame: Frame, reading: Reading, memory: Memory, tuned: Tuned, s: int) -> None:
    """Write the season and the effect at every sample, and take them from the values."""
    x, n_waves, scratch = frame.series.x, 2 * HARMONICS * len(memory.periods), memory.sizes
    first, k = len(frame.series.prior), len(reading.series.prior)
    _write_coefficients(frame, reading, memory, tuned.coefficients[s])
    for i, site in enumerate(frame.samples.x):
        scratch[0, i] = (site / frame.scales.x - frame.sites.x[0]) / frame.gap
    for j in range(frame.series.n):
        for i in range(len(frame.samples.x)):
            scratch[1, i] = 0.0
        for regime in range(1 + reading.n_regimes):  # Each gives the sites before it more waves.
            start, until = 0, np.inf
            if regime:
                after = int(memory.regimes[regime - 1, SITE])
                start, until = first + (regime - 1) * n_waves, 0.5 * (x[after - 1] + x[after])
            for p in range(len(memory.periods)):
                a = 2 * HARMONICS * p
                sizes = memory.smoothed.normal[k + j, start + a :]
                _add_cycle(frame, p, sizes, memory.means[a:], until, scratch)
        for i in range(len(frame.samples.x)):
            part = scratch[1, i] * frame.scales.y * memory.fine.scaling.unit[j]
            if n_waves:
                tuned.season[s, i, j] = part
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
                tuned.cleaned[s, i, j] = centre[j] + frame.scales.y * level_at(frame, memory, k, j)


@inline
def level_at(frame: Frame, memory: Memory, k: int, j: int) -> float:
    """The trend at the model's site k, in the units of the gathered sites."""
    centre, unit, _ = memory.fine.scaling
    return centre[j] + unit[j] * memory.smoothed.level[k, j] - frame.links.offsets[j]


@kernel
def clean_sites(frame: Frame, reading: Reading, memory: Memory) -> Sites:
    """Leave the gathered sites without regressors and ramps, and with their own variances.

    Returns the model's sites in the same state.
    """
    sites, series, skipped = frame.sites, reading.series, reading.history.skipped
    own = variances_of(reading.setting)
    m, n, k = len(series.x), series.n, len(series.prior)
    y, parts, (centre, unit, _) = memory.values[:m], memory.sizes[0], memory.fine.scaling
    for j in range(n):
        for i in range(m):
            for a in range(k):
                y[i, j] -= series.columns[n + a, i] * memory.smoothed.normal[k + j, a]
            parts[i] = (
                memory.fine.sites.y[i, j] - centre[j] - unit[j] * y[i, j] + frame.links.offsets[j]
            )
            y[i, j] = memory.smoothed.level[i, j] if skipped[i] else y[i, j]
        for i, site in enumerate(frame.owner):
            sites.y[i, j] = (
                level_at(frame, memory, site, j) if skipped[site] else sites.y[i, j] - parts[site]
            )
    for i, site in enumerate(frame.owner):
        sites.r[i] *= frame.links.factors[site] * (MUTED if skipped[site] else 1.0)
    for i in range(m):
        parts[i] = series.r[i] * series.noise.level[i] * reading.factor * (own.white + own.red)
    return Sites(series.x, parts[:m], y)
