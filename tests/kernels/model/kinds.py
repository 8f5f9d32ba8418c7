"""Kinds of ordinary series that break a naive rule, each drawn from a random generator."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

KINDS = {}


class Draw(NamedTuple):
    y: Any
    jumps: Any = ()  # the true `jump_index`
    x: Any = None
    keywords: Any = None
    hint: str | None = None  # that the fit must give
    slack: int = 2  # in samples, by which a jump may be off


def kind(function):
    KINDS[function.__name__] = function
    return function


def dates(days):
    return np.datetime64("2015-01-01", "s") + np.round(days * 86400).astype("m8[s]")


def step(n, at):
    return 1.0 * (np.arange(n) >= at)


# The noise is not the same everywhere.


@kind
def loud_start(rng):
    t = np.arange(1000)
    saw = (50 - 1.25 * (t % 40)) * (t >= 160)
    return Draw(saw + rng.normal(0, np.where(t < 100, 1000, 1)), np.arange(160, 1000, 40))


@kind
def loud_middle(rng):
    sigma = 1 + 19 * (step(600, 240) - step(600, 360))
    return Draw(6 * (step(600, 100) + step(600, 500)) + rng.normal(0, sigma), [100, 500])


@kind
def spiky_stretch(rng):
    y = rng.normal(size=2000)
    y[900:960] += (rng.random(60) < 0.5) * rng.exponential(60, 60)
    return Draw(y)


@kind
def noise_grows_with_the_level(rng):
    return Draw(np.exp(np.arange(500) / 100) * rng.normal(1, 0.05, 500))


@kind
def growing_counts(rng):
    return Draw(rng.poisson(5 * np.exp(np.arange(400) / 70)))


@kind
def components_in_other_units(rng):
    y = rng.normal(size=(300, 2)) + np.outer(step(300, 150), [6, 0])
    return Draw(y * [0.001, 1000], [150])


# The sites are far from even.


@kind
def long_gap(rng):
    t = np.arange(500)
    return Draw(8 * np.sin(t / 15) + rng.normal(size=500), x=t + 2500 * step(500, 300))


@kind
def stray_date(rng):
    t = np.arange(500)
    x = dates(t)
    x[0] = "1970-01-01"
    return Draw(8 * np.sin(t / 15) + 10 * step(500, 300) + rng.normal(size=500), [300], x)


@kind
def campaigns(rng):
    days = np.arange(200) % 20 + 365 * (np.arange(200) // 20)
    return Draw(0.01 * days + 8 * step(200, 110) + rng.normal(size=200), [110], dates(days))


@kind
def overlapping_scenes(rng):
    seen = np.repeat(0.7 - 0.15 * step(120, 60) + rng.normal(0, 0.02, 120), 2)
    days = np.add.outer(16 * np.arange(120), [0, 24 / 86400]).ravel()
    return Draw(seen + rng.normal(0, 0.002, 240), [120], dates(days))


# Neighbours do not show the noise.


@kind
def rounded(rng):
    return Draw(np.round(4 * np.sin(np.arange(2000) / 150) + rng.normal(0, 0.1, 2000)) / 2)


@kind
def rounded_with_a_step(rng):
    y = np.arange(600) / 100 + 4 * step(600, 350) + rng.normal(0, 0.15, 600)
    return Draw(y.round(), [350])


@kind
def precise_smooth_curve(rng):
    return Draw(np.sin(0.012 * np.arange(1000)) + rng.normal(0, 1e-3, 1000))


@kind
def precise_curve_with_a_small_step(rng):
    y = np.sin(np.arange(1000) / 60) + 0.05 * step(1000, 600)
    return Draw(y + rng.normal(0, 1e-4, 1000), [600])


@kind
def noiseless_season(rng):
    y = rng.uniform(1, 4) * np.sin(np.pi * np.arange(120) / 6) + 2 * step(120, 60)
    return Draw(y, [60], keywords={"period": 12})


@kind
def noiseless_season_with_given_parameters(rng):
    return noiseless_season(rng)._replace(keywords={"period": 12, "bandwidth": 10, "penalty": 20})


@kind
def interpolated_gaps(rng):
    t = np.arange(120)
    y = 0.7 - 0.15 * step(120, 60) + rng.normal(0, 0.02, 120)
    seen = (rng.random(120) < 0.5) | (abs(t - 59.5) < 1)
    return Draw(np.interp(t, t[seen], y[seen]), [60], hint="filled")


@kind
def gaps_filled_forwards(rng):
    y = pd.Series(rng.normal(size=300) + 6 * step(300, 150)).where(rng.random(300) < 0.5)
    return Draw(y.ffill().round(3).astype("f4"), [150], hint="filled")


@kind
def weekly_held_daily(rng):
    return Draw(np.repeat(rng.normal(size=71), 7) + 8 * step(497, 294), [294], hint="filled")


@kind
def rain(rng):
    return Draw((rng.random(500) < 0.2) * rng.gamma(0.7, 8, 500), hint="discrete")


@kind
def undeclared_fill_value(rng):
    y = rng.normal(size=500) + 8 * step(500, 300)
    y[(rng.random(500) < 0.25) & (abs(np.arange(500) - 299.5) > 3)] = -9999
    return Draw(y, [300], hint="fill_value")


# A jump looks like something else.


@kind
def six_samples(rng):
    return Draw(10 + 40 * step(6, 3) + rng.normal(0, 0.1, 6), [3])


@kind
def staircase(rng):
    return Draw(np.arange(200) // 5 * 40 + rng.normal(size=200), np.arange(5, 200, 5))


@kind
def drop_and_regrowth(rng):
    drop = 0.35 * step(40, 18) * np.exp((18 - np.arange(40)) / 2)
    return Draw(0.8 - drop + rng.normal(0, 0.02, 40), [18])


@kind
def step_over_three_samples(rng):
    return Draw(60 * np.clip((np.arange(400) - 198) / 4, 0, 1) + rng.normal(size=400), [200])


@kind
def short_level_that_was_asked_for(rng):
    y = 30 * (step(1000, 500) - step(1000, 504)) + rng.normal(size=1000)
    return Draw(y, [500, 504], keywords={"min_size": 3})


# Seasons.


@kind
def jump_in_a_short_seasonal_record(rng):
    t = np.arange(85)
    signal = np.sin(2 * np.pi * t / 23) - 5 * step(85, 42) * np.exp((42 - t) / 12)
    return Draw(signal[:, None] + rng.normal(size=(85, 2)), [42], keywords={"period": 23})


@kind
def season_of_varying_strength(rng):
    cycle = np.repeat(rng.uniform(3, 5, 20), 12) * np.sin(np.pi * np.arange(240) / 6)
    return Draw(cycle + rng.normal(size=240), keywords={"period": 12})


@kind
def season_not_given(rng):
    t = np.arange(138)
    peaks = np.repeat(rng.uniform(0.15, 0.35, 6), 23) * np.exp(-abs(t % 23 - 11) / 2.5)
    return Draw(peaks + rng.normal(0, 0.015, 138), x=dates(t * 365.25 / 23), hint="seasonal")


@kind
def gain_changes_in_the_first_cycle(rng):
    t = np.arange(2190)
    sky = np.where(rng.random(2190) < 0.4, rng.uniform(0.9, 1, 2190), rng.uniform(0.2, 0.95, 2190))
    y = (13 + 5 * np.cos(2 * np.pi * (t - 172) / 365.25)) * sky * (2.5 - 1.5 * step(2190, 310))
    return Draw(y, [310], dates(t), {"period": "365.25D"}, slack=10)


@kind
def only_the_cycle_changes(rng):
    cycle = (1 + 4 * step(240, 126)) * np.sin(np.pi * np.arange(240) / 12)
    return Draw(cycle + rng.normal(size=240), [126], keywords={"period": 24}, slack=3)


@kind
def step_in_daily_weather(rng):
    weather = lfilter([1], [1, -0.7], rng.normal(0, 3, 8000))
    y = 14 * np.sin(2 * np.pi * np.arange(8000) / 365) + weather + 4 * step(8000, 4000)
    return Draw(y, [4000], keywords={"period": 365}, slack=200)


@kind
def quiet_weekends(rng):
    hours = np.arange(24 * 7 * 8)
    day = np.sin((hours % 24 - 6) / 14 * np.pi).clip(0) * np.where(hours // 24 % 7 >= 5, 0.3, 1)
    y = 20 + 60 * day + rng.normal(0, 2, len(hours))
    return Draw(y, x=dates(hours / 24), keywords={"period": "auto"}, hint="seasonal")


@kind
def day_and_year(rng):
    t = np.arange(4 * 365 * 3) / 4
    y = 3 * np.sin(2 * np.pi * t + 1) + 8 * np.sin(2 * np.pi * t / 365.25) + 2 * (t >= 600)
    return Draw(rng.normal(y), [2400], dates(t), {"period": ["1D", "365.25D"]}, slack=12)


# Long series, stuck or wrapped values, and other changes than a step.


@kind
def many_steps_in_a_long_series(rng):
    levels = np.cumsum(rng.choice([-5, 5], 300))
    return Draw(rng.normal(levels.repeat(100)), np.arange(100, 30_000, 100))


@kind
def relaxation_after_step(rng):
    creep = 10 * np.log1p((np.arange(1200) - 500).clip(0) / 5)
    return Draw(rng.normal(step(1200, 500) * (30 + creep), 1.5), [500])


@kind
def stuck_sensor(rng):
    return Draw(10 + rng.normal(size=600) * (1 - step(600, 100) + step(600, 390)))


@kind
def two_modes(rng):
    return Draw(rng.normal(np.where(rng.random(200) < 0.25, 26, 13), 0.7), hint="discrete")


@kind
def wrapped_angle(rng):
    return Draw(rng.normal(25 * step(500, 300), 5) % 360, [300], hint="wrapped")


@kind
def step_behind_a_covariate(rng):
    heat = lfilter([1], [1, -0.8], rng.normal(size=600))
    y = rng.normal(9 - 0.5 * heat + 0.4 * step(600, 350), 0.1)
    return Draw(y, [350], keywords={"covariates": heat})


@kind
def bend_that_was_asked_for(rng):
    y = rng.normal(0.1 * (np.arange(400) - 250).clip(0))
    return Draw(y, [250], keywords={"model": "linear", "changes": ["slope"]}, slack=12)


@kind
def change_of_noise_that_was_asked_for(rng):
    y = rng.normal(0, 1 + 3 * step(500, 300))
    return Draw(y, [300], keywords={"changes": ["level", "noise"]}, slack=12)
