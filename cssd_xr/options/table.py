"""Every option, declared and documented once. Imports nothing slow.

The public functions name the options in their signatures, and hand them on as one mapping.
Docstrings, flags, config keys and the record in a result are all made from this table.
"""

import difflib
import numbers
import os
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeVar, get_args

ALL = ("fit", "cv", "path")
"""The methods. Each is a command, and a method of the accessors."""
_FIT, _CV, _PATH = ("fit",), ("cv",), ("path",)

Section = Literal["input", "table", "model", "pool", "call", "store", "running", "filter"]
"""Those of "model" serve one series too, and those of "running" cannot change a result."""
OF_ACCESSOR: tuple[Section, ...] = ("model", "pool", "call")

AUTOMATIC = "automatic"
"""The default of a switch that is on if the penalty is chosen."""

NEIGHBOURS = "neighbours"
"""The value of `common` by which each series gets a shared signal of its own."""

SPREAD = "spread"
"""The value of `delta` by which each series' own standard deviation counts as its noise."""

Function = TypeVar("Function", bound=Callable[..., Any])


class Default(str):
    """A default value that can be told from the same value when a caller gives it."""


class Option(NamedTuple):
    section: Section
    kind: Any  # of one value in a flag or a config file
    help: str
    takes: str = ""  # its type in Python, for a docstring
    more: str = ""  # what a docstring adds to the help
    methods: tuple[str, ...] = ALL  # that take it
    lists: tuple[str, ...] = ()  # the methods that take several values
    refusal: str = ""  # why the other methods do not take it
    default: Any = None  # a switch that has one also gets a flag that turns it off
    per_series: bool = False  # it names or holds a label for each series


_OF_POOL = "it shapes the pooled fit, which takes its penalty from the quiet series"
_OF_SQUARES = "cross-validation and a path compare sums of squares, so transform y for them"

