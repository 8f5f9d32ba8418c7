"""`cross_validate` for one series, and its result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.compiler.arrays import Floats
from ..keywords import model_keywords
from .aliasing import check_period
from .anneal import anneal
from .block import read_series
from .correlation import check_correlation
from .fit import fit_prepared
from .grid import choose, read_search, scores, set_up, with_defaults_for
from .prepare import prepare
from .result import Fit
from .settings import read_settings
from .solve import solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """What `cross_validate` found.

    Attributes
    ----------
    score : (R, C) floats
        The mean held-out loss at each grid point. It is NaN where a default grid ended early.
    grid : dict
        The name and values of the rows, then of the columns. Lengths of time are in days.
    best : Fit
        The fit to all the data with the chosen values.
    best_score : float
        The score of those values.
    on_edge : bool
        Whether the best point lies on the grid's edge, so that a wider grid might do better.
    """

    score: Floats
    grid: dict[str, Floats]
    best: Fit
    best_score: float
    on_edge: bool

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the score over the grid, and mark the chosen point.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from cssd_xr import cross_validate
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import heavisine
        >>> x, y, *_ = heavisine(400)
        >>> cross_validate(x, y, bandwidth=[0.02, 0.2], penalty=[20]).plot().get_title()
        'Chosen: bandwidth = 0.02, penalty = 20'
        >>> plt.close()
        """
        from ..plotting import draw_scores

        chosen = np.array([[getattr(self.best, name) for name in self.grid]], float)
        series = self.best._series
        units = (
            "days" if series.axis.is_time else getattr(series.given[0], "attrs", {}).get("units")
        )
        return draw_scores(self.score, self.grid, chosen, units, ax)

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(values)} {name}" for name, values in self.grid.items())
        chosen = ", ".join(f"{name}={getattr(self.best, name):.6g}" for name in self.grid)
        edge = ", on the edge of the grid: widen it" if self.on_edge else ""
        return (
            f"<CrossValidation: {axes}>\n  best     {chosen}{edge}\n"
            f"  score    {self.best_score:.6g}\n  n_jumps  {self.best.n_jumps}"
        )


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

    The parameters that are not listed here are those of `fit`, but `false_alarm` and `changes` are
    refused. Noise, outliers, season and covariates are estimated once, from all the data, and hold
    in every fold.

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
    keywords = with_defaults_for(loss, model_keywords(locals(), "cv"))
    series = read_series(x, y, delta, known_jumps, covariates)
    settings, smoothness, prices = read_settings(series.axis, series.n_components, keywords)
    check_period(settings, series.data.block.x, series.axis, stacklevel=2)
    plan = read_search(
        series.axis,
        len(series.y),
        settings,
        smoothness,
        prices,
        folds,
        fold_length,
        loss,
        seed,
        search,
    )
    trial = set_up(series.data, plan)
    score = scores(trial, plan)
    best = choose(score, trial.smoothness, trial.prices, settings)
    if plan.anneal:
        best = anneal(trial, plan, best)
    if np.isnan(best.score[0]):
        # A series that has no fit at all explains itself.
        fit_prepared(
            series, prepare(series.data, settings, trial.smoothness[:, 0], trial.prices[:, :1])
        )
        raise ValueError(
            f"With folds={plan.folds.n_folds}, some fold leaves too few sites to fit. "
            f"Use {'more folds' if fold_length is None else 'a shorter fold_length'}, or call fit, "
            "which needs none."
        )
    refit = prepare(series.data, settings, best.smoothness, best.price[:, None])
    grid = {settings.smoothness_name: trial.smoothness[0], settings.price_name: trial.prices[0]}
    results = solve(refit, slots=len(series.y))
    if plan.folds.are_single_sites:
        check_correlation(series.data, settings, results, stacklevel=2)
    fit = Fit(series, refit, results, 0)
    return CrossValidation(score[0], grid, fit, float(best.score[0]), bool(best.on_edge[0]))
