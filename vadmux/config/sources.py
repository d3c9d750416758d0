"""Merges what a user gave a command: a flag beats the environment, which beats the configuration file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from vadmux.config.commands import Command
from vadmux.config.effect import no_effect_warnings
from vadmux.config.option import REQUIRED, Option, Warn, declared
from vadmux.config.shares import parse_share
from vadmux.errors import VadmuxError, as_argument, setting, settings_spelt

Kind = TypeVar("Kind", bound=Command)


@dataclass(frozen=True)
class OptionSources(Generic[Kind]):
    """The flags and the variables that a command was started with, by the names of their options."""

    command: type[Kind]
    flags: Mapping[str, Any]
    variables: Mapping[str, Any]

    def read(self, warn: Warn) -> "Given[Kind]":
        """Merge them with the configuration file. Each call reads that file anew, and changes nothing."""
        options = declared(self.command)
        above_file = self._from_variables(warn) | {
            name: _parsed(options[name], value, warn) for name, value in self.flags.items()
        }
        in_file = {
            name: value
            for name, value in self._from_file(above_file.get("config"), warn).items()
            if name not in above_file and not _secret_is_in_environment(options[name])
        }
        values = in_file | above_file
        for name, option in options.items():
            if option.default is REQUIRED and name not in values:
                raise VadmuxError(f"Missing option '{setting(name)}'.")
        return Given(self.command(**values), frozenset([*self.flags, *in_file]), self, warn)

    def _from_variables(self, warn: Warn) -> dict[str, Any]:
        """Each is checked here, so that an error names the variable and not a flag that was never typed."""
        options, values = declared(self.command), {}

        def as_variable(name: str, value: object) -> str:
            return as_argument(options[name].variable, value)

        with settings_spelt(as_variable):
            for name, value in self.variables.items():
                values[name] = _parsed(options[name], value, warn)
                options[name].check(values[name])
        return values

    def _from_file(self, path: str | None, warn: Warn) -> dict[str, Any]:
        if path is None:
            return {}
        from vadmux.config.file import read_config  # most runs have no use for a TOML parser

        return read_config(path, self.command, warn)


@dataclass(frozen=True)
class Given(Generic[Kind]):
    """A command's options, and where they came from."""

    options: Kind
    # Those given as flags or in the file. Variables are left out, since several commands may share them.
    named: frozenset[str]
    sources: OptionSources[Kind]
    warn: Warn

    def warn_of_no_effect(self, reasons: Mapping[str, str]) -> None:
        """Warn of each of these options that the user named, even with its default value."""
        in_order = {each.name: reasons[each.name] for each in self.options.offered() if each.name in reasons}
        for message in no_effect_warnings(in_order, self.named):
            self.warn(message)


def _parsed(option: Option, value: Any, warn: Warn) -> Any:
    if option.share:
        return parse_share(option, value, warn)
    return option.parse(value) if option.parse else value


def _secret_is_in_environment(option: Option) -> bool:
    return bool(option.secret and os.environ.get(option.secret, "").strip())
