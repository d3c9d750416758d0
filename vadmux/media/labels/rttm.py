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


def _channel_place(fields: list[str]) -> int:
    """The format has no room for a space in a recording's name, but tools write them all the same."""
    fits = [
        place
        for place in range(2, len(fields) - 2)
        if _CHANNEL.fullmatch(fields[place])
        and all(time_in(each) is not None for each in fields[place + 1 : place + 3])
    ]
    # A speaker's line has nothing in the field after the duration.
    sure = [place for place in fits if fields[place + 3 : place + 4] in ([], [_NOTHING])]
    return next(iter(sure if sure and fields[0].upper() == "SPEAKER" else fits), 2)


class Turn(NamedTuple):
    """`span` is None on a line that marks no speech."""

    recording: str
    channel: str
    speaker: str
    span: Span | None


def read_turns(lines: Iterable[LabelRow]) -> Iterator[Turn]:
    for line in lines:
        fields = fields_of(line)
        kind = fields[0].upper()
        if kind not in TYPES or len(fields) < 5:
            raise VadmuxError(f"{line.place}: expected an RTTM line: SPEAKER, file, channel, start, duration")
        if kind == "SPKR-INFO":
            place = max(fields.index(_NOTHING) - 1, 2) if _NOTHING in fields else 2
        else:
            place = 2 if fields[5:6] == [_NOTHING] and len(fields) == 10 else _channel_place(fields)
        span = None
        if kind in _SPEECH:
            start, length = seconds(line.place, fields[place + 1]), seconds(line.place, fields[place + 2])
            span = checked_span(line.place, start, start + length)
        speaker = " ".join(fields[place + 5 : max(len(fields) - 2, place + 6)])
        yield Turn(" ".join(fields[1:place]), fields[place], speaker, span)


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
