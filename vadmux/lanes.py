"""A vector type for kernels: one value for each of WIDTH channels, used like a number.

The compiler's own vectorizer gives up on loops with many arrays, and says nothing when it does. A kernel
written on lanes always becomes vector instructions, of whatever width the CPU has. Every operation is a
single IEEE or integer operation on float32 or int32, so all CPUs give the same bits.

All but `new_state`, `narrowed`, `lane` and `rearranged` exist only inside kernels. A plain number in an
operation with a vector is broadcast to every lane.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from vadmux.jit import inline
from vadmux.units import Array

# A vector is one AVX-512 register. On narrower CPUs it is several registers, whose dependency chains the CPU
# overlaps.
WIDTH = 16

Lanes: TypeAlias = Any

# glibc returns freed memory to the system until it has seen a larger block freed. A bank's temporary arrays
# would then be paged in again on every call, which costs more than the coding. So one large block is
# allocated and freed here.
np.empty(24 << 20, np.uint8)


def new_state(channels: int, variables: int, dtype: type = np.float32) -> Array:
    """Zeroed state for a bank, as [group of WIDTH channels, variable, lane]."""
    size = -(-channels // WIDTH) * variables * WIDTH
    spare: Array = np.zeros(size + WIDTH, dtype)
    # A vector that straddles two cache lines is slower to load and much slower to store.
    start = -spare.ctypes.data // spare.itemsize % WIDTH
    return spare[start : start + size].reshape(-1, variables, WIDTH)


def narrowed(state: Array, channels: int) -> Array:
    """A view of the state for `get` and `put`. If the channels fit half a vector, they touch only that half.

    The compiler then drops the other half's arithmetic, which halves the work on most CPUs.
    """
    return state.reshape(*state.shape[:2], 2, WIDTH // 2) if channels <= WIDTH // 2 else state


def lane(state: Array, channel: int) -> Array:
    """One channel's variables, as a view."""
    return state[channel // WIDTH, :, channel % WIDTH]


def rearranged(state: Array, order: Array) -> Array:
    """New state, in which lane `i` is a copy of lane `order[i]`. The last fills up its group."""
    lanes = np.pad(order, (0, -len(order) % WIDTH), "edge").reshape(-1, WIDTH)
    new = new_state(len(order), state.shape[1], state.dtype.type)
    new[:] = state[lanes // WIDTH, :, lanes % WIDTH].transpose(0, 2, 1)
    return new


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, scalar: Any, element: Any) -> None:
        super().__init__(name)
        self.scalar = scalar
        self.llvm = ir.VectorType(element, WIDTH)

    def __reduce__(self) -> str:
        return self.name


_I32 = ir.IntType(32)
_FLOATS = _VectorType("_FLOATS", types.float32, ir.FloatType())
_INTS = _VectorType("_INTS", types.int32, _I32)
_MASK = _VectorType("_MASK", types.boolean, ir.IntType(1))
_OF_SCALAR = {types.float32: _FLOATS, types.int32: _INTS, types.boolean: _MASK}
# In an array a truth value takes a byte.
_STORED_MASK = ir.VectorType(ir.IntType(8), WIDTH)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Any) -> None:
        super().__init__(manager, vector, vector.llvm)


def _vector_among(*operands: Any) -> Any:
    return next((operand for operand in operands if isinstance(operand, _VectorType)), None)


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _I32(0))
    return builder.shuffle_vector(first, first, _INTS.llvm(None))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if isinstance(given, _VectorType):
        return value
    return _broadcast(builder, context.cast(builder, value, given, wanted.scalar))


