"""Settings that the live nodes take from the environment: every option, and their secrets."""

import codecs
import copy
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar, get_args

from vadmux.errors import VadmuxError

Command = TypeVar("Command", bound=Callable[..., None])

_LONGEST_SECRET = 4096


def from_environment(command: Command) -> Command:
    """Let each option `--some-name` of a command also be set as VADMUX_SOME_NAME."""
    for parameter, annotation in command.__annotations__.items():
        if get_args(annotation):
            kind, shared = get_args(annotation)
            option = copy.copy(shared)
            flag = option.default if isinstance(option.default, str) else parameter
            option.envvar = "VADMUX_" + flag.lstrip("-").replace("-", "_").upper()
            option.show_envvar = False
            command.__annotations__[parameter] = Annotated[kind, option]
    return command


def read_secret(path: str | None, variable: str) -> bytes | None:
    """From a file or else a variable, never from the command line, which other users can see."""
    if path is None:
        return os.fsencode(os.environ.get(variable, "")).strip() or None
    with Path(path).open("rb") as file:
        content = file.read(_LONGEST_SECRET + 1)
    if len(content) > _LONGEST_SECRET:
        raise VadmuxError(f"{path} is too long for a secret; the limit is {_LONGEST_SECRET} bytes")
    # The same words must give the same key, whichever editor saved them.
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="backslashreplace").encode()
    if secret := content.removeprefix(codecs.BOM_UTF8).strip():
        return secret
    raise VadmuxError(f"{path} is empty")
