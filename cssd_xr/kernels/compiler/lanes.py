"""Eight floats that compute as one.

The search runs over a few dozen candidates per step. At that length an auto-vectorised loop
spends most of its time on overlap checks and remainders, so the vectors are spelled out.
Arithmetic and comparisons mix lanes with plain numbers, which lets one formula serve both.
LLVM splits the vectors to suit any processor. Without the compiler, they are NumPy arrays.
"""

from importlib import import_module

from .jit import PLAIN

_kind = import_module(".plain" if PLAIN else ".vectors", __package__)

as_bits = _kind.as_bits
lane_numbers = _kind.lane_numbers
larger = _kind.larger
least = _kind.least
load = _kind.load
load_run = _kind.load_run
logarithm = _kind.logarithm
lowest_bit = _kind.lowest_bit
overwrite = _kind.overwrite
pick = _kind.pick
prefetch = _kind.prefetch
root = _kind.root
rough_logarithm = _kind.rough_logarithm
smaller = _kind.smaller
spread = _kind.spread
store = _kind.store
total = _kind.total
where = _kind.where
