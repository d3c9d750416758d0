"""A leg on which this node calls its peer. Nothing that the far node sent goes into an address's host."""

from collections.abc import Callable

from vadmux.signalling.calls import Cause, Parties
from vadmux.sip.context import Context, Timer
from vadmux.sip.dialog import Dialog
from vadmux.sip.messages import Message
from vadmux.sip.requests import MOST_HOPS, Requests, new_token
from vadmux.transport.address import Address

RINGING_S = 180


class Outgoing(Dialog):
    """The dialog of a leg on which this node is the user agent client (UAC)."""

    def __init__(
        self,
        context: Context,
        leg: int,
        peer: Address,
        port: int,
        parties: Parties,
        hops: int,
        on_close: Callable[[Dialog], None],
    ) -> None:
        (called, caller, name), tag = parties.plain(), new_token()
        uri = f"sip:{called}@{context.peer_domain}" if called else f"sip:{context.peer_domain}"
        home = context.peer_domain if context.settings.user else context.hosts.own_address(peer.host)
        local = f'"{name}" ' * bool(name) + f"<sip:{caller or 'anonymous'}@{home}>;tag={tag}"
        requests = Requests(context, peer, new_token() + new_token(), local, f"<{uri}>", uri)
        requests.hops = min(hops, MOST_HOPS)
        super().__init__(context, leg, tag, requests, on_close)
        self._audio.port = port
        self._ringing = Timer(context, lambda: self.end(480, Cause.NO_ANSWER))
        self._ringing.start(RINGING_S)
        self._invite(self._audio.offer(), self._take_response)

    def _abandon(self, status: int, cause: Cause) -> None:
        self._ringing.stop()
        if self._requests.inviting:
            self._context.transactions.cancelTransaction(self._requests.inviting)

    def _take_response(self, response: Message) -> None:
        status = response.scode
        if status < 200:
            if status > 100 and not self.ended:
                early_media = self._take_answer(response)
                self._context.tell("progress", self.leg, status if 180 <= status < 183 else 183, early_media)
        elif not self.ended and self._session.lengthen(response):
            self._invite(self._audio.unchanged(), self._take_response)
        elif status >= 300:
            self._ringing.stop()
            self._note_end(
                status if status >= 400 else 480, Cause.REJECTED if response.source else Cause.NO_PEER
            )
            self._on_close(self)
        else:
            self._ringing.stop()
            self.answered = True
            self._take_success(response)

    def _take_success(self, response: Message) -> None:
        if self.ended:  # it crossed the CANCEL
            self._say_bye()
        elif self._take_answer(response) or (self._attached and not response.getBody()):
            self._session.follow(response)
            self._context.tell("answer", self.leg)
            self.note_heard()
        else:
            self.end(488, Cause.NO_MEDIA)
