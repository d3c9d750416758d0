"""Loads a user's own class, such as a detector or a policy, and turns its faults into errors that name it."""

import difflib
import importlib
import sys
import traceback
from collections.abc import Iterable

from vadmux.errors import VadmuxError


def load_plugin(title: str, target: str) -> object:
    """Whatever `module:Class` names. `title` says what it is, for messages."""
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
