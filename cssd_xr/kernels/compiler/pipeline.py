"""Numba's front end, cut down to what kernels need.

Kernels hold no closures, generators, array expressions or reference counts, and each of their
variables keeps one type. So most passes have nothing to do, and no variable needs deleting.
"""

import copy
import functools
from types import BuiltinFunctionType
from typing import Any

from numba import types
from numba.core import compiler, interpreter, ir, ir_utils, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.rewrites import static_binop, static_getitem

from .calls import arguments_of_entry
from .linking import Part, Whole
from .lowering import LeanLower
from .overrides import overriding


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
        context.get_arg_packer = functools.partial(arguments_of_entry, context)
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]
