"""What becomes of each request that arrives (RFC 3261 section 8.2).

the request is                          it goes to
a repeat, or the ACK of a failure       its transaction
a CANCEL                                the INVITE that it names
in a call                               its dialog, or the proxy if two phones here have that call
a REGISTER                              the registrar
an INVITE for a phone registered here   the proxy
any other INVITE                        a new leg
"""

import itertools
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from vadmux.signalling.calls import Cause
from vadmux.sip.access import AccessControl
from vadmux.sip.context import Context
from vadmux.sip.dialog import Dialog, DialogOwner
from vadmux.sip.dialog_table import DialogTable
from vadmux.sip.events import AgentEvent, Refused
from vadmux.sip.fields import parse_uri
from vadmux.sip.flow import TLS, Flow
from vadmux.sip.identity import called_number
from vadmux.sip.incoming import Incoming
from vadmux.sip.messages import (
    CAPABILITIES,
    EXTENSIONS,
    METHODS,
    SDP,
    Request,
    Response,
    new_token,
)
from vadmux.sip.proxy import Proxy
from vadmux.sip.registrar import Registrar
from vadmux.sip.statuses import SipFailure, warning
from vadmux.sip.timers import RateLimit
from vadmux.sip.transactions import ServerTransaction

log = logging.getLogger(__name__)

CALLS_PER_S, MOST_TRANSACTIONS = 100, 20_000
_OTHER_METHODS = ("REFER", "MESSAGE", "NOTIFY", "PUBLISH", "SUBSCRIBE")


