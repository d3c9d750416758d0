"""Which call has which channel, agreed with the far node over a reliable, ordered run of bytes.

Each end sends one RELEASE for each call. A channel is free once an end has both sent and received one, so
the far end has let go of a call before the next one's SETUP can reach it.

    the channel is       and there comes       then
    free                 SETUP                 seize it, say PROGRESS 100 and offer the call; or refuse it
    in our call          SETUP (glare)         if the channel is our own, ignore all of that call;
                                               if not, give it up unsaid, and move our call to another
    in a call            PROGRESS or ANSWER    pass it on
    in a call            RELEASE               end the call, send RELEASE, and free the channel
    waiting for RELEASE  RELEASE               free the channel

The dialler owns the even channels and the answerer the odd ones, as in ISUP. Each takes the one of its own
that has rested longest, and the other's only when it has none, so glare needs a trunk that is nearly full.

A *session* lasts as long as both processes do. A new one clears every call, unsaid. An outage loses no bytes:
calls that it outlasts are released, and their channels are free when the line comes back.

A *made-up* call is admitted like any other, but the far end is not told. It gives way to a SETUP as in glare.
"""

import dataclasses
import itertools
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence

from vadmux.signalling.calls import (
    REFUSALS,
    SETUP_BOUNDS_S,
    Call,
    CallEvent,
    CallsStats,
    Cause,
    LogStats,
    Parties,
    Step,
)
from vadmux.signalling.messages import Message, MessageReader, MessageType

# A caller is told this soon if the far node has not heard of the call, so that a PBX can try another route.
REPLY_S = 8.0
_TRYING, _UNAVAILABLE, _MOST_HOPS = 100, 503, 70
_CAUSES = tuple(Cause)


