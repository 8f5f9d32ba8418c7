"""The jobs behind the stores in this folder, and what a user gets out of a store."""

import csv
import io

import xarray as xr
from click.testing import CliRunner
from records import HERE, plain
from samples import FOLDS, gappy, in_calendar, seasonal

from cssd_xr.cli import main

_GIVEN = {"bandwidth": "80D", "penalty": 15}
_GRID = {"bandwidth": ["30D", "200D"], "penalty": [15, 60], "folds": FOLDS[:40]}
_PIXELS = xr.DataArray(
    gappy(6, 40).values.reshape(2, 3, 40),
    {"y": [0.0, 30.0], "x": [0.0, 30.0, 60.0], "time": gappy(1, 40).time.values},
    name="ndvi",
)

JOBS = {
    "season": (seasonal(2), {"period": "365.25D", "robust": True}),
    "cv": (gappy(2, 40), _GRID | {"method": "cv"}),
    "path": (gappy(2, 40), {"method": "path", "bandwidth": "80D", "max_jumps": 2}),
    "calendar": (in_calendar(gappy(2, 40), "360_day"), {"bandwidth": "240D", "penalty": 15}),
    "jumps": (_PIXELS, _GIVEN | {"keep": "jumps", "block_size": 3}),
}
JOBS = {name: (data, {"dim": "time", "jump_slots": 3} | job) for name, (data, job) in JOBS.items()}


def location(name):
    return HERE / f"{name}.zarr"


def opened(name):
    return xr.open_zarr(location(name))


def command(*words):
    outcome = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


def contents(name):
    """Every variable. Of those along time, every ninth sample."""
    result = opened(name).compute().isel(time=slice(1, None, 9))
    return plain({key: result[key].values for key in sorted(result.variables)})


def curves(name):
    """Before, between and after the sites."""
    time = JOBS[name][0].time.values
    step = (time[9] - time[0]) / 2
    sites = [time[0] - step, time[3] + step, time[-1] + step]
    result = opened(name)
    return plain({f"derivative {nu}": result.cssd.evaluate(sites, nu).values for nu in (0, 1)})


def table(name):
    return plain({key: column.to_numpy() for key, column in opened(name).cssd.jump_table().items()})


def csv_table(name):
    """Cells stay text, except for the floats, whose last digits may differ."""
    header, *rows = csv.reader(io.StringIO(command("jumps", location(name))))
    return {
        key: plain([float(cell) for cell in cells])
        if key.startswith(("jump_size", "jump_slope"))
        else list(cells)
        for key, cells in zip(header, zip(*rows, strict=True), strict=True)
    }


def info(name):
    """The facts in each row that `cssd-xr info` prints."""
    rows = []
    for line in command("info", location(name)).splitlines()[1:]:
        if line[2] == " ":
            rows[-1] += line
        else:
            rows.append(line)
    rows = (" ".join(row.split()).partition(" ") for row in rows)
    return {label: dict.fromkeys(text.split(", "), True) for label, _, text in rows}
