"""One leg of a call, once it has been answered. `incoming` and `outgoing` have the two ways to get there.

A leg *ends* once, and its channel is then free. It *closes* later, when nothing more is owed to its phone.
A new address or a new codec concerns this leg alone. Of all that a re-INVITE can do, only hold is passed on.
"""

import random
from collections.abc import Callable
from typing import NamedTuple

from vadmux.signalling.calls import Cause
from vadmux.sip.bodies import digit_of, sdp_of
from vadmux.sip.context import Context
from vadmux.sip.events import DigitSent, Ended, Held, LegEvent, MediaAgreed
from vadmux.sip.flow import TLS, Flow
from vadmux.sip.liveness import DIALOG_GONE, Liveness
from vadmux.sip.messages import CAPABILITIES, SDP, Message, Request, Response
from vadmux.sip.requests import Requests
from vadmux.sip.sdp import Media, Negotiation
from vadmux.sip.session_timer import SessionTimer, check_interval
from vadmux.sip.state_machines import T2, TIMEOUT_S
from vadmux.sip.statuses import SipFailure
from vadmux.sip.timers import Timer
from vadmux.sip.transactions import Repeater, ServerTransaction

_WORTH_RETRYING = 491, 500, 503
_BUSY_S, _MOST_RETRIES = 0.2, 8


class DialogOwner(NamedTuple):
    """A dialog's place in its user agent: its leg, where its events go, and whom it tells when it closes."""

    number: int
    emit: Callable[[LegEvent], None]
    on_close: Callable[["Dialog"], None]


