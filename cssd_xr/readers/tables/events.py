"""Read a list of events: a site in each row, and the labels of the series that it belongs to."""

from collections.abc import Sequence

import numpy as np

from cssd_xr.readers.tables.decoding import decode
from cssd_xr.readers.tables.delimited import read_delimited
from cssd_xr.readers.tables.files import read_bytes
from cssd_xr.readers.tables.numbers import Numbers
from cssd_xr.readers.tables.parquet import PARQUET_SIGNATURE, read_parquet
from cssd_xr.readers.tables.sites import read_sites, rows_with_sites
from cssd_xr.readers.tables.table import NoSuchColumn, Table, fold


def read_events(
    path: str, site_names: Sequence[str], label_names: Sequence[str], as_text: bool = False
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return those of `label_names` that the table has, as text, and its sites.

    The sites are the first of `site_names` that it has: numbers or dates, or else text.

    Examples
    --------
    >>> import fsspec
    >>> fsspec.filesystem("memory").pipe("log.csv", b"Station;Date\\nA;24.12.2020")
    >>> labels, sites = read_events("memory://log.csv", ["time", "date"], ["station", "file"])
    >>> labels["station"].tolist(), str(sites.astype("M8[D]")[0])
    (['A'], '2020-12-24')
    """
    table, column = _with_sites(path, site_names)
    if not len(table.lines):
        raise ValueError(f"{path}: there are no rows under the header; fill it or leave it out")
    table, header = rows_with_sites(table, column), set(map(fold, table.columns))
    columns = {name: table.find(name) for name in label_names if fold(name) in header}

    def text(column: str) -> np.ndarray:
        return np.array(table.as_text(column).columns[column].to_pylist(), str)

    numbers = Numbers(table, None, list(columns.values()))
    sites = text(column) if as_text else read_sites(numbers, column, None)
    return {name: text(column) for name, column in columns.items()}, sites


def _with_sites(path: str, names: Sequence[str]) -> tuple[Table, str]:
    content, errors = read_bytes(path), []
    is_parquet = content.startswith(PARQUET_SIGNATURE) and b"\0" in content
    text = "" if is_parquet else decode(path, content, None)
    for name in names:
        try:
            table = (
                read_parquet(path, content)
                if is_parquet
                else read_delimited(path, text, name, None)
            )
            return table, table.find(name)
        except NoSuchColumn as error:
            errors.append(error)
    raise errors[0]
