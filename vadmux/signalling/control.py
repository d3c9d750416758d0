"""Which call has which channel, agreed with the far node over the reliable signalling channel.

Each end sends one RELEASE for each call. A channel is free once an end has both sent and received one, so
the far end has let go of a call before the next one's SETUP can reach it.

    the channel is       and there comes       then
    free                 SETUP                 seize it, say PROGRESS 100 and offer the call; or refuse it
    in our call          SETUP (glare)         if the channel is our own, ignore all of that call;
                                               if not, yield it silently, and move our call to another
    in a call            PROGRESS or ANSWER    pass it on
    in a call            HOLD                  pass it on
    in a call            RELEASE               end the call, send RELEASE, and free the channel
    waiting for RELEASE  RELEASE               free the channel

The dialler owns the even channels and the answerer the odd ones, as in ISUP. Each takes the one of its own
that has been idle longest, and the other's only when it has none. So glare needs a nearly full trunk.

A call that finds no channel free waits for one that is being cleared, so a quick redial gets through.

A *session* lasts as long as both processes do. A new one clears every call, with no messages.
An outage loses no bytes: calls that it outlasts are released, and their channels are free when the
line comes back. So a SETUP may be old, with its RELEASE close behind it. After an outage, a call is therefore
offered only once that RELEASE has had time to come.
"""

import math
from collections.abc import Callable, Sequence

from vadmux.signalling.calls import Call, CallEvent, Cause, Parties, Step
from vadmux.signalling.messages import (
    WITHHELD,
    MessageReader,
    MessageType,
    SignallingFeature,
    SignallingMessage,
)
from vadmux.signalling.table import UNAVAILABLE, CallTable

# A caller is told this soon if the far node has not heard of the call, so that a PBX can try another route.
REPLY_S = 8.0
# A call waits this long for a channel that is being cleared, which takes one round trip of the line.
CLEARING_S = 3.0
# After a break this long, calls that come within REPLY_S wait this long before they are offered.
_OUTAGE_S, SETTLING_S = 1.0, 1.5
_TRYING, _MOST_HOPS = 100, 70
_CAUSES = tuple(Cause)


