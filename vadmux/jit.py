"""How kernels are declared and cached: strict IEEE arithmetic, no GIL, no allocation, kept on disk.

A `bank_kernel` is called from Python, and an `inline` helper from kernels. Both keep to a plain subset: they
make no arrays, raise nothing, and have no closures, `with` or array expressions. `compiler/` compiles them.
"""

import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from vadmux.compiler.calls import teach
from vadmux.compiler.pipeline import CompactCompiler, KernelCompiler, compile_helper
from vadmux.compiler.progress import progress
from vadmux.units import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORTED_FROM = re.compile(rb"^from (vadmux[\w.]*) import", re.MULTILINE)


def bank_kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    It can make no arrays, and so needs no reference counting, which can cost more than the arithmetic.
    """
    return _kernel(function, KernelCompiler)


def branching_kernel(function: Function) -> Function:
    """A `bank_kernel` that mostly takes decisions. Unrolling its loops would only make it slow to compile."""
    return _kernel(function, CompactCompiler)


def _kernel(function: Function, compiler: type[KernelCompiler]) -> Function:
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(error_model="numpy", pipeline_class=compiler, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable, or the source is not a file
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Let kernels call a helper, which is folded into them. They must give it every argument, by position.

    To Python, it stays a plain function.
    """

    @functools.cache
    def compiled(*arguments: Any) -> Any:
        return compile_helper(function, arguments)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        helper = compiled(*signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, values)

    teach(function, lambda *arguments: compiled(*arguments).signature, emit)
    return function


def kernel_input(array: Array, dtype: type) -> Array:
    """Return the array contiguous, writable and of `dtype`. Any other kind would recompile the kernel."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable else array.copy()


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


class _KeyedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's files in the cache. Each holds its own key, because the index can name the wrong one.

    That happens when two processes save the kernel at once, or one is killed between the index and the file.
    """

    def save(self, key: Any, code: Any) -> None:
        super().save(key, (key, code))

    def load(self, key: Any) -> Any:
        saved_key, code = super().load(key) or (None, None)
        return code if saved_key == key else None


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, keyed by the imported sources too. If it fails, the kernel is compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _KeyedFiles(self.cache_path, self._impl.filename_base, stamp)
        # Read now: by the time that the kernel is compiled, an upgrade may have replaced the files.
        self._sources = _sources_digest(function.__module__)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), self._sources)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # The base class would first import every part of Numba's compiler: half a second and 50 MB.
            rtsys.initialize(context)
            compiled = self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None
        progress.loaded += compiled is not None
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)
