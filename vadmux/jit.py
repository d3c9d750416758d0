"""The one way that kernels are compiled: strict IEEE arithmetic, no GIL, no allocation, cached on disk.

Numba's own pipeline would optimize each helper, make machine code of it that nothing calls, and do both again
in every caller. Here a kernel is optimized once, with its helpers. This is the only file that knows Numba's
compiler from within.
"""

import atexit
import contextlib
import functools
import gc
import hashlib
import logging
import operator
import re
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding as llvm
from numba import types
from numba.core import compiler
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from vadmux.units import Array

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORTED_FROM = re.compile(rb"^from (vadmux[\w.]*) import", re.MULTILINE)
_KERNELS_TO_A_REPORT = 8
# These serve what kernels do without: closures, `with`, `raise`, array expressions, branches on types, and
# the freeing of arrays.
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("RewriteSemanticConstants", "DeadBranchPrune", "RewriteDynamicRaises", "FindLiterallyCalls"),
    *("LiteralUnroll", "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites"),
    *("NoPythonSupportedFeatureValidation", "IRLegalization"),
}

_compiled: list[str] = []


@functools.cache
def _source(module: str) -> bytes:
    with open(sys.modules[module].__file__ or "", "rb") as file:  # noqa: PTH123
        return file.read()


@functools.cache
def _sources_digest(module: str) -> str:
    """A hash of a module's source, and of all that it imports from vadmux, directly or not.

    Numba notices a change only in a kernel's own file, but a kernel also holds code and constants from other
    files.
    """
    found, waiting = set(), {module}
    while waiting:
        found.add(name := waiting.pop())
        whole = (value.__name__ for value in vars(sys.modules[name]).values() if type(value) is ModuleType)
        waiting |= {each for each in whole if each.startswith("vadmux.") and not each.startswith(f"{name}.")}
        waiting |= {each.decode() for each in _IMPORTED_FROM.findall(_source(name))}
        waiting -= found
    return hashlib.sha256(b"".join(map(_source, sorted(found)))).hexdigest()


def compiled_kernels() -> int:
    """How many kernels this process has compiled, because they were not in the cache."""
    return len(_compiled)


@functools.cache
def _begin_compiling() -> None:
    log.warning("Compiling kernels for this CPU. They are kept, so the next start is quick.")
    # A thread that is still inside LLVM when the process tears it down would crash.
    atexit.register(global_compiler_lock.acquire)


def _note_compiled(kernel: FunctionType) -> None:
    _compiled.append(kernel.__name__)
    if len(_compiled) % _KERNELS_TO_A_REPORT == 0:
        log.info("Compiling kernels: %d done, the latest in %s.", len(_compiled), kernel.__module__)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, keyed by the imported sources too. If it fails, the kernel is compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Read now: by the time that the kernel is compiled, an upgrade may have replaced the files.
        self._sources = _sources_digest(function.__module__)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), self._sources)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # The base class would first import every part of Numba's compiler: half a second and 50 MB.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _Code(JITCodeLibrary):  # type: ignore[misc]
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

    def add_ir_module(self, module: Any) -> None:
        # The wrapper only unpacks Python's arguments. Optimized, it would hold a second copy of the kernel.
        for function in module.functions:
            if module.name == "wrapper" and not function.is_declaration:
                function.attributes.update(("noinline", "optnone"))
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.slp_vectorization = False
        builder = llvm.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Typing:
    """Numba's typing context, but it works out the type of each kind of call only once."""

    def __init__(self) -> None:
        self._signatures: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        call = function, tuple(arguments), tuple(dict(keywords).items())
        if not self._signatures.get(call):
            self._signatures[call] = cpu_target.typing_context.resolve_function_type(
                function, arguments, keywords
            )
        return self._signatures[call]


def _teach(function: Function, signature_for: Callable[..., Any], emit: Callable[..., Any]) -> Function:
    """Let kernels call `function`, given its signature for any arguments' types, and the code of a call."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return None if keywords else signature_for(*arguments)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


def _extreme(comparison: Callable[[Any, Any], Any]) -> Callable[..., None]:
    """`min` or `max` of numbers. Numba's own are functions that it compiles for each pair of types."""

    def signature_for(*numbers: Any) -> Any:
        common = cpu_target.typing_context.unify_types(*numbers)
        return common and common(*[common] * len(numbers))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        beats = context.get_function(comparison, types.boolean(signature.return_type, signature.return_type))
        best, *others = values
        for value in others:
            best = builder.select(beats(builder, (value, best)), value, best)
        return best

    return _teach(lambda *_: None, signature_for, emit)


_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}
_TYPING = _Typing()


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        state = self.state
        code = _HelperCode if state.flags.no_compile else _KernelCode
        state.library = code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _TYPING
        [pipeline] = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS_PASSES]
        pipeline._ENFORCING = False  # or it analyses the function afresh after every pass
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: FunctionType) -> Any:
        _begin_compiling()
        names = _BUILTINS | function.__globals__
        function = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
        # The collector would keep going through all of Numba's objects. Now it sees only the new ones, once.
        collecting = gc.isenabled()
        gc.disable()
        try:
            compiled = super().compile_extra(function)
        finally:
            if collecting:
                gc.collect(0)
                gc.enable()
        if not self.state.flags.no_compile:
            _note_compiled(function)
        return compiled


def bank_kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    It can make no arrays, and so needs no reference counting, which can cost more than the arithmetic.
    """
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(error_model="numpy", pipeline_class=_Compiler, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable, or the source is not a file
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Let kernels call a helper, which is folded into them. They must give it every argument, by position.

    To Python, it stays a plain function.
    """

    @functools.cache
    def compiled(*arguments: Any) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
        flags.error_model, flags.nrt = "numpy", False
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compiler.compile_extra(
            *contexts, function, arguments, None, flags, {}, pipeline_class=_Compiler
        )

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        helper = compiled(*signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, values)

    return _teach(function, lambda *arguments: compiled(*arguments).signature, emit)


def kernel_input(array: Array, dtype: type) -> Array:
    """Return the array contiguous, writable and of `dtype`. Any other kind would recompile the kernel."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable else array.copy()
