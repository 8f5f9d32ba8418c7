"""The plots behind the ``plot`` methods and the command line.

This package imports no other layer. It draws from plain arrays, and reads a result Dataset through
its variables and its accessor. Importing it imports Matplotlib, so callers do that late.
"""

from .figures import plot_overview, plot_result
from .histogram import plot_histogram
from .maps import plot_map
from .path import draw_path, plot_path
from .scores import draw_scores, plot_cv
from .selection import plot_series
from .series import Series, draw_series

__all__ = [
    "Series",
    "draw_path",
    "draw_scores",
    "draw_series",
    "plot_cv",
    "plot_histogram",
    "plot_map",
    "plot_overview",
    "plot_path",
    "plot_result",
    "plot_series",
]
