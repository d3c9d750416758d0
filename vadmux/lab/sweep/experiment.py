"""Experiment files: reading, checking, and the list of runs that each describes."""

import codecs
import difflib
import itertools
import math
import re
import tomllib
import typing
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple

from vadmux.errors import VadmuxError, require_range, settings_spelt
from vadmux.lab.shares import SHARES, parse_share
from vadmux.lab.sweep.runs import DETAILS, KINDS, make_run
from vadmux.media.files import FileName, input_file

FORMAT_VERSION = 1
MAX_RUNS = 10_000
MAX_TALKER_HOURS = 2000
_LARGEST_FILE = 1 << 20
_CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
_LOOKALIKES = dict.fromkeys(_CURLY_QUOTES, "a curly quote") | dict.fromkeys(
    "\u00a0\u202f\u2007", "a non-breaking space"
)
_TOP_KEYS: dict[str, Any] = {
    "version": int,
    "title": str,
    "kind": str,
    "speech": str,
    "repeats": int,
    "seed": int,
    "plots": list[str],
    "settings": dict,
    "grid": dict,
}
_EXPECTED = {
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    bool: "true or false",
    dict: "a table",
    list: 'a list of texts, such as ["a"]',
}


class Job(NamedTuple):
    """One run: `point` holds its values of the grid, `settings` everything that it needs."""

    kind: str
    point: dict[str, Any]
    repeat: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    title: str
    kind: str
    speech: Path | None
    repeats: int
    seed: int
    plots: list[str]
    settings: dict[str, Any]
    grid: dict[str, list[Any]]
    text: str
    folder: Path  # which the file's own paths start from
    warnings: tuple[str, ...] = ()

    def jobs(self) -> list[Job]:
        """Every point shares its repeats' seeds, so that differences between points are not chance."""
        points = [
            dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values())
        ]
        return [
            Job(self.kind, point, repeat, {**self.settings, **point, "seed": self.seed + repeat})
            for point in points
            for repeat in range(self.repeats)
        ]


