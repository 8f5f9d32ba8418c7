"""Short cuts from Numba's typed code to LLVM's, for what kernels do most."""

import operator
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import cgutils, ir, ir_utils, lowering

from . import calls, indexing
from .builder import ADDRESS, Builder, drop_unused
from .linking import Part, Whole
from .overrides import overriding

_PLAIN_RANGE = types.RangeType(types.int64)

_operators: dict[Any, Any] = {}
"""What writes the code of each, for the types of its operands. Looking it up takes longer."""


def _tuning(features: str) -> list[str]:
    """LLVM would gather and scatter strided items by vectors, which is slower than one by one."""
    if "+avx2" not in features or llvm.llvm_version_info < (18,):
        return []
    return [f'"target-features"="{features},+prefer-no-gather,+prefer-no-scatter"']


@overriding(
    "_find_singly_assigned_variable",
    "_lower_call_normal",
    "_cast_var",
    "extract_function_arguments",
    "lower_block",
    "lower_normal_function",
    "setup_function",
)
class LeanLower(lowering.Lower):
    """Keeps variables out of memory, and calls kernels and indexes arrays directly."""

    def __init__(self, context: Any, library: Any, about: Any, code: Any, metadata: Any) -> None:
        code.blocks = ir_utils.rename_labels(code.blocks)  # Each definition precedes its uses.
        self._labels = {id(block): label for label, block in code.blocks.items()}
        self._is_entry = isinstance(library, Whole)
        super().__init__(context, library, about, code, metadata)

    def _find_singly_assigned_variable(self) -> None:
        definitions = self.func_ir._definitions
        self._singly_assigned_vars = {name for name, its in definitions.items() if len(its) == 1}
        self._blk_local_varmap: dict[str, Any] = {}

    def setup_function(self, about: Any) -> None:
        if self._is_entry:
            self.function = self.context.declare_function(self.module, about)
        else:
            self.function = calls.declare(self.context, self.module, about)
        attributes = self.function.attributes
        attributes.add("alwaysinline" if about.inline else "noinline")
        set.update(attributes, _tuning(self.context.codegen().magic_tuple()[2]))
        if not about.inline:  # Nothing writes to a record, so its fields need loading only once.
            attributes.alignstack = 64  # Lanes spill to whole cache lines.
            for argument in self.function.args:
                if argument.type == ADDRESS:
                    argument.add_attribute("noalias")
        self.entry_block = self.function.append_basic_block("entry")
        self.builder = Builder(self.entry_block, self.context.target_data)
        self.call_helper = self.call_conv.init_call_helper(self.builder)

    def extract_function_arguments(self) -> Any:
        if self._is_entry:
            return super().extract_function_arguments()
        arguments = calls.Arguments(self.context, self.fndesc.argtypes)
        self.fnargs = arguments.from_arguments(self.builder, self.function.args[2:])
        return self.fnargs

    def lower_normal_function(self, about: Any) -> None:
        super().lower_normal_function(about)
        drop_unused(self.function)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def lower_block(self, block: Any) -> None:
        for each in block.body:
            self.loc = each.loc
            if isinstance(each, ir.Assign):
                value = self.lower_assign(self.typeof(each.target.name), each)
                self.storevar(value, each.target.name)
            elif isinstance(each, ir.Return) and not self._is_entry:
                calls.leave(self.builder, self.loadvar(each.value.name))
            else:
                self.lower_inst(each)
        for target in block.terminator.get_targets():
            if target <= self._labels[id(block)]:
                self._advise_on_loop(target)

    def _advise_on_loop(self, head: int) -> None:
        """Loops are short or wait on their own results, so only fixed counts are unrolled.

        One over a tuple always is, however long its body.
        """
        steps = self.blocks[head].find_exprs("iternext")
        is_fixed = any(isinstance(self.typeof(s.value.name), types.UniTupleIter) for s in steps)
        advice = "llvm.loop.unroll.full" if is_fixed else "llvm.loop.unroll.runtime.disable"
        hint = self.module.add_metadata([advice])
        loop = self.module.add_metadata([f"loop {head}", hint])
        loop.operands = loop, hint  # LLVM knows a loop by a node that holds itself.
        self.builder.block.terminator.set_metadata("llvm.loop", loop)

    def lower_expr(self, result_type: Any, expr: Any) -> Any:
        if expr.op not in ("getattr", "getiter", "iternext", "pair_first", "pair_second"):
            return super().lower_expr(result_type, expr)
        kind, whole = self.typeof(expr.value.name), self.loadvar(expr.value.name)
        if expr.op.startswith("pair"):
            return self.builder.extract_value(whole, int(expr.op == "pair_second"))
        if expr.op == "getattr" and isinstance(kind, types.Array) and expr.attr == "shape":
            return self.context.data_model_manager[kind].get(self.builder, whole, "shape")
        if expr.op == "getiter" and kind == _PLAIN_RANGE:
            lowered = self.context.get_value_type(result_type)
            return indexing.begin_range(self.builder, lowered, whole)
        if expr.op == "iternext" and kind == _PLAIN_RANGE.iterator_type:
            lowered = self.context.get_value_type(result_type)
            return indexing.next_in_range(self.builder, lowered, whole)
        return super().lower_expr(result_type, expr)

    def _lower_call_normal(self, function: Any, expr: Any, signature: Any) -> Any:
        context, builder = self.context, self.builder
        kind, key = signature.args and signature.args[0], getattr(function, "typing_key", None)
        if key is len and isinstance(kind, types.Array):
            place = context.data_model_manager[kind].get_field_position("shape"), 0
            return builder.extract_value(self.loadvar(expr.args[0].name), place)
        if key is range and signature.return_type == _PLAIN_RANGE:
            values = [self._cast_var(each, types.int64) for each in expr.args]
            return indexing.new_range(builder, context.get_value_type(_PLAIN_RANGE), values)
        if isinstance(function, types.Dispatcher):
            callee = function.dispatcher.overloads[signature.args]
            if isinstance(callee.library, Part):
                values = self.fold_call_args(function, signature, expr.args, expr.vararg, expr.kws)
                self.library.add_linking_library(callee.library)
                return calls.call(context, builder, callee.fndesc, values)
        return super()._lower_call_normal(function, expr, signature)

    def lower_binop(self, result_type: Any, expr: Any, op: Any) -> Any:
        if op in (operator.pow, operator.ipow):  # Numba multiplies out a constant power.
            return super().lower_binop(result_type, expr, op)
        context, signature = self.context, self.fndesc.calltypes[expr]
        if (key := (op, *signature.args)) not in _operators:
            function = context.typing_context.resolve_value_type(op)
            exact = context.typing_context.resolve_function_type(function, signature.args, {})
            _operators[key] = context.get_function(function, exact)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        result = _operators[key](self.builder, operands)
        return context.cast(self.builder, result, signature.return_type, result_type)

    def lower_getitem(
        self, result_type: Any, expr: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        places, found = self._places(kind, index), signature.return_type
        is_view = isinstance(found, types.Array)
        if places is None or (is_view and context.enable_boundscheck):
            return super().lower_getitem(result_type, expr, array, index, signature)
        if is_view:
            value = indexing.view(context, builder, kind, self.loadvar(array.name), places, found)
        else:
            address = indexing.item_address(
                context, builder, kind, self.loadvar(array.name), places
            )
            value = context.unpack_value(builder, found, address)
        return context.cast(builder, value, found, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        places = self._places(kind, index)
        if places is None or sum(each.type == cgutils.intp_t for each in places) < kind.ndim:
            super().lower_setitem(array, index, value, signature)
        else:
            address = indexing.item_address(
                context, builder, kind, self.loadvar(array.name), places
            )
            context.pack_value(builder, kind.dtype, self._cast_var(value, kind.dtype), address)

    def _places(self, array_type: Any, index: Any) -> list[Any] | None:
        """What an index holds, if that is integers from the start and slices without a step."""
        index_type, given = self.typeof(index.name), self.loadvar(index.name)
        several = isinstance(index_type, types.BaseTuple)
        kinds = list(index_type) if several else [index_type]
        if not isinstance(array_type, types.Array) or self._counts_back(index):
            return None
        if not all(isinstance(kind, types.Integer) or kind == types.slice2_type for kind in kinds):
            return None
        values = cgutils.unpack_tuple(self.builder, given) if several else [given]
        return [
            self.context.cast(self.builder, value, kind, types.intp)
            if isinstance(kind, types.Integer)
            else value
            for value, kind in zip(values, kinds, strict=True)
        ]

    def _counts_back(self, index: Any) -> bool:
        """Whether the index is or holds a negative constant."""
        source = self.func_ir._definitions[index.name][0]
        if isinstance(source, ir.Const):
            return min(source.value if isinstance(source.value, tuple) else [source.value]) < 0
        is_tuple = isinstance(source, ir.Expr) and source.op == "build_tuple"
        return is_tuple and any(map(self._counts_back, source.items))
