"""Reading `covariates`."""

from typing import Any

import numpy as np
import pandas as pd

from ..kernels.compiler.arrays import Floats
from .axis import read_sites

MOST_COVARIATES = 32


def as_covariate(values: Any) -> Floats:
    """Numbers as they are, and dates in days from the earliest along the last axis."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "b":
        return np.asarray(values, float)
    sites, axis = read_sites(values, "covariates")
    if not axis.is_time:
        return sites.astype(float)
    days = axis.offsets(sites, axis.origin(sites)) * axis.unit
    return days - np.fmin.reduce(days, axis=-1, keepdims=True, initial=np.inf)


def read_covariates(covariates: Any, n_samples: int) -> Floats:
    """(N, C), from an array (N,) or (N, C) or a DataFrame."""
    if isinstance(covariates, str):
        raise TypeError(
            f"covariates={covariates!r} is a name, but cx.fit has only arrays. Give the values."
        )
    if np.ndim(covariates) not in (1, 2) or len(covariates) != n_samples:
        raise ValueError(
            f"covariates has shape {np.shape(covariates)}, but must be (N,) or (N, K) with N = "
            f"{n_samples}. Give a column for each signal, as numpy.column_stack does."
        )
    if isinstance(covariates, pd.DataFrame):
        columns = [column for _, column in covariates.items()]
    else:
        columns = [covariates] if np.ndim(covariates) == 1 else list(np.asarray(covariates).T)
    check_count(len(columns))
    return np.column_stack([as_covariate(column) for column in columns])


def check_count(count: int) -> None:
    if not 0 < count <= MOST_COVARIATES:
        raise ValueError(f"There are {count} covariates. Give from 1 to {MOST_COVARIATES}.")
