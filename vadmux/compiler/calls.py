"""The functions that kernels may call: how Numba is taught one, and how it finds the type of a call."""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class CachedTyping:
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


def teach(function: Callable[..., Any], signature_for: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let kernels call `function`, given its signature for any arguments' types, and the code of a call."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return None if keywords else signature_for(*arguments)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(emit)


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

    def stand_in(*_: Any) -> None:
        """Only its identity matters."""

    teach(stand_in, signature_for, emit)
    return stand_in


# Kernels see these in place of Python's.
BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}
