"""What the bodies of messages hold: SDP, alone or among other parts, and DTMF digits sent by INFO."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote

from vadmux.sip.fields import leading_number, parameters
from vadmux.sip.messages import BLANK_LINE, SDP, Message, headers_in, unfolded_lines
from vadmux.sip.statuses import SipFailure, warning

_DEEPEST, _MOST_PARTS = 3, 16
# By their event codes (RFC 4733). The next code is a hook flash, which the line does not carry.
_DIGITS, _FLASH = "0123456789*#ABCD", ("16", "!", "HF", "FLASH", "R")
_USUAL_DIGIT_MS, _EVENT_STEPS_PER_MS = 160, 8
_DIGIT_TYPES = (
    "application/dtmf-relay",
    "application/dtmf",
    "application/vnd.nortelnetworks.digits",
    "application/hook-flash",
)
_INFO_FIELD = re.compile(r'\b([A-Z]++)[ \t]*+[=:][ \t"]*+([^\s;,"]++)')
_EVENT_TYPE = "audio/telephone-event"
INFO_TYPES = ", ".join([*_DIGIT_TYPES, _EVENT_TYPE])


class _Part(NamedTuple):
    kind: str
    content: bytes
    # Whether the request must fail if this part is not understood (RFC 5621).
    required: bool


def _parts(message: Message, depth: int = 0) -> Iterator[_Part]:
    kind, _, rest = (message.headers.get("Content-Type") or "").partition(";")
    kind, boundary = kind.strip().lower(), parameters(rest).get("boundary")
    if kind.startswith("multipart/") and boundary and depth < _DEEPEST:
        delimiter = rb"(?:\A|\n)--" + re.escape(boundary.encode()) + rb"(?=--|\s|\Z)"
        for piece in re.split(delimiter, message.body)[1 : _MOST_PARTS + 1]:
            if piece.startswith(b"--"):
                return
            head, body = [*BLANK_LINE.split(piece, 1), b""][:2]
            yield from _parts(Message(headers_in(unfolded_lines(head)[:_MOST_PARTS]), body), depth + 1)
    elif message.body.strip() or (kind == _EVENT_TYPE and message.body):
        disposition = parameters(message.headers.get("Content-Disposition") or "")
        # An early session (RFC 3959) is offered beside the call's own, and need not be taken up.
        if "early-session" not in disposition:
            yield _Part(kind, message.body, disposition.get("handling", "").lower() != "optional")


def _is_sdp(part: _Part) -> bool:
    return part.kind == SDP or (not part.kind and part.content.startswith(b"v=0"))


def has_sdp(message: Message) -> bool:
    return any(map(_is_sdp, _parts(message)))


def sdp_of(message: Message) -> str:
    """Empty if there is none. Other parts beside it, such as ISUP or a location, are passed over."""
    parts = list(_parts(message))
    for part in parts:
        if _is_sdp(part):
            return part.content.decode("ascii", errors="replace")
    if any(part.required for part in parts):
        raise SipFailure(415, ("Accept", f"{SDP}, multipart/mixed"))
    return ""


def digit_of(info: Message) -> tuple[str, int] | None:
    """The DTMF digit of an INFO, and its length in ms. None for an empty one, which PBXs send as a probe."""
    parts = list(_parts(info))
    for kind, content, _ in parts:
        if kind == _EVENT_TYPE and len(content) >= 4 and content[0] <= len(_DIGITS):
            duration_ms = int.from_bytes(content[2:4]) // _EVENT_STEPS_PER_MS
            return _digit(str(content[0]), duration_ms)
        if kind in _DIGIT_TYPES:
            # Some phones send the nought that ends a string in C.
            text = unquote(content.rstrip(b"\0").decode("ascii", errors="replace")).upper()
            given = dict(_INFO_FIELD.findall(text))
            return _digit(
                given.get("SIGNAL") or given.get("D") or text.strip(), leading_number(given.get("DURATION"))
            )
    if any(part.required for part in parts):
        raise SipFailure(415, ("Accept", INFO_TYPES))
    return None


def _digit(signal: str, duration_ms: int | None) -> tuple[str, int] | None:
    """A digit may be written as itself, or as its event code: 10 is a star."""
    if signal in _FLASH:
        return None
    if len(signal) == 2 and signal.isdecimal() and int(signal) < len(_DIGITS):
        signal = _DIGITS[int(signal)]
    if len(signal) != 1 or signal not in _DIGITS:
        raise SipFailure(400, warning("that is no DTMF digit"))
    return signal, duration_ms or _USUAL_DIGIT_MS
