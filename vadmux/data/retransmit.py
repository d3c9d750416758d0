"""Selective-repeat ARQ: a reliable, ordered byte sequence over packets that may be lost but keep order.

A segment is a serial number, a byte offset and bytes. Serials count transmissions and are never reused
for a retransmission, so lost bytes can go again in packets of another size.

An acknowledgement holds the offset up to which all has arrived, and one bit for each recent serial. The
line keeps order, so a zero bit is a loss, and no round-trip estimate is needed. The bits are only advice:
bytes are kept until the offset passes them. When the last packets or their acknowledgements are lost,
the sender polls with a one-byte segment, whose acknowledgement shows which earlier segments arrived.

    a sent segment is...            and then
    marked as arrived               is forgotten
    marked as lost, or passed over  its bytes are queued again, lowest offset first
    in flight, with the line idle   if the line is lossy, its bytes move to a spare copy
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush

from vadmux.data.counters import LinkCounters
from vadmux.data.packets import MAX_SLOTS, capacity, slots_for
from vadmux.data.scale import ONE_LINE, Scale
from vadmux.data.sizing import PacketSizer

_SPARE_COPIES = 2
# Each serial is reported in this many acknowledgements, each of which adds at most _ACK_STEP serials.
_ACK_REPEATS = 3
_ACK_STEP = 32


class _Numbered:
    """Serials and offsets, and the header that holds one of each."""

    def __init__(self, scale: Scale) -> None:
        self._serials, self._offsets = 1 << scale.serial_bits, 1 << scale.offset_bits
        self._header_bytes = (scale.serial_bits + scale.offset_bits) // 8
        self._max_in_flight = self._serials // 2
        self._window_bytes = scale.window_bytes

    def _pack_header(self, serial: int, offset: int) -> bytes:
        return (serial % self._serials * self._offsets + offset % self._offsets).to_bytes(self._header_bytes)

    def _parse_header(self, data: bytes) -> tuple[int, int]:
        return divmod(int.from_bytes(data[: self._header_bytes]), self._offsets)

    def split_ack(self, body: bytes) -> tuple[bytes, bytes]:
        """Split a body into its acknowledgement and its segment."""
        count = int.from_bytes(body[self._header_bytes : self._header_bytes + 1])
        size = self._header_bytes + 1 + (count + 7) // 8
        return body[:size], body[size:]


@dataclass(slots=True)
class _Sent:
    """A segment in flight. It is emptied once its bytes no longer depend on it."""

    start: int
    end: int
    slots: int
    copies: int = 0


class Sender(_Numbered):
    """The sending half of the ARQ. It keeps bytes, and retransmits them, until they are acknowledged.

    It gets new bytes from `pull(room)`, which may give more or fewer than `room`.
    """

    def __init__(self, pull: Callable[[int], bytes], counters: LinkCounters, scale: Scale = ONE_LINE) -> None:
        super().__init__(scale)
        self.sizer = PacketSizer()
        self.acknowledged = 0
        self.sent = 0
        self._counters = counters
        self._pull = pull
        self._kept = bytearray()
        self._lost: list[tuple[int, int]] = []
        self._serial = 0
        self._in_flight: deque[_Sent] = deque()
        self._to_copy: deque[_Sent] = deque(maxlen=self._max_in_flight)

    @property
    def has_bytes(self) -> bool:
        return bool(self._kept)

    def segment(self, slots: int, ack_bytes: int) -> bytes:
        """Lost or new bytes for a packet of about `slots` slots, or b"" if nothing may be sent."""
        if len(self._in_flight) >= self._max_in_flight:
            return b""
        overhead = ack_bytes + self._header_bytes
        room = capacity(slots) - overhead
        # A slightly long retransmission is cheaper than a second packet for its remainder.
        start, end = self._take_lost(room, capacity(min(MAX_SLOTS, slots + 1 + slots // 3)) - overhead)
        if start < end:
            self._counters.retransmissions += 1
        else:
            start, end = self._take_new(room)
        return self._send(start, end, ack_bytes) if start < end else b""

    def new_segments(self, slots: int, most: int) -> list[bytes]:
        """What `segment` would give next with no acknowledgement, for as long as that is all new bytes."""
        room, kept, first = capacity(slots) - self._header_bytes, self._kept, self.sent - self.acknowledged
        most = min(most, self._max_in_flight - len(self._in_flight), (self._window_bytes - first) // room)
        if self._lost or most <= 0:
            return []
        while len(kept) < first + most * room:
            missing = room - (len(kept) - first) % room
            kept += (records := self._pull(missing))
            if len(records) < missing:
                break
        start, self.sent = self.sent, self.acknowledged + min(len(kept), first + most * room)
        starts = range(start, self.sent - room + 1, room)
        segments = [
            self._pack_header(serial, at) + kept[at - self.acknowledged : at - self.acknowledged + room]
            for serial, at in enumerate(starts, self._serial)
        ]
        sent = [_Sent(at, at + room, slots) for at in starts]
        self._serial += len(sent)
        self._in_flight += sent
        self._to_copy += sent
        if rest := (self.sent - start) % room:
            segments.append(self._send(self.sent - rest, self.sent, 0))
        return segments

    def spare_copy(self) -> bytes:
        """A redundant copy of bytes in flight. On a lossy line it uses idle slots to save a round trip."""
        while self._to_copy and self.sizer.lossy and len(self._in_flight) < self._max_in_flight:
            original = self._to_copy.pop()
            start, end = max(original.start, self.acknowledged), original.end
            if start < end:
                original.end = original.start
                self._counters.retransmissions += 1
                return self._send(start, end, 0, original.copies + 1)
        return b""

    def poll(self) -> bytes:
        """A segment whose only purpose is to be acknowledged. Some bytes must be unacknowledged."""
        if len(self._in_flight) >= self._max_in_flight:
            self._settle(self._in_flight.popleft(), arrived=False)
        segment = self._send(self.acknowledged, self.acknowledged + 1, 0, _SPARE_COPIES)
        self._in_flight[-1].end = self.acknowledged
        return segment

    def take_ack(self, ack: bytes) -> None:
        if len(ack) <= self._header_bytes:
            return
        top, offset = self._parse_header(ack)
        advance = (offset - self.acknowledged) % self._offsets
        if advance > self.sent - self.acknowledged:
            return
        self.acknowledged += advance
        del self._kept[:advance]
        covered = len(self._in_flight) - (self._serial - 1 - top) % self._serials
        reported, arrivals = ack[self._header_bytes], int.from_bytes(ack[self._header_bytes + 1 :])
        for age in reversed(range(covered)):
            sent, arrived = self._in_flight.popleft(), bool(arrivals >> age & 1)
            if age < reported:
                self.sizer.record(sent.slots, arrived)
            self._settle(sent, arrived)
        while self._to_copy and self._to_copy[0].start == self._to_copy[0].end:
            self._to_copy.popleft()
        self.sizer.resize()
        if self.acknowledged < self.sent and not self._in_flight and not self._lost:
            # Only wrong arrival bits lead here: they say that all has arrived, yet the offset is stuck.
            self._lost.append((self.acknowledged, min(self.sent, self.acknowledged + capacity(MAX_SLOTS))))

    def _settle(self, sent: _Sent, arrived: bool) -> None:
        if not arrived and sent.end > max(sent.start, self.acknowledged):
            heappush(self._lost, (sent.start, sent.end))
        sent.end = sent.start

    def _take_lost(self, room: int, most: int) -> tuple[int, int]:
        while self._lost:
            start, end = heappop(self._lost)
            start = max(start, self.acknowledged)
            while self._lost and self._lost[0][0] <= end:
                end = max(end, heappop(self._lost)[1])
            if end - start > most:
                heappush(self._lost, (start + room, end))
                return start, start + room
            if start < end:
                return start, end
        return 0, 0

    def _take_new(self, room: int) -> tuple[int, int]:
        start = self.sent
        wanted = min(start + room - self.acknowledged, self._window_bytes)
        if len(self._kept) < wanted:
            self._kept += self._pull(wanted - len(self._kept))
        self.sent = self.acknowledged + min(wanted, len(self._kept))
        return start, self.sent

    def _send(self, start: int, end: int, ack_bytes: int, copies: int = 0) -> bytes:
        payload = self._kept[start - self.acknowledged : end - self.acknowledged]
        segment = self._pack_header(self._serial, start) + payload
        self._serial += 1
        sent = _Sent(start, end, slots_for(ack_bytes + len(segment)), copies)
        self._in_flight.append(sent)
        if not copies:
            self._to_copy.append(sent)
        elif copies < _SPARE_COPIES and len(self._to_copy) < self._max_in_flight:
            self._to_copy.appendleft(sent)
        return segment


class Reassembler(_Numbered):
    """The receiving half of the ARQ. It puts segments back in order, and writes the acknowledgements."""

    def __init__(self, scale: Scale = ONE_LINE) -> None:
        super().__init__(scale)
        self._arrivals_kept = (1 << self._serials) - 1
        self._delivered = 0
        self._early = bytearray()
        self._present = bytearray()
        self._top = -1
        self._arrivals = 0  # Bit n is set if serial `_top - n` arrived.
        self._acked_tops = deque([-1] * _ACK_REPEATS, maxlen=_ACK_REPEATS)

    @property
    def owes_ack(self) -> bool:
        return self._acked_tops[0] < self._top

    @property
    def has_news(self) -> bool:
        """Whether a segment has arrived that no acknowledgement has reported yet."""
        return self._acked_tops[-1] < self._top

    @property
    def far_behind(self) -> bool:
        """Whether one acknowledgement cannot report all that is new, as after a long talkspurt."""
        return self._top - self._acked_tops[-1] >= _ACK_STEP

    def take_segments(self, segments: list[bytes]) -> bytes:
        """Return the bytes that are now in order."""
        ready, old_top, arrivals, half = [], self._top, 0, self._offsets // 2
        for segment in segments:
            payload = segment[self._header_bytes :]
            serial, offset = self._parse_header(segment)
            start = (offset - self._delivered + half) % self._offsets - half
            if not payload or start + len(payload) > self._window_bytes:
                continue
            advance = (serial - self._top) % self._serials
            self._top += advance
            arrivals = (arrivals << advance | 1) & self._arrivals_kept
            if start < 0:
                start, payload = 0, payload[-start:]
            if start or self._early:
                payload = self._patch(start, payload)
            self._delivered += len(payload)
            ready.append(payload)
        # The whole record is kilobytes long, so it is shifted only once.
        self._arrivals = (
            self._arrivals << min(self._top - old_top, self._serials) | arrivals
        ) & self._arrivals_kept
        return b"".join(ready)

    def ack(self) -> bytes:
        top = min(self._top, max(self._acked_tops[-1], self._top - self._max_in_flight) + _ACK_STEP)
        count = min(top - self._acked_tops[0], _ACK_REPEATS * _ACK_STEP)
        self._acked_tops.append(top)
        arrivals = self._arrivals >> self._top - top & (1 << count) - 1
        return self._pack_header(top, self._delivered) + bytes([count]) + arrivals.to_bytes((count + 7) // 8)

    def _patch(self, start: int, payload: bytes) -> bytes:
        if start > len(self._early):
            hole = bytes(start - len(self._early))
            self._early += hole
            self._present += hole
        self._early[start : start + len(payload)] = payload
        self._present[start : start + len(payload)] = b"\1" * len(payload)
        first_hole = self._present.find(0)
        size = len(self._early) if first_hole < 0 else first_hole
        ready = bytes(self._early[:size])
        del self._early[:size], self._present[:size]
        return ready
