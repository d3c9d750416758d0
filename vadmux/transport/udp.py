"""One call, or a trunk of bearers, over UDP."""

import time

from vadmux.link.complaints import format_problem, peer_wanted, warnings_of
from vadmux.link.datagram import IPV4_UDP_BYTES, IPV6_UDP_BYTES
from vadmux.link.network import DatagramNetwork
from vadmux.link.relay import BURST_BYTES
from vadmux.link.session import Arrival, Session
from vadmux.link.wire_rate import wire_kbps
from vadmux.terminal import Sent
from vadmux.transport.address import Address, address_at, refuse_open_door
from vadmux.transport.base import Transport, TransportStats
from vadmux.transport.udp_socket import UdpSocket
from vadmux.transport.wire import WireMeter, is_ipv6
from vadmux.units import LINE_RATE

_REVIEW_S = 0.1


class UdpTransport(Transport):
    """One end of the link: a session on a UDP socket.

    What it sends passes through the simulated `network`, if there is one.
    """

    def __init__(
        self,
        address: Address,
        session: Session,
        bearers: int,
        allow_no_key: bool,
        network: DatagramNetwork | None = None,
    ) -> None:
        self.session, self._network, self._review_at = session, network, 0.0
        self._bearers, self._meter = bearers, WireMeter("udp")
        session.watch_for_congestion(bearers * LINE_RATE / 8)
        # Room for all that a stall can leave waiting, and half as much again for parity.
        self.socket = UdpSocket(address, not session.dialler, bearers * BURST_BYTES * 3 // 2)
        if not (session.dialler or session.key or allow_no_key):
            refuse_open_door(address, self.socket.address, self.socket.close)

    @property
    def address(self) -> Address:
        return self.socket.address

    @property
    def connected(self) -> bool:
        return self.session.connected(time.perf_counter())

    @property
    def waiting_for(self) -> str | None:
        if self.session.hears_only_short(now := time.perf_counter()) and (advice := self.size_advice):
            return f"line bits: only the far end's short datagrams arrive{advice}"
        return peer_wanted(self.session, self.socket.address, now)

    @property
    def size_advice(self) -> str:
        return self.socket.size_advice

    @property
    def problem(self) -> str | None:
        return format_problem(self.session, time.perf_counter())

    @property
    def cost(self) -> str:
        line_kbps = self._bearers * LINE_RATE / 1000
        parity = "; parity adds to that while datagrams are lost" * self.session.sends_parity
        return (
            f"up to {self._most_kbps:.0f} kbps on the wire, even in silence: {line_kbps:g} of line "
            f"and {self._most_kbps - line_kbps:.0f} of headers{parity}"
        )

    @property
    def _header_bytes(self) -> int:
        peer = self.session.call.peer if self.session.call else self.socket.address
        return IPV6_UDP_BYTES if is_ipv6(peer) else IPV4_UDP_BYTES

    @property
    def _most_kbps(self) -> float:
        """When it sends at every tick. A call with no live audio sends less often, and so fewer headers."""
        return wire_kbps(
            self._bearers, bool(self.session.key), self._header_bytes, self.session.most_line_bytes
        )

    async def run(self) -> None:
        await self.socket.follow_name(lambda: self.connected)

    def receive(self, now: float) -> list[Arrival]:
        for datagram, source in self.socket.read():
            self.session.receive(datagram, source, now)
        if now >= self._review_at:
            self._review_at = now + _REVIEW_S
            for message in warnings_of(self.session, self.socket.address, address_at):
                self.socket.warn_once(message)
        return self.session.arrivals(now)

    def send(self, sent: Sent, now: float) -> None:
        self.session.send(sent.line, now)
        self.poll(now)

    def stats(self, now: float) -> TransportStats:
        refused = {why.value: count for why, count in self.session.refused.items()}
        wire = self._meter.stats(now, self._most_kbps, self._most_kbps, self.session.far_loss(now))
        return TransportStats(self.session.stats(now), refused, wire)

    def close(self) -> None:
        self.socket.close()

    def poll(self, now: float) -> None:
        """Let the session's timers run, and send what it has queued."""
        self.session.poll(now)
        outbox, self.session.outbox = self.session.outbox, []
        self._meter.add(sum(len(each) for each, _ in outbox) + len(outbox) * self._header_bytes, now)
        for datagram, to in self._network.carry(outbox, now) if self._network else outbox:
            self.socket.send(datagram, to)
        self.session.counters.unsent = self.socket.unsent
