"""One end of the link: a session on a UDP socket."""

import logging
import time

from vadmux.errors import VadmuxError, setting
from vadmux.link.session import Arrival, Refusal, Session
from vadmux.node.address import Address, is_loopback
from vadmux.node.udp import UdpSocket

log = logging.getLogger(__name__)

_KEY_TROUBLE_S = 2


class LinkSocket:
    """A link session on its socket."""

    def __init__(self, address: Address, dialler: bool, key: bytes | None, allow_no_key: bool) -> None:
        self.session = Session(dialler, key)
        self.socket = UdpSocket(address, listening=not dialler)
        self._warned_of_key = False
        if not (dialler or key or allow_no_key or is_loopback(self.socket.address.host)):
            self.socket.close()
            raise VadmuxError(
                f"{address} is open to the network: give a shared key with {setting('key')}, "
                f"or pass {setting('allow_no_key')}"
            )

    @property
    def connected(self) -> bool:
        return self.session.connected(time.perf_counter())

    @property
    def waiting_for(self) -> str | None:
        """What keeps it from being connected."""
        if self.connected:
            return None
        address = self.socket.address
        if time.perf_counter() - self.session.key_refused_at < _KEY_TROUBLE_S:
            return f"a peer with the same key at {address}; the one there has another, or none"
        return f"an answer from {address}" if self.session.dialler else f"a peer to dial {address}"

    async def run(self) -> None:
        if self.session.dialler:
            await self.socket.follow_name(lambda: self.connected)

    def receive(self, now: float) -> list[Arrival]:
        arrivals = [self.session.receive(datagram, source, now) for datagram, source in self.socket.read()]
        if not self._warned_of_key and self.session.refused[Refusal.KEY]:
            self._warned_of_key = True
            log.warning(
                "refusing datagrams on the link %s: the sender's key is not the same", self.socket.address
            )
        self._flush()
        return [arrival for arrival in arrivals if arrival]

    def send(self, data: bytes, now: float, missing: int = 0) -> None:
        self.session.send(data, now, missing)
        self.poll(now)

    def poll(self, now: float) -> None:
        self.session.poll(now)
        self._flush()

    def _flush(self) -> None:
        for datagram, to in self.session.outbox:
            self.socket.send(datagram, to)
        self.session.outbox.clear()
