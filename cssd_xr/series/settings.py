"""The keywords that hold for every series of a call, checked once."""

import difflib
import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..kernels.exact.problem import BINARY, DUAL, FPVI, FUNCTIONAL, INEQUALITY, UNPRUNED, Method
from ..kernels.inference.notes import KNOWN, LEVEL, NOISE, SEASON, SLOPE
from ..keywords import SETTINGS
from .axis import Axis
from .parameters import mixed_spellings, read_value

AUTO = "auto"
MODELS = ("spline", "linear", "constant")


class Default(str):
    """A default value that can be told from the same value when a caller gives it."""


# The dual bound is the fastest exact search for every model: see benchmarks/changepoints.py.
PENALISED = {
    "auto": DUAL,
    "dual": DUAL,
    "pelt": INEQUALITY,
    "fpvi": FPVI,
    "op": UNPRUNED,
    "fpop": FUNCTIONAL,
    "binseg": BINARY,
}
COUNTED = {
    "auto": DUAL,
    "dual": DUAL,
    "snip": INEQUALITY,
    "sn": UNPRUNED,
    "pdpa": FUNCTIONAL,
    "binseg": BINARY,
}
BEAM = "beam"
ALGORITHMS = (*(PENALISED | COUNTED), BEAM)

CHANGES = {"level": LEVEL, "slope": SLOPE, "season": SEASON, "noise": NOISE}
KINDS = CHANGES | {"known": KNOWN}
USUAL_CHANGES = "level", "season"
MOST_PERIODS = 4

_SPELLINGS = "p", "gamma", "bandwidth", "penalty"


class Settings(NamedTuple):
    model: str
    algorithm: str
    min_size: int
    robust: bool
    local_noise: bool
    period: float | tuple[float, ...] | str | None  # the only text is "auto"
    paper: bool  # the spelling is p and gamma
    counted: bool  # the price is n_jumps
    x_unit: float
    by_false_alarm: bool = False  # the price that was given is false_alarm
    changes: tuple[str, ...] = USUAL_CHANGES
    has_covariates: bool = False

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that give these settings again, with their defaults filled in."""
        found = {name: getattr(self, name) for name in SETTINGS}
        found |= {"period": list(self.period)} if isinstance(self.period, tuple) else {}
        return found | ({} if self.changes == USUAL_CHANGES else {"changes": list(self.changes)})

    @property
    def periods(self) -> tuple[float, ...]:
        """Those that were given."""
        if self.period is None or isinstance(self.period, str):
            return ()
        return self.period if isinstance(self.period, tuple) else (self.period,)

    @property
    def counted_changes(self) -> int:
        return sum(CHANGES[name] for name in self.changes)

    @property
    def cleans(self) -> bool:
        """Whether the default's model changes the data or their weights before the exact fit."""
        return self.robust or self.local_noise or self.period is not None or self.has_covariates

    @property
    def smoothness_name(self) -> str:
        return "p" if self.paper else "bandwidth"

    @property
    def price_name(self) -> str:
        return "n_jumps" if self.counted else "gamma" if self.paper else "penalty"

    @property
    def given_price_name(self) -> str:
        return "false_alarm" if self.by_false_alarm else self.price_name

    @property
    def search(self) -> int:
        return (COUNTED if self.counted else PENALISED).get(self.algorithm, DUAL)

    @property
    def classic(self) -> int | None:
        """The search, if it is one of those that are compiled only on demand."""
        return self.search if self.search >= FUNCTIONAL else None

    def method(self, has_delta: bool) -> Method:
        flat, estimate = self.model == "constant", not (has_delta or self.paper)
        return Method(
            flat, self.search, self.min_size, self.counted, self.paper, estimate, self.x_unit
        )


