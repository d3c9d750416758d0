"""One TCP or TLS connection that carries SIP."""

import asyncio
from collections.abc import Callable
from itertools import islice
from typing import Protocol

from vadmux.node.sip.pacing import ReadPacing
from vadmux.sip.flow import Flow
from vadmux.sip.stream import PING, FramingError, StreamReader

# A far end that does not read is cut off when so much waits for it.
MOST_UNSENT_BYTES = 1 << 18
# Between the turns in which a burst is read. This keeps one connection within the rate that a host may send.
_PAUSE_S = 0.003


class MessageReceiver(Protocol):
    """Whoever takes a connection's messages."""

    def receive(self, data: bytes, source: Flow) -> bool:
        """False if the host sends too many."""

    def refuse(self, data: bytes, source: Flow, status: int) -> None: ...


class SipConnection(asyncio.Protocol):
    """A SIP connection, from before it is made. What is sent meanwhile waits for it.

    `heard_s` is when its last whole message came, and `begun_s` when one began that is not yet whole.
    """

    def __init__(
        self,
        flow: Flow,
        receiver: MessageReceiver,
        now_s: Callable[[], float],
        on_close: Callable[["SipConnection"], None],
    ) -> None:
        self.flow, self.closed = flow, False
        self.opened_s = self.heard_s = now_s()
        self.begun_s: float | None = None
        self._receiver, self._now_s, self._on_close = receiver, now_s, on_close
        self._reader, self._unsent, self._paused = StreamReader(), bytearray(), False
        self._pacing = ReadPacing(now_s)
        self._transport: asyncio.Transport | None = None

    def send(self, message: bytes) -> None:
        if self.closed:
            return
        if self._transport:
            self._transport.write(message)
        else:
            self._unsent += message
        waiting = self._transport.get_write_buffer_size() if self._transport else len(self._unsent)
        if waiting > MOST_UNSENT_BYTES:
            self.close()

    def close(self) -> None:
        """What the kernel has taken is still sent. Nothing else is waited for."""
        if not self.closed:
            self.closed = True
            if self._transport:
                self._transport.close()
                asyncio.get_running_loop().call_soon(self._transport.abort)
            self._on_close(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]  # uvloop's do not derive from asyncio's
        if self.closed:
            transport.close()
        elif self._unsent:
            self.send(bytes(self._unsent))
            self._unsent.clear()

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        self.close()

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        if not self._paused:
            self._read()

    def _read(self) -> None:
        taken, most = 0, self._pacing.begin_turn()
        try:
            for message in islice(self._reader.messages(), most):
                taken += 1
                if self.closed or not self._receiver.receive(message, self.flow):
                    self.close()
                    return
                self.heard_s = self._now_s()
                if message != PING:
                    self.begun_s = None
        except FramingError as error:
            self._receiver.refuse(error.head, self.flow, error.status)
            self.close()
        if self.begun_s is None and self._reader.in_a_message:
            self.begun_s = self._now_s()
        if self._transport and not self.closed:
            was_paused, self._paused = self._paused, taken == most
            if self._paused:
                self._pacing.note_left_unread()
                self._transport.pause_reading()
                asyncio.get_running_loop().call_later(_PAUSE_S, self._read)
            elif was_paused:
                self._transport.resume_reading()
