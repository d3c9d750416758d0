"""SIP's status codes, and which of them may be passed from one leg to the other."""

from vadmux.signalling.calls import Cause
from vadmux.sip.fields import quoted

PHRASES = {
    100: "Trying",
    180: "Ringing",
    181: "Call Is Being Forwarded",
    182: "Queued",
    183: "Session Progress",
    200: "OK",
    400: "Bad Request",
    401: "Unauthorized",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    407: "Proxy Authentication Required",
    408: "Request Timeout",
    410: "Gone",
    415: "Unsupported Media Type",
    416: "Unsupported URI Scheme",
    420: "Bad Extension",
    422: "Session Interval Too Small",
    423: "Interval Too Brief",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    482: "Loop Detected",
    483: "Too Many Hops",
    484: "Address Incomplete",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    491: "Request Pending",
    500: "Server Internal Error",
    501: "Not Implemented",
    502: "Bad Gateway",
    503: "Service Unavailable",
    504: "Server Time-out",
    513: "Message Too Large",
    600: "Busy Everywhere",
    603: "Decline",
    604: "Does Not Exist Anywhere",
    606: "Not Acceptable",
}
# These are about the request that the far node made, which the caller can do nothing to correct.
_OF_ONE_LEG = {401: 403, 407: 403} | dict.fromkeys((405, 415, 416, 420, 421, 422, 423, 481, 491, 494), 502)


def for_the_caller(status: int) -> int:
    """A redirection is neither followed nor passed on, since it names an address."""
    return _OF_ONE_LEG.get(status, status) if 400 <= status < 700 else 480


class SipFailure(Exception):
    """Raised to answer a request with a failure. `cause` is for the counters, if it was a new call."""

    def __init__(self, status: int, *headers: tuple[str, str], cause: Cause = Cause.UNSUPPORTED) -> None:
        super().__init__(status)
        self.status, self.headers, self.cause = status, headers, cause


def warning(text: str) -> tuple[str, str]:
    return "Warning", f"399 vadmux {quoted(text)}"
