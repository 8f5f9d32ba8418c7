"""Opening the files of a job as its options ask."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ..readers.locations import Location
from ..readers.sources import are_tables, open_arrays, open_tables
from .options import as_list, section


def open_files(
    files: Sequence[Location], options: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The data, and the options in terms of its dimensions and variables."""
    if are_tables(files):
        return _open_tables(files, options)
    refuse_table_options(options)
    return open_arrays(files, dim=options["dim"]), dict(options)


def refuse_table_options(options: Mapping[str, Any]) -> None:
    for name in section(options, "table"):
        raise ValueError(f"{name} applies to tables, and this input is none. Leave it out.")


def _open_tables(
    files: Sequence[Location], options: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    if "x" in options:
        raise ValueError("In a table, --dim names the column of sites. Leave out --x.")
    dim, var = options["dim"], as_list(options.get("var"))
    extra = [options[name] for name in ("delta", "folds") if isinstance(options.get(name), str)]
    data = open_tables(files, dim=dim, var=var, extra=extra, **section(options, "table"))
    if len(files) == 1 and "series" not in options and options.get("shared_jumps"):
        data = data["value"].to_dataset("series").assign({name: data[name] for name in extra})
    sites = {} if dim in data.dims else {"dim": data[dim].dims[-1], "x": dim}
    return data, {**options, **sites, "var": [name for name in data if name not in extra]}
