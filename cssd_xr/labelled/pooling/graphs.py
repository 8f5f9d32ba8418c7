"""Dask graphs in which the data are read twice, so that they need not wait in memory."""

from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np
from dask.graph_manipulation import bind

from ..blockwise import Operand


def reduced(objects: Any, combine: Callable[[Any], Any], finish: Callable[[Any], Any]) -> Any:
    """A lazy array of one object: ``finish(combine(objects))``, where `combine` may be nested."""

    def partly(block: Any, **_: Any) -> Any:
        return boxed(combine(block.flat)).reshape([1] * block.ndim)

    def wholly(block: Any, **_: Any) -> Any:
        return boxed(finish(combine(block.flat)))

    objects = objects if objects.ndim else objects[None]
    how: Any = {"dtype": object, "split_every": 4, "meta": np.empty((), object)}
    return dask.array.reduction(objects, partly, wholly, combine=partly, **how)


def boxed(thing: Any) -> Any:
    box = np.empty((), object)
    box[()] = thing
    return box


def read_after(operand: Operand, parent: Any) -> Operand:
    """A lazy operand with tasks of its own, which start only when `parent` is computed."""
    array = operand.array
    if array is None or not isinstance(array.data, dask.array.Array):
        return operand
    return operand._replace(array=array.copy(deep=False, data=bind(array.data, parent, seed=0)))
