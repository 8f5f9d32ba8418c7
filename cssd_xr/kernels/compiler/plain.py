"""Lanes without the compiler: what `vectors` does, on NumPy arrays of eight."""

import numpy as np

from .arrays import LOGARITHM, ROUGH_LOGARITHM, WIDTH, Floats, Lanes


def load(table: Floats, row: int, column: int) -> Lanes:
    return table[row, column : column + WIDTH].copy()


def load_run(vector: Floats, start: int) -> Lanes:
    """Past the end, compiled code finds leftovers that it must not use. NaN shows if it does."""
    run = vector[start : start + WIDTH]
    return np.append(run, np.full(WIDTH - len(run), np.nan))


def store(table: Floats, row: int, column: int, lanes: Lanes) -> None:
    table[row, column : column + WIDTH] = spread(lanes)


overwrite = store


def prefetch(table: Floats, row: int) -> None:
    pass


def spread(number: Lanes) -> Lanes:
    return np.full(WIDTH, number, float)


def where(flags: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    return spread(np.where(flags, yes, no))


def smaller(left: Lanes, right: Lanes) -> Lanes:
    return where(left < right, left, right)


def root(lanes: Lanes) -> Lanes:
    return np.sqrt(lanes)


def _series(lanes: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    power = np.floor(np.log2(lanes) + 0.5)
    rest = lanes / 2.0**power - 1
    return power * np.log(2) + rest * np.polyval(coefficients[::-1], rest)


def logarithm(lanes: Lanes) -> Lanes:
    return _series(lanes, LOGARITHM)


def rough_logarithm(lanes: Lanes) -> Lanes:
    return _series(lanes, ROUGH_LOGARITHM)


def larger(left: Lanes, right: Lanes) -> Lanes:
    return where(left > right, left, right)


def pick(lanes: Lanes, k: int) -> float:
    return lanes[k]


def least(lanes: Lanes) -> float:
    for half in 4, 2, 1:
        lanes = np.where(lanes[:half] < lanes[half:], lanes[:half], lanes[half:])
    return lanes[0]


def total(lanes: Lanes) -> float:
    for half in 4, 2, 1:
        lanes = lanes[:half] + lanes[half:]
    return lanes[0]


def lane_numbers() -> Lanes:
    return np.arange(float(WIDTH))


def as_bits(flags: Lanes) -> int:
    return int(np.packbits(flags, bitorder="little")[0])


def lowest_bit(bits: int) -> int:
    return (bits & -bits).bit_length() - 1
