"""Labels as rows of a start, an end and a text: Audacity's, .lab files, and CSV as spreadsheets save it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from vadmux.errors import VadmuxError
from vadmux.media.labels.meaning import labels_of, words_of
from vadmux.media.labels.rows import LabelRow, fields_of, split_at
from vadmux.media.labels.spans import Labels, Span, checked_span, merged, seconds, sides_of, time_in

_HEADINGS = {
    "start": {"start", "begin", "onset", "from", "tmin", "xmin", "in", "beginn", "anfang", "début", "inicio"},
    "end": {"end", "stop", "offset", "to", "tmax", "xmax", "out", "ende", "fin"},
    "duration": {"duration", "dur", "length", "dauer"},
    "channel": {"channel", "chan"},
    "file": {"file", "filename", "recording"},
}
# The column with the text, the likeliest first.
_TEXT_HEADINGS = ("label", "class", "type", "category", "event", "speech", "annotation", "text", "name")
_UNITS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "min": 60, "minute": 60}
_REFUSED_UNITS = {"sample", "frame", "samp"}
# A spreadsheet may have a title above its header.
_MOST_TITLE_LINES = 5
_AMBIGUOUS_COMMAS = "commas are both decimal marks and separators; save it with semicolons"


class _Columns(NamedTuple):
    separator: str
    indices: dict[str, int]
    scales: dict[str, float]
    width: int


def _columns(line: LabelRow) -> _Columns | None:
    """What a header says, or None if the line is not one."""
    for separator in "\t;,| ":
        fields = split_at(line, separator)
        headings = [words_of(each) for each in fields]
        if separator == " ":  # a unit in brackets is not a column
            headings = [
                words for words, each in zip(headings, fields, strict=True) if not each.startswith(("(", "["))
            ]
        indices: dict[str, int] = {}
        for index, words in enumerate(headings):
            known = {word.removesuffix("time") for word in words}
            if role := next((role for role, names in _HEADINGS.items() if names & known), None):
                indices.setdefault(role, index)
        if "start" not in indices or not {"end", "duration"} & set(indices) or any(map(time_in, fields)):
            continue
        if separator == " " and indices["start"] > 1:  # a sentence
            continue
        others = [index for index in range(len(headings)) if index not in indices.values()]
        named = [index for name in _TEXT_HEADINGS for index in others if name in headings[index]]
        after = [index for index in others if index > indices["start"]]
        if named or after:
            indices["text"] = (named or after)[0]
        scales = {
            role: _scale(line, headings[index])
            for role, index in indices.items()
            if role in ("start", "end", "duration")
        }
        return _Columns(separator, indices, scales, len(headings))
    return None


def _scale(line: LabelRow, words: list[str]) -> float:
    singular = [word if word == "ms" else word.removesuffix("s") for word in words]
    if _REFUSED_UNITS & set(singular):
        raise VadmuxError(f"{line.location}: times must be in seconds or ms, not in samples or frames")
    return next((_UNITS[word] for word in singular if word in _UNITS), 1.0)


def _plain_row(line: LabelRow) -> tuple[Span, str]:
    fields = fields_of(line)
    start = seconds(line.location, fields[0])
    if len(fields) < 2:
        raise VadmuxError(f"{line.location}: a label needs a start and an end, with a tab between them")
    if "\t" not in line.text and re.match(r"\d+,\d+,\d+,\d+(,|$)", line.text):
        raise VadmuxError(f"{line.location}: {_AMBIGUOUS_COMMAS}")
    return checked_span(line.location, start, seconds(line.location, fields[1])), " ".join(fields[2:]).strip()


def _cells(line: LabelRow, columns: _Columns) -> dict[str, str]:
    fields = split_at(line, columns.separator)
    if columns.separator == "," and any(fields[columns.width :]) and re.search(r"\d,\d+,\d+,\d", line.text):
        raise VadmuxError(f"{line.location}: {_AMBIGUOUS_COMMAS}")
    if columns.separator == "\t" and len(fields) == 1:
        fields = split_at(line, " ")
    fields += [""] * (columns.width - len(fields))
    fields[columns.width - 1 :] = [" ".join(fields[columns.width - 1 :]).strip()]
    return {role: fields[index] for role, index in columns.indices.items()}


def _headed_row(line: LabelRow, cells: dict[str, str], columns: _Columns) -> tuple[Span, str]:
    def time(role: str) -> float:
        # A thousands separator: no one labels to a thousandth of a millisecond.
        if columns.scales[role] < 1 and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cells[role]):
            return float(cells[role].replace(",", "")) * columns.scales[role]
        return round(seconds(line.location, cells[role]) * columns.scales[role], 9)

    start = time("start")
    return checked_span(
        line.location, start, time("end") if "end" in cells else start + time("duration")
    ), cells.get("text", "")


def read_table(lines: Sequence[LabelRow]) -> dict[str, Labels]:
    """The labels of each recording that a file column names, or else of the one recording, under ""."""
    for index, header in enumerate(lines[: _MOST_TITLE_LINES + 1]):
        if time_in(fields_of(header)[0]) is not None:
            break
        if columns := _columns(header):
            return _read_headed([line for line in lines[index + 1 :] if line.text != header.text], columns)
    return {"": labels_of([_plain_row(line) for line in lines])}


def _read_headed(lines: Sequence[LabelRow], columns: _Columns) -> dict[str, Labels]:
    recordings: dict[str, list[tuple[Span, str, str]]] = (
        {} if "file" in columns.indices and lines else {"": []}
    )
    for line in lines:
        cells = _cells(line, columns)
        recordings.setdefault(cells.get("file", ""), []).append(
            (*_headed_row(line, cells, columns), cells.get("channel", ""))
        )
    found = {}
    for name, rows in recordings.items():
        labels, channels = labels_of([row[:2] for row in rows]), {row[2] for row in rows}
        by_channel = {
            each: merged(span for span, text, channel in rows if channel == each and labels.texts[text])
            for each in channels
        }
        found[name] = Labels(labels.spans, sides_of(by_channel), labels.texts)
    return found
