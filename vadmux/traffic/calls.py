"""Synthetic calls that come and go at random, and what Erlang's theory says of them."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

import numpy as np

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.limits import CALL_S, MAX_CALL_S, MAX_ERLANGS
from vadmux.signalling.calls import Call, CallEvent, Cause, Parties, Step
from vadmux.signalling.table import CallTable
from vadmux.units import Array

MAX_CALLS_PER_S = 200


@dataclass(frozen=True)
class Traffic:
    """An offered load of calls, which last `call_s` on average.

    `erlangs` is how many calls there would be on average if none were refused.
    """

    erlangs: float
    call_s: float = CALL_S

    def __post_init__(self) -> None:
        require_range(setting("erlangs"), self.erlangs, 0.01, MAX_ERLANGS)
        require_range(setting("call_s"), self.call_s, 1, MAX_CALL_S)
        if self.calls_per_s > MAX_CALLS_PER_S:
            raise VadmuxError(
                f"{setting('erlangs')} over {setting('call_s')} comes to {self.calls_per_s:,.4g} calls a "
                f"second; the limit is {MAX_CALLS_PER_S}"
            )

    @property
    def calls_per_s(self) -> float:
        return self.erlangs / self.call_s


def call_chances(erlangs: float, channels: int) -> Array:
    """The long-run probabilities of 0, 1, ... calls under way: Poisson's law, cut off at the channels."""
    logs = np.concatenate(([0], np.cumsum(np.log(erlangs / np.arange(1, channels + 1)))))
    chances = np.exp(logs - logs.max())
    return chances / chances.sum()


def erlang_b(erlangs: float, channels: int) -> float:
    """The share of calls that find every channel taken."""
    return float(call_chances(erlangs, channels)[-1])


class SyntheticCall(Call):
    """A call that is answered at once. It takes a channel at this end only: the far end is not told."""

    @property
    def direction(self) -> str:
        return "made_up"


class OfferedCalls:
    """A caller of synthetic calls, with Poisson arrivals and exponential lengths, on a clock of their own.

    A refused call does not try again. Each arrival draws its length even if it is refused, so a seed offers
    the same calls to any trunk. `connect` is given a channel, and whether a call now has it or has left it.
    """

    # A real call that finds no other channel ends one of these, as an operator would.
    preempted_cause = Cause.OPERATOR

    def __init__(
        self,
        table: CallTable,
        traffic: Traffic,
        random: Random,
        connect: Callable[[int, bool], None] = lambda channel, in_call: None,
    ) -> None:
        self._table, self._random, self._connect = table, random, connect
        self._ends: list[tuple[float, int, Call]] = []
        self._channels: dict[int, int] = {}
        self.now_s = 0.0
        # Whether it has yet to `fill`, or a restart or an outage has cleared its calls since.
        self.needs_fill = True
        self.change(traffic)

    def change(self, traffic: Traffic) -> None:
        self.traffic = traffic
        self._arrival_s = self.now_s + self._random.expovariate(traffic.calls_per_s)

    def fill(self, most: int) -> None:
        """Start calls on the lowest channels, as if a trunk that admits `most` were in its steady state."""
        chances = call_chances(self.traffic.erlangs, most)
        count = min(int(chances.cumsum().searchsorted(self._random.random())), most)
        lengths = Random(self._random.random())
        for channel in range(count):
            self._offer(lengths, channel)
        self.needs_fill = False

    def advance(self, now_s: float) -> None:
        """Start and end the calls that fall due by this time."""
        while self._arrival_s <= now_s:
            self.offer_next()
        self._end_until(now_s)

    def offer_next(self) -> Call:
        """Go on to the next arrival."""
        self._end_until(self._arrival_s)
        self._arrival_s += self._random.expovariate(self.traffic.calls_per_s)
        return self._offer(self._random)

    def set_up(self, call: Call) -> None:
        """They use the even and the odd channels alike."""
        own, others = self._table.free_channels
        self._seize(call, next(iter(own if len(own) >= len(others) else others)))

    def clear(self, call: Call, cause: Cause, status: int) -> None:
        assert call.channel is not None
        self._table.set_free(call.channel)

    def take_event(self, event: CallEvent) -> None:
        call = event.call
        if call.cause in (Cause.RESTART, Cause.LINE_DOWN):
            self.needs_fill = True
        if (left := self._channels.pop(call.id, None)) is not None:
            self._connect(left, False)
        if event.step is Step.SEIZED and call.channel is not None:
            self._channels[call.id] = call.channel
            self._connect(call.channel, True)

    def _seize(self, call: Call, channel: int) -> None:
        self._table.seize(call, channel)
        self._table.announce(CallEvent(Step.SEIZED, call))

    def _offer(self, lengths: Random, channel: int | None = None) -> Call:
        """The call takes the `channel` if that is free."""
        table, length_s = self._table, lengths.expovariate(1 / self.traffic.call_s)
        call = SyntheticCall(table.next_id(), True, Parties(), 0, table.now_s, made_up=True)
        if table.admit(call, self, reachable=table.line_up):
            table.count_answer(call)
            if channel is not None and any(channel in free for free in table.free_channels):
                self._seize(call, channel)
            else:
                self.set_up(call)
            heapq.heappush(self._ends, (self.now_s + length_s, call.id, call))
        return call

    def _end_until(self, now_s: float) -> None:
        self.now_s = now_s
        while self._ends and self._ends[0][0] <= now_s:
            self._table.end(heapq.heappop(self._ends)[2], Cause.HUNG_UP)
