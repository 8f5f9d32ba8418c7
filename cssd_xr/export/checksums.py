"""Checking that a map's file holds what was written. On a full disk, its library may not say."""

import errno
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def checksum(pixels: NDArray[Any]) -> int:
    """Sums of it, modulo 2⁶⁴, do not depend on how the pixels are divided."""
    bits = np.where(np.isnan(pixels), 1, pixels.view(f"u{pixels.itemsize}"))
    return int(bits.sum(dtype=np.uint64)) + int(np.count_nonzero(~np.isnan(pixels))) * 3


def verify(written: int, pieces: Iterable[NDArray[Any]]) -> None:
    try:
        is_whole = (sum(map(checksum, pieces)) - written) % 2**64 == 0
    except (OSError, RuntimeError):
        is_whole = False
    if not is_whole:
        raise OSError(errno.ENOSPC, "The map cannot be read back, as happens when the disk is full")