def read_settings(
    axis: Axis, n_components: int, keywords: Mapping[str, Any], is_fit: bool = False
) -> tuple[Settings, Any, Any]:
    """Check how the model's keywords fit together. Those that are absent have their defaults.

    Also returns the smoothness and the price as they were given: unread, or None to be chosen.
    """
    model, algorithm = keywords.get("model", "spline"), keywords.get("algorithm", "auto")
    p, gamma, bandwidth, penalty = map(keywords.get, _SPELLINGS)
    n_jumps = keywords.get("n_jumps", keywords.get("max_jumps"))
    min_size, period = keywords.get("min_size"), keywords.get("period")
    check_choice("model", model, MODELS)
    check_choice("algorithm", algorithm, ALGORITHMS)
    paper, counted = p is not None or gamma is not None, n_jumps is not None
    if paper and (bandwidth is not None or penalty is not None):
        raise mixed_spellings([name for name in _SPELLINGS if keywords.get(name) is not None])
    smoothness, price = (p, gamma) if paper else (bandwidth, penalty)
    if counted and price is not None:
        raise ValueError(
            f"A fixed number of jumps and {'gamma' if paper else 'penalty'}={price!r} both decide "
            "how many jumps there are. Give one of them."
        )
    if (alarm := keywords.get("false_alarm")) is not None and (counted or price is not None):
        other = "n_jumps" if counted else "gamma" if paper else "penalty"
        raise ValueError(f"false_alarm and {other} both decide how many jumps there are. Give one.")
    if model != "spline":
        straight = 0.0 if paper else float("inf")
        if smoothness is not None and not (
            isinstance(smoothness, numbers.Real) and smoothness == straight
        ):
            raise ValueError(
                f"model={model!r} has no roughness term, so {'p' if paper else 'bandwidth'}="
                f"{smoothness!r} has no meaning. Leave it out, or use model='spline'."
            )
        smoothness = straight
    changes, automatic = keywords.get("changes"), price is None and not counted
    if algorithm == AUTO and is_fit and (automatic or changes is not None) and not counted:
        algorithm = BEAM
    _check_algorithm(algorithm, counted, model, n_components, is_fit)
    automatic |= algorithm == BEAM
    if counted and algorithm == "binseg" and keywords.get("known_jumps") is not None:
        raise ValueError(
            "algorithm='binseg' cannot share a number of jumps out between known_jumps. "
            "Use algorithm='auto', or a penalty."
        )
    period = _read_period(period, axis.is_time)
    settings = Settings(
        model,
        algorithm,
        1 if min_size is None else read_count("min_size", min_size, least=1),
        _read_switch("robust", keywords.get("robust"), automatic),
        _read_switch("local_noise", keywords.get("local_noise"), automatic),
        period,
        paper,
        counted,
        axis.unit,
        alarm is not None,
        _read_changes(changes, algorithm, model, period),
        keywords.get("covariates") is not None,
    )
    return settings, smoothness, n_jumps if counted else price if alarm is None else alarm


def _read_switch(name: str, value: Any, default: bool) -> bool:
    if value not in (None, True, False):
        raise TypeError(f"{name}={value!r} must be True, False or None.")
    return default if value is None else bool(value)


def _read_period(period: Any, is_time: bool) -> float | tuple[float, ...] | str | None:
    listed = list(period) if np.ndim(period) == 1 else [period]
    if period is None or (len(listed) == 1 and isinstance(listed[0], str) and listed[0] == AUTO):
        return None if period is None else AUTO
    if any(isinstance(each, str) and each == AUTO for each in listed):
        raise ValueError(f"period={period!r} lists 'auto'. Give that alone, or only lengths.")
    periods = tuple(read_value("period", each, is_time) for each in listed)
    if not 0 < len(set(periods)) == len(periods) <= MOST_PERIODS:
        raise ValueError(f"period={period!r} must list from 1 to {MOST_PERIODS} different lengths.")
    return periods if len(periods) > 1 else periods[0]


def _read_changes(changes: Any, algorithm: str, model: str, period: Any) -> tuple[str, ...]:
    if changes is None:
        return USUAL_CHANGES
    if algorithm != BEAM:
        raise ValueError(
            "changes needs the beam search, which takes neither n_jumps nor another algorithm. "
            "Leave those out, or leave out changes."
        )
    listed = list(changes) if isinstance(changes, list | tuple | set | np.ndarray) else [changes]
    for name in listed:
        check_choice("changes", name, CHANGES)
    possible = {*listed} - {"slope" * (model == "constant"), "season" * (period is None)}
    if not possible:
        raise ValueError(
            f"changes={changes!r} names nothing that can change here. A change of season needs a "
            "period, and one of slope a model other than 'constant'."
        )
    return tuple(name for name in CHANGES if name in listed)


def _check_algorithm(
    algorithm: str, counted: bool, model: str, n_components: int, is_fit: bool
) -> None:
    if algorithm == BEAM and not is_fit:
        raise ValueError(
            "algorithm='beam' works only in fit: cross-validation and a path compare exact optima. "
            "Use algorithm='auto'."
        )
    if algorithm == BEAM and not counted:
        return
    usable = COUNTED if counted else PENALISED
    if algorithm not in usable:
        problem = "a fixed number of jumps" if counted else "a penalty"
        raise ValueError(
            f"algorithm={algorithm!r} does not solve for {problem}. Use one of {', '.join(usable)}."
        )
    if usable[algorithm] in (FUNCTIONAL, BINARY) and model != "constant":
        raise ValueError(
            f"algorithm={algorithm!r} needs model='constant', not {model!r}. Use algorithm='auto'."
        )
    if usable[algorithm] == FUNCTIONAL and n_components > 1:
        raise ValueError(
            f"algorithm={algorithm!r} needs scalar data, not {n_components} components. "
            "Use algorithm='auto'."
        )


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
