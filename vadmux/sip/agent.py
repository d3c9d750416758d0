"""The user agent, which hands each SIP request, and each command from the gateway, to its leg."""

import itertools
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from vadmux.signalling.calls import Cause, Parties
from vadmux.sip.context import Cancellable, Context, Tell
from vadmux.sip.dialog import Dialog
from vadmux.sip.hosts import Hosts, RateLimit
from vadmux.sip.incoming import Incoming
from vadmux.sip.messages import (
    CAPABILITIES,
    METHODS,
    SDP,
    UNREADABLE,
    Message,
    bare_request,
    readable,
    response_to,
    sendable,
    tokens,
)
from vadmux.sip.outgoing import Outgoing
from vadmux.sip.registration import Registration
from vadmux.sip.requests import new_token
from vadmux.sip.settings import SipSettings
from vadmux.sip.statuses import SipFailure, warning
from vadmux.sip.transactions import Send, Transaction, Transactions
from vadmux.transport.address import Address

log = logging.getLogger(__name__)

LONGEST_MESSAGE_BYTES = 8192
CALLS_PER_S, MESSAGES_PER_S, FORBIDDEN_PER_S = 100, 2000, 10
_OTHER_METHODS = ("REFER", "INFO", "MESSAGE", "NOTIFY", "PRACK", "PUBLISH", "REGISTER", "SUBSCRIBE")


