"""How many series have each status and hint, and how many jumps there are.

Each task leaves the counts of its blocks, so that the end of a job need not read them all again.
"""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.model import HINTS
from ..cube.layout import PATH, STATUS_MEANINGS, declared_name
from ..cube.result import ResultLayout
from ..io.locations import Location, for_each
from .blocks import Blocks, Region, name_of

AT_SITE, _MOST_SITES = "at ", 32
"""The counts also have the jumps at the busiest few sites of each part, as in "at 17"."""

STEP_NEAR = "step "
"""And the series by their `smallest_step`, to two digits, as in "step 0.052"."""


def counts_of(variables: Mapping[Any, xr.Variable]) -> Counter[str]:
    """Of a result's variables, by their declared names. A path counts by its first fit."""
    status = variables["status"].isel({PATH: 0}, missing_dims="ignore").values
    counts = dict(zip(STATUS_MEANINGS, np.bincount(status.ravel()), strict=False))
    n_jumps = variables["n_jumps"].values.clip(min=0)
    counts |= {"jumps": n_jumps.sum(), "with_jumps": np.count_nonzero(n_jumps)}
    if "jump_index" in variables and PATH not in variables["jump_index"].dims:
        index = variables["jump_index"].values
        at = Counter(dict(zip(*np.unique(index[index >= 0], return_counts=True), strict=True)))
        counts |= {f"{AT_SITE}{site}": count for site, count in at.most_common(_MOST_SITES)}
    if "cv_on_edge" in variables:
        counts["on_edge"] = variables["cv_on_edge"].values.sum()
    if "smallest_step" in variables:
        steps = variables["smallest_step"].values
        units = 10.0 ** (np.floor(np.log10(steps := steps[(steps > 0) & (steps < np.inf)])) - 1)
        near = np.unique(np.round(steps / units) * units, return_counts=True)
        counts |= {f"{STEP_NEAR}{step:.2g}": n for step, n in zip(*near, strict=True)}
    if "hints" in variables:
        masks = variables["hints"].values.astype(np.int16)  # Older stores have int8.
        counts |= {key: np.count_nonzero(masks & hint.mask) for key, hint in HINTS.items()}
    return Counter({name: int(count) for name, count in counts.items()})


def count(result: xr.Dataset, regions: Any = None) -> Counter[str]:
    """By reading the result, or some regions of it."""
    if regions is None:
        regions = ResultLayout(result).regions(result.isel({PATH: 0}, missing_dims="ignore"))
    counted = ("status", "n_jumps", "jump_index", "cv_on_edge", "hints", "smallest_step")
    wanted = {
        own: result.variables[name] for name in result if (own := declared_name(name)) in counted
    }
    parts = (
        {name: each.isel(region, missing_dims="ignore") for name, each in wanted.items()}
        for region in regions
    )
    return sum(map(counts_of, parts), Counter())


def save_counts(folder: Location, regions: Sequence[Region], counts: Counter[str]) -> None:
    names = list(map(name_of, regions))
    (folder / f"{names[0]}.json").write(json.dumps({"blocks": names, "counts": counts}).encode())


def saved_counts(folder: Location) -> tuple[Counter[str], set[str]]:
    """What the tasks have left, and the names of the blocks that it covers.

    A task that was cut short has left nothing, and one that ran again may overlap another.
    """
    files = [file for file in folder.children() if file.name.endswith(".json")]
    total, counted = Counter[str](), set[str]()
    for content in filter(None, for_each(Location.read, files)):
        if counted.isdisjoint((saved := json.loads(content))["blocks"]):
            total.update(saved["counts"])
            counted.update(saved["blocks"])
    return total, counted


def final_counts(folder: Location, blocks: Blocks, result: xr.Dataset) -> Counter[str]:
    total, counted = saved_counts(folder)
    if 2 * len(counted) < len(blocks):
        return count(result)
    return total + count(result, (region for region in blocks if name_of(region) not in counted))
