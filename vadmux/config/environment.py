"""The VADMUX_* variables, and secrets."""

import codecs
import difflib
import os
from pathlib import Path

from vadmux.config.commands import COMMANDS, LiveCommand
from vadmux.config.option import FileName
from vadmux.errors import VadmuxError

_PREFIX = "VADMUX_"
_LONGEST_SECRET = 4096
# These are no command's options: the tests and benchmarks read one, and docker-compose.yml the other.
OTHER_VARIABLES = ("VADMUX_CORPUS", "VADMUX_WORKER_MEMORY")


def known_variables() -> set[str]:
    options = [each for kind in COMMANDS.values() if issubclass(kind, LiveCommand) for each in kind.offered()]
    secrets = {each.secret for each in options if each.secret}
    return {each.variable for each in options} | secrets | set(OTHER_VARIABLES)


def unknown_variable_warnings() -> list[str]:
    """A warning for each VADMUX_* variable that is set, but that no command reads."""
    known = {name.removeprefix(_PREFIX) for name in known_variables()}
    warnings = []
    for variable in sorted(os.environ):
        name = variable[len(_PREFIX) :]
        if variable.upper().startswith(_PREFIX) and not (variable.startswith(_PREFIX) and name in known):
            # With no cut-off there is always a nearest.
            (nearest,) = difflib.get_close_matches(name.upper(), known, n=1, cutoff=0)
            warnings.append(f"no command reads {variable}; did you mean {_PREFIX}{nearest}?")
    return warnings


def read_secret(path: FileName | None, variable: str) -> bytes | None:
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