OPTIONS = {
    "dim": Option("input", str, "The dimension, or a table's column, along which series run."),
    "var": Option("input", str, "The variables, bands or columns to fit.", lists=ALL),
    "shared_jumps": Option("input", bool, "Fit the variables as one vector with common jumps."),
    "nodata": Option(
        "input", float | str, "Further values, or a table's words, that mean missing.", lists=ALL
    ),
    "mask": Option("input", str, "A variable, band or column of quality flags; 0 is good."),
    "mask_values": Option("input", float | str, "Leave out only these flags.", lists=ALL),
    "mask_bits": Option("input", int, "Leave out flags with any of these bits, from 0.", lists=ALL),
    "dates": Option("input", str, "For rasters: a text file with a date per file or band."),
    "bounds": Option("input", float, "Read only this box: west,south,east,north.", lists=ALL),
    "dates_between": Option("input", str | float, "Read only these dates: START,END.", lists=ALL),
    "months": Option("input", int, "Read only these months, from 1 to 12.", lists=ALL),
    "index": Option(
        "input",
        str,
        'Fit a formula of the variables, such as "ndvi=(nir - red) / (nir + red)"; repeatable.',
        lists=ALL,
    ),
    "product": Option(
        "input", str, "Read rasters as sentinel-2, landsat, hls or modis; or as none of them."
    ),
    "x": Option("call", str, "The coordinate that holds the sites, if not that of the dimension."),
    "vector_dim": Option("call", str, "A dimension of components that share their jumps."),
    "model": Option(
        "model",
        str,
        "The shape between jumps: spline (default), linear or constant.",
        "str",
        default=Default("spline"),
    ),
    "bandwidth": Option(
        "model",
        float | str,
        "The length along x over which the trend is smoothed, such as 2.5 or 60D.",
        "float, timedelta or str",
        lists=_CV,
    ),
    "penalty": Option(
        "model",
        float,
        "The price of a jump, in noise variances; 20 to 30 is usual.",
        "float",
        "``inf`` forbids jumps.",
        lists=_CV + _PATH,
    ),
    "p": Option(
        "model",
        float,
        "Instead of a bandwidth: the paper's weight of the data, from 0 to 1.",
        "float",
        "``λ = (1 - p) / p``, as Storath and Weinmann spell it.",
        lists=_CV,
    ),
    "gamma": Option(
        "model",
        float,
        "With p, instead of a penalty: the paper's price of a jump.",
        "float",
        "``penalty = gamma / p``.",
        lists=_CV + _PATH,
    ),
    "n_jumps": Option(
        "model", int, "A fixed number of jumps, instead of a price.", "int", "", _FIT + _CV, _CV
    ),
    "false_alarm": Option(
        "model",
        float,
        "The chance that a series without a jump gets one, instead of a price.",
        "float",
        "Every jump that is found then has a `jump_pvalue` of at most this.",
        methods=_FIT,
        refusal="it sets the penalty, which cross-validation and a path vary themselves",
    ),
    "known_jumps": Option(
        "model",
        float | str,
        "Sites at which the curve may break free of charge; for many series, also a table of them.",
        "list of sites",
        "They hold whatever `min_size` is, and come on top of `n_jumps`.",
        lists=ALL,
    ),
    "max_jumps": Option("model", int, "Fit with 0, 1, ... up to this many jumps.", methods=_PATH),
    "delta": Option(
        "model",
        float | str,
        "The standard deviation of the noise; in a job, also a variable or column. The word spread "
        "takes that of the whole series, which leaves only its coarse levels.",
        'float, (N,) numbers or "spread"',
        "By default estimated, or 1 with `p` and `gamma`.",
    ),
    "family": Option(
        "model",
        str,
        "The kind of data: normal (default), lognormal for proportions of the level, poisson for "
        "counts, or binomial for shares from 0 to 1.",
        "str",
        "Curves and jumps stay in the units of y. See docs/guides/families.md.",
        methods=_FIT,
        refusal=_OF_SQUARES,
    ),
    "trials": Option(
        "model",
        float | str,
        "With the binomial family: the number behind each share (1); in a job, also a variable or "
        "column.",
        "float or (N,) numbers",
        methods=_FIT,
        refusal=_OF_SQUARES,
    ),
    "min_size": Option("model", int, "The fewest distinct sites in a segment.", "int"),
    "algorithm": Option(
        "model",
        str,
        "The search: by default bank if the penalty is chosen, and else the fastest exact one.",
        "str",
        "For the others, see docs/explanation/algorithms.md.",
        default="auto",
    ),
    "robust": Option(
        "model",
        bool,
        "Whether outliers and short bursts lose their weight.",
        "bool",
        "By default, on if the penalty is chosen.",
        default=AUTOMATIC,
    ),
    "local_noise": Option(
        "model",
        bool,
        "Whether the noise level may vary along a series and between components.",
        "bool",
        "By default, on if the penalty is chosen.",
        default=AUTOMATIC,
    ),
    "period": Option(
        "model",
        float | str,
        "The length of a seasonal cycle to fit with the trend, such as 365.25D; several; or auto.",
        "float, timedelta or str, or a list of those",
        '``"auto"`` looks for a cycle in each series, and fits it if there is one.',
        lists=ALL,
    ),
    "covariates": Option(
        "model",
        str,
        "Signals that explain part of y; in a job, variables, coordinates or columns.",
        "(N,) or (N, K) numbers or dates",
        "Each gets one coefficient for the whole series. Dates count in days from the earliest.",
        lists=ALL,
    ),
    "changes": Option(
        "model",
        str,
        "Which changes count as jumps: level, slope, season, noise, gradual. By default level, "
        "season and gradual.",
        "str or list of str",
        "A change of slope alone keeps the curve continuous.",
        methods=_FIT,
        lists=_FIT,
        refusal="only the default's search tells kinds of change apart",
    ),
    "fold_length": Option(
        "model",
        float | str,
        "In cross-validation, hold out runs of this length, for correlated noise.",
        "float, timedelta or str",
        "Other calls refuse it.",
        methods=_CV,
        refusal="it shapes the folds of cross-validation",
    ),
    "pool": Option(
        "pool",
        bool | str,
        "Judge series against each other, along these dimensions or 'all'. In cv, choose one pair.",
        methods=_FIT + _CV,
        lists=_FIT + _CV,
        refusal="a pool chooses the penalty, which a path varies itself",
    ),
    "groups": Option(
        "pool",
        str,
        "With --pool: a variable, column or raster file of labels. Each group is pooled by itself.",
        methods=_FIT,
        refusal=_OF_POOL,
        per_series=True,
    ),
    "reference": Option(
        "pool",
        str,
        "With --pool: a variable, column or raster file that marks series known to be quiet.",
        methods=_FIT,
        refusal=_OF_POOL,
        per_series=True,
    ),
    "common": Option(
        "pool",
        bool | str,
        "With --pool: whether to take out the signal that the series share.",
        methods=_FIT,
        refusal=_OF_POOL,
        default=AUTOMATIC,
    ),
    "folds": Option(
        "call", int | str, "A count (5), or a variable or column of labels.", methods=_CV, default=5
    ),
    "loss": Option(
        "call", str, "capped (default), squared or absolute.", methods=_CV, default="capped"
    ),
    "seed": Option("call", int, "Seed of the random folds (0).", methods=_CV, default=0),
    "search": Option("call", str, "grid (default) or anneal.", methods=_CV, default="grid"),
    "jump_slots": Option("call", int, "Length of the jump dimension (16)."),
    "path_slots": Option(
        "call", int, "The most fits kept for a range of prices (32).", methods=_PATH, default=32
    ),
    "series": Option("table", str, "A table's column of ids."),
    "encoding": Option("table", str, "A table's text encoding, such as cp1252."),
    "delimiter": Option("table", str, "A table's delimiter: a character, tab or space."),
    "decimal": Option("table", str, "A table's decimal mark."),
    "date_format": Option(
        "table", str, "The spelling of dates, such as %d/%m/%Y, unix or unix_ms."
    ),
    "date_columns": Option("table", str, "Columns that together give the time, --dim.", lists=ALL),
    "keep": Option("store", str, "Variables to store; 'jumps' is all but the curves.", lists=ALL),
    "block_size": Option(
        "running", int, "The most series that are fitted at once. Less saves memory."
    ),
    "overwrite": Option("running", bool, "Replace the store of an earlier job; do not resume."),
    "threads": Option("running", int, "Threads to use, or with --workers, threads per worker."),
    "workers": Option("running", int, "Start a local cluster of this many processes."),
    "scheduler": Option("running", str, "Use a Dask scheduler, by address or scheduler file."),
    "progress": Option("running", bool, "Whether to show progress.", default=False),
}

