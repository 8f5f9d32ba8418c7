"""The methods of ``result.cssd``: curves, tables, maps and plots."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ..core.filters import read_filters
from ..cube.corrected import corrected_data
from ..cube.curves import evaluate_result
from ..cube.result import ResultLayout, storable
from ..cube.tables import joined, jump_tables, maps_of, segment_tables, series_tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ResultMethods:
    _dataset: xr.Dataset

    def evaluate(self, x: Any, nu: int = 0, season: bool = False) -> xr.DataArray:
        """A result's trends, or their derivative of order `nu`, at new sites.

        `x` is one site, a list, or a DataArray, which may differ per series. Along time,
        derivatives are per day. With `season`, the cycle is added, which fills the gaps of a
        seasonal series. That of a pooled fit is only what its ``common`` signal leaves.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> result = cube(3, 3).ndvi.cssd.fit("time")
        >>> result.cssd.evaluate(["2012-01-01", "2018-01-01"]).shape
        (3, 3, 2)
        """
        return evaluate_result(self._dataset, x, nu, season)

    def jump_table(
        self,
        max_pvalue: float | None = None,
        *,
        direction: str | None = None,
        min_change: float | str | None = None,
        between: Any = None,
        min_patch: int | None = None,
    ) -> pd.DataFrame:
        """Every jump of a result that passes the filters as a row, with the labels of its series.

        Parameters
        ----------
        max_pvalue : float, optional
            Leave out the jumps whose ``jump_pvalue`` is above this, or unknown.
        direction : {"down", "up"}, optional
            Keep the jumps in level whose ``jump_change`` has this sign. Of several components,
            the first counts.
        min_change : float or str, optional
            Keep those whose ``jump_change`` is at least this large, in the units of y. Text such
            as ``"10%"`` is a share of the level before the jump.
        between : (start, end), optional
            Keep those located between two sites or dates. Either may be None.
        min_patch : int, optional
            Of those that remain, keep the ones in a patch of at least so many touching pixels
            that jump at about the same time.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> table = cube(3, 3).ndvi.cssd.fit("time").cssd.jump_table()
        >>> table[["y", "x", "jump_size"]].round(1)
              y     x  jump_size
        0  30.0  30.0       -0.4
        """
        given = {"direction": direction, "min_change": min_change, "between": between}
        filters = read_filters(given | {"max_pvalue": max_pvalue, "min_patch": min_patch})
        return joined(jump_tables(self._dataset, filters))

    def series_table(self) -> pd.DataFrame:
        """Every series as a row, with its labels.

        Returns
        -------
        pandas.DataFrame
            ``status`` in words, ``n_valid``, ``n_jumps``, ``noise``, ``bandwidth`` and ``penalty``;
            for each covariate its ``coefficient`` and ``coefficient_stderr``, with its label and
            that of any component after them; and the ``hints`` in words.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> table = cube(3, 3).ndvi.cssd.fit("time").cssd.series_table()
        >>> table.loc[3:4, ["y", "x", "status", "n_jumps"]]
              y     x status  n_jumps
        3  30.0   0.0     ok        0
        4  30.0  30.0     ok        1
        """
        return joined(series_tables(self._dataset))

    def segment_table(self) -> pd.DataFrame:
        """Every segment as a row, with the labels of its series.

        Returns
        -------
        pandas.DataFrame
            ``start``, ``end`` and ``n_samples`` are those of the valid samples. ``mean``,
            ``first``, ``last`` and ``slope`` describe the trend at them, and ``slope_stderr`` and
            ``rmse`` come from the residuals. With time as a covariate, ``slope`` includes its
            coefficient. With a period, ``amplitude`` is half the cycle's
            range, and ``peak`` the phase of its maximum, from 0 to 1.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> table = cube(3, 3).ndvi.sel(y=30, x=30).cssd.fit("time").cssd.segment_table()
        >>> table[["segment", "first", "last"]].round(1)
           segment  first  last
        0        0    0.6   0.8
        1        1    0.4   0.3
        """
        return joined(segment_tables(self._dataset))

    def corrected(self, data: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
        """The data that were fitted, with the steps taken out, at the level of the last segment.

        The steps are estimated anew, together, under a trend that runs on through them. A short
        excursion that comes back stays in the data, and moves nothing else. A series without a fit
        becomes NaN.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> ndvi = cube(3, 3).ndvi
        >>> int(ndvi.cssd.fit("time").cssd.corrected(ndvi).cssd.fit("time").n_jumps.sum())
        0
        """
        return corrected_data(ResultLayout(self._dataset), data)

    def maps(self, **filters: Any) -> xr.Dataset:
        """The number of each series' jumps, and the place, size, p-value and change of its largest.

        Only the jumps count that pass the `filters` of `jump_table`. NaN stands for no jump, and in
        ``n_jumps`` for no fit. The maps are in memory.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> list(cube(3, 3).ndvi.cssd.fit("time").cssd.maps(direction="down"))
        ['n_jumps', 'jump_year', 'jump_size', 'jump_pvalue', 'jump_change']
        """
        return maps_of(ResultLayout(self._dataset), read_filters(filters))

    def to_geotiff(self, path: str | os.PathLike[str], **filters: Any) -> None:
        """Write the bands of `maps` to a path or URL, a few chunks at a time.

        It needs the extra ``geo``.
        """
        from ..output.maps import write_maps

        if (name := os.fspath(path)).lower().endswith((".nc", ".nc4")):
            raise ValueError(f"{name} is to be a GeoTIFF. Name it .tif, or use maps().to_netcdf.")
        write_maps(self._dataset, name, read_filters(filters))

    def area_table(self, by: str = "year", zones: Any = None, **filters: Any) -> pd.DataFrame:
        """The ``hectares`` and ``pixels`` that have a jump which passes the `filters`.

        A pixel counts once in each period. Areas are those on the ellipsoid, whatever the CRS. It
        needs the extra ``geo``.

        Parameters
        ----------
        by : {"year", "month", "all"}
            The periods.
        zones : DataArray, str or path, optional
            A label for each pixel: an array, the name of a coordinate, or a raster on this grid.
        **filters
            Those of `jump_table`.
        """
        from ..output.areas import area_table

        return area_table(ResultLayout(self._dataset), by, zones, read_filters(filters))

    def patch_table(self, **filters: Any) -> pd.DataFrame:
        """A polygon for each patch of touching pixels that jump at about the same time.

        Only the jumps count that pass the `filters` of `jump_table`. It needs the extra ``geo``.

        Returns
        -------
        geopandas.GeoDataFrame
            In the result's CRS, with each patch's mean ``jump_location`` and ``jump_change``, its
            ``hectares`` and its ``pixels``.
        """
        from ..output.areas import patch_tables

        tables = patch_tables(ResultLayout(self._dataset), read_filters(filters))
        return pd.concat(tables, ignore_index=True)

    def score(self, labels: Any, partial: bool = False, **filters: Any) -> xr.Dataset:
        """Compare the jumps that pass the `filters` of `jump_table` with labels.

        Parameters
        ----------
        labels : pandas.DataFrame or path
            Columns named after the dimensions or labels of the series say which one a row is about,
            and points go to the nearest pixel. ``earliest`` and ``latest`` bound a window, which
            holds ``n_jumps``: 1 by default, or empty if it counts neither way. A row without a
            window names a quiet series.
        partial : bool
            Whether the labels leave out some true jumps. If not, a jump outside all the windows of
            a labelled series is false.

        Returns
        -------
        xarray.Dataset
            ``precision``, ``recall`` and ``f1``, from ``hits``, ``false_jumps`` and ``misses``; and
            ``label_error``, from ``wrong_windows`` and ``windows``. A sweep or a path keeps its
            dimension.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> labels = pd.DataFrame({"y": [30], "x": [30], "earliest": "2010", "latest": "2020"})
        >>> float(cube(3, 3).ndvi.cssd.fit("time").cssd.score(labels).f1)
        1.0
        """
        from ..select.labels import score_result

        return score_result(ResultLayout(self._dataset), labels, partial, read_filters(filters))

    def storable(self) -> xr.Dataset:
        """A result that ``to_zarr`` and ``to_netcdf`` can write, whatever its coordinates are.

        A MultiIndex becomes its levels, objects become text, and times with a zone become UTC.

        Examples
        --------
        >>> from cssd_xr.datasets import cube
        >>> result = cube(3, 3).ndvi.stack(pixel=["y", "x"]).cssd.fit("time")
        >>> list(result.cssd.storable().indexes)
        ['time']
        """
        return storable(self._dataset)

    # The methods that draw load Matplotlib only when they are called.

    def plot(
        self,
        data: xr.DataArray | xr.Dataset | None = None,
        ax: Any = None,
        *,
        view: str = "fit",
        **filters: Any,
    ) -> "Axes":
        """Draw the one series of a result: its trend and band, its jumps and intervals, its season.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            What was fitted, to draw the samples and the outliers. If it holds more series, the
            result's labels pick the right one.
        ax : matplotlib.axes.Axes or a list of them, optional
            Where to draw. By default in a new figure, with a panel for each component.
        view : {"fit", "residuals", "corrected", "common"}
            The fit; what it leaves; the `data` without their steps; or the shared signal of a
            pooled fit, for which the result may hold many series.
        **filters
            Those of `jump_table`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import cube
        >>> ndvi = cube(3, 3).ndvi
        >>> ndvi.cssd.fit("time").sel(y=30, x=30).cssd.plot(data=ndvi).get_title()
        'y = 30, x = 30: 1 jump'
        >>> plt.close()
        """
        from ..output.series_plots import plot_series

        return plot_series(ResultLayout(self._dataset), data, ax, view, read_filters(filters))

    def plot_map(self, what: str = "n_jumps", ax: "Axes | None" = None, **filters: Any) -> "Axes":
        """Draw one number per series, over a grid, a set of places or a list of names.

        Parameters
        ----------
        what : {"n_jumps", "jump_location", "jump_size", "jump_change"}
            The number of jumps, or a value of the largest. With components, the size is the
            Euclidean length, and the change is that of the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        **filters
            Those of `jump_table`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import cube
        >>> cube(3, 3).ndvi.cssd.fit("time").cssd.plot_map("jump_location").get_title()
        'Date of the largest jump'
        >>> plt.close()
        """
        from ..output.map_plots import plot_map

        return plot_map(ResultLayout(self._dataset), what, ax, read_filters(filters))

    def plot_histogram(self, ax: "Axes | None" = None, **filters: Any) -> "Axes":
        """Draw a histogram of the locations of all jumps in all series.

        It takes `ax` and the `filters`, and returns the Axes, as `plot_map` does.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import cube
        >>> cube(3, 3).ndvi.cssd.fit("time").cssd.plot_histogram().get_title()
        '1 jump in 9 series'
        >>> plt.close()
        """
        from ..output.map_plots import plot_histogram

        return plot_histogram(ResultLayout(self._dataset), ax, read_filters(filters))

    def plot_cv(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the score of `cross_validate`, averaged over the series, and mark their choice.

        It takes `ax`, and returns the Axes, as `plot_map` does.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import cube
        >>> cube(3, 3).ndvi.cssd.cross_validate("time").cssd.plot_cv().get_ylabel()
        'bandwidth [days]'
        >>> plt.close()
        """
        from ..output.choice_plots import plot_cv

        return plot_cv(ResultLayout(self._dataset), ax)

    def plot_path(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the optimal number of jumps against the penalty, for each series of a `path`.

        It takes `ax`, and returns the Axes, as `plot_map` does.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import cube
        >>> cube(3, 3).ndvi.cssd.path("time", max_jumps=3).cssd.plot_path().get_title()
        'Optimal number of jumps in 9 series'
        >>> plt.close()
        """
        from ..output.choice_plots import plot_path

        return plot_path(ResultLayout(self._dataset), ax)
