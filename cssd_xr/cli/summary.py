"""A store's contents in a few lines."""

import logging
import math
from typing import Any

import click
import dask
import xarray as xr

from ..batch.store import open_result, read_manifest
from ..labelled.evaluation import CURVES
from ..labelled.layout import JUMP, STATUS_MEANINGS
from ..labelled.result import Layout
from ..readers.locations import Location
from ..series.hints import HINTS

logger = logging.getLogger("cssd_xr")


def print_summary(result: xr.Dataset, output: str, seconds: float) -> None:
    click.echo(f"Finished {output} in {seconds:.1f} s.")
    _print_rows(_outcome(result, count_statuses(result)))


def print_info(store: str) -> None:
    root = Location.of(store)
    result, manifest = open_result(root), read_manifest(root)
    settings = manifest["settings"] if manifest else Layout(result).settings
    given = [f"{name}={_text(value)}" for name, value in settings.items() if value is not None]
    counts = count_statuses(result)
    total = max(result["status"].size, 1)
    rows = {"sizes": ", ".join(f"{dim}={size:,}" for dim, size in result.sizes.items())}
    rows |= {"variables": ", ".join(sorted(map(str, result))), "settings": ", ".join(given)}
    if manifest and (source := manifest["source"]):
        rows = {"input": source[0] + f" and {len(source) - 1} more" * (len(source) > 1)} | rows
    done = total - counts["not_computed"]
    rows["progress"] = (
        f"{math.floor(100 * done / total)}% done; the job's command resumes it"
        if counts["not_computed"]
        else "finished"
    )
    click.echo(store)
    _print_rows(rows | _outcome(result, counts))


def count_statuses(result: xr.Dataset) -> dict[str, int]:
    """How many series have each status. A path counts by its first fit."""
    status = result["status"].isel(path=0, missing_dims="ignore").chunk().data
    counts = dask.compute([(status == flag).sum() for flag in range(len(STATUS_MEANINGS))])[0]
    return dict(zip(STATUS_MEANINGS, map(int, counts), strict=True))


def warn_if_unfinished(result: xr.Dataset) -> None:
    if missing := count_statuses(result)["not_computed"]:
        logger.warning("%s series are not computed yet. Resume the job.", f"{missing:,}")


def _outcome(result: xr.Dataset, counts: dict[str, int]) -> dict[str, str]:
    found = [f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count]
    rows = {"series": ", ".join(found) or "none"}
    if "path" not in result.dims:
        n_jumps = result["n_jumps"].clip(min=0)
        jumps, series = dask.compute(n_jumps.sum(), (n_jumps > 0).sum())
        rows["jumps"] = f"{int(jumps):,} in {int(series):,} series"
    rows |= _hints(result)
    if "cv_on_edge" in result and (on_edge := int(result["cv_on_edge"].sum())):
        rows["grid"] = f"{on_edge:,} series chose a point on its edge; a wider one may do better"
    if counts["more_jumps_than_slots"] and JUMP in result.dims and not set(CURVES) <= set(result):
        logger.warning(
            "Without the curves, only the %d largest jumps of a series are stored. "
            "Raise --jump-slots to keep them all.",
            result.sizes[JUMP],
        )
    return rows


def _hints(result: xr.Dataset) -> dict[str, str]:
    """A row for each hint that some series has, with the remedy."""
    if (masks := Layout(result).find("hints")) is None:
        return {}
    counts = dask.compute([((masks.data & hint.mask) != 0).sum() for hint in HINTS.values()])[0]
    return {
        name: f"hint in {int(count):,} series: {hint.advice}"
        for (name, hint), count in zip(HINTS.items(), counts, strict=True)
        if count
    }


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _print_rows(rows: dict[str, str]) -> None:
    for name, text in rows.items():
        click.echo(click.wrap_text(text, 100, f"  {name:<11}", " " * 13))
