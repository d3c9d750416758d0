"""Users' connections, over TCP or from Python: each is joined to one stream of the data channel.

A client of the dialler opens a stream at once. The answerer gives that stream to a client that is waiting,
or else to its `connect_to` address, or else keeps it for its next client. A client of the answerer takes
such a kept stream, or else asks the dialler, which joins it to its own such address or tells it
to wait. Only the answerer pairs two clients, so clients that arrive together at both ends cannot cross.
An end that is *accepting* is its own server, and holds each stream for a Python caller.
Whatever waits for a partner is reset after a time limit.
"""

import asyncio
import logging
import socket
from collections import deque
from contextlib import ExitStack

from vadmux.data.datalink import DataLink
from vadmux.data.streams import MAX_STREAMS, Stream
from vadmux.errors import VadmuxError, setting
from vadmux.node.health import start_watched
from vadmux.node.services.connection import JOINED, WAIT, Connection
from vadmux.node.services.python_connection import PythonConnection
from vadmux.node.services.socket_connection import SocketConnection, prepare_socket
from vadmux.transport.address import Address, own_sockaddr_toward, resolve

log = logging.getLogger(__name__)

SERVICE = 0
_CONNECT_TIMEOUT_S = 10
# At the limit, a client that has sent nothing and been sent nothing for this long is reset to make room.
UNUSED_S = 5


class Tunnel:
    """The service that carries users' connections, each on one stream of the data channel."""

    def __init__(
        self,
        data: DataLink,
        dialler: bool,
        connect_to: Address | None,
        listening: bool,
        join_s: float = 60,
        accepting: bool = False,
    ) -> None:
        self.connections: list[Connection] = []
        self.refused = self.expired = 0
        self._join_s = join_s
        self._buffer_bytes = data.scale.send_buffer_bytes
        self._data = data
        self._dialler = dialler
        self._connect_to = connect_to
        self._listening = listening
        self._accepting = accepting and not (connect_to or listening)
        self._unaccepted: deque[tuple[PythonConnection, float]] = deque()
        self._kept: deque[tuple[Stream, float]] = deque()
        self._connecting: set[asyncio.Task[None]] = set()

    @property
    def under_way(self) -> list[Connection]:
        return self.connections

    def prepare(self, sock: socket.socket) -> None:
        prepare_socket(sock, self._buffer_bytes)

    def new_client(self) -> SocketConnection:
        """The protocol factory of the listening socket."""
        self._join(connection := SocketConnection(self._buffer_bytes, self._now))
        return connection

    def open(self) -> PythonConnection:
        self._join(connection := PythonConnection(self._now))
        if connection.done:
            raise VadmuxError(f"the line carries at most {MAX_STREAMS} connections")
        return connection

    def accept(self) -> PythonConnection | None:
        if not self._accepting:
            raise VadmuxError(f"connections go to {setting('data_connect')} or {setting('data_listen')}")
        return self._unaccepted.popleft()[0] if self._unaccepted else None

    def take(self, stream: Stream) -> None:
        """Find a use for a stream that the far end opened."""
        if self._dialler:
            stream.write(JOINED if self._connect_to or self._accepting else WAIT)
        if self._accepting and not self._next_waiting():
            if self._admit(accepted := PythonConnection(self._now, stream)):
                self._unaccepted.append((accepted, self._now))
        elif self._connect_to and not self._next_waiting():
            connection = SocketConnection(self._buffer_bytes, self._now, stream)
            connection.has_sent = True  # whether it is of use is for its client's end to say
            if self._admit(connection):
                task = start_watched("a tunnel's connection", self._connect(connection, self._connect_to))
                self._connecting.add(task)
                task.add_done_callback(self._connecting.discard)
        elif self._dialler:
            stream.end()
        elif self._listening or self._next_waiting():
            self._kept.append((stream, self._now))
        else:
            log.warning(
                "resetting a connection from the far end: give %s or %s",
                setting("data_connect"),
                setting("data_listen"),
            )
            stream.reset()

    def pump(self) -> None:
        now = self._now
        for connection in self.connections:
            connection.pump(now)
            if connection.stream is None and not connection.done and now - connection.moved_at > self._join_s:
                self._expire(connection)
        self.connections = [connection for connection in self.connections if not connection.done]
        while self._unaccepted and now - self._unaccepted[0][1] > self._join_s:
            self._expire(self._unaccepted.popleft()[0])
        if self._kept:
            self._kept = deque(kept for kept in self._kept if not kept[0].was_reset)
            while self._kept and (waiting := self._next_waiting()):
                waiting.stream = self._kept.popleft()[0]
            while self._kept and now - self._kept[0][1] > self._join_s:
                self._expire(self._kept.popleft()[0])

    def close(self) -> None:
        """Reset every connection."""
        for task in self._connecting:
            task.cancel()
        for connection in self.connections:
            connection.reset()
        while self._kept:
            self._kept.pop()[0].reset()

    @property
    def _now(self) -> float:
        return self._data.clock.seconds

    def _join(self, client: Connection) -> None:
        self._make_room()
        if self._admit(client) and (self._dialler or not self._kept):
            try:
                client.stream = self._data.open(SERVICE)
                client.asking = not self._dialler
            except VadmuxError:
                self._refuse(client)

    def _expire(self, waiting: Connection | Stream) -> None:
        if not self.expired:
            log.warning("resetting connections that found no partner within %g s", self._join_s)
        self.expired += 1
        waiting.reset()

    def _open_connections(self) -> list[Connection]:
        return [
            each for each in self.connections if not (each.done or (each.stream and each.stream.was_reset))
        ]

    def _make_room(self) -> None:
        connections = self._open_connections()
        unused = [each for each in connections if not each.has_sent and self._now - each.moved_at > UNUSED_S]
        if unused and len(connections) >= MAX_STREAMS:
            self.expired += 1
            min(unused, key=lambda each: each.moved_at).reset()

    def _next_waiting(self) -> Connection | None:
        return next((each for each in self.connections if each.stream is None and not each.done), None)

    def _admit(self, connection: Connection) -> bool:
        if len(self._open_connections()) >= MAX_STREAMS:
            self._refuse(connection)
            return False
        self.connections.append(connection)
        return True

    def _refuse(self, connection: Connection) -> None:
        if not self.refused:
            log.warning("resetting connections beyond the limit of %d", MAX_STREAMS)
        self.refused += 1
        connection.reset()

    async def _connect(self, connection: SocketConnection, address: Address) -> None:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                sock = await self._dial(address)
                await asyncio.get_running_loop().create_connection(lambda: connection, sock=sock)
        except (OSError, UnicodeError) as error:
            log.warning("cannot connect to %s: %s", address, str(error) or "timed out")
            connection.reset()

    async def _dial(self, address: Address) -> socket.socket:
        """asyncio would connect a socket before its options could be set."""
        loop, failure = asyncio.get_running_loop(), OSError("the name has no address")
        for family, kind, _, _, sockaddr in await resolve(address, socket.SOCK_STREAM):
            with ExitStack() as unless_connected:
                try:
                    sock = unless_connected.enter_context(socket.socket(family, kind))
                    sock.setblocking(False)
                    self.prepare(sock)
                    if "%" in address.host:  # uvloop drops the scope here too, but a bound socket keeps it
                        sock.bind(own_sockaddr_toward(family, sockaddr))
                    await loop.sock_connect(sock, sockaddr)
                except OSError as error:
                    failure = error
                    continue
                unless_connected.pop_all()
                return sock
        raise failure
