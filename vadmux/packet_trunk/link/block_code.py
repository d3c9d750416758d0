"""Correction of bit errors: a packet is cut into words of even length, and each gets BCH parity.

Nothing on the line says which FEC level a packet has. The receiver tries the level that served last, and
then the others, until the packet's own check passes.
"""

import functools
import math
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

# The highest bit error rate that each FEC level is made for. Level 0 has no parity.
DESIGN_RATES = (0.0, 3e-4, 1.5e-3, 4e-3, 1e-2, 2e-2)
STRONGEST = len(DESIGN_RATES) - 1
# These two tables are part of the format. At its design rate, about one word in 1,000 has too many errors.
# For each level: the most message bytes in a word, and the errors corrected in a word of each eighth of that.
_MESSAGE_BYTES = (0, 123, 119, 112, 99, 83)
_CORRECTS = (
    (),
    (1, 2, 2, 2, 3, 3, 3, 3),
    (3, 4, 4, 4, 5, 5, 6, 6),
    (4, 5, 7, 8, 9, 10, 11, 12),
    (6, 9, 11, 14, 16, 18, 20, 22),
    (10, 14, 18, 22, 26, 29, 32, 36),
)
LONGEST_PACKET_BYTES = 1280


@functools.cache
def _words(level: int, size: int) -> tuple[tuple[int, int], ...]:
    """The message bytes of each word of a packet, and the errors that the word corrects."""
    most = _MESSAGE_BYTES[level]
    count = math.ceil(size / most)
    lengths = [(size + index) // count for index in range(count)]
    return tuple((length, _CORRECTS[level][(8 * length - 1) // most]) for length in lengths)


@functools.cache
def _coded_sizes(level: int) -> list[int]:
    """By packet size. Some have a byte or two of padding, so that no two sizes are coded to one length."""
    from vadmux.wire.fec import bch  # only when wanted, so that the other formats need not load it

    needed = (
        size + sum(bch.parity_bytes(t) for _, t in _words(level, size))
        for size in range(LONGEST_PACKET_BYTES + 1)
    )
    return list(accumulate(needed, lambda shorter, size: max(shorter + 1, size)))


def coded_size(level: int, size: int) -> int:
    """The bytes that a packet takes with its parity."""
    return _coded_sizes(level)[size] if level else size


def packet_size(level: int, coded: int) -> int:
    """The longest packet that fits in so many bytes with its parity."""
    if not level or coded <= 0:
        return max(coded, 0)
    return int(np.searchsorted(_coded_array(level), coded, "right")) - 1


@functools.cache
def _coded_array(level: int) -> np.ndarray:
    return np.array(_coded_sizes(level))


class BlockCode:
    """The BCH encoder and decoder of one end of a link."""

    def __init__(self) -> None:
        from vadmux.wire.fec import bch

        self._bch, self._tables = bch, bch.new_tables()

    def encode(self, level: int, packet: bytes) -> bytes:
        if not level:
            return packet
        coded, read, written = np.zeros(coded_size(level, len(packet)), np.uint8), 0, 0
        for length, t in _words(level, len(packet)):
            word = coded[written : written + length + self._bch.parity_bytes(t)]
            word[:length] = np.frombuffer(packet, np.uint8, length, read)
            self._bch.add_parity(self._tables, t, word)
            read, written = read + length, written + len(word)
        return coded.tobytes()

    def readings(self, coded: bytes, likeliest: int) -> Iterator[tuple[int, bytes, int]]:
        """Each packet that these bytes may be, with its FEC level and the bits that were corrected."""
        for level in sorted(range(STRONGEST + 1), key=lambda level: level != likeliest):
            if not level:
                yield level, coded, 0
            elif decoded := self._decode(level, coded):
                yield level, *decoded

    def _decode(self, level: int, coded: bytes) -> tuple[bytes, int] | None:
        size = packet_size(level, len(coded))
        if not size or coded_size(level, size) != len(coded):
            return None
        rest, messages, corrected = np.frombuffer(coded, np.uint8).copy(), [], 0
        for length, t in _words(level, size):
            word_bytes = length + self._bch.parity_bytes(t)
            if (errors := self._bch.correct(self._tables, t, t, rest[:word_bytes])) == self._bch.FAILED:
                return None
            messages.append(rest[:length].tobytes())
            rest, corrected = rest[word_bytes:], corrected + errors
        return b"".join(messages), corrected
