"""A folder of recordings with their label files."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.media.audio import AudioReader, audio_files
from vadmux.media.files import FileName
from vadmux.media.labels import Span, read_labels, read_rttm
from vadmux.units import SAMPLE_RATE, Samples

_LABEL_SUFFIXES = (".txt", ".rttm", ".lab")
_OVERRUN_S = 1.0


class FolderLabels:
    """Finds the labels of the recordings in a folder.

    The labels of `call.wav` are `call.txt`, `call.rttm` or `call.lab` beside it, or else the lines that
    name `call` in any RTTM file in the folder.
    """

    def __init__(self, folder: FileName) -> None:
        files = (path for path in sorted(Path(folder).rglob("*")) if not path.name.startswith("."))
        self.label_files = [path for path in files if path.suffix.lower() in _LABEL_SUFFIXES]
        self._by_name = {(path.parent, path.name.lower()): path for path in self.label_files}

    def of(self, audio: Path) -> list[Span] | None:
        for stem in (audio.stem, audio.name):
            for suffix in _LABEL_SUFFIXES:
                if path := self._by_name.get((audio.parent, stem.lower() + suffix)):
                    return read_labels(path, audio.stem)
        return self._in_any_rttm.get(audio.stem, self._in_any_rttm.get(audio.name))

    @cached_property
    def _in_any_rttm(self) -> dict[str, list[Span]]:
        rttm_files = (path for path in self.label_files if path.suffix.lower() == ".rttm")
        return {name: spans for path in rttm_files for name, spans in read_rttm(path).items()}


class LabelledFolder:
    """Iterate for (samples, spans), one recording in memory at a time. All labels are read at the start."""

    def __init__(
        self, folder: FileName, channel: int | None = None, warn: Callable[[str], None] = lambda message: None
    ) -> None:
        self._channel = channel
        self._warn = warn
        recordings = audio_files(folder)
        labels = FolderLabels(folder)
        self.label_files = labels.label_files
        found = {path: labels.of(path) for path in recordings}
        self.labels = {path: spans for path, spans in found.items() if spans is not None}
        if not self.labels:
            example = recordings[0]
            raise VadmuxError(
                f"no audio in {folder} has labels: {example.name} needs {example.stem}.txt (Audacity) "
                f"or {example.stem}.rttm beside it"
            )
        for path in sorted(found.keys() - self.labels.keys()):
            warn(f"{path} has no labels, and is left out")

    def __iter__(self) -> Iterator[tuple[Samples, list[Span]]]:
        for path, spans in self.labels.items():
            with AudioReader(path, self._channel) as reader:
                samples = np.concatenate(list(reader))
            for message in reader.warnings:
                self._warn(message)
            seconds = len(samples) / SAMPLE_RATE
            if not spans:
                self._warn(f"the labels of {path} hold no speech, so all of it counts as silence")
            elif spans[-1][1] > seconds + _OVERRUN_S:
                self._warn(
                    f"{path} lasts {seconds:.1f} s, but its labels run to {spans[-1][1]:g}; are they seconds?"
                )
            yield samples, spans
