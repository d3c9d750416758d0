"""What the data channel reads in the headers of IPv4 and IPv6 packets."""

from typing import NamedTuple

# The longest packet that is carried, which is a jumbo frame's.
MAX_PACKET_BYTES = 9000

_IPV4_BYTES, _IPV6_BYTES = 20, 40
_TCP = 6
# TCP, UDP, DCCP, SCTP and UDP-Lite all start with the two ports.
_HAVE_PORTS = frozenset({_TCP, 17, 33, 132, 136})
# The header of UDP, ICMP or ESP.
_SHORT_HEADER_BYTES = 8
_TCP_DATA_OFFSET_AT = 12
_FRAGMENT_BITS = 0x3FFF
_ECN_BITS = 0b11


class Headers(NamedTuple):
    """A packet's flow (its protocol, addresses and ports), and the length of its IP and transport headers."""

    flow: bytes
    size: int


def read_headers(packet: bytes) -> Headers | None:
    """None if this is not an IP packet. Fragments, and IPv6 with extension headers, have no ports."""
    version = packet[0] >> 4 if packet else 0
    if version == 4 and len(packet) >= _IPV4_BYTES:
        start, protocol, addresses = 4 * (packet[0] & 0x0F), packet[9], packet[12:20]
        if not _IPV4_BYTES <= start <= len(packet):
            return None
        if int.from_bytes(packet[6:8]) & _FRAGMENT_BITS:
            return Headers(bytes([protocol]) + addresses, start)
    elif version == 6 and len(packet) >= _IPV6_BYTES:
        start, protocol, addresses = _IPV6_BYTES, packet[6], packet[8:40]
    else:
        return None
    ports = packet[start : start + 4] if protocol in _HAVE_PORTS else b""
    size = start + _SHORT_HEADER_BYTES
    if protocol == _TCP and len(packet) > start + _TCP_DATA_OFFSET_AT:
        size = start + 4 * (packet[start + _TCP_DATA_OFFSET_AT] >> 4)
    return Headers(bytes([protocol]) + addresses + ports, min(size, len(packet)))


def mark_congestion(packet: bytes) -> bytes | None:
    """The packet with ECN's "congestion experienced" mark (RFC 3168), or None if it is not ECN-capable."""
    is_ipv4 = packet[0] >> 4 == 4
    bits = _ECN_BITS if is_ipv4 else _ECN_BITS << 4
    if not packet[1] & bits:
        return None
    marked = bytearray(packet)
    marked[1] |= bits
    if is_ipv4:
        # The header's checksum is updated as in RFC 1624, so that a wrong one stays wrong.
        total = (int.from_bytes(packet[10:12]) ^ 0xFFFF) + marked[1] - packet[1]
        marked[10:12] = (((total & 0xFFFF) + (total >> 16)) ^ 0xFFFF).to_bytes(2)
    return bytes(marked)
