"""Numba's front end, cut down to what kernels need.

Kernels hold no closures, generators, array expressions or reference counts. So most passes have
nothing to do, and no variable needs deleting.
"""

import copy
import functools
from types import BuiltinFunctionType, SimpleNamespace
from typing import Any

from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass

from .linking import Part, Whole
from .lowering import LeanLower
from .overrides import overriding


@register_pass(mutates_CFG=True, analysis_only=False)
@overriding("lowering_class")
class _Lowering(typed_passes.NativeLowering):
    _name = f"{__name__}.lowering"
    lowering_class = LeanLower


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    _Lowering,
    typed_passes.NoPythonBackend,
)


@functools.cache
def _remembering(context: Any) -> Any:
    """A typing context that resolves each call once. Inference asks again in every round."""
    known: dict[Any, Any] = {}

    def resolve_call(function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(arg, types.Type) for arg in args):
            return context.resolve_function_type(function, args, keywords)
        if (key := (function, *args)) not in known:
            known[key] = context.resolve_function_type(function, args, keywords)
        return known[key]

    def resolve_value(value: Any) -> Any:
        is_operator = isinstance(value, BuiltinFunctionType)
        return (resolve_operator if is_operator else context.resolve_value_type)(value)

    resolve_operator, quick = functools.cache(context.resolve_value_type), copy.copy(context)
    quick.resolve_function_type, quick.resolve_value_type = resolve_call, resolve_value
    return quick


def _pack_records_whole(context: Any, kinds: Any) -> Any:
    """Numba would take a workspace apart into hundreds of arguments, at every call."""
    if not any(isinstance(kind, types.BaseNamedTuple) for kind in kinds):
        return type(context).get_arg_packer(context, kinds)
    return SimpleNamespace(
        argument_types=tuple(map(context.get_value_type, kinds)),
        as_arguments=lambda _builder, values: values,
        from_arguments=lambda _builder, values: values,
        assign_names=lambda *_: None,
    )


class LeanCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> Any:
        state, context, manager = self.state, self.state.targetctx, PassManager("lean")
        state.library = (Part if state.flags.no_cpython_wrapper else Whole)(context.codegen(), "")
        state.library.enable_object_caching()
        state.typingctx = context.typing_context = _remembering(state.typingctx)
        context.get_arg_packer = functools.partial(_pack_records_whole, context)
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]
