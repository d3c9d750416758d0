"""Calls to a phone that is registered at the caller's own node (RFC 3261 section 16).

Such a call never touches the line. The node is only a proxy for it, and the audio goes from phone to phone.
It keeps nothing once the call is set up: two Record-Route headers hold the way to each phone, and are signed
so that nobody can send the node's messages elsewhere.

Where SRTP is required, it passes on no SDP that would let the phones send their audio in the clear.
"""

import base64
import hmac
import secrets
from collections.abc import Sequence
from functools import partial

from vadmux.sip.bodies import has_sdp, sdp_of
from vadmux.sip.context import RINGING_S, Context
from vadmux.sip.fields import uri_parameter
from vadmux.sip.flow import Flow
from vadmux.sip.identity import ANONYMOUS, is_anonymous, is_withheld, number_in
from vadmux.sip.incoming import hops_left
from vadmux.sip.messages import Header, Message, Request, Response
from vadmux.sip.registrar import Binding
from vadmux.sip.requests import LateAnswers
from vadmux.sip.sdp_reader import streams_in
from vadmux.sip.statuses import SipFailure, warning
from vadmux.sip.timers import Timer
from vadmux.sip.transactions import ClientTransaction, ServerTransaction

_NOT_FORWARDED = "route", "max-forwards", "authorization", "proxy-authorization"
_IDENTITY = "p-asserted-identity", "p-preferred-identity", "remote-party-id"
# A parameter of the caller's first route, so that its later requests are made anonymous too.
_WITHHELD = "withheld"
_SRTP_REQUIRED = warning("the audio must be SRTP")


class Proxy:
    """The proxy between phones at one node."""

    def __init__(self, context: Context) -> None:
        self._context, self._secret = context, secrets.token_bytes(16)

    def call(self, transaction: ServerTransaction, phones: Sequence[Binding], login: str | None) -> None:
        """Ring all the phones with a new INVITE."""
        invite, source = transaction.request, transaction.flow
        caller = invite.from_address
        if login not in (None, number_in(caller.uri)) and not is_anonymous(caller):
            raise SipFailure(403, warning("From must have the user that the phone logs in as"))
        withheld = is_withheld(invite)
        dropped = _IDENTITY if login is not None else ()
        copies = []
        for phone in phones:
            # Each phone's first route is the node as that phone sees it, and holds the way to the other.
            recorded = [
                self._route(invite, phone.flow, source),
                self._route(invite, source, phone.flow, withheld),
            ]
            copy = self._copy(invite, phone.contact, phone.flow, recorded, dropped)
            copies.append((_anonymous(copy) if withheld else copy, phone.flow))
        _Branches(self._context, transaction, copies)

    def next_hop(self, request: Request, source: Flow) -> Flow | None:
        """Where a request goes, if it comes from one phone of a call that was set up here."""
        flows = [self._flow_in(request, number_in(route.uri)) for route in request.addresses("Route")[:2]]
        return flows[0] if len(flows) == 2 and flows[1] and flows[1].host == source.host else None

    def forward(self, transaction: ServerTransaction, to: Flow) -> None:
        _Branches(self._context, transaction, [(self._copy_in_dialog(transaction.request, to), to)])

    def forward_ack(self, ack: Request, to: Flow) -> None:
        """An ACK cannot be refused. A phone hangs up if the answer that it awaits there is missing."""
        if _lacks_srtp(self._context, ack, is_offer=False):
            _drop_body(ack)
        self._context.network.send(bytes(self._copy_in_dialog(ack, to)), to)

    def _copy_in_dialog(self, request: Request, to: Flow) -> Request:
        onward = [("Route", each) for each in request.each("Route")[2:]]
        copy, own = self._copy(request, request.target, to, onward), request.addresses("Route")[0].uri
        return _anonymous(copy) if own and uri_parameter(own, _WITHHELD) is not None else copy

    def _copy(
        self, request: Request, target: str, to: Flow, added: Sequence[Header], dropped: Sequence[str] = ()
    ) -> Request:
        kept = [each for each in request.all_headers() if each[0].lower() not in (*_NOT_FORWARDED, *dropped)]
        own = [self._context.new_via(to), *added, ("Max-Forwards", str(hops_left(request)))]
        return Request(request.method, target, [*own, *kept], request.body)

    def _route(self, request: Request, seen_from: Flow, leading_to: Flow, withheld: bool = False) -> Header:
        way = base64.urlsafe_b64encode(" ".join(map(str, leading_to)).encode()).decode()
        user, own = self._signed(request, way.rstrip("=")), self._context.own_address(seen_from)
        mark = f";{_WITHHELD}" if withheld else ""
        return "Record-Route", f"<sip:{user}@{own}{seen_from.uri_parameter};lr{mark}>"

    def _signed(self, request: Request, way: str) -> str:
        return f"{way}.{hmac.digest(self._secret, f'{way} {request.call_id}'.encode(), 'sha256')[:10].hex()}"

    def _flow_in(self, request: Request, user: str) -> Flow | None:
        way = user.partition(".")[0]
        if not hmac.compare_digest(user.encode(), self._signed(request, way).encode()):
            return None
        host, port, transport = base64.urlsafe_b64decode(way + "==").decode().split()
        return Flow(host, int(port), transport)


