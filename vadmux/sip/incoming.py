"""A leg whose phone has called this node."""

from collections.abc import Callable

from vadmux.signalling.calls import Cause, Parties, is_number
from vadmux.sip.context import Context
from vadmux.sip.dialog import Dialog
from vadmux.sip.messages import Message, number, sdp_of, values
from vadmux.sip.requests import MOST_HOPS, Requests, new_token
from vadmux.sip.session_timer import check_interval
from vadmux.sip.statuses import SipFailure, for_the_caller, warning
from vadmux.sip.transactions import Transaction
from vadmux.transport.address import Address


def _parties(invite: Message, own_user: str) -> Parties:
    """A PBX sends every call to the address that was registered, and may leave the number in To."""
    called, caller = invite.ruri.username or "", invite.getHFBody("from").getUri()
    if own_user and called == own_user:
        called = invite.getHFBody("to").getUrl().username or called
    if not is_number(called):
        raise SipFailure(404, warning("the number is too long, or has signs that are not carried"))
    return Parties(called, caller.url.username or "", caller.name or "").plain()


class Incoming(Dialog):
    """The dialog of a leg on which this node is the user agent server (UAS)."""

    def __init__(
        self,
        context: Context,
        leg: int,
        invite: Message,
        transaction: Transaction,
        on_close: Callable[[Dialog], None],
    ) -> None:
        """Raises SipFailure, or else sends 100 and asks the gateway for a channel."""
        if (hops := number(invite, "max-forwards")) == 0:
            raise SipFailure(483)
        check_interval(invite)
        parties, tag, source = (
            _parties(invite, context.settings.user),
            new_token(),
            Address(*invite.getSource()),
        )
        call_id, local, remote = (str(invite.getHFBody(name)) for name in ("call-id", "to", "from"))
        requests = Requests(context, source, call_id, f"{local};tag={tag}", remote, f"sip:{source}")
        requests.take_target(invite)
        requests.take_routes(values(invite, "record-route"))
        super().__init__(context, leg, tag, requests, on_close)
        if offer := sdp_of(invite):
            self._audio.take_offer(offer)
        self._their_sequence = invite.getHFBody("cseq").getCSeqNum()
        self._first = invite, transaction
        self._respond(invite, transaction, 100)
        # Responses are made from the request, so from now on they all have the tag.
        for message in invite, transaction.r487:
            message.getHFBody("to").setTag(tag)
        transaction.cancel_cb = self._take_cancel
        context.tell("place", leg, parties, min(hops or MOST_HOPS, MOST_HOPS) - 1)

    def progress(self, port: int, status: int, early_media: bool) -> None:
        """Early media needs the caller's offer. Without one, the caller plays its own ringing."""
        if self.ended or self.answered:
            return
        self._audio.port, sdp = port, ""
        if early_media and self._audio.media:
            sdp = self._audio.answer()
            self._attach()
        elif early_media:
            status = 180
        self._respond(*self._first, status, [self._requests.contact], sdp)

    def answer(self, port: int) -> None:
        if not (self.ended or self.answered):
            self._audio.port, self.answered = port, True
            self._accept(*self._first, offered=self._audio.media is not None)
            self.note_heard()

    def _abandon(self, status: int, cause: Cause) -> None:
        self._respond(*self._first, for_the_caller(status), [warning(cause.replace("_", " "))])
        self._on_close(self)

    def _take_cancel(self, _: object, cancel: Message | None) -> None:
        """sippy has said 487. With no CANCEL, the INVITE has expired."""
        self._note_end(487, Cause.CANCELLED if cancel else Cause.NO_ANSWER)
        self._on_close(self)
