"""A copy of a Dask array that is computed anew, so that the original need not wait in memory."""

from collections.abc import Hashable
from functools import cache, partial
from typing import Any

from dask.base import clone_key
from dask.graph_manipulation import bind, chunks
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer


class _Tasks(MaterializedLayer):
    """Dask's own `clone` leaves task objects tied to the tasks of the original, as in a rechunk."""

    def clone(self, keys: set[Any], seed: Hashable, bind_to: Any = None) -> tuple[Layer, bool]:
        plain = {key: task for key, task in self.items() if not hasattr(task, "dependencies")}
        layer, is_bound = MaterializedLayer(plain).clone(keys, seed, bind_to)
        tasks, renamed = dict(layer), cache(partial(clone_key, seed=seed))

        def new(key: Any) -> Any:
            return (renamed(key[0]), *key[1:]) if isinstance(key, tuple) else renamed(key)

        for key in self.keys() - plain.keys():
            needs = {each: new(each) for each in self[key].dependencies & keys}
            tasks[new(key)] = task = self[key].substitute(needs, key=new(key))
            if not needs:
                tasks[new(key)], is_bound = (chunks.bind, task, bind_to), True
        return MaterializedLayer(tasks), is_bound


def computed_after(array: Any, parent: Any) -> Any:
    """It has tasks of its own, which start only when `parent` is computed."""
    array = array.copy()
    layers = {
        name: _Tasks(layer) if isinstance(layer, MaterializedLayer) else layer
        for name, layer in array.dask.layers.items()
    }
    array.dask = HighLevelGraph(layers, array.dask.dependencies)
    return bind(array, parent, seed=0)