class Dialog:
    """The SIP dialog of one leg, with its re-INVITEs, hold, session timer and BYE."""

    # How long to wait when both sides sent an INVITE at once. The two ends differ (RFC 3261 section 14.1).
    _GLARE_WAIT_S: tuple[float, float]

    def __init__(self, context: Context, leg: DialogOwner, tag: str, requests: Requests) -> None:
        self.leg, self.key, self.hosts = leg.number, (requests.call_id, tag), requests.hosts
        self.answered = self.ended = False
        self._context, self._requests, self._emit, self._on_close = context, requests, leg.emit, leg.on_close
        self._audio = self._new_negotiation(requests.next_hop)
        self._attached: Media | None = None
        self._remote_tag, self._their_sequence = "", -1
        # The CSeq of the INVITE whose 200 has had no ACK, and whether that must bring an answer.
        self._unacknowledged: int | None = None
        self._answer_owed = False
        self._phone_has_listened = self._phone_holds = False
        self._retries = 0
        clock = context.clock
        self._session = SessionTimer(clock)
        self._repeater, self._ack_timer, self._retry = Repeater(clock), Timer(clock), Timer(clock)
        # Only from the answer to the end.
        self._liveness: Liveness | None = None

    @property
    def next_hop(self) -> Flow:
        return self._requests.next_hop

    def is_for(self, request: Request) -> bool:
        """Whether a request with this dialog's Call-ID and local tag has its remote tag too."""
        return request.from_address.tag == self._remote_tag

    def note_heard(self) -> None:
        """Audio or a SIP message has shown that the phone is there."""
        if self._liveness:
            self._liveness.confirm()

    def hold(self, held: bool) -> None:
        """The far phone has put the call on hold, or has resumed it."""
        self._audio.holding = held
        if self.answered and not self.ended and self._audio.hold_is_untold:
            self._retries = 0
            self._reinvite()

    def end(self, status: int, cause: Cause, tell: bool = True) -> None:
        """End the leg. If the call is unanswered, its caller gets `status`, at whichever end that is."""
        if not self.ended:
            self._note_end(status, cause, tell)
            if not self.answered:
                self._abandon(status, cause)
            elif self._unacknowledged is None:
                self._say_bye()

    def take_request(self, transaction: ServerTransaction) -> None:
        request, source = transaction.request, transaction.source
        if request.cseq.sequence < self._their_sequence:
            raise SipFailure(500)
        self._their_sequence = request.cseq.sequence
        self._follow_connection(source)
        self._requests.follow_peer(transaction.flow)
        self.note_heard()
        if request.method == "BYE":
            transaction.respond(200)
            self._take_bye()
        elif request.method == "PRACK":
            self._take_prack(transaction)
        elif self.ended:
            raise SipFailure(481)
        elif request.method == "OPTIONS":
            transaction.respond(200, [*CAPABILITIES, ("Accept", SDP)])
        elif request.method == "INFO":
            if digit := digit_of(request):
                self._emit(DigitSent(self.leg, *digit))
            transaction.respond(200)
        else:
            self._take_change(transaction)

    def take_ack(self, ack: Request) -> None:
        # An earlier INVITE's ACK says nothing of this one. A later CSeq is wrong, but harmless.
        if self._unacknowledged is None or ack.cseq.sequence < self._unacknowledged:
            return
        answer_owed, self._answer_owed = self._answer_owed, False
        self._forget_ack()
        if self.ended:
            self._say_bye()
        elif answer_owed and not self._take_answer(ack):
            self.end(488, Cause.NO_MEDIA)

    def _abandon(self, status: int, cause: Cause) -> None:
        """End a call that has not been answered."""
        raise NotImplementedError

    def _take_prack(self, transaction: ServerTransaction) -> None:
        raise SipFailure(481)

    def _new_negotiation(self, next_hop: Flow) -> Negotiation:
        settings, network = self._context.settings, self._context.network
        own_host = settings.advertise.host if settings.advertise else network.own_media_host(next_hop.host)

        def can_reach(host: str) -> bool:
            # A symmetric node needs no route, since it answers whoever sends.
            return settings.symmetric or network.own_media_host(host) is not None

        return Negotiation(own_host or settings.rtp_host, settings, next_hop.transport == TLS, can_reach)

    def _follow_connection(self, source: Flow) -> None:
        """A phone whose connection broke has made another, and can be reached only through that."""
        hop = self.next_hop
        same_way = source.is_stream and (source.host, source.transport) == (hop.host, hop.transport)
        if same_way and not self._context.network.is_connected(hop):
            self._requests.next_hop = source

    def _note_answered(self) -> None:
        self.answered = True
        self._liveness = Liveness(self._context.clock, self._requests, self._reinvite, self._give_up)

    def _note_end(self, status: int, cause: Cause, tell: bool = True) -> None:
        if tell and not self.ended:
            self._emit(Ended(self.leg, cause, status))
        self.ended, self._requests.wanted = True, False
        # A ring group holds its dialogs, and this would make a cycle that only the garbage collector frees.
        self._emit = lambda event: None
        self._session.stop()
        self._retry.stop()
        if self._liveness:
            self._liveness.stop()
            self._liveness = None

    def _say_bye(self) -> None:
        self._requests.send("BYE", lambda response: self._on_close(self) if response.status >= 200 else None)

    def _take_bye(self) -> None:
        if not self.answered:
            self.end(487, Cause.CANCELLED)
            return
        self._forget_ack()
        self._note_end(200, Cause.HUNG_UP)
        self._on_close(self)

    def _give_up(self) -> None:
        self.end(408, Cause.VANISHED)

    # The phone's offers.

    def _take_change(self, transaction: ServerTransaction) -> None:
        """A re-INVITE or an UPDATE."""
        request = transaction.request
        offer, inviting = sdp_of(request), request.method == "INVITE"
        if offer or inviting:
            if not self.answered and (inviting or not self._attached):
                raise SipFailure(500, ("Retry-After", str(random.randint(1, 10))))
            if self.answered and (self._requests.inviting or self._answer_owed):
                raise SipFailure(491)
        check_interval(request)
        sdp = ""
        if offer:
            self._audio.take_offer(offer)
            sdp = self._audio.answer()
            self._attach(shows_hold=True)
        elif inviting:
            sdp = self._audio.offer()
        self._requests.take_target(request)
        self._accept(transaction, sdp, answer_owed=not offer)

    def _accept(self, transaction: ServerTransaction, sdp: str, answer_owed: bool) -> None:
        """Say 200. To an INVITE it is repeated until the ACK, even over TCP, since a later hop may be UDP."""
        request = transaction.request
        timing = []
        if self.answered:
            timing = self._session.accept(request)
            self._session.start(self._reinvite, self._give_up)
        response = transaction.respond(200, [self._requests.contact, *CAPABILITIES, *timing], sdp)
        if request.method == "INVITE":
            self._unacknowledged, self._answer_owed = request.cseq.sequence, answer_owed
            self._repeater.start(lambda: transaction.send(response), T2)
            self._ack_timer.start(TIMEOUT_S, self._miss_ack)

    def _forget_ack(self) -> None:
        self._unacknowledged = None
        self._repeater.stop()
        self._ack_timer.stop()

    def _miss_ack(self) -> None:
        self._forget_ack()
        self._note_end(408, Cause.VANISHED)
        self._say_bye()

    def _take_answer(self, message: Message) -> bool:
        try:
            self._audio.take_answer(sdp_of(message))
        except SipFailure:
            return False
        # An answer can only narrow the offer, so it tells of a hold only if the offer left it the choice.
        self._attach(shows_hold=self._audio.was_listening)
        return True

    def _attach(self, shows_hold: bool = False) -> None:
        """A phone that has never listened, such as an announcement or a pager, is not holding."""
        if not (media := self._audio.media):
            return
        if media != self._attached:
            self._attached = media
            self._emit(MediaAgreed(self.leg, self.next_hop.host, media))
        self._phone_has_listened |= media.listens
        holds = self.answered and self._phone_has_listened and not media.listens
        if shows_hold and holds != self._phone_holds:
            self._phone_holds = holds
            self._emit(Held(self.leg, holds))

    # This end's offers.

    def _invite(self, sdp: str, on_response: Callable[[Response], None], *headers: tuple[str, str]) -> None:
        own = [self._requests.contact, *CAPABILITIES, *self._session.headers()]
        self._requests.send("INVITE", on_response, [*own, *headers], sdp)

    def _reinvite(self) -> None:
        """To refresh the session, to pass on a hold, or to see whether the phone is there."""
        if self._requests.inviting or self._unacknowledged is not None:
            self._retry.start(_BUSY_S, self._reinvite)
            return
        self._retry.stop()
        accepted = False

        def take(response: Response) -> None:
            nonlocal accepted
            if 200 <= response.status < 300:
                self._requests.take_target(response)
                self._requests.acknowledge(response)
            elif response.rseq is not None and self._requests.send_prack(response) and not self.ended:
                self._take_answer(response)
            if response.status >= 200 and not (accepted or self.ended):
                accepted = True
                self._take_outcome(response)

        self._invite(self._audio.offer_again(), take)

    def _take_outcome(self, response: Response) -> None:
        """The final response to a re-INVITE. A phone that refuses a hold simply hears silence."""
        if response.status in DIALOG_GONE:
            self._give_up()
            return
        if self._liveness:
            self._liveness.take_reinvite_outcome(response)
        if response.status < 300:
            self._retries = 0
            self._follow_session(response)
            self._take_answer(response)
        elif self._session.lengthen(response):
            self._reinvite()
        elif response.status in _WORTH_RETRYING and self._retries < _MOST_RETRIES:
            self._retries += 1
            self._retry.start(random.uniform(*self._GLARE_WAIT_S), self._reinvite)

    def _follow_session(self, response: Response) -> None:
        self._session.follow(response)
        self._session.start(self._reinvite, self._give_up)
