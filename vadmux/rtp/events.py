"""Telephone events (RFC 4733): their payload, and the packets that report one channel's keys."""

import struct

from vadmux.codec.dtmf import NO_DIGIT

# The event, the end bit with the level in -dBm0, and the duration so far.
PAYLOAD = struct.Struct(">BBH")
END, LONGEST_DURATION = 0x80, 0xFFFF
_END_REPEATS, _LEVEL_SENT = 3, 10


class DtmfReporter:
    """Is told the key that is down at each audio packet, and gives the event packets that go with it."""

    def __init__(self) -> None:
        self._key, self._press = NO_DIGIT, 0
        self._timestamp = self._duration = self._ends_owed = 0

    @property
    def idle(self) -> bool:
        return self._key == NO_DIGIT

    def report(self, key: int, press: int, timestamp: int, steps: int) -> list[tuple[bool, int, bytes]]:
        """Each packet's marker bit, timestamp and payload. `press` tells one press from the next."""
        packets, is_new = [], key != NO_DIGIT and press != self._press
        if not self.idle and (key == NO_DIGIT or is_new):
            for _ in range(self._ends_owed if is_new else 1):
                packets.append(
                    (False, self._timestamp, PAYLOAD.pack(self._key, END | _LEVEL_SENT, self._duration))
                )
                self._ends_owed -= 1
            self._key = self._key if self._ends_owed else NO_DIGIT
        if is_new:
            self._key, self._press, self._ends_owed = key, press, _END_REPEATS
            self._timestamp, self._duration = timestamp, 0
        if key != NO_DIGIT:
            self._duration += steps
            if self._duration > LONGEST_DURATION:
                packets.append((False, self._timestamp, PAYLOAD.pack(key, _LEVEL_SENT, LONGEST_DURATION)))
                self._timestamp += LONGEST_DURATION
                self._duration -= LONGEST_DURATION
            packets.append((is_new, self._timestamp, PAYLOAD.pack(key, _LEVEL_SENT, self._duration)))
        return packets
