"""The plots behind the ``plot`` methods and the command line.

Importing this package imports Matplotlib, so callers do that late.
"""

from .curve import Drawn, Marks
from .figures import plot_overview, plot_result
from .histogram import plot_histogram
from .learnt import draw_learnt
from .maps import plot_map
from .path import draw_path, plot_path
from .scores import draw_scores, plot_cv
from .selection import plot_series
from .series import draw_series

__all__ = [
    "Drawn",
    "Marks",
    "draw_learnt",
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