FILTERS = {
    "direction": Option("filter", str, "Only the jumps in level that go this way."),
    "min_change": Option(
        "filter", float | str, "Only those whose jump_change is this large, such as 0.2 or 10%."
    ),
    "between": Option("filter", str, "Only those between two sites or dates; one may be left out."),
    "max_pvalue": Option("filter", float, "Leave out the weaker jumps."),
    "min_patch": Option("filter", int, "Only those in a patch of so many pixels."),
}
"""They choose among the jumps of a finished result."""


def section(options: Mapping[str, Any], *sections: Section) -> dict[str, Any]:
    """Those of the options that belong to these sections, in the order of the table."""
    return {
        name: options[name]
        for name, option in OPTIONS.items()
        if option.section in sections and name in options
    }


SWITCHES = tuple(name for name, each in section(OPTIONS, "model").items() if each.kind is bool)
"""The model's options that are on or off. Requests, methods and results carry them by name."""
PER_SERIES = tuple(name for name, option in OPTIONS.items() if option.per_series)


def defaults_of(method: str) -> dict[str, Any]:
    """The values that the accessor's method gives to the keywords that are left out."""
    found = {
        name: None if option.default is AUTOMATIC else option.default
        for name, option in section(OPTIONS, *OF_ACCESSOR).items()
        if method in option.methods
    }
    return found | {name: False for name in SWITCHES if method == "path" and found[name] is None}


