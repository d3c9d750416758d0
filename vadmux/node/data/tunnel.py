"""User sockets: each TCP connection is joined to one stream of the data channel.

A client of the dialler opens a stream at once. The answerer gives that stream to a client that is waiting,
or else to its --data-connect address, or else keeps it for its next client. A client of the answerer takes
such a kept stream, or else asks the dialler, which joins it to its own --data-connect address or tells it
to wait. Only the answerer pairs two clients, so clients that arrive together at both ends cannot cross.
"""

import asyncio
import logging
import os
import socket
import struct
from collections import deque
from contextlib import suppress
from typing import cast

from vadmux.errors import VadmuxError
from vadmux.node.address import Address
from vadmux.wire.data.datalink import DataLink
from vadmux.wire.data.streams import MAX_STREAMS, Stream

log = logging.getLogger(__name__)

SERVICE = 0
_JOINED, _WAIT = b"J", b"W"
_CHUNK_BYTES = 1 << 14
_KERNEL_BUFFER_BYTES = 1 << 16
_CONNECT_TIMEOUT_S = 10
_LINGER = struct.Struct("HH" if os.name == "nt" else "ii")


def _reset_on_close(sock: socket.socket, reset: bool) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER.pack(reset, 0))


class Connection(asyncio.BufferedProtocol):
    """Until its stream is complete, closing the socket resets it, even if the process is killed."""

    def __init__(self, stream: Stream | None = None) -> None:
        self.stream = stream
        self.asking = False
        self.done = False
        self.seconds_down = 0.0
        self._transport: asyncio.Transport | None = None
        self._buffer = bytearray(_CHUNK_BYTES)
        self._unsent = b""
        self._user_ended = self._far_ended = self._blocked = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        _reset_on_close(self._socket, True)
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BUFFER_BYTES)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _KERNEL_BUFFER_BYTES)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._transport.set_write_buffer_limits(0)
        if self.done:
            self._transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        if not (self._user_ended and self._far_ended and not self._blocked):
            self.reset()

    def get_buffer(self, size_hint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, count: int) -> None:
        assert self._transport
        self._unsent += self._buffer[:count]
        self._transport.pause_reading()

    def eof_received(self) -> bool:
        self._user_ended = True
        return True

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False

    def reset(self) -> None:
        self.done = True
        if self.stream:
            self.stream.reset()
        if self._transport:
            self._transport.abort()

    def pump(self) -> None:
        """Move what can be moved, both ways."""
        if self.stream is None or self.done:
            return
        if self.asking:
            self._take_answer(self.stream)
            return
        self._send(self.stream)
        self._deliver(self.stream)
        if self.stream.was_reset:
            self.reset()
        elif self.stream.finished and not self._blocked:
            self.done = True
            if self._transport:
                _reset_on_close(self._socket, False)
                self._transport.close()

    def _take_answer(self, stream: Stream) -> None:
        answer = stream.read(1)
        self.asking = not answer
        if answer == _WAIT:
            stream.end()
            self.stream = None
        elif stream.was_reset:
            self.reset()

    def _send(self, stream: Stream) -> None:
        if self._unsent and stream.room:
            self._unsent = self._unsent[stream.write(self._unsent) :]
            if not self._unsent and self._transport and not self._transport.is_closing():
                self._transport.resume_reading()
        if self._user_ended and not self._unsent:
            stream.end()

    def _deliver(self, stream: Stream) -> None:
        if self._transport is None or self._transport.is_closing() or self._blocked or self._far_ended:
            return
        if data := stream.read(_CHUNK_BYTES):
            self._transport.write(data)
        elif stream.at_end:
            self._far_ended = True
            with suppress(OSError):  # the user has already gone
                self._transport.write_eof()


class Tunnel:
    def __init__(self, data: DataLink, dialler: bool, connect_to: Address | None, listening: bool) -> None:
        self.connections: list[Connection] = []
        self.refused = 0
        self._data = data
        self._dialler = dialler
        self._connect_to = connect_to
        self._listening = listening
        self._kept: deque[Stream] = deque()
        self._connecting: set[asyncio.Task[None]] = set()

    def new_client(self) -> Connection:
        """The protocol factory of the listening socket."""
        connection = Connection()
        if self._admit(connection) and (self._dialler or not self._kept):
            try:
                connection.stream = self._data.open(SERVICE)
                connection.asking = not self._dialler
            except VadmuxError:
                self._refuse(connection)
        return connection

    def take(self, stream: Stream) -> None:
        """Find a use for a stream that the far end opened."""
        if self._dialler:
            stream.write(_JOINED if self._connect_to else _WAIT)
        if self._connect_to and not self._next_waiting():
            connection = Connection(stream)
            if self._admit(connection):
                task = asyncio.create_task(self._connect(connection, self._connect_to))
                self._connecting.add(task)
                task.add_done_callback(self._connecting.discard)
        elif self._dialler:
            stream.end()
        elif self._listening:
            self._kept.append(stream)
        else:
            log.warning("resetting a connection from the far end: give --data-connect or --data-listen")
            stream.reset()

    def pump(self) -> None:
        for connection in self.connections:
            connection.pump()
        self.connections = [connection for connection in self.connections if not connection.done]
        if self._kept:
            self._kept = deque(stream for stream in self._kept if not stream.was_reset)
            while self._kept and (waiting := self._next_waiting()):
                waiting.stream = self._kept.popleft()

    def close(self) -> None:
        """Reset every connection."""
        for task in self._connecting:
            task.cancel()
        for connection in self.connections:
            connection.reset()
        while self._kept:
            self._kept.pop().reset()

    def _next_waiting(self) -> Connection | None:
        return next((each for each in self.connections if each.stream is None and not each.done), None)

    def _admit(self, connection: Connection) -> bool:
        if len(self.connections) >= MAX_STREAMS:
            self._refuse(connection)
            return False
        self.connections.append(connection)
        return True

    def _refuse(self, connection: Connection) -> None:
        if not self.refused:
            log.warning("resetting connections beyond the limit of %d", MAX_STREAMS)
        self.refused += 1
        connection.reset()

    async def _connect(self, connection: Connection, address: Address) -> None:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                await asyncio.get_running_loop().create_connection(lambda: connection, *address)
        except (OSError, UnicodeError) as error:
            log.warning("cannot connect to %s: %s", address, str(error) or "timed out")
            connection.reset()
