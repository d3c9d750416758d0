"""SIP over real TCP and TLS sockets on loopback, with no node behind the user agent."""

import asyncio
import resource
import socket
import ssl
from contextlib import ExitStack, asynccontextmanager, suppress

import pytest
from hypothesis import given, strategies as st

from testbed.certificates import self_signed
from testbed.processes import HOST
from testbed.sip import Dialog, Message, sdp
from vadmux.errors import VadmuxError
from vadmux.node.sip import sockets as limits
from vadmux.node.sip.sockets import SipSockets, SocketOptions
from vadmux.node.sip.tls import TlsFiles
from vadmux.signalling.calls import Parties
from vadmux.sip.agent import UserAgent
from vadmux.sip.events import Ended, Placed
from vadmux.sip.outgoing import Offered
from vadmux.sip.settings import SipSettings
from vadmux.sip.stream import PING, PONG, StreamReader
from vadmux.transport.address import ANY_PORT, Address, allow_open_files


class Served:
    """Its clock stands still until a test moves it."""

    def __init__(self, options, settings, cleanup):
        self.now_s = 0.0
        self.sockets = SipSockets(options, settings, cleanup, lambda: self.now_s)
        self.agent = UserAgent(settings, self.sockets, lambda: self.now_s)
        self._cleanup = cleanup

    async def connect(self, data=b"", tls=None):
        address = self.sockets.tls_address if tls else self.sockets.address
        reader, writer = await asyncio.open_connection(*address, ssl=tls)
        # This holds on to the writer, which would close the connection if it were dropped.
        self._cleanup.callback(lambda: writer.transport.abort())
        writer.write(data)
        return reader, writer

    async def event(self):
        await until(lambda: self.agent.events)
        return self.agent.events.popleft()


@asynccontextmanager
async def serving(tls=None, **settings):
    options = SocketOptions(ANY_PORT, ANY_PORT if tls and tls.certificate else None, tls or TlsFiles())
    with ExitStack() as cleanup:
        served = Served(options, SipSettings(**settings), cleanup)
        async with asyncio.timeout(120), served.sockets.serving(served.agent, lambda: None):
            yield served


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.005)


async def to_end(reader):
    data = b""
    with suppress(ConnectionError):
        while more := await reader.read(1 << 16):
            data += more
    return data


def request(method="OPTIONS", *headers, body=""):
    (phone := Dialog(lambda data: None, (HOST, 9), transport="tcp")).request(method, *headers, body=body)
    return phone.sent


@given(st.lists(st.integers(1, 300), max_size=8))
def test_messages_are_found_wherever_the_bytes_are_cut(cuts):
    messages = [request("INVITE", body=sdp(4000)), request().replace(b"Content-Length", b"l"), request()]
    rest, reader, found = b"\r\n" + messages[0] + PING + messages[1] + messages[2], StreamReader(), []
    for cut in [*cuts, len(rest)]:
        reader.feed(rest[:cut])
        rest = rest[cut:]
        found += reader.messages()
    assert found == [messages[0], PING, *messages[1:]]


def test_a_burst_over_tcp_is_all_answered_and_a_ping_gets_its_pong():
    async def main():
        async with serving(allow=[HOST]) as served:
            reader, _ = await served.connect(PING + b"".join(request() for _ in range(50)))
            assert await reader.readexactly(2) == PONG
            assert [Message(await reader.readuntil(PING), None).kind for _ in range(50)] == [503] * 50

    asyncio.run(main())


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM], ids=["udp", "tcp"])
@pytest.mark.parametrize(("turn_s", "most"), [(0, 3), (0.02, 13)], ids=["idle host", "busy host"])
def test_the_loop_turns_between_the_messages_of_a_burst(kind, turn_s, most):
    """A tick that is due runs at each turn. Where turns are slow, SIP must still keep up."""

    async def main():
        async with serving(allow=[HOST]) as served:
            with socket.socket(type=kind) as phone:
                phone.connect(served.sockets.address)
                if kind == socket.SOCK_STREAM:
                    phone.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for burst in 3, 60:
                    served.now_s += 10
                    for _ in range(burst):
                        phone.send(request("INVITE", body=sdp(4000)))
                    taken = []
                    while sum(taken) < burst:
                        await asyncio.sleep(0)
                        if served.agent.events:
                            taken.append(len(served.agent.events))
                            served.agent.events.clear()
                            served.now_s += turn_s * 1.01
                assert (taken[0], max(taken)) == (3, most)

    asyncio.run(main())


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (request("INVITE", "Subject: " + "x" * 9000), 513),
        (request().replace(b"Length: 0", b"Length: 99999999"), 513),
        (request().replace(b"Length: 0", b"Length: -1"), 400),
        (request("OPTIONS", "l: 5"), 400),
    ],
    ids=["long head", "long body", "bad length", "two lengths"],
)
def test_a_message_beyond_the_limits_closes_its_connection(data, status):
    async def main():
        async with serving(allow=[HOST]) as served:
            assert (await to_end((await served.connect(data))[0])).startswith(b"SIP/2.0 %d " % status)

    asyncio.run(main())


def test_a_host_that_is_not_allowed_cannot_connect():
    async def main():
        async with serving(allow=["127.0.0.2"]) as served:
            assert await to_end((await served.connect(request()))[0]) == b""

    asyncio.run(main())


