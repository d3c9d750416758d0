"""One file over a one-way line, such as a capture. Nothing is retransmitted, so gaps are reported."""

from collections.abc import Callable
from typing import NamedTuple
from zlib import crc32

from vadmux.data.packets import MAX_SLOTS, IdleFill, PacketFinder, PacketKind, capacity, encode_packet
from vadmux.errors import VadmuxError
from vadmux.units import FRAME_BYTES

MAX_BYTES = (1 << 31) - 1
SEED = crc32(b"one way")
_END = 1 << 31
_PAYLOAD_BYTES = capacity(MAX_SLOTS) - 4
_END_REPEATS = 3
_IDLE_SLOTS = 62


def check_size(data_bytes: int) -> None:
    if data_bytes > MAX_BYTES:
        raise VadmuxError("a capture holds less than 2 GiB of data")


class Gap(NamedTuple):
    """A range of missing bytes, from `start` up to `end`. `end` is None if the file's length is unknown."""

    start: int
    end: int | None

    def __str__(self) -> str:
        if self.end is None:
            return f"gap in the data: its end is missing, so anything from byte {self.start} on is lost"
        return f"gap in the data: bytes {self.start} to {self.end - 1} are missing"


def describe_packet(body: bytes) -> dict[str, object]:
    """What a packet's body holds: `bytes` of the data from `offset` on, or the news that it ends there."""
    word = int.from_bytes(body[:4])
    if word & _END:
        return {"content": "end", "offset": word % _END, "bytes": 0}
    return {"content": "data", "offset": word, "bytes": len(body) - 4}


class OneWaySender:
    """The sending end of a one-way transfer.

    It fills slots with the bytes that `read(size)` gives. After them it keeps repeating their length and CRC.
    """

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self.bytes_sent = 0
        self._read = read
        self._crc = 0
        self._ends = 0
        self._outgoing = bytearray()
        self._idle = IdleFill(SEED)

    def slots_wanted(self) -> int:
        """How many more slots it surely needs; 0 once all is sent."""
        if self._ends < _END_REPEATS and not self._outgoing:
            self._outgoing += self._next_slots()
        return len(self._outgoing) // FRAME_BYTES if self._ends <= _END_REPEATS else 0

    def fill(self, slots: int) -> bytes:
        size = slots * FRAME_BYTES
        while len(self._outgoing) < size:
            self._outgoing += self._next_slots()
        filled = bytes(self._outgoing[:size])
        del self._outgoing[:size]
        return filled

    def _next_slots(self) -> bytes:
        if not self._ends and (data := self._read(_PAYLOAD_BYTES)):
            check_size(self.bytes_sent + len(data))
            body = self.bytes_sent.to_bytes(4) + data
            self.bytes_sent += len(data)
            self._crc = crc32(data, self._crc)
            return encode_packet(PacketKind.ONE_WAY, body, SEED)
        self._ends += 1
        body = (_END | self.bytes_sent).to_bytes(4) + self._crc.to_bytes(4) + self._ends.to_bytes(8)
        idle = self._idle.take(_IDLE_SLOTS if self._ends > _END_REPEATS else 0)
        return idle + encode_packet(PacketKind.ONE_WAY, body, SEED)


class OneWayReceiver:
    """The receiving end of a one-way transfer. It calls `write(offset, data)` for each intact piece."""

    def __init__(self, write: Callable[[int, bytes], object]) -> None:
        self.bytes_received = 0
        self.found_data = False
        self.mixed = False  # The packets are not all of one file, as when captures are joined.
        self._write = write
        self._finder = PacketFinder([SEED])
        self._gaps: list[Gap] = []
        self._offset = self._crc = 0
        self._ending: bytes | None = None

    @property
    def gaps(self) -> list[Gap]:
        """What is missing, if nothing more arrives."""
        return self._gaps + ([Gap(self._offset, None)] if self._ending is None else [])

    def accept(self, slots: bytes) -> None:
        for packet in self._finder.process(slots):
            if packet.kind != PacketKind.ONE_WAY or len(packet.body) <= 4 or self.mixed:
                continue
            word = int.from_bytes(packet.body[:4])
            self.found_data |= word != _END
            if self._ending is not None:
                self.mixed = packet.body[:8] != self._ending
            elif word % _END < self._offset:
                self.mixed = True
            else:
                self._take(word, packet.body)

    def _take(self, word: int, body: bytes) -> None:
        offset, data = word % _END, body[4:]
        if offset > self._offset:
            self._gaps.append(Gap(self._offset, offset))
        if word & _END:
            self._ending = body[:8]
            self.mixed = not self._gaps and data[:4] != self._crc.to_bytes(4)
            return
        self._write(offset, data)
        self._offset = offset + len(data)
        self._crc = crc32(data, self._crc)
        self.bytes_received += len(data)
