"""The lean pipeline: Numba's compiler, cut down to what kernels need.

It links each entry point once, lowers what kernels do most by short cuts, and leaves out most
passes. All of that takes private names of Numba, and only saves time in compiling.
"""

import copy
import functools
import operator
from types import BuiltinFunctionType, SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import (
    cgutils,
    compiler,
    interpreter,
    ir,
    ir_utils,
    lowering,
    typed_passes,
    untyped_passes,
)
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.rewrites import static_binop, static_getitem

from . import instructions as emit

_PLAIN_RANGE = types.RangeType(types.int64)

_operators: dict[Any, Any] = {}
"""What writes the code of each, for the types of its operands. Looking it up takes longer."""


def overriding(*names: str) -> Any:
    """Raise AttributeError on import if the base class lacks one. Ours would never be called."""

    def check(subclass: type) -> type:
        for name in names:
            getattr(subclass.__base__, name)
        return subclass

    return check


# Linking. Numba would optimise and assemble every function, and again at each level of the call
# tree above it.


@overriding("_optimize_functions", "_get_module_for_linking", "_finalize_final_module")
class Part(JITCodeLibrary):
    """The code of one kernel, as it was lowered."""

    _codegen: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True
        self._codegen = SimpleNamespace(_engine=self._codegen._engine, set_env=lambda *_: None)


class Whole(Part):
    """The code of an entry point. All that it calls is private, which frees the optimiser."""

    def finalize(self) -> None:
        module = self._final_module
        public = {function.name for function in module.functions if not function.is_declaration}
        libraries = list(dict.fromkeys(self._linking_libraries))
        for library in libraries:
            module.link_in(library._get_module_for_linking(), preserve=True)
            if isinstance(library, Part):
                libraries += dict.fromkeys(
                    other for other in library._linking_libraries if other not in libraries
                )
        for function in module.functions:
            if not (function.is_declaration or function.name in public):
                function.linkage = "internal"
            elif function.name.startswith("_ZN7cpython"):  # It only unpacks the arguments.
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        options = llvm.create_pipeline_tuning_options(2)
        options.loop_vectorization, options.loop_interleaving = True, False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(module, builder)
        self._finalize_final_module()


