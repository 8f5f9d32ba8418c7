"""Regrouping input that is stored image by image, so that it is read once and not once per block.

Each task reads a slab of whole input chunks, and writes one scratch file. Where a block would have
to visit too many of those, further stages make slabs that are longer in time and narrower in space.
"""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import xarray as xr

from ...internals import is_loaded
from ...readers.lazy import READ_ONCE, stored_chunks
from ...readers.locations import Location
from ..blocks import Blocks, Region
from ..store.lock import check_held
from .slabs import Slabs
from .tasks import Step
from .work import Work

MOST_REREADS = 4
SMALL_VALUES = 2**20
"""Chunks that hold no more than this for all times are cheap to read again."""
SLAB_VALUES = 2**24
MOST_FILES = 64
"""That one task collects its times from."""
FEW_FILES = 16
"""While that many suffice, slabs are wide and not long, so that a scene is opened less often."""

Shape = dict[Hashable, int]
Runner = Callable[[xr.Dataset, list[Step]], None]


def regrouped(data: xr.Dataset, blocks: Blocks, work: Work, run: Runner) -> xr.Dataset:
    """`data`, with a copy in place of each variable that blocks would read many times over."""
    groups = defaultdict(list)
    for name in data:
        if _is_reread(variable := data.variables[name], work.problem.dim, blocks):
            groups[tuple(stored_chunks(variable).items())].append(name)
    for names in groups.values():
        folder = work.store.scratch / f"input-{list(data).index(names[0])}"
        alike = xr.Dataset({name: data.variables[name] for name in names})
        data = data.assign(_copied(alike, _stages(alike, blocks, folder, work), work, run))
    return data


def _is_reread(variable: xr.Variable, dim: str, blocks: Blocks) -> bool:
    if dim not in variable.dims or variable.dtype.kind not in "fiub" or is_loaded(variable):
        return False
    stored = stored_chunks(variable)
    dims = [each for each in blocks.sizes if each in stored]
    reads = math.prod(max(stored[each] / blocks.shape[each], 1) for each in dims)
    values = math.prod(stored[each] for each in dims) * variable.sizes[dim]
    if variable.encoding.get(READ_ONCE):
        return reads > 1 and values > 0
    return reads > MOST_REREADS and values > SMALL_VALUES


def _stages(data: xr.Dataset, blocks: Blocks, folder: Location, work: Work) -> list[Slabs]:
    """The shapes are kept, since a resume might arrive at others, which its files do not have."""
    first = data.variables[next(iter(data))]
    sizes, plan = dict(first.sizes), folder / "plan.json"
    layout = [list(map(str, data)), list(map(str, sizes))]
    kept = json.loads(plan.read() or "{}")
    if kept.get("layout") != layout:
        folder.remove()
        shapes = _shapes(first, work.problem.dim, blocks, SLAB_VALUES // len(data))
        kept = {"layout": layout, "shapes": [[shape[dim] for dim in sizes] for shape in shapes]}
        plan.write(json.dumps(kept).encode())
    grids = [Blocks(sizes, dict(zip(sizes, shape, strict=True))) for shape in kept["shapes"]]
    types = {name: data[name].dtype.newbyteorder("=") for name in data}
    return [
        Slabs(folder / f"stage-{number}", files, pieces, types)
        for number, (files, pieces) in enumerate(itertools.pairwise(grids))
    ]


def _shapes(variable: xr.Variable, dim: str, blocks: Blocks, room: int) -> list[Shape]:
    """From whole input chunks that cover a block, to the block itself."""
    stored, length = stored_chunks(variable), variable.sizes[dim]
    block: Shape = {each: blocks.shape.get(each, size) for each, size in variable.sizes.items()}
    shape = {each: math.ceil(block[each] / stored[each]) * stored[each] for each in block}
    shape[dim] = stored[dim] * math.ceil(length / stored[dim] / FEW_FILES)
    shape = _widened(shape, dim, variable.sizes, room) | {dim: stored[dim]}
    shapes = [shape | {dim: min(stored[dim] * max(room // math.prod(shape.values()), 1), length)}]
    while shapes[-1][dim] * MOST_FILES < length:
        shapes.append(_widened(block | {dim: shapes[-1][dim] * MOST_FILES}, dim, shapes[-1], room))
    return [*shapes, block]


def _widened(shape: Shape, dim: str, extent: Mapping[Hashable, int], room: int) -> Shape:
    """A multiple of `shape` across the series, to cover as much of `extent` as `room` allows."""
    shape = dict(shape)
    for each in reversed([each for each in shape if each != dim]):
        most = min(room // math.prod(shape.values()), math.ceil(extent[each] / shape[each]))
        shape[each] *= max(most, 1)
    return shape


def _copied(data: xr.Dataset, stages: list[Slabs], work: Work, run: Runner) -> dict[Any, Any]:
    """A resume starts at the last stage that was begun, whose source is then whole."""
    begun = max((k for k, stage in enumerate(stages) if stage.folder.children()), default=0)
    for number, stage in enumerate(stages[begun:], start=begun):
        source = xr.Dataset(stages[number - 1].variables(data)) if number else data
        if number and stages[number - 1].unwritten() and stage.unwritten():  # It has lost files.
            for each in stages:
                each.folder.remove()
            return _copied(data, stages, work, run)
        run(source, [Step(slab, copy_slab, (stage, work)) for slab in stage.unwritten()])
        for earlier in stages[:number]:
            earlier.folder.remove()
    return stages[-1].variables(data)


def copy_slab(data: xr.Dataset, slab: Region, stage: Slabs, work: Work) -> None:
    loaded = work.load(data)
    check_held(work.store.lock)
    stage.write(slab, loaded)
