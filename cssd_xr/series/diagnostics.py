"""A look inside the search, for the tests, the benchmarks and the papers' figures. Not public."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.fit import fit_block
from ..kernels.records import SUMMARY_COLUMNS, Results
from .block import read_series
from .settings import read_settings
from .solve import NO_ALARMS, workspace_for


def last_sites(
    x: Any,
    y: Any,
    *,
    model: str = "spline",
    algorithm: str = "dual",
    p: float | None = None,
    gamma: float | None = None,
    n_jumps: int | None = None,
    delta: float = 1.0,
) -> NDArray[np.int32]:
    """The last site that each candidate sees, if the search prunes after every site.

    Candidate l is a last segment that starts at site l, and -1 marks one that never lives. There
    is one row, or one for each count up to `n_jumps`. FPVI, which starts afresh at each site,
    gives instead the earliest start that it tries there. The sites must be distinct and valid.
    """
    series = read_series(x, y, delta)
    block = series.data.block
    keywords = {"model": model, "algorithm": algorithm, "p": p or 0.0, "gamma": gamma}
    settings, smoothness, price = read_settings(
        series.axis, series.n_components, keywords | {"n_jumps": n_jumps}
    )
    prices = np.array([[price]], float)
    work = workspace_for(block, settings, prices)
    dropped = np.full((len(work.search.last), len(series.y)), -1, np.int32)
    work = work._replace(search=work.search._replace(dropped=dropped))
    none = np.empty((1, 0, 1))
    flags = np.empty((1, 0), bool)
    results = Results(np.empty((1, SUMMARY_COLUMNS)), none, none, none, flags.astype("i4"), flags)
    method = settings.method(has_delta=True)
    fit_block(
        block,
        method,
        np.array([smoothness], float),
        prices,
        NO_ALARMS,
        work,
        results,
        None,
        settings.classic,
    )
    return dropped


def candidates_per_site(last: NDArray[np.int32]) -> NDArray[np.int64]:
    """From one row of `last_sites`, the number of candidates that see each site."""
    starts = np.flatnonzero(last >= 0)
    change = np.bincount(starts, minlength=len(last) + 1)
    return np.cumsum(change - np.bincount(last[starts] + 1, minlength=len(last) + 1))[:-1]
