"""How long bytes have waited."""

from collections import deque
from dataclasses import dataclass


@dataclass
class LineClock:
    """Line time. Whoever sends the frames moves it on."""

    seconds: float = 0.0


class Arrivals:
    """When each stretch of a queue of bytes joined it. Offsets count from the queue's first byte ever."""

    def __init__(self) -> None:
        self._stretches: deque[tuple[int, float]] = deque()

    @property
    def oldest(self) -> float | None:
        return self._stretches[0][1] if self._stretches else None

    def add(self, end: int, since: float) -> None:
        """Stretches that came no earlier, and will leave sooner, can never be the oldest."""
        while self._stretches and self._stretches[-1][1] >= since:
            self._stretches.pop()
        self._stretches.append((end, since))

    def leave(self, offset: int) -> None:
        while self._stretches and self._stretches[0][0] <= offset:
            self._stretches.popleft()
