"""Made-up calls that come and go at random, and what Erlang's theory says of them."""

import heapq
from dataclasses import dataclass
from random import Random

import numpy as np

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.signalling.calls import Call, Cause
from vadmux.signalling.control import CallControl
from vadmux.units import Array

CALL_S = 180.0
MAX_ERLANGS, MAX_CALLS_PER_S = 10_000, 200


@dataclass(frozen=True)
class Traffic:
    """`erlangs` is how many calls there would be on average if none were refused."""

    erlangs: float
    call_s: float = CALL_S

    def __post_init__(self) -> None:
        require_range(setting("erlangs"), self.erlangs, 0.01, MAX_ERLANGS)
        require_range(setting("call_s"), self.call_s, 1, 86_400)
        if self.calls_per_s > MAX_CALLS_PER_S:
            raise VadmuxError(
                f"{setting('erlangs')} over {setting('call_s')} comes to {self.calls_per_s:,.4g} calls a "
                f"second; the limit is {MAX_CALLS_PER_S}"
            )

    @property
    def calls_per_s(self) -> float:
        return self.erlangs / self.call_s


def call_chances(erlangs: float, channels: int) -> Array:
    """That 0, 1, ... calls are under way, in the long run: Poisson's law, cut off at the channels."""
    logs = np.concatenate(([0], np.cumsum(np.log(erlangs / np.arange(1, channels + 1)))))
    chances = np.exp(logs - logs.max())
    return chances / chances.sum()


def erlang_b(erlangs: float, channels: int) -> float:
    """The share of calls that find every channel taken."""
    return float(call_chances(erlangs, channels)[-1])


class OfferedCalls:
    """Poisson arrivals and exponential lengths, on a clock of their own. A refused call does not try again.

    Each arrival draws its length even if it is refused, so a seed offers the same calls to any trunk.
    """

    def __init__(self, control: CallControl, traffic: Traffic, random: Random) -> None:
        self._control, self._random = control, random
        self._ends: list[tuple[float, int, Call]] = []
        self.now_s = 0.0
        self.change(traffic)

    def change(self, traffic: Traffic) -> None:
        self.traffic = traffic
        self._arrival_s = self.now_s + self._random.expovariate(traffic.calls_per_s)

    def fill(self, most: int) -> None:
        """Begin in the steady state of a trunk that takes the `most` calls, on its lowest channels."""
        chances = call_chances(self.traffic.erlangs, most)
        count = min(int(chances.cumsum().searchsorted(self._random.random())), most)
        lengths = Random(self._random.random())
        for channel in range(count):
            self._offer(lengths, channel)

    def advance(self, now_s: float) -> None:
        while self._arrival_s <= now_s:
            self.offer_next()
        self._end_until(now_s)

    def offer_next(self) -> Call:
        """Go on to the next arrival."""
        self._end_until(self._arrival_s)
        self._arrival_s += self._random.expovariate(self.traffic.calls_per_s)
        return self._offer(self._random)

    def _offer(self, lengths: Random, channel: int | None = None) -> Call:
        length_s, call = lengths.expovariate(1 / self.traffic.call_s), self._control.make_up(channel)
        if not call.cause:
            heapq.heappush(self._ends, (self.now_s + length_s, call.id, call))
        return call

    def _end_until(self, now_s: float) -> None:
        self.now_s = now_s
        while self._ends and self._ends[0][0] <= now_s:
            self._control.end(heapq.heappop(self._ends)[2], Cause.HUNG_UP)
