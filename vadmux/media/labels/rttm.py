"""RTTM, NIST's format for who spoke when: type, recording, channel, start, duration, and five more fields."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from vadmux.errors import VadmuxError
from vadmux.media.labels.rows import LabelRow, fields_of
from vadmux.media.labels.spans import Labels, Span, checked_span, merged, seconds, sides_of, time_in

_SPEECH = {"SPEAKER", "LEXEME"}
TYPES = _SPEECH | {
    *("SPKR-INFO", "NON-SPEECH", "NON-LEX", "NOSCORE", "NO_RT_METADATA", "SEGMENT"),
    *("FILLER", "EDIT", "IP", "SU", "CB", "A/P"),
}
_CHANNEL = re.compile(r"\d{1,3}|[AB]|<NA>", re.IGNORECASE)
_NOTHING = "<NA>"


def _channel_column(fields: list[str]) -> int:
    """The index of the channel's field.

    RTTM allows no space in a recording's name, but tools write them all the same, which shifts the fields.
    """
    fits = [
        column
        for column in range(2, len(fields) - 2)
        if _CHANNEL.fullmatch(fields[column])
        and all(time_in(each) is not None for each in fields[column + 1 : column + 3])
    ]
    # A speaker's line has nothing in the field after the duration.
    sure = [column for column in fits if fields[column + 3 : column + 4] in ([], [_NOTHING])]
    return next(iter(sure if sure and fields[0].upper() == "SPEAKER" else fits), 2)


class Turn(NamedTuple):
    """One line of an RTTM file. `span` is None if the line marks no speech."""

    recording: str
    channel: str
    speaker: str
    span: Span | None


def read_turns(lines: Iterable[LabelRow]) -> Iterator[Turn]:
    for line in lines:
        fields = fields_of(line)
        kind = fields[0].upper()
        if kind not in TYPES or len(fields) < 5:
            raise VadmuxError(
                f"{line.location}: expected an RTTM line: SPEAKER, file, channel, start, duration"
            )
        if kind == "SPKR-INFO":
            column = max(fields.index(_NOTHING) - 1, 2) if _NOTHING in fields else 2
        else:
            column = 2 if fields[5:6] == [_NOTHING] and len(fields) == 10 else _channel_column(fields)
        span = None
        if kind in _SPEECH:
            start, length = (
                seconds(line.location, fields[column + 1]),
                seconds(line.location, fields[column + 2]),
            )
            span = checked_span(line.location, start, start + length)
        speaker = " ".join(fields[column + 5 : max(len(fields) - 2, column + 6)])
        yield Turn(" ".join(fields[1:column]), fields[column], speaker, span)


def read_rttm(lines: Iterable[LabelRow]) -> dict[str, Labels]:
    """The labels of each recording, by its name."""
    recordings: dict[str, dict[str, list[Span]]] = {}
    for turn in read_turns(lines):
        recordings.setdefault(turn.recording, {}).setdefault(turn.channel, []).extend(
            filter(None, [turn.span])
        )
    return {
        name: Labels(
            merged(span for spans in channels.values() for span in spans),
            sides_of({channel: merged(spans) for channel, spans in channels.items()}),
        )
        for name, channels in recordings.items()
    }
