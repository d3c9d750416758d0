"""The passes that a kernel goes through.

Numba would optimize each helper, make machine code of it that nothing calls, and do both again in every
caller. Here a kernel is optimized once, with its helpers.
"""

import atexit
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from llvmlite import binding as llvm
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering

from vadmux.compiler.calls import BUILTINS, CachedTyping
from vadmux.compiler.lowering import ShortLowering
from vadmux.compiler.progress import progress

# These serve what kernels do without: closures, `with`, `raise`, array expressions, branches on types, and
# the freeing of arrays.
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("RewriteSemanticConstants", "DeadBranchPrune", "RewriteDynamicRaises", "FindLiterallyCalls"),
    *("LiteralUnroll", "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites"),
    *("NoPythonSupportedFeatureValidation", "IRLegalization"),
    "IRProcessing",  # later passes do its work again
}
_TYPING = CachedTyping()


class _Code(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code whose functions are not optimized one by one as they are added."""

    def _optimize_functions(self, module: Any) -> None:
        pass


class _HelperCode(_Code):
    """The code of a helper. It is left as it was made, to be linked into kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCode(_Code):
    """The code of a kernel and its helpers, which is optimized in one pass."""

    unrolls_loops = True

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.slp_vectorization = False
        options.loop_unrolling = options.loop_interleaving = self.unrolls_loops
        builder = llvm.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _CompactCode(_KernelCode):
    """The code of a kernel whose loops are left rolled up."""

    unrolls_loops = False


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The garbage collector would keep going through all of Numba's objects. It sees the new ones once."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.collect(0)
            gc.enable()


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    """Numba's compiler, for one kernel or helper with one set of argument types."""

    _kernel_code = _KernelCode

    @property
    def _is_helper(self) -> bool:
        return bool(self.state.flags.no_compile)

    def define_pipelines(self) -> Any:
        state = self.state
        code = _HelperCode if self._is_helper else self._kernel_code
        state.library = code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _TYPING
        [pipeline] = super().define_pipelines()
        pipeline.passes = [
            (ShortLowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.__name__ not in _NEEDLESS_PASSES
        ]
        pipeline._ENFORCING = False  # or it analyses the function afresh after every pass
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: FunctionType) -> Any:
        if not progress.has_begun:
            # A thread that is still inside LLVM when the process tears it down would crash.
            atexit.register(global_compiler_lock.acquire)
            progress.begin()
        names = BUILTINS | function.__globals__
        function = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
        with _collector_paused():
            compiled = super().compile_extra(function)
        if not self._is_helper:
            progress.count_compiled()
        return compiled


class CompactCompiler(KernelCompiler):
    """The compiler for kernels that gain nothing from unrolled loops."""

    _kernel_code = _CompactCode


def compile_helper(function: Callable[..., Any], argument_types: tuple[Any, ...]) -> Any:
    """Make a function's LLVM code, to be folded into kernels. It gets no machine code of its own."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.error_model, flags.nrt = "numpy", False
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, function, argument_types, None, flags, {}, pipeline_class=KernelCompiler
    )
