"""Prints, as a JSON list of sentences, all that the vadmux on the path offers to programs and shells.

A later version keeps its promises if it prints every sentence that a release does.
"""

import dataclasses
import inspect
import json
import typing
from collections.abc import Mapping
from enum import Enum

import typer

import vadmux
from vadmux.cli import main
from vadmux.detect.names import BUILT_IN, setting_names

# These take objects that vadmux does not export, so no program could call them.
NEVER_CONSTRUCTED = {"Channel", "Node", "NodeStats"}


def shown(value):
    """A default, written so that equal ones look alike."""
    if isinstance(value, Mapping):
        return repr(dict(value))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(float(value))
    return "a function" if callable(value) else repr(value)


def arguments(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            continue
        yield f"{name} takes {each.name}"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} at position {position}"
        if each.default is not each.empty:
            yield f"{name} takes {each.name}, by default {shown(each.default)}"


def classes_in(annotation):
    if isinstance(annotation, type) and annotation.__module__.startswith("vadmux"):
        yield annotation
    for part in typing.get_args(annotation):
        yield from classes_in(part)


def fields(name, record):
    """With those of the unexported records that it holds, such as `NodeStats.line.in_sync`."""
    for field in dataclasses.fields(record) if dataclasses.is_dataclass(record) else ():
        if field.name.startswith("_"):
            continue
        yield f"{name} has {field.name}"
        for held in classes_in(field.type):
            if held.__name__ not in vadmux.__all__ and name.startswith("NodeStats"):
                yield from fields(f"{name}.{field.name}", held)


def members(name, owner):
    yield from fields(name, owner)
    for member in dir(owner):
        if not member.startswith("_"):
            yield f"{name} has {member}"
            if inspect.isfunction(method := getattr(owner, member)):
                yield from arguments(f"{name}.{member}", method)


def python_api():
    for name in vadmux.__all__:
        public = getattr(vadmux, name)
        yield f"vadmux has {name}"
        if not callable(public):
            yield f"{name} is {public}"
        elif not isinstance(public, type):
            yield from arguments(name, public)
        elif issubclass(public, Enum):
            yield from (f"{name}.{each.name} is {each.value}" for each in public)
        elif not issubclass(public, Exception):
            yield from members(name, public)
            if name not in NEVER_CONSTRUCTED:
                yield from arguments(name, public)


def command_line():
    app = main.make_app() if hasattr(main, "make_app") else main.app
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for flag in [each for each in option.opts if each.startswith("-")]:
                yield f"vadmux {name} takes {flag}"
                if not option.required:
                    yield f"vadmux {name} takes {flag}, by default {shown(option.default)}"
                if option.envvar:
                    yield f"vadmux {name} reads {flag} from {option.envvar}"
    for name in BUILT_IN:
        yield f"there is a detector {name}"
        yield from (f"the detector {name} has the setting {key}" for key in setting_names(name))


if __name__ == "__main__":
    print(json.dumps([*python_api(), *command_line()]))
