"""Finds which label file in a folder belongs to which recording."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from vadmux.errors import VadmuxError
from vadmux.media.files import FileName
from vadmux.media.labels import Labels, labels_named, read_label_file, recording_labels

# In order of trust: a .txt file is as likely to be a transcript.
_SUFFIXES = (".rttm", ".textgrid", ".csv", ".tsv", ".txt", ".lab")


class LabelFolder:
    """The label files in a folder.

    The labels of `call.wav` are in a file such as `call.txt`, or under its name in any RTTM file.
    """

    def __init__(self, folder: FileName, warn: Callable[[str], None]) -> None:
        files = (path for path in sorted(Path(folder).rglob("*")) if not path.name.startswith("."))
        self.files = [path for path in files if path.suffix.lower() in _SUFFIXES and path.is_file()]
        self._by_name = {(path.parent, path.name.lower()): path for path in self.files}
        self._warn = warn

    def labels_of(self, audio: Path) -> Labels | None:
        names = (stem.lower() + suffix for suffix in _SUFFIXES for stem in (audio.stem, audio.name))
        found: dict[Path, Labels] = {}
        faults: dict[Path, VadmuxError] = {}
        for path in filter(None, (self._by_name.get((audio.parent, name)) for name in names)):
            try:
                found[path] = recording_labels(path, audio)
            except VadmuxError as error:
                if not found and path.suffix.lower() in _SUFFIXES[:2]:
                    raise
                faults |= {} if found else {path: error}
        first = next(iter(found), None)
        if first and (first.suffix.lower() != ".txt" or found[first].spans):
            labels: Labels | None = found[first]
        else:
            labels = self._in_any_rttm(audio) or next(iter(found.values()), None)
        for path, fault in faults.items():
            if labels is None:
                raise fault
            if path.suffix.lower() != ".txt":
                self._warn(f"{fault}; other labels are used for {audio.name}")
        for path, other in found.items():
            if labels and other.spans not in ([], labels.spans):
                self._warn(f"{path} is not used; {audio.name} has other labels, in {first}")
        return labels

    def _in_any_rttm(self, audio: Path) -> Labels | None:
        return labels_named(self._rttm_recordings, audio)

    @cached_property
    def _rttm_recordings(self) -> dict[str, Labels]:
        files = (path for path in self.files if path.suffix.lower() == ".rttm")
        return {name: labels for path in files for name, labels in read_label_file(path).items()}