class CallControl(CallTable):
    """A table of calls that also signals phones' calls to the far node. It is the `Caller` of those calls.

    The table's other callers share its channels and its admission, but the far node is not told of them.
    """

    preempted_cause = Cause.NO_CHANNEL

    def __init__(
        self, channels: int, dialler: bool, give_up_s: float, admits: Callable[[int], bool] | None = None
    ) -> None:
        super().__init__(channels, dialler, give_up_s, admits)
        self._phone_watchers: list[Callable[[CallEvent], None]] = []
        # Our calls whose SETUP has had no reply, oldest first.
        self._unheard: list[Call] = []
        # Our calls that wait for a channel to be cleared, oldest first. They are not yet in the table.
        self._waiting: list[Call] = []
        # The far end's calls that are still to be offered, each with the time for that.
        self._offers: list[tuple[float, CallEvent]] = []
        self._outage_ended_s = -math.inf
        self._was_up = False
        self._send: Callable[[bytes], None]
        self._forget_session()

    @property
    def connected(self) -> bool:
        """Whether the line is up, and the far node has call control too."""
        return self.line_up and self._greeted

    @property
    def ready(self) -> bool:
        """Whether the line is up, and both nodes take calls."""
        return self.connected and not self._blocked and SignallingFeature.BLOCKED not in self._far_features

    @property
    def reserved(self) -> Sequence[int]:
        """The channels at which a far phone may be listening, though its call may have ended here."""
        return list(self._signalled) if self._greeted else range(self._channels)

    def watch_phones(self, watcher: Callable[[CallEvent], None]) -> None:
        """Tell the watcher of the signalled calls only, and before the table's watchers."""
        self._phone_watchers.append(watcher)

    def begin_session(self, send: Callable[[bytes], None]) -> None:
        self._forget_session()
        self.end_all(Cause.RESTART)
        self._send = send
        self._say_hello()

    def block(self, cause: Cause | None) -> None:
        """The far node is told, so that it can tell its own PBX."""
        is_news = bool(cause) != bool(self._blocked)
        super().block(cause)
        if is_news:
            self._say_hello()

    def receive(self, data: bytes) -> None:
        for message in self._reader.read(data):
            if message.kind == MessageType.HELLO:
                self._greeted, self._far_features = True, SignallingFeature(message.detail)
            elif message.channel < self._channels:
                self._take(message)
        self._make_offers()

    def tick(self, now_s: float, line_up: bool) -> None:
        if self._was_up and now_s - self._line_up_s >= _OUTAGE_S:
            self._outage_ended_s = now_s
        self._was_up |= line_up
        super().tick(now_s, line_up)
        # After a stall, what has come meanwhile must be read first.
        if now_s - self._outage_ended_s >= SETTLING_S:
            self._make_offers()
        while self._unheard and now_s - self._unheard[0].began_s > REPLY_S:
            self.end(self._unheard[0], Cause.LINE_DOWN)
        while self._waiting and now_s - self._waiting[0].began_s > CLEARING_S:
            self.end(self._waiting[0], Cause.NO_CHANNEL)

    def place(
        self, parties: Parties, leg: int | None = None, hops: int = _MOST_HOPS, withheld: bool = False
    ) -> Call:
        """A phone at this end calls. If that is refused, the call that is returned has ended."""
        call = Call(self.next_id(), True, parties.plain(), min(hops, _MOST_HOPS), self.now_s, leg)
        call.withheld = withheld
        if self._would_get_a_channel_soon():
            self._callers[call.id] = self
            self._waiting.append(call)
        else:
            self._start(call)
        return call

    def hold(self, call: Call, held: bool) -> None:
        """The phone at this end holds or resumes. With a far node too old to be told, the audio goes on."""
        if (
            SignallingFeature.HOLD in self._far_features
            and call.state == "answered"
            and held != call.held_here
        ):
            call.held_here = held
            self._tell(call, MessageType.HOLD, detail=held)

    def end(self, call: Call, cause: Cause = Cause.OPERATOR, status: int = UNAVAILABLE) -> None:
        if call in self._waiting:
            self._waiting.remove(call)
            self._finish(call, cause, status)
        else:
            super().end(call, cause, status)

    def end_all(self, cause: Cause) -> None:
        for call in list(self._waiting):
            self.end(call, cause)
        super().end_all(cause)

    def progress(self, call: Call, status: int, early_media: bool = False) -> None:
        """The phone that this end is calling rings, or plays something. Repeats are not sent."""
        if not call.outgoing and self._note_progress(call, status, early_media):
            self._tell(call, MessageType.PROGRESS, status, early_media)

    def answer(self, call: Call) -> None:
        if not call.outgoing and self._note_answer(call):
            self._tell(call, MessageType.ANSWER)

    def set_up(self, call: Call) -> None:
        own, others = self.free_channels
        self._occupy(call, next(iter(own) if own else reversed(others)))
        # A far node that would show a withheld caller is not told who that is.
        is_safe = not call.withheld or SignallingFeature.PRIVACY in self._far_features
        parties = call.parties if is_safe else Parties(call.parties.called)
        self._tell(call, MessageType.SETUP, WITHHELD * call.withheld, call.hops, parties)
        self.announce(CallEvent(Step.SEIZED, call))

    def clear(self, call: Call, cause: Cause, status: int) -> None:
        self._tell(call, MessageType.RELEASE, status, _CAUSES.index(cause))

    def take_event(self, event: CallEvent) -> None:
        if event.step is Step.ENDED and event.call in self._unheard:
            self._unheard.remove(event.call)
        for watcher in self._phone_watchers:
            watcher(event)

    def _say_hello(self) -> None:
        features = (
            SignallingFeature.PRIVACY
            | SignallingFeature.HOLD
            | SignallingFeature.BLOCKED * bool(self._blocked)
        )
        self._send(SignallingMessage(MessageType.HELLO, detail=features).encode())

    def _make_offers(self) -> None:
        while self._offers and self._offers[0][0] <= self.now_s:
            if not (offer := self._offers.pop(0)[1]).call.cause:
                self.announce(offer)

    def _forget_session(self) -> None:
        self._send = lambda data: None
        self._reader, self._greeted = MessageReader(), False
        self._far_features = SignallingFeature(0)
        # By channel. A call stays here after its end, until the far end's RELEASE.
        self._signalled: dict[int, Call] = {}
        self._free_all_channels()

    def _would_get_a_channel_soon(self) -> bool:
        if self._closed or not self.ready or any(self.free_channels):
            return False
        return sum(bool(call.cause) for call in self._signalled.values()) > len(self._waiting)

    def _start(self, call: Call) -> None:
        if self.admit(call, self, self.ready):
            self._unheard.append(call)
            self.set_up(call)

    def _occupy(self, call: Call, channel: int) -> None:
        self.seize(call, channel)
        self._signalled[channel] = call

    def _take(self, message: SignallingMessage) -> None:
        call = self._signalled.get(message.channel)
        if message.kind == MessageType.SETUP:
            if not call or (call.outgoing and message.channel % 2 != self._own_parity):
                self._take_setup(message)
        elif not call or message.forward == call.outgoing:
            return
        elif message.kind == MessageType.RELEASE:
            del self._signalled[message.channel]
            self.set_free(message.channel)
            cause = _CAUSES[message.detail] if message.detail < len(_CAUSES) else Cause.HUNG_UP
            self.end(call, cause, message.status if 400 <= message.status < 700 else UNAVAILABLE)
            if self._waiting:
                self._start(self._waiting.pop(0))
        elif message.kind == MessageType.HOLD:
            if call.state == "answered" and call.held_there != bool(message.detail):
                call.held_there = bool(message.detail)
                self.announce(CallEvent(Step.HELD, call))
        elif call.outgoing:
            if call in self._unheard:
                self._unheard.remove(call)
                self.announce(CallEvent(Step.PROCEEDING, call))
            if message.kind == MessageType.ANSWER and self._note_answer(call):
                self.announce(CallEvent(Step.ANSWERED, call))
            elif message.kind == MessageType.PROGRESS and self._note_progress(
                call, message.status, message.detail > 0
            ):
                self.announce(CallEvent(Step.PROGRESS, call, message.status, message.detail > 0))

    def _take_setup(self, message: SignallingMessage) -> None:
        self._preempt(message.channel)
        parties, withheld = message.parties or Parties(), bool(message.status & WITHHELD)
        shown = Parties(parties.called) if withheld else parties
        call = Call(self.next_id(), False, shown, message.detail, self.now_s, withheld=withheld)
        self._callers[call.id] = self
        cause = self._refusal(reachable=True, has_channel=True)
        self._occupy(call, message.channel)
        self.announce(CallEvent(Step.SEIZED, call))
        if cause:
            self.end(call, cause)
        elif not call.cause:
            self._tell(call, MessageType.PROGRESS, _TRYING)
            wait_s = SETTLING_S if self.now_s - self._outage_ended_s < REPLY_S else 0
            self._offers.append((self.now_s + wait_s, CallEvent(Step.OFFERED, call, parties=parties)))

    def _note_progress(self, call: Call, status: int, early_media: bool) -> bool:
        news = 180 <= status <= 183 and (status, early_media) not in call.progress
        if news := news and not call.cause and call.answered_s is None:
            call.progress.add((status, early_media))
            self._note_alerted(call)
        return news

    def _note_answer(self, call: Call) -> bool:
        if news := not call.cause and call.answered_s is None:
            self.count_answer(call)
            self._note_alerted(call)
        return news

    def _tell(
        self, call: Call, kind: MessageType, status: int = 0, detail: int = 0, parties: Parties | None = None
    ) -> None:
        assert call.channel is not None
        self._send(SignallingMessage(kind, call.outgoing, call.channel, status, detail, parties).encode())
