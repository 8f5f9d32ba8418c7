"""Messages name keywords, as in ``period='auto'``. The command line says ``--period auto``."""

import ast
import re
import shlex
from typing import Any

import click

from ..options.table import NEIGHBOURS

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|[(\[](?:{_QUOTED}|[^()\[\]])*[)\]]|[-+\w.]*\w"
_PARTS = re.compile(
    rf"(?<!\w)(?:{_QUOTED})"  # the user's own text
    rf"|(?<![^\s(])(?P<name>[a-z_]+)(?:=(?P<value>{_VALUE})?)?(?=$|[\s)]|[.,;:](?:$|\s))"
)


def with_flags(message: str, command: click.Command | None) -> str:
    """`message`, with a flag for each keyword that the command has one for.

    A keyword is a name with "=", and perhaps a value. One with an underscore, or one that "was"
    something else in an earlier job, may also stand alone.
    """
    params = [] if command is None else command.params
    flags = {name for each in params for name in (*each.opts, *each.secondary_opts)}

    def respelt(found: re.Match[str]) -> str:
        name, value = found["name"] or "", found["value"]
        flag = "--" + name.replace("_", "-")
        if name == "method" and value and command is not None and command.name != "run":
            return f"cssd-xr {value[1:-1]}"
        is_keyword = "=" in found[0] or message.startswith(" was ", found.end())
        is_keyword |= "_" in name and name != "n_jumps"  # That is a result too.
        return _flag(flag, value, flags) if flag in flags and is_keyword else found[0]

    return _PARTS.sub(respelt, message)


def with_flags_of_fit(advice: str) -> str:
    """For advice on how to fit, whichever command prints it."""
    program: Any = click.get_current_context().find_root().command
    return with_flags(advice, program.commands["fit"])


def _flag(flag: str, text: str | None, flags: set[str]) -> str:
    try:
        value = ast.literal_eval(text or "None")
    except (ValueError, SyntaxError):
        return f"{flag} {text}"
    if value is False:
        return off if (off := f"--no-{flag[2:]}") in flags else f"no {flag}"
    if (flag, value) == ("--common", NEIGHBOURS):
        return f"--{NEIGHBOURS}"
    if value is True or value is None:
        return f"{flag} all" if value and flag == "--pool" else flag
    items = value if isinstance(value, list | tuple) else [value]
    text = ",".join("" if item is None else str(item) for item in items)  # None is an open end.
    return f"{flag} {shlex.quote(text)}"
