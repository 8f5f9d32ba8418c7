"""The ``cssd`` accessors. They check the keywords and leave the work to the modules beside."""

import functools
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import pandas as pd
import xarray as xr

from ..cube.call import VARIABLE, Call, as_one_array, has_own_units, read_call
from ..cube.fitting import Fitting, jump_slots
from ..cube.inputs import check_sweeps
from ..cube.passes import Analysis, run
from ..jobs.progress import compute_all
from ..monitor.methods import MonitorMethod, StateMethods
from ..options.table import NEIGHBOURS, OPTIONS, Function, section
from ..options.values import read_value
from ..pool.aligning import Aligning
from ..pool.passes import PooledFitting
from ..pool.sampling import plan_pools
from ..pool.stations import NetworkFitting
from ..select.learning import Learnt, learn
from ..select.path import Tracing
from ..select.validation import CrossValidating
from .results import ResultMethods

_SPLINE = OPTIONS["model"].default


def _of_one_variable(method: Function) -> Function:
    """Say what to do instead of the keywords that only the method of a Dataset has."""

    @functools.wraps(method)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if misplaced := sorted(keywords.keys() & {"var", "shared_jumps"}):
            raise TypeError(
                f"{misplaced[0]}= is for the variables of a Dataset, but this is a DataArray. For "
                "components that share their jumps, give their dimension as vector_dim=. Or call "
                f"{method.__name__} on a Dataset."
            )
        return method(*arguments, **keywords)

    return cast(Function, checked)


