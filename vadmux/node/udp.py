"""Non-blocking UDP sockets. Nodes read them once a tick, which costs less than waking for each datagram."""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress

from vadmux.node.address import Address, address_of, listen, preferred
from vadmux.units import Peer

log = logging.getLogger(__name__)

_MOST_AT_ONCE = 1000  # a flood must not hold up the clock
_LONGEST_DATAGRAM = 4096
_RESOLVE_EVERY_S = 1.0
_RECEIVE_BUFFER_BYTES = 1 << 20


class UdpSocket:
    """Either listens on an address, or sends to a name that may move or not exist yet."""

    def __init__(self, address: Address, listening: bool) -> None:
        self.address = address
        self._socket: socket.socket | None = None
        self._place: Peer = None
        self._on_readable: Callable[[], None] | None = None
        if listening:
            self._adopt(bound := listen(address, socket.SOCK_DGRAM))
            self.address = address_of(bound)

    @property
    def aim(self) -> tuple[socket.socket, Peer] | None:
        """The socket and the place that the name stands for, once it has been resolved."""
        return (self._socket, self._place) if self._socket and self._place else None

    def watch(self, on_readable: Callable[[], None]) -> None:
        self._on_readable = on_readable
        if self._socket:
            asyncio.get_running_loop().add_reader(self._socket.fileno(), on_readable)

    def read(self) -> Iterator[tuple[bytes, Peer]]:
        for _ in range(_MOST_AT_ONCE if self._socket else 0):
            assert self._socket
            try:
                yield self._socket.recvfrom(_LONGEST_DATAGRAM)
            except BlockingIOError:
                return
            except OSError:  # Windows reports here that an earlier datagram found nobody listening
                continue

    def send(self, datagram: bytes, to: Peer = None) -> None:
        """A datagram that cannot be sent is lost, like any other."""
        if self._socket:
            with suppress(OSError):
                self._socket.sendto(datagram, to or self._place)

    async def follow_name(self, settled: Callable[[], bool] = lambda: False) -> None:
        """Resolve the name again and again, unless all is well: a restarted container has a new address."""
        warned = False
        while True:
            try:
                if not settled():
                    loop = asyncio.get_running_loop()
                    self._aim(*preferred(await loop.getaddrinfo(*self.address, type=socket.SOCK_DGRAM)))
            except (OSError, ValueError) as error:
                if not warned:
                    log.warning("cannot reach %s (%s); still trying", self.address, error)
                warned = True
            await asyncio.sleep(_RESOLVE_EVERY_S)

    def close(self) -> None:
        if self._socket:
            if self._on_readable:
                asyncio.get_running_loop().remove_reader(self._socket.fileno())
            self._socket.close()
        self._socket = self._place = None

    def _aim(self, family: socket.AddressFamily, place: Peer) -> None:
        if place == self._place:
            return
        # The socket itself stays unconnected: a connected one reports a closed port as an error, after
        # which uvloop stops watching it. It binds only the interface that leads to the peer.
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(place)
            local_host = probe.getsockname()[0]
        self.close()
        self._adopt(listen(Address(local_host, 0), socket.SOCK_DGRAM))
        self._place = place

    def _adopt(self, opened: socket.socket) -> None:
        self._socket = opened
        with suppress(OSError):
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        if self._on_readable:
            self.watch(self._on_readable)
