"""Eight bytes of a frame at once, for kernels. A word is big-endian, and may start at any byte."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _WORD.as_pointer())


def _big_endian(builder: Any, word: Any) -> Any:
    return builder.bswap(word) if sys.byteorder == "little" else word


def _is_bytes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.uint8 and array.layout == "C"


def _type_word_at(context: Any, array: Any, byte: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _big_endian(builder, builder.load(_locate(context, builder, signature, values), align=1))

    return (types.int64(array, types.intp), emit) if _is_bytes(array) else None


def _type_put_word(context: Any, array: Any, byte: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(_big_endian(builder, values[2]), _locate(context, builder, signature, values), align=1)
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.int64), emit) if _is_bytes(array) else None


# word_at(array, byte) and put_word(array, byte, word). `byte` counts through all the array's axes.
word_at, put_word = intrinsic(_type_word_at), intrinsic(_type_put_word)