def _binary(function: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    def typer(left: Any, right: Any) -> Any:
        vector = _vector_among(left, right)
        return _MASK if vector and gives_mask else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _vector_among(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(
            builder, vector is _FLOATS, *(_as_vector(context, builder, *pair, vector) for pair in pairs)
        )

    type_callable(function)(lambda context: typer)
    for operands in (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType):
        lower_builtin(function, *operands)(lower)


def _instruction(for_floats: str, for_ints: str) -> Callable[..., Any]:
    return lambda builder, floats, a, b: getattr(builder, for_floats if floats else for_ints)(a, b)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, floats, a, b: (builder.fcmp_ordered if floats else builder.icmp_signed)(sign, a, b)


def _choice(sign: str) -> Callable[..., Any]:
    return lambda builder, floats, a, b: builder.select(_comparison(sign)(builder, floats, a, b), a, b)


for _name, _for_floats, _for_ints in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
):
    for _form in f"__{_name}__", f"__i{_name}__":
        _binary(getattr(operator, _form), _instruction(_for_floats, _for_ints))
for _name, _sign in ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!="):
    _binary(getattr(operator, _name), _comparison(_sign), gives_mask=True)


def _builtin(name: str, typer: Callable[..., Any], emit: Callable[..., Any] | None) -> Callable[..., Any]:
    """A function for kernels, from its result type and the code that it stands for."""

    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name} works only inside a kernel")

    function.__name__ = function.__qualname__ = name
    if emit:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


minimum = _builtin("minimum", _vector_among, None)
maximum = _builtin("maximum", _vector_among, None)
_binary(minimum, _choice("<"))
_binary(maximum, _choice(">"))


def _conversion(name: str, result: _VectorType, instruction: str) -> Callable[..., Any]:
    return _builtin(
        name,
        lambda value: result,
        lambda _, builder, __, values: getattr(builder, instruction)(*values, result.llvm),
    )


truncate = _conversion("truncate", _INTS, "fptosi")
to_float = _conversion("to_float", _FLOATS, "sitofp")
float_from_bits = _conversion("float_from_bits", _FLOATS, "bitcast")
bits_of_float = _conversion("bits_of_float", _INTS, "bitcast")


