"""The requests that share a Call-ID: their numbers, their route, their ACKs and their credentials."""

import copy
from collections.abc import Callable, Sequence

from vadmux.sip.account import CHALLENGE_STATUSES, Credentials
from vadmux.sip.context import Context
from vadmux.sip.fields import NameAddress, uri_parameter
from vadmux.sip.flow import Flow
from vadmux.sip.identity import sip_uri
from vadmux.sip.messages import MOST_HOPS, Header, Message, Request, Response
from vadmux.sip.transactions import ClientTransaction

MOST_FORKS = 16


def usable_contact(contact: NameAddress) -> NameAddress | None:
    """The Contact without any headers in its URI, if a request could be sent there."""
    user, at, host = contact.target.rpartition("@")
    target, uri = user + at + host.partition("?")[0], contact.uri
    return contact._replace(target=target) if uri and uri.host and len(target.split()) == 1 else None


class Requests:
    """The sender of the requests that share one Call-ID: the sending half of a dialog, or a registration.

    `local` and `remote` are their From and To. `next_hop` is where the first message went to or came from.
    If `pinned`, as for a registered phone, every request goes there, whatever address the phone gives.
    """

    def __init__(
        self,
        context: Context,
        next_hop: Flow,
        call_id: str,
        local: str,
        remote: str,
        target: str,
        pinned: bool = False,
    ) -> None:
        self.next_hop, self.call_id, self.local, self.remote = next_hop, call_id, local, remote
        self.hops = MOST_HOPS
        # The INVITE that has had no final response, and whether it is worth sending again.
        self.inviting: ClientTransaction | None = None
        self.wanted = True
        self._context, self._target, self._pinned = context, target, pinned
        self._routes: list[str] = []
        self._authorization: list[Header] = []
        self._sequence, self._has_remote_target = 0, False
        # A fork's To tag, and by tag the last CSeq of each fork. The forks of one INVITE share the latter.
        self._fork_tag = ""
        self._fork_sequences: dict[str, int] = {}
        # The CSeq and the RSeq of the last provisional response that had a PRACK.
        self._last_reliable = 0, 0
        # Only the peer is shown anything that comes of the password.
        peer_hosts = context.hosts.peer_hosts
        self._peer_hosts = peer_hosts if next_hop.host in peer_hosts and not pinned else ()
        # These stay good for as long as the dialog lasts, even if the peer's name moves elsewhere.
        self.hosts = frozenset([next_hop.host, *self._peer_hosts])

    @property
    def contact_uri(self) -> str:
        settings, own = self._context.settings, self._context.own_address(self.next_hop)
        return sip_uri(settings.user or settings.from_user or "vadmux", own) + self.next_hop.uri_parameter

    @property
    def contact(self) -> Header:
        return "Contact", f"<{self.contact_uri}>"

    @property
    def through_nat(self) -> bool:
        """Whether the phone gave an address that cannot be used, so that only the way back reaches it."""
        named = self._named_hop()
        return not (self._routes or (named and self._may_reach(named)))

    def take_target(self, message: Message) -> None:
        """A Contact that cannot be read leaves the target as it was."""
        for contact in filter(None, map(usable_contact, message.addresses("Contact")[:1])):
            self._target, self._has_remote_target = contact.target, True

    def follow_peer(self, source: Flow) -> None:
        """If the peer's name has left this dialog's address, and the peer speaks from a new one, go there."""
        present = self._context.hosts.peer_hosts
        has_moved = source.host in present and self.next_hop.host not in present
        if self._peer_hosts and has_moved and source.transport == self.next_hop.transport:
            self.next_hop, self._peer_hosts = source, [*present, *self.hosts]

    def take_routes(self, routes: Sequence[str]) -> None:
        self._routes = list(routes)

    def fork(self, response: Response) -> "Requests":
        """The requests of the dialog that a response to the first INVITE begins."""
        dialog = copy.copy(self)
        dialog.remote, dialog.hops, dialog.inviting = response.headers["To"], MOST_HOPS, None
        dialog._fork_tag = response.to_address.tag
        dialog.follow(response)
        return dialog

    def resume(self, invite: Request, sequence: int) -> None:
        """Go on from an INVITE that was sent earlier, and from the last CSeq that was used since."""
        self._sequence = max(invite.cseq.sequence, sequence)
        self._authorization = [each for each in invite.all_headers() if each[0].endswith("Authorization")]

    def follow(self, response: Response) -> None:
        """Take the route and the target from a response to the first INVITE."""
        self.take_routes(response.each("Record-Route")[::-1])
        self.take_target(response)

    def send(
        self,
        method: str,
        on_response: Callable[[Response], None] = lambda response: None,
        headers: Sequence[Header] = (),
        sdp: str = "",
        credentials: Credentials | None = None,
    ) -> None:
        """The peer's challenges are answered here. `on_response` must `acknowledge` each 2xx to an INVITE.

        Of the final responses to a call's first INVITE, it gets only the first.
        """
        account = self._context.account
        credentials = credentials or Credentials(account)
        self._sequence += 1
        self._fork_sequences[self._fork_tag] = self._sequence
        request, to = self._build(method, self._sequence, headers)
        request.set_sdp(sdp)
        authorization = credentials.headers_for(request)
        for name, value in authorization:
            request.headers.add(name, value)

        def take(response: Response) -> None:
            if response.status >= 200 and self.inviting and self.inviting.request is request:
                if request.begins_a_call:
                    late = LateAnswers(self._context, self.inviting, self._pinned, self._fork_sequences)
                    if response.status < 300:
                        late.spare(response)
                self.inviting = None
            is_wanted = self.wanted or method != "INVITE"
            if response.status in CHALLENGE_STATUSES and to.host in self._peer_hosts and is_wanted:
                if not (request.begins_a_call and account.is_paused) and credentials.take(response):
                    self.send(method, on_response, headers, sdp, credentials)
                    return
                if request.begins_a_call:
                    account.note_unmet(request, credentials.were_sent)
            elif authorization:
                account.note_response(request, response)
            on_response(response)

        transaction = self._context.transactions.send(request, to, take)
        if method == "INVITE":
            self.inviting, self._authorization = transaction, authorization

    def acknowledge(self, response: Response) -> None:
        """Send the ACK of a 2xx. It carries the credentials that the INVITE had."""
        ack, to = self._build("ACK", response.cseq.sequence, self._authorization)
        self._context.network.send(bytes(ack), to)

    def send_prack(self, response: Response) -> bool:
        """Acknowledge a reliable provisional response. False if it is a repeat, or out of its turn."""
        rseq, (invite, last) = response.rseq or 0, self._last_reliable
        if invite == response.cseq.sequence and rseq != last + 1:
            return False
        self._last_reliable = response.cseq.sequence, rseq
        self.send("PRACK", headers=[("RAck", f"{rseq} {response.cseq}")])
        return True

    def _build(self, method: str, sequence: int, headers: Sequence[Header]) -> tuple[Request, Flow]:
        target, routes, to = self._target, self._routes, self._destination()
        first = usable_contact(NameAddress.parse(routes[0])) if routes else None
        if first and (uri := first.uri) and uri_parameter(uri, "lr") is None:
            # A strict router, of RFC 2543, wants its own URI in the request line.
            target, routes = first.target, [*routes[1:], f"<{target}>"]
        own = [
            self._context.new_via(to),
            *(("Route", route) for route in routes),
            ("Max-Forwards", str(self.hops)),
            ("From", self.local),
            ("To", self.remote),
            ("Call-ID", self.call_id),
            ("CSeq", f"{sequence} {method}"),
            ("User-Agent", "vadmux"),
        ]
        return Request(method, target, [*own, *headers]), to

    def _destination(self) -> Flow:
        """A name, or an address from behind a NAT, is reached through whoever gave it."""
        if self._pinned or self._context.network.is_connected(self.next_hop):
            return self.next_hop
        named = self._named_hop()
        return named if named and self._may_reach(named) else self.next_hop

    def _named_hop(self) -> Flow | None:
        """Where the first route leads, or else the remote target."""
        if not (self._routes or self._has_remote_target):
            return self.next_hop
        uri = NameAddress.parse(self._routes[0] if self._routes else f"<{self._target}>").uri
        return Flow.of(uri, self.next_hop.transport) if uri else None

    def _may_reach(self, flow: Flow) -> bool:
        return 0 < flow.port < 65536 and (flow.host in self.hosts or self._context.hosts.allows(flow.host))