class DataArrayAccessor(MonitorMethod):
    """Fit every series of a DataArray: ``da.cssd.fit("time")``."""

    def __init__(self, array: xr.DataArray, own_units: bool = False) -> None:
        self._array, self._own_units = array, own_units

    monitor = _of_one_variable(MonitorMethod.monitor)

    @_of_one_variable
    def fit(
        self,
        dim: Hashable,
        *,
        model: str = _SPLINE,
        p: Any = None,
        gamma: Any = None,
        bandwidth: Any = None,
        penalty: Any = None,
        n_jumps: int | None = None,
        false_alarm: Any = None,
        known_jumps: Any = None,
        delta: Any = None,
        family: str | None = None,
        trials: Any = None,
        min_size: int | None = None,
        algorithm: str = "auto",
        robust: bool | None = None,
        local_noise: bool | None = None,
        period: Any = None,
        covariates: Any = None,
        changes: str | Sequence[str] | None = None,
        fold_length: None = None,
        pool: bool | Hashable | Sequence[Hashable] | None = None,
        groups: Hashable | xr.DataArray | None = None,
        reference: Hashable | xr.DataArray | None = None,
        common: bool | str | None = None,
        x: Hashable | None = None,
        vector_dim: Hashable | None = None,
        jump_slots: int | None = None,
        progress: bool = False,
        nodata: float | Sequence[float] | None = None,
    ) -> xr.Dataset:
        """Find the trend and the jumps of each series along `dim`.

        The parameters that are not listed here are those of `cssd_xr.fit`.

        Parameters
        ----------
        dim : str
            The dimension along which the series run.
        p, gamma, bandwidth, penalty, false_alarm, delta, trials : number or DataArray, optional
            As in `cssd_xr.fit`. A DataArray broadcasts: a map of values, or a sweep along a new
            dimension. Only `delta` and `trials` may vary along `dim`.
        known_jumps : list of sites, DataArray, DataFrame or path, optional
            A list holds for all series. A DataArray has dimensions of the series and one more,
            padded with NaN or NaT. A table has a row for each jump, with a column that names its
            series and one of sites, named like `x`, ``date``, ``time`` or ``jump_location``.
        covariates : str, DataArray, array or a list of those, optional
            Signals along `dim` that explain part of the values, or the names of coordinates. One
            with a further dimension stands for several. They may differ per series.
        pool : True, str or list of str, optional
            Judge the series against each other, along all their dimensions or along these. What
            they share is taken out, and the noise, the model and the penalty are chosen for all
            from a sample. `false_alarm` is then the share of quiet series that get a jump. See
            docs/guides/pooling.md.
        groups : str or DataArray, optional
            A label for each series, such as its land cover. Each group is pooled by itself, and a
            series without a label is fitted alone. Lazy labels are read at once.
        reference : str or DataArray, optional
            A mask of series that are known to be quiet. They alone then set the shared signal, the
            noise and the penalty, so most of the others may change.
        common : bool or "neighbours", optional
            Whether `pool` takes out the signal that the series share. By default it does, if they
            share their sites. With ``"neighbours"``, each series gets its own signal, from the
            corrected series that are most like it. See docs/guides/networks.md.
        x : str, optional
            The coordinate that holds the sites, which may differ per series. By default that of
            `dim`, or 0, 1, 2, ... if it has none.
        vector_dim : str, optional
            A dimension of components that share their jumps.
        jump_slots : int, optional
            Length of the ``jump`` dimension: 16, or `n_jumps` and the known ones if that is more.
        progress : bool
            Compute at once, with a progress bar.
        nodata : number or list of numbers, optional
            Values that mean "missing", besides NaN, netCDF's default fill value, and those in the
            attributes ``nodata``, ``_FillValue`` and ``missing_value``.

        Returns
        -------
        xarray.Dataset
            Lazy if the data are. A series that cannot be fitted says so in ``status``. For its
            variables, see docs/reference/results.md.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> result = cube(3, 3).ndvi.cssd.fit("time", bandwidth="200D", penalty=25)
        >>> result.n_jumps.values
        array([[0, 0, 0],
               [0, 1, 0],
               [0, 0, 0]], dtype=int32)
        """
        return self._run("fit", dim, dict(locals()))

    @_of_one_variable
    def cross_validate(
        self,
        dim: Hashable,
        *,
        model: str = "spline",
        p: Any = None,
        gamma: Any = None,
        bandwidth: Any = None,
        penalty: Any = None,
        n_jumps: Any = None,
        false_alarm: None = None,
        known_jumps: Any = None,
        delta: Any = None,
        family: None = None,
        trials: None = None,
        min_size: int | None = None,
        algorithm: str = "auto",
        robust: bool | None = None,
        local_noise: bool | None = None,
        period: Any = None,
        covariates: Any = None,
        changes: None = None,
        folds: Any = 5,
        fold_length: Any = None,
        loss: str = "capped",
        seed: int = 0,
        search: str = "grid",
        pool: bool | Hashable | Sequence[Hashable] | None = None,
        groups: None = None,
        reference: None = None,
        common: None = None,
        x: Hashable | None = None,
        vector_dim: Hashable | None = None,
        jump_slots: int | None = None,
        progress: bool = False,
        nodata: float | Sequence[float] | None = None,
    ) -> xr.Dataset:
        """Choose the parameters of each series by cross-validation, and fit it with them.

        The parameters that are not listed here are those of `cssd_xr.cross_validate` and of `fit`.
        `false_alarm`, `changes`, `family`, `groups`, `reference` and `common` are refused.

        Parameters
        ----------
        pool : True, str or list of str, optional
            Choose one pair for all the series, or those along these dimensions, by their mean
            score.

        Returns
        -------
        xarray.Dataset
            The result of `fit`, with ``cv_score``, ``cv_best_score`` and ``cv_on_edge``.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> ndvi = cube(3, 3).ndvi
        >>> ndvi.cssd.cross_validate("time", penalty=[20, 50], pool=["y", "x"]).cv_score.dims
        ('y', 'x', 'bandwidth_grid', 'penalty_grid')
        """
        return self._run("cv", dim, dict(locals()))

    @_of_one_variable
    def path(
        self,
        dim: Hashable,
        *,
        max_jumps: int | None = None,
        penalty: tuple[float, float] | None = None,
        gamma: tuple[float, float] | None = None,
        model: str = "spline",
        p: Any = None,
        bandwidth: Any = None,
        false_alarm: None = None,
        known_jumps: Any = None,
        delta: Any = None,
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
        pool: None = None,
        groups: None = None,
        reference: None = None,
        common: None = None,
        x: Hashable | None = None,
        vector_dim: Hashable | None = None,
        jump_slots: int | None = None,
        path_slots: int = 32,
        progress: bool = False,
        nodata: float | Sequence[float] | None = None,
    ) -> xr.Dataset:
        """Fit each series with more and more jumps, along a new dimension ``path``.

        The parameters that are not listed here are those of `cssd_xr.path` and of `fit`.
        `false_alarm`, `changes`, `fold_length` and those of pooling are refused.

        Parameters
        ----------
        path_slots : int
            Length of ``path`` for a range of penalties. Unused slots have status 0. A longer path
            keeps its fits with the fewest jumps, and has status 3.

        Returns
        -------
        xarray.Dataset
            The result of `fit`, with ``penalty_min``, ``penalty_max`` and ``n_fits``.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> cube(3, 3).ndvi.cssd.path("time", max_jumps=2).n_jumps.isel(y=1, x=1).values
        array([0, 1, 2], dtype=int32)
        """
        return self._run("path", dim, locals() | {"robust": bool(robust)})

    @_of_one_variable
    def learn(
        self,
        dim: Hashable,
        labels: Any,
        partial: bool = False,
        folds: int = 5,
        *,
        seed: int = 0,
        progress: bool = False,
        **keywords: Any,
    ) -> Learnt:
        """Find the parameters and the filters whose jumps agree best with some labels.

        Only the labelled series are fitted, on the active Dask scheduler. The default stays unless
        something clearly beats it. See docs/guides/labels.md.

        Parameters
        ----------
        dim : str
            The dimension along which the series run.
        labels : pandas.DataFrame or path
            As for ``Dataset.cssd.score``.
        partial : bool
            Whether the labels leave out some true jumps, so that only the windows count.
        folds, seed : int
            The number of folds of whole series that give the score, and the seed that deals them.
        progress : bool
            Show a progress bar.
        **keywords
            Those of `fit` and the filters, which then stay fixed. A list for `model`, `bandwidth`,
            `penalty`, `false_alarm` or `min_change` replaces that part of the grid.
            ``pool=False`` leaves out the pooled fits, whose sample takes a pass over all the data.

        Returns
        -------
        Learnt
            With ``params``, ``filters``, ``score``, ``default_score``, ``grid`` and ``plot()``.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> import numpy as np
        >>> data = cube(6, 6)
        >>> dates = data.true_jump.to_series()
        >>> labels = (dates - np.timedelta64(50, "D")).to_frame("earliest")
        >>> labels["latest"] = dates + np.timedelta64(50, "D")
        >>> data.ndvi.cssd.learn("time", labels).score
        1.0
        """
        how: Any = {"partial": partial, "folds": folds, "seed": seed, "own_units": self._own_units}
        compute = functools.partial(compute_all, progress=progress)
        keywords = self._with_known_table(dim, keywords)
        return learn(self._array, dim, labels, keywords, compute=compute, **how)

    def _with_known_table(self, dim: Hashable, keywords: dict[str, Any]) -> dict[str, Any]:
        """A table of known jumps is read as a job reads it."""
        if not isinstance(known := keywords.get("known_jumps"), str | os.PathLike | pd.DataFrame):
            return keywords
        from ..jobs.problem import read_known_table

        whole, x = (dim, keywords.get("vector_dim"), VARIABLE), keywords.get("x")
        dims = [name for name in self._array.dims if name not in whole]
        sites = str(getattr(x, "name", x) or dim)
        return keywords | {"known_jumps": read_known_table(known, self._array, dims, sites)}

    def _run(self, task: str, dim: Hashable, keywords: dict[str, Any]) -> xr.Dataset:
        call = read_call(task, self._array, dim, keywords := self._with_known_table(dim, keywords))
        analysis, cube = analysis_of(call, keywords), replace(call.cube, own_units=self._own_units)
        result = analysis.assemble(cube, run(analysis, cube), keywords)
        return compute_all([result], progress=True)[0] if keywords["progress"] else result


