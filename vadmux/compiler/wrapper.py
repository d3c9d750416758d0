"""The wrapper of a kernel: the machine code that Python calls, which unpacks the arguments."""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.callwrapper import PyCallWrapper
from numba.core.pythonapi import NativeValue, PythonAPI

_SIZES = cgutils.intp_t.as_pointer()
_OBJECT_HEAD = ir.ArrayType(cgutils.int8_t, object.__basicsize__)
# The start of NumPy's PyArrayObject, which is fixed by its ABI: head, data, nd, dimensions and strides.
_NUMPY_ARRAY = ir.LiteralStructType([_OBJECT_HEAD, cgutils.voidptr_t, cgutils.int32_t, _SIZES, _SIZES])
_DATA, _DIMENSIONS, _STRIDES = 1, 3, 4


class _DirectArrays(PythonAPI):  # type: ignore[misc]
    """Reads an array's address and shape in place, where Numba would call C to copy them.

    Nothing can fail, because Numba chose this kernel by the array's type.
    """

    def to_native_value(self, kind: Any, argument: Any) -> Any:
        if not isinstance(kind, types.Array):
            return super().to_native_value(kind, argument)
        builder, model = self.builder, self.context.data_model_manager[kind]
        header = builder.bitcast(argument, _NUMPY_ARRAY.as_pointer())

        def read(field: int) -> Any:
            return builder.load(cgutils.gep_inbounds(builder, header, 0, field))

        def read_sizes(field: int) -> list[Any]:
            first = read(field)
            return [builder.load(cgutils.gep_inbounds(builder, first, axis)) for axis in range(kind.ndim)]

        shape, item = read_sizes(_DIMENSIONS), self.context.get_data_type(kind.dtype)
        fields = {
            "parent": argument,
            "nitems": functools.reduce(builder.mul, shape, cgutils.intp_t(1)),
            "itemsize": cgutils.intp_t(self.context.get_abi_sizeof(item)),
            "data": builder.bitcast(read(_DATA), item.as_pointer()),
            "shape": cgutils.pack_array(builder, shape, cgutils.intp_t),
            "strides": cgutils.pack_array(builder, read_sizes(_STRIDES), cgutils.intp_t),
        }
        array = model.get_value_type()(None)
        for name, value in fields.items():
            array = model.set(builder, array, value, name)
        return NativeValue(array)


class _Wrapper(PyCallWrapper):  # type: ignore[misc]
    def build_wrapper(self, api: Any, builder: Any, *arguments: Any) -> None:
        super().build_wrapper(_DirectArrays(self.context, builder), builder, *arguments)


def make_wrapper(context: Any, kernel: Any, environment: Any, release_gil: bool) -> Any:
    """An LLVM module with the wrapper of the function that `kernel` describes."""
    module = context.create_module("wrapper")
    prototype = context.call_conv.get_function_type(kernel.restype, kernel.argtypes)
    callee = ir.Function(module, prototype, kernel.llvm_func_name)
    wrapper, _ = _Wrapper(context, module, callee, kernel, environment, None, release_gil).build()
    # It runs once a call and has no loops, so the optimizer's time would be wasted on it.
    wrapper.attributes.update(("noinline", "optnone"))
    return module
