"""A user's TCP connection."""

import asyncio
import os
import socket
import struct
from contextlib import suppress
from typing import cast

from vadmux.data.streams import Stream
from vadmux.node.services.connection import Connection

# A peer's kernel sizes its send buffer by the segment and the window: megabytes, on loopback.
_SEGMENT_BYTES = 1200
# A peer that has vanished is found out after 30 + 3 x 10 seconds.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPALIVE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}
_LOOK_GAP_S = 0.1
_LINGER = struct.Struct("HH" if os.name == "nt" else "ii")


def prepare_socket(sock: socket.socket, buffer_bytes: int) -> None:
    """Some of this works only before a connection is made. A listening socket passes it on."""
    options = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
    options += [
        (socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes // 4),
        (socket.SOL_SOCKET, socket.SO_SNDBUF, buffer_bytes),
    ]
    for name, value in {**_KEEP_ALIVE, "TCP_MAXSEG": _SEGMENT_BYTES}.items():
        if hasattr(socket, name):
            options.append((socket.IPPROTO_TCP, getattr(socket, name), value))
    for option in options:
        with suppress(OSError):
            sock.setsockopt(*option)


def _reset_on_close(sock: socket.socket, reset: bool) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER.pack(reset, 0))


class SocketConnection(Connection, asyncio.BufferedProtocol):
    """A connection whose user is at a TCP socket.

    Until its stream is complete, closing the socket resets it, even if the process is killed.
    """

    def __init__(self, buffer_bytes: int, now: float, stream: Stream | None = None) -> None:
        super().__init__(now, stream)
        self._transport: asyncio.Transport | None = None
        self._buffer = bytearray(buffer_bytes)
        self._look_at = now
        self._unsent = b""
        self._user_ended = self._far_ended = self._blocked = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        _reset_on_close(self._socket, True)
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
        self.has_sent = True
        self._transport.pause_reading()

    def eof_received(self) -> bool:
        self._user_ended = True
        return True

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False

    def reset(self) -> None:
        super().reset()
        if self._transport:
            self._transport.abort()

    def pump(self, now: float) -> None:
        if self._was_reset_unseen(now):
            self.reset()
        super().pump(now)

    def _move(self, stream: Stream, now: float) -> None:
        self._send(stream)
        self._deliver(stream, now)
        if stream.was_reset:
            self.reset()
        elif stream.finished and not self._blocked:
            self.done = True
            if self._transport:
                _reset_on_close(self._socket, False)
                self._transport.close()

    def _was_reset_unseen(self, now: float) -> bool:
        """The event loop does not watch a socket that is not being read."""
        if now < self._look_at:
            return False
        self._look_at = now + _LOOK_GAP_S
        if not ((self._unsent or self._user_ended) and self._transport and not self._transport.is_closing()):
            return False
        return bool(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def _send(self, stream: Stream) -> None:
        if self._unsent and stream.room:
            self._unsent = self._unsent[stream.write(self._unsent) :]
            if not self._unsent and self._transport and not self._transport.is_closing():
                self._transport.resume_reading()
        if self._user_ended and not self._unsent:
            stream.end()

    def _deliver(self, stream: Stream, now: float) -> None:
        if self._transport is None or self._transport.is_closing() or self._blocked or self._far_ended:
            return
        if data := stream.read(len(self._buffer)):
            self.moved_at = now
            self._transport.write(data)
        elif stream.at_end:
            self._far_ended = True
            with suppress(OSError):  # the user has already gone
                self._transport.write_eof()
