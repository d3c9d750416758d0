"""Experiment files: reading, checking, and the list of runs that each describes."""

import itertools
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from vadmux.config import toml
from vadmux.config.sweep import KINDS
from vadmux.errors import VadmuxError, require_range, settings_spelt
from vadmux.lab.corpus import load_recordings
from vadmux.lab.sweep.dictionary import as_document, as_text
from vadmux.lab.sweep.runs import DETAILS, make_run
from vadmux.media.files import FileName, input_file
from vadmux.plugins import Plugin, suggestion
from vadmux.traffic.recording import Recording

FORMAT_VERSION = 1
MAX_RUNS = 10_000
MAX_TALKER_HOURS = 2000
_TOP_KEYS = {
    "version": int,
    "title": str,
    "kind": str,
    "speech": str,
    "repeats": int,
    "seed": int,
    "plots": list,
    "settings": dict,
    "grid": dict,
}


class Job(NamedTuple):
    """One run: `point` holds its values of the grid, `settings` everything that it needs."""

    kind: str
    point: dict[str, Any]
    repeat: int
    settings: dict[str, Any]


class GivenSpeech(list[Recording]):
    """Recordings that take the place of an experiment's folder of speech."""

    name = "memory"


@dataclass(frozen=True)
class Experiment:
    """A checked experiment file: the settings that stay fixed, and the grid of those that vary."""

    title: str
    kind: str
    speech: Path | GivenSpeech | None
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


@settings_spelt(toml.as_key)
def read_experiment(path: FileName) -> Experiment:
    """Read an experiment and check every one of its runs."""
    with input_file(path) as file:
        data = file.read(toml.LARGEST_FILE + 1)
    try:
        experiment = _parse(toml.load(text := toml.decode(data)), text, Path(path))
        _check_runs(experiment)
    except VadmuxError as error:
        raise VadmuxError(f"{path}: {error}") from None
    return experiment


def experiment_from(given: Mapping[str, Any]) -> Experiment:
    """Check an experiment that is given as a dictionary. Its paths start from the working directory."""
    speech, warnings = given.get("speech"), list[str]()
    has_arrays = speech is not None and not isinstance(speech, str | os.PathLike)
    document = as_document({**given, "speech": None} if has_arrays else given)
    experiment = _parse(document, as_text(document), Path("experiment"))
    _check_runs(experiment)
    if not has_arrays:
        return experiment
    recordings = GivenSpeech(load_recordings(speech, warnings.append))
    return replace(experiment, speech=recordings, warnings=(*experiment.warnings, *warnings))


def _parse(document: dict[str, Any], text: str, path: Path) -> Experiment:
    if document.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise VadmuxError(f"this vadmux reads version {FORMAT_VERSION}, not {document['version']!r}")
    kind = document.get("kind", "link")
    if not isinstance(kind, str) or kind not in KINDS:
        raise VadmuxError(f"unknown kind {kind!r}; {suggestion(str(kind), KINDS)}")
    for key, value in document.items():
        if key not in _TOP_KEYS:
            hint = "put it under [settings] or [grid]" if key in KINDS[kind] else suggestion(key, _TOP_KEYS)
            raise VadmuxError(f"unknown key {key!r}; {hint}")
        document[key] = toml.checked(key, value, _TOP_KEYS[key])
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
    flat = toml.with_underscores(table)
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
    hint = suggestion(key, KINDS[kind])
    if key in _TOP_KEYS:
        hint = "put it at the top of the file, before any [table]"
    for other in KINDS:
        if key in KINDS[other]:
            hint = f'it belongs to kind = "{other}"'
    raise VadmuxError(f"unknown {kind} setting {key!r}; {hint}")


def _setting(kind: str, key: str, value: object, warn: Callable[[str], None]) -> Any:
    _require_known(kind, key)
    if isinstance(value, Plugin):
        return value
    if key.startswith("set."):
        return toml.checked_detector_setting(key, value)
    return toml.checked_option(key, value, KINDS[kind][key], warn)


def _check_runs(experiment: Experiment) -> None:
    count = math.prod(map(len, experiment.grid.values())) * experiment.repeats
    if count > MAX_RUNS:
        raise VadmuxError(f"the grid has {count:,} runs; the limit is {MAX_RUNS:,}")
    runs = (make_run(job.kind, job.settings) for job in experiment.jobs() if not job.repeat)
    hours = sum(run.talker_seconds for run in runs) * experiment.repeats / 3600
    if hours > MAX_TALKER_HOURS:
        raise VadmuxError(f"the grid codes {hours:,.0f} hours of speech; the limit is {MAX_TALKER_HOURS:,}")
