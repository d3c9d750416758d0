"""Short LLVM code for what kernels do most: index an array, count through a range, and add or compare.

To read one field of an array or a range, Numba copies the whole of it to the stack. `a[i]` then takes some 50
instructions, each of which is made in Python, printed, parsed and at last optimized away. Here the fields are
read directly. The meaning is Numba's, and whatever is not known here is left to Numba.
"""

import functools
from collections import defaultdict
from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering

from vadmux.compiler.wrapper import make_wrapper


@functools.cache
def _resolve(operation: Any, operands: tuple[Any, ...]) -> tuple[Any, Any]:
    """An operator's type and its signature for these operands, which Numba would work out at each use."""
    context = cpu_target.typing_context
    function = context.resolve_value_type(operation)
    return function, function.get_call_type(context, operands, {})


def _index_types(index: Any) -> list[Any]:
    return list(index) if isinstance(index, types.BaseTuple) else [index]


def _is_one_item(array: Any, index: Any) -> bool:
    """Whether `array[index]` is an item, and not a row or a slice."""
    if not isinstance(array, types.Array):
        return False
    indices = _index_types(index)
    return len(indices) == array.ndim > 0 and all(isinstance(each, types.Integer) for each in indices)


def _set_once_before_use(blocks: dict[int, Any]) -> set[str]:
    """The variables that are assigned in one place, which every path to a use of them goes through."""
    places = defaultdict(list)
    for label, block in blocks.items():
        for statement in block.find_insts(ir.Assign):
            places[statement.target.name].append(label)
    chosen = {name for name, labels in places.items() if len(labels) == 1}
    dominators = compute_cfg_from_blocks(blocks).dominators()
    for label, names in compute_use_defs(blocks).usemap.items():
        # Blocks are lowered in the order of their labels.
        earlier = {each for each in dominators.get(label, ()) if each < label}
        chosen -= {name for name in names & chosen if places[name][0] not in earlier}
    return chosen


