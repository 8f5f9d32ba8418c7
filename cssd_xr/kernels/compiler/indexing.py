"""Items and views of arrays, and loops over ranges, in few instructions.

Only a constant index may count from the end. With NUMBA_BOUNDSCHECK=1, any other is an error.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.np import numpy_support

from .builder import ADDRESS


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
