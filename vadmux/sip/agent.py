"""The user agent, as its sockets and its gateway see it. `dispatcher` takes the requests that arrive."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from vadmux.signalling.calls import Cause
from vadmux.sip.access import AccessControl
from vadmux.sip.account import Account
from vadmux.sip.context import KEEP_ALIVE_S, Context
from vadmux.sip.dialog import DialogOwner
from vadmux.sip.dialog_table import DialogTable
from vadmux.sip.dispatcher import CALLS_PER_S, RequestDispatcher
from vadmux.sip.events import AgentEvent, Ended, LegEvent
from vadmux.sip.flow import Flow, SipNetwork
from vadmux.sip.hosts import Hosts
from vadmux.sip.incoming import Incoming
from vadmux.sip.messages import (
    LONGEST_MESSAGE_BYTES,
    Request,
    Response,
    has_too_many_headers,
    parse,
)
from vadmux.sip.outgoing import Offered, Outgoing, RingGroup
from vadmux.sip.registrar import Registrar
from vadmux.sip.registration import Registration
from vadmux.sip.settings import SipSettings
from vadmux.sip.statuses import SipFailure
from vadmux.sip.stream import PING, PONG
from vadmux.sip.timers import Clock, RateLimit
from vadmux.sip.transactions import Transactions

_LOGIN = "auth_user", "from_user", "password"


class UserAgent:
    """The SIP user agent of one gateway. Its caller supplies the messages and the time.

    The caller also calls `run_timers` often, and after any call takes what has gathered in `events`.
    Legs that the agent begins have odd numbers, and the gateway's have even ones.
    """

    def __init__(self, settings: SipSettings, network: SipNetwork, now_s: Callable[[], float]) -> None:
        self.events: deque[AgentEvent] = deque()
        self.hosts, self._clock, self._network = Hosts(settings), (clock := Clock(now_s)), network
        self._transactions = Transactions(clock, network)
        self._context = Context(
            settings, self.hosts, Account(settings, clock), clock, network, self._transactions
        )
        self.registrar, self._dialogs = Registrar(self._context), DialogTable()
        self.access = AccessControl(self._context, self.registrar, self._dialogs.hosts)
        self._dispatcher = RequestDispatcher(
            self._context, self.access, self.registrar, self._dialogs, self.events.append
        )
        self._registration: Registration | None = None
        self._calls = RateLimit(clock, CALLS_PER_S)

    @property
    def ready(self) -> bool:
        """Whether calls can cross the line, which is what a PBX asks by OPTIONS. The gateway sets it."""
        return self._dispatcher.ready

    @ready.setter
    def ready(self, ready: bool) -> None:
        self._dispatcher.ready = ready

    @property
    def idle(self) -> bool:
        """Whether nothing is owed to any phone, or awaited from one."""
        return not (self._dialogs or self._transactions.awaiting)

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
        if settings.user and not (self._registration or self._dispatcher.closed):
            self._registration = Registration(context)
        self.registrar.drop_revoked(old.users)

    def close(self) -> None:
        self._dispatcher.closed = True
        for dialog in self._dialogs:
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
            self._dispatcher.take(message, source)
        elif message:
            self._take_response(message)
        return True

    def refuse(self, data: bytes, source: Flow, status: int) -> None:
        """Answer a message that cannot be read whole."""
        if isinstance(request := parse(data[:LONGEST_MESSAGE_BYTES]), Request):
            self._dispatcher.turn_away(request, source, SipFailure(status))

    def flows_in_use(self) -> set[Flow]:
        """Those of the calls, the registered phones and the peer."""
        in_calls = (dialog.next_hop for dialog in self._dialogs)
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
        elif not self._calls.allows():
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
        for dialog in self._dialogs.of_legs([leg]):
            if isinstance(dialog, Incoming):
                dialog.progress(port, status, early_media)

    def answer(self, leg: int, port: int) -> None:
        for dialog in self._dialogs.of_legs([leg]):
            if isinstance(dialog, Incoming):
                dialog.answer(port)

    def hold(self, leg: int, held: bool) -> None:
        for dialog in self._dialogs.of_legs([leg]):
            dialog.hold(held)

    def end(self, leg: int, cause: Cause, status: int) -> None:
        for dialog in self._dialogs.of_legs([leg]):
            dialog.end(status, cause, tell=False)

    def fail(self, leg: int) -> None:
        """End a leg on which the gateway has failed. It is told of the end, as of any other."""
        for dialog in self._dialogs.of_legs([leg]):
            dialog.end(500, Cause.UNSUPPORTED)

    def heard(self, legs: Iterable[int]) -> None:
        """These legs' phones are sending audio."""
        for dialog in self._dialogs.of_legs(legs):
            dialog.note_heard()

    def _call(
        self, leg: int, call: Offered, to: Flow, contact: str, emit: Callable[[LegEvent], None]
    ) -> Outgoing:
        dialog = Outgoing(self._context, DialogOwner(leg, emit, self._dialogs.remove), to, call, contact)
        self._dialogs.add(dialog)
        return dialog

    def _status_for_nobody(self, called: str) -> int:
        settings = self._context.settings
        if settings.peer or (settings.users is None and not len(self.registrar)):
            return 503
        return 480 if called in (settings.users or ()) else 404

    def _keep_way_to_peer_open(self) -> None:
        """A node with an account, or with an address to advertise, may well be behind a NAT."""
        self._clock.later(KEEP_ALIVE_S, self._keep_way_to_peer_open)
        settings, peer = self._context.settings, self.hosts.peer
        if peer and (settings.user or settings.from_user or settings.password or settings.advertise):
            self._network.send(PING, peer)

    def _take_response(self, response: Response) -> None:
        """Only one who saw the request knows its branch, so the source needs no check."""
        try:
            response.check()
        except SipFailure:
            return
        self._transactions.take_response(response)
