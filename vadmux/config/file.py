"""Configuration files: TOML whose keys are a command's flags."""

import difflib
import os
from pathlib import Path
from typing import Any

from vadmux.config import toml
from vadmux.config.commands import COMMANDS, Command, LiveCommand
from vadmux.config.option import Option, Warn
from vadmux.errors import VadmuxError, settings_spelt


def read_config(path: str, command: type[Command], warn: Warn) -> dict[str, Any]:
    """The values that a file gives a command's options, by their names, each checked against its range."""
    with Path(path).open("rb") as file:
        content = file.read(toml.LARGEST_FILE + 1)
    options = _keys(command)
    flags = {each.name: each.flag for each in options.values()}
    values = {}
    try:
        with settings_spelt(lambda name, value: toml.as_key(flags.get(name, name), value)):
            for key, value in toml.with_underscores(toml.load(toml.decode(content))).items():
                if key not in options:
                    raise VadmuxError(_unknown(key, value, command))
                option = options[key]
                value = _value(option, value, lambda message: warn(f"{path}: {message}"))
                values[option.name] = _relative_to(Path(path).parent, value) if option.is_path else value
    except VadmuxError as error:
        raise VadmuxError(f"{path}: {error}") from None
    return values


def _keys(command: type[Command]) -> dict[str, Option]:
    return {each.flag.replace("-", "_"): each for each in command.offered() if each.name != "config"}


def _value(option: Option, value: Any, warn: Warn) -> Any:
    if option.name == "detector_settings" and isinstance(value, dict):
        return {key: toml.checked_detector_setting(f"set.{key}", each) for key, each in value.items()}
    if option.is_address and type(value) is int:  # a port alone
        value = str(value)
    if option.kind is list and isinstance(value, str):
        value = [value]
    value = toml.checked_option(option.flag, value, option, warn)
    if option.is_path and value == "":
        raise VadmuxError(f"{option.flag} is empty; name a file, or leave the key out")
    option.check(value)
    return option.parse(value) if option.parse else value


def _relative_to(folder: Path, value: Any) -> Any:
    """`value` is a path, or pairs of a talker and a path."""
    if not isinstance(value, str):
        return [(talker, _relative_to(folder, path)) for talker, path in value]
    if "\0" in value:
        raise VadmuxError(f"{value!r} is not a file name")
    if value == "-":
        return value
    try:
        os.fsencode(value)
        return str(folder.absolute() / Path(value).expanduser())
    except UnicodeEncodeError:
        raise VadmuxError(f"{value!a} cannot be a file name in this locale; use a UTF-8 locale") from None
    except RuntimeError:
        raise VadmuxError(f"{value} is in the home of a user who does not exist") from None


def _unknown(key: str, value: object, command: type[Command]) -> str:
    options, flag = _keys(command), key.replace("_", "-")
    if isinstance(value, dict):
        return f"unknown table [{flag}]; write each flag as a key at the top of the file, under no table"
    if key == "config":
        return "one configuration file cannot name another"
    if (of_file := options.get(f"{key}_file")) and of_file.secret:
        return f"unknown key {flag!r}; a secret comes from {of_file.flag!r} or from {of_file.secret}"
    flags = [each.flag for each in options.values()]
    written = flag.lower().lstrip("-")
    # A key that begins a flag is taken to be short for it. With no cut-off there is always a nearest.
    longer = [each for each in flags if each.startswith(f"{written}-")]
    (nearest,) = difflib.get_close_matches(written, longer or flags, n=1, cutoff=0)
    owners = [
        name for name, other in COMMANDS.items() if issubclass(other, LiveCommand) and key in _keys(other)
    ]
    belongs = f", which belongs to {' and '.join(owners)}" if owners else ""
    return f"unknown key {flag!r}{belongs}; did you mean {nearest!r}?"
