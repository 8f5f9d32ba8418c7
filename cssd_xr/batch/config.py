"""Jobs described in TOML files."""

import tomllib
from datetime import date
from pathlib import Path
from typing import Any

from .options import as_list, check_names, check_type


def read_config(path: str | Path) -> dict[str, Any]:
    """The arguments of `run`, with their names and types checked."""
    try:
        options = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        job = {key: options.pop(key) for key in ("source", "output", "method") if key in options}
        method = job.get("method", "fit")
        check_names(method, options)
        if "known_jumps" in options:  # TOML has dates of its own.
            sites = as_list(options["known_jumps"])
            options["known_jumps"] = [
                at.isoformat() if isinstance(at, date) else at for at in sites
            ]
        for name, value in options.items():
            check_type(method, name, value)
        for key, paths in ("source", as_list(job.get("source"))), ("output", [job.get("output")]):
            if not paths or not all(isinstance(each, str) for each in paths):
                raise ValueError(f'{key} must be given as a path or URL: {key} = "..."')
    except UnicodeDecodeError:
        raise ValueError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
    return job | options
