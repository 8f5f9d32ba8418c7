"""The result's variables, declared once."""

from collections.abc import Container, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..core.method import KINDS
from ..core.model import HINT_MASKS, HINTS
from ..options.request import MODELS

FORMAT = 1

STATUS_MEANINGS = "not_computed", "ok", "too_few_samples", "more_jumps_than_slots", "invalid_values"

JUMP, PATH, GROUP = "jump", "path", "group"
SAMPLE, COMPONENT = "<sample>", "<component>"
"""Stand-ins for the caller's `dim` and `vector_dim`."""
COVARIATE = "<covariate>"


class Variable(NamedTuple):
    core: tuple[str, ...]  # after the dimensions of the series
    dtype: Any  # None for the type of x
    missing: Any  # what a series without a fit holds
    long_name: str
    units: str = ""  # in terms of {x} and {y}


def _number(long_name: str, units: str = "") -> Variable:
    return Variable((), np.float64, np.nan, long_name, units)


def _curve(long_name: str, units: str) -> Variable:
    return Variable((SAMPLE, COMPONENT), np.float64, np.nan, long_name, units)


def _per_jump(long_name: str, units: str) -> Variable:
    return Variable((JUMP, COMPONENT), np.float64, np.nan, long_name, units)


def _per_covariate(long_name: str) -> Variable:
    return Variable((COVARIATE, COMPONENT), np.float64, np.nan, long_name, "{y}/{covariate}")


OF_FIT = {
    "fitted": _curve("trend", "{y}"),
    "slope": _curve("slope of the trend", "{y}/{x}"),
    "segment": Variable((SAMPLE,), np.int32, -1, "number of the segment"),
    "valid": Variable((SAMPLE,), np.bool_, False, "sample has both x and y"),
    "outlier": Variable((SAMPLE,), np.bool_, False, "sample lost its weight"),
    "season": _curve("seasonal cycle", "{y}"),
    "n_jumps": Variable((), np.int32, -1, "number of jumps"),
    "jump_location": Variable((JUMP,), None, None, "location of the jump"),
    "jump_index": Variable((JUMP,), np.int64, -1, "first valid sample after the jump"),
    "jump_size": _per_jump("size of the jump", "{y}"),
    "jump_slope": _per_jump("change of slope at the jump", "{y}/{x}"),
    "jump_size_stderr": _per_jump("standard error of the size of the jump", "{y}"),
    "objective": _number("minimised objective"),
    "noise": _number("standard deviation of the noise", "{y}"),
    "n_valid": Variable((), np.int32, -1, "number of valid samples"),
    "bandwidth": _number("bandwidth", "{x}"),
    "penalty": _number("penalty per jump"),
    "p": _number("weight of the data, p"),
    "gamma": _number("price of a jump, gamma"),
    "status": Variable((), np.int8, 0, "status of the fit"),
}

# These came after the first release, which let the input use their names. So they take a suffix.
SUFFIXED = {
    "sample_noise": Variable(
        (SAMPLE, COMPONENT), np.float32, np.nan, "standard deviation of the sample", "{y}"
    ),
    "season_period": _number("length of the seasonal cycle", "{x}"),
    "hints": Variable((), np.int16, 0, "signs that the series does not suit the model"),
    "jump_earliest": Variable((JUMP,), None, None, "start of the 95 % interval of the location"),
    "jump_latest": Variable((JUMP,), None, None, "end of the 95 % interval of the location"),
    "jump_pvalue": Variable((JUMP,), np.float64, np.nan, "chance of so strong a jump in noise"),
    "jump_slope_stderr": _per_jump("standard error of the change of slope", "{y}/{x}"),
    "jump_change": _per_jump("change of the trend across the jump", "{y}"),
    "jump_kind": Variable((JUMP,), np.int8, 0, "what changes at the jump"),
    "jump_duration": Variable((JUMP,), np.float64, np.nan, "time that the change took", "{x}"),
    "coefficient": _per_covariate("coefficient of the covariate"),
    "coefficient_stderr": _per_covariate("standard error of the coefficient"),
    "covariate_effect": _curve("covariates times their coefficients", "{y}"),
    "residual": Variable((SAMPLE, COMPONENT), np.float32, np.nan, "data less the fit", "{y}"),
}
OF_FIT |= SUFFIXED
OF_POOL = {
    "pool_model": Variable((), np.int8, -1, "model that the series was fitted with"),
    "common": _curve("signal that the series share", "{y}"),
    "common_weight": Variable((COMPONENT,), np.float64, np.nan, "weight on the shared departures"),
    "smallest_step": Variable((COMPONENT,), np.float64, np.nan, "smallest step to be found", "{y}"),
}
SUFFIXED |= OF_POOL
OF_COVARIATES = "coefficient", "coefficient_stderr", "covariate_effect"
INTERVAL = "jump_earliest", "jump_latest"
LOGARITHMIC = "noise", "common", "smallest_step"
"""These stay on the scale of a family that is fitted as logarithms, as coefficients do."""

