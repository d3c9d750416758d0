"""A probe that sends data across the line and checks every byte that arrives."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from vadmux.data.datalink import DataLink
from vadmux.data.streams import Stream
from vadmux.errors import VadmuxError
from vadmux.units import FRAME_MS


class SteadySource:
    """Random bytes that come at a steady rate, or with no rate, as fast as they are taken."""

    def __init__(self, random: Random, kbps: float | None) -> None:
        self._random, self._kbps = random, kbps
        # The bytes that have come, and have not been taken.
        self.waiting = 0.0

    def advance(self, frames: int) -> None:
        self.waiting += (self._kbps or 0) * frames * FRAME_MS / 8

    def read(self, size: int) -> bytes | None:
        if self._kbps is not None:
            size = min(size, int(self.waiting))
            self.waiting -= size
        return self._random.randbytes(size) or None


@dataclass
class _Connection:
    """What has been written on one stream, and is still to be read."""

    expected: bytearray = field(default_factory=bytearray)
    bytes_written: int = 0
    # Where in the stream each write began and ended, and its time.
    writes: deque[tuple[int, int, float]] = field(default_factory=deque)


class DataChecker:
    """Writes a source's bytes on a stream at one end, and reads and checks them at the other.

    `source(size)` gives at most so many bytes, None while it has none yet, and b"" at their end. After either
    end restarts, the source goes on over a new stream. `on_latency` is given each count of bytes that arrive,
    and the seconds since they were written. With `only_reads`, the far end keeps no room for a reply.
    """

    def __init__(
        self,
        source: Callable[[int], bytes | None],
        on_latency: Callable[[int, float], object] | None = None,
        first_service: int = 0,
        only_reads: bool = False,
    ) -> None:
        self.bytes_written = self.bytes_delivered = 0
        self._source, self._on_latency, self._only_reads = source, on_latency, only_reads
        self._source_ended = False
        self._sender: DataLink | None = None
        self._writer: Stream | None = None
        self._reader: Stream | None = None
        # Each stream is opened for a new service, whose number tells the reader which stream it has.
        self._connections: dict[int, _Connection] = {}
        self._next_service = first_service
        # What has been read of a stream whose writer has had no acknowledgement yet.
        self._unacknowledged = bytearray()

    @property
    def done(self) -> bool:
        """Whether the source has ended, and all of it has been delivered."""
        return self._source_ended and self.bytes_delivered >= self.bytes_written

    @property
    def bytes_under_way(self) -> int:
        """What has been written on the present stream, and not yet read."""
        connection = self._connections.get(self._next_service - 1)
        return len(connection.expected) if connection else 0

    def write(self, sender: DataLink, now_s: float) -> None:
        """Write as much as there is room for."""
        if not self._writer or self._writer.was_reset or sender is not self._sender:
            self._sender, self._writer = sender, sender.open(self._next_service)
            self._connections[self._next_service] = _Connection()
            self._next_service += 1
        connection = self._connections[self._writer.service]
        while self._writer.room and not self._source_ended:
            if not (data := self._source(self._writer.room)):
                self._source_ended = data is not None
                return
            self._writer.write(data)
            self.bytes_written += len(data)
            connection.expected += data
            start = connection.bytes_written
            connection.bytes_written += len(data)
            if self._on_latency:
                connection.writes.append((start, connection.bytes_written, now_s))

    def read(self, receiver: DataLink, now_s: float) -> bytes:
        """What has been delivered since the last call."""
        if opened := receiver.next_opened():
            self._follow(opened)
        if not (self._reader and (data := self._reader.read())):
            return b""
        connection = self._connections[self._reader.service]
        if not connection.expected.startswith(data):
            raise VadmuxError("a damaged packet passed its CRC, a 1 in 4 billion chance; try another seed")
        del connection.expected[: len(data)]
        self.bytes_delivered += len(data)
        if not (self._writer and self._writer.bytes_acknowledged):
            self._unacknowledged += data
        self._report_latency(connection, now_s)
        return data

    def _follow(self, opened: Stream) -> None:
        if self._reader and self._reader.service == opened.service:
            # The reader restarted before the writer had heard from it, so it gets the stream from its start.
            self._connections[opened.service].expected[:0] = self._unacknowledged
        opened.only_reads = self._only_reads
        self._reader, self._unacknowledged = opened, bytearray()
        self._connections = {key: each for key, each in self._connections.items() if key >= opened.service}

    def _report_latency(self, connection: _Connection, now_s: float) -> None:
        writes, read_to = connection.writes, connection.bytes_written - len(connection.expected)
        while self._on_latency and writes and writes[0][0] < read_to:
            start, end, written_s = writes.popleft()
            self._on_latency(min(end, read_to) - start, now_s - written_s)
            if read_to < end:
                writes.appendleft((read_to, end, written_s))
