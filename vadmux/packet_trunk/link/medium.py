"""What a packet costs on each kind of transport."""

from dataclasses import dataclass

from vadmux.link.datagram import IPV4_UDP_BYTES, IPV6_UDP_BYTES
from vadmux.packet_trunk.link import framing
from vadmux.packet_trunk.link.block_code import LONGEST_PACKET_BYTES

SYNC, UDP, SERIAL = TRANSPORTS = "sync", "udp", "serial"
# Every IPv6 path carries this much, and so does nearly every tunnel.
MTU = 1280
# One wrong bit loses a whole frame, so those of a wide stream are kept short.
_USUAL_FRAME_BYTES = 400


@dataclass(frozen=True)
class Medium:
    """A transport, as the link sees it: a bare bit stream, UDP datagrams, or a serial line's bytes."""

    transport: str = SYNC
    ipv6: bool = False
    mtu: int = MTU

    @property
    def has_datagrams(self) -> bool:
        return self.transport == UDP

    @property
    def bits_per_byte(self) -> int:
        """A serial line adds a start bit and a stop bit."""
        return 10 if self.transport == SERIAL else 8

    @property
    def header_bytes(self) -> int:
        """What goes before each packet: the IP and UDP headers, or a frame's sync word and length."""
        if self.has_datagrams:
            return IPV6_UDP_BYTES if self.ipv6 else IPV4_UDP_BYTES
        return framing.HEADER_BYTES

    @property
    def longest_packet_bytes(self) -> int:
        return (
            min(self.mtu - IPV6_UDP_BYTES, LONGEST_PACKET_BYTES)
            if self.has_datagrams
            else LONGEST_PACKET_BYTES
        )

    @property
    def usual_packet_bytes(self) -> int:
        """A period that is longer than this is sent as several packets."""
        return self.longest_packet_bytes if self.has_datagrams else _USUAL_FRAME_BYTES

    def byte_rate(self, kbps: float) -> float:
        return 1000 * kbps / self.bits_per_byte

    def kbps(self, byte_rate: float) -> float:
        return byte_rate * self.bits_per_byte / 1000
