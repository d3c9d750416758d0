"""Label files: the spans of a recording that hold speech, as Audacity text or RTTM."""

import codecs
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from vadmux.errors import VadmuxError

# Start and end, in seconds.
Span: TypeAlias = tuple[float, float]

LARGEST_FILE = 64 * 2**20
NOT_SPEECH = {"silence", "silent", "sil", "pause", "noise", "music", "nonspeech", "nospeech", "notspeech"}
_RTTM_SPEECH = {"SPEAKER", "LEXEME"}
_RTTM_TYPES = _RTTM_SPEECH | {
    *("SPKR-INFO", "NON-SPEECH", "NON-LEX", "NOSCORE", "NO_RT_METADATA", "SEGMENT"),
    *("FILLER", "EDIT", "IP", "SU", "CB", "A/P"),
}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[\t,;]")
_HEADINGS = {"start", "begin", "onset", "from", "tmin", "type"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_Row: TypeAlias = tuple[str, list[str]]


def read_labels(path: str | os.PathLike[str], recording: str | None = None) -> list[Span]:
    """The speech in a label file, sorted and with overlaps merged.

    From an RTTM file that covers several recordings, take the one named, or else the one named like the file.
    """
    path = Path(path)
    rows = list(_rows(path))
    if not (rows and rows[0][1][0].upper() in _RTTM_TYPES):
        return _audacity_spans(rows)
    recordings = _rttm_spans(rows)
    name = recording or path.stem
    if name not in recordings and len(recordings) > 1:
        raise VadmuxError(f"{path} labels {len(recordings)} recordings, and none is called {name!r}")
    return recordings.get(name, next(iter(recordings.values())))


def read_rttm(path: str | os.PathLike[str]) -> dict[str, list[Span]]:
    """The speech of each recording in an RTTM file, by the recording's name."""
    return _rttm_spans(_rows(Path(path)))


def format_labels(spans: Iterable[Span]) -> str:
    """Spans as Audacity's File > Import > Labels reads them."""
    return "".join(f"{start:.6f}\t{end:.6f}\tspeech\n" for start, end in spans)


def _decoded(path: Path) -> str:
    if path.stat().st_size > LARGEST_FILE:
        raise VadmuxError(f"{path} is too large for a label file: the limit is {LARGEST_FILE >> 20} MB")
    data = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and (data[:4:2] == b"\0\0" or data[1:4:2] == b"\0\0"):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # The times are ASCII in every code page, and a label's other letters don't matter.
    return data.decode(encoding, errors="replace").replace("\ufeff", "").replace("\x1a", "")


def _rows(path: Path) -> Iterator[_Row]:
    """Each line that holds a label: its place, for messages, and its fields."""
    seen_label = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decoded(path)), start=1):
        # Audacity puts a label's frequency range on a line of its own, after a backslash.
        if line.lstrip().startswith(("#", ";;", "\\")) and not _SPREADSHEET_ERROR.match(line):
            continue
        fields = _fields(line.strip())
        if not any(fields):
            continue
        if not seen_label and re.split(r"[^a-z]", fields[0].lower())[0] in _HEADINGS:
            continue
        seen_label = True
        yield f"{path}, line {number}", fields


def _fields(line: str) -> list[str]:
    first_word = line.split(maxsplit=1)[0] if line else ""
    if ";" in first_word:
        fields = line.split(";")
    elif first_word.endswith(",") or first_word.count(",") > 1 or ("," in first_word and "." in first_word):
        fields = line.split(",")
    else:
        fields = line.split()
    return [field.strip().strip('"') for field in fields]


def _seconds(place: str, text: str) -> float:
    try:
        # Audacity writes a decimal comma in some languages.
        seconds = float(text.replace(",", "."))
    except ValueError:
        seconds = math.nan
    if not math.isfinite(seconds):
        raise VadmuxError(f"{place}: expected a time in seconds, not {text[:40]!r}")
    return seconds


def _span(place: str, start: float, end: float) -> Span:
    if end < start:
        raise VadmuxError(f"{place}: the label ends at {end:g} s, before it starts at {start:g} s")
    return max(start, 0.0), end


def _audacity_spans(rows: Iterable[_Row]) -> list[Span]:
    labels = []
    for place, fields in rows:
        start = _seconds(place, fields[0])
        if len(fields) < 2:
            raise VadmuxError(f"{place}: a label needs a start and an end, with a tab between them")
        text = re.sub(r"[\W_]", "", "".join(fields[2:]).lower())
        labels.append((_span(place, start, _seconds(place, fields[1])), text))
    is_binary = {text for _, text in labels} <= {"0", "1"}
    return _merged(span for span, text in labels if text not in ({"0"} if is_binary else NOT_SPEECH))


def _rttm_spans(rows: Iterable[_Row]) -> dict[str, list[Span]]:
    recordings: dict[str, list[Span]] = {}
    for place, fields in rows:
        if fields[0].upper() not in _RTTM_TYPES or len(fields) < 5:
            raise VadmuxError(f"{place}: expected an RTTM line: SPEAKER, file, channel, start, duration")
        spans = recordings.setdefault(fields[1], [])
        if fields[0].upper() in _RTTM_SPEECH:
            start = _seconds(place, fields[3])
            spans.append(_span(place, start, round(start + _seconds(place, fields[4]), 9)))
    return {name: _merged(spans) for name, spans in recordings.items()}


def _merged(spans: Iterable[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], end))
        elif end > start:
            merged.append((start, end))
    return merged
