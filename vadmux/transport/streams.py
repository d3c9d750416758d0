"""The line on a byte stream: format 3's frames, or the bare bits of a call or of bearers."""

import math
import re
import time

from vadmux.link.complaints import far_end_has_format_3
from vadmux.link.counters import DatagramStats
from vadmux.link.session import QUIET_S, Arrival, DatagramRefusal
from vadmux.packet_trunk.link.framing import SYNC_WORD
from vadmux.packet_trunk.link.hello import MAGIC
from vadmux.packet_trunk.link.medium import SERIAL, Medium
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.terminal import Sent
from vadmux.transport.address import Address
from vadmux.transport.base import Transport, TransportStats
from vadmux.transport.byte_stream import ByteStream
from vadmux.transport.packets import PacketTransport
from vadmux.transport.wire import WireMeter
from vadmux.units import FRAME_BYTES, LINE_RATE

_SERIAL = Medium(SERIAL)
# Format 3 stays this far under the baud rate, so that a line with a slow clock has no queue at all.
_CLOCK_MARGIN = 0.01
# Bare bits are dropped while the stream holds more than this.
_LONGEST_BACKLOG_S = 0.15
# These tell the formats apart: a framed HELLO, and the sync bits 110 of twenty frames in a row.
_HELLO = re.compile(re.escape(SYNC_WORD.to_bytes(2)) + b"..." + re.escape(MAGIC), re.DOTALL)
_FRAMES = re.compile(b"(?:[\xc0-\xdf].{%d}){20}" % (FRAME_BYTES - 1), re.DOTALL)
_SEARCHED_BYTES = 24 * FRAME_BYTES
_RECENT_S = 2


def baud_of_bearers(bearers: int) -> int:
    """The baud rate that so many bearers fill, with their start and stop bits."""
    return bearers * LINE_RATE // 8 * _SERIAL.bits_per_byte


def _node_wanted(stream: ByteStream) -> str:
    at_this_rate = f", at {stream.baud} baud" if stream.baud else ""
    return stream.waiting_for or f"a node at the far end of {stream.name}{at_this_rate}"


class PacketStreamTransport(PacketTransport):
    """Format 3 on a serial port or a TCP connection."""

    def __init__(self, stream: ByteStream, link: PacketLink) -> None:
        line_byte_rate = _SERIAL.byte_rate(stream.baud / 1000) if stream.baud else math.inf
        super().__init__(link, stream.kind, (1 - _CLOCK_MARGIN) * line_byte_rate)
        self._stream, self._latest = stream, b""
        link.watch_for_stalls()

    @property
    def address(self) -> Address:
        return self._stream.address

    async def run(self) -> None:
        await self._stream.run(lambda: self._link.connected)

    def backlog_bytes(self, now: float) -> float:
        return max(super().backlog_bytes(now), self._stream.held_bytes())

    def receive(self, now: float) -> list[Arrival]:
        if not (data := self._stream.read()):
            return []
        if not self._link.connected:
            self._latest = (self._latest + data)[-_SEARCHED_BYTES:]
            if _FRAMES.search(self._latest):
                self._latest = b""
                self._link.meet_older_format()
        return [Arrival(0, data)]

    def close(self) -> None:
        self._stream.close()

    @property
    def _name(self) -> str:
        return self._stream.name

    @property
    def _awaited(self) -> str:
        return _node_wanted(self._stream)

    def _write(self, sent: Sent) -> int:
        return len(sent.line) if self._stream.write(sent.line) else 0


class BitStreamTransport(Transport):
    """A call, or a trunk of bearers, as its bare bits on a serial port or a TCP connection.

    Their rate is fixed, so while the stream is behind, whole blocks are left out. The data channel sends
    again what they held.
    """

    def __init__(self, stream: ByteStream, bearers: int) -> None:
        self._stream, self._meter = stream, WireMeter(stream.kind, _SERIAL.bits_per_byte)
        self._kbps = baud_of_bearers(bearers) / 1000
        self._blocks, self._latest = DatagramStats(), b""
        self._heard_at = self._format_3_at = -math.inf

    @property
    def address(self) -> Address:
        return self._stream.address

    @property
    def waiting_for(self) -> str | None:
        return None if self._is_heard() else _node_wanted(self._stream)

    @property
    def problem(self) -> str | None:
        return far_end_has_format_3() if time.perf_counter() - self._format_3_at < _RECENT_S else None

    @property
    def cost(self) -> str:
        return f"{self._kbps:g} kbps on the wire, even in silence, with start and stop bits"

    async def run(self) -> None:
        await self._stream.run(self._is_heard)

    def send(self, sent: Sent, now: float) -> None:
        behind = self._stream.held_bytes() > _LONGEST_BACKLOG_S * _SERIAL.byte_rate(self._kbps)
        data = b"" if behind else sent.line
        size = len(data) if self._stream.write(data) else 0
        self._blocks.sent += bool(size)
        self._blocks.unsent += behind
        self._blocks.bytes_sent += size
        self._meter.add(size, now)

    def receive(self, now: float) -> list[Arrival]:
        if not (data := self._stream.read()):
            return []
        self._heard_at = now
        if _HELLO.search(self._latest + data):
            self._format_3_at = now
        self._latest = (self._latest + data)[-FRAME_BYTES:]
        return [Arrival(0, data)]

    def stats(self, now: float) -> TransportStats:
        refused = {why.value: 0 for why in DatagramRefusal}
        wire = self._meter.stats(now, self._kbps, self._kbps, far_loss=0)
        return TransportStats(DatagramStats(**vars(self._blocks)), refused, wire)

    def close(self) -> None:
        self._stream.close()

    def _is_heard(self) -> bool:
        return time.perf_counter() - self._heard_at < QUIET_S
