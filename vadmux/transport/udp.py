"""The line over UDP."""

import time

from vadmux.errors import VadmuxError, setting
from vadmux.link.complaints import peer_wanted, warnings_of
from vadmux.link.network import DatagramNetwork
from vadmux.link.relay import BURST_BYTES
from vadmux.link.session import Arrival, Session
from vadmux.transport.address import Address, address_at, is_loopback
from vadmux.transport.base import Transport, TransportStats
from vadmux.transport.udp_socket import UdpSocket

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
        # Room for all that a stall can leave waiting, and half as much again for parity.
        self.socket = UdpSocket(address, not session.dialler, bearers * BURST_BYTES * 3 // 2)
        if not (session.dialler or session.key or allow_no_key or is_loopback(self.socket.address.host)):
            self.socket.close()
            raise VadmuxError(
                f"{address} is open to the network: give a shared key with {setting('key')}, "
                f"or pass {setting('allow_no_key')}"
            )

    @property
    def address(self) -> Address:
        return self.socket.address

    @property
    def connected(self) -> bool:
        return self.session.connected(time.perf_counter())

    @property
    def waiting_for(self) -> str | None:
        return peer_wanted(self.session, self.socket.address, time.perf_counter())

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

    def send(self, data: bytes, now: float) -> None:
        self.session.send(data, now)
        self.poll(now)

    def stats(self, now: float) -> TransportStats:
        refused = {why.value: count for why, count in self.session.refused.items()}
        return TransportStats(self.session.stats(now), refused)

    def close(self) -> None:
        self.socket.close()

    def poll(self, now: float) -> None:
        """Let the session's timers run, and send what it has queued."""
        self.session.poll(now)
        outbox, self.session.outbox = self.session.outbox, []
        for datagram, to in self._network.carry(outbox, now) if self._network else outbox:
            self.socket.send(datagram, to)
        self.session.counters.unsent = self.socket.unsent
