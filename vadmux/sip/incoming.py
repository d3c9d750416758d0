"""A leg whose phone has called this node."""

import secrets

from vadmux.signalling.calls import Cause
from vadmux.sip.bodies import sdp_of
from vadmux.sip.context import Context
from vadmux.sip.dialog import Dialog, DialogOwner
from vadmux.sip.events import Placed
from vadmux.sip.identity import is_withheld, parties_of
from vadmux.sip.messages import MOST_HOPS, Request
from vadmux.sip.requests import Requests
from vadmux.sip.session_timer import check_interval
from vadmux.sip.state_machines import TIMEOUT_S
from vadmux.sip.statuses import SipFailure, for_the_caller, warning
from vadmux.sip.timers import Timer
from vadmux.sip.transactions import ServerTransaction

# A provisional response may be lost, and a proxy may cancel a call that has none (RFC 3261 section 13.3.1.1).
_PROGRESS_AGAIN_S = 60


def hops_left(request: Request) -> int:
    """How many more hops it may make after this one."""
    if (hops := request.number("Max-Forwards")) == 0:
        raise SipFailure(483)
    return min(hops or MOST_HOPS, MOST_HOPS) - 1


class Incoming(Dialog):
    """The dialog of a leg on which this node is the user agent server (UAS).

    If the caller requires it, provisional responses are reliable (RFC 3262): each is repeated until its
    PRACK, and the next one waits for that.
    """

    _GLARE_WAIT_S = 0.1, 2.0

    def __init__(
        self,
        context: Context,
        leg: DialogOwner,
        transaction: ServerTransaction,
        called: str,
        login: str | None,
    ) -> None:
        """Raises SipFailure, or else sends 100 and asks for a channel. `login` is the phone's, if any."""
        invite, tag = transaction.request, transaction.tag
        hops = hops_left(invite)
        check_interval(invite)
        local, remote, hop = f"{invite.headers['To']};tag={tag}", invite.headers["From"], transaction.flow
        target = f"sip:{hop.address}{hop.uri_parameter}"
        requests = Requests(context, hop, invite.call_id, local, remote, target, pinned=login is not None)
        requests.take_target(invite)
        requests.take_routes(invite.each("Record-Route"))
        super().__init__(context, leg, tag, requests)
        if offer := sdp_of(invite):
            self._audio.take_offer(offer)
        self._first, self._had_offer = transaction, bool(offer)
        self._remote_tag, self._their_sequence = invite.from_address.tag, invite.cseq.sequence
        self._is_reliable = "100rel" in invite.tokens("Require")
        # The latest RSeq, whether it awaits its PRACK, and the SDP that has been sent reliably.
        self._rseq, self._prack_owed, self._early_sdp = secrets.randbits(30), False, ""
        self._sdp_is_unacknowledged = self._answer_waits = False
        self._next_progress: tuple[int, bool] | None = None
        self._expiry, self._progress_again = Timer(context.clock), Timer(context.clock)
        placed = Placed(leg.number, parties_of(invite, called, login), hops, is_withheld(invite))
        if (expires_s := invite.number("Expires")) is not None:
            self._expiry.start(expires_s, lambda: self.end(487, Cause.NO_ANSWER))
        transaction.on_cancel = lambda: self.end(487, Cause.CANCELLED)
        transaction.respond(100)
        self._emit(placed)

    def progress(self, port: int, status: int, early_media: bool) -> None:
        """Early media needs an offer and an answer. Without them, the caller plays its own ringing."""
        if self.ended or self.answered:
            return
        self._audio.port = port
        self._progress_again.start(_PROGRESS_AGAIN_S, lambda: self.progress(port, status, early_media))
        if self._prack_owed:
            if early_media or not (self._next_progress and self._next_progress[1]):
                self._next_progress = status, early_media
        elif self._is_reliable:
            self._progress_reliably(status, early_media)
        elif early_media and self._had_offer:
            self._first.respond(status, [self._requests.contact], self._audio.answer())
            self._attach()
        else:
            self._first.respond(180 if early_media else status, [self._requests.contact])

    def answer(self, port: int) -> None:
        if self.ended or self.answered:
            return
        self._audio.port = port
        self._answer_waits = self._sdp_is_unacknowledged
        if self._answer_waits:
            return
        self._stop_ringing()
        self._attach()
        self._note_answered()
        if self._early_sdp:
            # The exchange is over. Its answer may be repeated, but anything else would be a new offer.
            is_same = self._had_offer and self._early_sdp == self._audio.unchanged()
            self._accept(self._first, self._early_sdp if is_same else "", answer_owed=False)
        else:
            sdp = self._audio.answer() if self._had_offer else self._audio.offer()
            self._accept(self._first, sdp, answer_owed=not self._had_offer)
        self.hold(self._audio.holding)

    def _progress_reliably(self, status: int, early_media: bool) -> None:
        """If the INVITE had no offer, the first reliable response must make one."""
        sdp = ""
        if not self._early_sdp and (early_media or not self._had_offer):
            self._early_sdp = sdp = self._audio.answer() if self._had_offer else self._audio.offer()
            self._attach()
        self._rseq += 1
        self._prack_owed, self._sdp_is_unacknowledged = True, bool(sdp)
        headers = [self._requests.contact, ("Require", "100rel"), ("RSeq", str(self._rseq))]
        response = self._first.respond(status, headers, sdp)
        self._repeater.start(lambda: self._first.send(response), TIMEOUT_S)
        self._ack_timer.start(TIMEOUT_S, lambda: self.end(504, Cause.VANISHED))

    def _take_prack(self, transaction: ServerTransaction) -> None:
        prack = transaction.request
        expected = [str(self._rseq), str(self._first.request.cseq.sequence), "INVITE"]
        if not self._prack_owed or (prack.headers.get("RAck") or "").split() != expected:
            raise SipFailure(481)
        brings_answer = self._sdp_is_unacknowledged and not self._had_offer
        sdp = ""
        if not (brings_answer or self.ended) and self._early_sdp and (offer := sdp_of(prack)):
            self._audio.take_offer(offer)
            sdp = self._audio.answer()
            self._attach()
        transaction.respond(200, sdp=sdp)
        self._prack_owed = self._sdp_is_unacknowledged = False
        if self.answered or self.ended:
            return
        self._forget_ack()
        waiting, self._next_progress = self._next_progress, None
        if brings_answer and not self._take_answer(prack):
            self.end(488, Cause.NO_MEDIA)
        elif self._answer_waits:
            self.answer(self._audio.port)
        elif waiting:
            self.progress(self._audio.port, *waiting)

    def _stop_ringing(self) -> None:
        self._expiry.stop()
        self._progress_again.stop()

    def _abandon(self, status: int, cause: Cause) -> None:
        self._stop_ringing()
        self._forget_ack()
        self._first.respond(for_the_caller(status), [warning(cause.replace("_", " "))])
        self._on_close(self)
