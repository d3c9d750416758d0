"""A SIP phone that does only as it is told, written apart from the code under test."""

import itertools
import re
import socket
import time
from collections.abc import Callable, Sequence

from testbed.processes import HOST

_COUNT = itertools.count(1)


def sdp(port: int, formats: str = "0 101", *lines: str, host: str = HOST) -> str:
    """Its formats from 96 up are telephone events."""
    events = [f"a=rtpmap:{each} telephone-event/8000" for each in formats.split() if int(each) >= 96]
    session = ["v=0", f"o=- 1 {next(_COUNT)} IN IP4 {host}", "s=-", f"c=IN IP4 {host}", "t=0 0"]
    return "\r\n".join([*session, f"m=audio {port} RTP/AVP {formats}", *events, *lines, ""])


class Message:
    """A SIP request or response. `kind` is its method or its status."""

    def __init__(self, datagram: bytes, address: tuple[str, int]) -> None:
        """`address` is the other party's: where it came from, or on a simulated network where it went."""
        self.datagram, self.address = datagram, address
        head, _, self.body = datagram.decode(errors="replace").partition("\r\n\r\n")
        self.first_line, *self.lines = head.split("\r\n")
        first, second, *_ = self.first_line.split()
        self.kind: str | int = int(second) if first == "SIP/2.0" else first

    def __getitem__(self, name: str) -> str:
        return ", ".join(self.each(name))

    def __repr__(self) -> str:
        return self.datagram.decode(errors="replace")

    def each(self, name: str) -> list[str]:
        return [
            line.split(":", 1)[1].strip()
            for line in self.lines
            if line.lower().startswith(f"{name.lower()}:")
        ]

    @property
    def media_port(self) -> int:
        return int(re.findall(r"m=audio (\d+)", self.body)[0])


def _text(lines: list[str], body: str) -> str:
    kind = ["Content-Type: application/sdp"] if body and "Content-Type" not in str(lines) else []
    return "\r\n".join([lines[0], f"Content-Length: {len(body.encode())}", *lines[1:], *kind, "", body])


class Dialog:
    """One call of a phone at `own`. Any of its fields may be changed between messages."""

    def __init__(
        self,
        send: Callable[[bytes], object],
        own: Sequence[object],
        number: str = "200",
        transport: str = "udp",
    ) -> None:
        self._transport = transport.upper()
        self.send, self._own, self.sequence, self._branch = send, f"{own[0]}:{own[1]}", 0, 0
        self.call_id, self.uri, self.encoding = f"call-{next(_COUNT)}", f"sip:{number}@node", "utf-8"
        self.local, self.remote = f'"Ann" <sip:100@{self._own}>;tag=ann', f"<{self.uri}>"
        self.contact = f"<sip:phone@{self._own}>"
        # Its To tag, when it is the callee.
        self.tag, self.sent = "bob", b""

    def request(self, method: str, *headers: str, body: str = "") -> None:
        self.sequence += method not in ("ACK", "CANCEL")
        self._branch = self._branch if method == "CANCEL" else next(_COUNT)
        lines = [
            f"{method} {self.uri} SIP/2.0",
            f"Via: SIP/2.0/{self._transport} {self._own};branch=z9hG4bK{self._branch}",
            f"From: {self.local}",
            f"To: {self.remote}",
            f"Call-ID: {self.call_id}",
            f"CSeq: {self.sequence} {method}",
            f"Contact: {self.contact}",
        ]
        self._put(_text([*lines, *headers], body))

    def acknowledge(self, response: Message, body: str = "") -> None:
        self.remote = response["To"]
        self.request("ACK", body=body)

    def respond(self, request: Message, status: int, *headers: str, body: str = "") -> None:
        """The first response to an INVITE makes this the callee's side of that call."""
        to = request["To"] if ";tag=" in request["To"] else f"{request['To']};tag={self.tag}"
        if request.kind == "INVITE":
            self.call_id, self.local, self.remote = request["Call-ID"], to, request["From"]
        copied = [line for line in request.lines if line.split(":")[0] in ("Via", "From", "Call-ID", "CSeq")]
        lines = [f"SIP/2.0 {status} So", *copied, f"To: {to}", f"Contact: {self.contact}", *headers]
        self._put(_text(lines, body))

    def _put(self, text: str) -> None:
        self.sent = text.encode(self.encoding)
        self.send(self.sent)


class SipPhone:
    """A scripted SIP phone on a socket. It retransmits nothing, and ignores repeats and keep-alives."""

    def __init__(self, sock: socket.socket, node_port: int) -> None:
        self.socket, self.port, self._node = sock, sock.getsockname()[1], (HOST, node_port)
        self._seen: set[bytes] = set()
        self._unread: list[Message] = []

    def dialog(self, number: str = "200") -> Dialog:
        return Dialog(lambda data: self.socket.sendto(data, self._node), self.socket.getsockname(), number)

    def receive(self, seconds: float) -> Message | None:
        self.socket.settimeout(max(seconds, 1e-3))
        try:
            datagram, source = self.socket.recvfrom(2**16)
        except TimeoutError:
            return None
        is_new = datagram.strip() and datagram not in self._seen
        self._seen.add(datagram)
        return Message(datagram, source) if is_new else None

    def expect(self, *kinds: str | int, of: Dialog | None = None, seconds: float = 60) -> Message:
        """The oldest message with one of these methods or statuses. Others are kept for later."""
        deadline = time.monotonic() + seconds
        while True:
            for message in self._unread:
                if message.kind in kinds and (not of or message["Call-ID"] == of.call_id):
                    self._unread.remove(message)
                    return message
            assert time.monotonic() < deadline, (
                f"no {kinds} among {[each.first_line for each in self._unread]}"
            )
            self._unread += filter(None, [self.receive(deadline - time.monotonic())])

    def wait_for_trunk(self) -> None:
        """Ask by OPTIONS, as a PBX does."""
        deadline = time.monotonic() + 300
        while True:
            assert time.monotonic() < deadline, "the trunk did not come up"
            (asking := self.dialog()).request("OPTIONS")
            if (reply := self.receive(0.2)) and reply["CSeq"].endswith("OPTIONS"):
                if reply.kind == 200 and reply["Call-ID"] == asking.call_id:
                    return
                while self.receive(0.2):
                    pass
