"""Non-blocking UDP sockets. Nodes read them once a tick, which costs less than waking for each datagram."""

import asyncio
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress

from vadmux.errors import setting
from vadmux.link.datagram import IPV4_UDP_BYTES
from vadmux.transport.address import (
    Address,
    address_at,
    address_of,
    is_loopback,
    listen,
    own_sockaddr_toward,
    preferred,
    resolve,
)
from vadmux.transport.warnings import WarnOnce
from vadmux.units import Peer

_MOST_AT_ONCE = 1000  # a flood must not hold up the clock
_LONGEST_DATAGRAM, _SAFE_MTU = 4096, 576
_RESOLVE_EVERY_S = 1.0
_LEAST_BUFFER_BYTES = 1 << 20
_LINUX = sys.platform == "linux"
_BUFFERS = {socket.SO_RCVBUF: "net.core.rmem_max", socket.SO_SNDBUF: "net.core.wmem_max"}


class UdpSocket:
    """A UDP socket that listens on a host name or sends to one.

    The name's address may change, and a name to send to need not resolve yet.
    """

    def __init__(self, address: Address, listening: bool, buffer_bytes: int = 0) -> None:
        self.address, self.unsent = address, 0
        self._longest_sent = 0
        self._name, self._listening, self._buffer_bytes = address.host, listening, buffer_bytes
        self.warn_once = WarnOnce()
        self._socket: socket.socket | None = None
        self._sockaddr: Peer = None
        self._on_readable: Callable[[], None] | None = None
        if listening:
            self.address = self._bind(address)

    @property
    def destination(self) -> tuple[socket.socket, Peer] | None:
        """The socket to send from and the name's address, once the name has been resolved."""
        return (self._socket, self._sockaddr) if self._socket and self._sockaddr else None

    @property
    def size_advice(self) -> str:
        """What to add to a complaint of loss. It is empty if every IPv4 host takes all that was sent."""
        if (size := self._longest_sent + IPV4_UDP_BYTES) <= _SAFE_MTU:
            return ""
        return (
            f"; if the path drops fragments of its {size:,}-byte packets, "
            f"give both ends the path's MTU, as in {setting('mtu', _SAFE_MTU)}"
        )

    def is_from_destination(self, source: Peer) -> bool:
        return bool(self._sockaddr) and source[:2] == self._sockaddr[:2]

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
        self._longest_sent = max(self._longest_sent, len(datagram))
        if self._socket:
            try:
                self._socket.sendto(datagram, to or self._sockaddr)
            except OSError as error:
                self.unsent += 1
                self.warn_once(f"cannot send datagrams on {self.address}: {error.strerror}")

    async def follow_name(self, settled: Callable[[], bool] = lambda: False) -> None:
        """Resolve the name again and again, unless all is well: either end may have a new address."""
        # Listening on loopback needs no key, so such a name must never be followed to another address.
        while not (self._listening and is_loopback(self.address.host)):
            try:
                if not settled():
                    found = await resolve(Address(self._name, self.address.port), socket.SOCK_DGRAM)
                    if not self._listening:
                        self._set_destination(*preferred(found))
                    elif self.address not in [address_at(each[4]) for each in found]:
                        self.address = self._bind(address_at(preferred(found)[1]))
            except (OSError, ValueError) as error:
                self.warn_once(f"cannot reach {self.address} ({error}); still trying")
            await asyncio.sleep(_RESOLVE_EVERY_S)

    def close(self) -> None:
        if self._socket:
            if self._on_readable:
                asyncio.get_running_loop().remove_reader(self._socket.fileno())
            self._socket.close()
        self._socket = self._sockaddr = None

    def _set_destination(self, family: socket.AddressFamily, sockaddr: Peer) -> None:
        # The socket itself stays unconnected: a connected one reports a closed port as an error, after
        # which uvloop stops watching it. It binds only the interface that leads to the peer.
        own = address_at(own_sockaddr_toward(family, sockaddr))
        if not (self._socket and sockaddr == self._sockaddr and own.host == address_of(self._socket).host):
            self._bind(own)
            self._sockaddr = sockaddr

    def _bind(self, address: Address) -> Address:
        bound = listen(address, socket.SOCK_DGRAM)
        self.close()
        self._socket = bound
        for option, limit in _BUFFERS.items():
            with suppress(OSError):
                bound.setsockopt(socket.SOL_SOCKET, option, max(self._buffer_bytes, _LEAST_BUFFER_BYTES))
            # Linux caps it without a word, and reports double, which covers its own bookkeeping.
            granted = bound.getsockopt(socket.SOL_SOCKET, option) // (2 if _LINUX else 1)
            if granted < self._buffer_bytes:
                self.warn_once(
                    f"the system grants a socket buffer of {granted:,} bytes, so a short stall will lose "
                    f"datagrams: raise {limit if _LINUX else 'its limit'} to {self._buffer_bytes}"
                )
        if self._on_readable:
            self.watch(self._on_readable)
        return address_of(bound)