def analysis_of(call: Call, keywords: Mapping[str, Any]) -> Analysis:
    """The feature that answers a call, for an accessor or for a job."""
    if call.request.task == "cv":
        return CrossValidating.of(call, keywords)
    check_sweeps(call.cube, section(keywords, "model"))
    if call.request.task == "path":
        return Tracing.of(call, keywords)
    most = keywords["n_jumps"]
    most = most.max().fillna(0) if isinstance(most, xr.DataArray) else most
    most = 0 if most is None else int(read_value("n_jumps", most, False))
    slots = jump_slots(call.cube, keywords, most)
    if (aligning := Aligning.of(call, keywords, analysis_of)) is not None:
        return aligning
    if (plan := plan_pools(call)) is not None:
        if call.request.common == NEIGHBOURS:
            return NetworkFitting(plan, call.method, slots)
        return PooledFitting.of(call.cube, plan, slots)
    return Fitting(call.method, slots)


class DatasetAccessor(ResultMethods, StateMethods):
    """Fit several variables of a Dataset, or work with a result."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def fit(
        self,
        dim: Hashable,
        *,
        var: str | Sequence[str] | None = None,
        shared_jumps: bool = False,
        **keywords: Any,
    ) -> xr.Dataset:
        """Fit variables along `dim`. The result lists them along a new dimension ``variable``.

        Parameters
        ----------
        var : str or list of str, optional
            The variables, which must have the same dimensions. By default, all along `dim` that
            hold numbers. One name gives that variable's own result.
        shared_jumps : bool
            Fit them as components with one set of jumps. Unless `delta`, `p` or `gamma` is given,
            each is weighted by its own noise, so their units do not matter.
        **keywords
            Those of ``DataArray.cssd.fit``.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> data = cube(3, 3).assign(loss=lambda data: 100 - 80 * data.ndvi)
        >>> data.cssd.fit("time", var=["ndvi", "loss"], shared_jumps=True).jump_size.dims
        ('y', 'x', 'jump', 'variable')
        """
        accessor, keywords = self._as_array(dim, var, shared_jumps, keywords)
        return accessor.fit(dim, **keywords)

    def cross_validate(
        self,
        dim: Hashable,
        *,
        var: str | Sequence[str] | None = None,
        shared_jumps: bool = False,
        **keywords: Any,
    ) -> xr.Dataset:
        """``DataArray.cssd.cross_validate`` for variables chosen as in `fit`."""
        accessor, keywords = self._as_array(dim, var, shared_jumps, keywords)
        return accessor.cross_validate(dim, **keywords)

    def path(
        self,
        dim: Hashable,
        *,
        var: str | Sequence[str] | None = None,
        shared_jumps: bool = False,
        **keywords: Any,
    ) -> xr.Dataset:
        """``DataArray.cssd.path`` for variables chosen as in `fit`."""
        accessor, keywords = self._as_array(dim, var, shared_jumps, keywords)
        return accessor.path(dim, **keywords)

    def learn(
        self,
        dim: Hashable,
        labels: Any,
        partial: bool = False,
        folds: int = 5,
        *,
        var: str | Sequence[str] | None = None,
        shared_jumps: bool = False,
        seed: int = 0,
        progress: bool = False,
        **keywords: Any,
    ) -> Learnt:
        """``DataArray.cssd.learn`` for variables chosen as in `fit`, which its `params` suit."""
        accessor, own = self._as_array(dim, var, shared_jumps, keywords)
        learnt = accessor.learn(dim, labels, partial, folds, seed=seed, progress=progress, **own)
        given = keywords | {"var": var, "shared_jumps": shared_jumps or None}
        return learnt.for_variables(own, given)

    def _as_array(
        self, dim: Hashable, var: Any, shared_jumps: bool, keywords: dict[str, Any]
    ) -> tuple[DataArrayAccessor, dict[str, Any]]:
        array, own = as_one_array(self._dataset, dim, var, shared_jumps, keywords)
        return DataArrayAccessor(array, has_own_units(var, shared_jumps, keywords)), own
