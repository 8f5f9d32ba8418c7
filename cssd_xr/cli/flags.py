"""The job's options and the filters as the command line takes them: flags, or keys in TOML."""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, get_args

import click

from ..options.table import (
    FILTERS,
    NEIGHBOURS,
    OPTIONS,
    Option,
    Section,
    as_list,
    check_names,
    check_type,
    with_texts,
)

_METAVARS = {int: "INTEGER", float: "NUMBER", str: "TEXT"}


class Value(click.ParamType):
    """The first of an option's types that the text can be read as."""

    def __init__(self, option: Option, several: bool) -> None:
        self.kinds = [kind for kind in get_args(option.kind) or [option.kind] if kind is not bool]
        self.several = several
        self.name = "|".join(_METAVARS[kind] for kind in self.kinds) + ",..." * several

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if self.several:
            return [self._read(item.strip()) for item in value.split(",")]
        return self._read(value)

    def _read(self, text: str) -> Any:
        for kind in self.kinds:
            with contextlib.suppress(ValueError):
                return kind(text)
        hint = " To compare several values, use cssd-xr cv." if "," in text else ""
        raise click.BadParameter(
            f"{text!r} is not {'a whole' if int in self.kinds else 'a'} number.{hint}"
        )


def flags(
    method: str, *sections: Section, lists: Collection[str] = (), without: Collection[str] = ()
) -> Callable[[click.Command], click.Command]:
    """Give a command the options of a method, or only those in some sections.

    Those named in `lists` take several values too.
    """

    def add(command: click.Command) -> click.Command:
        command.params += [
            _flag(name, option, method, name in lists)
            for name, option in OPTIONS.items()
            if (method in option.methods or option.refusal)
            and name not in without
            and (not sections or option.section in sections)
        ]
        if any(param.name == "common" for param in command.params):
            _add_neighbours(command, hidden=method != "fit" or command.name != "fit")
        return command

    return add


def _add_neighbours(command: click.Command, hidden: bool) -> None:
    """`--common` is a switch, so its third value has a flag of its own."""
    text = "With --pool: judge each series against the corrected series that are most like it."
    command.params.append(click.Option([f"--{NEIGHBOURS}"], is_flag=True, help=text, hidden=hidden))
    callback: Any = command.callback

    def with_common(*, neighbours: bool, common: bool | None, **others: Any) -> Any:
        if neighbours and common is False:
            raise click.UsageError("--neighbours and --no-common contradict each other. Give one.")
        return callback(**others, common=NEIGHBOURS if neighbours else common)

    command.callback = with_common


def _flag(name: str, option: Option, method: str, listed: bool) -> click.Option:
    flag = name.replace("_", "-")
    if option.kind is bool or name == "common":
        spelling = f"--{flag}/--no-{flag}" if option.default is not None else f"--{flag}"
        return click.Option([spelling], is_flag=True, default=None, help=option.help)
    value = Value(option, listed or method in option.lists)
    how: Any = {"type": value, "metavar": value.name, "required": name == "dim"}
    if name == "index":  # A formula may hold commas.
        how = {"metavar": "NAME=FORMULA", "multiple": True, "callback": _given}
    elif name == "period" or listed:
        # `period` was released with one value, where a second flag replaces the first.
        how |= {"callback": _single}
    elif value.several:
        how |= {"multiple": True, "callback": _joined}
    return click.Option([f"--{flag}"], hidden=method not in option.methods, help=option.help, **how)


def _single(_context: click.Context, _flag: click.Parameter, items: Any) -> Any:
    return items[0] if items and len(items) == 1 else items


def _given(_context: click.Context, _flag: click.Parameter, items: Any) -> Any:
    return list(items) or None


def _joined(_context: click.Context, _flag: click.Parameter, lists: Any) -> list[Any] | None:
    """``--var a,b`` and ``--var a --var b`` are the same."""
    return [item for items in lists for item in items] or None


