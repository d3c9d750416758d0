"""Registering with the peer, for as long as the node runs."""

import logging

from vadmux.sip.account import CHALLENGE_STATUSES, FIRST_PAUSE_S, LONGEST_PAUSE_S
from vadmux.sip.context import Context
from vadmux.sip.fields import leading_number, parse_uri
from vadmux.sip.flow import Flow
from vadmux.sip.identity import sip_uri
from vadmux.sip.messages import CAPABILITIES, Response, new_token
from vadmux.sip.requests import Requests
from vadmux.sip.statuses import PHRASES
from vadmux.sip.timers import Timer

log = logging.getLogger(__name__)

# It is renewed halfway, so a PBX that restarts soon has it again.
_ASKED_S, _LONGEST_S = 120, 86_400
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2, 60
# A provider counts these against the host, as it does a wrong password.
_ACCOUNT_REFUSED = *CHALLENGE_STATUSES, 403, 404


class Registration:
    """The REGISTER client, which renews the registration and retries when it fails."""

    def __init__(self, context: Context) -> None:
        self._context, self._timer = context, Timer(context.clock)
        self._account = sip_uri(context.settings.user, context.settings.peer_domain)
        self._requests: Requests | None = None
        self._asked_s, self._status, self._closed = _ASKED_S, 0, False
        self._retry_s, self._pause_s = _FIRST_RETRY_S, FIRST_PAUSE_S
        self._register()

    @property
    def registered(self) -> bool:
        return self._status == 200

    def note_closed(self, flow: Flow) -> None:
        """The registrar may have been using that connection to reach this node."""
        if self.registered and not self._closed and self._requests and flow == self._requests.next_hop:
            self._timer.start(_FIRST_RETRY_S, self._register)

    def close(self, unregister: bool = True) -> None:
        self._timer.stop()
        self._closed, self._context.hosts.registered_at = True, None
        if unregister and self._requests and self.registered:
            self._requests.send("REGISTER", headers=[self._requests.contact, ("Expires", "0")])

    def _register(self) -> None:
        if not (peer := self._context.hosts.peer):
            self._timer.start(_FIRST_RETRY_S, self._register)
            return
        if not self._requests or self._requests.next_hop != peer:
            own, target = (
                f"<{self._account}>",
                f"sip:{self._context.settings.peer_domain}{peer.uri_parameter}",
            )
            self._requests = Requests(
                self._context, peer, new_token(), f"{own};tag={new_token()}", own, target
            )
        headers = [self._requests.contact, ("Expires", str(self._asked_s)), *CAPABILITIES]
        self._requests.send("REGISTER", self._take, headers)

    def _take(self, response: Response) -> None:
        if self._closed or response.status < 200:
            return
        least_s = response.number("Min-Expires") or 0
        if response.status == 423 and self._asked_s < least_s <= _LONGEST_S:
            self._asked_s = least_s
            self._register()
        elif response.status < 300:
            self._retry_s, self._pause_s = _FIRST_RETRY_S, FIRST_PAUSE_S
            self._timer.start(max(self._granted_s(response) / 2, 1), self._register)
            if not self.registered:
                log.info("registered as %s", self._account.removeprefix("sip:"))
            assert self._requests
            self._status, self._context.hosts.registered_at = 200, self._requests.next_hop.host
        else:
            self._take_failure(response)

    def _take_failure(self, response: Response) -> None:
        if response.status in _ACCOUNT_REFUSED:
            wait_s, self._pause_s = self._pause_s, min(2 * self._pause_s, LONGEST_PAUSE_S)
        else:
            wait_s, self._retry_s = self._retry_s, min(2 * self._retry_s, _LONGEST_RETRY_S)
        wait_s = max(wait_s, min(response.number("Retry-After") or 0, LONGEST_PAUSE_S))
        self._timer.start(wait_s, self._register)
        if response.status != self._status:
            account, why = self._account.removeprefix("sip:"), self._cause_of(response)
            log.warning("cannot register as %s: %s; trying again in %d s", account, why, wait_s)
        self._status, self._context.hosts.registered_at = response.status, None

    def _cause_of(self, response: Response) -> str:
        if response.local:
            return "the peer does not answer" if response.status == 408 else "the peer cannot be reached"
        if response.status in CHALLENGE_STATUSES and not self._context.account.password:
            return f"the peer asks for a password, and none was given ({response.status})"
        if response.status in _ACCOUNT_REFUSED:
            return f"the user or password was refused ({response.status})"
        return f"{PHRASES.get(response.status, 'refused')} ({response.status})"

    def _granted_s(self, response: Response) -> int:
        """The registrar lists every phone of the account, each with its own time.

        If it lists only one, that is this node, even if a NAT or the registrar has changed the address.
        """
        assert self._requests
        own, contacts = parse_uri(self._requests.contact_uri), response.addresses("Contact")
        granted_s = response.number("Expires")
        for contact in contacts:
            uri = contact.uri
            is_own = own and uri and (uri.user, uri.host, uri.port) == (own.user, own.host, own.port)
            if is_own or len(contacts) == 1:
                granted_s = leading_number(contact.parameters.get("expires")) or granted_s
        return min(granted_s or self._asked_s, self._asked_s)
