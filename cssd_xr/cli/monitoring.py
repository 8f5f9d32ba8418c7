"""What `monitor` and `info` say of a state."""

from collections import Counter

import click

from ..batch.monitoring.steps import count_alerts
from ..batch.monitoring.store import open_state
from ..batch.store.store import read_manifest
from ..kernels.monitoring.state import FEWEST
from ..labelled.regions import regions_of
from ..readers.locations import Location
from .summary import listed_settings, print_rows


def print_update(output: str, counts: Counter[str], seconds: float) -> None:
    if not counts:
        click.echo(f"Nothing is new, and {output} is as it was.")
        return
    click.echo(f"Updated {output} in {seconds:.1f} s.")
    print_rows(_outcome(counts) | {"new": f"{counts['new_alerts']:,} confirmed alerts"})


def print_state(store: str) -> None:
    root = Location.of(store)
    layout, manifest, counts, latest = open_state(root), read_manifest(root), Counter[str](), []
    for region in regions_of(layout.state["status"]):
        counts += count_alerts(part := layout.state.isel(region))
        latest += [part["monitored_until"].to_series().max()]
    rows = {"sizes": ", ".join(f"{dim}={n:,}" for dim, n in layout.state["status"].sizes.items())}
    rows["settings"] = listed_settings(manifest["settings"] if manifest else layout.settings)
    rows["until"] = str(max(latest, default="nothing")).removesuffix(" 00:00:00")
    click.echo(f"{store}, the state of a monitor")
    print_rows(rows | _outcome(counts))


def _outcome(counts: Counter[str]) -> dict[str, str]:
    series = [f"{counts[name]:,} {name}" for name in ("quiet", "provisional", "confirmed")]
    series += [f"{counts['waiting']:,} waiting for {FEWEST} valid samples"] * (
        counts["waiting"] > 0
    )
    return {"series": ", ".join(series), "log": f"{counts['alerts']:,} confirmed alerts"}
