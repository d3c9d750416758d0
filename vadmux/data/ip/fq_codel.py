"""FQ-CoDel (RFC 8290) for a thin line whose spare rate keeps changing.

It departs from the RFC in two ways. Flows take turns by the piece and not by the packet, since one full
packet can take a second. CoDel's target and interval follow the measured rate and round trip.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

from vadmux.data.ip.counters import DropCause, IpCounters
from vadmux.data.ip.headers import mark_congestion
from vadmux.data.waiting import LineClock

# An odd number: a CRC is linear, so with a power of two the same flows would collide whatever the salt.
QUEUES = 1023
MAX_PACKETS = 2048
# No packet is worth sending after this long, as when the line has been down.
STALE_S = 15.0
# What a flow may send in its turn. A keystroke or a DNS query fits in one.
_QUANTUM_BYTES = 256
# Slots come a tick or a period at a time, so the RFC's target of 5 ms could not be met.
_LEAST_TARGET_S, _LEAST_INTERVAL_S = 0.02, 0.1
_TARGET_PACKETS, _TARGET_SHARE_OF_ROUND_TRIP = 1.5, 0.05
_USUAL_MTU = 1500
# The rate is averaged over about this long. Until it has been measured it is taken to be 16 kbps.
_RATE_MEMORY_S = 4.0
_ASSUMED_BYTES, _ASSUMED_S = 100, 0.05
# An overflow drops packets down to this share of the limits, or a flood would cost a search for each packet.
_SHARE_AFTER_OVERFLOW = 15 / 16


class Cut(NamedTuple):
    """The next bytes to send, from the packet under way in one queue."""

    queue: int
    data: bytes
    is_first: bool
    is_last: bool


@dataclass(slots=True)
class _Codel:
    """The state of CoDel (RFC 8289) for one queue."""

    too_long_at: float | None = None
    dropping: bool = False
    drop_at: float = 0.0
    count: int = 0
    last_count: int = 0

    def should_drop(self, above_target: bool, now: float, interval_s: float) -> bool:
        """Judge the packet that is leaving the queue."""
        if not above_target:
            self.too_long_at, self.dropping = None, False
            return False
        if self.too_long_at is None:
            self.too_long_at = now + interval_s
        if now < (self.drop_at if self.dropping else self.too_long_at):
            return False
        if self.dropping:
            self.count += 1
        else:
            # If the queue was under control only lately, the rate of drops that did it is a good start.
            lately = now - self.drop_at < 16 * interval_s
            self.count = self.last_count = max(self.count - self.last_count, 1) if lately else 1
            self.dropping, self.drop_at = True, now
        # While speech has the line nothing leaves. The drops that fell due meanwhile are not made up.
        self.drop_at = max(self.drop_at, now - interval_s) + interval_s / math.sqrt(self.count)
        return True


@dataclass(slots=True, eq=False)
class _Queue:
    """The packets of one flow, each with its time of arrival, and the rest of the one under way."""

    number: int
    packets: deque[tuple[float, bytes]] = field(default_factory=deque)
    size: int = 0
    under_way: bytes = b""
    deficit: int = 0
    is_listed: bool = False
    codel: _Codel = field(default_factory=_Codel)


class FqCodel:
    """The queues of the IP packets that wait for the line. `encode` is called as each packet starts to go."""

    def __init__(
        self, clock: LineClock, counters: IpCounters, max_bytes: int, encode: Callable[[bytes], bytes]
    ) -> None:
        self.queued_bytes = 0
        self.round_trip_s = _LEAST_INTERVAL_S
        self._clock, self._counters, self._max_bytes, self._encode = clock, counters, max_bytes, encode
        self._queues: dict[int, _Queue] = {}
        self._new: deque[_Queue] = deque()
        self._old: deque[_Queue] = deque()
        self._packets = self._under_way = 0
        self._busy_bytes = self._busy_s = self._cut_at = 0.0
        self._was_busy = False

    @property
    def has_bytes(self) -> bool:
        return bool(self._packets or self._under_way)

    @property
    def delay_s(self) -> float:
        """The age of the oldest packet that has not started to go."""
        now = self._clock.seconds
        return now - min((each.packets[0][0] for each in self._queues.values() if each.packets), default=now)

    @property
    def bytes_per_s(self) -> float:
        """The rate at which the line has lately taken bytes while they waited."""
        return (self._busy_bytes + _ASSUMED_BYTES) / (self._busy_s + _ASSUMED_S)

    def add(self, packet: bytes, flow: bytes, salt: int) -> None:
        """`salt` varies the hash, so that two flows do not share a queue in every run."""
        number = crc32(flow, salt) % QUEUES
        if not (queue := self._queues.get(number)):
            queue = self._queues[number] = _Queue(number)
        queue.packets.append((self._clock.seconds, packet))
        queue.size += len(packet)
        self.queued_bytes += len(packet)
        self._packets += 1
        if not queue.is_listed:
            queue.is_listed, queue.deficit = True, _QUANTUM_BYTES
            self._new.append(queue)
        if self._is_fuller_than(1):
            self._shed()

    def cut(self, usual: int, most: int) -> Cut | None:
        """The next `usual` bytes to send, or up to `most` if that finishes a packet."""
        while turns := self._new or self._old:
            queue = turns[0]
            if queue.deficit <= 0:
                queue.deficit += _QUANTUM_BYTES
                self._old.append(turns.popleft())
            elif data := queue.under_way or self._start_packet(queue):
                return self._cut(queue, data, len(data) if len(data) <= most else usual)
            elif turns is self._new:
                # It takes a turn among the old queues, or a steady trickle could starve them.
                self._old.append(turns.popleft())
            else:
                turns.popleft().is_listed = False
        self._was_busy = False
        return None

    def drop_all(self, cause: DropCause) -> None:
        """Drop every packet that has not started to go."""
        self._counters.drops[cause] += self._packets
        for queue in self._queues.values():
            while queue.packets:
                self._pop(queue)

    def _is_fuller_than(self, share: float) -> bool:
        return self.queued_bytes > share * self._max_bytes or self._packets > share * MAX_PACKETS

    def _shed(self) -> None:
        """Drop the oldest packets of the queues that hold the most."""
        by_size = [(-queue.size, number) for number, queue in self._queues.items() if queue.size]
        heapq.heapify(by_size)
        while self._is_fuller_than(_SHARE_AFTER_OVERFLOW):
            fattest = self._queues[by_size[0][1]]
            self._pop(fattest)
            self._counters.drops["overflow"] += 1
            heapq.heapreplace(by_size, (-fattest.size, fattest.number))

    def _cut(self, queue: _Queue, data: bytes, size: int) -> Cut:
        is_first, is_last = not queue.under_way, size == len(data)
        queue.under_way = data[size:]
        queue.deficit -= size
        self._under_way += is_first - is_last
        self._measure_rate(size)
        if not self.has_bytes:
            # No turn will come to find the queues empty, and their flows must count as new next time.
            for each in *self._new, *self._old:
                each.is_listed = False
            self._new.clear()
            self._old.clear()
        return Cut(queue.number, data[:size], is_first, is_last)

    def _measure_rate(self, size: int) -> None:
        elapsed, self._cut_at = self._clock.seconds - self._cut_at, self._clock.seconds
        kept = math.exp(-elapsed / _RATE_MEMORY_S)
        self._busy_bytes = kept * self._busy_bytes + size * self._was_busy
        self._busy_s = kept * self._busy_s + elapsed * self._was_busy
        self._was_busy = self.has_bytes

    def _start_packet(self, queue: _Queue) -> bytes:
        """The queue's next packet that CoDel lets through, encoded, or b"" if there is none."""
        now, counters = self._clock.seconds, self._counters
        packet_s = _USUAL_MTU / self.bytes_per_s
        target_s = max(
            _LEAST_TARGET_S, _TARGET_PACKETS * packet_s, _TARGET_SHARE_OF_ROUND_TRIP * self.round_trip_s
        )
        interval_s = max(_LEAST_INTERVAL_S, self.round_trip_s, target_s) + target_s
        while queue.packets:
            arrived_at, packet = self._pop(queue)
            waited_s = now - arrived_at
            if waited_s > STALE_S:
                counters.drops["stale"] += 1
                continue
            if queue.codel.should_drop(waited_s > target_s and queue.size > _USUAL_MTU, now, interval_s):
                if not (marked := mark_congestion(packet)):
                    counters.drops["codel"] += 1
                    continue
                counters.ecn_marks += 1
                packet = marked
            counters.note_sent(len(packet), waited_s)
            return self._encode(packet)
        return b""

    def _pop(self, queue: _Queue) -> tuple[float, bytes]:
        arrived_at, packet = queue.packets.popleft()
        queue.size -= len(packet)
        self.queued_bytes -= len(packet)
        self._packets -= 1
        return arrived_at, packet