class RequestDispatcher:
    """The part of the user agent that admits requests, and hands each to whoever answers it.

    Its owner sets `ready` while calls can cross the line, and `closed` when the node is stopping.
    """

    def __init__(
        self,
        context: Context,
        access: AccessControl,
        registrar: Registrar,
        dialogs: DialogTable,
        emit: Callable[[AgentEvent], None],
    ) -> None:
        self.ready = self.closed = False
        self._context, self._transactions, self._proxy = context, context.transactions, Proxy(context)
        self._access, self._registrar, self._dialogs, self._emit = access, registrar, dialogs, emit
        self._numbers = itertools.count(1, 2)
        self._calls, self._warnings = RateLimit(context.clock, CALLS_PER_S), RateLimit(context.clock, 1 / 60)

    def take(self, request: Request, source: Flow) -> None:
        """Nothing is kept for a request until its sender has been admitted."""
        transaction = None
        try:
            request.check()
            if self._transactions.absorb(request, source):
                return
            if request.method == "ACK":
                self._take_ack(request, source)
                return
            handle = self._admit(request, source)
            if self._transactions.serving >= MOST_TRANSACTIONS:
                raise SipFailure(503, warning("too many requests"), cause=Cause.TOO_MANY)
            transaction = self._transactions.serve(request, source, request.note_source(source))
            handle(transaction)
        except SipFailure as failure:
            self._fail_request(request, source, transaction, failure)
        except Exception:
            log.exception("the SIP agent failed on a request")
            self._fail_request(request, source, transaction, SipFailure(500))

    def _fail_request(
        self, request: Request, source: Flow, transaction: ServerTransaction | None, refusal: SipFailure
    ) -> None:
        if transaction:
            self._count_refusal(request, source, refusal)
            transaction.respond(refusal.status, refusal.headers)
        else:
            self.turn_away(request, source, refusal)

    def _admit(self, request: Request, source: Flow) -> Callable[[ServerTransaction], None]:
        """Who handles the request. Raises SipFailure if its sender may not ask that, or must log in first."""
        if request.method == "CANCEL" and (invite := self._transactions.invite_of(request, source)):
            return partial(self._take_cancel, invite)
        if request.to_address.tag and request.method not in ("REGISTER", "CANCEL"):
            if dialog := self._dialog_of(request, source):
                return partial(self._take_in_dialog, dialog)
            if to := self._proxy.next_hop(request, source):
                return partial(self._proxy.forward, to=to)
        elif request.method in ("INVITE", "REGISTER"):
            return partial(self._take_new, login=self._access.login_of(request, source))
        self._access.require_known(source.host)
        return self._take_other

    def _dialog_of(self, request: Request, source: Flow) -> Dialog | None:
        dialog = self._dialogs.find(request)
        may_speak = dialog and (source.host in dialog.hosts or self._context.hosts.allows(source.host))
        return dialog if may_speak else None

    def _take_ack(self, ack: Request, source: Flow) -> None:
        if dialog := self._dialog_of(ack, source):
            dialog.take_ack(ack)
        elif to := self._proxy.next_hop(ack, source):
            self._proxy.forward_ack(ack, to)

    def _take_cancel(self, invite: ServerTransaction, cancel: ServerTransaction) -> None:
        cancel.tag = invite.tag
        cancel.respond(200)
        if invite.on_cancel:
            invite.on_cancel()

    def _take_in_dialog(self, dialog: Dialog, transaction: ServerTransaction) -> None:
        _check_support(transaction.request)
        dialog.take_request(transaction)

    def _take_new(self, transaction: ServerTransaction, login: str | None) -> None:
        """A REGISTER, or the INVITE of a new call."""
        request, source = transaction.request, transaction.source
        _check_target(request, source)
        if self.closed:
            raise SipFailure(503, cause=Cause.NO_LINE)
        if request.method == "REGISTER":
            _check_support(request)
            self._registrar.take(transaction, login)
            return
        if self._transactions.is_merged(transaction):
            raise SipFailure(482)
        if not self._calls.allows():
            raise SipFailure(503, warning("too many calls a second"), cause=Cause.TOO_MANY)
        called = called_number(request, self._context.settings.user)
        if phones := [each for each in self._registrar.phones_of(called) if each.flow != transaction.flow]:
            self._proxy.call(transaction, phones, login)
            return
        _check_support(request)
        leg = DialogOwner(next(self._numbers), self._emit, self._dialogs.remove)
        self._dialogs.add(Incoming(self._context, leg, transaction, called, login))

    def _take_other(self, transaction: ServerTransaction) -> None:
        """A request that belongs to no call. A PBX asks by OPTIONS whether the trunk is up.

        A phone asks whether its registrar is, and can call the other phones even while the line is down.
        """
        request = transaction.request
        _check_support(request)
        if request.method != "OPTIONS" or request.to_address.tag:
            raise SipFailure(481)
        is_up = self.ready or self._access.is_from_phone(request, transaction.source)
        transaction.respond(200 if is_up and not self.closed else 503, [*CAPABILITIES, ("Accept", SDP)])

    def turn_away(self, request: Request, source: Flow, refusal: SipFailure) -> None:
        """Answer once, and keep nothing."""
        if request.method == "ACK" or not request.headers.get("Via"):
            return
        with suppress(SipFailure):
            self._count_refusal(request, source, refusal)
        with suppress(SipFailure):
            source = request.note_source(source)
        self._context.network.send(
            bytes(Response.to(request, refusal.status, new_token(), refusal.headers)), source
        )

    def _count_refusal(self, request: Request, source: Flow, refusal: SipFailure) -> None:
        """A challenge is no refusal: the call comes again with its password."""
        if request.method == "INVITE" and not request.to_address.tag and refusal.status != 401:
            self._emit(Refused(refusal.cause))
            if refusal.status == 488 and self._warnings.allows():
                log.warning("refusing a call from %s: %s", source.host, refusal.headers[0][1])


def _check_support(request: Request) -> None:
    if request.method not in METHODS:
        raise SipFailure(405 if request.method in _OTHER_METHODS else 501, *CAPABILITIES)
    unknown = [option for option in request.tokens("Require") if option not in (*EXTENSIONS, "privacy")]
    if unknown and request.method != "CANCEL":
        raise SipFailure(420, ("Unsupported", ", ".join(unknown)))


def _check_target(request: Request, source: Flow) -> None:
    scheme = request.target.partition(":")[0].lower()
    if scheme not in ("sip", "tel") and not (scheme == "sips" and source.transport == TLS):
        raise SipFailure(416)
    if not parse_uri(request.target):
        raise SipFailure(400, warning("the Request-URI is wrong"))
