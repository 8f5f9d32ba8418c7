"""Jobs, and the filters that go with them, in TOML files."""

import contextlib
import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from ..options.table import OPTIONS, as_formulas, as_list, as_texts, check_names, check_type

FILTERS = "filters"


@contextlib.contextmanager
def _reading(path: str | Path) -> Iterator[dict[str, Any]]:
    """The file's keys. What is wrong with them is said with its name."""
    try:
        yield tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except UnicodeDecodeError:
        raise ValueError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def read_config(path: str | Path) -> dict[str, Any]:
    """The arguments of `run`, with their names and types checked."""
    with _reading(path) as options:
        job = {key: options.pop(key) for key in ("source", "output", "method") if key in options}
        method = job.get("method", "fit")
        options.pop(FILTERS, None)
        check_names(method, options)
        if "known_jumps" in options:  # TOML has dates of its own.
            sites = as_list(options["known_jumps"])
            options["known_jumps"] = [
                at.isoformat() if isinstance(at, date) else at for at in sites
            ]
        if "dates_between" in options:
            options["dates_between"] = as_texts(options["dates_between"])
        if "index" in options:
            options["index"] = as_formulas(options["index"])
        for name, value in options.items():
            check_type(method, name, value)
        for key, paths in ("source", as_list(job.get("source"))), ("output", [job.get("output")]):
            if not paths or not all(isinstance(each, str) for each in paths):
                raise ValueError(f'{key} must be given as a path or URL: {key} = "..."')
    return job | options


def read_filter_table(path: str | Path) -> dict[str, Any]:
    """The table ``[filters]``, checked."""
    from ..core.filters import read_filters

    with _reading(path) as options:
        if not isinstance(filters := options.get(FILTERS), dict):
            raise ValueError("there is no table [filters]. Add one, as cssd-xr learn writes it.")
        read_filters(filters)
    return filters


def config_text(heading: Sequence[str], job: Mapping[str, Any], filters: Mapping[str, Any]) -> str:
    """A config file, in which each option is explained."""
    lines = [f"# {line}".rstrip() for line in heading]
    for name, value in job.items():
        lines += ["", f"# {OPTIONS[name].help}"] if name in OPTIONS else [""] * (name == "source")
        lines += [f"{name} = {_as_toml(value)}"]
    lines += ["", "# Which of the jumps count. The job itself stores them all.", f"[{FILTERS}]"]
    return "\n".join(
        [*lines, *(f"{name} = {_as_toml(each)}" for name, each in filters.items()), ""]
    )


def _as_toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return (
        repr(value)
        if isinstance(value, float)
        else json.dumps("" if value is None else value, ensure_ascii=False)
    )
