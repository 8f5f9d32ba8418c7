"""Noise of known colour."""

import numpy as np
from scipy.signal import lfilter


def noise(kind, shape, rng):
    """Rows of white, red (AR(1), 0.7) or flicker noise."""
    white = rng.normal(size=(shape[0], 4 * shape[1]))
    if kind == "red":
        white = lfilter([1], [1, -0.7], white)
    elif kind == "flicker":
        gain = np.append(0, np.arange(1, white.shape[1] // 2 + 1) ** -0.5)
        white = np.fft.irfft(np.fft.rfft(white) * gain)
    return white[:, -shape[1] :].copy()
