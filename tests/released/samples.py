"""Noisy series from whole-number arithmetic, so that no library's random stream decides them."""

import hashlib

import numpy as np
import xarray as xr


def uniform(name, *shape):
    """Numbers between 0 and 1 that depend on nothing but `name` and their position."""
    stream = hashlib.shake_128(name.encode()).digest(4 * int(np.prod(shape)))
    return (np.frombuffer(stream, "<u4").reshape(shape) + 0.5) / 2**32


def noise(name, *shape):
    """Nearly normal, with variance 1."""
    return uniform(name, *shape, 12).sum(axis=-1) - 6


def wave(turns):
    """Like a sine, but made of parabolas, which round alike on every machine."""
    phase = turns % 1 - 0.5
    return -16 * phase * (0.5 - abs(phase))


N = 90
X = np.cumsum(0.3 + 1.4 * uniform("sites", N))
DAYS = np.cumsum(4 + (12 * uniform("days", N)).astype(int))
DATES = np.datetime64("2019-03-01", "ns") + DAYS.astype("m8[D]")
DELTA = 0.15 + 0.3 * uniform("delta", N)
FOLDS = (np.arange(N) * 3) % 4

# One step is barely worth its price, and two lie close together.
_STEPS = np.repeat([0, 3, 2.2, 5.5, 1], [21, 24, 19, 4, 22])
Y = _STEPS + 0.8 * wave(X / 70) + 0.3 * noise("y", N)
VECTOR = np.column_stack([Y, 1 - 0.5 * _STEPS + 0.3 * noise("second", N)])
GAPPY = np.where(uniform("gaps", N) < 0.2, np.nan, Y)


def many(n_series, n_samples=N):
    """Series along `time`, each with a step of its own size and place."""
    place = (n_samples * (0.2 + 0.6 * uniform("places", n_series, 1))).astype(int)
    size = (1 + 2 * uniform("sizes", n_series, 1)) * (-1) ** np.arange(n_series)[:, None]
    values = size * (np.arange(n_samples) >= place) + 0.5 * wave(DAYS[:n_samples] / 900)
    values = values + 0.25 * noise("many", n_series, n_samples)
    coords = {"station": [f"s{k}" for k in range(n_series)], "time": DATES[:n_samples]}
    return xr.DataArray(values, coords, name="level", attrs={"units": "m"})


def gappy(n_series, n_samples=N):
    return many(n_series, n_samples).where(uniform("holes", n_series, n_samples) > 0.15)


def seasonal(n_series):
    """With a yearly cycle, and outliers at samples 10 and 75."""
    spikes = 8.0 * np.isin(np.arange(N), [10, 75])
    return many(n_series).copy(data=many(n_series).values + wave(DAYS / 365.25) + spikes)


def scenes():
    """Of 4 × 5 pixels, three that touch fall at sample 60, one falls at 70, and one rises at 48."""
    steps = np.zeros((4, 5, N))
    steps[0, :3, 60:], steps[3, 4, 70:], steps[2, 1, 48:] = -4, -3, 1.8
    values = steps + 0.25 * noise("scenes", 4, 5, N)
    values = np.where(uniform("clouds", 4, 5, N) > 0.1, values, np.nan)
    coords = {"y": 30.0 * np.arange(4), "x": 30.0 * np.arange(5), "time": DATES}
    return xr.DataArray(values, coords, name="level")


def in_calendar(array, calendar):
    n_samples = array.sizes["time"]
    time = xr.date_range("2000-02-01", periods=n_samples, freq="29D", calendar=calendar)
    return array.assign_coords(time=time)
