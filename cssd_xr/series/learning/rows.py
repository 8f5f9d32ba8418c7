"""The grid that `learn` searches. A row is one kind of fit, at many prices of a jump."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compiler.arrays import Floats
from ..axis import Axis
from ..filters import DIRECTIONS, read_filters
from ..parameters import read_grid
from ..settings import AUTO, BEAM, MODELS, check_choice, read_settings

PENALTIES = 6, 9, 13, 20, 30, 45, 70, 110, 180, 300, 600, 1500, 5000, 20_000
FALSE_ALARMS = 0.9, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-12, 1e-18, 1e-28, 1e-45, 1e-75
CHANGES = 1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16, 32, 64, 128
"""The values of `min_change`, in noise levels."""

N_BANDWIDTHS, WIDEST = 5, 256
"""The bandwidths reach from one gap to a quarter of a typical series, or to this many gaps."""

MIN_SIZES = 3, 24

LISTS = "model", "bandwidth", "penalty", "false_alarm", "min_change"
"""The keywords for which a list replaces that part of the grid."""

_PRICES = "penalty", "false_alarm", "gamma", "n_jumps"


class Typical(NamedTuple):
    """Of the labelled series."""

    gap: float
    n_valid: float
    noise: float  # of the first component


class Row(NamedTuple):
    keywords: dict[str, Any]  # besides those that the caller has fixed
    price: str | None = None  # the keyword that varies along it
    prices: tuple[float, ...] = (np.nan,)

    def at(self, column: int) -> dict[str, Any]:
        return self.keywords | ({} if self.price is None else {self.price: self.prices[column]})


def split_lists(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The keywords that are fixed, and the lists of those that are to be tried."""
    fixed, lists = {}, {}
    for name, value in given.items():
        if name in LISTS and np.ndim(value):
            if hasattr(value, "dims") or not len(value):
                raise ValueError(f"In learn, {name} must be one value or a list of some to try.")
            lists[name] = list(value)
        elif value is not None:
            fixed[name] = value
    return fixed, lists


def read_lists(given: Mapping[str, list[Any]], axis: Axis) -> dict[str, list[Any]]:
    """Checked, with lengths as numbers, and with prices from loose to strict."""
    lists = dict(given)
    for model in lists.get("model", ()):
        check_choice("model", model, MODELS)
    for least in lists.get("min_change", ()):
        read_filters({"min_change": least})
    for name in lists.keys() - {"model", "min_change"}:
        values = set(read_grid(name, lists[name], axis.is_time).tolist())
        lists[name] = sorted(values, reverse=name == "false_alarm")
    return lists


def rounded(value: float) -> float:
    return float(f"{value:.2g}")


def list_rows(
    fixed: Mapping[str, Any],
    lists: Mapping[str, list[Any]],
    typical: Typical,
    axis: Axis,
    n_components: int,
) -> list[Row]:
    """The first is the default. Those that the `fixed` keywords rule out or repeat are left out."""
    rows: list[Row] = []
    for row in _every_row(fixed, lists, typical, n_components):
        row = row._replace(keywords={k: v for k, v in row.keywords.items() if k not in fixed})
        row = Row(row.keywords) if fixed.keys() & _PRICES else row
        try:
            read_settings(axis, n_components, fixed | row.at(0), is_fit=True)  # type: ignore[operator]
        except ValueError:
            continue
        rows += [row] * (row not in rows)
    return rows


def _every_row(
    fixed: Mapping[str, Any], lists: Mapping[str, list[Any]], typical: Typical, n_components: int
) -> Iterator[Row]:
    widest = np.clip(typical.n_valid / 4, 2, WIDEST)
    usual = [rounded(each) for each in typical.gap * np.geomspace(1, widest, N_BANDWIDTHS)]
    models = [fixed["model"]] if "model" in fixed else lists.get("model", MODELS)
    lines = [{"model": model} for model in models if model != "spline"]
    splines = [{"bandwidth": h} for h in lists.get("bandwidth", usual) if "spline" in models]
    chosen: list[dict[str, Any]] = [{}] * ("spline" in models and "bandwidth" not in lists)
    penalties = "penalty", tuple(map(float, lists.get("penalty", PENALTIES)))
    alarms = "false_alarm", tuple(lists.get("false_alarm", FALSE_ALARMS))
    by_penalty = "penalty" in lists or "false_alarm" not in lists
    by_alarm = "false_alarm" in lists or "penalty" not in lists

    yield Row({})
    yield Row({"pool": True})
    variants: list[dict[str, Any]] = [{"period": AUTO}, {"local_noise": False}]
    variants += [{"min_size": size} for size in MIN_SIZES if typical.n_valid > 12 * size]
    variants *= bool(chosen)
    for shape in *chosen, *variants, *lines, *splines[:: 1 if "bandwidth" in lists else 2]:
        yield Row(shape, *alarms) if by_alarm else Row(shape | {"algorithm": BEAM}, *penalties)
    for shape in (*chosen, *(each for each in lines if each["model"] == "constant")) * by_alarm:
        yield Row({"pool": True} | shape, *alarms)
    noises: list[dict[str, Any]] = [{}, {"robust": True, "local_noise": True}]
    if n_components == 1 and not fixed.get("pool") and typical.noise > 0:
        noises += [{"delta": rounded(typical.noise)}]
    for noise in noises * by_penalty:
        yield from (Row(shape | noise, *penalties) for shape in (*splines, *lines))


def list_filters(
    fixed: Mapping[str, Any], lists: Mapping[str, list[Any]], typical: Typical
) -> tuple[list[str | None], list[float | None]]:
    """The directions and the least changes. The first of each is the default's."""
    usual = [rounded(typical.noise * factor) for factor in CHANGES if typical.noise > 0]
    changes = [None, *sorted({float(each) for each in lists.get("min_change", usual) if each})]
    return (
        [fixed["direction"]] if "direction" in fixed else [None, *DIRECTIONS],
        [fixed["min_change"]] if "min_change" in fixed else changes,
    )


def as_filters(directions: list[str | None], changes: list[float | None]) -> Floats:
    """Every pair of them, as `match_block` takes it."""
    signs = {None: 0, "down": -1, "up": 1}
    return np.array([(signs[way], least or 0) for way in directions for least in changes], float)