def is_spread(delta: Any) -> bool:
    return isinstance(delta, str) and delta == SPREAD


def as_list(value: Any) -> list[Any]:
    """The values of an option that may hold none, one or several."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def documents_keywords(function: Function) -> Function:
    """Put the function's model keywords in the place of ``<keywords>`` in its docstring."""
    before, marker, after = (function.__doc__ or "").partition("<keywords>")
    if marker:
        indent = before.rpartition("\n")[2]
        entries = [
            f"{name} : {option.takes}, optional\n"
            + textwrap.indent(textwrap.fill(f"{option.help} {option.more}", 88), indent + " " * 4)
            for name, option in OPTIONS.items()
            if name in (function.__kwdefaults__ or {})
        ]
        function.__doc__ = before + f"\n{indent}".join(entries) + after
    return function


def check_options(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that have a value. `read_request` checks the model's."""
    check_names(method, given)
    options = {name: value for name, value in given.items() if value is not None}
    if isinstance(options.get("dates"), os.PathLike):
        options["dates"] = os.fspath(options["dates"])
    for name in options.keys() & {"nodata", "mask_values", "mask_bits", "bounds", "months"}:
        options[name] = [_builtin(item) for item in as_list(_builtin(options[name]))]
    options = with_texts(options)
    if "dim" not in options:
        raise ValueError(
            "dim is missing. Give dim=, the dimension or column along which series run."
        )
    for name, value in options.items():
        if OPTIONS[name].section not in OF_ACCESSOR:
            check_type(method, name, value)
    for name in "block_size", "threads", "workers":
        if options.get(name, 1) < 1:
            raise ValueError(f"{name}={options[name]} is out of range: it must be at least 1.")
    if "scheduler" in options and options.keys() & {"workers", "threads"}:
        raise ValueError("A scheduler brings its own workers. Leave out workers= and threads=.")
    return options


def with_texts(options: Mapping[str, Any]) -> dict[str, Any]:
    """With the ends of the dates as text, empty if open, and each index as "name=formula"."""
    found = dict(options)
    if (ends := options.get("dates_between")) is not None:
        found["dates_between"] = ["" if end is None else str(end) for end in as_list(ends)]
    if isinstance(index := options.get("index"), Mapping):
        index = [f"{name}={formula}" for name, formula in index.items()]
    return found if index is None else found | {"index": as_list(index)}


def _builtin(value: Any) -> Any:
    """NumPy's numbers and arrays, ranges and sets, as numbers and lists."""
    value = sorted(value) if isinstance(value, range | set) else value
    return value.tolist() if hasattr(value, "tolist") else value


def check_names(method: str, options: Mapping[str, Any]) -> None:
    if method not in ALL:
        raise ValueError(f"method={method!r} is not one of {', '.join(ALL)}.")
    for name in options:
        if name not in OPTIONS:
            known = [*OPTIONS, "source", "output", "method"]
            nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)[0]
            raise TypeError(f"{name!r} is not an option. Did you mean {nearest!r}?")
        if method not in OPTIONS[name].methods:
            reason = f": {OPTIONS[name].refusal}" * bool(OPTIONS[name].refusal)
            raise TypeError(
                f"{name}= has no meaning for method={method!r}{reason}. "
                f"Leave it out, or use method={OPTIONS[name].methods[0]!r}."
            )


_TYPES = {
    bool: (bool, "boolean"),
    int: (numbers.Integral, "integer"),
    float: (numbers.Real, "number"),
    str: (str, "string"),
}


def check_type(method: str, name: str, value: Any) -> None:
    option = OPTIONS[name]
    kinds = get_args(option.kind) or (option.kind,)
    types = tuple(_TYPES[kind][0] for kind in kinds)
    for item in as_list(value) if method in option.lists else [value]:
        if not (bool in kinds if isinstance(item, bool) else isinstance(item, types)):
            expected = _TYPES[kinds[0]][1]
            about = re.sub(r"--(\w+)", r"\1=", option.help)  # The help names flags.
            raise TypeError(f"{name}={value!r} should be a valid {expected}. {about}")
