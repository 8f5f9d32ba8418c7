"""Eight floats that compute as one, or sixteen of single precision.

The search runs over a few dozen candidates per step. At that length an auto-vectorised loop
spends most of its time on overlap checks and remainders, so the vectors are spelled out.
Arithmetic and comparisons mix lanes with plain numbers, which lets one formula serve both.
The type of a table decides which lanes it gives. LLVM splits the vectors to suit any processor.
Without the compiler, they are NumPy arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from .arrays import LOGARITHM, ROUGH_LOGARITHM, SINGLES, WIDTH, Floats, Lanes
from .jit import PLAIN

_INT32 = ir.IntType(32)


def _intrinsic(plain: Callable[..., Any]) -> Callable[[Any], Callable[..., Any]]:
    """Declare an operation by its types and its code, and by what NumPy does in their place."""
    return lambda definition: plain if PLAIN else extending.intrinsic(definition)


class _LanesType(types.Type):
    def __init__(self, number: Any, element: Any, width: int) -> None:
        super().__init__(f"cssd_{width}_{number}")
        self.number, self.vector, self.width = number, ir.VectorType(element, width), width


_floats = _LanesType(types.float64, ir.DoubleType(), WIDTH)
_singles = _LanesType(types.float32, ir.FloatType(), SINGLES)
_FLAGS = {width: _LanesType(types.boolean, ir.IntType(1), width) for width in (WIDTH, SINGLES)}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _numbers_for(*kinds: Any) -> Any:
    """The lanes of numbers that go with these types, or a plain number if none is of lanes."""
    widths = [kind.width for kind in kinds if isinstance(kind, _LanesType)]
    return types.float64 if not widths else _floats if widths[0] == WIDTH else _singles


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(picks))(picks))


def _widen(context: Any, builder: Any, value: Any, kind: Any, lanes: Any) -> Any:
    if isinstance(kind, _LanesType | types.Boolean):
        return value
    if not isinstance(lanes, _LanesType):
        return context.cast(builder, value, kind, lanes)
    number = context.cast(builder, value, kind, lanes.number)
    first = builder.insert_element(lanes.vector(None), number, _INT32(0))
    return _shuffle(builder, first, [0] * lanes.width)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generator that widens its arguments and hands them to `emit`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _numbers_for(signature.return_type, *signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, lanes) for pair in pairs))

    return lower


def _define(operation: Any, gives_flags: bool, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        if not isinstance(lanes := _numbers_for(left, right), _LanesType):
            return None
        return _FLAGS[lanes.width] if gives_flags else lanes

    type_callable(operation)(lambda _context: typer)
    for pair in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(operation, *pair)(_lowering(emit))


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


_define(operator.add, False, ir.IRBuilder.fadd)
_define(operator.sub, False, ir.IRBuilder.fsub)
_define(operator.mul, False, ir.IRBuilder.fmul)
_define(operator.truediv, False, ir.IRBuilder.fdiv)
_define(operator.and_, True, ir.IRBuilder.and_)
_define(operator.or_, True, ir.IRBuilder.or_)
_define(operator.xor, True, ir.IRBuilder.xor)
_define(operator.lt, True, _compare("<"))
_define(operator.le, True, _compare("<="))
_define(operator.gt, True, _compare(">"))
_define(operator.eq, True, _compare("=="))


def _lanes_of(table: Any) -> Any:
    return _singles if table.dtype == types.float32 else _floats


def _plain_lanes(table: Floats, row: int, column: int) -> Lanes:
    return table[row, column : column + (SINGLES if table.dtype == np.float32 else WIDTH)]


def _address(context: Any, builder: Any, kind: Any, table: Any, indices: Any) -> Any:
    """Of the lanes that start at an item of a C-ordered vector or table."""
    model, offset = context.data_model_manager[kind], indices[-1]
    if len(indices) == 2:
        columns = builder.extract_value(model.get(builder, table, "shape"), 1)
        offset = builder.add(builder.mul(indices[0], columns), offset)
    pointer = builder.gep(model.get(builder, table, "data"), [offset])
    return builder.bitcast(pointer, _lanes_of(kind).vector.as_pointer())


@_intrinsic(lambda table, row, column: _plain_lanes(table, row, column).copy())
def load(_typing: Any, table: Any, row: Any, column: Any) -> Any:
    """The lanes that start at ``table[row, column]`` of a C-ordered table."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, table, values[0], values[1:]), align=8)

    return _lanes_of(table)(table, types.intp, types.intp), lower


