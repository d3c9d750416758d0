"""Loads a user's own class, such as a detector or a policy, and turns its faults into errors that name it."""

import copy
import difflib
import importlib
import sys
import traceback
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from vadmux.errors import VadmuxError

# A name, "module:Class", or the class itself, or an object of it.
NameOrPlugin: TypeAlias = str | Any


class Plugin(str):
    """A name that holds a user's class or object, its `target`. So it goes wherever a name goes."""

    target: object

    def __new__(cls, name: str, target: object = None) -> "Plugin":
        plugin = super().__new__(cls, name)
        plugin.target = target
        return plugin


def as_name(given: object) -> str:
    """A name as it is, and a class or an object as a Plugin."""
    if isinstance(given, str):
        return given
    kind = class_of(given)
    # The names of what is built in are in lower case, and must not be mistaken for this one.
    return Plugin(f"{kind.__module__}:{kind.__name__}" if kind.__name__.islower() else kind.__name__, given)


def class_of(given: object) -> type:
    return given if isinstance(given, type) else type(given)


def is_plugin(name: str) -> bool:
    """Whether `load_plugin` takes this name."""
    return isinstance(name, Plugin) or ":" in name


def is_importable(given: object) -> bool:
    """Whether it is a class that another process could import. One from a notebook or a function is not."""
    module = sys.modules.get(getattr(given, "__module__", ""))
    return hasattr(module, "__file__") and getattr(module, class_of(given).__name__, None) is given


def copier(original: Any) -> Callable[[], Any]:
    """Makes copies of a user's object. Each channel and each run needs its own, since it holds state."""

    def make_copy() -> Any:
        try:
            return copy.deepcopy(original)
        except Exception as error:
            raise VadmuxError(f"the object cannot be copied ({_described(error)}); give its class") from error

    return make_copy


def load_plugin(title: str, target: str) -> object:
    """Whatever `module:Class` names, or a Plugin holds. `title` says what it is, for messages."""
    if isinstance(target, Plugin):
        return target.target
    module, _, attribute = target.partition(":")
    # A console script does not search the working directory, where a user's own file usually is.
    sys.path.append("")
    try:
        return getattr(importlib.import_module(module.strip()), attribute.strip())
    except Exception as error:
        raise VadmuxError(f"cannot load {title}: {_described(error)}") from error
    finally:
        sys.path.remove("")


def plugin_failure(title: str, error: Exception) -> VadmuxError:
    """The one-line error for an exception just caught from a user's code, with its file and line."""
    if isinstance(error, VadmuxError):
        return VadmuxError(f"{title}: {error}")
    catcher, *deeper = traceback.extract_tb(error.__traceback__)
    own = [each for each in deeper if each.filename != catcher.filename]
    # The user's own line says more than one deep inside a library that it called.
    own = [each for each in own if each.filename == own[0].filename]
    place = f" at {own[-1].filename}:{own[-1].lineno}" if own else ""
    return VadmuxError(f"{title} failed{place}: {_described(error)}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if nearest := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    return f"choose from {', '.join(choices)}" if choices else "it has none"


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
