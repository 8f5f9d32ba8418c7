"""Short cuts from Numba's typed code to LLVM's, for what kernels do most."""

import operator
from typing import Any

from numba import types
from numba.core import cgutils, ir, ir_utils, lowering

from .overrides import overriding


def _item_address(
    context: Any, builder: Any, kind: Any, array: Any, places: Any, checked: bool
) -> Any:
    """Of the item at these places of an array, which do not count from the end."""
    model = context.data_model_manager[kind]
    data, shape, strides = (model.get(builder, array, n) for n in ("data", "shape", "strides"))
    layout = cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)
    return cgutils.get_item_pointer2(
        context, builder, data, *layout, kind.layout, places, boundscheck=checked
    )


@overriding("_find_singly_assigned_variable", "_lower_call_normal", "_cast_var", "post_block")
class LeanLower(lowering.Lower):
    """Keeps variables out of memory, and indexes arrays directly.

    Only a constant index may count from the end. With NUMBA_BOUNDSCHECK=1, any other is an error.
    """

    def __init__(self, context: Any, library: Any, about: Any, code: Any, metadata: Any) -> None:
        code.blocks = ir_utils.rename_labels(code.blocks)  # Each definition precedes its uses.
        self._labels = {id(block): label for label, block in code.blocks.items()}
        super().__init__(context, library, about, code, metadata)

    def _find_singly_assigned_variable(self) -> None:
        definitions = self.func_ir._definitions
        self._singly_assigned_vars = {name for name, its in definitions.items() if len(its) == 1}
        self._blk_local_varmap: dict[str, Any] = {}

    def pre_lower(self) -> None:
        super().pre_lower()
        if not self.fndesc.inline:  # Its code would be optimised again in each caller.
            self.function.attributes.add("noinline")
            self.function.attributes.alignstack = 64  # Lanes spill to whole cache lines.

    def post_block(self, block: Any) -> None:
        """Loops are short or wait on their own results, so only fixed counts are unrolled."""
        for target in block.terminator.get_targets():
            if target <= self._labels[id(block)]:
                hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
                loop = self.module.add_metadata([f"loop {target}", hint])
                loop.operands = loop, hint  # LLVM knows a loop by a node that holds itself.
                self.builder.block.terminator.set_metadata("llvm.loop", loop)

    def _lower_call_normal(self, function: Any, expr: Any, signature: Any) -> Any:
        kind = self.typeof(expr.args[0].name) if expr.args else None
        if getattr(function, "typing_key", None) is len and isinstance(kind, types.Array):
            place = self.context.data_model_manager[kind].get_field_position("shape"), 0
            return self.builder.extract_value(self.loadvar(expr.args[0].name), place)
        return super()._lower_call_normal(function, expr, signature)

    def lower_binop(self, result_type: Any, expr: Any, op: Any) -> Any:
        if op in (operator.pow, operator.ipow):  # Numba multiplies out a constant power.
            return super().lower_binop(result_type, expr, op)
        context, signature = self.context, self.fndesc.calltypes[expr]
        function = context.typing_context.resolve_value_type(op)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        exact = context.typing_context.resolve_function_type(function, signature.args, {})
        result = context.get_function(function, exact)(self.builder, operands)
        return context.cast(self.builder, result, signature.return_type, result_type)

    def lower_getitem(
        self, result_type: Any, expr: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(result_type, expr, array, index, signature)
        item_type = self.typeof(array.name).dtype
        item = self.context.unpack_value(self.builder, item_type, address)
        return self.context.cast(self.builder, item, item_type, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if (address := self._address(array, index)) is None:
            super().lower_setitem(array, index, value, signature)
        else:
            item_type = self.typeof(array.name).dtype
            item = self._cast_var(value, item_type)
            self.context.pack_value(self.builder, item_type, item, address)

    def _address(self, array: Any, index: Any) -> Any:
        """Of one item of an array, or None if that is not what the index picks."""
        array_type, index_type = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(index_type, types.BaseTuple)
        kinds = list(index_type) if several else [index_type]
        if not (
            isinstance(array_type, types.Array)
            and array_type.ndim == len(kinds)
            and all(isinstance(kind, types.Integer) for kind in kinds)
            and not self._counts_back(index)
        ):
            return None
        builder, context, given = self.builder, self.context, self.loadvar(index.name)
        values = cgutils.unpack_tuple(builder, given) if several else [given]
        places = [context.cast(builder, *p, types.intp) for p in zip(values, kinds, strict=True)]
        checked = context.enable_boundscheck
        return _item_address(
            context, builder, array_type, self.loadvar(array.name), places, checked
        )

    def _counts_back(self, index: Any) -> bool:
        """Whether the index is or holds a negative constant."""
        source = self.func_ir._definitions[index.name][0]
        if isinstance(source, ir.Const):
            return min(source.value if isinstance(source.value, tuple) else [source.value]) < 0
        is_tuple = isinstance(source, ir.Expr) and source.op == "build_tuple"
        return is_tuple and any(map(self._counts_back, source.items))
