"""Telephone events (RFC 4733): one talker's key presses, from packets to tones and from keys to packets."""

import struct
from collections import deque
from dataclasses import dataclass

from vadmux.codec.dtmf import KEYS, NO_KEY, key_tones
from vadmux.rtp.formats import CLOCK_RATE
from vadmux.rtp.streams import MS
from vadmux.units import SAMPLE_RATE, Samples

# The event, the end bit with the level in -dBm0, and the duration so far.
_PAYLOAD = struct.Struct(">BBH")
_END, _LONGEST_DURATION = 0x80, 0xFFFF
_END_REPEATS, _LEVEL_SENT = 3, 10
_LOUDEST, _FAINTEST = 3, 30
# A press waits for any earlier one that it has overtaken. Every press is long enough to be heard, and apart.
_WAIT, _SHORTEST_TONE, _GAP = 30 * MS, 60 * MS, 50 * MS
# With no word for this long, a press has lost its end. Its packets are known for longer, as repeats.
_GIVEN_UP, _REMEMBERED = 250 * MS, 1000 * MS
_MOST_PRESSES = 64


@dataclass
class _Press:
    key: int
    level: int
    timestamp: int
    due: int
    heard: int
    # In all, even if it has outlasted the duration field and gone on in another segment.
    duration: int = 0
    ended: bool = False
    played: int = 0


class KeyPlayer:
    """Times are steps of the 8 kHz clock."""

    def __init__(self) -> None:
        self._queue: list[_Press] = []
        self._known: deque[_Press] = deque(maxlen=_MOST_PRESSES)
        self._gap_ends = 0

    def idle(self, clock: int) -> bool:
        return not self._queue and all(clock - press.heard > _REMEMBERED for press in self._known)

    def take(self, timestamp: int, payload: bytes, clock: int, jitter: int) -> bool:
        """Whether the packet began a press. Several events in one packet follow each other without a gap."""
        began = False
        for key, flags, duration in _PAYLOAD.iter_unpack(payload[: len(payload) // 4 * 4]):
            if key < len(KEYS):
                press = self._find(key, timestamp, clock)
                if press is None and len(self._queue) < _MOST_PRESSES:
                    press = _Press(
                        key,
                        min(max(flags & 0x3F, _LOUDEST), _FAINTEST),
                        timestamp,
                        clock + _WAIT + jitter,
                        clock,
                    )
                    self._enqueue(press)
                    began = True
                if press:
                    press.heard, press.ended = clock, press.ended or bool(flags & _END)
                    press.duration = max(press.duration, (timestamp - press.timestamp) % 2**32 + duration)
            timestamp = (timestamp + duration) % 2**32
        return began

    def play(self, clock: int, samples: Samples) -> bool:
        """Put the tones, or the gap after them, in the place of these samples. Returns whether it did."""
        steps = len(samples) * CLOCK_RATE // SAMPLE_RATE
        if clock < self._gap_ends:
            samples[:] = 0
            return True
        if not self._queue or self._queue[0].due > clock:
            return False
        press = self._queue[0]
        over = press.ended or clock - press.heard > _GIVEN_UP
        left = max(max(press.duration, _SHORTEST_TONE) - press.played, 0) if over else steps
        first, count = (each * SAMPLE_RATE // CLOCK_RATE for each in (press.played, min(left, steps)))
        samples[:count], samples[count:] = key_tones(press.key, -press.level, first, count), 0
        press.played += steps
        if over and left <= steps:
            self._gap_ends = clock + left + _GAP
            del self._queue[0]
        return True

    def _find(self, key: int, timestamp: int, clock: int) -> _Press | None:
        for press in self._known:
            since = (timestamp - press.timestamp) % 2**32
            next_segment = not press.ended and 0 <= since - press.duration <= _GIVEN_UP
            same = since == 0 or (
                press.duration > _LONGEST_DURATION - _GIVEN_UP and (next_segment or since < press.duration)
            )
            if press.key == key and same and clock - press.heard <= _REMEMBERED:
                return press
        return None

    def _enqueue(self, press: _Press) -> None:
        place = len(self._queue)
        while place and not self._queue[place - 1].played:
            if not 0 < (self._queue[place - 1].timestamp - press.timestamp) % 2**32 < _REMEMBERED:
                break
            place -= 1
        self._queue.insert(place, press)
        self._known.append(press)


class KeyReporter:
    """Is told the key that is down at each audio packet, and gives the event packets that go with it."""

    def __init__(self) -> None:
        self._key, self._press = NO_KEY, 0
        self._timestamp = self._duration = self._ends_owed = 0

    @property
    def idle(self) -> bool:
        return self._key == NO_KEY

    def report(self, key: int, press: int, timestamp: int, steps: int) -> list[tuple[bool, int, bytes]]:
        """Each packet's marker bit, timestamp and payload. `press` tells one press from the next."""
        packets, is_new = [], key != NO_KEY and press != self._press
        if not self.idle and (key == NO_KEY or is_new):
            for _ in range(self._ends_owed if is_new else 1):
                packets.append(
                    (False, self._timestamp, _PAYLOAD.pack(self._key, _END | _LEVEL_SENT, self._duration))
                )
                self._ends_owed -= 1
            self._key = self._key if self._ends_owed else NO_KEY
        if is_new:
            self._key, self._press, self._ends_owed = key, press, _END_REPEATS
            self._timestamp, self._duration = timestamp, 0
        if key != NO_KEY:
            self._duration += steps
            if self._duration > _LONGEST_DURATION:
                packets.append((False, self._timestamp, _PAYLOAD.pack(key, _LEVEL_SENT, _LONGEST_DURATION)))
                self._timestamp += _LONGEST_DURATION
                self._duration -= _LONGEST_DURATION
            packets.append((is_new, self._timestamp, _PAYLOAD.pack(key, _LEVEL_SENT, self._duration)))
        return packets
