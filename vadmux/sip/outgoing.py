"""A leg on which this node calls its peer, or a phone that has registered with it.

Nothing that the far node sent goes into an address's host.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from vadmux.signalling.calls import Cause, Parties
from vadmux.sip.bodies import has_sdp
from vadmux.sip.context import RINGING_S, Context
from vadmux.sip.dialog import Dialog, DialogOwner
from vadmux.sip.events import Answered, Ended, LegEvent, MediaAgreed, Progressed
from vadmux.sip.flow import Flow
from vadmux.sip.identity import present, sip_uri
from vadmux.sip.messages import MOST_HOPS, Request, Response, new_token
from vadmux.sip.requests import MOST_FORKS, Requests
from vadmux.sip.timers import Timer

_MEDIA_REFUSED = 415, 488, 606


class Offered(NamedTuple):
    """A call from the far node. `port` is its channel's RTP port."""

    port: int
    parties: Parties
    hops: int
    withheld: bool = False


@dataclass
class _Callee:
    """One of the phones that a proxy has forked the INVITE to, known by its To tag."""

    requests: Requests
    # Its last response that had a good answer, since its 200 need not repeat that.
    early_answer: Response | None = None


class Outgoing(Dialog):
    """The dialog of a leg on which this node is the user agent client (UAC).

    It calls the peer, or else the registered phone whose Contact is `contact`.
    """

    _GLARE_WAIT_S = 2.1, 4.0

    def __init__(
        self, context: Context, leg: DialogOwner, to: Flow, call: Offered, contact: str = ""
    ) -> None:
        settings, parties, tag = context.settings, call.parties.plain(), new_token()
        own = context.own_address(to)
        has_account = not contact and (settings.user or settings.auth_user or settings.from_user)
        home = settings.peer_domain if has_account else own
        local, self._identity = present(parties, call.withheld, home, "" if contact else settings.from_user)
        callee = sip_uri(parties.called, own if contact else settings.peer_domain)
        call_id, target = new_token() + new_token(), contact or callee + to.uri_parameter
        requests = Requests(context, to, call_id, f"{local};tag={tag}", f"<{callee}>", target, bool(contact))
        requests.hops = min(call.hops, MOST_HOPS)
        super().__init__(context, leg, tag, requests)
        self._first, self._audio.port = requests, call.port
        self._callees: dict[str, _Callee] = {}
        self._attempt = 0
        self._ringing = Timer(context.clock)
        self._ringing.start(RINGING_S, lambda: self.end(480, Cause.NO_ANSWER))
        self._call()

    def is_for(self, request: Request) -> bool:
        """Until one answers, a phone that rings may send UPDATE or INFO. Its BYE must not end the rest."""
        tag = request.from_address.tag
        if not self.answered:
            return tag in self._callees and (request.method != "BYE" or len(self._callees) == 1)
        return tag == self._remote_tag

    def _call(self) -> None:
        self._invite(self._audio.offer(), self._take_response, *self._identity)

    def _abandon(self, status: int, cause: Cause) -> None:
        self._ringing.stop()
        if self._first.inviting:
            self._first.inviting.cancel()

    def _take_response(self, response: Response) -> None:
        if response.status >= 300:
            self._take_failure(response)
        elif response.status >= 200:
            self._take_success(response)
        elif response.status > 100:
            self._take_progress(response)

    def _callee_of(self, response: Response) -> _Callee:
        if response.cseq.sequence != self._attempt:
            self._attempt, self._callees = response.cseq.sequence, {}
        tag = response.to_address.tag
        callee = self._callees.get(tag) or _Callee(self._first.fork(response))
        if len(self._callees) < MOST_FORKS or response.status >= 200:
            self._callees[tag] = callee
        return callee

    def _take_progress(self, response: Response) -> None:
        callee = self._callee_of(response)
        if response.rseq is not None:
            callee.requests.follow(response)
            if not callee.requests.send_prack(response):
                return
        # 199 says only that one of several phones has stopped ringing (RFC 6228).
        if self.ended or response.status == 199:
            return
        if early_media := self._take_answer(response):
            callee.early_answer = response
        self._emit(
            Progressed(self.leg, response.status if 180 <= response.status < 183 else 183, early_media)
        )

    def _take_failure(self, response: Response) -> None:
        status = response.status
        if not self.ended and (
            self._session.lengthen(response) or (status in _MEDIA_REFUSED and self._audio.drop_srtp())
        ):
            self._call()
            return
        self._ringing.stop()
        self._note_end(status if status >= 400 else 480, Cause.NO_PEER if response.local else Cause.REJECTED)
        self._on_close(self)

    def _take_success(self, response: Response) -> None:
        """The first phone to answer has the call. `LateAnswers` sees to any other."""
        callee = self._callee_of(response)
        callee.requests.follow(response)
        callee.requests.acknowledge(response)
        self._ringing.stop()
        self._requests, self._remote_tag, self._their_sequence = callee.requests, response.to_address.tag, -1
        if self.ended:  # it crossed the CANCEL
            self.answered = True
            self._say_bye()
            return
        if has_sdp(response) or not callee.early_answer:
            has_audio = self._take_answer(response)
        else:  # an UPDATE may have changed the early answer, so that is read again only after another's
            has_audio = len(self._callees) == 1 or self._take_answer(callee.early_answer)
        self._note_answered()
        if has_audio:
            self._follow_session(response)
            self._emit(Answered(self.leg))
            self.hold(self._audio.holding)
        else:
            self.end(488, Cause.NO_MEDIA)


def _vagueness(ending: Ended) -> tuple[bool, bool]:
    """A phone that refuses says more than one that has gone and left its registration behind."""
    return ending.status < 600, ending.cause != Cause.REJECTED


class RingGroup:
    """The dialogs of one leg, when several phones have registered under its number. All of them ring.

    The gateway sees one leg: the first phone to answer, or else the refusal that says most. A 6xx speaks for
    all the phones (RFC 3261 section 16.7). Early media is left out.
    """

    def __init__(self, emit: Callable[[LegEvent], None]) -> None:
        self._emit = emit
        self._members: list[Outgoing] = []
        self._media: dict[int, MediaAgreed] = {}
        self._endings: list[Ended] = []
        self._winner: int | None = None

    def add(self, start: Callable[[Callable[[LegEvent], None]], Outgoing]) -> Outgoing:
        """`start` makes a dialog that sends its events to the function that it is given."""
        member = len(self._members)
        self._members.append(start(lambda event: self._take(member, event)))
        return self._members[member]

    def _take(self, member: int, event: LegEvent) -> None:
        if self._winner is not None:
            if member == self._winner:
                self._emit(event)
        elif isinstance(event, MediaAgreed):
            self._media[member] = event
        elif isinstance(event, Progressed):
            self._emit(Progressed(event.leg, 180, early_media=False))
        elif isinstance(event, Answered):
            self._winner = member
            self._emit(self._media[member])
            self._emit(event)
            self._cancel_others(member)
        elif isinstance(event, Ended):
            self._endings.append(event)
            if event.status >= 600:
                self._cancel_others(member)
            if all(other.ended for other in self._others(member)):
                self._emit(min(self._endings, key=_vagueness))

    def _cancel_others(self, member: int) -> None:
        for other in self._others(member):
            other.end(487, Cause.CANCELLED, tell=False)

    def _others(self, member: int) -> list[Outgoing]:
        return [each for each in self._members if each is not self._members[member]]
