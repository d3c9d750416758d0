"""Control words: who holds the bearers in a period, and some talkers' noise.

A word is a bitmap of the talkers, then its fields, then a CRC-32 that starts from the trunk's plan. It is cut
into Hamming (15, 11) blocks. Each word is complete in itself, so an error is forgotten at the next one; and a
word that fails its check is never acted on.
"""

import zlib
from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.trunk import plan as sizes
from vadmux.trunk.plan import BLOCK_BITS, BLOCK_MESSAGE_BITS, BLOCKS, CHECK_BITS, TrunkPlan
from vadmux.units import FRAME_BITS, PAYLOAD_BITS, Array, Bytes, Flags, Ints

# The fields: the bits of the data floor in force, a count of periods, and the noise of FIRST_TALKER onward.
FLOOR, TURN, FIRST_TALKER, NOISE = range(4)
HEADER_BITS = FRAME_BITS - PAYLOAD_BITS
_POLYNOMIAL = 0xEDB88320
# So that a dead line of zeros is not a run of perfect blocks.
_BLOCK_MASK = 0x2B4D


def _hamming_tables() -> tuple[Array, Array]:
    """A block is 11 bits of message and 4 of parity. A word that needed correcting has _CORRECTED added."""
    columns = [column for column in range(1, 16) if column.bit_count() > 1]
    messages = np.arange(1 << BLOCK_MESSAGE_BITS)
    parity = np.bitwise_xor.reduce([(messages >> bit & 1) * column for bit, column in enumerate(columns)])
    blocks = (messages << 4 | parity) ^ _BLOCK_MASK
    meanings = np.empty(1 << BLOCK_BITS, np.int16)
    meanings[blocks] = messages
    for bit in range(BLOCK_BITS):
        meanings[blocks ^ 1 << bit] = messages + _CORRECTED
    return blocks.astype(np.int16), meanings


_CORRECTED = 1 << BLOCK_MESSAGE_BITS
_BLOCK_OF, _MEANING_OF = _hamming_tables()


class WordFormat(NamedTuple):
    seed: int
    widths: Array
    # Room to work in: one word's bits, before Hamming's.
    bits: Bytes

    @classmethod
    def of(cls, plan: TrunkPlan) -> "WordFormat":
        widths = [
            sizes.FLOOR_BITS,
            sizes.TURN_BITS,
            plan.index_bits,
            *[sizes.NOISE_BITS] * plan.noise_entries,
        ]
        seed = zlib.crc32(f"{plan.talkers} {plan.bearers} {plan.bit_dropping:d}".encode())
        return cls(
            seed, np.array(widths), np.zeros(plan.control_frames * BLOCKS * BLOCK_MESSAGE_BITS, np.uint8)
        )


@inline
def bits_at(line: Bytes, first: int, count: int) -> int:
    """Up to 17 of them. The line needs two spare bytes at its end."""
    byte = first >> 3
    three = (0 | line[byte]) << 16 | line[byte + 1] << 8 | line[byte + 2]
    return three >> (24 - (first & 7) - count) & (1 << count) - 1


@inline
def _block_start(block: int) -> int:
    return block // BLOCKS * FRAME_BITS + HEADER_BITS + block % BLOCKS * BLOCK_BITS


@inline
def _number(bits: Bytes, first: int, width: int) -> int:
    value = 0
    for place in range(first, first + width):
        value = value << 1 | bits[place]
    return value


@inline
def _spell(bits: Bytes, first: int, width: int, value: int) -> None:
    for place in range(width):
        bits[first + place] = value >> (width - 1 - place) & 1


@inline
def _check(bits: Bytes, seed: int) -> int:
    check = seed
    for place in range(len(bits) - CHECK_BITS):
        check = check >> 1 ^ _POLYNOMIAL * ((check ^ bits[place]) & 1)
    return check


@bank_kernel
def write_words(seed: int, widths: Array, bits: Bytes, granted: Flags, fields: Ints, periods: Bytes) -> None:
    """Into the start of each row of `periods`, whose payload bits there must be 0."""
    for period in range(len(periods)):
        for talker in range(granted.shape[1]):
            bits[talker] = granted[period, talker]
        place = granted.shape[1]
        for field, width in enumerate(widths):
            _spell(bits, place, width, fields[period, field])
            place += width
        _spell(bits, len(bits) - CHECK_BITS, CHECK_BITS, _check(bits, seed))
        for block in range(len(bits) // BLOCK_MESSAGE_BITS):
            first = _block_start(block)
            three = _BLOCK_OF[_number(bits, block * BLOCK_MESSAGE_BITS, BLOCK_MESSAGE_BITS)] << (
                24 - BLOCK_BITS - (first & 7)
            )
            for byte in range(3):
                periods[period, (first >> 3) + byte] |= three >> (16 - 8 * byte) & 0xFF


@inline
def looks_like_word(line: Bytes, first: int) -> bool:
    """Five of the first frame's blocks are perfect. Chance passes this quick test once in 50,000."""
    corrected = 0
    for block in range(BLOCKS):
        corrected += _MEANING_OF[bits_at(line, first + _block_start(block), BLOCK_BITS)] >= _CORRECTED
        if corrected > 2:
            return False
    return True


@inline
def word_is_at(seed: int, bits: Bytes, line: Bytes, first: int) -> bool:
    """If so, `bits` holds it."""
    for block in range(len(bits) // BLOCK_MESSAGE_BITS):
        meaning = _MEANING_OF[bits_at(line, first + _block_start(block), BLOCK_BITS)]
        _spell(bits, block * BLOCK_MESSAGE_BITS, BLOCK_MESSAGE_BITS, meaning)
    return _check(bits, seed) == _number(bits, len(bits) - CHECK_BITS, CHECK_BITS)


@inline
def read_word(widths: Array, bits: Bytes, granted: Flags, fields: Ints) -> int:
    """Returns how many talkers hold a bearer."""
    holders, place = 0, len(granted)
    for talker in range(len(granted)):
        granted[talker] = bits[talker] > 0
        holders += bits[talker]
    for field, width in enumerate(widths):
        fields[field] = _number(bits, place, width)
        place += width
    return holders