class CallControl:
    """Its owner calls `tick`, and acts on the events that `watchers` are given."""

    def __init__(self, channels: int, dialler: bool, give_up_s: float) -> None:
        self.watchers: list[Callable[[CallEvent], None]] = []
        # Asked of each new call, at both ends, if a channel is free. It is given how many calls there are.
        self.admits: Callable[[int], bool] = lambda calls: True
        # What its owner adds to the stats.
        self.registered: bool | None = None
        self.admitting: Callable[[], tuple[int | None, float | None]] = lambda: (None, None)
        self.logging: Callable[[], LogStats | None] = lambda: None
        self.now_s = self._line_up_s = self._setup_s = 0.0
        self._channels, self._own, self._give_up_s = channels, int(not dialler), give_up_s
        self._ids, self._answered = itertools.count(1), 0
        self._causes: Counter[Cause] = Counter()
        self._setup_counts = [0] * (len(SETUP_BOUNDS_S) + 1)
        self._calls: dict[int, Call] = {}
        self._unheard: list[Call] = []
        self._line_up = self._closed = False
        self._send: Callable[[bytes], None]
        self._forget_session()

    @property
    def ready(self) -> bool:
        """Whether the line is up, and the far node takes calls."""
        return self._line_up and self._greeted

    @property
    def reserved(self) -> Sequence[int]:
        """The channels at which a far phone may be listening, though its call may have ended here."""
        held = [channel for channel, call in self._holders.items() if not call.made_up]
        return held if self._greeted else range(self._channels)

    def begin_session(self, send: Callable[[bytes], None]) -> None:
        self._forget_session()
        self.end_all(Cause.RESTART)
        self._send = send
        send(Message(MessageType.HELLO).encode())

    def receive(self, data: bytes) -> None:
        for message in self._reader.read(data):
            if message.kind == MessageType.HELLO:
                self._greeted = True
            elif message.channel < self._channels:
                self._take(message)

    def tick(self, now_s: float, line_up: bool) -> None:
        self.now_s, self._line_up = now_s, line_up
        if line_up:
            self._line_up_s = now_s
        elif now_s - self._line_up_s > self._give_up_s:
            self.end_all(Cause.LINE_DOWN)
        while self._unheard and now_s - self._unheard[0].began_s > REPLY_S:
            self.end(self._unheard[0], Cause.LINE_DOWN)

    def place(self, parties: Parties, leg: int | None = None, hops: int = _MOST_HOPS) -> Call:
        """A phone at this end calls. If that is refused, the call that is returned has ended."""
        call = Call(next(self._ids), True, parties.plain(), min(hops, _MOST_HOPS), self.now_s, leg)
        if cause := self._refusal(self.ready, any(self._free)):
            self._finish(call, cause, _UNAVAILABLE)
        else:
            self._unheard.append(call)
            self._set_up(call)
        return call

    def make_up(self, channel: int | None = None) -> Call:
        """A made-up call, which is answered at once or refused. It takes the `channel` if that is free."""
        call = Call(next(self._ids), True, Parties(), 0, self.now_s, made_up=True)
        if cause := self._refusal(self._line_up, any(self._free)):
            self._finish(call, cause, _UNAVAILABLE)
        else:
            call.answered_s, self._answered = self.now_s, self._answered + 1
            self._set_up(call, None if channel in self._holders else channel)
        return call

    def channels_in_calls(self) -> set[int | None]:
        return {call.channel for call in self._calls.values()}

    def note_refusal(self, cause: Cause) -> None:
        """Count a call that was turned away before it got this far."""
        self._causes[cause] += 1

    def progress(self, call: Call, status: int, early_media: bool = False) -> None:
        """The phone that this end is calling rings, or plays something. Repeats are not sent."""
        if not call.outgoing and self._note_progress(call, status, early_media):
            self._tell(call, MessageType.PROGRESS, status, early_media)

    def answer(self, call: Call) -> None:
        if not call.outgoing and self._note_answer(call):
            self._tell(call, MessageType.ANSWER)

    def end(self, call: Call, cause: Cause = Cause.OPERATOR, status: int = _UNAVAILABLE) -> None:
        """Clear both legs of a call, or of the one that it is a snapshot of, unless it has ended."""
        if live := self._calls.get(call.id):
            if live.made_up:
                self._set_free(live.channel or 0)
            else:
                self._tell(live, MessageType.RELEASE, status, _CAUSES.index(cause))
            self._finish(live, cause, status)

    def end_all(self, cause: Cause) -> None:
        for call in list(self._calls.values()):
            self.end(call, cause)

    def close(self) -> None:
        self._closed = True
        self.end_all(Cause.SHUTDOWN)

    def stats(self) -> CallsStats:
        most_talkers, activity = self.admitting()
        return CallsStats(
            ready=self.ready,
            registered=self.registered,
            now_s=self.now_s,
            free_channels=sum(map(len, self._free)),
            calls=tuple(map(dataclasses.replace, self._calls.values())),
            answered=self._answered,
            refused={cause.value: self._causes[cause] for cause in REFUSALS},
            ended={cause.value: self._causes[cause] for cause in Cause if cause not in REFUSALS},
            setup_counts=tuple(self._setup_counts),
            setup_s=self._setup_s,
            most_talkers=most_talkers,
            activity=activity,
            log=self.logging(),
        )

    def _refusal(self, reachable: bool, has_channel: bool) -> Cause | None:
        """Every new call is admitted or refused here, at each end."""
        if self._closed or not reachable:
            return Cause.NO_LINE
        if not has_channel:
            return Cause.NO_CHANNEL
        return None if self.admits(len(self._calls)) else Cause.NOT_ADMITTED

    def _forget_session(self) -> None:
        self._send = lambda data: None
        self._reader, self._greeted = MessageReader(), False
        # A call stays here after its end, until the far end's RELEASE.
        self._holders: dict[int, Call] = {}
        # Even and odd channels, in the order that they came free. Made-up talkers fill the lowest first.
        self._free = [dict.fromkeys(reversed(range(parity, self._channels, 2))) for parity in (0, 1)]

    def _set_up(self, call: Call, channel: int | None = None) -> None:
        own, others = self._free[self._own], self._free[1 - self._own]
        if call.made_up:  # they use all the channels alike
            fuller = own if len(own) >= len(others) else others
            self._seize(call, next(iter(fuller)) if channel is None else channel)
        else:
            self._seize(call, next(iter(own) if own else reversed(others)))
            self._tell(call, MessageType.SETUP, detail=call.hops, parties=call.parties)
        self._announce(CallEvent(Step.SEIZED, call))

    def _seize(self, call: Call, channel: int) -> None:
        self._free[channel % 2].pop(channel, None)
        self._holders[channel] = self._calls[call.id] = call
        call.channel = channel

    def _set_free(self, channel: int) -> None:
        self._holders.pop(channel, None)
        self._free[channel % 2][channel] = None

    def _take(self, message: Message) -> None:
        call = self._holders.get(message.channel)
        if message.kind == MessageType.SETUP:
            if not call or call.made_up or (call.outgoing and message.channel % 2 != self._own):
                self._take_setup(message, displaced=call)
        elif not call or call.made_up or message.forward == call.outgoing:
            return
        elif message.kind == MessageType.RELEASE:
            self._set_free(message.channel)
            cause = _CAUSES[message.detail] if message.detail < len(_CAUSES) else Cause.HUNG_UP
            self.end(call, cause, message.status if 400 <= message.status < 700 else _UNAVAILABLE)
        elif call.outgoing:
            if call in self._unheard:
                self._unheard.remove(call)
                self._announce(CallEvent(Step.TAKEN_UP, call))
            if message.kind == MessageType.ANSWER and self._note_answer(call):
                self._announce(CallEvent(Step.ANSWERED, call))
            elif message.kind == MessageType.PROGRESS and self._note_progress(
                call, message.status, message.detail > 0
            ):
                self._announce(CallEvent(Step.PROGRESS, call, message.status, message.detail > 0))

    def _take_setup(self, message: Message, displaced: Call | None) -> None:
        if displaced and not displaced.cause:
            displaced.channel = None
            if any(self._free):
                self._set_up(displaced)
            else:
                self._finish(
                    displaced, Cause.OPERATOR if displaced.made_up else Cause.NO_CHANNEL, _UNAVAILABLE
                )
        call = Call(next(self._ids), False, message.parties or Parties(), message.detail, self.now_s)
        cause = self._refusal(reachable=True, has_channel=True)
        self._seize(call, message.channel)
        self._announce(CallEvent(Step.SEIZED, call))
        if cause:
            self.end(call, cause)
        elif not call.cause:
            self._tell(call, MessageType.PROGRESS, _TRYING)
            self._announce(CallEvent(Step.OFFERED, call))

    def _note_progress(self, call: Call, status: int, early_media: bool) -> bool:
        news = 180 <= status <= 183 and (status, early_media) not in call.progress
        if news := news and not call.cause and call.answered_s is None:
            call.progress.add((status, early_media))
            self._note_alerted(call)
        return news

    def _note_answer(self, call: Call) -> bool:
        if news := not call.cause and call.answered_s is None:
            call.answered_s, self._answered = self.now_s, self._answered + 1
            self._note_alerted(call)
        return news

    def _note_alerted(self, call: Call) -> None:
        if call.alerted_s is None:
            call.alerted_s = self.now_s
            if call.outgoing:
                self._setup_s += (taken_s := self.now_s - call.began_s)
                self._setup_counts[bisect_left(SETUP_BOUNDS_S, taken_s)] += 1

    def _finish(self, call: Call, cause: Cause, status: int) -> None:
        self._calls.pop(call.id, None)
        if call in self._unheard:
            self._unheard.remove(call)
        call.ended_s, call.cause, call.status = self.now_s, cause, status if call.answered_s is None else 200
        self._causes[cause] += 1
        self._announce(CallEvent(Step.ENDED, call, status))

    def _tell(
        self, call: Call, kind: MessageType, status: int = 0, detail: int = 0, parties: Parties | None = None
    ) -> None:
        assert call.channel is not None
        self._send(Message(kind, call.outgoing, call.channel, status, detail, parties).encode())

    def _announce(self, event: CallEvent) -> None:
        for watcher in self.watchers:
            watcher(event)
