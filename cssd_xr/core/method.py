"""What one call of the kernels runs, with every default filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from ..kernels.exact import problem
from ..kernels.inference.jumps import GRADUAL, KNOWN, LEVEL, NOISE, SEASON, SLOPE
from ..options.request import (
    AUTO,
    BANK,
    COUNTED,
    OF_COUNTS,
    PENALISED,
    Period,
    Request,
    read_request,
)
from ..options.table import AUTOMATIC, OPTIONS, SPREAD, SWITCHES
from .axis import Axis, Clock

KINDS = {"level": LEVEL, "slope": SLOPE, "season": SEASON, "noise": NOISE, "known": KNOWN}
KINDS |= {"gradual": GRADUAL}
USUAL_CHANGES = "level", "season", "gradual"

_SEARCHES = {
    **dict.fromkeys(("op", "sn"), problem.UNPRUNED),
    **dict.fromkeys(("pelt", "snip"), problem.INEQUALITY),
    **dict.fromkeys(("fpop", "pdpa"), problem.FUNCTIONAL),
    "fpvi": problem.FPVI,
    "binseg": problem.BINARY,
}
"""Any other takes the dual bound, the fastest exact search: see benchmarks/changepoints.py."""


def request_for(task: str, keywords: Mapping[str, Any], axis: Axis, n_components: int) -> Request:
    request = read_request(task, keywords, axis.is_time, axis.unit, n_components)
    request = replace(request, clock=axis.clock) if axis.clock else request
    is_priced = request.price and not request.pool
    if n_components > 1 and is_priced and Method.of(request).is_by_likelihood:
        raise ValueError(
            f"The exact levels of family={request.family!r} need scalar data, not {n_components} "
            "components. Fit each by itself, or add algorithm='bank'."
        )
    return request


@dataclass(frozen=True, kw_only=True)
class Method:
    """Make one by a named constructor. The pickles of a `Fit` hold it, so fields have defaults."""

    model: str = "spline"
    algorithm: str = AUTO
    min_size: int = 1
    switches: frozenset[str] = frozenset()  # the options that are on
    period: Period = None
    changes: tuple[str, ...] = USUAL_CHANGES
    has_covariates: bool = False
    x_unit: float = 1.0
    paper: bool = False  # the spelling is p and gamma
    counted: bool = False  # the price is a number of jumps
    by_false_alarm: bool = False  # the price that was given is a rate of false alarms
    by_spread: bool = False  # each series' own standard deviation counts as its noise
    family: str = "normal"
    clock: Clock = ()

    @classmethod
    def of(cls, request: Request) -> Self:
        """The one that answers a request."""
        return cls(
            model=request.model or "spline",
            algorithm=BANK if request.uses_bank else request.algorithm,
            min_size=request.min_size or 1,
            switches=request.switches,
            period=request.period,
            changes=request.changes or USUAL_CHANGES,
            has_covariates=request.has_covariates,
            x_unit=request.x_unit,
            paper=request.paper,
            counted=request.price in ("n_jumps", "max_jumps"),
            by_false_alarm=request.price == "false_alarm",
            by_spread=request.by_spread,
            family=request.family,
            clock=request.clock,
        )

    @classmethod
    def default(cls, model: str = "spline", **data: Any) -> Self:
        """The default's search. `data` may give further fields, such as `period`."""
        switches = frozenset(n for n in SWITCHES if OPTIONS[n].default in (AUTOMATIC, True))
        return cls(model=model, algorithm=BANK, switches=switches, **data)

    @classmethod
    def exact(cls, model: str = "spline", x_unit: float = 1.0) -> Self:
        """The paper's problem, for a bandwidth and a penalty."""
        return cls(model=model, x_unit=x_unit)

    def fastest(self) -> Self:
        """The same problem, by the fastest exact search."""
        return replace(self, algorithm=AUTO)

    def by_penalty(self) -> Self:
        algorithm = self.algorithm if self.algorithm in (*PENALISED, BANK) else AUTO
        return replace(self, algorithm=algorithm, counted=False, by_false_alarm=False)

    def by_count(self) -> Self:
        algorithm = self.algorithm if self.algorithm in COUNTED else AUTO
        return replace(self, algorithm=algorithm, counted=True, by_false_alarm=False)

    def by_rate(self) -> Self:
        """With a rate of false alarms for its price."""
        return replace(self.by_penalty(), by_false_alarm=True)

    def by_bandwidth(self) -> Self:
        """In the spelling of bandwidth and penalty."""
        return replace(self, paper=False)

    def with_segments(self, model: str, min_size: int) -> Self:
        return replace(self, model=model, min_size=min_size)

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that give it again, with their defaults filled in."""
        found = {"model": self.model, "min_size": self.min_size, "algorithm": self.algorithm}
        found |= {name: name in self.switches for name in SWITCHES}
        found |= {"period": list(self.period) if isinstance(self.period, tuple) else self.period}
        found |= {"delta": SPREAD} if self.by_spread else {}
        found |= {} if self.family == "normal" else {"family": self.family}
        return found | ({} if self.changes == USUAL_CHANGES else {"changes": list(self.changes)})

    @property
    def robust(self) -> bool:
        return "robust" in self.switches

    @property
    def local_noise(self) -> bool:
        return "local_noise" in self.switches

    @property
    def periods(self) -> tuple[float, ...]:
        """Those that were given."""
        if self.period is None or isinstance(self.period, str):
            return ()
        return self.period if isinstance(self.period, tuple) else (self.period,)

    @property
    def cleans(self) -> bool:
        """Whether the default's model changes the data or their weights before the exact fit."""
        return self.robust or self.local_noise or self.period is not None or self.has_covariates

    @property
    def has_own_noise(self) -> bool:
        """Whether the noise follows from the mean."""
        return self.family in OF_COUNTS

    @property
    def allows_own_gaps(self) -> bool:
        """Whether a site counts although it lacks a component."""
        return self.algorithm == BANK and not self.has_own_noise

    @property
    def is_exact_by_penalty(self) -> bool:
        return self.algorithm not in (BANK, "binseg") and self.given_price_name == "penalty"

    @property
    def is_by_likelihood(self) -> bool:
        """Whether a given price would make it the exact search for levels of counts or shares."""
        only_levels = self.model == "constant" and not self.cleans
        return self.has_own_noise and only_levels and self.is_exact_by_penalty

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
    def classic(self) -> int | None:
        """The search, if it is one of those that are compiled only on demand."""
        search = _SEARCHES.get(self.algorithm, problem.DUAL)
        return search if search >= problem.FUNCTIONAL else None

    def model_codes(self, has_delta: bool) -> problem.MethodCodes:
        """For the default's model, which needs no table of counts and no classic search."""
        return self.codes(has_delta)._replace(search=problem.DUAL, counted=False)

    def codes(self, has_delta: bool) -> problem.MethodCodes:
        """As the kernels take it."""
        return problem.MethodCodes(
            flat=self.model == "constant",
            search=_SEARCHES.get(self.algorithm, problem.DUAL),
            min_size=self.min_size,
            counted=self.counted,
            paper=self.paper,
            estimate_noise=not (has_delta or self.paper),
            x_unit=self.x_unit,
        )


class PickledSettings:
    """A pickled `Fit` of version 0.7.0 has its method as a row of these fields."""

    FIELDS = (
        *("model", "algorithm", "min_size", "robust", "local_noise", "period", "paper"),
        *("counted", "x_unit", "by_false_alarm", "changes", "has_covariates"),
    )

    def __new__(cls, *row: Any) -> Any:
        fields = dict(zip(cls.FIELDS, row, strict=False))
        switches = frozenset(name for name in ("robust", "local_noise") if fields.pop(name))
        return Method(switches=switches, **fields)
