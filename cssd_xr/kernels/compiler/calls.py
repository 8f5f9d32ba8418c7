"""How kernels call each other: arrays and large records go by address, and the rest as it is.

Numba would take a workspace apart into hundreds of arguments, at every call.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils

from .builder import ADDRESS

_MOST_FIELDS = 8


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
