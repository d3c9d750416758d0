"""Session timers (RFC 4028). They run when the other side, or a proxy, asks for them."""

import re
from collections.abc import Callable

from vadmux.sip.context import Context, Timer
from vadmux.sip.messages import Header, Message, number, tokens, values
from vadmux.sip.statuses import SipFailure

SHORTEST_S = 90
_NAMES = "session-expires", "x"


def _refresher(message: Message) -> str | None:
    found = re.search(r"refresher\s*=\s*(ua[cs])", "".join(values(message, *_NAMES)).lower())
    return found[1] if found else None


def _supports_timers(request: Message) -> bool:
    return "timer" in tokens(request, "supported", "k", "require")


def check_interval(request: Message) -> None:
    asked_s = number(request, *_NAMES)
    if asked_s is not None and asked_s < SHORTEST_S and _supports_timers(request):
        raise SipFailure(422, ("Min-SE", str(SHORTEST_S)))


class SessionTimer:
    """The session timer of one dialog, which refreshes the session or ends it when it expires."""

    def __init__(self, context: Context, refresh: Callable[[], None], expire: Callable[[], None]) -> None:
        self.refresh = Timer(context, refresh)
        self._expiry = Timer(context, expire)
        self._interval_s = self._least_s = 0

    def headers(self) -> list[Header]:
        """For an INVITE that this end sends."""
        least = [("Min-SE", str(self._least_s))] if self._least_s else []
        return [("Session-Expires", f"{self._interval_s};refresher=uac"), *least] if self._interval_s else []

    def accept(self, request: Message) -> list[Header]:
        """Start again as a request asks. Gives the headers of its 200."""
        supported = _supports_timers(request)
        refresher = (_refresher(request) or "uac") if supported else "uas"
        self._start(number(request, *_NAMES), refreshing=refresher == "uas")
        if not self._interval_s:
            return []
        required = [("Require", "timer")] if supported else []
        return [("Session-Expires", f"{self._interval_s};refresher={refresher}"), *required]

    def follow(self, response: Message) -> None:
        """Start again as the 200 to this end's INVITE says."""
        self._start(number(response, *_NAMES), refreshing=_refresher(response) != "uas")

    def lengthen(self, response: Message) -> bool:
        """Whether this is a 422 that another INVITE can satisfy."""
        least_s = number(response, "min-se") or 0
        if satisfiable := response.scode == 422 and not self._least_s and least_s > self._interval_s:
            self._interval_s = self._least_s = least_s
        return satisfiable

    def stop(self) -> None:
        self.refresh.stop()
        self._expiry.stop()

    def _start(self, interval_s: int | None, refreshing: bool) -> None:
        self.stop()
        self._interval_s = 0 if interval_s is None else max(interval_s, SHORTEST_S)
        if self._interval_s and refreshing:
            self.refresh.start(self._interval_s / 2)
            self._expiry.start(self._interval_s)
        elif self._interval_s:
            self._expiry.start(self._interval_s - min(32, self._interval_s / 3))
