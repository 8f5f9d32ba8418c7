"""The LLVM instructions that the lean pipeline writes for records, calls, arrays and ranges.

Most of the time to compile goes with their number, so each is written in as few as will do.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.np import numpy_support

ADDRESS = ir.IntType(8).as_pointer()

_MOST_FIELDS = 8
_PURE = {ir.LoadInstr, ir.ExtractValue, ir.InsertValue, ir.CastInstr, ir.GEPInstr, ir.SelectInstr}
_PURE |= {ir.ICMPInstr, ir.FCMPInstr, ir.Instruction}  # The last is arithmetic.

_measures: dict[str, tuple[int, int]] = {}
_layouts: dict[str, list[tuple[int, Any]]] = {}


def _fields_of(kind: Any, target: Any) -> list[tuple[int, Any]]:
    """The offset and type of each."""
    if (name := str(kind)) not in _layouts:
        end, _layouts[name] = 0, []
        for field in kind.elements:
            size, alignment = _measure(field, target)
            start = end + -end % alignment
            _layouts[name].append((start, field))
            end = start + size
    return _layouts[name]


def _measure(kind: Any, target: Any) -> tuple[int, int]:
    if (name := str(kind)) not in _measures:
        _measures[name] = kind.get_abi_size(target), kind.get_abi_alignment(target)
    return _measures[name]


class Builder(ir.IRBuilder):
    """Takes a field from where it was put, or from memory, and not from a copy of the record.

    A record holds hundreds of numbers, of which a kernel wants a few.
    """

    def __init__(self, block: Any, target: Any) -> None:
        super().__init__(block)
        self._target = target

    def stored_at(self, base: Any, kind: Any, offset: int = 0) -> Any:
        """The value at an address whose contents stay as they are while that value is in use."""
        address = self.gep(base, [ir.IntType(32)(offset)], inbounds=True) if offset else base
        value = self.load(self.bitcast(address, kind.as_pointer()))
        if isinstance(kind, ir.Aggregate):
            value.address, value.place, value.fields = address, (base, offset), {}
        return value

    def extract_value(self, whole: Any, index: Any, name: str = "") -> Any:
        if not isinstance(index, int):
            for each in index:
                whole = self.extract_value(whole, each)
            return whole
        while isinstance(whole, ir.InsertValue) and len(whole.indices) == 1:
            if whole.indices[0] == index:
                return whole.value
            whole = whole.aggregate
        if isinstance(whole, ir.Constant) and isinstance(whole.constant, list | tuple):
            return whole.constant[index]
        if not hasattr(whole, "place"):
            return super().extract_value(whole, index)
        if (key := (id(self.block), index)) not in whole.fields:
            (base, start), (offset, kind) = whole.place, _fields_of(whole.type, self._target)[index]
            whole.fields[key] = self.stored_at(base, kind, start + offset)
        return whole.fields[key]

    def record(self, kind: Any, fields: Any) -> Any:
        """A value of this type. Fields that are None stay undefined."""
        whole = kind(ir.Undefined)
        for index, field in enumerate(fields):
            whole = whole if field is None else self.insert_value(whole, field, index)
        return whole


def drop_unused(function: Any) -> None:
    """Remove the instructions that have no effect, and whose results nothing needs."""
    due = [each for block in function.blocks for each in block.instructions]
    due = [each for each in due if type(each) not in _PURE]
    needed = set(map(id, due))
    while due:
        each = due.pop()
        is_phi = isinstance(each, ir.PhiInstr)
        for operand in [value for value, _ in each.incomings] if is_phi else each.operands:
            if type(operand) in _PURE and id(operand) not in needed:
                needed.add(id(operand))
                due.append(operand)
    for block in function.blocks:
        block.instructions[:] = [each for each in block.instructions if id(each) in needed]


# Calls between kernels. Arrays and large records go by address, and the rest as it is. Numba
# would take a workspace apart into hundreds of arguments, at every call.


def _is_large(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return len(kind) > _MOST_FIELDS or any(map(_is_large, getattr(kind, "types", ())))
    return isinstance(kind, types.Array)


def _slot(builder: Any, kind: Any) -> Any:
    with builder.goto_entry_block():
        return builder.alloca(kind)


def _address_of(builder: Any, value: Any) -> Any:
    if hasattr(value, "address"):
        return value.address
    builder.store(value, slot := _slot(builder, value.type))
    return builder.bitcast(slot, ADDRESS)


class Arguments:
    """Those of one signature, with the methods of Numba's `ArgPacker`."""

    def __init__(self, context: Any, kinds: Any) -> None:
        self.kinds = [(context.get_value_type(kind), _is_large(kind)) for kind in kinds]
        self.argument_types = tuple(ADDRESS if large else kind for kind, large in self.kinds)

    def as_arguments(self, builder: Any, values: Any) -> list[Any]:
        pairs = zip(values, self.kinds, strict=True)
        return [_address_of(builder, value) if large else value for value, (_, large) in pairs]

    def from_arguments(self, builder: Any, values: Any) -> list[Any]:
        pairs = zip(values, self.kinds, strict=True)
        return [builder.stored_at(each, kind) if large else each for each, (kind, large) in pairs]

    def assign_names(self, *_: Any) -> None:
        pass


def arguments_of_entry(context: Any, kinds: Any) -> Any:
    """Numba's own functions keep its convention. None of those that we call takes a record."""
    if any(isinstance(kind, types.BaseNamedTuple) for kind in kinds):
        return Arguments(context, kinds)
    return type(context).get_arg_packer(context, kinds)


