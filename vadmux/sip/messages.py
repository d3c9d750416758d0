"""SIP requests and responses, on sipmessage's headers."""

import re
import secrets
from collections.abc import Iterable
from functools import cached_property
from typing import TypeAlias

import sipmessage
from sipmessage.message import COMPACT_FORMS

from vadmux.sip.fields import NameAddress, Via, leading_number, split
from vadmux.sip.flow import SIP_PORT, Flow
from vadmux.sip.settings import network_of
from vadmux.sip.statuses import PHRASES, SipFailure, warning

Header: TypeAlias = tuple[str, str]

SDP = "application/sdp"
METHODS = ("INVITE", "ACK", "CANCEL", "BYE", "OPTIONS", "UPDATE", "PRACK", "INFO", "REGISTER")
EXTENSIONS = ("timer", "100rel")
CAPABILITIES = (("Allow", ", ".join(METHODS)), ("Supported", ", ".join(EXTENSIONS)))
LONGEST_MESSAGE_BYTES, MOST_HEADERS, MOST_HOPS = 8192, 200, 70
_MOST_ADDRESSES = 32
BLANK_LINE = re.compile(rb"\r?\n\r?\n")

_REQUEST_LINE = re.compile(r"([\w.!%*+`'~-]++) ++(\S++) ++SIP/2\.0", re.IGNORECASE | re.ASCII)
_STATUS_LINE = re.compile(r"SIP/2\.0 ++([1-6][0-9][0-9])(?: (.*))?", re.IGNORECASE)
_CSEQ = re.compile(r"([0-9]{1,10}) ++(\S++)")
# Some parsers end a line at each of these, and would find a header inside a value that is sent back.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")


def new_token() -> str:
    return secrets.token_hex(8)


class Message:
    """A SIP request or response. A property whose header is missing or unreadable raises SipFailure."""

    def __init__(self, headers: Iterable[Header] = (), body: bytes = b"") -> None:
        self.headers, self.body = sipmessage.Headers(), body
        for name, value in headers:
            self.headers.add(name, value)

    def __bytes__(self) -> bytes:
        self.headers.set("Content-Length", str(len(self.body)))
        return f"{self._start_line()}\r\n{self.headers}".encode() + self.body

    def each(self, name: str) -> list[str]:
        """The items of a header that is a list, whether they came on one line or on several."""
        return [item for line in self.headers.getlist(name) for item in split(line)]

    def tokens(self, *names: str) -> list[str]:
        return [item.lower() for name in names for item in self.each(name)]

    def number(self, name: str) -> int | None:
        """The number with which that header begins."""
        return leading_number(self.headers.get(name))

    def addresses(self, name: str) -> list[NameAddress]:
        return [NameAddress.parse(item) for item in self.each(name)[:_MOST_ADDRESSES]]

    def all_headers(self) -> list[Header]:
        names = self.headers.keys()
        return [(name, value) for name in names for value in self.headers.getlist(name)]

    def set_sdp(self, sdp: str) -> None:
        if sdp:
            self.headers.set("Content-Type", SDP)
            self.body = sdp.encode()

    def check(self) -> None:
        """Raise SipFailure unless the headers that every message needs are good, and the body is whole."""
        _ = self.via, self.cseq, self.call_id, self.from_address, self.to_address
        if (self.number("Content-Length") or 0) > len(self.body):
            raise _malformed("Content-Length")

    @cached_property
    def call_id(self) -> str:
        return self._required("Call-ID")

    @cached_property
    def from_address(self) -> NameAddress:
        return NameAddress.parse(self._required("From"))

    @cached_property
    def to_address(self) -> NameAddress:
        return NameAddress.parse(self._required("To"))

    @cached_property
    def cseq(self) -> sipmessage.CSeq:
        if not (found := _CSEQ.fullmatch(self._required("CSeq"))):
            raise _malformed("CSeq")
        return sipmessage.CSeq(int(found[1]), found[2])

    @cached_property
    def via(self) -> Via:
        """The topmost."""
        if not (via := Via.parse(next(split(self._required("Via")), ""))):
            raise _malformed("Via")
        return via

    def _required(self, name: str) -> str:
        if not (value := self.headers.get(name)):
            raise _malformed(name)
        return value

    def _start_line(self) -> str:
        raise NotImplementedError


