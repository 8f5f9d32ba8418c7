"""A store's contents in a few lines."""

import logging
import math
from collections import Counter
from typing import Any

import click
import xarray as xr

from ..batch.store.counts import count
from ..batch.store.store import open_result, read_manifest
from ..labelled.evaluation import CURVES
from ..labelled.layout import JUMP, STATUS_MEANINGS
from ..labelled.result import Layout
from ..readers.locations import Location
from ..series.hints import HINTS

logger = logging.getLogger("cssd_xr")


def print_summary(output: str, counts: Counter[str], seconds: float) -> None:
    click.echo(f"Finished {output} in {seconds:.1f} s.")
    _print_rows(_outcome(open_result(Location.of(output), chunked=False), counts))


def print_info(store: str) -> None:
    root = Location.of(store)
    result, manifest = open_result(root, chunked=False), read_manifest(root)
    settings = manifest["settings"] if manifest else Layout(result).settings
    given = [f"{name}={_text(value)}" for name, value in settings.items() if value is not None]
    counts = count(result)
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


def warn_if_unfinished(result: xr.Dataset) -> None:
    if missing := count(result[["status", "n_jumps"]])["not_computed"]:
        logger.warning("%s series are not computed yet. Resume the job.", f"{missing:,}")


def _outcome(result: xr.Dataset, counts: Counter[str]) -> dict[str, str]:
    found = [
        f"{counts[name]:,} {name.replace('_', ' ')}" for name in STATUS_MEANINGS if counts[name]
    ]
    rows = {"series": ", ".join(found) or "none"}
    if "path" not in result.dims:
        rows["jumps"] = f"{counts['jumps']:,} in {counts['with_jumps']:,} series"
    for name, hint in HINTS.items():
        if counts[name]:
            rows[name] = f"hint in {counts[name]:,} series: {hint.advice}"
    if on_edge := counts["on_edge"]:
        rows["grid"] = f"{on_edge:,} series chose a point on its edge; a wider one may do better"
    if counts["more_jumps_than_slots"] and JUMP in result.dims and not set(CURVES) <= set(result):
        logger.warning(
            "Without the curves, only the %d largest jumps of a series are stored. "
            "Raise --jump-slots to keep them all.",
            result.sizes[JUMP],
        )
    return rows


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _print_rows(rows: dict[str, str]) -> None:
    for name, text in rows.items():
        click.echo(click.wrap_text(text, 100, f"  {name:<11}", " " * 13))