def declare(context: Any, module: Any, about: Any) -> Any:
    """A kernel first takes the addresses of its result and of an exception. It returns a status."""
    given = Arguments(context, about.argtypes).argument_types
    first = ADDRESS, callconv.excinfo_ptr_t.as_pointer()
    kind = ir.FunctionType(callconv.errcode_t, [*first, *given])
    return cgutils.get_or_insert_function(module, kind, about.mangled_name)


def call(context: Any, builder: Any, about: Any, values: Any) -> Any:
    """The kernel's result. Its exception, as of an index out of bounds, is passed on."""
    kind = context.get_value_type(about.restype)
    result = builder.bitcast(_slot(builder, kind), ADDRESS)
    given = Arguments(context, about.argtypes).as_arguments(builder, values)
    callee = declare(context, builder.module, about)
    status = builder.call(callee, [result, builder.function.args[1], *given])
    with builder.if_then(builder.icmp_signed("!=", status, callconv.RETCODE_OK)):
        builder.ret(status)
    return builder.stored_at(result, kind)


def leave(builder: Any, value: Any) -> None:
    """Return from a kernel."""
    builder.store(value, builder.bitcast(builder.function.args[0], value.type.as_pointer()))
    builder.ret(callconv.RETCODE_OK)


# Items and views of arrays, and loops over ranges. Only a constant index may count from the end.
# With NUMBA_BOUNDSCHECK=1, any other is an error.


def _layout(context: Any, builder: Any, kind: Any, array: Any) -> tuple[Any, Any, Any]:
    """Strides follow from the shape where they can. LLVM then sees when a column is contiguous."""
    model = context.data_model_manager[kind]
    data, shape = model.get(builder, array, "data"), model.get(builder, array, "shape")
    shape = cgutils.unpack_tuple(builder, shape)
    if kind.layout != "C":
        return data, shape, cgutils.unpack_tuple(builder, model.get(builder, array, "strides"))
    strides = [cgutils.intp_t(numpy_support.as_dtype(kind.dtype).itemsize)]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(size, strides[0]))
    return data, shape, strides


def _address(builder: Any, kind: Any, layout: Any, places: Any) -> Any:
    (data, shape, strides), offset = layout, places[0]
    if kind.layout == "C":
        for size, place in zip(shape[1:], places[1:], strict=True):
            offset = builder.add(builder.mul(offset, size, flags=["nsw"]), place, flags=["nsw"])
        return builder.gep(data, [offset])
    address = builder.bitcast(data, ADDRESS)
    for stride, place in zip(strides, places, strict=True):
        address = builder.gep(address, [builder.mul(place, stride, flags=["nsw"])])
    return builder.bitcast(address, data.type)


def item_address(context: Any, builder: Any, kind: Any, array: Any, places: Any) -> Any:
    layout = _layout(context, builder, kind, array)
    if context.enable_boundscheck:
        return cgutils.get_item_pointer2(
            context, builder, *layout, kind.layout, places, boundscheck=True
        )
    return _address(builder, kind, layout, places)


def _clipped(builder: Any, place: Any, low: Any, size: Any) -> Any:
    """One end of a slice, which may count from the end."""
    place = builder.select(
        builder.icmp_signed("<", place, size.type(0)), builder.add(place, size), place
    )
    place = builder.select(builder.icmp_signed("<", place, size), place, size)
    return builder.select(builder.icmp_signed(">", place, low), place, low)


def view(context: Any, builder: Any, kind: Any, array: Any, places: Any, result: Any) -> Any:
    """Each place is an integer, or a slice without a step."""
    layout = _, shape, strides = _layout(context, builder, kind, array)
    zero, starts, kept = cgutils.intp_t(0), [], []
    for size, stride, place in zip(shape, strides, [*places, *[None] * kind.ndim], strict=False):
        if place is None:
            starts.append(zero)
            kept.append((size, stride))
        elif place.type == size.type:
            starts.append(place)
        else:
            starts.append(_clipped(builder, builder.extract_value(place, 0), zero, size))
            stop = _clipped(builder, builder.extract_value(place, 1), starts[-1], size)
            kept.append((builder.sub(stop, starts[-1]), stride))
    model, count = context.data_model_manager[result], kept[0][0]
    for size, _ in kept[1:]:
        count = builder.mul(count, size)
    shape_type = context.get_value_type(types.UniTuple(types.intp, result.ndim))
    fields = {
        "nitems": count,
        "itemsize": count.type(numpy_support.as_dtype(kind.dtype).itemsize),
        "data": _address(builder, kind, layout, starts),
        "shape": builder.record(shape_type, [size for size, _ in kept]),
        "strides": builder.record(shape_type, [stride for _, stride in kept]),
    }
    places = {model.get_field_position(name): value for name, value in fields.items()}
    return builder.record(model.get_value_type(), map(places.get, range(model.field_count)))


def new_range(builder: Any, kind: Any, values: list[Any]) -> Any:
    number = values[0].type
    given = [number(0), *values] if len(values) == 1 else values
    return builder.record(kind, [*given, number(1)][:3])


def begin_range(builder: Any, kind: Any, whole: Any) -> Any:
    """Its iterator: where the next number is kept, the stop and the step."""
    start, stop, step = (builder.extract_value(whole, k) for k in range(3))
    with builder.goto_entry_block():
        slot = builder.alloca(start.type)
    builder.store(start, slot)
    return builder.record(kind, [slot, stop, step])


def next_in_range(builder: Any, kind: Any, iterator: Any) -> Any:
    """The number, and whether it is still in the range."""
    slot, stop, step = (builder.extract_value(iterator, k) for k in range(3))
    number, rises = builder.load(slot), builder.icmp_signed(">", step, step.type(0))
    builder.store(builder.add(number, step, flags=["nsw"]), slot)
    below, above = (builder.icmp_signed(sign, number, stop) for sign in "<>")
    return builder.record(kind, [number, builder.select(rises, below, above)])
