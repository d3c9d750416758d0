"""The layout of the link's datagrams: a header, a body, and with a shared key a tag of 16 bytes."""

import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple

MAX_LINE_BYTES = 1200
POSITION_LIMIT = 1 << 62
TAG_BYTES = 16
MAGIC = b"VM\x01"  # with the version
# A HELLO of trunk format 3 starts with this, and then its flags, of which the lowest marks a dialler.
FORMAT_3_MAGIC = b"VM\x03"
IPV4_UDP_BYTES, IPV6_UDP_BYTES = 28, 48
HEADER = struct.Struct(">3sBQQQQ")
# A parity datagram is so much longer than the longest that it covers.
_PARITY_BYTES = 11


class DatagramKind(IntEnum):
    """The type field of a datagram. Within a call, the answerer adds 1 to each value."""

    DIAL = 0
    OFFER = 1
    LINE = 2
    PARITY = 4
    REPORT = 6
    DECLINE = 8


class Feature(IntFlag):
    """The capability flags in a handshake's position field. Versions up to 0.3 send 0 and ignore it."""

    TAKES_PARITY = 1
    ENCRYPTS = 2


class Header(NamedTuple):
    """The header of a datagram. `dialler` and `answerer` are the two random numbers that name the call."""

    magic: bytes
    kind: int
    dialler: int
    answerer: int
    sequence: int
    position: int


class Piece(NamedTuple):
    """What a LINE datagram carries. `position` counts line bytes."""

    position: int
    data: bytes


def line_bytes_within(mtu: int | None) -> int:
    """The most line bytes in a datagram, so that its parity too fits the MTU, on IPv6 and with a key."""
    if mtu is None:
        return MAX_LINE_BYTES
    return min(mtu - IPV6_UDP_BYTES - HEADER.size - TAG_BYTES - _PARITY_BYTES, MAX_LINE_BYTES)


def cut(data: bytes, most: int = MAX_LINE_BYTES) -> list[bytes]:
    """Split into as few parts as will fit. They are about equal, because parity is as long as the longest."""
    if len(data) <= most:
        return [data]
    size = -(-len(data) // -(-len(data) // most))
    return [data[start : start + size] for start in range(0, len(data), size)]