class _ShortLower(Lower):  # type: ignore[misc]
    """Turns a function's typed statements into LLVM instructions. Each variable is given as a `Var`."""

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        self.library.add_ir_module(make_wrapper(self.context, self.fndesc, self.env, release_gil))

    def _find_singly_assigned_variable(self) -> None:
        """Choose the variables that get no place on the stack. Numba takes only those of a single block."""
        self._singly_assigned_vars = _set_once_before_use(self.blocks)
        self._blk_local_varmap: dict[str, Any] = {}

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op in ("getiter", "iternext", "pair_first", "pair_second", "getattr"):
            source = expression.value
            kind = self.typeof(source.name)
            if expression.op == "getiter" and self._counts_by_one(source):
                return self._start_range(source, result)
            if expression.op == "iternext" and isinstance(kind, types.RangeIteratorType):
                return self._step_range(source, result)
            if isinstance(kind, types.Pair):
                return self._fields(source, expression.op.removeprefix("pair_"))[0]
            if isinstance(kind, types.Array) and expression.op == "getattr" and expression.attr == "shape":
                return self._fields(source, "shape")[0]
        return super().lower_expr(result, expression)

    def lower_call(self, result: Any, call: Any) -> Any:
        function = getattr(self.typeof(call.func.name), "typing_key", None)
        if function is len and isinstance(self.typeof(call.args[0].name), types.Array):
            return self.builder.extract_value(*self._fields(call.args[0], "shape"), 0)
        if function is range and len(call.args) in (1, 2):
            number = self.context.get_value_type(result.dtype)
            bounds = [number(0), *(self._cast_var(each, result.dtype) for each in call.args)]
            return self._struct(result, *bounds[-2:], number(1))
        return super().lower_call(result, call)

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        if expression.static_rhs is not ir.UNDEFINED:  # a constant power, which Numba multiplies out
            return super().lower_binop(result, expression, operation)
        signature = self.fndesc.calltypes[expression]
        operands = tuple(map(self._cast_var, (expression.lhs, expression.rhs), signature.args))
        value = self.context.get_function(*_resolve(operation, signature.args))(self.builder, operands)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        kind = self.typeof(array.name)
        if not _is_one_item(kind, signature.args[1]):
            return super().lower_getitem(result, expression, array, index, signature)
        address = self._address(array, index, signature.args[1])
        item = self.context.unpack_value(self.builder, kind.dtype, address, None if kind.aligned else 1)
        return self.context.cast(self.builder, item, kind.dtype, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        kind = self.typeof(array.name)
        if not _is_one_item(kind, signature.args[1]):
            return super().lower_setitem(array, index, value, signature)
        given = signature.args[2]
        item = self.context.cast(self.builder, self._cast_var(value, given), given, kind.dtype)
        address = self._address(array, index, signature.args[1])
        return self.context.pack_value(self.builder, kind.dtype, item, address, None if kind.aligned else 1)

    def _address(self, array: Any, index: Any, index_type: Any) -> Any:
        builder, kind = self.builder, self.typeof(array.name)
        data, shape = self._fields(array, "data", "shape")
        shape, strides = cgutils.unpack_tuple(builder, shape), [None] * kind.ndim
        if kind.layout not in "CF":
            strides = cgutils.unpack_tuple(builder, *self._fields(array, "strides"))
        given = self._cast_var(index, index_type)
        values = cgutils.unpack_tuple(builder, given) if isinstance(index_type, types.BaseTuple) else [given]
        indices = []
        for value, value_type, size in zip(values, _index_types(index_type), shape, strict=True):
            position = self.context.cast(builder, value, value_type, types.intp)
            if value_type.signed:  # a negative index counts from the end
                is_negative = builder.icmp_signed("<", position, position.type(0))
                position = builder.select(is_negative, builder.add(position, size), position)
            indices.append(position)
        return cgutils.get_item_pointer2(self.context, builder, data, shape, strides, kind.layout, indices)

    def _counts_by_one(self, iterable: Any) -> bool:
        """Whether this is a range that was just made, with no step."""
        made_by = self.func_ir._definitions[iterable.name]
        if not isinstance(self.typeof(iterable.name), types.RangeType) or len(made_by) != 1:
            return False
        call = made_by[0]
        if not (isinstance(call, ir.Expr) and call.op == "call" and len(call.args) in (1, 2)):
            return False
        return getattr(self.typeof(call.func.name), "typing_key", None) is range

    def _start_range(self, numbers: Any, iterator: Any) -> Any:
        """Numba's iterator points to its next number, and to the count of those that are left."""
        start, stop, step = self._fields(numbers, "start", "stop", "step")
        upcoming = cgutils.alloca_once_value(self.builder, start)
        left = cgutils.alloca_once_value(self.builder, self.builder.sub(stop, start))
        return self._struct(iterator, upcoming, stop, step, left)

    def _step_range(self, iterator: Any, pair: Any) -> Any:
        """The next number, and whether it is still within the range."""
        builder = self.builder
        upcoming, step, left = self._fields(iterator, "iter", "step", "count")
        number, count = builder.load(upcoming), builder.load(left)
        is_within = builder.icmp_signed(">", count, count.type(0))
        with builder.if_then(is_within):
            builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
            builder.store(builder.add(number, step), upcoming)
        return self._struct(pair, number, is_within)

    def _fields(self, variable: Any, *names: str) -> list[Any]:
        model = self.context.data_model_manager[self.typeof(variable.name)]
        value = self.loadvar(variable.name)
        return [model.get(self.builder, value, name) for name in names]

    def _struct(self, kind: Any, *fields: Any) -> Any:
        return cgutils.make_anonymous_struct(self.builder, fields, self.context.get_value_type(kind))


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):  # type: ignore[misc]
    """The pass that takes the place of Numba's lowering."""

    _name = "vadmux_lowering"
    lowering_class = _ShortLower
