"""Label files: the spans of a recording that hold speech. The content decides the format, not the suffix."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from vadmux.errors import VadmuxError
from vadmux.media.files import FileName
from vadmux.media.labels import rttm
from vadmux.media.labels.rows import decoded, fields_of, lines_of
from vadmux.media.labels.spans import Labels, Span
from vadmux.media.labels.table import read_table
from vadmux.media.labels.textgrid import read_textgrid

__all__ = [
    "Labels",
    "Span",
    "format_labels",
    "labels_named",
    "read_label_file",
    "read_labels",
    "recording_labels",
]
_SUFFIX = re.compile(r"\.[A-Za-z]\w{1,4}$")


def read_label_file(path: FileName) -> dict[str, Labels]:
    """The labels of each recording that a file names. A format with no names gives one entry, under ""."""
    path = Path(path)
    text = decoded(path)
    if text.startswith("ooBinaryFile"):
        raise VadmuxError(f"{path} is a binary Praat file; in Praat, save it as a text file")
    if "ooTextFile" in text[:80]:
        return {"": read_textgrid(path, text)}
    lines = [line for line in lines_of(path, text) if not re.fullmatch(r'"?sep=."?', line.text.strip())]
    # A spreadsheet adds a header.
    body = lines[1:] if lines and fields_of(lines[0])[0].lower() == "type" else lines
    if body and fields_of(body[0])[0].upper() in rttm.TYPES and re.search(r"[\s,;]\d", body[0].text):
        return rttm.read_rttm(body)
    return read_table(lines)


def labels_named(recordings: dict[str, Labels], audio: Path) -> Labels | None:
    """Find an audio file's labels by its name. Tools write it with or without a suffix, and spaces as _."""

    def plain(name: str) -> str:
        return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name))

    for name in audio.stem, audio.name:
        if name in recordings:
            return recordings[name]
    for name, labels in recordings.items():
        file_name = plain(re.split(r"[/\\]", name)[-1])
        if plain(audio.stem) in (file_name, _SUFFIX.sub("", file_name)):
            return labels
    return None


def recording_labels(path: FileName, audio: Path) -> Labels:
    """Read a recording's labels. If the file covers several recordings, the audio's name picks one."""
    recordings = read_label_file(path)
    if len(recordings) == 1:
        return next(iter(recordings.values()))
    if labels := labels_named(recordings, audio):
        return labels
    raise VadmuxError(f"{path} labels {len(recordings)} recordings, and none is called {audio.stem!r}")


def read_labels(path: FileName) -> list[Span]:
    """The speech of all channels in a label file, sorted and with overlaps merged."""
    return recording_labels(path, Path(path)).spans


def format_labels(spans: Iterable[Span]) -> str:
    """Spans as Audacity's File > Import > Labels reads them."""
    return "".join(f"{start:.6f}\t{end:.6f}\tspeech\n" for start, end in spans)