def _plain_run(vector: Floats, start: int) -> Lanes:
    """Past the end, compiled code finds leftovers that it must not use. NaN shows if it does."""
    run = vector[start : start + WIDTH]
    return np.append(run, np.full(WIDTH - len(run), np.nan))


@_intrinsic(_plain_run)
def load_run(_typing: Any, vector: Any, start: Any) -> Any:
    """``vector[start:start + 8]``. The memory behind the vector must reach that far."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, vector, values[0], values[1:]), align=8)

    return _floats(vector, types.intp), lower


class _WholeStore(ir.StoreInstr):
    """LLVM would mask the lanes that stay as they are, which takes AMD's processors long."""

    def descr(self, text: list[str]) -> None:
        text.append("store volatile {}, {}, align 8\n".format(*map(_typed, self.operands)))


def _typed(value: Any) -> str:
    return f"{value.type} {value.get_reference()}"


def _storing(table: Any, lanes: Any, instruction: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        address = _address(context, builder, table, values[0], values[1:3])
        vector = _widen(context, builder, values[3], lanes, _lanes_of(table))
        builder.store(vector, address, 8).__class__ = instruction

    return types.void(table, types.intp, types.intp, lanes), lower


def _plain_store(table: Floats, row: int, column: int, lanes: Lanes) -> None:
    _plain_lanes(table, row, column)[:] = lanes


@_intrinsic(_plain_store)
def store(_typing: Any, table: Any, row: Any, column: Any, lanes: Any) -> Any:
    """The reverse of `load`."""
    return _storing(table, lanes, _WholeStore)


@_intrinsic(_plain_store)
def overwrite(_typing: Any, table: Any, row: Any, column: Any, lanes: Any) -> Any:
    """`store`, where no lane keeps its old value. It is left out if another follows."""
    return _storing(table, lanes, ir.StoreInstr)


@_intrinsic(lambda table, row: None)
def prefetch(_typing: Any, table: Any, row: Any) -> Any:
    """Have the processor fetch the start of a row, without waiting for it."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        start = _address(context, builder, table, values[0], [values[1], values[1].type(0)])
        address = builder.bitcast(start, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])

    return types.void(table, types.intp), lower


@_intrinsic(lambda number: np.full(WIDTH, number, float))
def spread(_typing: Any, number: Any) -> Any:
    """One number in every lane."""
    return _floats(number), _lowering(lambda _builder, lanes: lanes)


@_intrinsic(lambda number: np.full(SINGLES, number, np.float32))
def spread_singles(_typing: Any, number: Any) -> Any:
    """The same in single precision."""
    return _singles(number), _lowering(lambda _builder, lanes: lanes)


@_intrinsic(lambda flags, yes, no: np.multiply(np.where(flags, yes, no), 1.0))
def where(_typing: Any, flags: Any, yes: Any, no: Any) -> Any:
    """Lane by lane, `yes` where the flag is set and `no` elsewhere."""
    return _numbers_for(flags, yes, no)(flags, yes, no), _lowering(ir.IRBuilder.select)


@_intrinsic(lambda left, right: where(left < right, left, right))
def smaller(_typing: Any, left: Any, right: Any) -> Any:
    """Lane by lane, the smaller value; `right` if either is NaN."""
    return _numbers_for(left, right)(left, right), _lowering(_smaller)


@_intrinsic(np.sqrt)
def root(_typing: Any, lanes: Any) -> Any:
    """Lane by lane, the square root."""

    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(vector.type, [vector.type])
        name = f"llvm.sqrt.v{lanes.width}f{lanes.number.bitwidth}"
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), [vector])

    return lanes(lanes), _lowering(emit)


def _split(builder: Any, vector: Any) -> tuple[Any, Any]:
    """A positive number as its power of two, and the rest less 1, which is within ±0.42."""
    floats, width = vector.type, vector.type.count
    about = np.finfo(np.float64 if width == WIDTH else np.float32)
    integers = ir.VectorType(ir.IntType(about.bits), width)
    one, root_of_half, whole = (
        integers([int(about.dtype.type(each).view(f"i{about.bits // 8}"))] * width)
        for each in (1.0, 0.5**0.5, 2.0**about.nmant)
    )
    bits = builder.add(builder.bitcast(vector, integers), builder.sub(one, root_of_half))
    rest = builder.add(builder.and_(bits, integers([2**about.nmant - 1] * width)), root_of_half)
    # Integers become floats by their bits, since AVX2 has no instruction for the long ones.
    power = builder.or_(builder.lshr(bits, integers([about.nmant] * width)), whole)
    bias = floats([2.0**about.nmant + about.maxexp - 1] * width)
    power = builder.fsub(builder.bitcast(power, floats), bias)
    return power, builder.fsub(builder.bitcast(rest, floats), floats([1.0] * width))


def _series(coefficients: tuple[float, ...]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        (power, rest), flags, width = _split(builder, vector), ("contract",), vector.type.count
        terms, factor = [vector.type([each] * width) for each in coefficients], rest
        while len(terms) > 1:  # Estrin's scheme, whose products need not wait for each other
            pairs = zip(terms[::2], terms[1::2], strict=True)
            terms = [
                builder.fadd(a, builder.fmul(b, factor, flags=flags), flags=flags) for a, b in pairs
            ]
            factor = builder.fmul(factor, factor)
        whole = builder.fmul(power, vector.type([math.log(2)] * width))
        return builder.fadd(whole, builder.fmul(terms[0], rest, flags=flags), flags=flags)

    return _lowering(emit)


def _plain_series(lanes: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    power = np.floor(np.log2(lanes) + 0.5)
    rest = lanes / 2.0**power - 1
    return power * np.log(2) + rest * np.polyval(coefficients[::-1], rest)


@_intrinsic(lambda lanes: _plain_series(lanes, LOGARITHM))
def logarithm(_typing: Any, lanes: Any) -> Any:
    """Lane by lane, the natural logarithm of a positive number, to six digits."""
    return lanes(lanes), _series(LOGARITHM)


@_intrinsic(lambda lanes: _plain_series(lanes, ROUGH_LOGARITHM))
def rough_logarithm(_typing: Any, lanes: Any) -> Any:
    """The same to two digits."""
    return lanes(lanes), _series(ROUGH_LOGARITHM)


def _folding(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        width = distance = vector.type.count
        while distance := distance // 2:
            partners = _shuffle(builder, vector, [lane ^ distance for lane in range(width)])
            vector = combine(builder, vector, partners)
        return builder.extract_element(vector, _INT32(0))

    return _lowering(emit)


def _plain_folding(combine: Callable[..., Any]) -> Callable[..., Any]:
    def fold(lanes: Lanes) -> float:
        while half := len(lanes) // 2:
            lanes = combine(lanes[:half], lanes[half:])
        return lanes[0]

    return fold


@_intrinsic(_plain_folding(lambda left, right: np.where(left < right, left, right)))
def least(_typing: Any, lanes: Any) -> Any:
    """The smallest of the lanes."""
    return lanes.number(lanes), _folding(_smaller)


@_intrinsic(_plain_folding(operator.add))
def total(_typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""
    return lanes.number(lanes), _folding(ir.IRBuilder.fadd)


@_intrinsic(lambda: np.arange(float(WIDTH)))
def lane_numbers(_typing: Any) -> Any:
    """0, 1, ..., 7."""
    return _floats(), _lowering(lambda _: _floats.vector([float(k) for k in range(WIDTH)]))


@_intrinsic(operator.getitem)
def pick(_typing: Any, lanes: Any, k: Any) -> Any:
    """The number in lane k."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return lanes.number(lanes, types.intp), lower


@_intrinsic(lambda left, right: where(left > right, left, right))
def larger(_typing: Any, left: Any, right: Any) -> Any:
    """Lane by lane, the larger value; `right` if either is NaN."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", left, right), left, right)

    return _numbers_for(left, right)(left, right), _lowering(emit)


@_intrinsic(lambda flags: int(flags @ 2 ** np.arange(len(flags))))
def as_bits(_typing: Any, flags: Any) -> Any:
    """An integer with one bit per flag."""

    def emit(builder: Any, vector: Any) -> Any:
        return builder.zext(builder.bitcast(vector, ir.IntType(flags.width)), ir.IntType(64))

    return types.int64(flags), _lowering(emit)


@_intrinsic(lambda bits: (bits & -bits).bit_length() - 1)
def lowest_bit(_typing: Any, bits: Any) -> Any:
    """Position of the lowest bit that is set."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), lower
