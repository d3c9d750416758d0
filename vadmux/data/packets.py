"""The data channel's packets, which fill whole slots. Each has a CRC, and is whitened (scrambled).

A packet's length and check come last, so the receiver never waits on a header that may be false: at each
slot that looks like an end it looks back and checks. A missing or spurious slot costs one packet.
The whitening is keyed by the check, so neither user data nor a repeat makes a pattern on the line.
docs/formats/data-channel.md gives the format.
A trunk has a hundred packets in a tick, so they are handled together.
"""

import re
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cache
from hashlib import shake_128
from random import Random
from typing import NamedTuple
from zlib import crc32

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.units import FRAME_BYTES, PAYLOAD_BITS, Bytes

MAX_SLOTS = 32
TRAILER_BYTES = 6

# The check and the tag are not whitened.
_CLEAR_BYTES = 5
_ROW_BYTES = MAX_SLOTS * PAYLOAD_BITS // 8
_LONGEST_KEY = _ROW_BYTES - _CLEAR_BYTES
# Two slots hold 27 whole bytes. The first slot's are shifted by half a byte, and one byte straddles the two.
_PAIR_BYTES = 2 * PAYLOAD_BITS // 8
_PADDED = 0x20
# A slot's tag is the XOR of these two of its bytes. The receiver rules out most slots by their tag alone.
_CHECK_AT, _TAG_AT = 9, 13
_END_TAG, _IDLE_TAG = 0xA5, 0x5A
_ENDS = re.compile(bytes([_END_TAG]))
_IDLE_BATCH_BYTES = 1024 * FRAME_BYTES


class PacketKind(IntEnum):
    """The two bits of a packet that say what its body holds."""

    DATA = 0
    ACK_AND_DATA = 1
    HELLO = 2
    ONE_WAY = 3
    # Its CRC seed tells it from ONE_WAY. A node with no signalling channel ignores it.
    SIGNALLING = 3


class Packet(NamedTuple):
    """A packet before encoding or after decoding. `seed` is the value that its CRC starts from."""

    kind: int
    body: bytes
    seed: int


def capacity(slots: int) -> int:
    """The longest body that fits in this many slots."""
    return slots * PAYLOAD_BITS // 8 - TRAILER_BYTES


