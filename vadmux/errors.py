"""Errors that a user can act on."""

import importlib
from types import ModuleType


class VadmuxError(ValueError):
    """Bad input or settings. The message is one line that names the cause."""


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
