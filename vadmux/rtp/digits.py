"""Which telephone events (RFC 4733) are one press of a key.

Timestamps alone cannot tell: some senders give each packet a new one, and some give every press the same.
So each packet is compared with its key's nearest packets in sequence, by all that it carries.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from vadmux.codec.dtmf import DIGITS
from vadmux.rtp.events import END, LONGEST_DURATION, PAYLOAD
from vadmux.rtp.formats import MS

# Times are steps of the 8 kHz clock. A press's packets are known for so long after its last, as repeats.
_REMEMBERED, _REMEMBERED_UNENDED = 1000 * MS, 60_000 * MS
_MOST_REPORTS = 64
_END_REPEATS, _MOST_REORDERING = 3, 1000
# Two presses are at least this far apart. A packet's repeats arrive within the second time.
_LEAST_GAP, _REPEATED_WITHIN = 30 * MS, 200 * MS


@dataclass(eq=False)
class Press:
    key: int
    level: int  # in dB below 0 dBm0
    sequence: int
    timestamp: int
    last_heard: int = 0
    duration: int = 0
    ends: int = 0
    durations: set[int] = field(default_factory=set)


class _Report(NamedTuple):
    sequence: int
    timestamp: int
    duration: int
    marker: bool
    ended: bool
    arrived: int


def _wrapped(difference: int, bits: int) -> int:
    return (difference + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


class Presses:
    """One channel's."""

    def __init__(self) -> None:
        self._reports: list[tuple[_Report, Press]] = []
        self._ssrc, self._top_sequence, self._sequence_offset = b"", 0, 0
        self._last_timestamp, self._timestamps_repeat = -1, False

    def take(self, header: bytes, payload: bytes, clock: int) -> Iterator[Press]:
        """Gives the presses that the packet begins. Several in one packet follow each other without a gap."""
        self._reports = [
            (report, press)
            for report, press in self._reports[-_MOST_REPORTS:]
            if clock - press.last_heard <= (_REMEMBERED if press.ends else _REMEMBERED_UNENDED)
        ]
        sequence, timestamp, marker = self._extended(header), int.from_bytes(header[4:8]), header[1] >= 0x80
        for key, flags, duration in PAYLOAD.iter_unpack(payload[: min(len(payload) // 4, _MOST_REPORTS) * 4]):
            report = _Report(sequence, timestamp, duration, marker, bool(flags & END), clock)
            if key < len(DIGITS) and (press := self._file(report, key, flags & 0x3F)):
                yield press
            timestamp, marker = (timestamp + duration) % 2**32, False

    def _extended(self, header: bytes) -> int:
        """A sequence number that never wraps, and goes on when the sender's numbers start again."""
        sequence = int.from_bytes(header[2:4])
        ahead = _wrapped(sequence + self._sequence_offset - self._top_sequence, 16)
        if header[8:12] != self._ssrc or ahead < -_MOST_REORDERING:
            self._ssrc, ahead = header[8:12], _END_REPEATS + 1
            self._sequence_offset = self._top_sequence + ahead - sequence
        self._top_sequence += max(ahead, 0)
        return self._top_sequence + min(ahead, 0)

    def _file(self, report: _Report, key: int, level: int) -> Press | None:
        """Returns the report's press, if that is new."""
        own = [(each, press) for each, press in self._reports if press.key == key]
        if any(each[:-1] == report[:-1] and report.arrived - each.arrived <= _REMEMBERED for each, _ in own):
            return None
        earlier = [each for each in own if each[0].sequence <= report.sequence]
        later = [each for each in own[len(earlier) :] if report.arrived - each[1].last_heard <= _REMEMBERED]
        if earlier and not self._are_two(earlier[-1][0], report, earlier[-1][1]):
            last, press = earlier[-1]
            if report.ended or (report.duration >= last.duration and not last.ended) or _is_full(last):
                self._add(report, press)
            return None
        press = Press(key, level, report.sequence, report.timestamp)
        self._add(report, press)
        last = report
        for each, owner in later:
            if self._are_two(last, each, press):
                break
            if not earlier or owner is not earlier[-1][1]:
                self._reports.remove((report, press))
                self._add(report, owner)
                return None
            # It overtook this report, and was taken for a repeat of the press before.
            self._reports.remove((each, owner))
            self._add(last := each, press)
        self._timestamps_repeat, self._last_timestamp = (
            report.timestamp == self._last_timestamp,
            report.timestamp,
        )
        return press

    def _add(self, report: _Report, press: Press) -> None:
        self._reports.append((report, press))
        self._reports.sort(key=lambda each: each[0].sequence)
        press.last_heard, press.ends = max(press.last_heard, report.arrived), press.ends + report.ended
        press.duration = max(press.duration, report.duration)
        if len(press.durations) < _MOST_REPORTS:
            press.durations.add(report.duration)

    def _are_two(self, first: _Report, second: _Report, press: Press) -> bool:
        """Whether two reports of a key, in sequence, are of two presses. `press` is the first's."""
        step, waited = _wrapped(second.timestamp - first.timestamp, 32), second.arrived - first.arrived
        between = second.sequence - first.sequence - 1
        if _is_full(first) and 0 <= step - first.duration <= _REPEATED_WITHIN:
            return False  # a long press goes on in another segment
        if second.ended and not first.ended and not step:
            return False
        if second.marker and not first.marker and (first.ended or second.duration <= first.duration):
            return True
        if second.duration < first.duration or (first.ended and not second.ended):
            # A relay may have numbered them after they were swapped. Then this duration is a new one.
            return (
                bool(step)
                or second.duration in press.durations - {first.duration}
                or waited > _REPEATED_WITHIN / 2
            )
        if not step:
            if first.ended:
                return self._timestamps_repeat and between > 0 and waited > second.duration + _LEAST_GAP
            return second.duration == first.duration and waited > _REMEMBERED
        # Packets that are stamped afresh stay within the press, unless the sender's clock jumps just then.
        had_time = waited > second.duration + (_LEAST_GAP if between > 1 else _REPEATED_WITHIN)
        return (press.ends >= _END_REPEATS or had_time) and abs(step) > second.duration + _LEAST_GAP


def _is_full(report: _Report) -> bool:
    return not report.ended and report.duration > LONGEST_DURATION - _REPEATED_WITHIN
