"""What `learn` returns."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...series.filters import Filters
from ...series.learning.rows import LISTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Learnt:
    """The parameters and the filters that suit some labels.

    Attributes
    ----------
    params : dict
        Keywords for ``fit``, with those that were given. Without any others, the default stays.
    filters : dict
        Keywords for ``jump_table``, ``maps``, ``score`` and the plots.
    score : float
        The F1 on held-out series: each is scored with what was learnt from the other folds.
    default_score : float
        The F1 of the default.
    grid : pandas.DataFrame
        A row for each point that was tried, with its ``precision``, ``recall``, ``f1`` and
        ``label_error`` on all the labelled series. The first is the default, and one is ``chosen``.
    """

    params: dict[str, Any]
    filters: dict[str, Any]
    score: float
    default_score: float
    grid: pd.DataFrame

    def for_variables(self, used: dict[str, Any], given: dict[str, Any]) -> "Learnt":
        """With the keywords `given` for a Dataset in place of those `used` for its array."""
        fixed = {name for name in used if name not in LISTS or not np.ndim(used[name])}
        own = {
            name: value
            for name, value in self.params.items()
            if name not in fixed or used[name] is None
        }
        lists = used.keys() - fixed
        kept = {
            k: v for k, v in given.items() if v is not None and k not in (*lists, *Filters._fields)
        }
        return replace(self, params=kept | own)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the F1 over the grid, and beside it precision against recall.

        Parameters
        ----------
        ax : two matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The first.
        """
        from ...plotting import draw_learnt

        return draw_learnt(self.grid, self.score, ax)

    def __repr__(self) -> str:
        def listed(keywords: dict[str, Any]) -> str:
            short = {name: repr(value) for name, value in keywords.items()}
            pairs = (f"{name}={text if len(text) < 40 else '...'}" for name, text in short.items())
            return ", ".join(pairs) or "none"

        return (
            f"<Learnt: {len(self.grid):,} points>\n  params   {listed(self.params)}\n"
            f"  filters  {listed(self.filters)}\n"
            f"  score    {self.score:.3f} on held-out series; "
            f"the default has {self.default_score:.3f}"
        )
