"""Makes the flags, the variables and the help of a command from the declarations of its options."""

import inspect
import logging
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeAlias

import typer

from vadmux.cli.output import warn
from vadmux.config import describe
from vadmux.config.commands import COMMANDS, Command, LiveCommand
from vadmux.config.environment import unknown_variable_warnings
from vadmux.config.option import REQUIRED, Option
from vadmux.config.sources import Given, OptionSources
from vadmux.errors import settings_spelt

log = logging.getLogger(__name__)

# What a command does. It returns its exit status, or None for 0.
Action: TypeAlias = Callable[[Given[Any]], int | None]

LIVE_NOTE = (
    "Each option can also be set in the environment, or in the TOML file that --config names: --key-file is "
    "VADMUX_KEY_FILE, or the key key-file. A flag beats the environment, which beats the file."
)


@cache
def _flags_by_name() -> dict[str, str]:
    flags = {each.name: each.flag for command in COMMANDS.values() for each in command.offered()}
    return flags | {"key": "key-file or VADMUX_KEY"}


def as_flag(name: str, value: object = None) -> str:
    """An option as it is written on the command line."""
    flag = "--" + _flags_by_name().get(name, name.replace("_", "-"))
    return flag if value is None else f"{flag} {value}"


def typer_function(command: type[Command], action: Action) -> Callable[..., int | None]:
    """A function with a parameter for each option, which is how Typer is told about them."""

    def function(context: typer.Context, **values: Any) -> int | None:
        by_source: dict[str, dict[str, Any]] = {"COMMANDLINE": {}, "ENVIRONMENT": {}}
        for name, value in values.items():
            if (source := context.get_parameter_source(name)) and source.name in by_source:
                by_source[source.name][name] = value
        return action(_read(OptionSources(command, by_source["COMMANDLINE"], by_source["ENVIRONMENT"])))

    parameters = [inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)]
    with settings_spelt(as_flag):
        parameters += [_parameter(each, issubclass(command, LiveCommand)) for each in command.offered()]
    vars(function)["__signature__"] = inspect.Signature(parameters)
    function.__annotations__ = {each.name: each.annotation for each in parameters}
    return function


def _read(sources: OptionSources[Command]) -> Given[Command]:
    """Warnings are held back until the options have said whether they belong in a log, and in what form."""
    warnings = unknown_variable_warnings()
    say = warn
    try:
        given = sources.read(warnings.append)
        if isinstance(given.options, LiveCommand):
            from vadmux.cli.logs import start_logging

            start_logging(given.options.log_json)
            say = _log_warning
    finally:
        for message in warnings:
            say(message)
    return Given(given.options, given.named, sources, say)


def _log_warning(message: str) -> None:
    log.warning("%s", message)


def _parameter(option: Option, live: bool) -> inspect.Parameter:
    required = option.default is REQUIRED
    default = None if required or option.kind is list else option.default
    if option.argument:
        details = typer.Argument(metavar=option.metavar, help=_help(option), show_default=False)
    else:
        details = typer.Option(
            f"--{option.flag}",
            *([f"-{option.short_flag}"] if option.short_flag else []),
            metavar=describe.placeholder(option) or None,
            help=_help(option) + "  [required]" * (required and live),
            show_default=False,
            parser=str if option.share else None,
            envvar=option.variable if live else None,
            show_envvar=False,
            rich_help_panel=option.section,
            autocompletion=_completer(option),
        )
    kind: Any = list[str] if option.kind is list else option.kind
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        # What a live command requires may yet come from its file.
        default=inspect.Parameter.empty if required and not live else default,
        annotation=Annotated[kind, details],
    )


def _help(option: Option) -> str:
    allowed, default = describe.allowed_values(option), describe.default_value(option)
    notes = "; ".join(filter(None, [allowed, default and f"default: {default}"]))
    return describe.meaning(option) + (f"  [{notes}]" if notes else "")


def _completer(option: Option) -> Callable[[str], list[str]] | None:
    values = [str(value) for value in (*option.choices, *option.examples)]

    def complete(incomplete: str) -> list[str]:
        return [value for value in values if value.startswith(incomplete)]

    return complete if values else None
