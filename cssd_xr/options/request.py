"""What a call asks for, checked once. What then runs is a `core.method.Method`."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .table import AUTOMATIC, NEIGHBOURS, OPTIONS, SWITCHES, Default, as_list, is_spread, section
from .values import check_choice, read_count, read_value

AUTO, BANK = "auto", "bank"
BEAM = "beam"
"""What version 0.7 called the default's search."""

MODELS = "spline", "linear", "constant"
PENALISED = AUTO, "dual", "pelt", "fpvi", "op", "fpop", "binseg"
COUNTED = AUTO, "dual", "snip", "sn", "pdpa", "binseg"
ALGORITHMS = (*dict.fromkeys(PENALISED + COUNTED), BANK, BEAM)
CHANGES = "level", "slope", "season", "noise", "gradual"
FAMILIES = "normal", "lognormal", "poisson", "binomial"
OF_COUNTS = FAMILIES[2:]
"""The families whose noise follows from their mean."""
MOST_PERIODS = 4

Period = float | tuple[float, ...] | str | None
"""In days, or in the units of x. The only text is "auto"."""

_FUNCTIONAL = "fpop", "pdpa"
_SPELLINGS = "p", "gamma", "bandwidth", "penalty"
_OF_POOL = [name for name in section(OPTIONS, "pool") if name != "pool"]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords that hold for every series of a call. None stands for one that was left out.

    It holds no arrays, so it is small. The values of the parameters may differ between series,
    and `parameters` finds them among the keywords.
    """

    task: str  # "fit", "cv" or "path"
    model: str | None
    algorithm: str
    uses_bank: bool  # as `algorithm` says, or because the penalty is to be chosen
    min_size: int | None
    switches: frozenset[str]  # those that are on
    period: Period
    changes: tuple[str, ...] | None
    has_covariates: bool
    family: str
    by_spread: bool  # each series' own standard deviation counts as its noise
    x_unit: float  # the caller's unit of length, such as a day, per unit of offset
    paper: bool  # the spelling is p and gamma
    chooses_smoothness: bool
    price: str | None  # the keyword that decides how many jumps there are
    pool: tuple[Any, ...] | None  # the names of dimensions, or True for all
    common: Any
    clock: tuple[tuple[float, float], ...] = ()  # of the sites' time zone, as `Axis` has it

    def parameters(self, keywords: Mapping[str, Any]) -> tuple[Any, Any]:
        """The smoothness and the price, not yet read. Either is None if it is to be chosen."""
        smoothness = keywords.get("p" if self.paper else "bandwidth")
        if self.model not in (None, "spline"):
            smoothness = _straight(self.paper)
        return smoothness, None if self.price is None else keywords[self.price]


def read_request(
    task: str, keywords: Mapping[str, Any], is_time: bool, x_unit: float, n_components: int
) -> Request:
    """Check how the keywords fit together. Those that are absent have their defaults."""
    given = {name: value for name, value in keywords.items() if value is not None}
    _check_task(task, given)
    model = keywords.get("model", OPTIONS["model"].default)
    algorithm = keywords.get("algorithm", AUTO)
    check_choice("model", model, MODELS)
    check_choice("algorithm", algorithm, ALGORITHMS)
    algorithm = BANK if algorithm == BEAM else algorithm
    paper = "p" in given or "gamma" in given
    price = _price_among(given, paper)
    _check_smoothness(model, paper, given)

    if by_spread := is_spread(given.get("delta")):
        _check_spread(task, algorithm, paper, given)

    counted = price in ("n_jumps", "max_jumps")
    is_open = price in (None, "false_alarm") and not by_spread
    may_choose = algorithm == AUTO and task == "fit" and not counted
    uses_bank = algorithm == BANK or (may_choose and (is_open or "changes" in given))
    _check_algorithm(BANK if uses_bank else algorithm, counted, model, n_components, task == "fit")
    if counted and algorithm == "binseg" and "known_jumps" in given:
        raise ValueError(
            "algorithm='binseg' cannot share a number of jumps out between known_jumps. "
            "Use algorithm='auto', or give penalty=."
        )
    # The squared loss is the paper's score exactly, so it never changes weights unasked.
    automatic = (is_open or uses_bank) and given.get("loss") != "squared"
    period = _read_period(given.get("period"), is_time)
    min_size, changes = given.get("min_size"), given.get("changes")
    return Request(
        task=task,
        model=None if isinstance(model, Default) else model,
        algorithm=algorithm,
        uses_bank=uses_bank,
        min_size=None if min_size is None else read_count("min_size", min_size, least=1),
        switches=frozenset(name for name in SWITCHES if _is_on(name, given.get(name), automatic)),
        period=period,
        changes=None if changes is None else _read_changes(changes, uses_bank, model, period),
        has_covariates="covariates" in given,
        family=_read_family(given, paper),
        by_spread=by_spread,
        x_unit=x_unit,
        paper=paper,
        chooses_smoothness=model == "spline" and "p" not in given and "bandwidth" not in given,
        price=price,
        pool=_read_pool(given),
        common=given.get("common"),
    )


def _check_task(task: str, given: Mapping[str, Any]) -> None:
    for name in given:
        if name in OPTIONS and task not in (option := OPTIONS[name]).methods:
            where = " and ".join(option.methods).replace("cv", "cross_validate")
            raise ValueError(f"{name}= works only in {where}: {option.refusal}. Leave it out.")


def _price_among(given: Mapping[str, Any], paper: bool) -> str | None:
    if paper and ("bandwidth" in given or "penalty" in given):
        raise ValueError(
            f"{' and '.join(f'{name}=' for name in _SPELLINGS if name in given)} mix two spellings "
            "of the same parameters. Give p= and gamma=, or bandwidth= and penalty=. They convert "
            "as penalty = gamma / p and "
            "bandwidth**4 = (1 - p) / p * (x_max - x_min) / sum(delta**-2)."
        )
    names = "n_jumps", "max_jumps", "gamma", "penalty", "false_alarm"
    match [name for name in names if name in given]:
        case [first, "false_alarm"]:
            raise ValueError(
                f"false_alarm= and {first}= both decide how many jumps there are. Give one."
            )
        case [_, price, *_]:
            raise ValueError(
                f"A fixed number of jumps and {price}={given[price]!r} both decide "
                "how many jumps there are. Give one of them."
            )
        case [price]:
            return price
    return None


def _straight(paper: bool) -> float:
    """The smoothness of a trend that does not bend."""
    return 0.0 if paper else math.inf


def _check_smoothness(model: str, paper: bool, given: Mapping[str, Any]) -> None:
    value = given.get(name := "p" if paper else "bandwidth", _straight(paper))
    if model != "spline" and not (isinstance(value, numbers.Real) and value == _straight(paper)):
        raise ValueError(
            f"model={model!r} has no roughness term, so {name}={value!r} has no meaning. "
            "Leave it out, or use model='spline'."
        )


def _check_spread(task: str, algorithm: str, paper: bool, given: Mapping[str, Any]) -> None:
    if task == "cv":
        problem = "held-out errors favour fine levels, whatever the noise. Use fit, path or learn"
    elif _read_pool(given) is not None:
        problem = "a pool measures the noise itself. Leave out pool= or delta="
    elif paper:
        problem = "p= and gamma= need a noise that is known. Give bandwidth= and penalty="
    elif algorithm == BANK or "changes" in given:
        problem = "it takes an exact search. Leave out algorithm='bank' and changes="
    else:
        return
    raise ValueError(f"delta='spread' does not work here: {problem}.")


def _read_family(given: Mapping[str, Any], paper: bool) -> str:
    check_choice("family", family := given.get("family", "normal"), FAMILIES)
    if "trials" in given and family != "binomial":
        raise ValueError("trials= works only with family='binomial'. Add that, or leave it out.")
    if family in OF_COUNTS and ("delta" in given or paper):
        raise ValueError(
            f"With family={family!r} the noise follows from the mean, so delta=, p= and gamma= "
            "have no meaning. Leave them out; bandwidth= and penalty= work."
        )
    if family != "normal" and given.get("common") == NEIGHBOURS:
        raise ValueError(
            f"common={NEIGHBOURS!r} adds up the neighbours' steps, which needs family='normal'. "
            f"Transform y first, or leave out common={NEIGHBOURS!r}."
        )
    return family


def noise_keyword(keywords: Mapping[str, Any]) -> str:
    """The trials of shares are given and kept as delta is."""
    return "delta" if keywords.get("trials") is None else "trials"


def _is_on(name: str, value: Any, automatic: bool) -> bool:
    if value not in (None, True, False):
        raise TypeError(f"{name}={value!r} must be True, False or None.")
    default = OPTIONS[name].default
    return bool((automatic if default is AUTOMATIC else default) if value is None else value)


def _read_pool(given: Mapping[str, Any]) -> tuple[Any, ...] | None:
    if given.get("pool") is False or not (named := as_list(given.get("pool"))):
        for name in (name for name in _OF_POOL if name in given):
            value = repr(given[name]) if name == "common" else ""  # Each of its values has a flag.
            raise ValueError(
                f"{name}={value} works only with pool=. Add pool=True, or leave it out."
            )
        return None
    if given.get("common") not in (None, True, False, NEIGHBOURS):
        raise TypeError(f"common={given['common']!r} must be True, False, None or {NEIGHBOURS!r}.")
    return tuple(named)


def _read_period(period: Any, is_time: bool) -> Period:
    listed = list(period) if np.ndim(period) == 1 else [period]
    if period is None or (len(listed) == 1 and isinstance(listed[0], str) and listed[0] == AUTO):
        return None if period is None else AUTO
    if any(isinstance(each, str) and each == AUTO for each in listed):
        raise ValueError(f"period={period!r} lists 'auto'. Give that alone, or only lengths.")
    periods = tuple(read_value("period", each, is_time) for each in listed)
    if not 0 < len(set(periods)) == len(periods) <= MOST_PERIODS:
        raise ValueError(f"period={period!r} must list from 1 to {MOST_PERIODS} different lengths.")
    return periods if len(periods) > 1 else periods[0]


def _read_changes(changes: Any, is_bank: bool, model: str, period: Any) -> tuple[str, ...]:
    if not is_bank:
        raise ValueError(
            "changes= needs the default's search, which takes neither n_jumps= nor another "
            "algorithm=. Leave those out, or leave out changes=."
        )
    listed = list(changes) if isinstance(changes, list | tuple | set | np.ndarray) else [changes]
    for name in listed:
        check_choice("changes", name, CHANGES)
    possible = {*listed} - {"slope" * (model == "constant"), "season" * (period is None)}
    if not possible:
        raise ValueError(
            f"changes={changes!r} names nothing that can change here. A change of season needs a "
            "period=, and one of slope a model= other than 'constant'."
        )
    return tuple(name for name in CHANGES if name in listed)


def _check_algorithm(
    algorithm: str, counted: bool, model: str, n_components: int, is_fit: bool
) -> None:
    if algorithm == BANK and not is_fit:
        raise ValueError(
            "algorithm='bank' works only in fit: cross-validation and a path compare exact optima. "
            "Use algorithm='auto'."
        )
    if algorithm == BANK and not counted:
        return
    usable = COUNTED if counted else PENALISED
    if algorithm not in usable:
        problem = "a fixed number of jumps" if counted else "a penalty"
        raise ValueError(
            f"algorithm={algorithm!r} does not solve for {problem}. Use one of {', '.join(usable)}."
        )
    if algorithm in (*_FUNCTIONAL, "binseg") and model != "constant":
        raise ValueError(
            f"algorithm={algorithm!r} needs model='constant', not {model!r}. Use algorithm='auto'."
        )
    if algorithm in _FUNCTIONAL and n_components > 1:
        raise ValueError(
            f"algorithm={algorithm!r} needs scalar data, not {n_components} components. "
            "Use algorithm='auto'."
        )
