"""Timers and rate limits, on a clock that their owner supplies."""

import heapq
import itertools
import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass

log = logging.getLogger(__name__)

_LEAST_TO_SWEEP = 4096


@dataclass(slots=True)
class Scheduled:
    """An action that is waiting for its time."""

    action: Callable[[], None] | None

    def cancel(self) -> None:
        self.action = None


class Clock:
    """The user agent's time in seconds, and the actions that wait for it."""

    def __init__(self, read_s: Callable[[], float]) -> None:
        self._read_s = read_s
        self._waiting: list[tuple[float, int, Scheduled]] = []
        self._order, self._sweep_at = itertools.count(), _LEAST_TO_SWEEP

    @property
    def now_s(self) -> float:
        return self._read_s()

    def later(self, seconds: float, action: Callable[[], None]) -> Scheduled:
        if len(self._waiting) >= self._sweep_at:
            self._waiting = [each for each in self._waiting if each[2].action]
            heapq.heapify(self._waiting)
            self._sweep_at = 2 * len(self._waiting) + _LEAST_TO_SWEEP
        scheduled = Scheduled(action)
        heapq.heappush(self._waiting, (self.now_s + seconds, next(self._order), scheduled))
        return scheduled

    def run_due(self) -> None:
        now_s = self.now_s
        while self._waiting and self._waiting[0][0] <= now_s:
            scheduled = heapq.heappop(self._waiting)[2]
            action, scheduled.action = scheduled.action, None
            try:
                if action:
                    action()
            except Exception:  # one call's failure must not end the others
                log.exception("a SIP timer failed")


class Timer:
    """A one-shot timer. Starting it again replaces the earlier time."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._pending: Scheduled | None = None

    def start(self, seconds: float, action: Callable[[], None]) -> None:
        self.stop()
        self._pending = self._clock.later(seconds, action)

    def stop(self) -> None:
        if self._pending:
            self._pending.cancel()


class RateLimit:
    """A token bucket for each key. It holds `burst` tokens, or by default two seconds' worth.

    Only the keys that were used last are remembered.
    """

    _MOST_KEYS = 4096

    def __init__(self, clock: Clock, per_s: float, burst: float | None = None) -> None:
        self._clock, self._per_s, self._burst = clock, per_s, burst or max(2 * per_s, 1)
        self._buckets: dict[Hashable, tuple[float, float]] = {}

    def is_spent(self, key: Hashable = None) -> bool:
        return self._tokens(key) < 1

    def allows(self, key: Hashable = None) -> bool:
        """Take a token, if there is one."""
        tokens = self._tokens(key)
        self._buckets.pop(key, None)
        self._buckets[key] = tokens - (tokens >= 1), self._clock.now_s
        if len(self._buckets) > self._MOST_KEYS:
            del self._buckets[next(iter(self._buckets))]
        return tokens >= 1

    def _tokens(self, key: Hashable) -> float:
        tokens, counted_s = self._buckets.get(key, (self._burst, self._clock.now_s))
        return min(tokens + (self._clock.now_s - counted_s) * self._per_s, self._burst)
