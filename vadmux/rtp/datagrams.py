"""RTP's header, and how datagrams are handed to a receiver: one buffer of bytes, and a record for each."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

from vadmux.jit import inline
from vadmux.rtp.formats import HEADER_BYTES, MS
from vadmux.units import Bytes

# One element of an array with named fields.
Record: TypeAlias = Any

SOURCE_BYTES = 28  # room for a sockaddr_in6
# `source` is only compared and handed back, so it may be in any form. `arrived_s` may be on any steady clock.
DATAGRAM = np.dtype(
    [
        ("channel", "i4"),
        ("offset", "i4"),
        ("size", "i4"),
        ("source", "u1", SOURCE_BYTES),
        ("arrived_s", "f8"),
    ],
    align=True,
)


class RtpDisposition(IntEnum):
    """What a datagram turned out to be."""

    AUDIO = 0  # or comfort noise
    EVENT = 1
    RTCP = 2
    NO_MEDIA = 3  # not RTP, or RTP with no payload: a keep-alive, perhaps
    UNKNOWN_TYPE = 4  # on a channel that hears nothing else
    IGNORED = 5  # from a second sender, or of an unknown type beside the audio


@inline
def number(packet: Bytes, start: int, size: int) -> int:
    """Read an unsigned big-endian number of `size` bytes."""
    value = 0
    for index in range(start, start + size):
        value = value << 8 | packet[index]
    return value


@inline
def is_rtcp(packet: Bytes) -> bool:
    return len(packet) >= 4 and packet[0] >> 6 == 2 and 192 <= packet[1] < 224


@inline
def payload_bounds(packet: Bytes) -> tuple[int, int]:
    """The payload's start and end, without CSRCs, extension or padding. It is empty if this is not RTP."""
    end = len(packet)
    if end <= HEADER_BYTES or packet[0] >> 6 != 2:
        return 0, 0
    start = HEADER_BYTES + 4 * (packet[0] & 0x0F)
    if packet[0] & 0x10:
        start = start + 4 + 4 * number(packet, start + 2, 2) if start + 4 <= end else end
    return start, max(start, end - packet[end - 1] if packet[0] & 0x20 else end)


@inline
def opus_steps(payload: Bytes) -> int:
    """An Opus packet's length in steps, by its first bytes (RFC 6716, 3.1). It is 0 if they are not valid."""
    configuration, frames = payload[0] >> 3, min(1 + (payload[0] & 3), 2)
    if payload[0] & 3 == 3:
        frames = payload[1] & 0x3F if len(payload) > 1 else 0
    if configuration < 12:  # SILK: 10, 20, 40 or 60 ms
        steps = min(10 * MS << (configuration & 3), 60 * MS)
    elif configuration < 16:  # hybrid: 10 or 20 ms
        steps = 10 * MS << (configuration & 1)
    else:  # CELT: 2.5, 5, 10 or 20 ms
        steps = 5 * MS // 2 << (configuration & 3)
    return int(frames * steps) if frames * steps <= 120 * MS else 0
