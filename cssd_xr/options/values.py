"""Reading and checking the values of options."""

import datetime
import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_RANGES = {
    "p": "from 0 (least-squares lines) to 1 (interpolation)",
    "gamma": "at least 0; use inf for no jumps",
    "penalty": "at least 0; use inf for no jumps",
    "bandwidth": "at least 0; use inf for least-squares lines",
    "period": "positive and finite; leave it out for no season",
    "fold_length": "positive and finite; leave it out to hold out single sites",
    "delta": "a positive, finite standard deviation; leave it out for the default",
    "trials": "positive and finite",
    "false_alarm": "a chance above 0 and below 1, such as 0.05",
    "n_jumps": "a whole number, at least 0",
}
_LENGTHS = ("bandwidth", "period", "fold_length")


def read_value(name: str, value: Any, is_time: bool) -> float:
    """One checked number. Lengths along time become days."""
    if not isinstance(value, float | int) or isinstance(value, bool):
        if np.ndim(value) or isinstance(value, bool):
            raise TypeError(
                f"{name}={value!r} is not a single number. To compare several values, use "
                "cross_validate, or give the accessor a DataArray."
            )
        value = float(as_floats(name, value, is_time))
    if not _in_range(name, value):
        raise ValueError(f"{name}={value:g} is out of range: it must be {_RANGES[name]}.")
    return float(value)


def read_grid(name: str, values: Any, is_time: bool) -> Floats:
    """A checked list of distinct numbers, in the order given. One value is a list of one."""
    if not isinstance(values, list | tuple | range):
        values = np.atleast_1d(values)
    grid = np.array([read_value(name, value, is_time) for value in values])
    if not len(grid) or len(np.unique(grid)) < len(grid):
        raise ValueError(f"{name}={values!r} must list at least one value, and none twice.")
    return grid


def as_floats(name: str, values: Any, is_time: bool) -> Floats:
    """Values of any shape as floats, unchecked. Lengths along time become days."""
    array = np.asarray(values)
    if name in _LENGTHS and array.dtype.kind in "UO":
        items = [_read_length(name, item, is_time) for item in array.ravel().tolist()]
        return np.reshape(items, array.shape).astype(float)
    if name in _LENGTHS and array.dtype.kind == "m":
        _require_time(name, values, is_time)
        if np.datetime_data(array.dtype)[0] in "YM":
            raise ValueError(f"{name}={values!r} has no fixed length. Give days, as in '365.25D'.")
        return array / np.timedelta64(1, "D")
    if array.dtype.kind == "U":
        raise TypeError(f"{name}={values!r} is text. Give a number: {_RANGES[name]}.")
    return read_numbers(values, name)


def _read_length(name: str, value: Any, is_time: bool) -> float:
    if not isinstance(value, datetime.timedelta | np.timedelta64):
        try:
            return float(value)
        except (TypeError, ValueError):
            pass
    _require_time(name, value, is_time)
    try:
        if isinstance(value, str):
            value = value[:-1] + "D" if value[-2:-1].isdigit() and value[-1] == "d" else value
            value = pd.Timedelta(value)
        return float(value / datetime.timedelta(days=1))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}={value!r} is not a length of time. Give a number of days, or text such as "
            "'60D' or '12h'; a year is '365.25D'."
        ) from None


def _require_time(name: str, value: Any, is_time: bool) -> None:
    if not is_time:
        raise TypeError(
            f"{name}={value!r} is not a number, but x holds numbers. Give it in the units of x."
        )


def _in_range(name: str, value: float) -> bool:
    if name in ("period", "delta", "trials", "fold_length"):
        return 0 < value < math.inf
    if name == "false_alarm":
        return 0 < value < 1
    if name == "n_jumps":
        return 0 <= value < math.inf and value == int(value)
    return 0 <= value <= (1 if name == "p" else math.inf)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value).lower(), choices, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{name}={value!r} is not one of {', '.join(choices)}.{hint}")


def read_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name}={value!r} must be a whole number, at least {least}.")
    if int(value) >= 2**63:
        raise ValueError(f"{name}={value!r} is out of range: no series is that long. Give less.")
    if int(value) < least:
        raise ValueError(f"{name}={value!r} is out of range: it must be at least {least}.")
    return int(value)


def read_numbers(values: Any, name: str) -> Floats:
    """Values as float64, with NaN for every kind of gap. Copies only to convert."""
    if type(values) is np.ndarray and values.dtype == float:
        return values
    array = np.asarray(values)
    if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
        try:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} has dtype {array.dtype}, but must hold real numbers. "
            "Convert it first, for example with pandas.to_numeric."
        )
    array = array.astype(float, copy=False)
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def warn(message: str) -> None:
    """A warning that points at the caller's own line, however deep in the package it arises."""
    frame, level, package = inspect.currentframe(), 1, __name__.partition(".")[0]
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{package}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
