"""Regrouping input that is stored image by image, so that it is read once and not once per block.

Each task reads a slab of whole input chunks, and writes one scratch file. Where a block would have
to visit too many of those, further stages make slabs that are longer in time and narrower in space.
"""

import functools
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numcodecs import Blosc
from numpy.typing import NDArray

from ..internals import is_loaded
from ..io.guard import Loader
from ..io.lazy import READ_ONCE, Window, shape_of, stored_chunks, windowed
from ..io.locations import Location, for_each
from ..io.lock import check_held
from .blocks import Blocks, Numbers, Region, name_of, overlap, within
from .store import Store
from .tasks import BlockWork, always

# Scratch files that each hold one slab of the input, cut into the pieces that will be read.
#
# A file is a table of byte offsets and then the compressed pieces. Zarr's shards are much the same,
# but need one regular grid, and the input's chunks and the job's blocks are two.

_CODEC = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)
_COPY = Blosc("lz4", clevel=0, shuffle=Blosc.NOSHUFFLE)
_OFFSET = np.dtype("<u8")


@dataclass(frozen=True)
class Slabs:
    """Of some variables that have the dimensions of `files`, in that order."""

    folder: Location
    files: Blocks
    pieces: Blocks
    types: Mapping[Hashable, np.dtype[Any]]

    def unwritten(self) -> Numbers:
        return self.files.without_file(self.folder)

    def write(self, slab: Region, data: xr.Dataset) -> None:
        arrays = [np.asarray(data[name], dtype) for name, dtype in self.types.items()]
        windows = [within(overlap(piece, slab), slab) for piece in self.pieces.touching(slab)]
        codecs = [_codec_for(array[*windows[len(windows) // 2].values()]) for array in arrays]
        packed = [
            codec.encode(np.ascontiguousarray(array[*window.values()]))
            for window in windows
            for array, codec in zip(arrays, codecs, strict=True)
        ]
        offsets = np.cumsum([_OFFSET.itemsize * (len(packed) + 1), *map(len, packed)])
        (self.folder / name_of(slab)).write(b"".join([offsets.astype(_OFFSET).tobytes(), *packed]))

    def variables(self, like: xr.Dataset) -> dict[Hashable, xr.Variable]:
        return {
            name: windowed(
                functools.partial(self._read, name), self.files.sizes, dtype, like[name].attrs
            )
            for name, dtype in self.types.items()
        }

    def _read(self, name: Hashable, window: Window) -> NDArray[Any]:
        wanted = dict(zip(self.files.sizes, window, strict=True))
        files, numbers, parts = [], [], []
        for slab in self.files.touching(wanted):
            for piece in self.pieces.touching(overlap(slab, wanted)):
                files.append(self.folder / name_of(slab))
                place = self.pieces.place(piece, among=slab)
                numbers.append(place * len(self.types) + list(self.types).index(name))
                parts.append(overlap(piece, slab))
        out = np.empty(shape_of(window), self.types[name])
        for part, content in zip(parts, for_each(_piece, files, numbers), strict=True):
            shape, common = shape_of(tuple(part.values())), overlap(part, wanted)
            target = out[*within(common, wanted).values()]
            if common == part and target.flags.c_contiguous:
                _CODEC.decode(content, target)
            else:
                values = np.frombuffer(_CODEC.decode(content), out.dtype).reshape(shape)
                target[...] = values[*within(common, part).values()]
        return out


def _codec_for(sample: NDArray[Any]) -> Blosc:
    """Noise hardly shrinks, and then it is only copied."""
    shrinks = len(_CODEC.encode(np.ascontiguousarray(sample))) < sample.nbytes / 2
    return _CODEC if shrinks else _COPY


def _piece(file: Location, number: int) -> bytes:
    ends = file.read(_OFFSET.itemsize * number, _OFFSET.itemsize * (number + 2)) or b""
    if len(ends) == 2 * _OFFSET.itemsize:
        start, stop = np.frombuffer(ends, _OFFSET).tolist()
        if len(content := file.read(start, stop) or b"") == stop - start > 0:
            return content
    raise OSError(f"The scratch file {file} is gone or cut short. Remove it if it is there.")


MOST_REREADS = 4
SMALL_VALUES = 2**20
"""Chunks that hold no more than this for all times are cheap to read again."""
SLAB_VALUES = 2**24
MOST_FILES = 64
"""That one task collects its times from."""
FEW_FILES = 16
"""While that many suffice, slabs are wide and not long, so that a scene is opened less often."""

Shape = dict[Hashable, int]


class Copying(NamedTuple):
    """The dimension of the samples, and how slabs are read, kept and run."""

    dim: str
    load: Loader
    store: Store
    run: Callable[[xr.Dataset, Blocks, BlockWork], None]


def regrouped(data: xr.Dataset, blocks: Blocks, work: Copying) -> xr.Dataset:
    """`data`, with a copy in place of each variable that blocks would read many times over."""
    groups = defaultdict(list)
    for name in data:
        if _is_reread(variable := data.variables[name], work.dim, blocks):
            groups[tuple(stored_chunks(variable).items())].append(name)
    for names in groups.values():
        folder = work.store.scratch / f"input-{list(data).index(names[0])}"
        alike = xr.Dataset({name: data.variables[name] for name in names})
        data = data.assign(_copied(alike, _stages(alike, blocks, folder, work), work))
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


def _stages(data: xr.Dataset, blocks: Blocks, folder: Location, work: Copying) -> list[Slabs]:
    """The shapes are kept, since a resume might arrive at others, which its files do not have."""
    first = data.variables[next(iter(data))]
    sizes, plan = dict(first.sizes), folder / "plan.json"
    layout = [list(map(str, data)), list(map(str, sizes))]
    kept = json.loads(plan.read() or "{}")
    if kept.get("layout") != layout:
        folder.remove()
        shapes = _shapes(first, work.dim, blocks, SLAB_VALUES // len(data))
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


def _copied(data: xr.Dataset, stages: list[Slabs], work: Copying) -> dict[Any, Any]:
    """A resume starts at the last stage that was begun, whose source is then whole."""
    begun = max((k for k, stage in enumerate(stages) if stage.folder.children()), default=0)
    for number, stage in enumerate(stages[begun:], start=begun):
        source = xr.Dataset(stages[number - 1].variables(data)) if number else data
        due = stage.unwritten()
        if number and len(due) and len(stages[number - 1].unwritten()):  # It has lost files.
            for each in stages:
                each.folder.remove()
            return _copied(data, stages, work)
        steps = BlockWork(due, copy_slab, always(stage, work.load, work.store))
        work.run(source, stage.files, steps)
        for earlier in stages[:number]:
            earlier.folder.remove()
    return stages[-1].variables(data)


def copy_slab(data: xr.Dataset, slab: Region, stage: Slabs, load: Loader, store: Store) -> None:
    loaded = load(data)
    check_held(store.lock)
    stage.write(slab, loaded)