OF_PATH = {
    "penalty_min": _number("lowest penalty for which the fit is optimal"),
    "penalty_max": _number("highest penalty for which the fit is optimal"),
    "n_fits": Variable((), np.int32, -1, "number of fits on the whole path"),
}

# `cv_score` has the two grid dimensions, which are named after the parameters. A default grid
# that differs from series to series is listed in `cv_<parameter>`.
OF_CROSS_VALIDATION = {
    "cv_score": _number("mean held-out loss"),
    "cv_best_score": _number("mean held-out loss at the chosen parameters"),
    "cv_on_edge": Variable((), np.bool_, False, "chosen point lies on the edge of the grid"),
    "cv_bandwidth": _number("bandwidths tried", "{x}"),
    "cv_p": _number("values of p tried"),
    "cv_gamma": _number("values of gamma tried"),
}

VARIABLES = OF_FIT | OF_POOL | OF_PATH | OF_CROSS_VALIDATION

RESERVED = {*VARIABLES, JUMP, PATH} - set(SUFFIXED)
"""The names for which a dimension or coordinate of the input is renamed."""

_SUFFIX = "_result"


def name_beside(name: str, taken: Container[Hashable]) -> str:
    """What a variable is called in a result whose dimensions and coordinates are `taken`."""
    return name_beside(name + _SUFFIX, taken) if name in taken else name


def declared_name(name: Hashable) -> str:
    """That of a result's variable, which `name_beside` may have renamed."""
    return str(name).partition(_SUFFIX)[0]


def declared(name: Hashable) -> Variable | None:
    return VARIABLES.get(declared_name(name))


class FlagValues(list[int]):
    """A list to JSON and to Python. netCDF gets it in the type of its variable, as CF demands."""

    def __init__(self, values: Iterable[int] = (), dtype: Any = None) -> None:
        super().__init__(values)
        self.dtype = dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(list(self), dtype or self.dtype)


def attributes_of(name: str, x_units: str | None, y_units: str | None) -> dict[str, Any]:
    variable = VARIABLES[name]
    attributes: dict[str, Any] = {"long_name": variable.long_name}
    if variable.units == "{y}/{x}" and x_units and y_units:
        per = x_units if x_units.isalpha() else f"({x_units})"
        attributes["units"] = f"{y_units}/{per}"
    elif units := {"{x}": x_units, "{y}": y_units}.get(variable.units):
        attributes["units"] = units
    if meanings := {"status": STATUS_MEANINGS, "pool_model": MODELS}.get(name):
        attributes["flag_values"] = FlagValues(range(len(meanings)), variable.dtype)
        attributes["flag_meanings"] = " ".join(meanings)
    if masks := {"hints": HINT_MASKS, "jump_kind": KINDS}.get(name):
        attributes["flag_masks"] = FlagValues(masks.values(), variable.dtype)
        attributes["flag_meanings"] = " ".join(masks)
    if name == "hints":
        attributes["comment"] = ". ".join(f"{key}: {hint.advice}" for key, hint in HINTS.items())
    return attributes
