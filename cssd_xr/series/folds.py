"""Which samples cross-validation holds out together."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..kernels.compiler.arrays import Floats
from .axis import Axis
from .parameters import read_value
from .settings import read_count


class FoldPlan(NamedTuple):
    n_folds: int
    seed: int
    given: NDArray[np.int64] | None  # the caller's labels, numbered from 0
    length: float | None = None  # of the runs that are held out together, as an offset

    @property
    def are_single_sites(self) -> bool:
        return self.given is None and self.length is None

    def labels(self, x: Floats) -> NDArray[np.int64]:
        """A fold for each site of x (1 or S, N).

        Every run of `n_folds` distinct sites is dealt out in random order. So the folds are equally
        large, repeats stay together, and a series gets the same folds in whatever block it lies.
        """
        if self.given is not None:
            return self.given[None]
        if self.length is not None:  # A run counts as one site.
            x = np.where(np.isfinite(x), x, np.nan)
            x = np.floor(
                (x - np.fmin.reduce(x, axis=1, keepdims=True, initial=np.inf)) / self.length
            )
        order = np.argsort(x, axis=1, kind="stable")
        ascending = np.take_along_axis(x, order, axis=1)
        ranks = np.zeros(x.shape, np.int64)
        np.put_along_axis(ranks, order[:, 1:], (ascending[:, 1:] > ascending[:, :-1]).cumsum(1), 1)
        draws = np.random.default_rng(self.seed).random(
            (x.shape[1] // self.n_folds + 1, self.n_folds)
        )
        return draws.argsort(axis=1).ravel().astype(np.int64)[ranks]


def read_folds(folds: Any, length: Any, seed: Any, n_samples: int, axis: Axis) -> FoldPlan:
    seed = read_count("seed", seed, least=0)
    if isinstance(folds, numbers.Number | str) or folds is None:
        count = read_count("folds", folds, least=2)
        if count > max(n_samples, 5):
            raise ValueError(f"folds={count} exceeds the {n_samples} samples. Use fewer folds.")
        return FoldPlan(count, seed, None, _read_length(length, axis))
    if length is not None:
        raise ValueError(
            "fold_length and labels for the folds both say what is held out. Give one."
        )
    if np.shape(folds) != (n_samples,):
        raise ValueError(
            f"folds has shape {np.shape(folds)}. Give a count, or a label for each of the "
            f"{n_samples} samples."
        )
    labels, names = pd.factorize(np.asarray(folds), sort=True)
    if len(names) < 2 or (labels < 0).any():
        raise ValueError("folds must hold at least two different labels, and no missing one.")
    return FoldPlan(len(names), seed, labels.astype(np.int64))


def _read_length(length: Any, axis: Axis) -> float | None:
    return None if length is None else read_value("fold_length", length, axis.is_time) / axis.unit
