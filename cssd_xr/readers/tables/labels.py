"""What labels the series: their ids, and the columns that are constant within each."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from cssd_xr.conventions.labels import AUXILIARY
from cssd_xr.readers.tables.numbers import Numbers
from cssd_xr.readers.tables.table import Table, first_true, fold, logger

_RESERVED = ("variable", "zarr.json", "_cssd_xr")
_TRIED_FIRST = 1000


def read_ids(table: Table, column: str) -> pa.Array:
    ids = table.as_text(column).columns[column]
    empty = first_true(pc.equal(ids, ""))
    if empty >= 0:
        raise ValueError(f"{table.describe(column, empty)} is no id; fill it in or delete the row")
    return ids


def numbered(ids: Sequence[pa.Array]) -> tuple[np.ndarray, list[str]]:
    """Return each row's series, and their ids. Those that differ only in Unicode form are one."""
    encoded = pa.chunked_array(ids).dictionary_encode().combine_chunks()
    spellings: dict[str, list[int]] = defaultdict(list)
    written = encoded.dictionary.to_pylist()
    for code, text in enumerate(written):
        spellings[normalize("NFC", text)].append(code)
    merged = np.empty(len(written), np.int32)
    for number, codes in enumerate(spellings.values()):
        merged[codes] = number
    labels = [written[codes[0]] if len(codes) == 1 else text for text, codes in spellings.items()]
    _report_lookalikes(labels)
    return merged[encoded.indices.to_numpy()], labels


def _report_lookalikes(labels: Sequence[str]) -> None:
    first: dict[str, str] = {}
    pairs = [(first.setdefault(fold(label).replace(" ", ""), label), label) for label in labels]
    if alike := [pair for pair in pairs if pair[0] != pair[1]]:
        logger.warning(
            "The ids %r and %r differ only in case or spaces, and are two series (%d such in all); "
            "spell them alike if they are one",
            *(*alike[0], len(alike)),
        )


def is_constant(table: Table, column: str, ids: pa.Array | None) -> bool:
    """Tell whether each series has one value in a column, blanks aside, and any has one at all."""
    cells = table.cells(column) if table.is_text(column) else table.columns[column]
    if cells.null_count == len(cells) or pa.types.is_nested(cells.type):
        return False
    for rows in slice(_TRIED_FIRST), slice(None):
        pairs = pa.table({"cell": cells[rows]} | ({} if ids is None else {"id": ids[rows]}))
        pairs = pairs.drop_null()
        distinct = pairs.group_by(pairs.column_names).aggregate([])
        if len(distinct) > (1 if ids is None else len(pc.unique(distinct["id"]))):
            return False
    return True


def read_labels(numbers: Numbers, column: str) -> np.ndarray:
    """Return a column as numbers if that loses nothing, and else as text with None for blanks."""
    table = numbers.table
    if not table.is_text(column):
        return table.columns[column].to_numpy(zero_copy_only=False)
    cells = table.cells(column)
    is_code = pc.any(pc.match_substring_regex(cells, r"^0\d|^\d{16,}$")).as_py()
    if not is_code and numbers.is_numeric(column):
        try:
            return numbers.exact(column).to_numpy(zero_copy_only=False)
        except ValueError:
            pass
    return cells.to_numpy(zero_copy_only=False)


def per_series(parts: Sequence[np.ndarray], codes: np.ndarray, n_series: int) -> np.ndarray | None:
    """Return each series' one value among the rows of all files, or None if one has several."""
    is_mixed = len({"f" if part.dtype.kind in "fiu" else part.dtype.kind for part in parts}) > 1
    values = np.concatenate([part.astype(object) for part in parts] if is_mixed else parts)
    pairs = pd.DataFrame({"code": codes, "value": values}).dropna().drop_duplicates()
    if pairs["code"].duplicated().any():
        return None
    found = pairs.set_index("code")["value"].reindex(range(n_series))
    if found.dtype.kind in "fiubM":
        return found.to_numpy()
    return np.array(["" if pd.isna(value) else str(value) for value in found], object)


def as_coordinates(
    labels: Mapping[str, Any], dims: Sequence[str], taken: Collection[Any], units: Mapping[str, str]
) -> dict[str, xr.Variable]:
    """Name them so that a store can hold them beside the `taken` names."""
    coordinates = {}
    for column, values in labels.items():
        name = re.sub(r"[/\\]|^(_{2,}|\.+)", "_", column)
        while name in taken or name in coordinates or name in _RESERVED:
            name += "_"
        attributes: dict[str, Any] = {AUXILIARY: 1}
        attributes |= {"units": units[column]} if column in units else {}
        coordinates[name] = xr.Variable(dims, values if dims else values[0], attributes)
    return coordinates
