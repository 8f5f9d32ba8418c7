"""What `score` prints, and what `learn` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ..batch.config import config_text
from ..batch.learning import learn_job
from ..batch.options import OPTIONS
from ..export.files import replacing
from ..readers.locations import Location
from ..series.filters import Filters
from .outputs import open_for_export


def print_score(store: str, labels: str, partial: bool, filters: Filters) -> None:
    """A line for each figure; or for a sweep or a path, a row for each of its fits."""
    scores = open_for_export(store, None).cssd.score(labels, partial, **filters._asdict())
    if scores.dims:
        click.echo(scores.to_dataframe().to_string(float_format="{:.3f}".format))
        return
    for name, score in scores.items():
        click.echo(f"{name:<14}{score.item():{'.3f' if score.dtype.kind == 'f' else 'd'}}")


def learn_config(
    source: Sequence[str],
    labels: str,
    output: str,
    figure: str | None,
    given: Mapping[str, Any],
    how: Mapping[str, Any],
) -> None:
    target = Location.of(output)
    if not output.lower().endswith(".toml") or ((entry := target.entry()) and not entry.is_file):
        raise ValueError(f"{output} is to be a config file. Name it .toml.")
    learnt = learn_job(source, labels, given, how)
    store = f"{output[: -len('.toml')]}.zarr"
    job: dict[str, Any] = {"source": source[0] if len(source) == 1 else source, "output": store}
    job |= {k: v for k, v in learnt.params.items() if OPTIONS[k].section != "running"}
    scores = (
        f"F1 on held-out series: {learnt.score:.3f}. The default has {learnt.default_score:.3f}."
    )
    heading = [f"Learnt from {labels}.", scores, "", f"    cssd-xr run {output}"]
    heading += [f"    cssd-xr jumps {store} --filters {output}"]
    with replacing(output) as path:
        path.write_text(config_text(heading, job, learnt.filters), encoding="utf-8")
    chosen = {
        name: job[name]
        for name in learnt.params
        if job.get(name) != given.get(name) and name in job
    }
    listed = ", ".join(f"{name}={value}" for name, value in (chosen | learnt.filters).items())
    click.echo(
        f"{scores}\nChosen: {listed or 'the default'}\n"
        f"Wrote {output}. Apply it with: cssd-xr run {output}"
    )
    if listed and learnt.score < learnt.default_score:
        click.echo("Learning did worse than the default here. Keep that, or label more series.")
    if figure is not None:
        import matplotlib

        from .figure import save

        matplotlib.use("Agg")
        save(learnt.plot().figure, Path(figure))
