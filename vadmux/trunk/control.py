"""Control words: who holds the bearers in a period, and some talkers' noise.

A word is a bitmap of the talkers, then its fields, then a CRC-32 that starts from the trunk's plan. It is cut
into Hamming (15, 11) blocks. Each word is complete in itself, so an error is forgotten at the next one; and a
word that fails its check is never acted on.

A long word has two more fields, and then a bit for each holder that is set for a modem. Nothing but the start
of its CRC tells it from a plain one, so no bit that may be damaged says how to read a word.
"""

import zlib
from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.trunk.plan import (
    BASIC,
    BLOCK_BITS,
    BLOCK_MESSAGE_BITS,
    BLOCKS,
    CHECK_BITS,
    ERROR_RATE_BITS,
    EXTENDED,
    FLOOR_BITS,
    KINDS,
    NOISE_BITS,
    PARITY_BITS,
    TURN_BITS,
    TrunkPlan,
)
from vadmux.units import FRAME_BITS, PAYLOAD_BITS, Array, Bytes, Flags, Ints

# The fields: the kind of word, which takes no bits; the bits of the data floor in force; a count of periods;
# the strength of error correction, and the one asked for; and the noise of FIRST_TALKER onward.
KIND, FLOOR, TURN, PARITY, ERROR_RATE, FIRST_TALKER, NOISE = range(7)
NO_WORD = -1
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


class Words(NamedTuple):
    granted: Flags  # [period, talker]
    exempt: Flags  # [period, talker]: the holders that keep the full rate
    fields: Ints  # [period, field]


class WordFormat(NamedTuple):
    """Each is by the kind of word, but for the last two."""

    seeds: Array
    # In bits, before Hamming's are added.
    sizes: Array
    # [kind, field]. A field that a kind does not have is 0 wide.
    widths: Array
    noise_entries: Array
    # The most holders that a long word may name, by the number of modems.
    capacities: Array
    # Where a word's bits are spelt out, one in each byte.
    bits: Bytes

    @classmethod
    def of(cls, plan: TrunkPlan) -> "WordFormat":
        entries = np.array([plan.noise_entries(kind) for kind in KINDS])
        widths = np.zeros((len(KINDS), NOISE + entries[BASIC]), np.int64)
        widths[:, [FLOOR, TURN, FIRST_TALKER]] = FLOOR_BITS, TURN_BITS, plan.index_bits
        widths[EXTENDED, [PARITY, ERROR_RATE]] = PARITY_BITS, ERROR_RATE_BITS
        widths[:, NOISE:] = NOISE_BITS * (np.arange(entries[BASIC]) < entries[:, None])
        name = f"{plan.talkers} {plan.bearers} {plan.bit_dropping:d}"
        seeds = np.array([zlib.crc32(each.encode()) for each in (name, f"{name} long")])
        word_bits = np.array(plan.word_frames) * BLOCKS * BLOCK_MESSAGE_BITS
        capacities = np.array([plan.capacity_with(modems) for modems in range(plan.most_vbd + 1)])
        return cls(seeds, word_bits, widths, entries, capacities, np.zeros(word_bits[EXTENDED], np.uint8))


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
def _write_words(
    seeds: Array,
    sizes: Array,
    widths: Array,
    room: Bytes,
    granted: Flags,
    exempt: Flags,
    fields: Ints,
    periods: Bytes,
) -> None:
    for period in range(len(periods)):
        kind = fields[period, KIND]
        bits, place = room[: sizes[kind]], granted.shape[1]
        for talker in range(granted.shape[1]):
            bits[talker] = granted[period, talker]
        for field, width in enumerate(widths[kind]):
            _spell(bits, place, width, fields[period, field])
            place += width
        for talker in range(granted.shape[1] * (kind == EXTENDED)):
            bits[place] = exempt[period, talker]
            place += granted[period, talker]
        for spare in range(place, len(bits) - CHECK_BITS):
            bits[spare] = 0
        _spell(bits, len(bits) - CHECK_BITS, CHECK_BITS, _check(bits, seeds[kind]))
        for block in range(len(bits) // BLOCK_MESSAGE_BITS):
            first = _block_start(block)
            three = _BLOCK_OF[_number(bits, block * BLOCK_MESSAGE_BITS, BLOCK_MESSAGE_BITS)] << (
                24 - BLOCK_BITS - (first & 7)
            )
            for byte in range(3):
                periods[period, (first >> 3) + byte] |= three >> (16 - 8 * byte) & 0xFF


def write_words(layout: WordFormat, words: Words, periods: Bytes) -> None:
    """Into the start of each row of `periods`, whose payload bits there must be 0."""
    _write_words(layout.seeds, layout.sizes, layout.widths, layout.bits, *words, periods)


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
def word_at(seeds: Array, sizes: Array, bits: Bytes, line: Bytes, first: int) -> int:
    """Its kind, or NO_WORD. `bits` then holds it."""
    done = 0
    for kind in range(len(seeds)):
        size = sizes[kind]
        for block in range(done, size // BLOCK_MESSAGE_BITS):
            meaning = _MEANING_OF[bits_at(line, first + _block_start(block), BLOCK_BITS)]
            _spell(bits, block * BLOCK_MESSAGE_BITS, BLOCK_MESSAGE_BITS, meaning)
        done = size // BLOCK_MESSAGE_BITS
        if _check(bits[:size], seeds[kind]) == _number(bits, size - CHECK_BITS, CHECK_BITS):
            return kind
    return NO_WORD


@inline
def read_word(
    kind: int,
    widths: Array,
    capacity: int,
    capacities: Array,
    strength: int,
    bits: Bytes,
    granted: Flags,
    exempt: Flags,
    fields: Ints,
) -> bool:
    """Whether it can be acted on: its speech fits a period, and it names the strength that it came at."""
    holders, modems, place = 0, 0, len(granted)
    for talker in range(len(granted)):
        granted[talker] = bits[talker] > 0
        holders += bits[talker]
    for field, width in enumerate(widths[kind]):
        fields[field] = _number(bits, place, width)
        place += width
    fields[KIND] = kind
    if kind == BASIC or holders > capacity:
        return holders <= capacity
    for talker in range(len(granted)):
        exempt[talker] = granted[talker] and bits[place] > 0
        modems, place = modems + exempt[talker], place + granted[talker]
    return modems < len(capacities) and holders <= capacities[modems] and fields[PARITY] == strength
