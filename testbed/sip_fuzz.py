"""A fuzz target for SIP: whole calls and registrations, whose messages are damaged as the input says."""

import io
import logging
from contextlib import suppress

from testbed.sip import Dialog, Message, sdp
from vadmux.signalling.calls import Cause, Parties
from vadmux.sip.agent import UserAgent
from vadmux.sip.flow import Flow
from vadmux.sip.outgoing import Offered
from vadmux.sip.settings import SipSettings
from vadmux.sip.stream import FramingError, StreamReader
from vadmux.transport.address import Address

_PEER = Flow("127.0.0.2", 5070)
_PIECES = [b"", b"\r\n", b"\r\n ", b"\xff", b"\0", b"-1", b"9" * 30, b"9" * 5000, b"%", b"\\", "²".encode()]
_PIECES += [bytes([each]) for each in b'"<>,;: =@[/*']
_OFFER = sdp(
    4000, "0 101", "a=rtpmap:8 opus/48000/2", f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{'A' * 40}"
)
_ROUTE = "Record-Route: <sip:127.0.0.2;lr>"
_DIGEST = 'Digest realm="vadmux", nonce="1.2.3", qop="auth", username="100", nc=00000001, response="0"'


class _Network(logging.Handler):
    """The agent's network. It also gathers the errors that the agent logs in place of raising them."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.sent: list[Message] = []
        self.errors: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.errors.append(self.format(record))

    def send(self, message: bytes, to: Flow) -> None:
        assert to.host == _PEER.host
        if message.strip():
            self.sent.append(Message(message, to.address))

    def is_connected(self, flow: Flow) -> bool:
        return False

    def own_address(self, toward: Flow) -> Address:
        return Address("127.0.0.1", 5060)

    def own_media_host(self, toward: str) -> str:
        return "127.0.0.1"

    def last(self, kind: str | int) -> Message:
        return next((each for each in reversed(self.sent) if each.kind == kind), self.sent[0])


def damaged_calls(data: bytes) -> None:
    """Nothing may raise, log an error, go to another host, or leave a call behind."""
    network, source, now_s = _Network(), io.BytesIO(data), 0.0
    settings = SipSettings(
        _PEER.address, user="trunk", password="x", users={"100": "y"} if len(data) % 4 == 1 else None
    )
    agent = UserAgent(settings, network, lambda: now_s)

    def send(message: bytes) -> None:
        for _ in range(int.from_bytes(source.read(1)) % 3):
            at, (length, choice) = (
                int.from_bytes(source.read(2)) % len(message),
                source.read(2).ljust(2, b"\0"),
            )
            piece = _PIECES[choice % len(_PIECES)] if choice < 192 else source.read(choice % 16)
            message = message[:at] + piece + message[at + length % 12 :]
        (reader := StreamReader()).feed(message)
        with suppress(FramingError):
            list(reader.messages())
        agent.receive(message, _PEER)

    logging.getLogger("vadmux").addHandler(network)
    try:
        _converse(agent, network, [Dialog(send, _PEER) for _ in range(4)])
        agent.close()
        for _ in range(8):
            now_s += 60
            agent.run_timers()
    finally:
        logging.getLogger("vadmux").removeHandler(network)
    assert not network.errors, network.errors[0]
    assert agent.idle


def _converse(agent: UserAgent, network: _Network, phones: list[Dialog]) -> None:
    callee, caller, registered, neighbour = phones
    agent.start()
    callee.respond(network.last("REGISTER"), 401, f"WWW-Authenticate: {_DIGEST}")
    callee.respond(network.last("REGISTER"), 200, "Expires: 60")
    agent.dial(2, Offered(6000, Parties("200", "100", "Ann"), 9))
    callee.respond(invite := network.last("INVITE"), 183, "Require: 100rel", "RSeq: 1", body=_OFFER)
    callee.respond(invite, 200, _ROUTE, "Session-Expires: 90", body=_OFFER)
    callee.request("INVITE", "Supported: timer", "x: 90;refresher=uas", body=sdp(4002, "8", "a=sendonly"))
    callee.request("INFO", "Content-Type: application/dtmf-relay", body="Signal=10\r\nDuration=80\r\n")
    parts = f"--b\r\nContent-Type: application/sdp\r\n\r\n{_OFFER}\r\n--b--"
    identity = ['P-Asserted-Identity: "A" <tel:+1-2;a>', "Remote-Party-ID: <sip:1@a>;privacy=full"]
    caller.request(
        "INVITE", _ROUTE, *identity, "Require: 100rel", "Content-Type: multipart/mixed;boundary=b", body=parts
    )
    agent.progress(1, 6002, 180, False)
    caller.remote = (ringing := network.last(180))["To"]
    caller.request("PRACK", f"RAck: {ringing['RSeq']} 1 INVITE")
    agent.answer(1, 6002)
    caller.acknowledge(network.last(200))
    agent.hold(1, True)
    caller.respond(network.last("INVITE"), 200, body=_OFFER)
    agent.end(2, Cause.HUNG_UP, 200)
    registered.contact = "<sip:phone@127.0.0.2:7000>"
    registered.request("REGISTER", "Expires: 60", f"Authorization: {_DIGEST}")
    neighbour.request("INVITE", body=_OFFER)
    registered.respond(network.last("INVITE"), 180)
    neighbour.request("CANCEL")
