"""Grouping telephone-event packets (RFC 4733) into DTMF digits.

Timestamps alone cannot do it: some senders give each packet a new one, and some give every digit the same. So
each packet is compared, field by field, with the nearest packets in sequence that have its event code.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from vadmux.codec.dtmf import DIGITS
from vadmux.rtp.events import END, LONGEST_DURATION, PAYLOAD
from vadmux.rtp.formats import CLOCK_RATE, MS

# Times are steps of the 8 kHz clock. A digit is remembered for so long after its last packet, so that repeats
# are recognised.
_REMEMBERED, _REMEMBERED_UNENDED = 1000 * MS, 60_000 * MS
_MOST_REPORTS = 64
_END_REPEATS, _MOST_REORDERING = 3, 1000
# Two digits are at least _LEAST_GAP apart. A packet's repeats arrive within _REPEATED_WITHIN.
_LEAST_GAP, _REPEATED_WITHIN = 30 * MS, 200 * MS


@dataclass(eq=False)
class ReceivedDigit:
    """One DTMF digit, as its telephone-event packets have reported it so far. `code` is its event code."""

    code: int
    level: int  # in dB below 0 dBm0
    sequence: int
    timestamp: int
    last_heard: int = 0
    duration: int = 0
    ends: int = 0
    durations: set[int] = field(default_factory=set)


class _Report(NamedTuple):
    """One event of a packet. `timestamp` runs at `clock_rate`, but `duration` is in steps."""

    sequence: int
    timestamp: int
    duration: int
    marker: bool
    ended: bool
    clock_rate: int
    arrived: int


def _wrapped(difference: int, bits: int) -> int:
    return (difference + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


class DigitTracker:
    """The tracker that groups one channel's telephone events into digits."""

    def __init__(self) -> None:
        self._reports: list[tuple[_Report, ReceivedDigit]] = []
        self._ssrc, self._top_sequence, self._sequence_offset = b"", 0, 0
        self._last_timestamp, self._timestamps_repeat = -1, False

    def take(
        self, header: bytes, payload: bytes, clock: int, clock_rate: int = CLOCK_RATE
    ) -> Iterator[ReceivedDigit]:
        """Yield the digits that the packet begins. Several in one packet follow each other without a gap."""
        self._reports = [
            (report, digit)
            for report, digit in self._reports[-_MOST_REPORTS:]
            if clock - digit.last_heard <= (_REMEMBERED if digit.ends else _REMEMBERED_UNENDED)
        ]
        sequence, timestamp, marker = self._extended(header), int.from_bytes(header[4:8]), header[1] >= 0x80
        for code, flags, duration in PAYLOAD.iter_unpack(
            payload[: min(len(payload) // 4, _MOST_REPORTS) * 4]
        ):
            steps = duration * CLOCK_RATE // clock_rate
            report = _Report(sequence, timestamp, steps, marker, bool(flags & END), clock_rate, clock)
            if code < len(DIGITS) and (digit := self._file(report, code, flags & 0x3F)):
                yield digit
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

    def _file(self, report: _Report, code: int, level: int) -> ReceivedDigit | None:
        """Add the report to the digit that it belongs to. Returns that digit if it is new."""
        own = [(each, digit) for each, digit in self._reports if digit.code == code]
        if any(each[:-1] == report[:-1] and report.arrived - each.arrived <= _REMEMBERED for each, _ in own):
            return None
        earlier = [each for each in own if each[0].sequence <= report.sequence]
        later = [each for each in own[len(earlier) :] if report.arrived - each[1].last_heard <= _REMEMBERED]
        if earlier and not self._are_two(earlier[-1][0], report, earlier[-1][1]):
            last, digit = earlier[-1]
            if report.ended or (report.duration >= last.duration and not last.ended) or _is_full(last):
                self._add(report, digit)
            return None
        digit = ReceivedDigit(code, level, report.sequence, report.timestamp)
        self._add(report, digit)
        last = report
        for each, owner in later:
            if self._are_two(last, each, digit):
                break
            if not earlier or owner is not earlier[-1][1]:
                self._reports.remove((report, digit))
                self._add(report, owner)
                return None
            # It overtook this report, and was taken for a repeat of the digit before.
            self._reports.remove((each, owner))
            self._add(last := each, digit)
        self._timestamps_repeat, self._last_timestamp = (
            report.timestamp == self._last_timestamp,
            report.timestamp,
        )
        return digit

    def _add(self, report: _Report, digit: ReceivedDigit) -> None:
        self._reports.append((report, digit))
        self._reports.sort(key=lambda each: each[0].sequence)
        digit.last_heard, digit.ends = max(digit.last_heard, report.arrived), digit.ends + report.ended
        digit.duration = max(digit.duration, report.duration)
        if len(digit.durations) < _MOST_REPORTS:
            digit.durations.add(report.duration)

    def _are_two(self, first: _Report, second: _Report, digit: ReceivedDigit) -> bool:
        """Whether two reports of one event code, in sequence, are of two digits. `digit` is the first's."""
        step = _wrapped(second.timestamp - first.timestamp, 32) * CLOCK_RATE // second.clock_rate
        waited, between = second.arrived - first.arrived, second.sequence - first.sequence - 1
        if _is_full(first) and 0 <= step - first.duration <= _REPEATED_WITHIN:
            return False  # a long digit goes on in another segment
        if second.ended and not first.ended and not step:
            return False
        if second.marker and not first.marker and (first.ended or second.duration <= first.duration):
            return True
        if second.duration < first.duration or (first.ended and not second.ended):
            # A relay may have numbered them after they were swapped. Then this duration is a new one.
            return (
                bool(step)
                or second.duration in digit.durations - {first.duration}
                or waited > _REPEATED_WITHIN / 2
            )
        if not step:
            if first.ended:
                return self._timestamps_repeat and between > 0 and waited > second.duration + _LEAST_GAP
            return second.duration == first.duration and waited > _REMEMBERED
        # Packets that are stamped afresh stay within the digit, unless the sender's clock jumps just then.
        had_time = waited > second.duration + (_LEAST_GAP if between > 1 else _REPEATED_WITHIN)
        return (digit.ends >= _END_REPEATS or had_time) and abs(step) > second.duration + _LEAST_GAP


def _is_full(report: _Report) -> bool:
    longest = LONGEST_DURATION * CLOCK_RATE // report.clock_rate
    return not report.ended and report.duration > longest - _REPEATED_WITHIN
