"""The job's options and the filters as command-line flags."""

import contextlib
import functools
from collections.abc import Callable, Collection
from typing import Any, get_args

import click

from ..options.table import FILTERS, NEIGHBOURS, OPTIONS, Option, Section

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
    if name == "index":  # A formula may hold commas.
        return click.Option(
            [f"--{flag}"], metavar="NAME=FORMULA", multiple=True, callback=_given, help=option.help
        )
    several = listed or method in option.lists
    value = Value(option, several)
    # `period` was released with one value, where a second flag replaces the first.
    if name == "period" or listed:
        return click.Option(
            [f"--{flag}"], type=value, metavar=value.name, callback=_single, help=option.help
        )
    return click.Option(
        [f"--{flag}"],
        type=value,
        metavar=value.name,
        multiple=several,
        callback=_joined if several else None,
        required=name == "dim",
        hidden=method not in option.methods,
        help=option.help,
    )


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
        from .config import read_filter_table

        given = {name: value for name in FILTERS if (value := arguments.pop(name)) is not None}
        stored = read_filter_table(file) if (file := arguments.pop("filters")) else {}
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
