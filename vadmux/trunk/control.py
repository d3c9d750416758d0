"""Assignment messages: who holds the bearers in a period, and some talkers' noise levels.

A message is a bitmap of the talkers, then its fields, then a CRC-32 whose seed depends on the trunk's plan.
It is cut into Hamming (15, 11) blocks. Each message is complete in itself, so an error is forgotten at the
next one. A message that fails its CRC is never acted on.

An extended message has two more fields, and then a bit for each holder of a bearer, which is set for
voice-band data (VBD). Only the seed of its CRC tells it from a basic message, so no bit that may be damaged
says how to read a message.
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

# The fields: the kind of message, which takes no bits; the bits of the data floor in force; a count of
# periods; the FEC level in use, and the one asked for; and the noise of FIRST_TALKER onward.
KIND, FLOOR, TURN, PARITY, ERROR_RATE, FIRST_TALKER, NOISE = range(7)
NO_MESSAGE = -1
HEADER_BITS = FRAME_BITS - PAYLOAD_BITS
_POLYNOMIAL = 0xEDB88320
# Each block is XORed with this, so that a dead line of zeros is not a run of valid blocks.
_BLOCK_MASK = 0x2B4D


def _hamming_tables() -> tuple[Array, Array]:
    """The encoding and decoding tables, for blocks of 11 message bits and 4 parity bits.

    A decoded value has _CORRECTED added if its block had an error.
    """
    columns = [column for column in range(1, 16) if column.bit_count() > 1]
    messages = np.arange(1 << BLOCK_MESSAGE_BITS)
    parity = np.bitwise_xor.reduce([(messages >> bit & 1) * column for bit, column in enumerate(columns)])
    blocks = (messages << 4 | parity) ^ _BLOCK_MASK
    decoded = np.empty(1 << BLOCK_BITS, np.int16)
    decoded[blocks] = messages
    for bit in range(BLOCK_BITS):
        decoded[blocks ^ 1 << bit] = messages + _CORRECTED
    return blocks.astype(np.int16), decoded


_CORRECTED = 1 << BLOCK_MESSAGE_BITS
_BLOCK_OF, _DECODED = _hamming_tables()


class AssignmentMessages(NamedTuple):
    """The contents of the assignment messages of a run of periods."""

    granted: Flags  # [period, talker]
    exempt: Flags  # [period, talker]: the holders that keep the full rate
    fields: Ints  # [period, field]


class MessageFormat(NamedTuple):
    """The layout of a trunk's assignment messages.

    Each field but the last two is indexed by the kind of message.
    """

    seeds: Array
    # The size in bits, without the Hamming parity.
    sizes: Array
    # [kind, field]. A field that a kind does not have is 0 wide.
    widths: Array
    noise_entries: Array
    # The most holders that an extended message may name, by the number of VBD channels.
    capacities: Array
    # Scratch space for one message, with one bit in each byte.
    bits: Bytes

    @classmethod
    def of(cls, plan: TrunkPlan) -> "MessageFormat":
        entries = np.array([plan.noise_entries(kind) for kind in KINDS])
        widths = np.zeros((len(KINDS), NOISE + entries[BASIC]), np.int64)
        widths[:, [FLOOR, TURN, FIRST_TALKER]] = FLOOR_BITS, TURN_BITS, plan.index_bits
        widths[EXTENDED, [PARITY, ERROR_RATE]] = PARITY_BITS, ERROR_RATE_BITS
        widths[:, NOISE:] = NOISE_BITS * (np.arange(entries[BASIC]) < entries[:, None])
        name = f"{plan.talkers} {plan.bearers} {plan.bit_dropping:d}"
        seeds = np.array([zlib.crc32(each.encode()) for each in (name, f"{name} long")])
        message_bits = np.array(plan.word_frames) * BLOCKS * BLOCK_MESSAGE_BITS
        capacities = np.array([plan.capacity_with(vbd) for vbd in range(plan.most_vbd + 1)])
        return cls(
            seeds, message_bits, widths, entries, capacities, np.zeros(message_bits[EXTENDED], np.uint8)
        )


@inline
def bits_at(line: Bytes, first: int, count: int) -> int:
    """Read up to 17 bits, from bit `first`. The line needs two spare bytes at its end."""
    byte = first >> 3
    three = (0 | line[byte]) << 16 | line[byte + 1] << 8 | line[byte + 2]
    return three >> (24 - (first & 7) - count) & (1 << count) - 1


@inline
def _block_start(block: int) -> int:
    return block // BLOCKS * FRAME_BITS + HEADER_BITS + block % BLOCKS * BLOCK_BITS


@inline
def _number(bits: Bytes, first: int, width: int) -> int:
    value = 0
    for position in range(first, first + width):
        value = value << 1 | bits[position]
    return value


@inline
def _put_number(bits: Bytes, first: int, width: int, value: int) -> None:
    for position in range(width):
        bits[first + position] = value >> (width - 1 - position) & 1


@inline
def _check(bits: Bytes, seed: int) -> int:
    check = seed
    for position in range(len(bits) - CHECK_BITS):
        check = check >> 1 ^ _POLYNOMIAL * ((check ^ bits[position]) & 1)
    return check


@bank_kernel
def _write_messages(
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
        bits, position = room[: sizes[kind]], granted.shape[1]
        for talker in range(granted.shape[1]):
            bits[talker] = granted[period, talker]
        for field, width in enumerate(widths[kind]):
            _put_number(bits, position, width, fields[period, field])
            position += width
        for talker in range(granted.shape[1] * (kind == EXTENDED)):
            bits[position] = exempt[period, talker]
            position += granted[period, talker]
        for spare in range(position, len(bits) - CHECK_BITS):
            bits[spare] = 0
        _put_number(bits, len(bits) - CHECK_BITS, CHECK_BITS, _check(bits, seeds[kind]))
        for block in range(len(bits) // BLOCK_MESSAGE_BITS):
            first = _block_start(block)
            three = _BLOCK_OF[_number(bits, block * BLOCK_MESSAGE_BITS, BLOCK_MESSAGE_BITS)] << (
                24 - BLOCK_BITS - (first & 7)
            )
            for byte in range(3):
                periods[period, (first >> 3) + byte] |= three >> (16 - 8 * byte) & 0xFF


def write_messages(layout: MessageFormat, messages: AssignmentMessages, periods: Bytes) -> None:
    """Encode a message into the start of each row of `periods`, whose payload bits there must be 0."""
    _write_messages(layout.seeds, layout.sizes, layout.widths, layout.bits, *messages, periods)


@inline
def looks_like_message(line: Bytes, first: int) -> bool:
    """Whether five of the first frame's blocks have no error. Random bits pass this once in 50,000."""
    corrected = 0
    for block in range(BLOCKS):
        corrected += _DECODED[bits_at(line, first + _block_start(block), BLOCK_BITS)] >= _CORRECTED
        if corrected > 2:
            return False
    return True


