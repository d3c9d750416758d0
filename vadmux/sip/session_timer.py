"""Session timers (RFC 4028). They run when the other side, or a proxy, asks for them."""

from collections.abc import Callable

from vadmux.sip.fields import parameters
from vadmux.sip.messages import Header, Message, Request, Response
from vadmux.sip.statuses import SipFailure
from vadmux.sip.timers import Clock, Timer

SHORTEST_S = 90
# Each proxy on the way may want a longer interval than the last.
_MOST_LENGTHENINGS = 8


def _refresher(message: Message) -> str | None:
    named = parameters(message.headers.get("Session-Expires") or "").get("refresher", "").lower()
    return named if named in ("uac", "uas") else None


def _supports_timers(request: Request) -> bool:
    return "timer" in request.tokens("Supported", "Require")


def check_interval(request: Request) -> None:
    asked_s = request.number("Session-Expires")
    if asked_s is not None and asked_s < SHORTEST_S and _supports_timers(request):
        raise SipFailure(422, ("Min-SE", str(SHORTEST_S)))


class SessionTimer:
    """The session timer of one dialog, which refreshes the session or ends it when it expires."""

    def __init__(self, clock: Clock) -> None:
        self._refreshing, self._expiry = Timer(clock), Timer(clock)
        self._interval_s = self._least_s = self._lengthenings = 0
        self._is_refresher = True

    def headers(self) -> list[Header]:
        """For an INVITE that this end sends. Whoever has been refreshing goes on doing so."""
        if not self._interval_s:
            return []
        least = [("Min-SE", str(self._least_s))] if self._least_s else []
        refresher = "uac" if self._is_refresher else "uas"
        return [("Session-Expires", f"{self._interval_s};refresher={refresher}"), *least]

    def accept(self, request: Request) -> list[Header]:
        """Take the terms that a request asks for. Gives the headers of its 200."""
        supported = _supports_timers(request)
        refresher = (_refresher(request) or "uac") if supported else "uas"
        self._agree(request.number("Session-Expires"), is_refresher=refresher == "uas")
        if not self._interval_s:
            return []
        required = [("Require", "timer")] if supported else []
        return [("Session-Expires", f"{self._interval_s};refresher={refresher}"), *required]

    def follow(self, response: Response) -> None:
        """Take the terms of the 200 to this end's INVITE."""
        self._lengthenings = 0
        self._agree(response.number("Session-Expires"), is_refresher=_refresher(response) != "uas")

    def lengthen(self, response: Response) -> bool:
        """Whether this is a 422 that another INVITE can satisfy."""
        least_s = response.number("Min-SE") or 0
        if response.status != 422 or least_s <= self._interval_s or self._lengthenings >= _MOST_LENGTHENINGS:
            return False
        self._interval_s = self._least_s = least_s
        self._lengthenings += 1
        return True

    def start(self, refresh: Callable[[], None], expire: Callable[[], None]) -> None:
        """Start again, on the latest terms."""
        self.stop()
        if self._interval_s and self._is_refresher:
            self._refreshing.start(self._interval_s / 2, refresh)
            self._expiry.start(self._interval_s, expire)
        elif self._interval_s:
            self._expiry.start(self._interval_s - min(32, self._interval_s / 3), expire)

    def stop(self) -> None:
        self._refreshing.stop()
        self._expiry.stop()

    def _agree(self, interval_s: int | None, is_refresher: bool) -> None:
        self._interval_s = 0 if interval_s is None else max(interval_s, SHORTEST_S)
        self._is_refresher = is_refresher
