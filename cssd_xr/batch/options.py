"""The names that flags, config keys and the keywords of `run` share. Imports nothing slow."""

import difflib
import os
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from ..keywords import ALL, KEYWORDS, POOLING

METHODS = {"fit": "fit", "cv": "cross_validate", "path": "path"}
"""Each kind of job, and the accessor's method that it runs."""

Section = Literal["input", "table", "model", "store", "running"]


class Option(NamedTuple):
    section: Section  # "model" goes to the accessor, and "running" cannot change a result
    kind: Any  # of one value
    help: str
    methods: tuple[str, ...] = ALL  # that take it
    lists: tuple[str, ...] = ()  # the methods that take several values
    refusal: str = ""  # why the other methods do not take it


_CV, _PATH = ("cv",), ("path",)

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
    "x": Option("model", str, "The coordinate that holds the sites, if not that of the dimension."),
    "vector_dim": Option("model", str, "A dimension of components that share their jumps."),
    **{
        name: Option(
            "model", keyword.kind, keyword.help, keyword.methods, keyword.lists, keyword.refusal
        )
        for name, keyword in (KEYWORDS | POOLING).items()
    },
    "folds": Option("model", int | str, "A count (5), or a variable or column of labels.", _CV),
    "loss": Option("model", str, "capped (default), squared or absolute.", _CV),
    "seed": Option("model", int, "Seed of the random folds (0).", _CV),
    "search": Option("model", str, "grid (default) or anneal.", _CV),
    "jump_slots": Option("model", int, "Length of the jump dimension (16)."),
    "path_slots": Option("model", int, "The most fits kept for a range of prices (32).", _PATH),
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
    "progress": Option("running", bool, "Whether to show progress."),
}


def section(options: Mapping[str, Any], *sections: Section) -> dict[str, Any]:
    return {name: value for name, value in options.items() if OPTIONS[name].section in sections}


def as_list(value: Any) -> list[Any]:
    """The values of an option that may hold none, one or several."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def check_options(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that have a value. The accessor checks those of the model."""
    check_names(method, given)
    options = {name: value for name, value in given.items() if value is not None}
    if isinstance(options.get("dates"), os.PathLike):
        options["dates"] = os.fspath(options["dates"])
    for name in options.keys() & {"nodata", "mask_values", "mask_bits", "bounds"}:
        options[name] = [_builtin(item) for item in as_list(_builtin(options[name]))]
    if "dates_between" in options:
        options["dates_between"] = as_texts(options["dates_between"])
    if "dim" not in options:
        raise ValueError("dim is missing. Name the dimension or column along which series run.")
    for name, value in options.items():
        if OPTIONS[name].section != "model":
            check_type(method, name, value)
    for name in "block_size", "threads", "workers":
        if options.get(name, 1) < 1:
            raise ValueError(f"{name}={options[name]} is out of range: it must be at least 1.")
    if "scheduler" in options and options.keys() & {"workers", "threads"}:
        raise ValueError("A scheduler brings its own workers. Leave out --workers and --threads.")
    return options


def as_texts(sites: Any) -> list[str]:
    """An open end is empty."""
    return ["" if site is None else str(site) for site in as_list(sites)]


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
                f"{name} has no meaning for method={method!r}{reason}. "
                f"Leave it out, or use method={OPTIONS[name].methods[0]!r}."
            )


def check_type(method: str, name: str, value: Any) -> None:
    import pydantic

    option = OPTIONS[name]
    for item in as_list(value) if method in option.lists else [value]:
        try:
            pydantic.TypeAdapter(option.kind).validate_python(item, strict=True)
        except pydantic.ValidationError as error:
            expected = error.errors()[0]["msg"].removeprefix("Input ")
            raise TypeError(f"{name}={value!r} {expected}. {option.help}") from None
