"""SIP's transactions (RFC 3261 section 17).

A transaction is one request and its responses. It repeats what UDP may have lost, absorbs what the far end
repeats, and gives up after a time. The layer above, the *transaction user*, sees each thing once.

`state_machines` has the rules, and this module follows them.

Most transactions outlive their call by 32 s. Python's garbage collector would go through all that they hold,
and stop the audio clock meanwhile. So one that has had its final response keeps its messages only as bytes.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from vadmux.sip.flow import Flow, SipNetwork
from vadmux.sip.messages import MOST_HOPS, Header, Request, Response, new_token, parse
from vadmux.sip.state_machines import (
    INVITE_CLIENT,
    INVITE_SERVER,
    NON_INVITE_CLIENT,
    NON_INVITE_SERVER,
    T1,
    TIMEOUT_S,
    Do,
    Event,
    Machine,
    State,
)
from vadmux.sip.timers import Clock, Timer

_Key: TypeAlias = tuple[object, ...]


def _event_of(response: Response) -> Event:
    if response.status < 200:
        return Event.PROVISIONAL
    return Event.SUCCESS if response.status < 300 else Event.FAILURE


class Repeater:
    """A timer that repeats an action after T1, and then at intervals that double."""

    def __init__(self, clock: Clock) -> None:
        self._timer = Timer(clock)

    def start(self, action: Callable[[], None], up_to_s: float, interval_s: float = T1) -> None:
        def repeat() -> None:
            self.start(action, up_to_s, min(2 * interval_s, up_to_s))
            action()

        self._timer.start(interval_s, repeat)

    def stop(self) -> None:
        self._timer.stop()


class Transaction:
    """A request on its way through one of the four machines. `flow` is where its messages go."""

    def __init__(
        self, layer: "Transactions", key: _Key, machine: Machine, request: Request, flow: Flow
    ) -> None:
        self.key, self.method, self.flow = key, request.method, flow
        self._layer, self._machine, self._outgoing = layer, machine, b""
        self._request: Request | bytes = request
        self._timeout = Timer(layer.clock)
        self._repeater: Repeater | None = None
        self._enter(next(iter(machine)))

    @property
    def request(self) -> Request:
        """After the final response it is seldom wanted, and is parsed again each time."""
        request = parse(self._request) if isinstance(self._request, bytes) else self._request
        assert isinstance(request, Request)
        return request

    @property
    def is_pending(self) -> bool:
        """Whether it has had no final response."""
        return self.state in (State.CALLING, State.TRYING, State.PROCEEDING)

    def take(self, event: Event, response: Response | None = None) -> None:
        if self.state is not State.TERMINATED and (step := self._machine[self.state].events.get(event)):
            state, actions = step
            if state is not self.state:
                self._enter(state)
            self._act(actions, event, response)
            if not self.is_pending:
                self._release()

    def _release(self) -> None:
        """Let go of what only a pending transaction needs."""
        raise NotImplementedError

    def _enter(self, state: State) -> None:
        self.state = state
        self._timeout.stop()
        if self._repeater:
            self._repeater.stop()
            self._repeater = None
        if state is State.TERMINATED:
            self._layer.forget(self)
            return
        row = self._machine[state]
        if row.timeout_s:
            self._timeout.start(0 if row.lingers and self.flow.is_stream else row.timeout_s, self._time_out)
        if row.repeat_up_to_s and not self.flow.is_stream:
            self._repeater = Repeater(self._layer.clock)
            self._repeater.start(self._send, row.repeat_up_to_s)

    def _time_out(self) -> None:
        self.take(Event.TIMEOUT)

    def _send(self) -> None:
        if self._outgoing:
            self._layer.network.send(self._outgoing, self.flow)

    def _act(self, actions: Do, event: Event, response: Response | None) -> None:
        raise NotImplementedError


def _ignore(response: Response) -> None:
    pass


class ClientTransaction(Transaction):
    """A request that this end has sent. `on_response` always gets a final response, if only a local one.

    After an INVITE's final response it still gets each 2xx, and may be replaced by one that holds less.
    """

    def __init__(
        self, layer: "Transactions", request: Request, flow: Flow, on_response: Callable[[Response], None]
    ) -> None:
        machine = INVITE_CLIENT if request.method == "INVITE" else NON_INVITE_CLIENT
        super().__init__(layer, _client_key(request), machine, request, flow)
        self.on_response, self._outgoing = on_response, bytes(request)
        self._cancel_wanted = self._cancelled = False
        self._send()

    def cancel(self) -> None:
        """Cancel an INVITE. The CANCEL waits for a provisional response, so that it cannot overtake."""
        self._cancel_wanted = True
        if self.state is State.PROCEEDING:
            self._send_cancel()

    def _send_cancel(self) -> None:
        if not self._cancelled:
            self._cancelled = True
            self._layer.send(self._companion("CANCEL", self.request.headers["To"]), self.flow)
            self._timeout.start(TIMEOUT_S, self._time_out)

    def _release(self) -> None:
        self._request = self._outgoing
        if self.method != "INVITE" or self.state is State.TERMINATED:
            self.on_response = _ignore

    def _act(self, actions: Do, event: Event, response: Response | None) -> None:
        if response and Do.SEND_ACK in actions:
            self._layer.network.send(bytes(self._companion("ACK", response.headers["To"])), self.flow)
        if Do.SEND_CANCEL in actions:
            self._send_cancel()
        elif self._cancel_wanted:
            self.cancel()
        if Do.PASS_UP in actions:
            if not response:
                response = Response.to(self.request, 408 if event is Event.TIMEOUT else 503)
                response.local = True
            self.on_response(response)

    def _companion(self, method: str, to: str) -> Request:
        """A CANCEL, or the ACK of a failure. Each has the INVITE's branch, and takes its route."""
        invite = self.request
        headers = [("Via", invite.each("Via")[0]), ("Max-Forwards", str(MOST_HOPS)), ("To", to)]
        headers += [
            (name, each) for name in ("Route", "From", "Call-ID") for each in invite.headers.getlist(name)
        ]
        return Request(method, invite.target, [*headers, ("CSeq", f"{invite.cseq.sequence} {method}")])