def _anonymous(request: Request) -> Request:
    """From keeps its tag, which is all that the phones know the dialog by."""
    kept = [each for each in request.all_headers() if each[0].lower() not in _IDENTITY]
    anonymous = Request(request.method, request.target, kept, request.body)
    tag = request.from_address.tag
    anonymous.headers.set("From", f"{ANONYMOUS};tag={tag}" if tag else ANONYMOUS)
    return anonymous


def _lacks_srtp(context: Context, message: Message, is_offer: bool) -> bool:
    """Whether SRTP is required, and this SDP does without. An offer may have plain RTP as another choice."""
    if not (context.settings.require_srtp and has_sdp(message)):
        return False
    try:
        streams = [each for each in streams_in(sdp_of(message)) if each.port]
    except SipFailure:
        return True
    has_srtp = any(each.is_srtp for each in streams)
    has_plain = any(not each.is_srtp and each.words[0].lower() != "application" for each in streams)
    return has_plain and not (is_offer and has_srtp)


def _drop_body(message: Message) -> None:
    message.body = b""
    message.headers.remove("Content-Type")


class _Branches:
    """The copies of one request, and the choice among their responses."""

    def __init__(
        self, context: Context, server: ServerTransaction, copies: Sequence[tuple[Request, Flow]]
    ) -> None:
        """Raises SipFailure, and sends nothing, if the request may not be passed on."""
        if _lacks_srtp(context, server.request, is_offer=True):
            raise SipFailure(488, _SRTP_REQUIRED)
        self._context, self._server, self._timer = context, server, Timer(context.clock)
        self._failures: dict[int, Response] = {}
        if server.method == "INVITE":
            server.respond(100)
            server.on_cancel = self._cancel
            self._timer.start(RINGING_S, self._cancel)
        self._clients = [
            context.transactions.send(request, to, partial(self._take, branch))
            for branch, (request, to) in enumerate(copies)
        ]

    def _cancel(self) -> None:
        self._timer.stop()
        for client in self._clients:
            if client.method == "INVITE":
                client.cancel()

    def _take(self, branch: int, response: Response) -> None:
        if response.status == 100:
            return
        request = self._server.request
        if response.status < 300 and _lacks_srtp(self._context, response, is_offer=not has_sdp(request)):
            if response.status >= 200:
                response = self._refuse_answer(self._clients[branch], response)
            _drop_body(response)
        response.headers.setlist("Via", request.each("Via"))
        response.headers.set("From", request.headers["From"])
        if 200 <= response.status < 300 or response.status >= 600:
            self._cancel()
        if response.status >= 300:
            self._take_failure(branch, response)
        elif self._server.is_pending:
            self._server.send(response)
        elif response.status >= 200:  # only the caller can acknowledge it, however late it is
            self._context.network.send(bytes(response), self._server.flow)
        if not self._server.is_pending:
            self._failures.clear()

    def _refuse_answer(self, client: ClientTransaction, answer: Response) -> Response:
        """Hang up on a phone that accepts without SRTP. Gives what the other phone is told instead."""
        request, status = self._server.request, 488
        if client.method == "INVITE":
            LateAnswers(self._context, client, pinned=True, sequences={}).take(answer)
            status = 488 if request.begins_a_call else 481
        return Response.to(request, status, self._server.tag, [_SRTP_REQUIRED])

    def _take_failure(self, branch: int, response: Response) -> None:
        self._failures[branch] = response
        if len(self._failures) == len(self._clients):
            self._timer.stop()
            failures = self._failures.values()
            best = min(failures, key=lambda each: (each.local, each.status < 600, each.status // 100))
            if best.local:
                self._server.respond(408 if self._server.request.to_address.tag else 480)
            else:
                self._server.send(best)
