"""One direction of an impaired network, which loses whole datagrams and lets them overtake each other."""

import heapq
from random import Random

from vadmux.line import LineSettings
from vadmux.units import Peer


class DatagramNetwork:
    """A simulated network that loses or delays each datagram independently.

    `settings` may be replaced while it runs.
    """

    def __init__(self, settings: LineSettings, direction: int = 0) -> None:
        self.settings = settings
        self.dropped = self._entered = 0
        self._random = Random(f"network {settings.seed} {direction}")
        self._in_flight: list[tuple[float, int, tuple[bytes, Peer]]] = []

    @property
    def next_due(self) -> float | None:
        return self._in_flight[0][0] if self._in_flight else None

    def carry(self, datagrams: list[tuple[bytes, Peer]], now: float) -> list[tuple[bytes, Peer]]:
        """Take datagrams, with where each is going, and give those that are due."""
        loss, reorder_s, random = self.settings.loss, self.settings.reorder_ms / 1000, self._random.random
        for datagram in datagrams:
            self._entered += 1
            if random() < loss:
                self.dropped += 1
            else:
                heapq.heappush(self._in_flight, (now + reorder_s * random(), self._entered, datagram))
        due = []
        while self._in_flight and self._in_flight[0][0] <= now:
            due.append(heapq.heappop(self._in_flight)[2])
        return due
