"""Timers and rate limits, on a clock that their owner supplies."""

import heapq
import itertools
import logging
from collections.abc import Callable, Hashable

log = logging.getLogger(__name__)

_LEAST_TO_SWEEP = 1024


class Clock:
    """The user agent's time in seconds, and the actions that wait for it."""

    def __init__(self, read_s: Callable[[], float]) -> None:
        self._read_s = read_s
        # Most timers are stopped long before their time. What they leave in the heap is only a pair of
        # numbers, which the garbage collector passes over.
        self._times: list[tuple[float, int]] = []
        self._actions: dict[int, Callable[[], None]] = {}
        self._numbers = itertools.count()

    @property
    def now_s(self) -> float:
        return self._read_s()

    def later(self, seconds: float, action: Callable[[], None]) -> int:
        """Gives the number by which to `cancel` it."""
        if len(self._times) >= 2 * len(self._actions) + _LEAST_TO_SWEEP:
            self._times = [each for each in self._times if each[1] in self._actions]
            heapq.heapify(self._times)
        number = next(self._numbers)
        self._actions[number] = action
        heapq.heappush(self._times, (self.now_s + seconds, number))
        return number

    def cancel(self, number: int) -> None:
        self._actions.pop(number, None)

    def run_due(self) -> None:
        now_s = self.now_s
        while self._times and self._times[0][0] <= now_s:
            action = self._actions.pop(heapq.heappop(self._times)[1], None)
            try:
                if action:
                    action()
            except Exception:  # one call's failure must not end the others
                log.exception("a SIP timer failed")


class Timer:
    """A one-shot timer. Starting it again replaces the earlier time."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._pending: int | None = None

    def start(self, seconds: float, action: Callable[[], None]) -> None:
        self.stop()
        self._pending = self._clock.later(seconds, action)

    def stop(self) -> None:
        if self._pending is not None:
            self._clock.cancel(self._pending)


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
