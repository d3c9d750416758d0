"""The requests that share a Call-ID: their numbers, their route, their ACKs and their digests."""

import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress

from sippy.SipRequest import SipRequest
from sippy.SipRoute import SipRoute

from vadmux.sip.context import Context
from vadmux.sip.messages import UNREADABLE, Header, Message, fill, values
from vadmux.sip.transactions import Transaction
from vadmux.transport.address import Address

MOST_HOPS = 70
# A proxy and then the callee may each challenge, and a nonce may have gone stale.
_MOST_CHALLENGES = 3
_CHALLENGES = {401: ("www-authenticate", "Authorization"), 407: ("proxy-authenticate", "Proxy-Authorization")}


def new_token() -> str:
    return secrets.token_hex(8)


class Requests:
    """The sender of the requests that share one Call-ID.

    `local` and `remote` are their From and To. `next_hop` is the address that the first message went to or
    came from.
    """

    def __init__(
        self, context: Context, next_hop: Address, call_id: str, local: str, remote: str, target: str
    ) -> None:
        self.next_hop, self.call_id, self.local, self.remote = next_hop, call_id, local, remote
        self.hops = MOST_HOPS
        # The INVITE that has had no final response.
        self.inviting: Transaction | None = None
        self.wanted = True
        self._context, self._target, self._target_address = context, target, next_hop
        self._routes: list[str] = []
        self._sequence = 0
        self._own = context.hosts.own_address(next_hop.host)
        self.contact_uri = f"sip:{context.settings.user or 'vadmux'}@{self._own}"
        self.contact = "Contact", f"<{self.contact_uri}>"

    @property
    def through_nat(self) -> bool:
        """Whether the phone gave an address that cannot be used, so that only the way back reaches it."""
        return not (self._routes or self._context.hosts.allows(self._target_address.host))

    def take_target(self, message: Message) -> None:
        """A Contact that cannot be read leaves the target as it was."""
        with suppress(*UNREADABLE):
            url = message.getHFBody("contact").getUrl()
            url.headers = None
            if len(str(url).split()) == 1:
                self._target, self._target_address = str(url), Address(url.host.strip("[]"), url.getPort())

    def take_routes(self, routes: Sequence[str]) -> None:
        self._routes = list(routes)

    def send(
        self,
        method: str,
        on_response: Callable[[Message], None] = lambda response: None,
        headers: Sequence[Header] = (),
        sdp: str = "",
        digests: Sequence[Header] = (),
    ) -> None:
        """A challenge is answered, unless the request is no longer `wanted`."""

        def take(response: Message) -> None:
            if method == "INVITE" and response.scode >= 200:
                self.inviting = None
                if response.source:
                    self._acknowledge(request, to, response, digests)
            retry = len(digests) < _MOST_CHALLENGES and (self.wanted or method != "INVITE")
            if retry and (digest := self._digest(request, to, response)):
                self.send(method, on_response, headers, sdp, [*digests, digest])
            else:
                on_response(response)

        self._sequence += 1
        request, to = self._build(method, self._sequence)
        fill(request, [*headers, *dict(digests).items()], sdp)
        transaction = self._context.transactions.request(request, to, take)
        if method == "INVITE":
            self.inviting = transaction

    def _build(self, method: str, sequence: int) -> tuple[Message, Address]:
        uri, routes, to = self._target, self._routes, self._target_address
        if routes:
            to = self.next_hop
            with suppress(*UNREADABLE):
                (first := SipRoute(routes[0])).parse()
                url = first.getUrl()
                to = Address(url.host.strip("[]"), url.getPort())
                if not url.lr:  # a strict router, of RFC 2543
                    uri, routes = str(url), [*routes[1:], f"<{uri}>"]
        lines = [
            f"{method} {uri} SIP/2.0",
            f"Via: SIP/2.0/UDP {self._own};rport;branch=z9hG4bK{new_token()}",
            *(f"Route: {route}" for route in routes),
            f"Max-Forwards: {self.hops}",
            f"From: {self.local}",
            f"To: {self.remote}",
            f"Call-ID: {self.call_id}",
            f"CSeq: {sequence} {method}",
            "User-Agent: vadmux",
        ]
        # A name, or an address from behind a NAT, is reached through whoever gave it.
        reachable = self._context.hosts.allows(to.host)
        return SipRequest("\r\n".join(lines) + "\r\n\r\n"), to if reachable else self.next_hop

    def _acknowledge(
        self, invite: Message, to: Address, response: Message, digests: Sequence[Header]
    ) -> None:
        if response.scode >= 300:
            ack = invite.genACK(response.getHFBCopy("to"))
            ack.appendHeaders(invite.getHFs("route"))
        else:
            if invite.getHFBody("to").getTag() is None:
                self.take_dialog(response)
            self.take_target(response)
            ack, to = self._build("ACK", invite.getHFBody("cseq").getCSeqNum())
            fill(ack, dict(digests).items())
        self._context.transactions.acknowledge(ack, to)

    def take_dialog(self, response: Message) -> None:
        self.remote, self.hops = f"{self.remote.partition(';tag=')[0]};tag={_to_tag(response)}", MOST_HOPS
        self.take_routes(values(response, "record-route")[::-1])

    def _digest(self, request: Message, to: Address, response: Message) -> Header | None:
        """Only the peer is shown anything that comes of the password."""
        settings, peer = self._context.settings, self._context.hosts.peer
        if response.scode in _CHALLENGES and settings.password and peer and to.host == peer.host:
            asking, answering = _CHALLENGES[response.scode]
            for header in response.getHFs(asking):
                with suppress(*UNREADABLE):
                    challenge = header.getBody()
                    supported, qop = challenge.supportedAlgorithm()
                    if supported:
                        given = settings.user, settings.password, request.method, str(request.ruri)
                        body = request.getBody()
                        return answering, str(challenge.genAuthHF(*given, body and str(body), qop))
        return None


def _to_tag(response: Message) -> str:
    with suppress(*UNREADABLE):
        return response.getHFBody("to").getTag() or ""
    return ""