class LateAnswers:
    """The handler of the 2xx responses that follow an INVITE's outcome (RFC 3261 section 13.2.2.4).

    A proxy may have forked the INVITE, or a phone may answer after a failure or a timeout. Each 2xx gets its
    ACK, and each new phone a BYE. It holds nothing of the dialog, so that is freed as soon as the call ends.
    """

    def __init__(
        self, context: Context, invite: ClientTransaction, pinned: bool, sequences: dict[str, int]
    ) -> None:
        """`sequences` has the last CSeq that each ringing phone was sent, by its To tag."""
        self._context, self._invite, self._pinned, self._sequences = context, invite, pinned, sequences
        self._answered_tags: tuple[str, ...] = ()
        invite.on_response = self.take

    def spare(self, response: Response) -> None:
        """Send no BYE, or no other, to the phone that gave this answer."""
        self._answered_tags = (*self._answered_tags[:MOST_FORKS], response.to_address.tag)

    def take(self, response: Response) -> None:
        invite, tag = self._invite.request, response.to_address.tag
        ends = invite.headers["From"], response.headers["To"], invite.target
        requests = Requests(self._context, self._invite.flow, invite.call_id, *ends, self._pinned)
        requests.resume(invite, self._sequences.get(tag, 0))
        requests.follow(response)
        # An INVITE that this node passed on as a proxy went straight to the phone.
        if invite.each("Record-Route") or invite.to_address.tag:
            requests.take_routes(())
        requests.acknowledge(response)
        if tag not in self._answered_tags:
            self.spare(response)
            requests.send("BYE")
