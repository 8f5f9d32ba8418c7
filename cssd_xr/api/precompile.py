"""Compiling every kernel ahead of its first use."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from ..core.curves import trend_stderr
from ..core.data import make_data
from ..core.method import Method
from ..core.regression import compile_regression
from ..core.solve import BATCHED_SERIES, measure_noise, prepare, solve
from ..monitor.states import compile_monitor
from ..pool.model import FEWEST_POOLED, Constraints, estimate_pool, fit_pooled, value_hints
from ..select.labels import as_windows, count_matches
from .functions import cross_validate, fit

_Y = np.sin(np.arange(20.0) ** 2)


def _blocks() -> None:
    data = make_data(np.arange(20.0)[None], np.tile(_Y[:, None], (BATCHED_SERIES, 1, 1)), None)
    method = Method.exact()
    solve(prepare(data, method, np.ones(1), np.ones((1, 1))), 1)
    measure_noise(data, method)
    xr.DataArray(np.where(_Y < 0.9, _Y, np.nan), dims="x").cssd.fit("x", period=5.0)


def _pools() -> None:
    y = np.sin(np.arange(20.0 * FEWEST_POOLED) ** 2).reshape(-1, 20, 1)
    constraints = Constraints(Method.default(period=5.0), 2, model_is_open=True, common=True)
    data = make_data(np.arange(20.0)[None], y, None)
    fit_pooled(data, estimate_pool(data, None, constraints), None, None, 1)
    value_hints(data)


def _curves() -> None:
    fit(None, _Y, bandwidth=1, penalty=1)(0.5)
    none = np.zeros(len(_Y), bool)
    trend_stderr(np.arange(20.0), none, np.ones((len(_Y), 1)), none, None, 1.0, False)


def _counts() -> None:
    fit(None, _Y > 0, family="binomial")
    fit(None, _Y > 0, family="binomial", model="constant", penalty=1)


def _labels() -> None:
    none = np.zeros(0, int)
    count_matches(none, np.empty((0, 4)), none, as_windows(none, np.empty((0, 3)), none))


FEATURES: dict[str, Callable[[], object]] = {
    "fits": partial(fit, None, _Y),
    "errors of coefficients": compile_regression,
    "exact fits": partial(fit, None, _Y, bandwidth=1, penalty=1),
    "counts and shares": _counts,
    "many series": _blocks,
    "pools": _pools,
    "evaluation and plots": _curves,
    "labels": _labels,
    "monitoring": compile_monitor,
    "cross-validation": partial(cross_validate, None, _Y, penalty=[1]),
    "the papers' searches": partial(cross_validate, None, _Y, penalty=[1], algorithm="fpvi"),
}
"""A small call for each. Together they use every entry point in each of its variants."""
