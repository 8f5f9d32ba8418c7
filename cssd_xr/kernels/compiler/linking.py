"""Optimising and assembling each entry point once, together with all that it calls.

Numba would do both for every function, and again at each level of the call tree above it.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary

from .overrides import overriding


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
