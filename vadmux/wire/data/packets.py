"""Checked, whitened packets that fill whole slots.

A packet's length and check come last, so the receiver never waits on a header that may be false: at each
slot that looks like an end it looks back and checks. A missing or spurious slot costs one packet.
The whitening is keyed by the check, so neither user data nor a repeat makes a pattern on the line.
docs/data-channel.md gives the format.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from hashlib import shake_128
from random import Random
from typing import NamedTuple
from zlib import crc32

from vadmux.units import FRAME_BYTES, PAYLOAD_BITS

MAX_SLOTS = 32
TRAILER_BYTES = 6

_SLOT_DIGITS = PAYLOAD_BITS // 4
_PADDED = 0x20
# A slot's tag is the XOR of these two of its bytes. Most slots are passed over on their tag alone.
_CHECK_AT, _TAG_AT = 9, 13
_END_TAG, _IDLE_TAG = 0xA5, 0x5A
_IDLE_BATCH_SLOTS = 256


class PacketKind(IntEnum):
    DATA = 0
    ACK_AND_DATA = 1
    HELLO = 2
    ONE_WAY = 3


class Packet(NamedTuple):
    kind: int
    body: bytes
    seed: int


def capacity(slots: int) -> int:
    """The longest body that fits in this many slots."""
    return slots * PAYLOAD_BITS // 8 - TRAILER_BYTES


def slots_for(body_bytes: int) -> int:
    return -(-8 * (body_bytes + TRAILER_BYTES) // PAYLOAD_BITS)


def _xor(first: bytes, second: bytes) -> bytes:
    return (int.from_bytes(first) ^ int.from_bytes(second)).to_bytes(len(first))


def seal(kind: PacketKind, body: bytes, seed: int) -> bytes:
    """Make the slots of one packet. Only a receiver that starts its CRC from `seed` accepts it."""
    slots = slots_for(len(body))
    padding = capacity(slots) - len(body)
    plain = body + bytes([padding] * padding + [kind << 6 | (_PADDED if padding else 0) | slots - 1])
    check = crc32(plain, seed).to_bytes(4)
    # The key stream runs from the end backwards, so the length can be read before it is known.
    key = shake_128(check).digest(len(plain) + 1)[::-1]
    digits = (_xor(b"\0" + plain, key) + check + bytes([check[0] ^ _END_TAG])).hex()
    starts = range(len(digits) - slots * _SLOT_DIGITS, len(digits), _SLOT_DIGITS)
    return bytes.fromhex("0" + "0".join([digits[start : start + _SLOT_DIGITS] for start in starts]))


def _unseal(slots: bytes, last: int, first: int, seeds: Sequence[int]) -> tuple[Packet, int] | None:
    """The packet that ends in slot `last` and starts no earlier than slot `first`, and its length."""
    end = (last + 1) * FRAME_BYTES
    check = slots[end - 5 : end - 1]
    keys = shake_128(check)
    description = slots[end - TRAILER_BYTES] ^ keys.digest(1)[0]
    length = description % MAX_SLOTS + 1
    if length > last + 1 - first:
        return None
    digits = bytearray(slots[end - length * FRAME_BYTES : end].hex(), "ascii")
    del digits[:: 2 * FRAME_BYTES]
    whitened = bytes.fromhex(digits[length % 2 : -10].decode())
    plain = _xor(whitened, keys.digest(len(whitened))[::-1])
    for seed in seeds:
        if crc32(plain, seed) == int.from_bytes(check):
            padding = plain[-2] if description & _PADDED else 0
            return Packet(description >> 6, plain[: -1 - padding], seed), length
    return None


class PacketFinder:
    """Picks the intact packets out of slots. Its counts lag by up to one packet's length."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.seeds = seeds
        self.crc_failures = 0
        self.idle_slots = 0
        self._slots = b""

    def process(self, slots: bytes) -> Iterator[Packet]:
        """Take whole slots. `seeds` may be changed between the packets that come out."""
        searched = len(self._slots) // FRAME_BYTES
        slots = self._slots + slots
        tags = _xor(slots[_CHECK_AT::FRAME_BYTES], slots[_TAG_AT::FRAME_BYTES])
        unclaimed = 0
        while searched := tags.find(_END_TAG, searched) + 1:
            if found := _unseal(slots, searched - 1, unclaimed, self.seeds):
                packet, length = found
                self._count(tags[unclaimed : searched - length])
                unclaimed = searched
                yield packet
        kept = max(unclaimed, len(tags) - MAX_SLOTS + 1)
        self._count(tags[unclaimed:kept])
        self._slots = slots[kept * FRAME_BYTES :]

    def _count(self, tags: bytes) -> None:
        self.crc_failures += tags.count(_END_TAG)
        self.idle_slots += tags.count(_IDLE_TAG)


class IdleFill:
    """Random slots, tagged so that they never look like the end of a packet."""

    def __init__(self, seed: int) -> None:
        self._random = Random(seed)
        self._ready = bytearray()

    def take(self, slots: int) -> bytes:
        size = slots * FRAME_BYTES
        while len(self._ready) < size:
            batch = bytearray(self._random.randbytes(_IDLE_BATCH_SLOTS * FRAME_BYTES))
            tags = bytes([_IDLE_TAG]) * _IDLE_BATCH_SLOTS
            batch[_TAG_AT::FRAME_BYTES] = _xor(bytes(batch[_CHECK_AT::FRAME_BYTES]), tags)
            self._ready += batch
        taken = bytes(self._ready[:size])
        del self._ready[:size]
        return taken
