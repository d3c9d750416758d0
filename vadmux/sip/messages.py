"""Reading and writing sippy's messages, and steering round what it gets wrong in them."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

from sippy.MsgBody import MsgBody
from sippy.SipGenericHF import SipGenericHF
from sippy.SipHeader import SipHeader
from sippy.SipRequest import SipRequest

from vadmux.signalling.calls import plain_name
from vadmux.sip.statuses import PHRASES, SipFailure

# sippy has no type hints.
Message: TypeAlias = Any
Header: TypeAlias = tuple[str, str]

SDP = "application/sdp"
METHODS = ("INVITE", "ACK", "CANCEL", "BYE", "OPTIONS", "UPDATE")
CAPABILITIES = (("Allow", ", ".join(METHODS)), ("Supported", "timer"))
# What sippy raises for a header that it cannot read.
UNREADABLE = ValueError, IndexError, KeyError, AttributeError, TypeError, UnboundLocalError

_BLANK_LINE = re.compile(rb"\r?\n\r?\n")
_AS_ASCII = bytes(range(128)) + b"?" * 128
# Python ends a line at each of these, and so sippy would find a header inside a name.
_FALSE_LINE_ENDS = re.compile(r"\r(?!\n)|[\x00\x0b\x0c\x1c-\x1e\x85\u2028\u2029]")
_QUOTED_NAME = re.compile(r'^((?:from|f|to|t|contact|m)[ \t]*:[ \t]*)"((?:[^"\\\n]|\\.)*)"', re.I | re.M)
_ECHOED = re.compile(r"^(?:via|v|from|f|to|t|call-id|i|cseq)[ \t]*:[^\r]*", re.I | re.M)
_BARE_NAME = re.compile(r'^((?:From|To): )([^"<\r\n]+) <', re.M)


def readable(datagram: bytes) -> str:
    """sippy reads only UTF-8, counts a body's length in letters, and is misled by escapes in a name."""
    head, body = [*_BLANK_LINE.split(datagram.lstrip(b"\r\n"), 1), b""][:2]
    lines = []
    for line in head.split(b"\n"):
        try:
            lines.append(line.removesuffix(b"\r").decode())
        except UnicodeDecodeError:
            lines.append(line.removesuffix(b"\r").decode("cp1252", errors="replace"))
    text = _FALSE_LINE_ENDS.sub(" ", "\r\n".join(lines))
    text = _QUOTED_NAME.sub(lambda found: f'{found[1]}"{_unescaped(found[2])}"', text)
    return f"{text}\r\n\r\n{body.translate(_AS_ASCII).decode()}"


def bare_request(text: str) -> Message:
    """Only as much of it as a response needs."""
    first_line, _, headers = text.partition("\r\n\r\n")[0].partition("\r\n")
    return SipRequest("\r\n".join([first_line, *_ECHOED.findall(headers), "", ""]))


def sendable(text: str) -> bytes:
    """sippy leaves out the quotes that a name with an accent needs."""
    return _BARE_NAME.sub(r'\1"\2" <', text).encode()


def _unescaped(name: str) -> str:
    return plain_name(re.sub(r"\\(.)", r"\1", name))


class _Verbatim(SipGenericHF):  # type: ignore[misc]
    def __init__(self, name: str, value: str) -> None:
        super().__init__(value, name)
        self._name = name

    def getCanName(self, name: str, compact: bool = False) -> str:
        return self._name


def fill(message: Message, headers: Iterable[Header], sdp: str = "") -> Message:
    message.appendHeaders([SipHeader(body=_Verbatim(*header)) for header in headers])
    if sdp:
        message.setBody(MsgBody(sdp))
    return message


def response_to(request: Message, status: int, headers: Iterable[Header] = (), sdp: str = "") -> Message:
    return fill(
        request.genResponse(status, PHRASES.get(status, "Call Failed"), server="vadmux"), headers, sdp
    )


def values(message: Message, *names: str) -> list[str]:
    """The text of each header that has one of these names, as it came."""
    return [header.body.body.strip() for header in message.headers if header.name in names]


def tokens(message: Message, *names: str) -> list[str]:
    return re.findall(r"[a-z0-9.!%*_+`'~-]+", ",".join(values(message, *names)).lower())


def number(message: Message, *names: str) -> int | None:
    """The number with which the first such header begins."""
    found = re.match(r"[0-9]{1,10}", "".join(values(message, *names)[:1]))
    return int(found[0]) if found else None


def sdp_of(message: Message) -> str:
    """Empty if there is no body."""
    if (body := message.getBody()) is None or not body.content.strip():
        return ""
    if body.getType().strip() != SDP:
        raise SipFailure(415, ("Accept", SDP))
    return body.content
