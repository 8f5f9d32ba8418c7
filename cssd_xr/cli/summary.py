"""A store's contents in a few lines."""

import logging
import math
from collections import Counter
from typing import Any

import click
import numpy as np
import xarray as xr

from ..conventions.coordinates import axes_of
from ..core.model import HINTS
from ..cube.curves import CURVES
from ..cube.layout import JUMP, STATUS_MEANINGS
from ..cube.result import ResultLayout, regions_of
from ..io.locations import Location
from ..jobs.counts import AT_SITE, STEP_NEAR, count
from ..jobs.store import open_result, read_manifest
from ..kernels.monitoring.state import FEWEST
from ..monitor.job import count_alerts
from ..monitor.store import open_state
from ..readers.request import APPLIED
from .spelling import with_flags_of_fit

logger = logging.getLogger("cssd_xr")

ONE_DATE, FEWEST_ON_ONE_DATE, LARGE_RASTER = 0.25, 10, 1000


def print_summary(output: str, counts: Counter[str], seconds: float) -> None:
    click.echo(f"Finished {output} in {seconds:.1f} s.")
    applied = [key.removeprefix(f"{APPLIED} ") for key in counts if key.startswith(APPLIED)]
    rows = _outcome(open_result(Location.of(output), chunked=False), counts)
    print_rows(rows | ({"applied": "; ".join(applied)} if applied else {}))


def print_info(store: str) -> None:
    root = Location.of(store)
    result, manifest = open_result(root, chunked=False), read_manifest(root)
    settings = manifest["settings"] if manifest else ResultLayout(result).settings
    counts = count(result)
    total = max(result["status"].size, 1)
    rows = {"sizes": _sizes(result), "variables": ", ".join(sorted(map(str, result)))}
    rows["settings"] = _listed(settings)
    if manifest and (source := manifest["source"]):
        rows = {"input": source[0] + f" and {len(source) - 1} more" * (len(source) > 1)} | rows
    done = total - counts["not_computed"]
    rows["progress"] = (
        f"{math.floor(100 * done / total)}% done; the job's command resumes it"
        if counts["not_computed"]
        else "finished"
    )
    click.echo(store)
    print_rows(rows | _outcome(result, counts))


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
            rows[name] = f"hint in {counts[name]:,} series: {with_flags_of_fit(hint.advice)}"
    rows |= _smallest_step(result, counts) | _pooling(result, counts)
    if on_edge := counts["on_edge"]:
        rows["grid"] = f"{on_edge:,} series chose a point on its edge; a wider one may do better"
    if counts["more_jumps_than_slots"] and JUMP in result.dims and not set(CURVES) <= set(result):
        logger.warning(
            "Without the curves, only the %d largest jumps of a series are stored. "
            "Raise --jump-slots to keep them all.",
            result.sizes[JUMP],
        )
    return rows


def _smallest_step(result: xr.Dataset, counts: Counter[str]) -> dict[str, str]:
    """What a pool could find at all, so that no jump is not mistaken for no change."""
    near = {
        key.removeprefix(STEP_NEAR): n for key, n in counts.items() if key.startswith(STEP_NEAR)
    }
    if not (ordered := sorted(near, key=float)):
        return {}
    below = np.cumsum([near[step] for step in ordered])
    typical, high = (ordered[np.searchsorted(below, part * below[-1])] for part in (0.5, 0.95))
    size = ResultLayout(result).find("jump_size")
    units = "" if size is None else f" {size.attrs.get('units', '')}".rstrip().removesuffix(" 1")
    return {
        "pool": f"the smallest step that it could find is about {float(typical):g}{units} in a "
        f"typical series, and {float(high):g}{units} or less in 95 % of them"
    }


def _pooling(result: xr.Dataset, counts: Counter[str]) -> dict[str, str]:
    """Where a fit did not pool, the signs that it should."""
    layout, series = ResultLayout(result), result["n_jumps"]
    if "pool" in layout.settings or "cv_on_edge" in result or "path" in result.dims:
        return {}
    sites = result.coords.get(layout.x_name or layout.dim, result[layout.dim])
    at = {int(key.removeprefix(AT_SITE)): n for key, n in counts.items() if key.startswith(AT_SITE)}
    if at and sites.ndim == 1 and "known_jumps" not in layout.settings:
        site = max(at, key=at.__getitem__)
        if at[site] >= max(ONE_DATE * counts["jumps"], FEWEST_ON_ONE_DATE):
            when = str(sites.to_index()[site]).removesuffix(" 00:00:00")
            logger.warning(
                "%d%% of all jumps fall on one date, %s. If that is haze, frost or a new sensor, "
                "--pool all takes out what the series share.",
                *(100 * at[site] / counts["jumps"], when),
            )
    is_priced = layout.settings.keys() & {"penalty", "gamma", "n_jumps"}
    if is_priced or series.size < LARGE_RASTER or not axes_of(series):
        return {}
    return {"pool": "each pixel was judged alone; --pool all judges them against each other"}


def _sizes(data: xr.Dataset | xr.DataArray) -> str:
    return ", ".join(f"{dim}={size:,}" for dim, size in data.sizes.items())


def _listed(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_text(each)}" for name, each in settings.items() if each is not None)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def print_rows(rows: dict[str, str]) -> None:
    for name, text in rows.items():
        click.echo(click.wrap_text(text, 100, f"  {name:<10} ", " " * 13))


def print_update(output: str, counts: Counter[str], seconds: float) -> None:
    if not counts:
        click.echo(f"Nothing is new, and {output} is as it was.")
        return
    click.echo(f"Updated {output} in {seconds:.1f} s.")
    print_rows(_alerts(counts) | {"new": f"{counts['new_alerts']:,} confirmed alerts"})


def print_state(store: str) -> None:
    root = Location.of(store)
    layout, manifest, counts, latest = open_state(root), read_manifest(root), Counter[str](), []
    for region in regions_of(layout.state["status"]):
        counts += count_alerts(part := layout.state.isel(region))
        latest += [part["monitored_until"].to_series().max()]
    rows = {"sizes": _sizes(layout.state["status"])}
    rows["settings"] = _listed(manifest["settings"] if manifest else layout.settings)
    rows["until"] = str(max(latest, default="nothing")).removesuffix(" 00:00:00")
    click.echo(f"{store}, the state of a monitor")
    print_rows(rows | _alerts(counts))


def _alerts(counts: Counter[str]) -> dict[str, str]:
    series = [f"{counts[name]:,} {name}" for name in ("quiet", "provisional", "confirmed")]
    if waiting := counts["waiting"]:
        series += [f"{waiting:,} waiting for {FEWEST} valid samples"]
    return {"series": ", ".join(series), "log": f"{counts['alerts']:,} confirmed alerts"}
