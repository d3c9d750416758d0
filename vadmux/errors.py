"""Errors that a user can act on."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType


class VadmuxError(ValueError):
    """Bad input or settings. The message is one line that names the cause."""


def as_argument(name: str, value: object) -> str:
    return name if value is None else f"{name}={value}"


_spellings: list[Callable[[str, object], str]] = [as_argument]


def setting(name: str, value: object = None) -> str:
    """A setting, for a message, as this user writes it: as a Python argument, or as a command's option."""
    return _spellings[-1](name, value)


@contextmanager
def settings_spelt(spelling: Callable[[str, object], str]) -> Iterator[None]:
    _spellings.append(spelling)
    try:
        yield
    finally:
        _spellings.pop()


def require_range(name: str, value: float, low: float, high: float) -> None:
    """Refuse a value outside `low..high`. NaN is outside every range."""
    if not low <= value <= high:
        raise VadmuxError(f"{name} must be between {low:g} and {high:g}, not {value}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise VadmuxError(
            f"{module} is not installed; in the vadmux checkout run: pip install '.[{extra}]'"
        ) from error