def _emit_sqrt(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    prototype = ir.FunctionType(_FLOATS.llvm, [_FLOATS.llvm])
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.sqrt.v{WIDTH}f32")
    return builder.call(function, values)


sqrt = _builtin("sqrt", lambda value: _FLOATS, _emit_sqrt)


def _emit_fill(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _as_vector(context, builder, values[0], signature.args[0], signature.return_type)


def _vector_for(number: Any) -> Any:
    return _FLOATS if isinstance(number, types.Float) else _INTS


def _emit_where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pairs = zip(values[1:], signature.args[1:], strict=True)
    return builder.select(
        values[0], *(_as_vector(context, builder, *pair, signature.return_type) for pair in pairs)
    )


# fill(number): the number in every lane.  where(mask, a, b): a in the lanes where the mask holds, else b.
fill = _builtin("fill", lambda number: _vector_for(number), _emit_fill)
where = _builtin("where", lambda mask, a, b: _vector_among(a, b) or _vector_for(a), _emit_where)


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """A vector's type in memory, its address, and how many channels a signal has from there on."""
    array_type = signature.args[0]
    model = context.data_model_manager[array_type]
    data, shape = (model.get(builder, values[0], field) for field in ("data", "shape"))
    first, second = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    row_length, width = builder.extract_value(shape, 1), second.type(WIDTH)
    column = builder.mul(second, width)
    if array_type.ndim >= 3:
        # With WIDTH as a constant, each variable is a fixed distance from its group's start.
        row_length, remaining = builder.mul(row_length, width), None
    else:
        remaining = builder.sub(row_length, column)
    stored = ir.VectorType(context.get_data_type(array_type.dtype), WIDTH)
    pointer = builder.gep(builder.gep(data, [builder.mul(first, row_length)]), [column])
    return stored, builder.bitcast(pointer, stored.as_pointer()), remaining


def _masked(builder: Any, action: str, pointer: Any, remaining: Any, value: Any) -> Any:
    """Touch only the lanes that the array has."""
    limit = _broadcast(builder, builder.trunc(remaining, _I32))
    mask = builder.icmp_signed("<", _INTS.llvm([_I32(lane) for lane in range(WIDTH)]), limit)
    loading = action == "load"
    arguments = [pointer, _I32(1), mask, value] if loading else [value, pointer, _I32(1), mask]
    prototype = ir.FunctionType(value.type if loading else ir.VoidType(), [a.type for a in arguments])
    name = f"llvm.masked.{action}.v{WIDTH}{value.type.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _by_width(
    builder: Any, remaining: Any, narrow: Callable[[int], None], masked: Callable[[], None]
) -> None:
    """Emit an unmasked access where 1, 2 or WIDTH lanes remain, and a masked one otherwise.

    Masks are slow without AVX-512. One channel takes 1 lane, and its two bands take 2.
    """
    rest, after = builder.append_basic_block("masked"), builder.append_basic_block("after")
    widths = builder.switch(
        builder.select(
            builder.icmp_signed(">", remaining, remaining.type(WIDTH)), remaining.type(WIDTH), remaining
        ),
        rest,
    )
    for width in (WIDTH, 1, 2, None):
        block = builder.append_basic_block("narrow") if width else rest
        builder.position_at_end(block)
        if width:
            widths.add_case(remaining.type(width), block)
            narrow(width)
        else:
            masked()
        builder.branch(after)
    builder.position_at_end(after)


def _first_lanes(builder: Any, value: Any, count: int) -> Any:
    """A vector of `count` lanes: the value's first ones, then zeros."""
    indices = [_I32(min(lane, value.type.count)) for lane in range(count)]
    return builder.shuffle_vector(value, value.type(None), ir.VectorType(_I32, count)(indices))


def _state_width(signature: Any) -> int:
    return WIDTH if signature.args[0].ndim == 3 else WIDTH // 2


def _load_first(builder: Any, pointer: Any, width: int, element: Any) -> Any:
    part = builder.load(builder.bitcast(pointer, ir.VectorType(element, width).as_pointer()), align=1)
    return _first_lanes(builder, part, WIDTH)


def _emit_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored, pointer, remaining = _locate(context, builder, signature, values)
    if remaining is None:
        return _load_first(builder, pointer, _state_width(signature), stored.element)
    result = cgutils.alloca_once(builder, stored)

    def narrow(width: int) -> None:
        builder.store(_load_first(builder, pointer, width, stored.element), result)

    _by_width(
        builder,
        remaining,
        narrow,
        lambda: builder.store(_masked(builder, "load", pointer, remaining, stored(None)), result),
    )
    value = builder.load(result)
    return builder.icmp_unsigned("!=", value, stored(None)) if stored == _STORED_MASK else value


def _emit_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored, pointer, remaining = _locate(context, builder, signature, values)
    value = _as_vector(context, builder, values[3], signature.args[3], _OF_SCALAR[signature.args[0].dtype])
    value = builder.zext(value, stored) if stored == _STORED_MASK else value

    def narrow(width: int) -> None:
        part = _first_lanes(builder, value, width)
        builder.store(part, builder.bitcast(pointer, part.type.as_pointer()), align=1)

    if remaining is None:
        narrow(_state_width(signature))
    else:
        _by_width(builder, remaining, narrow, lambda: _masked(builder, "store", pointer, remaining, value))
    return context.get_dummy_value()


def _vector_in(array: Any, *dimensions: int) -> Any:
    return _OF_SCALAR.get(array.dtype) if array.ndim in dimensions and array.layout == "C" else None


# Signals are [row, channel] with any number of channels; lanes beyond the last read as zero.
load = _builtin("load", lambda array, row, group: _vector_in(array, 2), _emit_load)
store = _builtin("store", lambda array, row, group, value: _vector_in(array, 2) and types.none, _emit_store)
# State comes from new_state.
get = _builtin("get", lambda state, group, variable: _vector_in(state, 3, 4), _emit_load)
put = _builtin(
    "put", lambda state, group, variable, value: _vector_in(state, 3, 4) and types.none, _emit_store
)


def _emit_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    arguments = [
        builder.bitcast(builder.gep(array.data, values[1:]), cgutils.voidptr_t),
        *map(_I32, (0, 3, 1)),
    ]
    prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0"), arguments)
    return context.get_dummy_value()


# Asks for an element to be brought into the cache. An index beyond the array does no harm.
prefetch = _builtin("prefetch", lambda array, index: types.none, _emit_prefetch)


@inline
def prefetch_ahead(signal: Array, row: int, group: int) -> None:
    """Prefetch a later group's part of this row.

    A kernel walks down the rows of one group, but the CPU's own prefetcher only follows a row.
    """
    prefetch(signal, row * signal.shape[1] + (group + 2) * WIDTH)
