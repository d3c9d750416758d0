"""A TCP connection as a line: to a serial server, a modem, an ssh tunnel or the far node itself."""

import asyncio
import socket
import sys
from collections.abc import Callable

from vadmux.transport.address import Address, address_of, listen, preferred, resolve
from vadmux.transport.byte_stream import MOST_READ_BYTES, RETRY_S, ByteStream

if sys.platform == "linux":
    from fcntl import ioctl

# Linux's request for the bytes that a socket has not sent. Those in flight are no backlog.
_SIOCOUTQNSD = 0x894B
_CONNECT_S = 5
# A connection whose bytes go unacknowledged for so long is given up, and made again.
_UNACKNOWLEDGED_MS = 15_000
# A caller has this long to be heard, before the next may take its place.
_GRACE_S = 3


class TcpStream(ByteStream):
    """A TCP connection that is made or accepted again whenever it ends. It has one far end at a time."""

    def __init__(self, address: Address, listens: bool, baud: int | None) -> None:
        self._listener = listen(address, socket.SOCK_STREAM) if listens else None
        address = address_of(self._listener) if self._listener else address
        super().__init__("tcp", f"tcp://{address}", address, baud)
        self._socket: socket.socket | None = None

    @property
    def waiting_for(self) -> str | None:
        if self._socket:
            return None
        return f"a peer to connect to {self.name}" if self._listener else f"a connection to {self.name}"

    async def run(self, is_in_use: Callable[[], bool]) -> None:
        while True:
            try:
                if self._listener:
                    await self._accept(self._listener, is_in_use)
                elif not self._socket:
                    await self._connect()
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or str(error) or "no answer"
                self._warn_once(f"no connection on {self.name} ({cause}); still trying")
            if is_in_use():
                self._warn_once.forget()
            await asyncio.sleep(RETRY_S)

    def close(self) -> None:
        super().close()
        if self._listener:
            self._listener.close()

    async def _accept(self, listener: socket.socket, is_in_use: Callable[[], bool]) -> None:
        loop, accepted_at = asyncio.get_running_loop(), 0.0
        while True:
            try:
                caller, _ = listener.accept()
            except BlockingIOError:
                await asyncio.sleep(RETRY_S / 10)
                continue
            if self._socket and (is_in_use() or loop.time() - accepted_at < _GRACE_S):
                caller.close()
                await asyncio.sleep(0)
            else:
                self._take_up(caller)
                accepted_at = loop.time()

    async def _connect(self) -> None:
        family, sockaddr = preferred(await resolve(self.address, socket.SOCK_STREAM))
        connection = socket.socket(family, socket.SOCK_STREAM)
        try:
            connection.setblocking(False)
            async with asyncio.timeout(_CONNECT_S):
                await asyncio.get_running_loop().sock_connect(connection, sockaddr)
            # Dialling a free port of this machine again and again can connect a socket to itself.
            if connection.getsockname() == connection.getpeername():
                raise ConnectionRefusedError("nothing listens there")
            self._take_up(connection)
        finally:
            if connection is not self._socket:
                connection.close()

    def _take_up(self, connection: socket.socket) -> None:
        self._hang_up()
        self._socket = connection
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if sys.platform == "linux":
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_MS)

    def _read(self) -> bytes:
        assert self._socket
        try:
            data = self._socket.recv(MOST_READ_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            raise EOFError("the other side closed it")
        return data

    def _write(self, data: bytes) -> int:
        assert self._socket
        return self._socket.send(data)

    def _queued_bytes(self) -> int:
        assert self._socket
        if sys.platform == "linux":
            return int.from_bytes(ioctl(self._socket, _SIOCOUTQNSD, bytes(4)), sys.byteorder)
        return 0

    def _release(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None
