"""Telephone events (RFC 4733): their payload, and the packets that report one channel's DTMF digits."""

import struct

from vadmux.codec.dtmf import NO_DIGIT

# The event, the end bit with the level in -dBm0, and the duration so far.
PAYLOAD = struct.Struct(">BBH")
END, LONGEST_DURATION = 0x80, 0xFFFF
_END_REPEATS, _LEVEL_SENT = 3, 10


class DtmfReporter:
    """The source of one channel's event packets. It is told the current digit at each audio packet."""

    def __init__(self) -> None:
        self._code, self._count = NO_DIGIT, 0
        self._timestamp = self._duration = self._ends_owed = 0

    @property
    def idle(self) -> bool:
        return self._code == NO_DIGIT

    def report(self, code: int, count: int, timestamp: int, steps: int) -> list[tuple[bool, int, bytes]]:
        """The marker bit, timestamp and payload of each event packet to send now.

        `code` is the digit that is sounding. `count` rises with each new digit, so that a repeated one is
        seen.
        """
        packets, is_new = [], code != NO_DIGIT and count != self._count
        if not self.idle and (code == NO_DIGIT or is_new):
            for _ in range(self._ends_owed if is_new else 1):
                packets.append(
                    (False, self._timestamp, PAYLOAD.pack(self._code, END | _LEVEL_SENT, self._duration))
                )
                self._ends_owed -= 1
            self._code = self._code if self._ends_owed else NO_DIGIT
        if is_new:
            self._code, self._count, self._ends_owed = code, count, _END_REPEATS
            self._timestamp, self._duration = timestamp, 0
        if code != NO_DIGIT:
            self._duration += steps
            if self._duration > LONGEST_DURATION:
                packets.append((False, self._timestamp, PAYLOAD.pack(code, _LEVEL_SENT, LONGEST_DURATION)))
                self._timestamp += LONGEST_DURATION
                self._duration -= LONGEST_DURATION
            packets.append((is_new, self._timestamp, PAYLOAD.pack(code, _LEVEL_SENT, self._duration)))
        return packets
