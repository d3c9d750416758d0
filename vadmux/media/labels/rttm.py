"""RTTM, NIST's format for who spoke when: type, recording, channel, start, duration, and five more fields."""

import re
from collections.abc import Iterable

from vadmux.errors import VadmuxError
from vadmux.media.labels.rows import Line, fields_of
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


def read_rttm(lines: Iterable[Line]) -> dict[str, Labels]:
    """The labels of each recording, by its name."""
    recordings: dict[str, dict[str, list[Span]]] = {}
    for line in lines:
        fields = fields_of(line)
        if fields[0].upper() not in TYPES or len(fields) < 5:
            raise VadmuxError(f"{line.place}: expected an RTTM line: SPEAKER, file, channel, start, duration")
        is_timed = fields[0].upper() != "SPKR-INFO"
        place = (
            _channel_place(fields)
            if is_timed
            else max(fields.index(_NOTHING) - 1 if _NOTHING in fields else 2, 2)
        )
        spans = recordings.setdefault(" ".join(fields[1:place]), {}).setdefault(fields[place], [])
        if fields[0].upper() in _SPEECH:
            start, length = (seconds(line.place, each) for each in fields[place + 1 : place + 3])
            spans.append(checked_span(line.place, start, start + length))
    return {
        name: Labels(
            merged(span for spans in channels.values() for span in spans),
            sides_of({channel: merged(spans) for channel, spans in channels.items()}),
        )
        for name, channels in recordings.items()
    }