def slots_for(body_bytes: int) -> int:
    return -(-8 * (body_bytes + TRAILER_BYTES) // PAYLOAD_BITS)


def is_idle(slot: bytes) -> bool:
    """Whether a slot has the tag of an idle one. One in 256 of a packet's slots has it too, by chance."""
    return slot[_CHECK_AT] ^ slot[_TAG_AT] == _IDLE_TAG


def _array(data: bytes | bytearray) -> Bytes:
    return np.frombuffer(data, np.uint8)


def _xor(first: bytes, second: bytes) -> bytes:
    return (int.from_bytes(first) ^ int.from_bytes(second)).to_bytes(len(first))


@inline
def join_slot(frame: Bytes, target: Bytes, mid_byte: int) -> None:
    """Copy a frame's 108 bits to a run of slots, every other one of which starts in the middle of a byte."""
    if mid_byte:
        target[0] |= frame[0] & 0x0F
        for byte in range(1, FRAME_BYTES):
            target[byte] = frame[byte]
    else:
        for byte in range(FRAME_BYTES - 1):
            target[byte] = frame[byte] << 4 | frame[byte + 1] >> 4
        target[FRAME_BYTES - 1] = frame[FRAME_BYTES - 1] << 4


@inline
def _whiten(data: Bytes, key: Bytes) -> None:
    """The key stream runs from the end backwards, so the length can be read before it is known."""
    for index in range(len(data)):
        data[index] ^= key[np.uint64(len(data) - 1 - index)]


@bank_kernel
def _whiten_into_slots(lengths: Bytes, packets: Bytes, keys: Bytes, slots: Bytes) -> None:
    """Lengths are in slots. A packet of odd length has a spare byte in front, of which half is sent."""
    for length in lengths:
        size = (length * _PAIR_BYTES + 1) // 2
        _whiten(packets[: size - _CLEAR_BYTES], keys)
        for slot in range(length):
            source, target = packets[(slot * _PAIR_BYTES + length % 2) // 2 :], slots[slot * FRAME_BYTES :]
            if (length - slot) % 2:
                target[0] = source[0] & 0x0F
                for byte in range(1, FRAME_BYTES):
                    target[byte] = source[byte]
            else:
                target[0] = source[0] >> 4
                for byte in range(1, FRAME_BYTES):
                    target[byte] = source[byte - 1] << 4 | source[byte] >> 4
        packets, keys, slots = packets[size:], keys[size - _CLEAR_BYTES :], slots[length * FRAME_BYTES :]


def encode_packets(packets: Sequence[Packet]) -> bytearray:
    """The slots of packets in a row. Only a receiver that starts its CRC from a packet's seed accepts it."""
    lengths, keys = bytearray(), []
    parts: list[bytes] = []
    for kind, body, seed in packets:
        length, spare, ending = _layout(kind, len(body))
        check = crc32(ending, crc32(body, seed))
        clear = (check << 8 | check >> 24 ^ _END_TAG).to_bytes(_CLEAR_BYTES)
        lengths.append(length)
        parts += spare, body, ending, clear
        keys.append(shake_128(clear[:-1]).digest(len(spare) + len(body) + len(ending)))
    slots = bytearray(sum(lengths) * FRAME_BYTES)
    _whiten_into_slots(
        _array(lengths), _array(bytearray().join(parts)), _array(b"".join(keys)), _array(slots)
    )
    return slots


def encode_packet(kind: PacketKind, body: bytes, seed: int) -> bytes:
    """The slots of one packet."""
    return bytes(encode_packets([Packet(kind, body, seed)]))


@cache
def _layout(kind: int, body_bytes: int) -> tuple[int, bytes, bytes]:
    """A packet's slots, any spare byte, and the padding and description that follow its body."""
    slots = slots_for(body_bytes)
    padding = capacity(slots) - body_bytes
    description = kind << 6 | (_PADDED if padding else 0) | slots - 1
    return slots, bytes(slots % 2), bytes([padding] * padding + [description])


@bank_kernel
def _unwhiten_from_slots(slots: Bytes, first: int, keys: Bytes, lengths: Bytes, plains: Bytes) -> None:
    """Read back from each slot that is tagged as an end, from `first` on. Each has _LONGEST_KEY bytes of
    `keys` and _ROW_BYTES of `plains`. Its length is 0 if it would start before the slots do.
    """
    end = first
    for index in range(len(lengths)):
        while slots[end * FRAME_BYTES + _CHECK_AT] ^ slots[end * FRAME_BYTES + _TAG_AT] != _END_TAG:
            end += 1
        end += 1
        key, plain = keys[index * _LONGEST_KEY :], plains[index * _ROW_BYTES :]
        length = (slots[end * FRAME_BYTES - TRAILER_BYTES] ^ key[0]) % MAX_SLOTS + 1
        lengths[index] = length = length if length <= end else 0
        for slot in range(length):
            source = slots[(end - length + slot) * FRAME_BYTES :]
            target = plain[(slot * _PAIR_BYTES + length % 2) // 2 :]
            join_slot(source, target, (length - slot) % 2)
        if length:
            _whiten(plain[length % 2 : (length * _PAIR_BYTES + 1) // 2 - _CLEAR_BYTES], key)


def _candidates(slots: bytes, tags: bytes, first: int) -> Iterator[tuple[int, int, int, bytes]]:
    """What may be packets that end in slot `first` or later: the slots where each starts and ends, its check,
    and the bytes that the check should cover.
    """
    ends = [found.end() for found in _ENDS.finditer(tags, first)]
    if not ends:
        return
    checks = [slots[end * FRAME_BYTES - _CLEAR_BYTES : end * FRAME_BYTES - 1] for end in ends]
    keys = b"".join([shake_128(check).digest(_LONGEST_KEY) for check in checks])
    lengths, rows = bytearray(len(ends)), bytearray(len(ends) * _ROW_BYTES)
    _unwhiten_from_slots(_array(slots), first, _array(keys), _array(lengths), _array(rows))
    plains = bytes(rows)
    for end, length, check, row in zip(ends, lengths, checks, range(0, len(rows), _ROW_BYTES), strict=True):
        if length:
            plain = plains[row + length % 2 : row + (length * _PAIR_BYTES + 1) // 2 - _CLEAR_BYTES]
            yield end - length, end, int.from_bytes(check), plain


class PacketFinder:
    """The receiver that finds the intact packets in slots. Its counts lag by up to one packet's length."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.seeds = seeds
        self.crc_failures = 0
        self.idle_slots = 0
        self._slots = b""

    def process(self, slots: bytes) -> Iterator[Packet]:
        """Take whole slots. `seeds` may be changed between the packets that come out."""
        searched = len(self._slots) // FRAME_BYTES
        slots = self._slots + slots
        tags, unclaimed = _xor(slots[_CHECK_AT::FRAME_BYTES], slots[_TAG_AT::FRAME_BYTES]), 0
        for start, end, check, plain in _candidates(slots, tags, searched):
            for seed in self.seeds if start >= unclaimed else ():
                if crc32(plain, seed) == check:
                    if start > unclaimed:
                        self._count(tags[unclaimed:start])
                    unclaimed, padding = end, plain[-2] if plain[-1] & _PADDED else 0
                    yield Packet(plain[-1] >> 6, plain[: -1 - padding], seed)
                    break
        kept = max(unclaimed, len(tags) - MAX_SLOTS + 1)
        self._count(tags[unclaimed:kept])
        self._slots = slots[kept * FRAME_BYTES :]

    def _count(self, tags: bytes) -> None:
        self.crc_failures += tags.count(_END_TAG)
        self.idle_slots += tags.count(_IDLE_TAG)


class IdleFill:
    """The source of idle slots. They are random, but tagged so that none looks like the end of a packet."""

    def __init__(self, seed: int) -> None:
        # The bits are those of Python's own generator with this seed. NumPy makes them faster.
        *key, position = Random(seed).getstate()[1]
        self._random = np.random.MT19937(0)
        self._random.state = {
            "bit_generator": "MT19937",
            "state": {"key": np.array(key, np.uint32), "pos": position},
        }
        self._ready = bytearray()

    def take(self, slots: int) -> bytes:
        size = slots * FRAME_BYTES
        if len(self._ready) < size:
            batches = -(-(size - len(self._ready)) // _IDLE_BATCH_BYTES)
            batch = self._random.random_raw(batches * _IDLE_BATCH_BYTES // 4).astype("<u4").view(np.uint8)
            batch[_TAG_AT::FRAME_BYTES] = batch[_CHECK_AT::FRAME_BYTES] ^ _IDLE_TAG
            self._ready += batch.data
        taken = bytes(self._ready[:size])
        del self._ready[:size]
        return taken
