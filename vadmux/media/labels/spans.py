"""Spans of speech, and what a label file says about one recording."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

from vadmux.errors import VadmuxError

# Start and end, in seconds.
Span: TypeAlias = tuple[float, float]

_CLOCK_TIME = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")


@dataclass(frozen=True)
class Labels:
    """The speech that a label file marks in one recording.

    `sides` has each channel's own spans, counting from 0, if the file tells channels apart. `texts` says of
    each label text whether it was counted as speech.
    """

    spans: list[Span]
    sides: dict[int, list[Span]] = field(default_factory=dict)
    texts: dict[str, bool] = field(default_factory=dict)


def time_in(text: str) -> float | None:
    """Seconds, or hours:minutes:seconds. Some languages write a decimal comma."""
    text = text.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if ":" in text and (clock := _CLOCK_TIME.fullmatch(text)):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3])
    try:
        return number if math.isfinite(number := float(text)) and "_" not in text else None
    except ValueError:
        return None


def seconds(location: str, text: str) -> float:
    if (time := time_in(text)) is None:
        raise VadmuxError(f"{location}: expected a time in seconds, not {text[:40]!r}")
    return time


def checked_span(location: str, start: float, end: float) -> Span:
    if end < start:
        raise VadmuxError(f"{location}: the label ends at {end:g} s, before it starts at {start:g} s")
    return max(start, 0.0), round(end, 9)


def merged(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], end))
        elif end > start:
            joined.append((start, end))
    return joined


def sides_of(by_channel: dict[str, list[Span]]) -> dict[int, list[Span]]:
    """Number the channels from 0. A file calls them 1, 2... or A, B..., or 0, 1... if it has a 0.

    Diarization files put everyone on channel 1, whatever the audio has, so that alone tells nothing apart.
    """
    names = {
        name: {"a": "1", "b": "2", "left": "1", "right": "2"}.get(name.lower(), name) for name in by_channel
    }
    if not all(name.isdecimal() and len(name) < 4 for name in names.values()):
        return {}
    first = 0 if "0" in names.values() else 1
    sides = {int(names[name]) - first: spans for name, spans in by_channel.items()}
    return sides if any(sides) else {}
