"""The one way that kernels are compiled: strict IEEE arithmetic, no GIL, cached on disk."""

import contextlib
import functools
import hashlib
import logging
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from vadmux.units import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORTED_FROM = re.compile(rb"^from (vadmux[\w.]*) import", re.MULTILINE)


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


@functools.cache
def _announce_compilation() -> None:
    logging.getLogger(__name__).warning("Compiling kernels for this CPU. This takes some seconds, once.")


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
            compiled = self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce_compilation()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _cached(function: Function, **options: bool) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable, or the source is not a file
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return _cached(function)


def bank_kernel(function: Function) -> Function:
    """Compile a kernel that allocates no arrays.

    It skips reference counting, which can cost more than the arithmetic.
    """
    return _cached(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a function that only kernels call, and fold it into them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel_input(array: Array, dtype: type) -> Array:
    """Return the array contiguous, writable and of `dtype`. Any other kind would recompile the kernel."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable else array.copy()
