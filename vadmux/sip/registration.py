"""Registering with the peer, for as long as the node runs."""

import logging
from contextlib import suppress

from vadmux.sip.context import Context, Timer
from vadmux.sip.messages import UNREADABLE, Message, number
from vadmux.sip.requests import Requests, new_token
from vadmux.sip.statuses import PHRASES

log = logging.getLogger(__name__)

# It is renewed halfway, which is often enough to keep most NATs open.
_ASKED_S, _LONGEST_S = 120, 86_400
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2, 60


class Registration:
    """The REGISTER client, which renews the registration and retries when it fails."""

    def __init__(self, context: Context) -> None:
        self._context, self._timer = context, Timer(context, self._register)
        self._account = f"{context.settings.user}@{context.peer_domain}"
        self._requests: Requests | None = None
        self._asked_s, self._retry_s, self._status, self._closed = _ASKED_S, _FIRST_RETRY_S, 0, False
        self._register()

    def close(self) -> None:
        self._timer.stop()
        self._closed = True
        if self._requests and self._status == 200:
            self._requests.send("REGISTER", headers=[self._requests.contact, ("Expires", "0")])

    def _register(self) -> None:
        if not (peer := self._context.hosts.peer):
            self._timer.start(_FIRST_RETRY_S)
            return
        if not self._requests or self._requests.next_hop != peer:
            own, uri = f"<sip:{self._account}>", f"sip:{self._context.peer_domain}"
            self._requests = Requests(self._context, peer, new_token(), f"{own};tag={new_token()}", own, uri)
        self._requests.send("REGISTER", self._take, [self._requests.contact, ("Expires", str(self._asked_s))])

    def _take(self, response: Message) -> None:
        if self._closed or response.scode < 200:
            return
        if response.scode == 423 and self._asked_s < (number(response, "min-expires") or 0) <= _LONGEST_S:
            self._asked_s = number(response, "min-expires") or 0
            self._register()
        elif response.scode < 300:
            self._retry_s = _FIRST_RETRY_S
            self._timer.start(max(self._granted_s(response) / 2, 1))
            self._note(200)
        else:
            self._timer.start(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
            self._note(response.scode)

    def _granted_s(self, response: Message) -> int:
        """The registrar lists every phone of the account, each with its own time."""
        assert self._requests
        for header in response.getHFs("contact"):
            with suppress(*UNREADABLE):
                address = header.getBody().getUri()
                if str(address.url).partition(";")[0] == self._requests.contact_uri:
                    return min(int(address.getParam("expires")), self._asked_s)
        return min(number(response, "expires") or self._asked_s, self._asked_s)

    def _note(self, status: int) -> None:
        if status == self._status:
            return
        self._status = status
        self._context.tell("registered", status == 200)
        if status == 200:
            log.info("registered as %s", self._account)
        else:
            why = (
                "the user or password was refused" if status in (401, 407) else PHRASES.get(status, "refused")
            )
            log.warning("cannot register as %s: %s (%d); still trying", self._account, why, status)