def _ends(_context: click.Context, _flag: click.Parameter, text: str | None) -> Any:
    if text is not None and text.count(",") != 1:
        raise click.BadParameter(
            f"{text!r} needs one comma, as in 2019-01-01,2020-06-30 or 2019-01-01, for no end"
        )
    return None if text is None else [end.strip() or None for end in text.split(",")]


_FILTER_VALUES = {
    "direction": (click.Choice(["down", "up"]), None),
    "min_change": (Value(FILTERS["min_change"], several=False), "SIZE"),
    "between": (str, "START,END"),
    "max_pvalue": (click.FloatRange(0, 1), None),
    "min_patch": (click.IntRange(1), "PIXELS"),
}


def filter_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command's function the flags of the filters, which it takes as `filters`."""

    @functools.wraps(command)
    def filtered(**arguments: Any) -> None:
        from ..core.filters import read_filters

        given = {name: value for name in FILTERS if (value := arguments.pop(name)) is not None}
        stored = _filters_in(file) if (file := arguments.pop("filters")) else {}
        command(**arguments, filters=read_filters(stored | given))

    text = "Take the filters from the table [filters] of this file; flags take precedence."
    file = click.Path(exists=True, dir_okay=False)
    click.option("--filters", metavar="FILE.toml", type=file, help=text)(filtered)
    for name in reversed(FILTERS):
        filter_flag(name)(filtered)
    return filtered


def filter_flag(name: str, several: bool = False) -> Any:
    option, (kind, metavar) = FILTERS[name], _FILTER_VALUES[name]
    kind = Value(option, several) if several else kind
    callback = _ends if name == "between" else _single if several else None
    flag = f"--{name.replace('_', '-')}"
    return click.option(flag, type=kind, metavar=metavar, callback=callback, help=option.help)


# Config files.


@contextlib.contextmanager
def _reading(path: str) -> Iterator[dict[str, Any]]:
    """The file's keys. What is wrong with them is said with its name."""
    import tomllib

    try:
        yield tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except UnicodeDecodeError:
        raise ValueError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def read_config(path: str) -> dict[str, Any]:
    """The arguments of `run`, with their names and types checked."""
    with _reading(path) as options:
        job = {key: options.pop(key) for key in ("source", "output", "method") if key in options}
        method = job.get("method", "fit")
        options.pop("filters", None)
        check_names(method, options)
        if "known_jumps" in options:  # TOML has dates of its own.
            sites = as_list(options["known_jumps"])
            options["known_jumps"] = [
                at.isoformat() if isinstance(at, date) else at for at in sites
            ]
        options = with_texts(options)
        for name, value in options.items():
            check_type(method, name, value)
        for key, paths in ("source", as_list(job.get("source"))), ("output", [job.get("output")]):
            if not paths or not all(isinstance(each, str) for each in paths):
                raise ValueError(f'{key} must be given as a path or URL: {key} = "..."')
    return job | options


def _filters_in(path: str) -> dict[str, Any]:
    """The table ``[filters]``, checked."""
    from ..core.filters import read_filters

    with _reading(path) as options:
        if not isinstance(filters := options.get("filters"), dict):
            raise ValueError("there is no table [filters]. Add one, as cssd-xr learn writes it.")
        read_filters(filters)
    return filters


def config_text(heading: Sequence[str], job: Mapping[str, Any], filters: Mapping[str, Any]) -> str:
    """A config file, in which each option is explained."""
    lines = [f"# {line}".rstrip() for line in heading]
    for name, value in job.items():
        lines += ["", f"# {OPTIONS[name].help}"] if name in OPTIONS else [""] * (name == "source")
        lines += [f"{name} = {_as_toml(value)}"]
    lines += ["", "# Which of the jumps count. The job itself stores them all.", "[filters]"]
    lines += [f"{name} = {_as_toml(value)}" for name, value in filters.items()]
    return "\n".join(lines) + "\n"


def _as_toml(value: Any) -> str:
    import json

    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps("" if value is None else value, ensure_ascii=False)
