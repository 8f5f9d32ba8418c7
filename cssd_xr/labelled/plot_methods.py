"""The methods of ``result.cssd`` that draw. They load Matplotlib only when they are called."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from ..series.filters import read_filters
from .result import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods:
    _dataset: xr.Dataset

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
        from ..plotting import plot_series

        return plot_series(Layout(self._dataset), data, ax, view, read_filters(filters))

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
        from ..plotting import plot_map

        return plot_map(Layout(self._dataset), what, ax, read_filters(filters))

    def plot_histogram(self, ax: "Axes | None" = None, **filters: Any) -> "Axes":
        """Draw a histogram of the locations of all jumps in all series.

        Parameters
        ----------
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
        >>> cube(3, 3).ndvi.cssd.fit("time").cssd.plot_histogram().get_title()
        '1 jump in 9 series'
        >>> plt.close()
        """
        from ..plotting import plot_histogram

        return plot_histogram(Layout(self._dataset), ax, read_filters(filters))

    def plot_cv(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the score of `cross_validate`, averaged over the series, and mark their choice.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import cube
        >>> cube(3, 3).ndvi.cssd.cross_validate("time").cssd.plot_cv().get_ylabel()
        'bandwidth [days]'
        >>> plt.close()
        """
        from ..plotting import plot_cv

        return plot_cv(Layout(self._dataset), ax)

    def plot_path(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the optimal number of jumps against the penalty, for each series of a `path`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from cssd_xr.datasets import cube
        >>> cube(3, 3).ndvi.cssd.path("time", max_jumps=3).cssd.plot_path().get_title()
        'Optimal number of jumps in 9 series'
        >>> plt.close()
        """
        from ..plotting import plot_path

        return plot_path(Layout(self._dataset), ax)
