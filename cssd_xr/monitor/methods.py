"""The methods of the accessors that begin a monitor and go on with it."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from ..cube.call import as_one_array
from ..cube.passes import run
from ..cube.tables import joined
from .layout import StateLayout, alert_tables
from .matching import read_new
from .passes import Beginning, Updating, read_history_call


class MonitorMethod:
    _array: xr.DataArray

    def monitor(
        self,
        dim: Hashable,
        *,
        period: Any = None,
        direction: str | None = None,
        min_change: float | str | None = None,
        false_alarm: float | None = None,
        model: str = "spline",
        family: str = "normal",
        trials: Any = None,
        delta: Any = None,
        pool: bool | Hashable | Sequence[Hashable] | None = None,
        groups: Hashable | xr.DataArray | None = None,
        reference: Hashable | xr.DataArray | None = None,
        common: bool | None = None,
        x: Hashable | None = None,
        vector_dim: Hashable | None = None,
        nodata: float | Sequence[float] | None = None,
    ) -> xr.Dataset:
        """Learn each series from this history, to raise alerts when new samples arrive.

        See docs/guides/monitoring.md.

        Parameters
        ----------
        dim : str
            The dimension along which the series run.
        direction : {"down", "up"}, optional
            Raise alerts only for changes this way. Of several components, the first counts.
        min_change : float or str, optional
            Raise alerts only for changes at least this large, in the units of y. Text such as
            ``"10%"`` is a share of the value that was forecast.
        false_alarm : float, optional
            The chance that a quiet series gets a confirmed alert within a year, or within 100
            samples if the sites are no times. By default 0.0001.
        period, model, family, trials, delta, x, vector_dim, nodata
            As in `fit`.
        pool, groups, reference, common
            As in `fit`. With `pool`, each new scene's shared signal is taken out.

        Returns
        -------
        xarray.Dataset
            The state, for ``state.cssd.update``. It is lazy if the history is.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> ndvi = cube(3, 3).ndvi
        >>> state = ndvi.sel(time=slice("2012")).cssd.monitor("time", min_change=0.2)
        >>> state = state.cssd.update(ndvi.sel(time=slice("2013", None)))
        >>> state.cssd.alert_table()[["y", "x", "alert", "alert_change"]].round(1)
              y     x  alert  alert_change
        0  30.0  30.0      2          -0.4
        """
        call = read_history_call(self._array, dim, keywords := dict(locals()))
        beginning = Beginning.of(call, keywords)
        return beginning.assemble(call.cube, run(beginning, call.cube), keywords)


class StateMethods:
    _dataset: xr.Dataset

    def monitor(
        self,
        dim: Hashable,
        *,
        var: str | Sequence[str] | None = None,
        shared_jumps: bool = False,
        **keywords: Any,
    ) -> xr.Dataset:
        """``DataArray.cssd.monitor`` for variables chosen as in `fit`."""
        array, keywords = as_one_array(self._dataset, dim, var, shared_jumps, keywords)
        return xr.DataArray.cssd(array).monitor(dim, **keywords)  # type: ignore[attr-defined]

    def update(
        self, new: xr.DataArray | xr.Dataset, *, delta: Any = None, trials: Any = None
    ) -> xr.Dataset:
        """The state of a monitor after some new samples: one date, or many.

        They must lie on the history's grid, but stations may be absent or new. Samples that are not
        newer than their series' latest are left out, with a warning. This state stays as it is.

        Parameters
        ----------
        delta, trials : optional
            Those of the new samples, if the history had them. A number is remembered, and so is
            the name of a variable or coordinate.
        """
        layout, cube = read_new(StateLayout(self._dataset), new, delta, trials)
        if not cube.n_samples:
            return StateLayout(self._dataset).state.copy()
        return layout.with_variables(run(Updating.of(layout), cube))

    def alert_table(self) -> pd.DataFrame:
        """The latest alert of each series that has one as a row, with the labels of its series."""
        return joined(alert_tables(StateLayout(self._dataset)))