# Lowering, from Numba's typed code to LLVM's.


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
            self.function = emit.declare(self.context, self.module, about)
        attributes = self.function.attributes
        attributes.add("alwaysinline" if about.inline else "noinline")
        set.update(attributes, _tuning(self.context.codegen().magic_tuple()[2]))
        if not about.inline:  # Nothing writes to a record, so its fields need loading only once.
            attributes.alignstack = 64  # Lanes spill to whole cache lines.
            for argument in self.function.args:
                if argument.type == emit.ADDRESS:
                    argument.add_attribute("noalias")
        self.entry_block = self.function.append_basic_block("entry")
        self.builder = emit.Builder(self.entry_block, self.context.target_data)
        self.call_helper = self.call_conv.init_call_helper(self.builder)

    def extract_function_arguments(self) -> Any:
        if self._is_entry:
            return super().extract_function_arguments()
        arguments = emit.Arguments(self.context, self.fndesc.argtypes)
        self.fnargs = arguments.from_arguments(self.builder, self.function.args[2:])
        return self.fnargs

    def lower_normal_function(self, about: Any) -> None:
        super().lower_normal_function(about)
        emit.drop_unused(self.function)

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
                emit.leave(self.builder, self.loadvar(each.value.name))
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
            return emit.begin_range(self.builder, lowered, whole)
        if expr.op == "iternext" and kind == _PLAIN_RANGE.iterator_type:
            lowered = self.context.get_value_type(result_type)
            return emit.next_in_range(self.builder, lowered, whole)
        return super().lower_expr(result_type, expr)

    def _lower_call_normal(self, function: Any, expr: Any, signature: Any) -> Any:
        context, builder = self.context, self.builder
        kind, key = signature.args and signature.args[0], getattr(function, "typing_key", None)
        if key is len and isinstance(kind, types.Array):
            place = context.data_model_manager[kind].get_field_position("shape"), 0
            return builder.extract_value(self.loadvar(expr.args[0].name), place)
        if key is range and signature.return_type == _PLAIN_RANGE:
            values = [self._cast_var(each, types.int64) for each in expr.args]
            return emit.new_range(builder, context.get_value_type(_PLAIN_RANGE), values)
        if isinstance(function, types.Dispatcher):
            callee = function.dispatcher.overloads[signature.args]
            if isinstance(callee.library, Part):
                values = self.fold_call_args(function, signature, expr.args, expr.vararg, expr.kws)
                self.library.add_linking_library(callee.library)
                return emit.call(context, builder, callee.fndesc, values)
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
            value = emit.view(context, builder, kind, self.loadvar(array.name), places, found)
        else:
            address = emit.item_address(context, builder, kind, self.loadvar(array.name), places)
            value = context.unpack_value(builder, found, address)
        return context.cast(builder, value, found, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        places = self._places(kind, index)
        if places is None or sum(each.type == cgutils.intp_t for each in places) < kind.ndim:
            super().lower_setitem(array, index, value, signature)
        else:
            address = emit.item_address(context, builder, kind, self.loadvar(array.name), places)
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


# The passes. Kernels hold no closures, generators, array expressions or reference counts, and each
# of their variables keeps one type. So most have nothing to do, and no variable needs deleting.


@overriding("post_process")
class _Interpreter(interpreter.Interpreter):
    def post_process(self, peepholes: Any, code: Any) -> Any:
        wanted = (each for each in peepholes if each is not interpreter.peep_hole_delete_with_exit)
        return super().post_process(wanted, code)


class _Pass(FunctionPass):
    def __init__(self) -> None:
        super().__init__()


@register_pass(mutates_CFG=True, analysis_only=False)
class _Translation(_Pass):
    _name = f"{__name__}.translation"

    def run_pass(self, state: Any) -> bool:
        state["func_ir"] = _Interpreter(state.func_id).interpret(state.bc)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Constants(_Pass):
    """Notes the indices and powers that are constants, which typing needs."""

    _name = f"{__name__}.constants"

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        for block in code.blocks.values():  # A global would lock its variable to the one value.
            for each in block.find_insts(ir.Assign):
                if isinstance(each.value, ir.Global) and type(each.value.value) in (int, float):
                    each.value = ir.Const(each.value.value, each.loc)
        code._definitions = ir_utils.build_definitions(code.blocks)
        for rewrite in static_getitem.RewriteConstGetitems(), static_binop.DetectStaticBinops():
            for label, block in code.blocks.items():
                if rewrite.match(code, block, None, None):
                    code.blocks[label] = rewrite.apply()
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
@overriding("lowering_class")
class _Lowering(typed_passes.NativeLowering):
    _name = f"{__name__}.lowering"
    lowering_class = LeanLower


_PASSES = (
    _Translation,
    untyped_passes.FixupArgs,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    _Constants,
    typed_passes.NopythonTypeInference,
    _Lowering,
    typed_passes.NoPythonBackend,
)


@functools.cache
def _remembering(context: Any) -> Any:
    """A typing context that resolves each question once. Inference asks again in every round."""
    known: dict[Any, Any] = {}

    def resolve_call(function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(arg, types.Type) for arg in args):
            return context.resolve_function_type(function, args, keywords)
        if isinstance(function, types.Dispatcher):  # Or it would be compiled for each constant.
            args = tuple(map(types.unliteral, args))
        if (key := (function, *args)) not in known:
            known[key] = context.resolve_function_type(function, args, keywords)
        return known[key]

    def resolve_value(value: Any) -> Any:
        is_operator = isinstance(value, BuiltinFunctionType)
        return (resolve_operator if is_operator else context.resolve_value_type)(value)

    def resolve_item(value: Any, index: Any) -> Any:
        """An array's is left to the general rule, which is remembered."""
        is_array = isinstance(value, types.Array)
        return None if is_array else context.resolve_static_getitem(value, index)

    resolve_operator, quick = functools.cache(context.resolve_value_type), copy.copy(context)
    quick.resolve_function_type, quick.resolve_value_type = resolve_call, resolve_value
    quick.resolve_getattr = functools.cache(context.resolve_getattr)
    quick.resolve_setitem = functools.cache(context.resolve_setitem)
    quick.resolve_static_getitem = resolve_item
    return quick


class LeanCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> Any:
        state, context, manager = self.state, self.state.targetctx, PassManager("lean")
        state.library = (Part if state.flags.no_cpython_wrapper else Whole)(context.codegen(), "")
        state.library.enable_object_caching()
        state.typingctx = context.typing_context = _remembering(state.typingctx)
        context.get_arg_packer = functools.partial(emit.arguments_of_entry, context)
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]
