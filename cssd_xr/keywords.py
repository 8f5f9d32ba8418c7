"""The model's keywords, declared and documented once. Imports nothing slow.

The public functions name them in their signatures and hand them on as one mapping, which
`series.settings` checks. Docstrings, flags and config keys are made from this table.
"""

import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

ALL = ("fit", "cv", "path")
_CV, _PATH = ("cv",), ("path",)

Function = TypeVar("Function", bound=Callable[..., Any])


class Keyword(NamedTuple):
    kind: Any  # of one value in a flag or a config file
    takes: str  # the same in Python, for a docstring
    help: str
    more: str = ""  # what a docstring adds to the help
    methods: tuple[str, ...] = ALL  # that take it
    lists: tuple[str, ...] = ()  # the methods that take several values
    setting: bool = False  # it holds for every series of a call, and is a field of `Settings`
    refusal: str = ""  # why the other methods do not take it


KEYWORDS = {
    "model": Keyword(
        str, "str", "The shape between jumps: spline (default), linear or constant.", setting=True
    ),
    "bandwidth": Keyword(
        float | str,
        "float, timedelta or str",
        "The length along x over which the trend is smoothed, such as 2.5 or 60D.",
        lists=_CV,
    ),
    "penalty": Keyword(
        float,
        "float",
        "The price of a jump, in noise variances; 20 to 30 is usual.",
        "``inf`` forbids jumps.",
        lists=_CV + _PATH,
    ),
    "p": Keyword(
        float,
        "float",
        "Instead of a bandwidth: the paper's weight of the data, from 0 to 1.",
        "``λ = (1 - p) / p``, as Storath and Weinmann spell it.",
        lists=_CV,
    ),
    "gamma": Keyword(
        float,
        "float",
        "With p, instead of a penalty: the paper's price of a jump.",
        "``penalty = gamma / p``.",
        lists=_CV + _PATH,
    ),
    "n_jumps": Keyword(
        int, "int", "A fixed number of jumps, instead of a price.", "", ("fit", "cv"), lists=_CV
    ),
    "false_alarm": Keyword(
        float,
        "float",
        "The chance that a series without a jump gets one, instead of a price.",
        "Every jump that is found then has a `jump_pvalue` of at most this.",
        ("fit",),
        refusal="it sets the penalty, which cross-validation and a path vary themselves",
    ),
    "known_jumps": Keyword(
        float | str,
        "list of sites",
        "Sites at which the curve may break free of charge; in a job, also a table of them.",
        "They hold whatever `min_size` is, and come on top of `n_jumps`.",
        lists=ALL,
    ),
    "max_jumps": Keyword(int, "int", "Fit with 0, 1, ... up to this many jumps.", "", _PATH),
    "delta": Keyword(
        float | str,
        "float or (N,) numbers",
        "The standard deviation of the noise; in a job, also a variable or column.",
        "By default estimated, or 1 with `p` and `gamma`.",
    ),
    "min_size": Keyword(int, "int", "The fewest distinct sites in a segment.", setting=True),
    "algorithm": Keyword(
        str,
        "str",
        "The search: by default beam if the penalty is chosen, and else the fastest exact one.",
        "For the others, see docs/explanation/algorithms.md.",
        setting=True,
    ),
    "robust": Keyword(
        bool,
        "bool",
        "Whether outliers and short bursts lose their weight.",
        "By default, on if the penalty is chosen.",
        setting=True,
    ),
    "local_noise": Keyword(
        bool,
        "bool",
        "Whether the noise level may vary along a series and between components.",
        "By default, on if the penalty is chosen.",
        setting=True,
    ),
    "period": Keyword(
        float | str,
        "float, timedelta or str, or a list of those",
        "The length of a seasonal cycle to fit with the trend, such as 365.25D; several; or auto.",
        '``"auto"`` looks for a cycle in each series, and fits it if there is one.',
        lists=ALL,
        setting=True,
    ),
    "covariates": Keyword(
        str,
        "(N,) or (N, K) numbers or dates",
        "Signals that explain part of y; in a job, variables, coordinates or columns.",
        "Each gets one coefficient for the whole series. Dates count in days from the earliest.",
        lists=ALL,
    ),
    "changes": Keyword(
        str,
        "str or list of str",
        "Which changes count as jumps: level, slope, season, noise. By default level and season.",
        "A change of slope alone keeps the curve continuous.",
        ("fit",),
        lists=("fit",),
        refusal="only the beam search tells kinds of change apart",
    ),
    "fold_length": Keyword(
        float | str,
        "float, timedelta or str",
        "In cross-validation, hold out runs of this length, for correlated noise.",
        "Other calls refuse it.",
        methods=_CV,
        refusal="it shapes the folds of cross-validation",
    ),
}

_OF_POOL = "it shapes the pooled fit, which takes its penalty from the quiet series"

POOLING = {
    "pool": Keyword(
        bool | str,
        "True, str or list of str",
        "Judge series against each other, along these dimensions or 'all'. In cv, choose one pair.",
        methods=("fit", "cv"),
        lists=("fit", "cv"),
        refusal="a pool chooses the penalty, which a path varies itself",
    ),
    "groups": Keyword(
        str,
        "str or DataArray",
        "With --pool: a variable, column or raster file of labels. Each group is pooled by itself.",
        methods=("fit",),
        refusal=_OF_POOL,
    ),
    "common": Keyword(
        bool,
        "bool",
        "With --pool: whether to take out the signal that the series share.",
        methods=("fit",),
        refusal=_OF_POOL,
    ),
}
"""The keywords that only many series have."""

SETTINGS = tuple(name for name, keyword in KEYWORDS.items() if keyword.setting)


def model_keywords(arguments: Mapping[str, Any], method: str) -> dict[str, Any]:
    """The model's keywords among the `locals()` of a public function."""
    for name, keyword in (KEYWORDS | POOLING).items():
        if method not in keyword.methods and arguments.get(name) is not None:
            where = " and ".join(keyword.methods).replace("cv", "cross_validate")
            raise ValueError(f"{name} works only in {where}: {keyword.refusal}. Leave it out.")
    return {name: arguments[name] for name in KEYWORDS if name in arguments}


def documents_keywords(function: Function) -> Function:
    """Put the function's model keywords in the place of ``<keywords>`` in its docstring."""
    before, marker, after = (function.__doc__ or "").partition("<keywords>")
    if marker:
        indent = before.rpartition("\n")[2]
        entries = [
            f"{name} : {keyword.takes}, optional\n"
            + textwrap.indent(textwrap.fill(f"{keyword.help} {keyword.more}", 88), indent + " " * 4)
            for name, keyword in KEYWORDS.items()
            if name in (function.__kwdefaults__ or {})
        ]
        function.__doc__ = before + f"\n{indent}".join(entries) + after
    return function