def nearest(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def as_key(name: str, value: object) -> str:
    """A setting as an experiment file has it."""
    if value is None:
        return name
    return f"{name} = {value}" if re.fullmatch(r"[-+.\deE]+", str(value)) else f'{name} = "{value}"'


@settings_spelt(as_key)
def read_experiment(path: FileName) -> Experiment:
    """Read an experiment and check every one of its runs."""
    with input_file(path) as file:
        data = file.read(_LARGEST_FILE + 1)
    try:
        experiment = _parse(_decode(data), Path(path))
        _check_runs(experiment)
    except (VadmuxError, tomllib.TOMLDecodeError) as error:
        raise VadmuxError(f"{path}: {error}") from None
    return experiment


def _decode(data: bytes) -> str:
    if len(data) > _LARGEST_FILE:
        raise VadmuxError("an experiment file is at most 1 MB")
    try:
        text = data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise VadmuxError("this is not UTF-8 text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _load(text: str) -> dict[str, Any]:
    """Text pasted from a document or a web page has characters that only look right."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        number = int(place[1]) if place else len(lines)
        # Any character may stand in a whole string or a comment.
        bare = re.sub(r"""#.*|"(?:[^"\\]|\\.)*"|'[^']*'""", "", lines[number - 1])
        for letter in re.findall(f"[{_CURLY_QUOTES}]", bare) + re.findall(r"[^\0-\x7f]", bare):
            name = _LOOKALIKES.get(letter) or f"the character {unicodedata.name(letter, '').lower()}"
            advice = "type a straight one" if letter in _CURLY_QUOTES else "type it again in plain ASCII"
            raise VadmuxError(f"line {number} has {name} (U+{ord(letter):04X}); {advice}") from None
        if share := re.search(r"[\d.]+ ?%", bare):
            raise VadmuxError(f'line {number}: a percentage needs quotes, as in "{share[0]}"') from None
        raise


def _parse(text: str, path: Path) -> Experiment:
    document = _load(text)
    if document.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise VadmuxError(f"this vadmux reads version {FORMAT_VERSION}, not {document['version']!r}")
    kind = document.get("kind", "link")
    if not isinstance(kind, str) or kind not in KINDS:
        raise VadmuxError(f"unknown kind {kind!r}; {nearest(str(kind), KINDS)}")
    for key, value in document.items():
        if key not in _TOP_KEYS:
            hint = "put it under [settings] or [grid]" if key in KINDS[kind] else nearest(key, _TOP_KEYS)
            raise VadmuxError(f"unknown key {key!r}; {hint}")
        document[key] = _checked(key, value, _TOP_KEYS[key])
    require_range("repeats", document.get("repeats", 1), 1, MAX_RUNS)
    require_range("seed", document.get("seed", 0), 0, 2**31)
    warnings: list[str] = []
    fixed, axes = (_flat(document.get(table, {})) for table in ("settings", "grid"))
    settings = {key: _setting(kind, key, value, warnings.append) for key, value in fixed.items()}
    grid = {key: _axis(kind, key, values, warnings.append) for key, values in axes.items()}
    if not grid:
        raise VadmuxError(
            "it needs a [grid] with at least one list of values, such as hangover_ms = [50, 100]"
        )
    if misplaced := sorted(grid.keys() & DETAILS.keys()):
        raise VadmuxError(f"{misplaced[0]} changes no figure, so it belongs under [settings]")
    if twice := sorted(settings.keys() & grid.keys()):
        raise VadmuxError(f"{twice[0]} is in both [settings] and [grid]")
    return Experiment(
        title=document.get("title", path.stem),
        kind=kind,
        speech=path.parent / Path(document["speech"]).expanduser() if "speech" in document else None,
        repeats=document.get("repeats", 1),
        seed=document.get("seed", 0),
        plots=document.get("plots", []),
        settings=settings,
        grid=grid,
        text=text,
        folder=path.parent,
        warnings=tuple(warnings),
    )


def _flat(table: Mapping[str, Any]) -> dict[str, Any]:
    """A detector's own settings are written as `set.KEY`, which TOML reads as a table."""
    flat = {key.replace("-", "_"): value for key, value in table.items()}
    if len(flat) < len(table):
        raise VadmuxError("a setting is given twice, once with - and once with _")
    if isinstance(flat.get("set"), dict):
        flat |= {f"set.{key}": value for key, value in flat.pop("set").items()}
    return flat


def _axis(kind: str, key: str, values: object, warn: Callable[[str], None]) -> list[Any]:
    if not isinstance(values, list) or not values:
        _require_known(kind, key)
        raise VadmuxError(f"{key} in [grid] must be a list of values, not {values!r}")
    axis = [_setting(kind, key, value, warn) for value in values]
    if len(set(map(repr, axis))) < len(axis):
        raise VadmuxError(f"{key} in [grid] lists a value twice; use repeats for that")
    return axis


def _require_known(kind: str, key: str) -> None:
    if key in KINDS[kind] or key.startswith("set."):
        return
    hint = nearest(key, KINDS[kind])
    if key in _TOP_KEYS:
        hint = "put it at the top of the file, before any [table]"
    for other in KINDS:
        if key in KINDS[other]:
            hint = f'it belongs to kind = "{other}"'
    raise VadmuxError(f"unknown {kind} setting {key!r}; {hint}")


def _setting(kind: str, key: str, value: object, warn: Callable[[str], None]) -> Any:
    _require_known(kind, key)
    if key in SHARES:
        in_percent = isinstance(value, str) and "%" in value
        return parse_share(key, value if in_percent else _checked(key, value, float), warn)
    if key.startswith("set."):
        return _checked(key, value, type(value) if isinstance(value, str | int) else float)
    return _checked(key, value, KINDS[kind][key])


def _checked(key: str, value: Any, hint: Any) -> Any:
    kind = next(iter(set(typing.get_args(hint)) - {NoneType})) if NoneType in typing.get_args(hint) else hint
    kind = typing.get_origin(kind) or kind
    if kind is float and type(value) is int and abs(value) < 2**63:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not kind or (kind is list and not all(isinstance(item, str) for item in value)):
        raise VadmuxError(f"{key} must be {_EXPECTED[kind]}, not {value!r}")
    return value


def _check_runs(experiment: Experiment) -> None:
    count = math.prod(map(len, experiment.grid.values())) * experiment.repeats
    if count > MAX_RUNS:
        raise VadmuxError(f"the grid has {count:,} runs; the limit is {MAX_RUNS:,}")
    runs = (make_run(job.kind, job.settings) for job in experiment.jobs() if not job.repeat)
    hours = sum(run.talker_seconds for run in runs) * experiment.repeats / 3600
    if hours > MAX_TALKER_HOURS:
        raise VadmuxError(f"the grid codes {hours:,.0f} hours of speech; the limit is {MAX_TALKER_HOURS:,}")
