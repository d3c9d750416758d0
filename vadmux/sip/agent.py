"""The user agent, which hands each request and each command to its leg."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from vadmux.signalling.calls import Cause
from vadmux.sip.access import AccessControl
from vadmux.sip.account import Account
from vadmux.sip.context import KEEP_ALIVE_S, Context
from vadmux.sip.dialog import Dialog, DialogOwner
from vadmux.sip.events import AgentEvent, Ended, LegEvent, Refused
from vadmux.sip.fields import parse_uri
from vadmux.sip.flow import TLS, Flow, SipNetwork
from vadmux.sip.hosts import Hosts
from vadmux.sip.identity import called_number
from vadmux.sip.incoming import Incoming
from vadmux.sip.messages import (
    CAPABILITIES,
    EXTENSIONS,
    LONGEST_MESSAGE_BYTES,
    METHODS,
    SDP,
    Request,
    Response,
    has_too_many_headers,
    new_token,
    parse,
)
from vadmux.sip.outgoing import Offered, Outgoing, RingGroup
from vadmux.sip.proxy import Proxy
from vadmux.sip.registrar import Registrar, uncount
from vadmux.sip.registration import Registration
from vadmux.sip.settings import SipSettings
from vadmux.sip.statuses import SipFailure, warning
from vadmux.sip.stream import PING, PONG
from vadmux.sip.timers import Clock, RateLimit
from vadmux.sip.transactions import ServerTransaction, Transactions

log = logging.getLogger(__name__)

CALLS_PER_S, MOST_TRANSACTIONS = 100, 20_000
_LOGIN = "auth_user", "from_user", "password"
_OTHER_METHODS = ("REFER", "MESSAGE", "NOTIFY", "PUBLISH", "SUBSCRIBE")


class UserAgent:
    """The SIP user agent of one gateway. Its caller supplies the messages and the time.

    The caller also calls `run_timers` often, and after any call takes what has gathered in `events`.
    Legs that the agent begins have odd numbers, and the gateway's have even ones.
    """

    def __init__(self, settings: SipSettings, network: SipNetwork, now_s: Callable[[], float]) -> None:
        self.events: deque[AgentEvent] = deque()
        # Whether calls can cross the line, which is what a PBX asks by OPTIONS.
        self.ready = False
        self.hosts, self._clock, self._network = Hosts(settings), (clock := Clock(now_s)), network
        self._transactions = Transactions(clock, network)
        self._context = Context(
            settings, self.hosts, Account(settings, clock), clock, network, self._transactions
        )
        self.registrar, self._proxy = Registrar(self._context), Proxy(self._context)
        self.access = AccessControl(self._context, self.registrar)
        self._registration: Registration | None = None
        self._legs: dict[int, list[Dialog]] = {}
        self._dialogs: dict[tuple[str, str], Dialog] = {}
        self._numbers, self._closed = itertools.count(1, 2), False
        self._calls, self._warnings = RateLimit(clock, CALLS_PER_S), RateLimit(clock, 1 / 60)

    @property
    def idle(self) -> bool:
        """Whether nothing is owed to any phone, or awaited from one."""
        return not (self._legs or self._transactions.awaiting)

    @property
    def registered(self) -> bool | None:
        """Whether the peer has this node's registration. None if it does not register."""
        return (
            bool(self._registration and self._registration.registered)
            if self._context.settings.user
            else None
        )

    def start(self) -> None:
        if self._context.settings.user:
            self._registration = Registration(self._context)
        self._clock.later(KEEP_ALIVE_S, self._keep_way_to_peer_open)

    def reconfigure(self, settings: SipSettings) -> None:
        """Take up another peer, account, allowed hosts and users. Calls under way go on as they are."""
        context, old = self._context, self._context.settings
        has_moved = (old.peer, old.user, old.domain) != (settings.peer, settings.user, settings.domain)
        has_new_login = any(getattr(old, name) != getattr(settings, name) for name in _LOGIN)
        if self._registration and (has_moved or has_new_login):
            self._registration.close(unregister=has_moved)
            self._registration = None
        context.settings = settings
        self.hosts.reconfigure(settings)
        if has_moved or has_new_login:
            context.account = Account(settings, self._clock)
        if settings.user and not (self._registration or self._closed):
            self._registration = Registration(context)
        self.registrar.drop_revoked(old.users)

    def close(self) -> None:
        self._closed = True
        for dialog in list(self._dialogs.values()):
            dialog.end(503, Cause.SHUTDOWN)
        if self._registration:
            self._registration.close()

    def run_timers(self) -> None:
        self._clock.run_due()

    # What the sockets tell and ask.

    def receive(self, data: bytes, source: Flow) -> bool:
        """Take one message. False if it was dropped because its host sends too many."""
        if not self.access.is_within_rate(source.host):
            return False
        if data == PING and source.is_stream:
            self._network.send(PONG, source)
        elif len(data) > LONGEST_MESSAGE_BYTES or has_too_many_headers(data):
            self.refuse(data, source, 513)
        elif isinstance(message := parse(data), Request):
            self._take_request(message, source)
        elif message:
            self._take_response(message)
        return True

    def refuse(self, data: bytes, source: Flow, status: int) -> None:
        """Answer a message that cannot be read whole."""
        if isinstance(request := parse(data[:LONGEST_MESSAGE_BYTES]), Request):
            self._turn_away(request, source, SipFailure(status))

    def flows_in_use(self) -> set[Flow]:
        """Those of the calls, the registered phones and the peer."""
        in_calls = (dialog.next_hop for dialog in self._dialogs.values())
        return {*in_calls, *self.registrar.flows, *filter(None, [self.hosts.peer])}

    def note_closed(self, flow: Flow) -> None:
        """A connection has closed, or could not be made. A call that is up outlasts it."""
        self._transactions.fail(flow)
        self.registrar.note_closed(flow)
        if self._registration:
            self._registration.note_closed(flow)

    # The gateway's commands.

    def dial(self, leg: int, call: Offered) -> None:
        """Call the phones that are registered under the called number, or else the peer."""
        phones, peer = self.registrar.phones_of(call.parties.called), self.hosts.peer
        if not (phones or peer):
            self.events.append(Ended(leg, Cause.NO_PEER, self._status_for_nobody(call.parties.called)))
        elif not self._calls.allows("out"):
            self.events.append(Ended(leg, Cause.TOO_MANY, 503))
        elif len(phones) > 1:
            group = RingGroup(self.events.append)
            for phone in phones:
                group.add(partial(self._call, leg, call, phone.flow, phone.contact))
        elif phones:
            self._call(leg, call, phones[0].flow, phones[0].contact, self.events.append)
        elif peer:
            self._call(leg, call, peer, "", self.events.append)

    def progress(self, leg: int, port: int, status: int, early_media: bool) -> None:
        for dialog in self._dialogs_of([leg]):
            if isinstance(dialog, Incoming):
                dialog.progress(port, status, early_media)

    def answer(self, leg: int, port: int) -> None:
        for dialog in self._dialogs_of([leg]):
            if isinstance(dialog, Incoming):
                dialog.answer(port)

    def hold(self, leg: int, held: bool) -> None:
        for dialog in self._dialogs_of([leg]):
            dialog.hold(held)

    def end(self, leg: int, cause: Cause, status: int) -> None:
        for dialog in self._dialogs_of([leg]):
            dialog.end(status, cause, tell=False)

    def fail(self, leg: int) -> None:
        """End a leg on which the gateway has failed. It is told of the end, as of any other."""
        for dialog in self._dialogs_of([leg]):
            dialog.end(500, Cause.UNSUPPORTED)

    def heard(self, legs: Iterable[int]) -> None:
        """These legs' phones are sending audio."""
        for dialog in self._dialogs_of(legs):
            dialog.note_heard()

    # Legs.

    def _dialogs_of(self, legs: Iterable[int]) -> list[Dialog]:
        return [dialog for leg in legs for dialog in self._legs.get(leg, ())]

    def _call(
        self, leg: int, call: Offered, to: Flow, contact: str, emit: Callable[[LegEvent], None]
    ) -> Outgoing:
        self._add(dialog := Outgoing(self._context, DialogOwner(leg, emit, self._remove), to, call, contact))
        return dialog

    def _status_for_nobody(self, called: str) -> int:
        settings = self._context.settings
        if settings.peer or (settings.users is None and not len(self.registrar)):
            return 503
        return 480 if called in (settings.users or ()) else 404

    def _add(self, dialog: Dialog) -> None:
        self._dialogs[dialog.key] = dialog
        self._legs.setdefault(dialog.leg, []).append(dialog)
        self.access.hosts_in_calls.update(dialog.hosts)

    def _remove(self, dialog: Dialog) -> None:
        if self._dialogs.pop(dialog.key, None):
            uncount(self.access.hosts_in_calls, dialog.hosts)
            self._legs[dialog.leg].remove(dialog)
            if not self._legs[dialog.leg]:
                del self._legs[dialog.leg]

    def _keep_way_to_peer_open(self) -> None:
        """A node with an account, or with an address to advertise, may well be behind a NAT."""
        self._clock.later(KEEP_ALIVE_S, self._keep_way_to_peer_open)
        settings, peer = self._context.settings, self.hosts.peer
        if peer and (settings.user or settings.from_user or settings.password or settings.advertise):
            self._network.send(PING, peer)

    # Messages.

    def _take_response(self, response: Response) -> None:
        """Only one who saw the request knows its branch, so the source needs no check."""
        try:
            response.check()
        except SipFailure:
            return
        self._transactions.take_response(response)

    def _take_request(self, request: Request, source: Flow) -> None:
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
            self._turn_away(request, source, refusal)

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
            return partial(self._take_new, login=self.access.login_of(request, source))
        self.access.require_known(source.host)
        return self._take_other

    def _dialog_of(self, request: Request, source: Flow) -> Dialog | None:
        dialog = self._dialogs.get((request.call_id, request.to_address.tag))
        may_speak = dialog and (source.host in dialog.hosts or self.hosts.allows(source.host))
        return dialog if dialog and may_speak and dialog.is_for(request) else None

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
        if self._closed:
            raise SipFailure(503, cause=Cause.NO_LINE)
        if request.method == "REGISTER":
            _check_support(request)
            self.registrar.take(transaction, login)
            return
        if self._transactions.is_merged(transaction):
            raise SipFailure(482)
        if not self._calls.allows("in"):
            raise SipFailure(503, warning("too many calls a second"), cause=Cause.TOO_MANY)
        called = called_number(request, self._context.settings.user)
        if phones := [each for each in self.registrar.phones_of(called) if each.flow != transaction.flow]:
            self._proxy.call(transaction, phones, login)
            return
        _check_support(request)
        leg = DialogOwner(next(self._numbers), self.events.append, self._remove)
        self._add(Incoming(self._context, leg, transaction, called, login))

    def _take_other(self, transaction: ServerTransaction) -> None:
        """A request that belongs to no call. A PBX asks by OPTIONS whether the trunk is up.

        A phone asks whether its registrar is, and can call the other phones even while the line is down.
        """
        request = transaction.request
        _check_support(request)
        if request.method != "OPTIONS" or request.to_address.tag:
            raise SipFailure(481)
        is_up = self.ready or self.access.is_from_phone(request, transaction.source)
        transaction.respond(200 if is_up and not self._closed else 503, [*CAPABILITIES, ("Accept", SDP)])

    def _turn_away(self, request: Request, source: Flow, refusal: SipFailure) -> None:
        """Answer once, and keep nothing."""
        if request.method == "ACK" or not request.headers.get("Via"):
            return
        with suppress(SipFailure):
            self._count_refusal(request, source, refusal)
        with suppress(SipFailure):
            source = request.note_source(source)
        self._network.send(bytes(Response.to(request, refusal.status, new_token(), refusal.headers)), source)

    def _count_refusal(self, request: Request, source: Flow, refusal: SipFailure) -> None:
        """A challenge is no refusal: the call comes again with its password."""
        if request.method == "INVITE" and not request.to_address.tag and refusal.status != 401:
            self.events.append(Refused(refusal.cause))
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
