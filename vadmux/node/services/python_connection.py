"""A Python caller's connection: a transport under asyncio's own reader and writer."""

import asyncio

from vadmux.data.streams import Stream
from vadmux.node.services.connection import Connection

_BUFFER_BYTES = 1 << 16


class PythonConnection(Connection, asyncio.Transport):
    """A connection whose user is a Python program.

    `wait_closed` returns once the far node has all that was written.
    """

    def __init__(self, now: float, stream: Stream | None = None) -> None:
        Connection.__init__(self, now, stream)
        asyncio.Transport.__init__(self)
        self.has_sent = True  # its owner will close it, so it is never reset to make room
        self._unsent = bytearray()
        self._ending = self._closing = self._lost = self._far_ended = self._full = False
        self._reading = True
        reader = asyncio.StreamReader(_BUFFER_BYTES)
        self._protocol = asyncio.StreamReaderProtocol(reader)
        self._protocol.connection_made(self)
        self.streams = reader, asyncio.StreamWriter(self, self._protocol, reader, asyncio.get_running_loop())

    @property
    def flushing(self) -> bool:
        """Its owner has finished writing, and not all of it has arrived."""
        return self._ending and not (self.done or (self.stream and self.stream.end_acknowledged))

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._ending and not self._closing:
            raise RuntimeError("cannot write after write_eof()")
        if not self._closing:
            self._unsent += data
        if len(self._unsent) > _BUFFER_BYTES and not self._full:
            self._full = True
            self._protocol.pause_writing()

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        self._ending = True

    def close(self) -> None:
        self._ending = self._closing = True

    def is_closing(self) -> bool:
        return self._closing

    def pause_reading(self) -> None:
        self._reading = False

    def resume_reading(self) -> None:
        self._reading = True

    def abort(self) -> None:
        self.reset()

    def reset(self) -> None:
        # A reader that has had its end of file has had everything. Later writes fail all the same.
        complete = self._far_ended and not self.flushing
        self._lose(None if complete else ConnectionResetError("the connection was reset"))
        super().reset()

    def _move(self, stream: Stream, now: float) -> None:
        del self._unsent[: stream.write(bytes(self._unsent[: stream.room]))]
        if self._full and len(self._unsent) <= _BUFFER_BYTES // 2:
            self._full = False
            self._protocol.resume_writing()
        if self._ending and not self._unsent:
            stream.end()
        if (self._reading or self._closing) and (data := stream.read(_BUFFER_BYTES)):
            if self._lost:  # nobody will ever read it
                stream.reset()
            elif not self._closing:
                self._protocol.data_received(data)
        if stream.at_end and not self._far_ended:
            self._far_ended = True
            self._protocol.eof_received()
        if stream.was_reset:
            self.reset()
        elif stream.finished or (self._closing and stream.end_acknowledged):
            self.done = stream.finished
            self._lose(None)

    def _lose(self, error: Exception | None) -> None:
        if not self._lost:
            self._lost = self._closing = True
            self._unsent.clear()
            self._protocol.connection_lost(error)
