"""Trunk format 3 on a transport. Its link does the handshake, keys and framing, so raw bytes move here."""

import math
from abc import abstractmethod
from dataclasses import replace

from vadmux.errors import setting
from vadmux.link.complaints import key_warnings, other_key_wanted
from vadmux.link.relay import BURST_BYTES
from vadmux.link.session import Arrival, DatagramRefusal
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.terminal import Sent
from vadmux.transport.address import Address, refuse_open_door
from vadmux.transport.base import Transport, TransportStats
from vadmux.transport.udp_socket import UdpSocket
from vadmux.transport.warnings import WarnOnce
from vadmux.transport.wire import WireMeter, is_ipv6
from vadmux.units import LINE_RATE

# A node sends at every tick, or every second one. With a longer gap than this, it has been held up.
_HELD_UP_S = 0.035


class PacketTransport(Transport):
    """What every transport of format 3 does: it keeps the node under its rate by the real clock.

    The terminal counts time in periods, so a node that catches up after a stall would send a burst. A leaky
    bucket at the allowed rate shows it that backlog, and it makes way.
    """

    def __init__(self, link: PacketLink, kind: str, most_byte_rate: float = math.inf) -> None:
        self.packet_link = self._link = link
        self._meter, self._warn_once = WireMeter(kind, link.medium.bits_per_byte), WarnOnce()
        self._most_byte_rate = most_byte_rate
        self._bucket = self._drained_at = 0.0

    @property
    def waiting_for(self) -> str | None:
        if self._link.connected:
            return None
        if self._link.met_wrong_key:
            return other_key_wanted(self._name)
        if self._link.hears_damage:
            advice = f"if the line has bit errors, give the far end {setting('fec')}"
            return f"a whole packet, since all that arrive are damaged; {advice}"
        return self._awaited

    @property
    def cost(self) -> str:
        medium = self._link.medium
        if medium.has_datagrams:
            counted = f"IPv{6 if medium.ipv6 else 4} and UDP headers"
        else:
            counted = "start and stop bits"
        return f"at most {medium.kbps(self._link.rate.ceiling):g} kbps on the wire, with {counted}"

    def note_read_late(self, seconds: float) -> None:
        self._link.read_late_s = seconds

    def backlog_bytes(self, now: float) -> float:
        byte_rate = min(self._link.rate.rate, self._most_byte_rate)
        elapsed_s = now - self._drained_at
        if self._drained_at and elapsed_s > _HELD_UP_S:
            self._link.rate.note_held_up(elapsed_s)
        self._bucket = max(self._bucket - byte_rate * elapsed_s, 0)
        self._drained_at = now
        return self._bucket

    def send(self, sent: Sent, now: float) -> None:
        size = self._write(sent)
        self.backlog_bytes(now)
        self._bucket += size
        self._meter.add(size, now)
        if sent.datagrams and not self._link.connected:
            link = self._link
            refused = link.refused[DatagramRefusal.KEY]
            for message in key_warnings(self._name, refused, link.terms.encrypt, link.key):
                self._warn_once(message)

    def stats(self, now: float) -> TransportStats:
        link, kbps = self._link, self._link.medium.kbps
        far_loss = link.rate.recent_loss if link.connected else 0
        wire = self._meter.stats(now, kbps(link.rate.ceiling), kbps(link.rate.rate), far_loss)
        return TransportStats(link.stats(), {why.value: count for why, count in link.refused.items()}, wire)

    @property
    def _name(self) -> object:
        """What messages call it."""
        return self.address

    @property
    @abstractmethod
    def _awaited(self) -> str:
        """What it is waiting for, while it has met no far end."""

    @abstractmethod
    def _write(self, sent: Sent) -> int:
        """Send, and return the bytes that this puts on the wire."""


class PacketUdpTransport(PacketTransport):
    """Format 3 on a UDP socket."""

    def __init__(self, address: Address, link: PacketLink, allow_no_key: bool) -> None:
        super().__init__(link, "udp")
        bearers = math.ceil(8 * link.rate.ceiling / LINE_RATE)
        self._socket = UdpSocket(address, not link.dialler, bearers * BURST_BYTES)
        if not (link.dialler or link.key or allow_no_key):
            refuse_open_door(address, self._socket.address, self._socket.close)

    @property
    def address(self) -> Address:
        return self._socket.address

    @property
    def size_advice(self) -> str:
        return self._socket.size_advice

    async def run(self) -> None:
        await self._socket.follow_name(lambda: self._link.connected)

    def receive(self, now: float) -> list[Arrival]:
        link, destination = self._link, self._socket.destination
        if not link.dialler:
            self._charge_headers_of(link.association.peer if link.association else None)
            return [Arrival(0, datagram, source) for datagram, source in self._socket.read()]
        self._charge_headers_of(destination[1] if destination else None)
        arrivals = []
        for datagram, source in self._socket.read():
            if self._socket.is_from_destination(source):
                arrivals.append(Arrival(0, datagram))
            else:
                link.refused[DatagramRefusal.STRANGER] += 1
        return arrivals

    def close(self) -> None:
        self._socket.close()

    @property
    def _awaited(self) -> str:
        if not self._link.dialler:
            return f"a peer to dial {self.address}"
        if self._link.association:
            return f"an answer from {self.address}"
        return f"an answer from {self.address}; vadmux 0.4 and older give none to {setting('line_kbps')}"

    def _write(self, sent: Sent) -> int:
        size = 0
        for datagram, to in sent.datagrams:
            if to or (self._link.dialler and self._socket.destination):
                self._socket.send(datagram, to)
                size += len(datagram) + self._link.medium.header_bytes
        self._link.counters.unsent = self._socket.unsent
        return size

    def _charge_headers_of(self, peer: object) -> None:
        if peer and is_ipv6(peer) != self._link.medium.ipv6:
            self._link.medium = replace(self._link.medium, ipv6=is_ipv6(peer))
