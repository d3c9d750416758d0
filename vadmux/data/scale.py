"""The data channel's sizes on one line and on a trunk."""

import math
from typing import NamedTuple


class Scale(NamedTuple):
    """The data channel's field widths, buffer sizes and timer pace for one width of line.

    The timers' gaps are written for one bearer, and are multiplied by `pace`.
    """

    serial_bits: int
    offset_bits: int
    window_bytes: int
    receive_buffer_bytes: int
    send_buffer_bytes: int
    pace: int = 1
    # With no answer for this many slots, packets may be too long ever to arrive, so their size is halved.
    halving_gap: int = 400
    # When its turn comes, a stream may send at least this much.
    shortest_turn_bytes: int = 96
    # The bound on the CPU's work, for each second of line time. A packet that is made alone counts twice.
    packets_per_s: float = math.inf


# Acknowledgements and credit wait for the far talker to pause, so these cover 20 s of sending or more.
ONE_LINE = Scale(12, 20, window_bytes=1 << 18, receive_buffer_bytes=1 << 17, send_buffer_bytes=1 << 15)


MAX_PACKETS_PER_S = 17_000
# Up to this many bearers cannot carry more packets than that, even of the smallest size.
_NARROW_BEARERS = 64


def trunk_scale(bearers: int) -> Scale:
    """The scale for a trunk.

    Its timers expect about a quarter of the bearers to be idle. Its `halving_gap` allows for all of them.
    """
    send_buffer_bytes = min(max(1 << 15, 2048 * bearers), 1 << 18)
    scale = Scale(14, 26, 1 << 21, 1 << 20, send_buffer_bytes, pace=-(-bearers // 4), halving_gap=1600)
    if bearers <= _NARROW_BEARERS:
        return scale
    # A turn is about a slot of every bearer.
    return scale._replace(shortest_turn_bytes=16 * bearers, packets_per_s=MAX_PACKETS_PER_S)
