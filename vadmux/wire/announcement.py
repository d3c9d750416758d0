"""Announcement frames, in which one end of a trunk states its size until it hears an end that agrees.

They are data frames, so a receiver of one call plays nothing. After the header and four zero bits come a
fixed pattern (4 bytes) and a frame counter (1). Then come the talkers (2), the bearers (2), whether bit
dropping is on (1), and the low 3 bytes of the CRC-32 of those 5 bytes. The last 8 bytes are XORed with
SHAKE-128 of the counter, so that the frames vary.
"""

import struct
from hashlib import shake_128
from typing import NamedTuple
from zlib import crc32

from vadmux.errors import setting
from vadmux.units import FRAME_BYTES
from vadmux.wire.frame import DATA_HEADER

# It has no two ones in a row, so nothing in it looks like the sync pattern.
_PATTERN = bytes.fromhex("524924a4")
_FIELDS = struct.Struct(">HH?")
_SEARCHED_BYTES = 5 * FRAME_BYTES


class Announcement(NamedTuple):
    """The settings of a trunk that its two ends must agree on."""

    talkers: int
    bearers: int
    bit_dropping: bool

    def __str__(self) -> str:
        sizes = f"{setting('talkers', self.talkers)} {setting('bearers', self.bearers)}"
        return f"{sizes} {setting('bit_dropping')}" if self.bit_dropping else sizes

    def frames(self, count: int) -> bytes:
        fields = _FIELDS.pack(*self)
        start, checked = bytes([DATA_HEADER]) + _PATTERN, fields + _check(fields)
        return b"".join(start + bytes([turn % 256]) + _whitened(checked, turn % 256) for turn in range(count))


def _check(fields: bytes) -> bytes:
    return crc32(fields).to_bytes(4)[1:]


def _whitened(data: bytes, turn: int) -> bytes:
    return bytes(a ^ b for a, b in zip(data, shake_128(bytes([turn])).digest(len(data)), strict=True))


def find_announcement(line: bytes) -> Announcement | None:
    """Return an announcement from the last five frames' worth of `line`, at any bit offset, or None."""
    line = line[-_SEARCHED_BYTES:]
    for shift in range(8):
        for after in (int.from_bytes(line) >> shift).to_bytes(len(line)).split(_PATTERN)[1:]:
            if len(after) > 8:
                checked = _whitened(after[1:9], after[0])
                if checked[_FIELDS.size :] == _check(checked[: _FIELDS.size]):
                    return Announcement(*_FIELDS.unpack_from(checked))
    return None
