"""The result of `fit` for one series."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.records import Results
from ..options.request import AUTO
from ..options.values import read_count, read_numbers
from .corrected import corrected
from .curves import Curves, as_ppoly
from .data import OneSeries
from .families import evaluate
from .filters import MIDDLE, read_filters
from .method import KINDS
from .model import HINT_MASKS, HINTS, names_of
from .segments import describe_segments, rate_of
from .solve import Prepared, samples_around, values_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.interpolate import PPoly


class Fit:
    """One fitted series. Call it to evaluate the trend anywhere.

    Arrays follow the caller's order. With vector data, those of values end in a dimension D.

    Attributes
    ----------
    fitted, slope : (N,) floats
        The trend f and its slope f' at every site, also where y is missing. Along time, a slope is
        per day.
    segment : (N,) ints
        Number of the segment that holds the site, from 0; -1 where x is missing.
    valid, outlier : (N,) bools
        Whether the sample has both x and y, and whether `robust` took its weight.
    season : (N,) floats
        The cycle, if `period` was given, and else zero. The data follow ``fitted + season``.
    season_period : float
        Its length, in the units of `bandwidth`: the longest of several, or NaN if there is none.
    residual : (N,) floats
        The valid samples less the trend, the cycle and the effect of the covariates.
    sample_noise : (N,) floats
        The standard deviation that each valid sample was given.
    hints : tuple of str
        Signs that the data do not suit the model. Printing the fit shows their remedies.
    n_jumps, n_valid, status : int
        The numbers of jumps and of valid samples. The status of a `Fit` is always 1.
    jump_location : (n_jumps,) in the type of x
        The middle of the gap in which each jump lies.
    jump_index : (n_jumps,) ints
        Position of the first valid sample after each jump.
    jump_earliest, jump_latest : (n_jumps,) in the type of x
        A 95 % interval for the location. Each end is a valid site.
    jump_size, jump_slope, jump_size_stderr, jump_slope_stderr : (n_jumps,) floats
        Right limit minus left limit, of f and of f', and their standard errors.
    jump_change : (n_jumps,) floats
        What the data do across the jump: the mean of the trend at up to three sites after it,
        less that before. Unlike `jump_size` it never extrapolates, so it gives a jump its sign.
    jump_kind : (n_jumps,) ints
        What changes, as a sum of flags: level 1, slope 2, season 4, noise 8, known 16, gradual 32.
    jump_duration : (n_jumps,) floats
        How long the change took, in the units of `bandwidth`; 0 for a step. A gradual jump lies at
        the middle of its ramp, its interval spans the ramp, and its size is the whole change.
    coefficient, coefficient_stderr : (K,) floats
        Of the `covariates`, and their standard errors. NaN for one that never varies.
    covariate_effect : (N,) floats
        The covariates times their coefficients. The data follow that plus ``fitted + season``.
    jump_pvalue : (n_jumps,) floats
        The chance that noise alone gives so strong a jump anywhere in the series; for a known
        jump, at that place.
    objective, noise, bandwidth, penalty, p, gamma : float
        As used. With a fixed number of jumps, the penalty is 0.
    penalty_range : (float, float) or None
        On a `path`, the penalties for which this fit is optimal; NaN if there is none.
    """

    def __init__(self, series: OneSeries, problem: Prepared, results: Results, row: int) -> None:
        self._series, self._problem = series, problem
        summary = results.summary[row].tolist()
        self.status = int(summary[records.STATUS])
        self.n_jumps, self.n_valid = int(summary[records.N_JUMPS]), int(summary[records.N_VALID])
        if self.status != records.OK:
            raise ValueError(explain_failure(series, problem, self.status, self.n_valid))
        self.objective: float = summary[records.OBJECTIVE]
        self.noise: float = summary[records.NOISE]
        self.bandwidth: float = summary[records.BANDWIDTH]
        self.penalty: float = summary[records.PENALTY]
        self.p: float = summary[records.P]
        self.gamma: float = summary[records.GAMMA]
        self.penalty_range: tuple[float, float] | None = None
        self.fitted: Floats = results.fitted[row].reshape(series.y.shape)
        self.slope: Floats = results.slope[row].reshape(series.y.shape)
        self.segment: NDArray[np.integer] = results.segment[row]
        self.valid: Flags = results.valid[row]
        self._values = series.data.block.y
        self._n_found = int(summary[records.N_FOUND])
        self._jumps = results.jumps[row, : self.n_jumps].copy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The jumps in a pickle of version 0.7.0 have no duration."""
        vars(self).update(state)
        if (self._jumps.shape[1] - records.JUMP_VALUES) % records.N_VALUES:
            self._jumps = np.insert(self._jumps, records.JUMP_DURATION, 0.0, axis=1)

    @cached_property
    def jump_index(self) -> NDArray[np.int64]:
        return self._jumps[:, records.JUMP_AFTER].astype(np.int64)

    @cached_property
    def jump_location(self) -> Any:
        return self._as_sites(self._jump_offsets)

    @property
    def jump_size(self) -> Floats:
        return self._jump_values(records.SIZE)

    @property
    def jump_change(self) -> Floats:
        return self._jump_values(records.CHANGE)

    @property
    def jump_kind(self) -> NDArray[np.int8]:
        return self._jumps[:, records.JUMP_KIND].astype(np.int8)

    @property
    def jump_duration(self) -> Floats:
        return self._jumps[:, records.JUMP_DURATION]

    @property
    def jump_slope(self) -> Floats:
        return self._jump_values(records.SLOPE)

    @property
    def jump_size_stderr(self) -> Floats:
        return self._jump_values(records.SIZE_STDERR)

    @property
    def jump_slope_stderr(self) -> Floats:
        return self._jump_values(records.SLOPE_STDERR)

    @property
    def jump_pvalue(self) -> Floats:
        return self._jumps[:, records.JUMP_PVALUE]

    @cached_property
    def jump_earliest(self) -> Any:
        return self._as_sites(self._offsets_of(records.JUMP_EARLIEST))

    @cached_property
    def jump_latest(self) -> Any:
        return self._as_sites(self._offsets_of(records.JUMP_LATEST))

    @property
    def outlier(self) -> Flags:
        found = self._problem.data.block.outlier[0]
        return found if len(found) else np.zeros(len(self.valid), bool)

    @property
    def season(self) -> Floats:
        found, shape = self._problem.season(self.valid[None]), self.fitted.shape
        return np.zeros(shape) if found is None else found.reshape(shape)

    @property
    def residual(self) -> Floats:
        rest = (self._values - self._problem.explained()).reshape(self.fitted.shape) - self.fitted
        return np.where(self.valid, rest.T, np.nan).T

    @property
    def season_period(self) -> float:
        if periods := self._problem.method.periods:
            return max(periods)
        return self._problem.found_period.item()

    @property
    def coefficient(self) -> Floats:
        return self._problem.coefficients[0, 0].reshape(-1, *self.fitted.shape[1:])

    @property
    def coefficient_stderr(self) -> Floats:
        return self._problem.coefficients[0, 1].reshape(-1, *self.fitted.shape[1:])

    @property
    def covariate_effect(self) -> Floats:
        tuned, shape = self._problem.tuned, self.fitted.shape
        return tuned.effect.reshape(shape) if tuned and tuned.effect.size else np.zeros(shape)

    @property
    def sample_noise(self) -> Floats:
        method, rate = self._problem.method, self._problem.rate
        if method.local_noise or method.by_spread or method.has_own_noise:
            found = self._problem.sample_noise(self.valid[None])
            return (found * np.ones(self._values.shape)).reshape(self.fitted.shape)
        delta = self.noise if self._series.delta is None else self._series.delta
        rate = np.ones(self.fitted.shape) if rate is None else rate.reshape(self.fitted.shape)
        return (np.where(self.valid, delta, np.nan) * rate.T).T

    @property
    def hints(self) -> tuple[str, ...]:
        return names_of(int(self._problem.chosen(records.HINTS, 0).item()))

    @property
    def params(self) -> dict[str, Any]:
        """Keywords with which `fit` gives this fit again."""
        method, given = self._problem.method, self._series.delta
        params: dict[str, Any] = {"model": method.model}
        if method.model == "spline":
            params[method.smoothness_name] = getattr(self, method.smoothness_name)
        price = self._n_found if method.counted else getattr(self, method.price_name)
        params[method.price_name] = price
        if self._series.known_jumps is not None:
            params["known_jumps"] = self._series.known_jumps
        if (covariates := self._series.data.covariates) is not None:
            params["covariates"] = covariates[0]
        if not method.has_own_noise:
            params["delta"] = self.noise if given is None else given
        elif given is not None:
            params["trials"] = given
        return params | method.keywords

    def __call__(self, x: ArrayLike, nu: int = 0, season: bool = False) -> Floats:
        """The trend, or its derivative of order `nu`, at sites of any shape.

        With `season`, the cycle is added, which fills the gaps of a seasonal series.

        Past the ends and up to a jump, the trend continues as a straight line. Exactly at a jump
        it is the mean of its two limits.

        Examples
        --------
        >>> from cssd_xr import fit
        >>> fit(None, [0, 0, 0, 4, 4, 4], penalty=1, delta=1)([2, 2.5, 9])
        array([0., 2., 4.])
        """
        axis = self._series.axis
        sites = axis.matching(x, "x")
        offsets = axis.offsets(sites.reshape(-1), self._series.origin)
        family, nu = self._problem.method.family, read_count("nu", nu, least=0)
        values = evaluate(family, self._curves(season), offsets[None], nu)
        return values.reshape(sites.shape + self.fitted.shape[1:])[()]

    def jump_table(self, max_pvalue: float | None = None, **filters: Any) -> pd.DataFrame:
        """A row for each jump that passes the filters, as ``Dataset.cssd.jump_table`` has it.

        Examples
        --------
        >>> from cssd_xr import fit
        >>> steps = fit(None, [0, 0, 4, 4, 1, 1], model="constant", penalty=1, delta=1)
        >>> steps.jump_table(direction="down")[["jump", "jump_location", "jump_change"]]
           jump  jump_location  jump_change
        0     1            3.5         -3.0
        """
        jumps = {name: getattr(self, name) for name in JUMP_COLUMNS}
        hints = self._problem.chosen(records.HINTS, 0).repeat(self.n_jumps)
        words = word_columns(self.jump_kind, hints)
        columns = {"jump": np.arange(self.n_jumps)} | as_columns(jumps, self._labels) | words
        table = pd.DataFrame(columns | {"jump_duration": self.jump_duration})
        return table[self._kept(filters | {"max_pvalue": max_pvalue})].reset_index(drop=True)

    def segment_table(self) -> pd.DataFrame:
        """A row for each segment, as ``Dataset.cssd.segment_table`` has it.

        Examples
        --------
        >>> from cssd_xr import fit
        >>> lines = fit(None, [0, 1, 2, 9, 7, 5], model="linear", n_jumps=1)
        >>> lines.segment_table()[["start", "end", "mean", "slope"]].round(2)
           start  end  mean  slope
        0    0.0  2.0   1.0    1.0
        1    3.0  5.0   7.0   -2.0
        """
        axis, residual = self._series.axis, self.residual.reshape(self._values.shape)
        curves = self._curves(True)._replace(residual=residual, outlier=self.outlier[None])
        if (covariates := self._series.data.covariates) is not None:
            curves = curves._replace(rate=rate_of(curves, covariates, self._problem.coefficients))
        columns = describe_segments(curves, axis, self._series.origin)[1]
        columns |= {end: self._in_zone(columns[end]) for end in ("start", "end")}
        return pd.DataFrame(as_columns(columns, self._labels))

    def corrected(self, y: ArrayLike) -> Floats:
        """The data that were fitted, without their steps and ramps, at the last segment's level.

        The steps are estimated anew, together, under a trend that runs on through them. A short
        excursion that comes back stays in the data, and moves nothing else.

        Examples
        --------
        >>> from cssd_xr import fit
        >>> y = [0, 0, 0, 4, 4, 4]
        >>> fit(None, y, penalty=1, delta=1).corrected(y).round(2)
        array([4., 4., 4., 4., 4., 4.])
        """
        values, shape = read_numbers(y, "y"), self._values.shape
        if values.shape != self.fitted.shape:
            raise ValueError(
                f"y has shape {values.shape}, but the fit has {self.fitted.shape}. "
                "Give the data that were fitted."
            )
        jumps = self.jump_index[None], self.jump_kind[None], self.jump_duration[None]
        explained = np.broadcast_to(self._problem.explained(), shape)
        family, curves = self._problem.method.family, self._curves(False)
        found = corrected(family, curves, values.reshape(shape), explained, jumps)
        return found.reshape(values.shape)

    def to_ppoly(self) -> "PPoly":
        """The trend as a SciPy piecewise polynomial, which takes the right limit at a jump.

        For dates, durations and integers beyond 2**52, its variable is the distance from the
        earliest x; along time, in days.

        Examples
        --------
        >>> from cssd_xr import fit
        >>> curve = fit(None, [0, 0, 0, 4, 4, 4], penalty=1, delta=1).to_ppoly()
        >>> float(curve.integrate(0, 5))
        10.0
        """
        axis, offsets = self._series.axis, self._offsets
        sites, first = np.unique(offsets[self.valid], return_index=True)
        knots = np.flatnonzero(self.valid)[first]
        zero = np.nanmin(offsets) if axis.is_time else 0.0
        sites, jumps = (sites - zero) * axis.unit, (self._jump_offsets - zero) * axis.unit
        return as_ppoly(sites, jumps, self.fitted[knots], self.slope[knots], self.segment[knots])

    def plot(self, ax: Any = None, *, view: str = "fit", **filters: Any) -> "Axes":
        """Draw the data, the trend with its band, the jumps with their intervals, and the outliers.

        The data are shown less the effect of any covariates. Names and units of pandas or xarray
        input label the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a list of them, optional
            Where to draw. By default in a new figure, with a panel for each component.
        view : {"fit", "residuals", "corrected"}
            The fit, what it leaves, or the data without their steps.
        **filters
            Those of `jump_table`, for the jumps that are marked.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr import fit
        >>> fit(None, [0, 0, 0, 4, 4, 4], penalty=1, delta=1).plot().get_title()
        '1 jump'
        >>> plt.close()
        """
        from ..output.series_plots import Drawn, Marks, draw_series

        season = None if np.isnan(self.season_period) else self.season
        y = self._series.y
        y = self.corrected(y) if view == "corrected" else y - self.covariate_effect
        y = np.where(np.isnan(self._offsets), np.nan, y.T).T
        curves = self.fitted, self.slope, self.segment, self.valid, self.outlier, season
        sites = self._as_sites(np.nan_to_num(self._offsets, nan=np.nanmin(self._offsets)))
        flat, kept = self._problem.method.model == "constant", self._kept(filters)
        places: Any = self.jump_location, self.jump_earliest, self.jump_latest, self.jump_kind
        marks = Marks(*(each[kept] for each in places))._replace(only=not kept.all())
        drawn = Drawn(sites, y, *curves, self.sample_noise, self.bandwidth, flat, marks)
        return draw_series(drawn, view, *self._series.given, ax)

    def __repr__(self) -> str:
        places = pd.Index(self.jump_location[:6]).map(_brief).tolist()
        more = ", ..." if self.n_jumps > len(places) else ""
        days = " days" if self._series.axis.is_time else ""
        lines = [
            f"<Fit: {self._problem.method.model}, {self.n_valid} samples, "
            f"{self.n_jumps} jump{'s' * (self.n_jumps != 1)}>",
            f"  jump_location  {', '.join(places) or 'none'}{more}",
            f"  bandwidth      {self.bandwidth:.4g}{days}",
            f"  penalty        {self.penalty:.4g}",
            f"  noise          {self.noise:.4g}",
            f"  objective      {self.objective:.6g}",
        ]
        if self._problem.method.robust:
            lines.append(f"  outliers       {self.outlier.sum()}")
        if self._problem.method.period == AUTO:
            found = f"{self.season_period:.5g}{days}" if self.season_period > 0 else "none"
            lines.append(f"  season_period  {found}")
        if self._problem.method.has_covariates:
            found = ", ".join(f"{each:.4g}" for each in self.coefficient.flat[:6])
            lines.append(f"  coefficient    {found}")
        lines += [f"  hint           {name}: {HINTS[name].advice}" for name in self.hints]
        return "\n".join(lines)

    @property
    def _offsets(self) -> Floats:
        return self._series.data.block.x[0]

    @property
    def _jump_offsets(self) -> Floats:
        return 0.5 * (self._offsets_of(records.JUMP_BEFORE) + self._offsets[self.jump_index])

    def _offsets_of(self, column: int) -> Floats:
        return self._offsets[self._jumps[:, column].astype(np.int64)]

    def _jump_values(self, which: int) -> Floats:
        return values_of(self._jumps)[:, which].reshape(-1, *self.fitted.shape[1:])

    def _as_sites(self, offsets: Floats) -> Any:
        return self._in_zone(self._series.axis.restore(offsets, self._series.origin))

    def _in_zone(self, sites: Any) -> Any:
        if (zone := self._series.axis.zone) is None:
            return sites
        return pd.DatetimeIndex(sites).tz_localize("UTC").tz_convert(zone)

    @property
    def _labels(self) -> Any:
        """Those of the components, or None for plain values."""
        shape = self.fitted.shape
        return labels_of(self._series.given[1], shape[1]) if len(shape) > 1 else None

    def _kept(self, given: dict[str, Any]) -> Flags:
        filters, axis = read_filters(given), self._series.axis
        if filters.min_patch:
            raise ValueError("min_patch needs a grid of series, but this is one. Leave it out.")
        jumps = {name: getattr(self, name) for name in ("jump_change", "jump_kind", "jump_pvalue")}
        around = samples_around(self._jumps)
        jumps[MIDDLE] = self.fitted[around].mean(axis=1) + self.covariate_effect[self.valid].mean(0)
        location = axis.restore(self._jump_offsets, self._series.origin)
        return filters.keep(jumps | {"jump_location": location}, axis)

    def _curves(self, with_season: bool) -> Curves:
        shape, method = self._values.shape, self._problem.method
        trend = self.fitted.reshape(shape), self.slope.reshape(shape)
        x = self._offsets[None], self._series.axis.unit
        curves = Curves(*x, *trend, self.segment[None], self.valid[None])
        if not with_season or method.period is None:
            return curves
        periods = np.array([method.periods or (self.season_period,)])
        return curves._replace(season=self.season.reshape(shape), periods=periods)


