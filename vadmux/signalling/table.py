"""One end's table of calls: which are admitted, which channel each has, and how they ended."""

import dataclasses
import itertools
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Collection, Reversible
from typing import Protocol

from vadmux.signalling.calls import REFUSALS, SETUP_BOUNDS_S, Call, CallEvent, CallsStats, Cause, Step

# The SIP status of a call that fails for any reason of ours: 503 Service Unavailable.
UNAVAILABLE = 503


class Caller(Protocol):
    """A source of calls. It picks their channels, and tells whoever else must know of them."""

    @property
    def preempted_cause(self) -> Cause:
        """Why one of its calls ends if the far end takes its channel, and no other is free."""

    def set_up(self, call: Call) -> None:
        """Seize one of the free channels for the call, and announce that."""

    def clear(self, call: Call, cause: Cause, status: int) -> None:
        """The call is ending. Free its channel, now or when the far end has let go of it."""

    def take_event(self, event: CallEvent) -> None:
        """Something has happened to one of its calls. It is told before the table's watchers are."""


class FreeChannels(Collection[int], Reversible[int], Protocol):
    """Channels in the order that they came free."""


class CallTable:
    """The calls at one end of a line, from all its callers. Its owner supplies the time, in `tick`.

    `admits` is asked about each new call for which a channel is free, and is given how many calls there are.
    Calls are ended once the line has been down for `give_up_s`.
    """

    def __init__(
        self, channels: int, dialler: bool, give_up_s: float, admits: Callable[[int], bool] | None = None
    ) -> None:
        self.now_s = self._line_up_s = self._setup_s = 0.0
        self.line_up = self._closed = False
        # While it is set, a node that has calls takes no more.
        self.overloaded = False
        self._blocked: Cause | None = None
        self._channels, self._give_up_s, self._admits = channels, give_up_s, admits
        # The dialler owns the even channels, and the answerer the odd ones.
        self._own_parity = int(not dialler)
        self._watchers: list[Callable[[CallEvent], None]] = []
        self._ids, self._answered = itertools.count(1), 0
        self._causes: Counter[Cause] = Counter()
        self._setup_counts = [0] * (len(SETUP_BOUNDS_S) + 1)
        self._calls: dict[int, Call] = {}
        self._callers: dict[int, Caller] = {}
        self._free_all_channels()

    @property
    def ready(self) -> bool:
        """Whether calls can be placed."""
        return self.line_up and not self._blocked

    @property
    def free_channels(self) -> tuple[FreeChannels, FreeChannels]:
        """Those that this end owns, and those that the far end owns."""
        return self._free[self._own_parity], self._free[1 - self._own_parity]

    def watch(self, watcher: Callable[[CallEvent], None]) -> None:
        """Tell the watcher of all that happens to every call."""
        self._watchers.append(watcher)

    def tick(self, now_s: float, line_up: bool) -> None:
        self.now_s, self.line_up = now_s, line_up
        if line_up:
            self._line_up_s = now_s
        elif now_s - self._line_up_s > self._give_up_s:
            self.end_all(Cause.LINE_DOWN)

    def block(self, cause: Cause | None) -> None:
        """Refuse every new call for this cause, or with None, take them again. Calls under way go on."""
        self._blocked = cause

    def channels_in_calls(self) -> set[int | None]:
        return {call.channel for call in self._calls.values()}

    def note_refusal(self, cause: Cause) -> None:
        """Count a call that was turned away before it got this far."""
        self._causes[cause] += 1

    def end(self, call: Call, cause: Cause = Cause.OPERATOR, status: int = UNAVAILABLE) -> None:
        """Clear a call, or the one that it is a snapshot of, unless it has ended."""
        if live := self._calls.get(call.id):
            self._callers[live.id].clear(live, cause, status)
            self._finish(live, cause, status)

    def end_all(self, cause: Cause) -> None:
        for call in list(self._calls.values()):
            self.end(call, cause)

    def close(self) -> None:
        """End every call, and refuse new ones."""
        self._closed = True
        self.end_all(Cause.SHUTDOWN)

    def stats(self) -> CallsStats:
        return CallsStats(
            ready=self.ready,
            registered=None,
            now_s=self.now_s,
            free_channels=sum(map(len, self._free)),
            calls=tuple(map(dataclasses.replace, self._calls.values())),
            answered=self._answered,
            refused={cause.value: self._causes[cause] for cause in REFUSALS},
            ended={cause.value: self._causes[cause] for cause in Cause if cause not in REFUSALS},
            setup_counts=tuple(self._setup_counts),
            setup_s=self._setup_s,
        )

    # The rest is for callers.

    def next_id(self) -> int:
        return next(self._ids)

    def admit(self, call: Call, caller: Caller, reachable: bool) -> bool:
        """Take a new call that enters the line here. One that is refused has ended on return."""
        self._callers[call.id] = caller
        if cause := self._refusal(reachable, any(self._free)):
            self._finish(call, cause, UNAVAILABLE)
        return not cause

    def seize(self, call: Call, channel: int) -> None:
        self._free[channel % 2].pop(channel, None)
        self._holders[channel] = self._calls[call.id] = call
        call.channel = channel

    def set_free(self, channel: int) -> None:
        self._holders.pop(channel, None)
        self._free[channel % 2][channel] = None

    def count_answer(self, call: Call) -> None:
        call.answered_s = self.now_s
        self._answered += 1

    def announce(self, event: CallEvent) -> None:
        if caller := self._callers.get(event.call.id):
            caller.take_event(event)
        for watcher in self._watchers:
            watcher(event)

    def _refusal(self, reachable: bool, has_channel: bool) -> Cause | None:
        """Every new call is admitted or refused here, at each end."""
        if self._blocked:
            return self._blocked
        if self._closed or not reachable:
            return Cause.NO_LINE
        if not has_channel:
            return Cause.NO_CHANNEL
        if self.overloaded and self._calls:
            return Cause.OVERLOADED
        if self._admits and not self._admits(len(self._calls)):
            return Cause.NOT_ADMITTED
        return None

    def _free_all_channels(self) -> None:
        self._holders: dict[int, Call] = {}
        # The even and the odd channels. The highest come first, since a steady synthetic load has the lowest.
        self._free = [dict.fromkeys(reversed(range(parity, self._channels, 2))) for parity in (0, 1)]

    def _preempt(self, channel: int) -> None:
        """The far end is taking the channel. A call that has it moves to another, or ends."""
        call = self._holders.get(channel)
        if call and not call.cause:
            call.channel, caller = None, self._callers[call.id]
            if any(self._free):
                caller.set_up(call)
            else:
                self._finish(call, caller.preempted_cause, UNAVAILABLE)

    def _note_alerted(self, call: Call) -> None:
        if call.alerted_s is None:
            call.alerted_s = self.now_s
            if call.outgoing:
                self._setup_s += (taken_s := self.now_s - call.began_s)
                self._setup_counts[bisect_left(SETUP_BOUNDS_S, taken_s)] += 1

    def _finish(self, call: Call, cause: Cause, status: int) -> None:
        self._calls.pop(call.id, None)
        call.ended_s, call.cause, call.status = self.now_s, cause, status if call.answered_s is None else 200
        self._causes[cause] += 1
        self.announce(CallEvent(Step.ENDED, call, status))
        del self._callers[call.id]
