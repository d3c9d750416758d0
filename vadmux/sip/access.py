"""Who may send SIP to this node, how fast, and whether they must log in first."""

import logging
from collections.abc import Container

from vadmux.signalling.calls import Cause
from vadmux.sip.authenticator import Authenticator
from vadmux.sip.context import Context
from vadmux.sip.flow import Flow
from vadmux.sip.identity import number_in
from vadmux.sip.messages import Request
from vadmux.sip.registrar import Registrar
from vadmux.sip.statuses import SipFailure
from vadmux.sip.timers import RateLimit

log = logging.getLogger(__name__)

# Messages a second: from all the allowed hosts, from each host that has a phone or a call here, from
# strangers, and from all strangers together when each may try to log in.
MESSAGES_PER_S, PHONE_MESSAGES_PER_S, STRANGER_MESSAGES_PER_S, LOGIN_MESSAGES_PER_S = 2000, 100, 10, 200


class AccessControl:
    """The rules on senders. A host is allowed, or is known by a phone or a call, or else is a stranger."""

    def __init__(self, context: Context, registrar: Registrar, hosts_in_calls: Container[str]) -> None:
        self._hosts_in_calls = hosts_in_calls
        self._context, self._registrar, clock = context, registrar, context.clock
        self._authenticator = Authenticator(context, registrar.is_registered)
        self._messages = RateLimit(clock, MESSAGES_PER_S)
        self._phones = RateLimit(clock, PHONE_MESSAGES_PER_S)
        self._strangers = RateLimit(clock, STRANGER_MESSAGES_PER_S)
        self._logins = RateLimit(clock, LOGIN_MESSAGES_PER_S)
        self._warnings = RateLimit(clock, 1 / 60)

    def knows(self, host: str) -> bool:
        return self.may_connect_to(host) or self._registrar.has_host(host)

    def may_connect_to(self, host: str) -> bool:
        """Any other host is reached only down a connection that it has made."""
        return self._context.hosts.allows(host) or host in self._hosts_in_calls

    def accepts(self, host: str) -> bool:
        """Whether the host may connect. With a file of users, any may try to log in."""
        if self.knows(host) or self._context.settings.users is not None:
            return True
        self._warn_of(host)
        return False

    def is_within_rate(self, host: str) -> bool:
        """Count one message. Strangers cannot use up what the others may send."""
        if self._context.hosts.allows(host):
            return self._messages.allows("allowed")
        if self.knows(host):
            return self._phones.allows(host) and self._messages.allows("phones")
        if self._context.settings.users is None:
            return self._strangers.allows()
        return self._strangers.allows(host) and self._logins.allows()

    def require_known(self, host: str) -> None:
        if not self.knows(host):
            raise self._forbidden(host)

    def login_of(self, request: Request, source: Flow) -> str | None:
        """The user of a REGISTER or a new call, or None if it needs no password. Raises SipFailure."""
        users, is_allowed = self._context.settings.users, self._context.hosts.allows(source.host)
        if users is None:
            if not is_allowed:
                raise self._forbidden(source.host)
            return None
        # A PBX may pass on a call from one of the users, and has no password for that.
        is_trusted = self._is_from_peer(request, source) or number_in(request.from_address.uri) not in users
        if is_allowed and is_trusted and request.method == "INVITE":
            return None
        return self._authenticator.login_of(request, source.host)

    def is_from_phone(self, request: Request, source: Flow) -> bool:
        """Whether a known sender is a phone that registers here, rather than the peer or another PBX."""
        if not self._context.hosts.allows(source.host):
            return True
        user = number_in(request.from_address.uri)
        is_registered = source in self._registrar.flows or self._registrar.is_registered(user, source.host)
        return is_registered and not self._is_from_peer(request, source)

    def _is_from_peer(self, request: Request, source: Flow) -> bool:
        """A connection comes from any port, but its Via has the one at which the peer listens."""
        hosts = self._context.hosts
        ports = source.port, request.via.port
        return bool(hosts.peer and source.host in hosts.peer_hosts and hosts.peer.port in ports)

    def _forbidden(self, host: str) -> SipFailure:
        self._warn_of(host)
        return SipFailure(403, cause=Cause.FORBIDDEN)

    def _warn_of(self, host: str) -> None:
        if self._warnings.allows():
            log.warning("refusing SIP from %s, which is not the peer or an allowed host", host)
