"""One direction of the line that `vadmux link` puts between two nodes: a rate limit, faults and delay."""

import math
from collections import deque

from vadmux.line import Line, LineSettings
from vadmux.link.session import Arrival
from vadmux.units import CATCH_UP_TICKS, FRAME_BYTES, TICK_FRAMES

# A node that was held up sends its missed ticks at once. They fit, because the line was idle meanwhile.
BURST_BYTES = (CATCH_UP_TICKS + 5) * TICK_FRAMES * FRAME_BYTES


class RelayDirection:
    """One way through the line. Bytes beyond 56,000 bits a second for each bearer are lost, not queued."""

    def __init__(self, settings: LineSettings, index: int, bearers: int = 1) -> None:
        self.line = Line(settings, index, bearers)
        self.excess_bytes = 0
        self._allowance = self._burst_bytes = float(BURST_BYTES * bearers)
        self._allowed_at = -math.inf
        self._missing = self._position = 0
        self._in_flight: deque[tuple[float, Arrival]] = deque()

    @property
    def next_due(self) -> float | None:
        return self._in_flight[0][0] if self._in_flight else None

    def enter(self, arrival: Arrival, now: float) -> None:
        self._allowance = min(
            self._burst_bytes, self._allowance + (now - self._allowed_at) * self.line.byte_rate
        )
        self._allowed_at = now
        self._missing += arrival.missing
        if len(arrival.data) > self._allowance:
            self.excess_bytes += len(arrival.data)
            self._missing += len(arrival.data)
            return
        self._allowance -= len(arrival.data)
        for position, data in self.line.carry(arrival.data):
            leaving = Arrival(self._missing + position - self._position, data)
            self._in_flight.append((now + self.line.delay_ms / 1000, leaving))
            self._missing, self._position = 0, position + len(data)

    def leave(self, now: float) -> list[Arrival]:
        """What is due, in order: on a line, nothing overtakes."""
        due = []
        while self._in_flight and self._in_flight[0][0] <= now:
            due.append(self._in_flight.popleft()[1])
        return due