def _brief(site: Any) -> str:
    return f"{site:.6g}" if isinstance(site, float) else str(site).removesuffix(" 00:00:00")


def explain_failure(series: OneSeries, problem: Prepared, status: int, n_valid: int) -> str:
    """Why one series has no fit, and what to do about it."""
    block, valid, method = series.data.block, series.data.valid[0], problem.method
    if status == records.TOO_FEW_SAMPLES:
        n_sites = len(np.unique(block.x[0, valid]))
        found = f"The series has {n_valid} valid samples at {n_sites} distinct sites"
        if n_sites < 2:
            return f"{found}: too few, as a fit needs 2. Check x and y for NaN."
        if n_sites < method.min_size:
            return f"{found}, fewer than min_size={method.min_size}. Lower min_size."
        if method.counted:
            return (
                f"{found}, which cannot hold n_jumps={problem.prices.max():g} with model="
                f"{method.model!r}, min_size={method.min_size} and algorithm="
                f"{method.algorithm!r}{', besides the known ones' * bool(block.known.size)}. "
                "Ask for fewer jumps."
            )
    delta = np.broadcast_to(block.delta[0], valid.shape)
    for index in np.flatnonzero(valid & ~((delta > 0) & (delta < np.inf)))[:1]:
        return (
            f"delta[{index}] is {delta[index]:g}, but a standard deviation must be positive and "
            "finite. To leave a sample out, set its y to NaN."
        )
    return "The fit overflows. Check x, y and delta for fill values, or rescale them."


