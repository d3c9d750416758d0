"""The phones that have registered with this node (RFC 3261 section 10.3)."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from vadmux.signalling.calls import is_number
from vadmux.sip.context import KEEP_ALIVE_S, Context
from vadmux.sip.fields import NameAddress, leading_number
from vadmux.sip.flow import Flow
from vadmux.sip.identity import number_in, sip_uri
from vadmux.sip.messages import Request, new_token
from vadmux.sip.requests import Requests, usable_contact
from vadmux.sip.statuses import SipFailure, warning
from vadmux.sip.timers import Timer
from vadmux.sip.transactions import ServerTransaction

log = logging.getLogger(__name__)

Key = TypeVar("Key")

LONGEST_S, MOST_BINDINGS, MOST_PER_USER = 3600, 1000, 4
_LONGEST_CONTACT = 512


def uncount(counts: Counter[Key], keys: Iterable[Key]) -> None:
    """Count one fewer of each, and forget a key that reaches nought."""
    for key in keys:
        counts[key] -= 1
        if not counts[key]:
            del counts[key]


@dataclass
class Binding:
    """One registered phone. Calls go to `flow`, with `contact` as their Request-URI."""

    contact: str
    flow: Flow
    call_id: str
    sequence: int
    expires_s: float
    expiry: Timer
    keep_alive: Timer


class Registrar:
    """The registrar and its bindings, which are kept only in memory."""

    def __init__(self, context: Context) -> None:
        self._context = context
        # By user, and then by the phone's instance or Contact, the oldest first.
        self._bindings: dict[str, dict[str, Binding]] = {}
        self._flows: Counter[Flow] = Counter()
        self._hosts: Counter[str] = Counter()

    def __len__(self) -> int:
        return self._hosts.total()

    @property
    def flows(self) -> Collection[Flow]:
        return self._flows.keys()

    def phones_of(self, user: str) -> list[Binding]:
        return list(self._bindings.get(user, {}).values())

    def is_registered(self, user: str, host: str) -> bool:
        return any(each.flow.host == host for each in self.phones_of(user))

    def has_host(self, host: str) -> bool:
        return host in self._hosts

    def note_closed(self, flow: Flow) -> None:
        """A phone that registered over a connection can be reached only through it."""
        if flow in self._flows:
            for user, key, binding in list(self._all()):
                if binding.flow == flow:
                    self._unregister(user, key, "its connection closed")

    def drop_revoked(self, old_users: Mapping[str, str] | None) -> None:
        """Unregister the phones whose password, or whose allowed host, the settings no longer have."""
        users = self._context.settings.users
        for user, key, binding in list(self._all()):
            if users is None:
                stands = self._context.hosts.allows(binding.flow.host)
            else:
                stands = user in users and users[user] == (old_users or {}).get(user)
            if not stands:
                self._unregister(user, key, "its login or its host is no longer allowed")

    def take(self, transaction: ServerTransaction, login: str | None) -> None:
        """Answer a REGISTER. `login` is who the phone proved to be, if it had to."""
        request = transaction.request
        user = number_in(request.to_address.uri)
        if not (user and is_number(user)):
            raise SipFailure(404, warning("the user is too long, or has signs that are not carried"))
        if login not in (None, user):
            raise SipFailure(403, warning("a phone may register only the user that it logs in as"))
        for key, (contact, seconds) in self._changes(request, user).items():
            if contact and seconds:
                self._register(user, key, contact, seconds, transaction)
            elif key in self._bindings.get(user, {}):
                self._unregister(user, key, "it asked")
        now_s = self._context.clock.now_s
        listed = [
            f"<{each.contact}>;expires={max(round(each.expires_s - now_s), 1)}"
            for each in self.phones_of(user)
        ]
        transaction.respond(200, [("Contact", each) for each in listed])

    def _changes(self, request: Request, user: str) -> dict[str, tuple[NameAddress | None, int]]:
        """What the request asks for, by key. All is checked first, so that a refusal changes nothing."""
        known, asked_s = self._bindings.get(user, {}), request.number("Expires")
        changes: dict[str, tuple[NameAddress | None, int]] = {}
        if (contacts := request.each("Contact")) == ["*"] and asked_s == 0:
            changes, contacts = dict.fromkeys(known, (None, 0)), []
        if len(contacts) > 2 * MOST_PER_USER:
            raise SipFailure(403, warning(f"a user may have {MOST_PER_USER} phones"))
        for text in contacts:
            contact = usable_contact(NameAddress.parse(text))
            if not contact or len(text) > _LONGEST_CONTACT:
                raise SipFailure(400, warning("the Contact header is wrong"))
            given_s = [leading_number(contact.parameters.get("expires")), asked_s, LONGEST_S]
            seconds = min(next(each for each in given_s if each is not None), LONGEST_S)
            # A phone that has moved may remove its old Contact and add its new one, in either order.
            key = contact.parameters.get("+sip.instance") or contact.target
            if seconds or (key not in changes and (key not in known or known[key].contact == contact.target)):
                changes[key] = contact, seconds
        for key in changes.keys() & known.keys():
            if known[key].call_id == request.call_id and request.cseq.sequence <= known[key].sequence:
                raise SipFailure(500, warning("this REGISTER is older than the last"))
        added = sum(bool(seconds) and key not in known for key, (_, seconds) in changes.items())
        if added and len(self) + min(added, MOST_PER_USER - len(known)) > MOST_BINDINGS:
            raise SipFailure(503, warning(f"at most {MOST_BINDINGS} phones may register"))
        return changes

    def _register(
        self, user: str, key: str, contact: NameAddress, seconds: int, transaction: ServerTransaction
    ) -> None:
        request, clock = transaction.request, self._context.clock
        direct = self._direct_flow(contact, transaction)
        flow = direct or transaction.source
        if key in self._bindings.get(user, {}):
            self._remove(user, key)
        else:
            log.info("%s has registered from %s", user, flow)
        if len(known := self._bindings.get(user, {})) >= MOST_PER_USER:
            self._unregister(user, next(iter(known)), "a newer phone took its place")
        order = request.call_id, request.cseq.sequence
        binding = Binding(contact.target, flow, *order, clock.now_s + seconds, Timer(clock), Timer(clock))
        self._bindings.setdefault(user, {})[key] = binding
        self._flows[flow] += 1
        self._hosts[flow.host] += 1
        binding.expiry.start(seconds, lambda: self._unregister(user, key, "its time ran out"))
        if not direct:
            self._keep_open(user, binding)

    def _direct_flow(self, contact: NameAddress, transaction: ServerTransaction) -> Flow | None:
        """Where the Contact leads, unless the phone is behind a NAT, or names a host that it may not."""
        source, hosts, uri = transaction.source, self._context.hosts, contact.uri
        if not uri or source.is_stream or transaction.request.via.host != source.host:
            return None
        named = Flow.of(uri, source.transport)
        allowed = named.host == source.host or (hosts.allows(source.host) and hosts.allows(named.host))
        return named if allowed and not named.is_stream and 0 < named.port < 65536 else None

    def _keep_open(self, user: str, binding: Binding) -> None:
        """The phone's answer to OPTIONS renews its NAT's mapping. One that ignores it stays registered."""

        def ask() -> None:
            self._keep_open(user, binding)
            own = self._context.own_address(binding.flow)
            local, remote = f"<{sip_uri('vadmux', own)}>;tag={new_token()}", f"<{sip_uri(user, own)}>"
            Requests(self._context, binding.flow, new_token(), local, remote, binding.contact, True).send(
                "OPTIONS"
            )

        binding.keep_alive.start(KEEP_ALIVE_S, ask)

    def _unregister(self, user: str, key: str, why: str) -> None:
        log.info("%s is no longer registered from %s: %s", user, self._remove(user, key).flow, why)

    def _remove(self, user: str, key: str) -> Binding:
        binding = self._bindings[user].pop(key)
        binding.expiry.stop()
        binding.keep_alive.stop()
        uncount(self._flows, [binding.flow])
        uncount(self._hosts, [binding.flow.host])
        if not self._bindings[user]:
            del self._bindings[user]
        return binding

    def _all(self) -> Iterator[tuple[str, str, Binding]]:
        return ((user, *each) for user, known in self._bindings.items() for each in known.items())
