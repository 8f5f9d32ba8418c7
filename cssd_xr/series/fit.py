"""`fit` for one series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..keywords import documents_keywords, model_keywords
from .aliasing import check_period
from .block import Series, read_series
from .parameters import read_value
from .prepare import Prepared
from .result import Fit
from .search import fit_data
from .settings import read_settings
from .solve import solve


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
    keywords = model_keywords(locals(), "fit")
    series = read_series(x, y, delta, known_jumps, covariates)
    settings, smoothness, price = read_settings(
        series.axis, series.n_components, keywords, is_fit=True
    )
    check_period(settings, series.data.block.x, series.axis, stacklevel=2)
    is_time = series.axis.is_time
    if smoothness is not None:
        smoothness = np.array([read_value(settings.smoothness_name, smoothness, is_time)])
    if price is not None:
        price = np.array([[read_value(settings.given_price_name, price, is_time)]])
    return Fit(series, *fit_data(series.data, settings, smoothness, price, len(series.y)), 0)


def fit_prepared(series: Series, problem: Prepared) -> Fit:
    return Fit(series, problem, solve(problem, slots=len(series.y)), 0)
