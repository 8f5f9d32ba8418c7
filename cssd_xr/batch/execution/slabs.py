"""Scratch files that each hold one slab of the input, cut into the pieces that will be read.

A file is a table of byte offsets and then the compressed pieces. Zarr's shards are much the same,
but need one regular grid, and the input's chunks and the job's blocks are two.
"""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Blosc
from numpy.typing import NDArray

from ...readers.lazy import Window, shape_of, windowed
from ...readers.locations import Location, for_each
from ..blocks import Blocks, Region, name_of, overlap, within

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

    def unwritten(self) -> list[Region]:
        written = {file.name for file in self.folder.children()}
        return [slab for slab in self.files if name_of(slab) not in written]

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