class UserAgent:
    """The SIP user agent of one gateway. Its caller supplies the messages and the time.

    Legs that it begins have odd numbers, and the gateway's have even ones.
    """

    def __init__(
        self,
        settings: SipSettings,
        listening: Address,
        send: Send,
        tell: Tell,
        later: Callable[[float, Callable[[], None]], Cancellable],
        clock: Callable[[], float],
    ) -> None:
        self.hosts, self._send = Hosts(settings, listening), send
        self._transactions = Transactions(listening, self._send_if_allowed, self._take_request)
        self._context = Context(settings, self.hosts, self._transactions, tell, later)
        self._legs: dict[int, Dialog] = {}
        self._dialogs: dict[tuple[str, str], Dialog] = {}
        self._numbers = itertools.count(1, 2)
        self._calls_in, self._calls_out = RateLimit(CALLS_PER_S, clock), RateLimit(CALLS_PER_S, clock)
        self._messages, self._forbidden = RateLimit(MESSAGES_PER_S, clock), RateLimit(FORBIDDEN_PER_S, clock)
        self._warnings = RateLimit(1 / 60, clock)
        self._registration: Registration | None = None
        self._ready = self._closed = False

    @property
    def idle(self) -> bool:
        """Whether nothing is owed to any phone, or awaited from one."""
        return not (self._legs or self._transactions.tclient)

    def start(self) -> None:
        if self._context.settings.user:
            self._registration = Registration(self._context)

    def close(self) -> None:
        self._closed = True
        for dialog in list(self._legs.values()):
            dialog.end(503, Cause.SHUTDOWN)
        if self._registration:
            self._registration.close()

    def receive(self, datagram: bytes, source: Address) -> None:
        allowed = self.hosts.allows(source.host)
        if not (self._messages if allowed else self._forbidden).allows():
            return
        if not allowed:
            self._warn("refusing SIP from %s, which is not the peer or an allowed host", source.host)
            self._turn_away(datagram, source, 403, Cause.FORBIDDEN)
        elif len(datagram) > LONGEST_MESSAGE_BYTES:
            self._turn_away(datagram, source, 513, Cause.UNSUPPORTED)
        elif not self._transactions.receive(readable(datagram), source):
            self._turn_away(datagram, source, 400, Cause.UNSUPPORTED)

    # The gateway's commands.

    def dial(self, leg: int, port: int, parties: Sequence[str], hops: int) -> None:
        if not (peer := self.hosts.peer):
            self._context.tell("ended", leg, Cause.NO_PEER, 503)
        elif not self._calls_out.allows():
            self._context.tell("ended", leg, Cause.TOO_MANY, 503)
        else:
            self._add(Outgoing(self._context, leg, peer, port, Parties(*parties), hops, self._remove))

    def progress(self, leg: int, port: int, status: int, early_media: bool) -> None:
        if isinstance(dialog := self._legs.get(leg), Incoming):
            dialog.progress(port, status, early_media)

    def answer(self, leg: int, port: int) -> None:
        if isinstance(dialog := self._legs.get(leg), Incoming):
            dialog.answer(port)

    def end(self, leg: int, cause: str, status: int) -> None:
        if dialog := self._legs.get(leg):
            dialog.end(status, Cause(cause), tell=False)

    def heard(self, legs: Sequence[int]) -> None:
        for dialog in filter(None, map(self._legs.get, legs)):
            dialog.note_audio()

    def ready(self, ready: bool) -> None:
        self._ready = ready

    def _add(self, dialog: Dialog) -> None:
        self._legs[dialog.leg] = self._dialogs[dialog.key] = dialog

    def _remove(self, dialog: Dialog) -> None:
        self._legs.pop(dialog.leg, None)
        self._dialogs.pop(dialog.key, None)

    def _send_if_allowed(self, datagram: bytes, to: Address) -> None:
        if self.hosts.allows(to.host):
            self._send(datagram, to)

    def _turn_away(self, datagram: bytes, source: Address, status: int, cause: Cause) -> None:
        """Answer once, to the source, and keep nothing."""
        with suppress(Exception):  # sippy raises a bare one for a missing header
            request = bare_request(readable(datagram[:LONGEST_MESSAGE_BYTES]))
            if request.method == "INVITE":
                self._context.tell("refused", cause)
            if request.method != "ACK":
                to = request.getHFBody("to")
                to.setTag(to.getTag() or new_token())
                self._send(sendable(str(response_to(request, status))), source)

    def _take_request(self, request: Message, transaction: Transaction) -> None:
        new_call = request.method == "INVITE"
        try:
            tag = request.getHFBody("to").getTag()
            new_call &= tag is None
            self._dispatch(request, transaction, tag)
        except (SipFailure, *UNREADABLE) as error:
            refusal = error if isinstance(error, SipFailure) else SipFailure(400)
            if new_call:
                self._context.tell("refused", refusal.cause)
            if refusal.status == 488 and new_call:
                self._warn("refusing a call from %s: %s", request.getSource()[0], refusal.headers[0][1])
            self._transactions.respond(request, transaction, refusal.status, refusal.headers)

    def _dispatch(self, request: Message, transaction: Transaction, tag: str | None) -> None:
        if request.method not in METHODS:
            raise SipFailure(405 if request.method in _OTHER_METHODS else 501, *CAPABILITIES)
        if request.ruri.scheme != "sip":
            raise SipFailure(416)
        if unknown := [option for option in tokens(request, "require") if option != "timer"]:
            raise SipFailure(420, ("Unsupported", ", ".join(unknown)))
        if tag and (dialog := self._dialogs.get((str(request.getHFBody("call-id")), tag))):
            dialog.take_request(request, transaction)
        elif tag or request.method not in ("INVITE", "OPTIONS"):
            raise SipFailure(481)
        elif request.method == "OPTIONS":  # a PBX asks so whether the trunk is up
            status = 200 if self._ready and not self._closed else 503
            self._transactions.respond(request, transaction, status, [*CAPABILITIES, ("Accept", SDP)])
        elif self._closed:
            raise SipFailure(503, cause=Cause.NO_LINE)
        elif not self._calls_in.allows():
            raise SipFailure(503, warning("too many calls a second"), cause=Cause.TOO_MANY)
        else:
            self._add(Incoming(self._context, next(self._numbers), request, transaction, self._remove))

    def _warn(self, text: str, *values: object) -> None:
        if self._warnings.allows():
            log.warning(text, *values)
