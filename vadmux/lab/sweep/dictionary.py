"""Experiments that a program gives as a dictionary, with the keys and tables of an experiment file."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from vadmux.arguments import shown
from vadmux.errors import VadmuxError
from vadmux.plugins import Plugin, as_name

_PLUGIN_KEYS = ("detector", "policy", "codec")


def as_document(table: Mapping[Any, Any]) -> dict[str, Any]:
    """The dictionary with only the types that TOML has. A class or an object becomes a name that holds it."""
    for key in table:
        if not isinstance(key, str):
            raise VadmuxError(f"an experiment's keys must be text, not {shown(key)}")
    return {key: _plain(key, value) for key, value in table.items() if value is not None}


def as_text(document: Mapping[str, Any]) -> str:
    """The document in TOML, for the report and the record."""
    tables = {name: table for name, table in document.items() if isinstance(table, dict)}
    lines = _lines({key: value for key, value in document.items() if key not in tables})
    for name, table in tables.items():
        lines += ["", f"[{name}]", *_lines(table)]
    return "\n".join(lines).strip() + "\n"


def _plain(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return as_document(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__ == "numpy":
        value = value.tolist()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return _told_apart([_plain(key, item) for item in value])
    if key in _PLUGIN_KEYS and value is not None:
        return as_name(value)
    raise VadmuxError(f"{key} cannot be {shown(value)}")


def _told_apart(values: list[Any]) -> list[Any]:
    """Objects of one class have one name, so they are numbered."""
    counts = Counter(str(value) for value in values if isinstance(value, Plugin))
    return [
        Plugin(f"{value} #{place}", value.target)
        if isinstance(value, Plugin) and counts[value] > 1
        else value
        for place, value in enumerate(values, start=1)
    ]


def _lines(table: Mapping[str, Any], prefix: str = "") -> list[str]:
    lines = []
    for key, value in table.items():
        name = prefix + (key if re.fullmatch(r"[\w.-]+", key, re.ASCII) else json.dumps(key))
        is_table = isinstance(value, dict)
        lines += (
            _lines(value, f"{name}.") if is_table else [f"{name} = {json.dumps(value, ensure_ascii=False)}"]
        )
    return lines
