"""The functions for one series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.data import OneSeries, check_components, check_period, read_series
from ..core.families import first_fault, fit_family
from ..core.method import Method, request_for
from ..core.result import Fit
from ..options.request import Request, noise_keyword
from ..options.table import documents_keywords
from ..options.values import read_value
from ..select.path import Path, trace_series
from ..select.validation import CrossValidation, cross_validate_series


@documents_keywords
def fit(
    x: ArrayLike | None,
    y: ArrayLike,
    *,
    model: str = "spline",
    p: float | None = None,
    gamma: float | None = None,
    bandwidth: Any = None,
    penalty: float | None = None,
    n_jumps: int | None = None,
    false_alarm: float | None = None,
    known_jumps: Any = None,
    delta: ArrayLike | None = None,
    family: str | None = None,
    trials: ArrayLike | None = None,
    min_size: int | None = None,
    algorithm: str = "auto",
    robust: bool | None = None,
    local_noise: bool | None = None,
    period: Any = None,
    covariates: Any = None,
    changes: str | Sequence[str] | None = None,
    fold_length: None = None,
) -> Fit:
    """Find the smooth trend of one series and the places where it jumps.

    Given a penalty or a number of jumps, it minimises
    ``sum(((y - f(x)) / delta)**2) + λ ∫ f''² + penalty * n_jumps`` exactly. Otherwise a wider
    model, with outliers and correlated noise, finds the jumps; see docs/explanation/default.md.
    Parameters that are left out are chosen from the data.

    Parameters
    ----------
    x : (N,) numbers, dates or durations, or None
        The sites: where along the series each sample lies. They may come in any order, and repeat.
        Time is measured in days. None stands for 0, 1, 2, ...
    y : (N,) or (N, D) numbers
        The values. Components share their jumps. Samples with NaN or infinity are left out.
    <keywords>

    Returns
    -------
    Fit
        The trend and the jumps. Print it, plot it, or call it at any sites.

    Examples
    --------
    >>> from cssd_xr import fit
    >>> from cssd_xr.datasets import heavisine
    >>> x, y, *_ = heavisine(400)
    >>> fit(x, y).jump_location.round(2)
    array([0.3 , 0.72])
    """
    series, request = _read("fit", keywords := dict(locals()))
    method, (smoothness, price) = Method.of(request), request.parameters(keywords)
    if smoothness is not None:
        smoothness = np.array([read_value(method.smoothness_name, smoothness, series.axis.is_time)])
    if price is not None:
        price = np.array([[read_value(method.given_price_name, price, series.axis.is_time)]])
    if fault := first_fault(series.data, method.family):
        raise ValueError(fault)
    return Fit(series, *fit_family(series.data, method, smoothness, price, len(series.y)), 0)


def cross_validate(
    x: ArrayLike | None,
    y: ArrayLike,
    *,
    model: str = "spline",
    p: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    bandwidth: Any = None,
    penalty: ArrayLike | None = None,
    n_jumps: ArrayLike | None = None,
    false_alarm: None = None,
    known_jumps: Any = None,
    delta: ArrayLike | None = None,
    family: None = None,
    trials: None = None,
    min_size: int | None = None,
    algorithm: str = "auto",
    robust: bool | None = None,
    local_noise: bool | None = None,
    period: Any = None,
    covariates: Any = None,
    changes: None = None,
    folds: int | ArrayLike = 5,
    fold_length: Any = None,
    loss: str = "capped",
    seed: int = 0,
    search: str = "grid",
) -> CrossValidation:
    """Choose the parameters of one series by K-fold cross-validation, and fit it with them.

    The parameters that are not listed here are those of `fit`, but `false_alarm`, `changes` and
    `family` are refused. Noise, outliers, season and covariates are estimated once, from all the
    data, and hold in every fold.

    Parameters
    ----------
    p, gamma, bandwidth, penalty, n_jumps : lists, optional
        The values to try. A list that is left out is scaled to the data.
    folds : int or (N,) labels
        The number of random folds, which keep repeated sites together, or each sample's fold.
    fold_length : float, timedelta or str, optional
        Hold out runs of this length, in the units of `bandwidth`, instead of single sites. Give
        several times the length over which the noise is correlated.
    loss : {"capped", "squared", "absolute"}
        Of the held-out errors divided by delta. ``"capped"`` limits each square to 9, so that
        one sample on the wrong side of a large jump cannot decide. ``"squared"`` is the score of
        Storath and Weinmann.
    seed : int
        Of the random folds, and of the annealing.
    search : {"grid", "anneal"}
        ``"anneal"`` goes on from the best grid point by simulated annealing and Nelder-Mead.
    robust : bool, optional
        By default, on if the penalties are left out and the loss is not ``"squared"``.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> from cssd_xr import cross_validate
    >>> from cssd_xr.datasets import heavisine
    >>> x, y, *_ = heavisine(400)
    >>> cv = cross_validate(x, y, bandwidth=[0.01, 0.02, 0.04], penalty=[20, float("inf")])
    >>> cv.score.shape, cv.best.n_jumps
    ((3, 2), 2)
    """
    keywords = dict(locals())
    return cross_validate_series(*_read("cv", keywords), keywords)


def path(
    x: ArrayLike | None,
    y: ArrayLike,
    *,
    max_jumps: int | None = None,
    penalty: tuple[float, float] | None = None,
    gamma: tuple[float, float] | None = None,
    model: str = "spline",
    p: float | None = None,
    bandwidth: Any = None,
    false_alarm: None = None,
    known_jumps: Any = None,
    delta: ArrayLike | None = None,
    family: None = None,
    trials: None = None,
    min_size: int | None = None,
    algorithm: str = "auto",
    robust: bool = False,
    local_noise: bool = False,
    period: Any = None,
    covariates: Any = None,
    changes: None = None,
    fold_length: None = None,
) -> "Path":
    """Fit one series with more and more jumps.

    The parameters that are not listed here are those of `fit`, but `false_alarm`, `changes` and
    `family` are refused. The outliers, the season, the covariates and a bandwidth that is left out
    are settled once, by the default's model.

    Parameters
    ----------
    max_jumps : int, optional
        Find the best fit with 0, 1, ... jumps, up to this many or all that the series can hold.
    penalty, gamma : (float, float), optional
        Instead, find every fit that is optimal somewhere in this range (CROPS).

    Returns
    -------
    sequence of Fit
        By rising number of jumps, each with its ``penalty_range``. It has a ``plot`` method.

    Examples
    --------
    >>> from cssd_xr import path
    >>> fits = path(None, [0, 0, 3, 3, 4, 4], model="constant", delta=1, max_jumps=2)
    >>> [round(fit.objective, 2) for fit in fits]
    [17.33, 1.0, 0.0]
    >>> [round(end, 2) for end in fits[1].penalty_range]
    [1.0, 16.33]
    """
    keywords = locals() | {"robust": bool(robust)}
    return trace_series(*_read("path", keywords), keywords)


def _read(task: str, keywords: Mapping[str, Any]) -> tuple[OneSeries, Request]:
    names = "x", "y", noise_keyword(keywords), "known_jumps", "covariates"
    x, y, delta, known_jumps, covariates = map(keywords.get, names)
    series = read_series(x, y, delta, known_jumps, covariates, names[2])
    request = request_for(task, keywords, series.axis, series.n_components)
    if series.n_components > 1 and (task != "fit" or not Method.of(request).allows_own_gaps):
        check_components(series.data.block.y)
    if request.period is not None:
        check_period(Method.of(request), series.data.block.x, series.axis)
    return series, request