def test_a_stranger_has_few_connections_few_messages_and_little_time():
    async def main():
        async with serving(users={}) as served:
            held = [await served.connect() for _ in range(limits.MOST_PER_STRANGER)]
            assert await to_end((await served.connect())[0]) == b""
            held[0][1].write(b"".join(request() for _ in range(30)))
            assert (await to_end(held[0][0])).count(b"SIP/2.0 403") == 20
            served.now_s += limits.LOGIN_S + 1
            served.sockets.close_stale()
            assert [await to_end(reader) for reader, _ in held[1:]] == [b""] * (len(held) - 1)

    asyncio.run(main())


def test_connections_are_limited_in_rate_in_number_and_in_time(monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS_PER_S", 1.5)
    monkeypatch.setattr(limits, "MOST_CONNECTIONS", 4)

    async def main():
        async with serving(allow=[HOST]) as served:
            in_a_call, _ = await served.connect(request("INVITE", body=sdp(4000)))
            stalled, _ = await served.connect(request() + request()[:40])
            await served.connect()
            assert await to_end((await served.connect())[0]) == b""
            await stalled.readuntil(PING), await in_a_call.readuntil(PING)
            served.now_s += 5
            await served.connect()
            assert (await to_end((await served.connect())[0]), served.sockets.connections) == (b"", 4)
            for seconds, left in (limits.MESSAGE_S, 3), (limits.IDLE_S, 1):
                served.now_s += seconds
                served.sockets.close_stale()
                assert served.sockets.connections == left

    asyncio.run(main())


def test_a_peer_that_does_not_read_is_cut_off():
    async def main():
        async with serving(allow=[HOST]) as served:
            await served.connect(request("INVITE", body=sdp(4000)))
            await served.event()
            (flow,) = served.agent.flows_in_use()
            for _ in range(10_000):
                if served.sockets.is_connected(flow):
                    served.sockets.send(bytes(8000), flow)
            assert not served.sockets.connections

    asyncio.run(main())


def test_a_connection_that_carries_nothing_more_is_given_up(monkeypatch):
    """As when a NAT has forgotten it. Too little waits to reach the limit on bytes."""
    monkeypatch.setattr(limits, "UNDELIVERED_S", 0.2)

    async def main():
        with socket.create_server((HOST, 0)) as deaf:
            deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            async with serving(peer=Address(*deaf.getsockname()), transport="tcp") as served:
                served.agent.dial(2, Offered(6000, Parties("200"), 69))
                served.sockets.send(bytes(50_000), served.agent.hosts.peer)
                assert (await served.event()).status == 503

    asyncio.run(main())


@pytest.mark.parametrize(
    ("name", "is_trusted", "cause"),
    [("pbx.invalid", True, ""), ("pbx.invalid", False, "signed"), ("other.invalid", True, "mismatch")],
)
def test_the_peers_certificate_is_checked(tmp_path, caplog, name, is_trusted, cause):
    certificate, other = self_signed(tmp_path / "peer.pem", name), self_signed(tmp_path / "other.pem", "x")

    async def main():
        async with serving(TlsFiles(certificate), allow=[HOST]) as peer:
            address = Address("pbx.invalid", peer.sockets.tls_address.port)
            trust = TlsFiles(authorities=certificate if is_trusted else other)
            async with serving(trust, peer=address, transport="tls") as node:
                node.agent.hosts.take("pbx.invalid", [HOST])
                node.agent.dial(2, Offered(6000, Parties("200"), 9))
                assert isinstance(await (node if cause else peer).event(), Ended if cause else Placed)

    asyncio.run(main())
    assert ("its certificate is not trusted" in caplog.text) == bool(cause) and cause in caplog.text


def test_a_handshake_that_never_ends_counts_as_a_connection(tmp_path):
    certificate = self_signed(tmp_path / "node.pem", HOST)

    async def main():
        async with serving(TlsFiles(certificate), allow=[HOST]) as served:
            _, silent = await asyncio.open_connection(*served.sockets.tls_address)
            reader, _ = await served.connect(request(), ssl.create_default_context(cafile=certificate))
            assert (await reader.readline(), served.sockets.connections) == (
                b"SIP/2.0 503 Service Unavailable\r\n",
                2,
            )
            silent.close()
            await until(lambda: served.sockets.connections == 1)

    asyncio.run(main())


def test_a_bad_certificate_file_is_named(tmp_path):
    (path := tmp_path / "empty.pem").touch()
    with pytest.raises(VadmuxError, match=r"empty\.pem must be a PEM certificate"):
        TlsFiles(path).server_context()
    with pytest.raises(VadmuxError, match="holds no PEM certificate"):
        TlsFiles(authorities=path).client_context()


def test_there_are_files_for_every_connection_beside_a_large_trunks_ports(monkeypatch):
    limit = [1024, 4096]
    monkeypatch.setattr(resource, "getrlimit", lambda _: tuple(limit))
    monkeypatch.setattr(resource, "setrlimit", lambda _, new: limit.__setitem__(slice(None), new))
    allow_open_files(1000)
    assert limit[0] >= 1000 + limits.MOST_CONNECTIONS + 100