@inline
def message_at(seeds: Array, sizes: Array, bits: Bytes, line: Bytes, first: int) -> int:
    """The kind of the message that starts at bit `first`, or NO_MESSAGE. `bits` then holds the message."""
    done = 0
    for kind in range(len(seeds)):
        size = sizes[kind]
        for block in range(done, size // BLOCK_MESSAGE_BITS):
            decoded = _DECODED[bits_at(line, first + _block_start(block), BLOCK_BITS)]
            _put_number(bits, block * BLOCK_MESSAGE_BITS, BLOCK_MESSAGE_BITS, decoded)
        done = size // BLOCK_MESSAGE_BITS
        if _check(bits[:size], seeds[kind]) == _number(bits, size - CHECK_BITS, CHECK_BITS):
            return kind
    return NO_MESSAGE


@inline
def read_message(
    kind: int,
    widths: Array,
    capacity: int,
    capacities: Array,
    fec_level: int,
    bits: Bytes,
    granted: Flags,
    exempt: Flags,
    fields: Ints,
) -> bool:
    """Unpack the message in `bits`, and return whether it can be acted on.

    Its speech must fit a period, and an extended message must name the FEC level at which it arrived.
    """
    holders, vbd, position = 0, 0, len(granted)
    for talker in range(len(granted)):
        granted[talker] = bits[talker] > 0
        holders += bits[talker]
    for field, width in enumerate(widths[kind]):
        fields[field] = _number(bits, position, width)
        position += width
    fields[KIND] = kind
    if kind == BASIC or holders > capacity:
        return holders <= capacity
    for talker in range(len(granted)):
        exempt[talker] = granted[talker] and bits[position] > 0
        vbd, position = vbd + exempt[talker], position + granted[talker]
    return vbd < len(capacities) and holders <= capacities[vbd] and fields[PARITY] == fec_level
