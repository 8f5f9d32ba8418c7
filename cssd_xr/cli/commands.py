"""The commands and their help."""

import functools
import time
from pathlib import Path
from typing import Any

import click

from .._version import __version__
from ..options.table import OF_ACCESSOR, OPTIONS, section
from .console import announcing_compilation, reporting, stoppable
from .flags import filter_flag, filter_flags, flags, read_config
from .spelling import with_flags

_source = click.argument("source", metavar="INPUT...", nargs=-1, required=True)
_output = click.argument("output", metavar="OUTPUT.zarr")
_store = click.argument("store", metavar="OUTPUT.zarr")
_file = functools.partial(click.option, "-o", "--output", metavar="FILE")
_table = _file(help="A CSV or Parquet file; by default standard output.")
_labels = click.option("--labels", metavar="FILE", help="The labels, if they do not come last.")
_partial = click.option(
    "--partial", is_flag=True, help="The labels leave out true jumps, so only their windows count."
)


class _Program(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        def respell(message: str) -> str:
            return with_flags(message, self.commands.get(ctx.invoked_subcommand or ""))

        with reporting(ctx.params["debug"], respell):
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cssd-xr")
@click.option("--debug", is_flag=True, help="Show tracebacks and Dask's own log.")
def main(debug: bool) -> None:
    """Find the smooth trend and the jumps of every series in a data cube or table."""


@main.command()
@click.argument("folder", metavar="[DIR]", default="demo", type=click.Path(path_type=Path))
def demo(folder: Path) -> None:
    """Fit a made-up cube with known jumps, and draw it."""
    with stoppable(), announcing_compilation():
        from .outputs import run_demo

        run_demo(folder)


@flags("fit")
@main.command()
@_source
@_output
def fit(**arguments: Any) -> None:
    """Fit every series into a Zarr store.

    INPUT is rasters, netCDF, Zarr or tables: files, a folder, a glob or a URL. Parameters that are
    left out are chosen for each series. If the job is stopped, the same command finishes it.
    """
    _run_job(arguments | {"method": "fit"})


@flags("cv")
@main.command()
@_source
@_output
def cv(**arguments: Any) -> None:
    """Fit with parameters chosen by cross-validation.

    Give grids as comma-separated lists: --bandwidth 30D,90D --penalty 10,30,inf. A grid that is
    left out is scaled to the data.
    """
    _run_job(arguments | {"method": "cv"})


@flags("path")
@main.command()
@_source
@_output
def path(**arguments: Any) -> None:
    """Fit every series with more and more jumps.

    Give --max-jumps 10, or a range such as --penalty 5,500 for every optimum within it.
    """
    _run_job(arguments | {"method": "path"})


@flags("fit", "running")
@main.command()
@click.argument("config", metavar="CONFIG.toml", type=click.Path(exists=True, dir_okay=False))
def run(config: str, **overrides: Any) -> None:
    """Run the job that a TOML file describes.

    Its keys are source, output, method (fit, cv or path), and that command's flags with
    underscores. Flags given here take precedence.
    """
    arguments, overrides = read_config(config), _given(overrides)
    if overrides.keys() & (where := {"threads", "workers", "scheduler"}):
        arguments = {name: value for name, value in arguments.items() if name not in where}
    _run_job(arguments | overrides)


@main.command()
@_store
def info(store: str) -> None:
    """Show a store's settings, progress and counts per status."""
    from ..io.locations import Location
    from ..monitor.store import read_metadata
    from .summary import print_info, print_state

    (print_info if read_metadata(Location.of(store)) is None else print_state)(store)


@main.command()
@_store
@_table
@filter_flags
def jumps(store: str, output: str | None, filters: Any) -> None:
    """List every jump, with the labels of its series."""
    from ..output.files import write_jumps
    from .outputs import open_for_export

    write_jumps(open_for_export(store, output), output, filters)


@main.command()
@_store
@_table
def series(store: str, output: str | None) -> None:
    """List every series, with its counts, noise, coefficients and hints.

    With --covariates time in the fit, coefficient_time is the velocity per day.
    """
    from ..output.files import write_series
    from .outputs import open_for_export

    write_series(open_for_export(store, output), output)


@main.command()
@_store
@_source
@_file(help="A CSV, Parquet, .nc or .zarr; by default standard output.")
def correct(store: str, source: tuple[str, ...], output: str | None) -> None:
    """Write the series with their steps taken out.

    INPUT is what was fitted, and is read as the job read it. Each series ends up at the level of
    its last segment.
    """
    with announcing_compilation():
        from .outputs import write_corrected

        write_corrected(store, source, output)


@main.command()
@_store
@_table
def segments(store: str, output: str | None) -> None:
    """List every segment, with its level, slope and cycle."""
    from ..output.files import write_segments
    from .outputs import open_for_export

    with announcing_compilation():
        write_segments(open_for_export(store, output), output)


@main.command()
@_store
@_file(required=True, help="A .tif or .nc file.")
@filter_flags
def maps(store: str, output: str, filters: Any) -> None:
    """Write maps of the jumps, for QGIS and the like.

    The bands are n_jumps and, of the largest jump, jump_year or jump_location, jump_size,
    jump_pvalue and jump_change. For a map of loss, give --direction down.
    """
    from ..output.maps import write_maps
    from .outputs import open_for_export

    write_maps(open_for_export(store, output), output, filters)


@main.command()
@_store
@_table
@click.option(
    "--by", type=click.Choice(["year", "month", "all"]), default="year", help="The periods."
)
@click.option("--zones", metavar="NAME|FILE", help="A coordinate or raster that labels the pixels.")
@filter_flags
def areas(store: str, output: str | None, by: str, zones: str | None, filters: Any) -> None:
    """List the hectares and pixels with a jump, by period and zone."""
    from ..output.files import write_table
    from .outputs import open_for_export

    table = open_for_export(store, output).cssd.area_table(by, zones, **filters._asdict())
    write_table(iter([table]), output, "rows")


@main.command()
@_store
@_file(required=True, help="A .gpkg or .geojson file.")
@filter_flags
def patches(store: str, output: str, filters: Any) -> None:
    """Write a polygon for each patch of pixels that jump together."""
    from ..output.areas import write_patches
    from .outputs import open_for_export

    write_patches(open_for_export(store, output), output, filters)


@main.command()
@_store
@_file(required=True, help="A PNG, PDF or SVG file.")
@click.option("--sel", metavar="NAME=VALUE", multiple=True, help="Select by label; repeatable.")
@click.option(
    "--view",
    type=click.Choice(["fit", "residuals", "corrected", "common"]),
    default="fit",
    help="What to show of one series; or common, the shared signal of a pooled fit.",
)
@filter_flags
def plot(store: str, output: str, sel: tuple[str, ...], view: str, filters: Any) -> None:
    """Draw a store, or the part that --sel picks."""
    with announcing_compilation():
        from .outputs import draw_store

        draw_store(store, output, sel, view, filters)


@main.command()
@click.argument("paths", metavar="OUTPUT.zarr LABELS", nargs=-1, required=True)
@_labels
@_partial
@filter_flags
def score(paths: tuple[str, ...], labels: str | None, partial: bool, filters: Any) -> None:
    """Compare a store's jumps with labels.

    LABELS is a table with columns that name the series, earliest and latest, and perhaps n_jumps.
    """
    from .outputs import print_score

    stores, labels = _with_labels(paths, labels)
    if len(stores) > 1:
        raise click.UsageError("Give one store, and one table of labels.")
    with announcing_compilation():
        print_score(stores[0], labels, partial, filters)


@flags(
    "fit",
    lists=("model", "bandwidth", "penalty", "false_alarm"),
    without=("block_size", "overwrite"),
)
@main.command()
@click.argument("paths", metavar="INPUT... LABELS", nargs=-1, required=True)
@_file(metavar="FILE.toml", required=True, help="The config to write.")
@_labels
@_partial
@click.option("--folds", default=5, help="Folds of whole series, for the score (5).")
@click.option("--seed", default=0, help="Seed of the folds (0).")
@click.option("--no-pool", is_flag=True, help="Try no pooled fit, which reads the whole input.")
@click.option("--plot", "figure", metavar="FILE", help="Draw what was tried, as PNG, PDF or SVG.")
@filter_flag("direction")
@filter_flag("min_change", several=True)
@filter_flag("between")
@filter_flag("max_pvalue")
def learn(
    paths: tuple[str, ...], output: str, labels: str | None, figure: str | None, **options: Any
) -> None:
    """Learn parameters and filters from labels, into a config for cssd-xr run.

    INPUT is as for fit, and LABELS as for score. A flag that is given stays fixed. A list for
    --model, --bandwidth, --penalty, --false-alarm or --min-change replaces that part of the grid.
    """
    source, labels = _with_labels(paths, labels)
    how = {name: options.pop(name) for name in ("partial", "folds", "seed")}
    unpooled = {"pool": False} if options.pop("no_pool") else {}
    given = {"progress": True} | _given(options) | unpooled
    with announcing_compilation():
        from .outputs import learn_config

        learn_config(source, labels, output, figure, given, how)


def _with_labels(paths: tuple[str, ...], labels: str | None) -> tuple[list[str], str]:
    if labels is None and len(paths) < 2:
        raise click.UsageError("The table of labels is missing. Give it last.")
    return (list(paths[:-1]), paths[-1]) if labels is None else (list(paths), labels)


_OF_A_MONITOR = (
    *("period", "false_alarm", "model", "family", "trials", "delta", "x", "vector_dim"),
    *section(OPTIONS, "pool"),
)


@flags("fit", without={*section(OPTIONS, *OF_ACCESSOR, "store")} - {*_OF_A_MONITOR})
@main.command()
@_source
@click.argument("output", metavar="STATE.zarr")
@filter_flag("direction")
@filter_flag("min_change")
def monitor(source: tuple[str, ...], output: str, **options: Any) -> None:
    """Take in what is new in the input, and raise alerts.

    The first run learns each series from its history. Run the same command again whenever samples
    arrive. Here --false-alarm is the chance that a quiet series gets an alert within a year, by
    default 0.0001. jumps lists the confirmed alerts, and maps, plot and info work too.
    """
    started = time.monotonic()
    with stoppable(), announcing_compilation():
        from ..monitor.job import monitor_job
        from .summary import print_update

        counts = monitor_job(source, output, {"progress": True} | _given(options))
        print_update(output, counts, time.monotonic() - started)


@main.command("compile")
def compile_() -> None:
    """Compile every kernel now, for an image or a cluster's shared cache.

    The code goes to NUMBA_CACHE_DIR if that is set, and serves this type of processor.
    """
    from ..api.precompile import FEATURES
    from ..kernels.compiler.cache import CACHE_FOLDER

    if CACHE_FOLDER is None:
        raise OSError(
            "No folder can keep the compiled code. Set NUMBA_CACHE_DIR to a writable one."
        )
    for feature, use in FEATURES.items():
        started = time.monotonic()
        use()
        click.echo(f"{feature}: {time.monotonic() - started:.1f} s", err=True)
    click.echo(f"The compiled code is in {CACHE_FOLDER}")


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _run_job(arguments: dict[str, Any]) -> None:
    started = time.monotonic()
    with stoppable(), announcing_compilation():
        from ..api.accessors import analysis_of
        from ..jobs.job import run_job
        from .summary import print_summary

        options = {"progress": True, **_given(arguments)}
        source, output = options.pop("source"), options.pop("output")
        method = options.pop("method", "fit")
        counts = run_job(source, output, method, options, analysis_of, counting=True)
        print_summary(output, counts, time.monotonic() - started)
