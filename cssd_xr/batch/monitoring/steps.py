"""What a worker does with one block of a state."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...labelled.inputs import Cube
from ...labelled.monitoring.layout import ALERTS, StateLayout
from ...labelled.monitoring.matching import read_new
from ...labelled.monitoring.updating import draw_references, joined, update_state
from ...labelled.variables import as_one_array
from ...readers.locations import Location
from ...series.monitoring.pools import Shared
from ...series.monitoring.states import Log
from ..blocks import Region
from ..execution.pooled_fit import write_arrays
from ..execution.work import Work
from .log import write_log
from .store import NextState, open_state

HAVING = "having "
"""The counts also say how many series have each number of alerts, as in "having 2"."""


@dataclass(frozen=True)
class Run:
    work: Work
    target: NextState
    number: int

    def save(self, region: Region, state: xr.Dataset, log: Log) -> Counter[str]:
        write_log(self.work.store.root, region, self.number, log)
        self.target.write(region, state)
        return count_alerts(state) + Counter(new_alerts=sum(map(len, log)))

    def read(self, data: xr.Dataset, region: Region) -> tuple[StateLayout, Cube]:
        """A block's state, and its new samples."""
        state = open_state(self.work.store.root).state
        layout = StateLayout(state.isel(region).drop_vars(list(state.coords)).load())
        loaded = self.work.load(data)
        return layout, read_new(
            layout, as_one_array(loaded, *self.work.problem.arguments(loaded))[0]
        )


def count_alerts(state: xr.Dataset) -> Counter[str]:
    alert, status, counts = (state[name].values.ravel() for name in ("alert", "status", "n_alerts"))
    found = dict(zip(ALERTS, np.bincount(alert[status == 1]), strict=False))
    found |= {"waiting": np.count_nonzero(status != 1), "alerts": counts.sum()}
    found |= {f"{HAVING}{count}": n for count, n in enumerate(np.bincount(counts))}
    return Counter({name: int(count) for name, count in found.items()})


def begin_block(data: xr.Dataset, region: Region, run: Run) -> Counter[str]:
    problem, log = run.work.problem, Log()
    if problem.plan:
        problem = problem.pooled_by(problem.plan.isel(region))
    return run.save(region, problem.solve(run.work.load(data), log), log)


def draw_block(data: xr.Dataset, region: Region, run: Run, file: Location) -> None:
    write_arrays(file, joined(draw_references(*run.read(data, region)).values.flat))


def update_block(
    data: xr.Dataset, region: Region, run: Run, pools: Mapping[int, Shared]
) -> Counter[str]:
    log = Log()
    state = update_state(*run.read(data, region), pools, lambda found, _: log.extend(found))
    return run.save(region, state, log)
