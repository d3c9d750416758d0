"""Checks the arguments of the public API against their annotations, so that a wrong type gets a clear error.

The checks are as lenient as a notebook needs. NumPy's numbers are numbers, 12.0 is a whole number, and any
collection will do for a list. An annotation that is not understood here accepts everything.
"""

import inspect
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, wraps
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin

from vadmux.errors import VadmuxError, setting
from vadmux.plugins import NameOrPlugin, as_name

Checked = TypeVar("Checked", bound=Callable[..., Any])

_COLLECTIONS = (Iterable, Sequence, list, tuple)
_WORDS: dict[object, str] = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    bytes: "bytes",
    os.PathLike: "a path",
    Mapping: "a dictionary",
    Callable: "a function",
}


class _WrongType(Exception):
    """A value does not fit an annotation."""


def conformed(name: str, value: Any, annotation: Any, default: Any = None) -> Any:
    """The value as its annotation wants it, or else a VadmuxError. None stands for an empty default."""
    if value is None and (default is False or (isinstance(default, bytes | tuple) and not default)):
        return default
    try:
        return _fitted(value, annotation)
    except _WrongType:
        raise VadmuxError(f"{setting(name)} must be {_in_words(annotation)}, not {shown(value)}") from None


def checked(**annotations: Any) -> Callable[[Checked], Checked]:
    """Check each call of a function, or of a class's constructor.

    `annotations` take the place of its own. The array types need that, since they exist only for mypy.
    """

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            setattr(target, "__init__", decorate(vars(target)["__init__"]))  # noqa: B010
            return target
        parameters = inspect.signature(target).parameters
        wanted = {name: annotations.get(name, each.annotation) for name, each in parameters.items()}
        # Some of these functions run at every tick, so a value of the very type is passed at once.
        exact = {name: _members(annotation) for name, annotation in wanted.items()}
        by_position = [name for name, each in parameters.items() if each.kind == each.POSITIONAL_OR_KEYWORD]

        def is_exact(name: str, kind: type) -> bool:
            return name == "self" or name not in exact or kind in exact[name]

        @cache
        def are_exact(*kinds: type) -> bool:
            return all(map(is_exact, by_position, kinds))

        def conform(name: str, value: Any) -> Any:
            if is_exact(name, type(value)):
                return value
            return conformed(name, value, wanted[name], parameters[name].default)

        @wraps(target)
        def call(*values: Any, **keywords: Any) -> Any:
            if not keywords and are_exact(*map(type, values)):
                return target(*values)
            for name in keywords:
                keywords[name] = conform(name, keywords[name])
            return target(*map(conform, by_position, values), *values[len(by_position) :], **keywords)

        return call

    return cast(Callable[[Checked], Checked], decorate)


def shown(value: object) -> str:
    """A value in a few words, for a message."""
    if getattr(value, "shape", None) and not isinstance(value, type):
        return f"an array of shape {value.shape}"  # type: ignore[attr-defined]
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if type(value).__module__ != "builtins" and not isinstance(value, numbers.Number):
        return f"an object of the class {type(value).__name__}"
    return " ".join(reprlib.repr(value).split())


def _members(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _fitted(value: Any, annotation: Any) -> Any:
    if annotation == NameOrPlugin:
        if isinstance(value, NoneType | numbers.Number | bytes | list | tuple | dict | set):
            raise _WrongType
        return as_name(value)
    members = _members(annotation)
    if type(value) in members:
        return value
    for member in members:
        try:
            return _fitted_to_one(value, get_origin(member) or member, get_args(member))
        except _WrongType:
            continue
    raise _WrongType


def _fitted_to_one(value: Any, kind: Any, parts: tuple[Any, ...]) -> Any:
    if kind in (bool, int, float):
        return _as_number(value, kind)
    if kind is bytes:
        try:
            return value if isinstance(value, bytes | bytearray) else memoryview(value).tobytes()
        except (TypeError, ValueError):
            raise _WrongType from None
    if kind in _COLLECTIONS:
        return _as_collection(value, kind, parts)
    if kind in (Any, inspect.Parameter.empty) or not isinstance(kind, type) or vars(kind).get("_is_protocol"):
        return value
    if not isinstance(value, kind):
        raise _WrongType
    if isinstance(value, Mapping) and kind is Mapping and parts:
        for key, item in value.items():
            _fitted(key, parts[0])
            _fitted(item, parts[1])
    return value


def _as_number(value: Any, kind: type) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not issubclass(type(value), numbers.Real):
        raise _WrongType
    if kind is bool and value in (0, 1):
        return bool(value)
    if kind is bool or isinstance(value, bool) or (kind is int and value % 1 != 0):
        raise _WrongType
    return int(value) if kind is int else value


def _as_collection(value: Any, kind: type, parts: tuple[Any, ...]) -> Any:
    if (
        isinstance(value, str | bytes)
        or not isinstance(value, Iterable)
        or getattr(value, "shape", None) == ()
    ):
        raise _WrongType
    items = list(value)
    if kind is not tuple or not parts or parts[-1] is ...:
        parts = (parts[0] if parts else Any,) * len(items)
    if len(parts) != len(items):
        raise _WrongType
    fitted = tuple(map(_fitted, items, parts))
    is_unchanged = not isinstance(value, Iterator) and all(a is b for a, b in zip(items, fitted, strict=True))
    return value if is_unchanged else fitted


def _in_words(annotation: Any) -> str:
    if annotation == NameOrPlugin:
        return "a name, a class or an object"
    words = []
    for member in _members(annotation):
        kind, parts = get_origin(member) or member, get_args(member)
        if kind is tuple and parts and parts[-1] is not ...:
            words.append(f"({', '.join(map(_in_words, parts))})")
        elif kind in _COLLECTIONS:
            words.append("a list" + (f", each item {_in_words(parts[0])}" if parts else ""))
        elif kind is Mapping and parts:
            values = "" if parts[1] in (object, Any) else f" and each value {_in_words(parts[1])}"
            words.append(f"a dictionary, each key {_in_words(parts[0])}{values}")
        elif kind is not NoneType:
            words.append(_WORDS.get(kind) or f"a {kind.__name__}".replace("ndarray", "NumPy array"))
    return " or ".join(words)
