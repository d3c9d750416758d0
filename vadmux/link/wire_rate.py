"""What one call, or a trunk of bearers, costs on an IP network."""

import math

from vadmux.link.datagram import HEADER, IPV4_UDP_BYTES, MAX_LINE_BYTES, TAG_BYTES
from vadmux.units import FRAME_BYTES, FRAME_MS, TICK_FRAMES


def wire_kbps(
    bearers: int, keyed: bool, ip_udp_bytes: int = IPV4_UDP_BYTES, most_line_bytes: int = MAX_LINE_BYTES
) -> float:
    """The rate with every header, when datagrams go at every tick. It leaves out parity datagrams."""
    line_bytes = bearers * TICK_FRAMES * FRAME_BYTES
    each = ip_udp_bytes + HEADER.size + TAG_BYTES * keyed
    return 8 * (line_bytes + math.ceil(line_bytes / most_line_bytes) * each) / (TICK_FRAMES * FRAME_MS)
