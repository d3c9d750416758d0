"""One leg of a call, once it has been answered. `incoming` and `outgoing` have the two ways to get there.

A leg *ends* once, and its channel is then free. It *closes* later, when nothing more is owed to its phone.
Hold, a new address and a new codec concern this leg alone, so the far end hears nothing of them.
"""

import random
from collections.abc import Callable

from vadmux.signalling.calls import Cause
from vadmux.sip.context import Context, Timer
from vadmux.sip.messages import CAPABILITIES, SDP, Message, sdp_of
from vadmux.sip.requests import Requests
from vadmux.sip.sdp import Media, Negotiation
from vadmux.sip.session_timer import SessionTimer, check_interval
from vadmux.sip.statuses import SipFailure
from vadmux.sip.transactions import Transaction

# A phone that has sent nothing for so long is asked whether it is there, and has so long to say.
QUIET_S, PROBE_S = 30, 16
_GONE = 408, 481


class Dialog:
    """The SIP dialog of one leg, with its re-INVITEs, session timer, OPTIONS probes and BYE."""

    def __init__(
        self, context: Context, leg: int, tag: str, requests: Requests, on_close: Callable[["Dialog"], None]
    ) -> None:
        self.leg, self.key = leg, (requests.call_id, tag)
        self.answered = self.ended = False
        self._context, self._requests, self._on_close = context, requests, on_close
        self._respond = context.transactions.respond
        settings, hosts = context.settings, context.hosts
        own_host = hosts.own_media_host(requests.next_hop.host)
        self._audio = Negotiation(own_host, settings.codec, settings.event_type, hosts.can_send_media_to)
        self._attached: Media | None = None
        # The INVITE whose 200 has had no ACK, and whether that must bring an answer.
        self._unacknowledged: Transaction | None = None
        self._answer_owed = False
        self._their_sequence = -1
        self._session = SessionTimer(context, self._refresh, self._give_up)
        self._quiet, self._probing = Timer(context, self._probe), Timer(context, self._give_up)

    def note_audio(self) -> None:
        """Note that RTP has come. A phone behind a NAT is still probed, to keep the way open for a BYE."""
        if not self._requests.through_nat:
            self.note_heard()

    def note_heard(self) -> None:
        if self.answered and not self.ended:
            self._probing.stop()
            self._quiet.start(QUIET_S)

    def end(self, status: int, cause: Cause, tell: bool = True) -> None:
        """End the leg. If the call is unanswered, its caller gets `status`, at whichever end that is."""
        if not self.ended:
            self._note_end(status, cause, tell)
            if not self.answered:
                self._abandon(status, cause)
            elif not self._unacknowledged:
                self._say_bye()

    def take_request(self, request: Message, transaction: Transaction) -> None:
        sequence = request.getHFBody("cseq").getCSeqNum()
        if sequence < self._their_sequence:
            raise SipFailure(500)
        self._their_sequence = sequence
        if request.method == "BYE":
            self._respond(request, transaction, 200)
            self._take_bye()
        elif self.ended:
            raise SipFailure(481)
        elif request.method == "OPTIONS":
            self._respond(request, transaction, 200, [*CAPABILITIES, ("Accept", SDP)])
        else:
            self._take_change(request, transaction)
        self.note_heard()

    def _abandon(self, status: int, cause: Cause) -> None:
        """End a call that has not been answered."""
        raise NotImplementedError

    def _note_end(self, status: int, cause: Cause, tell: bool = True) -> None:
        if tell and not self.ended:
            self._context.tell("ended", self.leg, cause, status)
        self.ended, self._requests.wanted = True, False
        for timer in self._session, self._quiet, self._probing:
            timer.stop()

    def _say_bye(self) -> None:
        self._requests.send("BYE", lambda response: self._on_close(self) if response.scode >= 200 else None)

    def _take_bye(self) -> None:
        if not self.answered:
            self.end(487, Cause.CANCELLED)
            return
        self._forget_ack()
        self._note_end(200, Cause.HUNG_UP)
        self._on_close(self)

    def _take_change(self, request: Message, transaction: Transaction) -> None:
        """A re-INVITE or an UPDATE."""
        offer = sdp_of(request)
        if offer or request.method == "INVITE":
            if not self.answered and (request.method == "INVITE" or not self._attached):
                raise SipFailure(500, ("Retry-After", str(random.randint(1, 10))))
            if self.answered and (self._requests.inviting or self._answer_owed):
                raise SipFailure(491)
        check_interval(request)
        if offer:
            self._audio.take_offer(offer)
        self._requests.take_target(request)
        self._accept(request, transaction, offered=bool(offer))

    def _accept(self, request: Message, transaction: Transaction, offered: bool) -> None:
        """Say 200, with the answer to an offer. An INVITE that had none gets an offer."""
        inviting = request.method == "INVITE"
        sdp = self._audio.answer() if offered else self._audio.offer() if inviting else ""
        timing = self._session.accept(request) if self.answered else []
        if inviting:
            self._forget_ack()
            self._unacknowledged, self._answer_owed = transaction, not offered
            transaction.noack_cb = self._miss_ack
        self._attach()
        headers = [self._requests.contact, *CAPABILITIES, *timing]
        self._respond(request, transaction, 200, headers, sdp, self._take_ack)

    def _forget_ack(self) -> None:
        if self._unacknowledged:
            self._context.transactions.stop_repeating(self._unacknowledged)
        self._unacknowledged = None

    def _take_ack(self, ack: Message) -> None:
        answer_owed, self._answer_owed, self._unacknowledged = self._answer_owed, False, None
        if self.ended:
            self._say_bye()
        elif answer_owed and not self._take_answer(ack):
            self.end(488, Cause.NO_MEDIA)

    def _miss_ack(self) -> None:
        self._unacknowledged = None
        self._note_end(408, Cause.VANISHED)
        self._say_bye()

    def _take_answer(self, message: Message) -> bool:
        try:
            self._audio.take_answer(sdp_of(message))
        except SipFailure:
            return False
        self._attach()
        return True

    def _attach(self) -> None:
        if (media := self._audio.media) and media != self._attached:
            self._attached = media
            self._context.tell("media", self.leg, self._requests.next_hop.host, media)

    def _invite(self, sdp: str, on_response: Callable[[Message], None]) -> None:
        headers = [self._requests.contact, *CAPABILITIES, *self._session.headers()]
        self._requests.send("INVITE", on_response, headers, sdp)

    def _refresh(self) -> None:
        if self._requests.inviting or self._answer_owed:
            self._session.refresh.start(1)
        else:
            self._invite(self._audio.unchanged(), self._take_refreshed)

    def _take_refreshed(self, response: Message) -> None:
        if self.ended or response.scode < 200:
            return
        if response.scode in _GONE:
            self._give_up()
        elif response.scode < 300:
            self._session.follow(response)
            self._take_answer(response)
            self.note_heard()
        else:  # as when both sides sent an INVITE at once; if it goes on, the session expires
            self._session.refresh.start(0 if self._session.lengthen(response) else random.uniform(2.1, 4))

    def _probe(self) -> None:
        def take(response: Message) -> None:
            if response.scode in _GONE and response.source:
                self._give_up()
            elif response.scode >= 200 and response.source:
                self.note_heard()

        self._probing.start(PROBE_S)
        self._requests.send("OPTIONS", take)

    def _give_up(self) -> None:
        self.end(408, Cause.VANISHED)
