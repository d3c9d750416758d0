"""Frames on a stream of bits or bytes: a sync word, a Golay-coded length, and a packet.

The receiver never holds a lock that it could lose. It looks for a header at every bit, and allows three wrong
bits in its forty. A false header costs nothing, since the packet's check fails and the search has gone on
meanwhile. So an error, a slip or a lost byte costs only the frames that it touches.
"""

import functools
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from vadmux.packet_trunk.link.block_code import LONGEST_PACKET_BYTES
from vadmux.units import Array

SYNC_WORD = 0xEB90
HEADER_BYTES, HEADER_BITS = 5, 40
# What a synchronous line carries between frames.
IDLE_BYTE = b"\x55"
_MOST_WRONG_BITS = 3
_GOLAY_GENERATOR = 0xC75
_SHIFTS = np.arange(8, 0, -1)


class Frame(NamedTuple):
    """A frame that the search has found, or a chance pattern that looks like one."""

    packet: bytes
    wrong_header_bits: int


class _Header(NamedTuple):
    first_bit: int
    length: int
    wrong_bits: int

    @property
    def end_bit(self) -> int:
        return self.first_bit + HEADER_BITS + 8 * self.length


def _golay_parity(message: int) -> int:
    """The 12 check bits of the extended Golay (24, 12) code."""
    remainder = message << 11
    for bit in range(22, 10, -1):
        if remainder >> bit & 1:
            remainder ^= _GOLAY_GENERATOR << bit - 11
    return remainder << 1 | (message.bit_count() + remainder.bit_count()) & 1


@functools.cache
def _golay_tables() -> tuple[Array, Array]:
    """The check bits of each message, and the error of each syndrome. Beyond three bits it is all ones."""
    parities = np.array([_golay_parity(message) for message in range(4096)])
    errors = np.full(4096, (1 << 24) - 1)
    for weight in range(_MOST_WRONG_BITS + 1):
        for bits in combinations(range(24), weight):
            error = sum(1 << bit for bit in bits)
            errors[parities[error >> 12] ^ error & 0xFFF] = error
    return parities, errors


def frame(packet: bytes) -> bytes:
    header = SYNC_WORD << 24 | len(packet) << 12 | _golay_parity(len(packet))
    return header.to_bytes(HEADER_BYTES) + packet


def _headers_in(data: bytes, first_bit: int) -> list[_Header]:
    """What looks like a header at each bit of `data`, but for those of its last five bytes."""
    values = np.frombuffer(data, np.uint8).astype(np.int64)
    windows = np.zeros(len(data) - HEADER_BYTES, np.int64)
    for byte in range(HEADER_BYTES + 1):
        windows = windows << 8 | values[byte : byte + len(windows)]
    words = (windows[:, None] >> _SHIFTS).ravel()
    wrong = np.bitwise_count(words >> 24 & 0xFFFF ^ SYNC_WORD)
    bits = np.flatnonzero(wrong <= _MOST_WRONG_BITS)
    parities, errors = _golay_tables()
    coded = words[bits] & 0xFFFFFF
    error = errors[parities[coded >> 12] ^ coded & 0xFFF]
    lengths, wrong = (coded ^ error) >> 12, wrong[bits] + np.bitwise_count(error)
    found = (wrong <= _MOST_WRONG_BITS) & (lengths > 0) & (lengths <= LONGEST_PACKET_BYTES)
    return list(
        map(_Header, (bits[found] + first_bit).tolist(), lengths[found].tolist(), wrong[found].tolist())
    )


class FrameFinder:
    """Finds the frames in a stream. It holds at most one frame's bytes."""

    def __init__(self) -> None:
        self._held = b""
        # These count from the start of the stream.
        self._first_byte = self._searched_bytes = self._claimed_bits = 0
        self._headers: list[_Header] = []

    def process(self, data: bytes, accept: Callable[[Frame], bool]) -> None:
        """Hand each frame to `accept` once it is whole. No frame that overlaps an accepted one follows."""
        self._held += data
        unsearched = self._held[self._searched_bytes - self._first_byte :]
        if len(unsearched) > HEADER_BYTES:
            self._headers += _headers_in(unsearched, 8 * self._searched_bytes)
            self._searched_bytes += len(unsearched) - HEADER_BYTES
        end_bit, waiting = 8 * (self._first_byte + len(self._held)), []
        for header in self._headers:
            if header.first_bit < self._claimed_bits:
                continue
            if header.end_bit > end_bit:
                waiting.append(header)
            elif accept(Frame(self._packet_after(header), header.wrong_bits)):
                # A slip in the last byte can bring the next header forward, and FEC may hide it.
                self._claimed_bits, waiting = header.end_bit - HEADER_BITS, []
        self._headers = waiting
        keep_from = waiting[0].first_bit // 8 if waiting else self._searched_bytes
        self._held, self._first_byte = self._held[keep_from - self._first_byte :], keep_from

    def _packet_after(self, header: _Header) -> bytes:
        byte, bit = divmod(header.first_bit + HEADER_BITS - 8 * self._first_byte, 8)
        if not bit:
            return self._held[byte : byte + header.length]
        shifted = int.from_bytes(self._held[byte : byte + header.length + 1]) >> 8 - bit
        return shifted.to_bytes(header.length + 1)[1:]