JUMP_COLUMNS = (
    "jump_location",
    "jump_index",
    "jump_size",
    "jump_slope",
    "jump_size_stderr",
    "jump_earliest",
    "jump_latest",
    "jump_pvalue",
    "jump_slope_stderr",
    "jump_change",
    "jump_kind",
)


def as_columns(arrays: Mapping[str, Any], components: Sequence[Any] | None) -> dict[Hashable, Any]:
    """An array (n, D) takes a column for each of the `components`, which has its label."""
    columns: dict[Hashable, Any] = {}
    for name, values in arrays.items():
        if values.ndim == 1 or components is None:
            columns[name] = values if values.ndim == 1 else values[:, 0]
        else:
            columns |= {f"{name}_{label}": values[:, j] for j, label in enumerate(components)}
    return columns


def in_words(masks: Any, flags: Mapping[str, int]) -> Any:
    """The names of the flags that are set in each of some masks, with spaces between them."""
    distinct, owner = np.unique(np.nan_to_num(masks).astype(int), return_inverse=True)
    words = [" ".join(name for name, flag in flags.items() if mask & flag) for mask in distinct]
    return pd.Index(words, dtype=str)[owner]


def word_columns(kinds: Any, hints: Any) -> dict[str, Any]:
    """The last columns of a table of jumps. Either is left out if it is None."""
    columns = {} if kinds is None else {"kind": in_words(kinds, KINDS)}
    return columns | ({} if hints is None else {"hints": in_words(hints, HINT_MASKS)})


def labels_of(y: Any, n_components: int) -> list[Any]:
    """Of the components of the caller's y (N, D): those of pandas or xarray, or numbers."""
    if getattr(y, "dims", ())[1:]:
        return list(y[y.dims[1]].values)
    return list(getattr(y, "columns", range(n_components)))