class ServerTransaction(Transaction):
    """A request that this end must answer. `on_cancel` is called if it is cancelled while it is pending."""

    def __init__(self, layer: "Transactions", request: Request, source: Flow, flow: Flow) -> None:
        machine = INVITE_SERVER if request.method == "INVITE" else NON_INVITE_SERVER
        super().__init__(layer, _server_key(request, source, request.method), machine, request, flow)
        self.source, self.tag, self.invite_key = source, new_token(), _invite_key(request, source)
        self.on_cancel: Callable[[], None] | None = None
        # The To tag of its failure. One that is passed on from a phone has that phone's.
        self.failure_tag = ""

    def respond(self, status: int, headers: Iterable[Header] = (), sdp: str = "") -> Response:
        response = Response.to(self.request, status, self.tag if status > 100 else "", headers)
        response.set_sdp(sdp)
        self.send(response)
        return response

    def send(self, response: Response) -> None:
        if response.status >= 300 and self.is_pending:
            self.failure_tag = response.to_address.tag
        self.take(_event_of(response), response)

    def _release(self) -> None:
        self._request, self.on_cancel = bytes(self._request), None

    def _act(self, actions: Do, event: Event, response: Response | None) -> None:
        if Do.SEND in actions:
            if response:
                self._outgoing = bytes(response)
            self._send()


def _server_key(request: Request, source: Flow, method: str) -> _Key:
    """It holds more than the branch, which a phone of RFC 2543 does not make unique."""
    return *_invite_key(request, source), request.via.parameters.get("branch"), *request.via[:2], method


def _invite_key(request: Request, source: Flow) -> _Key:
    return source.host, request.call_id, request.from_address.tag, request.cseq.sequence


def _client_key(message: Request | Response) -> _Key:
    return message.via.parameters.get("branch"), message.cseq.method


class Transactions:
    """The transaction layer, which matches each message to its transaction."""

    def __init__(self, clock: Clock, network: SipNetwork) -> None:
        self.clock, self.network = clock, network
        self._clients: dict[_Key, ClientTransaction] = {}
        self._servers: dict[_Key, ServerTransaction] = {}
        # INVITEs, without their branches. Some phones give the ACK of a failure a new one.
        self._invites: dict[_Key, ServerTransaction] = {}

    @property
    def awaiting(self) -> bool:
        """Whether a request that matters has had no final response. A probe does not matter."""
        return any(each.is_pending and each.method != "OPTIONS" for each in self._clients.values())

    @property
    def serving(self) -> int:
        return len(self._servers)

    def send(
        self, request: Request, to: Flow, on_response: Callable[[Response], None] = _ignore
    ) -> ClientTransaction:
        transaction = ClientTransaction(self, request, to, on_response)
        self._clients[transaction.key] = transaction
        return transaction

    def serve(self, request: Request, source: Flow, reply_to: Flow) -> ServerTransaction:
        transaction = ServerTransaction(self, request, source, reply_to)
        self._servers[transaction.key] = transaction
        if request.method == "INVITE":
            self._invites.setdefault(transaction.invite_key, transaction)
        return transaction

    def take_response(self, response: Response) -> None:
        if transaction := self._clients.get(_client_key(response)):
            transaction.take(_event_of(response), response)

    def absorb(self, request: Request, source: Flow) -> bool:
        """Take a repeated request, or the ACK of a failure. False for what is the transaction user's."""
        if request.method == "ACK":
            invite = self.invite_of(request, source) or self._failure_named_by(request, source)
            if not invite or invite.state not in (State.COMPLETED, State.CONFIRMED):
                return False
            invite.take(Event.ACK)
            return True
        if transaction := self._servers.get(_server_key(request, source, request.method)):
            transaction.take(Event.REPEATED_REQUEST)
        return transaction is not None

    def invite_of(self, request: Request, source: Flow) -> ServerTransaction | None:
        """The INVITE whose branch a CANCEL or an ACK has."""
        return self._servers.get(_server_key(request, source, "INVITE"))

    def _failure_named_by(self, ack: Request, source: Flow) -> ServerTransaction | None:
        """Only the To tag tells a failure's ACK from that of a 200 to another fork of the same INVITE."""
        invite = self._invites.get(_invite_key(ack, source))
        return invite if invite and ack.to_address.tag in ("", invite.failure_tag) else None

    def is_merged(self, invite: ServerTransaction) -> bool:
        """Whether the same INVITE has already come by another way (RFC 3261 section 8.2.2.2)."""
        first = self._invites.get(invite.invite_key, invite)
        alive = first.is_pending or first.state is State.ACCEPTED
        return first is not invite and alive and first.request.target == invite.request.target

    def fail(self, flow: Flow) -> None:
        """A connection has failed. A request that was heard may still be answered on another."""
        for transaction in list(self._clients.values()):
            if transaction.flow == flow and transaction.state is not State.PROCEEDING:
                transaction.take(Event.TRANSPORT_ERROR)

    def forget(self, transaction: Transaction) -> None:
        if isinstance(transaction, ServerTransaction):
            self._servers.pop(transaction.key, None)
            if self._invites.get(transaction.invite_key) is transaction:
                del self._invites[transaction.invite_key]
        else:
            self._clients.pop(transaction.key, None)
