"""Seeded test signals that come with their true jumps."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["Signal", "bessel", "cube", "heavisine", "steps"]

_Floats = NDArray[np.float64]


class Signal(NamedTuple):
    """Noisy samples `y` at the sites `x`, with the `truth` there and its `jump_location`."""

    x: _Floats
    y: _Floats
    truth: _Floats
    jump_location: _Floats


def _sites(n: int, even: bool, rng: np.random.Generator) -> _Floats:
    return np.linspace(0, 1, n) if even else np.sort(rng.random(n))


def heavisine(n: int = 400, *, noise: float = 0.4, even: bool = False, seed: int = 0) -> Signal:
    """Donoho and Johnstone's HeaviSine on [0, 1], at uniform random or `even` sites.

    Examples
    --------
    >>> from cssd_xr.datasets import heavisine
    >>> heavisine(100).jump_location
    array([0.3 , 0.72])
    """
    x = _sites(n, even, rng := np.random.default_rng(seed))
    truth = 4 * np.sin(4 * np.pi * x) - np.sign(x - 0.3) - np.sign(0.72 - x)
    return Signal(x, truth + noise * rng.standard_normal(n), truth, np.array([0.3, 0.72]))


def bessel(n: int = 100, *, noise: float = 0.1, even: bool = False, seed: int = 0) -> Signal:
    """Storath and Weinmann's g1 on [0, 1]: a Bessel function with three jumps.

    Examples
    --------
    >>> from cssd_xr.datasets import bessel
    >>> bessel(100).jump_location
    array([0.3, 0.4, 0.6])
    """
    from scipy.special import j1

    x = _sites(n, even, rng := np.random.default_rng(seed))
    truth = j1(20 * x) + x * ((x >= 0.3) & (x <= 0.4)) - x * (x >= 0.6)
    return Signal(x, truth + noise * rng.standard_normal(n), truth, np.array([0.3, 0.4, 0.6]))


def steps(n: int = 1000, *, n_jumps: int = 4, noise: float = 1.0, seed: int = 0) -> Signal:
    """Equally long levels at x = 0, 1, ..., drawn with standard deviation 2.

    Examples
    --------
    >>> from cssd_xr.datasets import steps
    >>> steps(100, n_jumps=3).jump_location
    array([24.5, 49.5, 74.5])
    """
    rng = np.random.default_rng(seed)
    segment = np.arange(n) * (n_jumps + 1) // n
    truth = rng.normal(0, 2, n_jumps + 1)[segment]
    jumps = np.flatnonzero(np.diff(segment)).astype(float) + 0.5
    return Signal(np.arange(float(n)), truth + noise * rng.standard_normal(n), truth, jumps)


def cube(
    n_y: int = 24,
    n_x: int = 32,
    n_time: int = 250,
    *,
    noise: float = 0.03,
    missing: float = 0.3,
    seed: int = 0,
) -> "xr.Dataset":
    """A vegetation index with gaps, in which a clearing spreads from year to year.

    Returns
    -------
    xarray.Dataset
        ``ndvi`` (y, x, time), every 16 days, with a share `missing` of NaN, and
        ``true_jump`` (y, x): the date of the pixel's one jump, or NaT.

    Examples
    --------
    >>> from cssd_xr.datasets import cube
    >>> dict(cube(4, 5, 100).sizes)
    {'y': 4, 'x': 5, 'time': 100}
    """
    import xarray as xr

    rng = np.random.default_rng(seed)
    time = np.datetime64("2010-01-01", "s") + np.arange(n_time) * np.timedelta64(16, "D")
    north, east = np.meshgrid(np.linspace(-1, 1, n_y), np.linspace(-1, 1, n_x), indexing="ij")
    distance = np.hypot(north + 0.1, 1.1 * (east - 0.15))
    cleared = distance < 0.7
    after = ((0.2 + 0.8 * np.minimum(distance, 0.7)) * n_time).astype(int)
    drop = cleared * (0.45 - 0.3 * distance)

    phase = np.linspace(0, 2 * np.pi, n_time) + rng.uniform(0, 2 * np.pi, (n_y, n_x, 1))
    ndvi = 0.7 + 0.06 * np.sin(phase) - drop[..., None] * (np.arange(n_time) >= after[..., None])
    ndvi += noise * rng.standard_normal(ndvi.shape)
    ndvi[rng.random(ndvi.shape) < missing] = np.nan
    true_jump = np.where(cleared, time[after] - np.timedelta64(8, "D"), np.datetime64("NaT", "s"))
    metres = {"units": "m"}
    return xr.Dataset(
        {
            "ndvi": (("y", "x", "time"), ndvi, {"long_name": "NDVI"}),
            "true_jump": (("y", "x"), true_jump),
        },
        {
            "y": ("y", 30.0 * np.arange(n_y), metres),
            "x": ("x", 30.0 * np.arange(n_x), metres),
            "time": time,
        },
    )
