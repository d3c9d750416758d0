"""Line time, and how long queued bytes have waited in it."""

from collections import deque
from dataclasses import dataclass


@dataclass
class LineClock:
    """The time on the line, in seconds. The terminal advances it as it sends frames."""

    seconds: float = 0.0


class Arrivals:
    """A record of when each stretch of a byte queue joined it. Offsets count from its first byte ever."""

    def __init__(self) -> None:
        self._stretches: deque[tuple[int, float]] = deque()

    @property
    def oldest(self) -> float | None:
        return self._stretches[0][1] if self._stretches else None

    def add(self, end: int, since: float) -> None:
        """Note that the bytes up to `end` have waited since this time."""
        # Stretches that came no earlier, and will leave sooner, can never be the oldest.
        while self._stretches and self._stretches[-1][1] >= since:
            self._stretches.pop()
        self._stretches.append((end, since))

    def leave(self, offset: int) -> None:
        while self._stretches and self._stretches[0][0] <= offset:
            self._stretches.popleft()
