"""Items and views of arrays, and loops over ranges, in few instructions.

Only a constant index may count from the end. With NUMBA_BOUNDSCHECK=1, any other is an error.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.np import numpy_support


def _layout(context: Any, builder: Any, kind: Any, array: Any) -> tuple[Any, Any, Any]:
    model = context.data_model_manager[kind]
    data, shape, strides = (model.get(builder, array, n) for n in ("data", "shape", "strides"))
    return data, cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)


def item_address(context: Any, builder: Any, kind: Any, array: Any, places: Any) -> Any:
    data, shape, strides = _layout(context, builder, kind, array)
    if context.enable_boundscheck or kind.layout != "C":
        checked = context.enable_boundscheck
        return cgutils.get_item_pointer2(
            context, builder, data, shape, strides, kind.layout, places, boundscheck=checked
        )
    offset = places[0]
    for size, place in zip(shape[1:], places[1:], strict=True):
        offset = builder.add(builder.mul(offset, size), place)
    return builder.gep(data, [offset])


def _clipped(builder: Any, place: Any, low: Any, size: Any) -> Any:
    """One end of a slice, which may count from the end."""
    place = builder.select(
        builder.icmp_signed("<", place, size.type(0)), builder.add(place, size), place
    )
    place = builder.select(builder.icmp_signed("<", place, size), place, size)
    return builder.select(builder.icmp_signed(">", place, low), place, low)


def view(context: Any, builder: Any, kind: Any, array: Any, places: Any, result: Any) -> Any:
    """Each place is an integer, or a slice without a step."""
    data, shape, strides = _layout(context, builder, kind, array)
    zero, starts = shape[0].type(0), []
    kept = []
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
        "data": cgutils.get_item_pointer2(
            context, builder, data, shape, strides, kind.layout, starts
        ),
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
