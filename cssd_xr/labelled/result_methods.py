"""The methods of ``result.cssd`` that turn a result into curves, tables and maps."""

import os
from typing import Any

import pandas as pd
import xarray as xr

from ..series.filters import read_filters
from .corrected import corrected_data
from .evaluation import evaluate_result
from .largest import maps_of
from .result import Layout
from .storing import storable
from .tables import joined, jump_tables, segment_tables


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
        min_change: float | None = None,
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
        min_change : float, optional
            Keep those whose ``jump_change`` is at least this large, in the units of y.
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

    def segment_table(self) -> pd.DataFrame:
        """Every segment as a row, with the labels of its series.

        Returns
        -------
        pandas.DataFrame
            ``start``, ``end`` and ``n_samples`` are those of the valid samples. ``mean``,
            ``first``, ``last`` and ``slope`` describe the trend at them, and ``slope_stderr`` and
            ``rmse`` come from the residuals. With a period, ``amplitude`` is half the cycle's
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
        return corrected_data(Layout(self._dataset), data)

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
        return maps_of(Layout(self._dataset), read_filters(filters))

    def to_geotiff(self, path: str | os.PathLike[str], **filters: Any) -> None:
        """Write the bands of `maps` to a path or URL, a few chunks at a time.

        It needs the extra ``geo``.
        """
        from ..export import write_maps

        if (name := os.fspath(path)).lower().endswith((".nc", ".nc4")):
            raise ValueError(f"{name} is to be a GeoTIFF. Name it .tif, or use maps().to_netcdf.")
        write_maps(self._dataset, name, read_filters(filters))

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
        from .learning.scoring import score_result

        return score_result(Layout(self._dataset), labels, partial, read_filters(filters))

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
