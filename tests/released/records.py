"""What the release gave, as JSON, and whether it is still given."""

import json
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def read(name):
    return json.loads((HERE / f"{name}.json").read_text(encoding="utf-8"))


def plain(value):
    """As JSON holds it. Dates become text to the second, and floats keep twelve digits."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if np.ndim(value):
        return [plain(item) for item in np.asarray(value)]
    value = np.asarray(value)[()]
    if isinstance(value, np.datetime64):
        return str(value.astype("M8[s]"))
    if hasattr(value, "isoformat"):
        return value.isoformat()
    value = value.item() if isinstance(value, np.generic) else value
    return float(f"{value:.12g}") if isinstance(value, float) else value


def columns(table):
    return plain({name: column.to_numpy() for name, column in table.items()})


def assert_kept(now, released, where="", ordered=True):
    """All that was released is there, in its order. A mapping may have gained entries."""
    if isinstance(released, dict):
        assert not (gone := [key for key in released if key not in now]), f"{where} lost {gone}"
        order = [key for key in now if key in released]
        assert not ordered or order == list(released), f"{where} changed its order to {order}"
        for key, value in released.items():
            assert_kept(now[key], value, f"{where}/{key}", ordered and key != "attrs")
    elif np.asarray(released).dtype.kind == "f":
        assert np.shape(now) == np.shape(released), f"{where} has shape {np.shape(now)}"
        np.testing.assert_allclose(now, released, rtol=1e-7, atol=1e-9, err_msg=where)
    else:
        assert now == released, f"{where} was {released!r} and is {now!r}"


def assert_table_kept(now, released):
    """Of two mappings of columns. New columns come last."""
    assert list(now)[: len(released)] == list(released)
    assert_kept(now, released)
