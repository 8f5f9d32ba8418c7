"""Compiling every kernel ahead of its first use."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .axis import NUMBERS
from .band import trend_stderr
from .block import make_data
from .cross_validation import cross_validate
from .fit import fit
from .learning.counts import as_windows, count_matches
from .monitoring.states import advance, in_order, new_states
from .monitoring.watch import read_watch
from .pooled.estimate import FEWEST_FOR_NULL, Wishes, estimate_pool
from .prepare import measure_noise, prepare
from .settings import read_settings
from .solve import BATCHED_SERIES, solve

_Y = np.sin(np.arange(20.0) ** 2)


def _blocks() -> None:
    data = make_data(np.arange(20.0)[None], np.tile(_Y[:, None], (BATCHED_SERIES, 1, 1)), None)
    settings = read_settings(NUMBERS, 1, {"bandwidth": 1, "penalty": 1})[0]
    solve(prepare(data, settings, np.ones(1), np.ones((1, 1))), 1)
    measure_noise(data, settings)


def _pools() -> None:
    y = np.sin(np.arange(20.0 * FEWEST_FOR_NULL) ** 2).reshape(-1, 20, 1)
    wishes = Wishes(read_settings(NUMBERS, 1, {"period": 5})[0], 2, True, True)
    estimate_pool(make_data(np.arange(20.0)[None], y, None), None, wishes)


def _curves() -> None:
    fit(None, _Y, bandwidth=1, penalty=1)(0.5)
    none = np.zeros(len(_Y), bool)
    trend_stderr(np.arange(20.0), none, np.ones((len(_Y), 1)), none, None, 1.0, False)


def _labels() -> None:
    none = np.zeros(0, int)
    count_matches(none, np.empty((0, 4)), none, as_windows(none, np.empty((0, 3)), none))


def _monitoring() -> None:
    watch, y = read_watch(NUMBERS, 1, {}), _Y[None, :, None]
    advance(new_states(1, watch), in_order(np.arange(20.0)[None], y), watch)


FEATURES: dict[str, Callable[[], object]] = {
    "fits": partial(fit, None, _Y),
    "seasons": partial(fit, None, _Y, period=5),
    "covariates and components": partial(fit, None, _Y, covariates=_Y[::-1]),
    "exact fits": partial(fit, None, _Y, bandwidth=1, penalty=1),
    "many series": _blocks,
    "pools": _pools,
    "evaluation and plots": _curves,
    "labels": _labels,
    "monitoring": _monitoring,
    "cross-validation": partial(cross_validate, None, _Y, penalty=[1]),
    "the papers' searches": partial(cross_validate, None, _Y, penalty=[1], algorithm="fpvi"),
}
"""A small call for each. Together they use every entry point in each of its variants."""
