"""One direction of a thin circuit under trunk format 3: a rate, a queue, faults and delay. It has no I/O.

The lab and `vadmux link` both use it. Every byte takes its time on the circuit, and so do a datagram's IP and
UDP headers. Bit errors strike only what the nodes sent, and a damaged datagram is delivered as it is.
"""

import heapq
import math
from dataclasses import dataclass, replace
from random import Random

from vadmux.line import Line, LineSettings
from vadmux.packet_trunk.link.framing import IDLE_BYTE
from vadmux.packet_trunk.link.medium import SYNC, Medium

# What would wait longer than this is dropped. Real modems and routers hold about as much.
LONGEST_QUEUE_S = 2.0
# A stream arrives in pieces of this length.
_PIECE_S = 0.01


@dataclass
class CircuitCounters:
    """What a circuit has done with the datagrams, or the runs of stream bytes, that it was given."""

    entered: int = 0
    overflowed: int = 0
    lost: int = 0
    # With the headers of datagrams.
    bytes_carried: int = 0
    longest_queue_s: float = 0.0


class Circuit:
    """A circuit's queue and faults. `kbps` and `settings` may be changed while it runs. Times are seconds.

    Outages count from the time 0. A slip shifts the bits of a synchronous line, adds or loses a byte of a
    serial line, and loses a datagram.
    """

    def __init__(self, medium: Medium, kbps: float, settings: LineSettings, direction: int = 0) -> None:
        self.medium, self.kbps, self.counters = medium, kbps, CircuitCounters()
        self._random = Random(f"circuit {settings.seed} {direction}")
        self.line = Line(settings, direction, byte_rate=round(medium.byte_rate(kbps)))
        self.settings = settings
        self._busy_until = self._last_due = 0.0
        self._in_flight: list[tuple[float, int, bytes]] = []
        self._pieces = 0

    @property
    def settings(self) -> LineSettings:
        return self._settings

    @settings.setter
    def settings(self, settings: LineSettings) -> None:
        self._settings = settings
        slip_rate = settings.slip_rate if self.medium.transport == SYNC else 0
        self.line.settings = replace(settings, outages=(), slip_rate=slip_rate)

    @property
    def next_due(self) -> float | None:
        return self._in_flight[0][0] if self._in_flight else None

    def queue_s(self, now: float) -> float:
        """How long the circuit will be busy with what it has been given."""
        return max(self._busy_until - now, 0)

    def enter(self, data: bytes, now: float) -> None:
        """Queue a datagram, or the next bytes of a stream."""
        self._idle_until(now)
        counters = self.counters
        counters.entered += 1
        if self.queue_s(now) > LONGEST_QUEUE_S:
            counters.overflowed += 1
            return
        counters.longest_queue_s = max(counters.longest_queue_s, self.queue_s(now))
        lost = self._random.random() < self._settings.loss
        counters.lost += lost
        if self.medium.has_datagrams:
            counters.bytes_carried += len(data) + self.medium.header_bytes
            self._carry(data, self.medium.header_bytes, lost)
            return
        counters.bytes_carried += len(data)
        size = math.ceil(self.medium.byte_rate(self.kbps) * _PIECE_S)
        for start in range(0, len(data), size):
            self._carry(data[start : start + size], 0, lost)

    def leave(self, now: float) -> list[bytes]:
        """What has reached the far end."""
        self._idle_until(now)
        arrived = []
        # The margin is for rounding, since a full period arrives just as the next begins.
        while self._in_flight and self._in_flight[0][0] <= now + 1e-9:
            arrived.append(heapq.heappop(self._in_flight)[2])
        return arrived

    def _idle_until(self, now: float) -> None:
        """Bursts pass by in idle time too. Only a synchronous line carries anything then."""
        if now <= self._busy_until:
            return
        byte_rate = self.medium.byte_rate(self.kbps)
        idle = IDLE_BYTE * int(min(now - self._busy_until, LONGEST_QUEUE_S) * byte_rate)
        if self.medium.transport == SYNC:
            self._carry(idle, 0, lost=False)
        else:
            self.line.carry(idle)
        self._busy_until = now

    def _carry(self, data: bytes, header_bytes: int, lost: bool) -> None:
        settings, random, start = self._settings, self._random, self._busy_until
        self._busy_until = end = start + (len(data) + header_bytes) / self.medium.byte_rate(self.kbps)
        data = b"".join(run.data for run in self.line.carry(data))
        if self.medium.transport != SYNC and data and random.random() < settings.slip_rate * (end - start):
            self.line.counters.slips += 1
            at = random.randrange(len(data))
            data = (
                b""
                if self.medium.has_datagrams
                else data[:at] + random.randbytes(random.choice((0, 2))) + data[at + 1 :]
            )
        if any(start < at + seconds and at < end for at, seconds in settings.outages):
            self.line.counters.outage_bytes += len(data)
        elif data and not lost:
            due = self._last_due = max(end + self.line.delay_ms / 1000, self._last_due)
            if self.medium.has_datagrams and settings.reorder_ms:
                due += random.random() * settings.reorder_ms / 1000
            self._pieces += 1
            heapq.heappush(self._in_flight, (due, self._pieces, data))