class Request(Message):
    """A SIP request. `target` is the text of its Request-URI."""

    def __init__(self, method: str, target: str, headers: Iterable[Header] = (), body: bytes = b"") -> None:
        super().__init__(headers, body)
        self.method, self.target = method, target

    @property
    def begins_a_call(self) -> bool:
        return self.method == "INVITE" and not self.to_address.tag

    def check(self) -> None:
        super().check()
        if self.cseq.method != self.method:
            raise _malformed("CSeq")

    def note_source(self, source: Flow) -> Flow:
        """Write the source into the Via (RFC 3581), and return where the responses go."""
        via, (first_line, *other_lines) = self.via, self.headers.getlist("Via")
        top, *others = split(first_line)
        sent_by, *given = split(top, ";")
        kept = [each for each in given if each.partition("=")[0].strip().lower() not in ("received", "rport")]
        # A NAT that has changed the host has changed the port too.
        through_nat = network_of(via.host) not in (None, network_of(source.host))
        symmetric = "rport" in via.parameters or through_nat
        if symmetric or via.host != source.host:
            kept.append(f"received={source.host}")
        if symmetric:
            kept.append(f"rport={source.port}")
        self.headers.setlist("Via", [",".join([";".join([sent_by, *kept]), *others]), *other_lines])
        return source if symmetric or source.is_stream else source._replace(port=via.port or SIP_PORT)

    def _start_line(self) -> str:
        return f"{self.method} {self.target} SIP/2.0"


class Response(Message):
    """A SIP response. It is `local` if this end made it up, because none came."""

    def __init__(
        self, status: int, headers: Iterable[Header] = (), body: bytes = b"", phrase: str = ""
    ) -> None:
        super().__init__(headers, body)
        self.status, self.phrase, self.local = status, phrase or PHRASES.get(status, "Call Failed"), False

    @classmethod
    def to(cls, request: Request, status: int, tag: str = "", headers: Iterable[Header] = ()) -> "Response":
        """`tag` is added to a To that has none."""
        copied = "Via", "From", "To", "Call-ID", "CSeq"
        response = cls(status, [(name, value) for name in copied for value in request.headers.getlist(name)])
        for route in request.each("Record-Route") if 100 < status < 300 else ():
            response.headers.add("Record-Route", route)
        if tag and (to := request.headers.get("To")) and not request.to_address.tag:
            response.headers.set("To", f"{to};tag={tag}")
        for name, value in (*headers, ("Server", "vadmux")):
            response.headers.add(name, value)
        return response

    @property
    def rseq(self) -> int | None:
        """Its number, if it is a reliable provisional response (RFC 3262)."""
        is_reliable = 100 < self.status < 200 and "100rel" in self.tokens("Require")
        return self.number("RSeq") if is_reliable else None

    def _start_line(self) -> str:
        return f"SIP/2.0 {self.status} {self.phrase}"


def parse(data: bytes) -> Request | Response | None:
    """None unless it begins as SIP does. Call `check` before trusting its headers."""
    head, body = [*BLANK_LINE.split(data.lstrip(b"\r\n"), 1), b""][:2]
    first, *lines = unfolded_lines(head)
    headers = headers_in(lines[:MOST_HEADERS])
    message: Request | Response
    if found := _STATUS_LINE.fullmatch(first):
        message = Response(int(found[1]), headers, body, found[2] or "")
    elif found := _REQUEST_LINE.fullmatch(first):
        message = Request(found[1], found[2], headers, body)
    else:
        return None
    message.body = body[: message.number("Content-Length")]
    return message


def has_too_many_headers(data: bytes) -> bool:
    return BLANK_LINE.split(data.lstrip(b"\r\n"), 1)[0].count(b"\n") > MOST_HEADERS


def unfolded_lines(head: bytes) -> list[str]:
    """A line that begins with a space goes on from the one before. Old phones write names in Latin-1."""
    lines = []
    for line in re.sub(rb"\r?\n[ \t]+", b" ", head).split(b"\n"):
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
        lines.append(_CONTROLS.sub(" ", text).strip())
    return lines


def headers_in(lines: Iterable[str]) -> list[Header]:
    """Under their full names. A line that is no header is passed over."""
    found = []
    for line in lines:
        name, colon, value = line.partition(":")
        if colon and (name := name.strip()):
            found.append((COMPACT_FORMS.get(name.lower(), name), value.strip()))
    return found


def _malformed(header: str) -> SipFailure:
    return SipFailure(400, warning(f"the {header} header is missing or wrong"))
