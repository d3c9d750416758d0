"""SIP's sockets: UDP and TCP on one port, TLS on another, and the connections that the node makes."""

import asyncio
import logging
import os
import socket
import ssl
import sys
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import Any, NamedTuple

from vadmux.errors import VadmuxError
from vadmux.node.health import start_watched
from vadmux.node.sip.connection import SipConnection
from vadmux.node.sip.pacing import ReadPacing
from vadmux.node.sip.routes import WILDCARDS, way_out
from vadmux.node.sip.tls import TlsFiles
from vadmux.sip.agent import UserAgent
from vadmux.sip.flow import TCP, TLS, Flow
from vadmux.sip.settings import SipSettings
from vadmux.sip.timers import Clock, RateLimit
from vadmux.transport.address import Address, address_of, listen, preferred

log = logging.getLogger(__name__)

# A stranger is a host that is not allowed, and has no registered phone yet.
MOST_CONNECTIONS, MOST_PER_HOST, MOST_OF_STRANGERS, MOST_PER_STRANGER = 256, 64, 64, 8
CONNECTIONS_PER_S = 25
# To connect and shake hands, to finish a message, to log in, and to say anything on a connection not in use.
CONNECT_S, MESSAGE_S, LOGIN_S, IDLE_S = 10, 10, 32, 300
# For what was sent to get through. The kernel would try for a quarter of an hour, and calls fail meanwhile.
UNDELIVERED_S = 60
_SWEEP_S, _PORT_TRIES = 1, 20
_LONGEST_DATAGRAM = 2**16
_MAPPED = "::ffff:"


class SocketOptions(NamedTuple):
    """Where SIP listens, and the files that TLS needs."""

    listen: Address
    tls_listen: Address | None = None
    tls: TlsFiles = TlsFiles()


class SipSockets:
    """The network of a user agent. It is bound when it is made, and carries nothing until it is `serving`."""

    def __init__(
        self,
        options: SocketOptions,
        settings: SipSettings,
        cleanup: ExitStack,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self._now_s, self._rtp_host = now_s, preferred(socket.getaddrinfo(settings.rtp_host, 0))[1][0]
        self._server_tls = options.tls.server_context() if options.tls_listen else None
        self._client_tls = (
            options.tls.client_context() if options.tls_listen or settings.transport == TLS else None
        )
        self._udp, tcp = _listen_on_both(options.listen, cleanup)
        self._listeners = {TCP: tcp} if tcp else {}
        if options.tls_listen:
            self._listeners[TLS] = cleanup.enter_context(listen(options.tls_listen, socket.SOCK_STREAM))
        self.address = address_of(self._udp)
        self.tls_address = address_of(self._listeners[TLS]) if options.tls_listen else None
        self._connections: dict[Flow, SipConnection] = {}
        self._own_ports: dict[Flow, int] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        clock = Clock(now_s)
        self._new_connections, self._warnings = RateLimit(clock, CONNECTIONS_PER_S), RateLimit(clock, 1 / 60)
        self._is_serving = False
        self._pacing = ReadPacing(now_s)
        self._agent: UserAgent
        self._after_message: Callable[[], None]

    @property
    def connections(self) -> int:
        return len(self._connections)

    @asynccontextmanager
    async def serving(self, agent: UserAgent, after_message: Callable[[], None]) -> AsyncIterator[None]:
        """`after_message` is called whenever the agent may have new events."""
        self._agent, self._after_message, loop = agent, after_message, asyncio.get_running_loop()
        loop.add_reader(self._udp, self.read_datagrams)
        for transport, listener in self._listeners.items():
            loop.add_reader(listener, self._accept, listener, transport)
        self._is_serving = True
        try:
            yield
        finally:
            self._is_serving = False
            for sock in self._udp, *self._listeners.values():
                loop.remove_reader(sock)
            for connection in list(self._connections.values()):
                connection.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await asyncio.sleep(0)  # so that the connections' sockets close

    # What the user agent asks.

    def send(self, message: bytes, to: Flow) -> None:
        if to.is_stream:
            if connection := self._connection_to(to):
                connection.send(message)
            return
        mapped = self._udp.family == socket.AF_INET6 and ":" not in to.host
        with suppress(OSError, OverflowError):
            self._udp.sendto(message, (_MAPPED * mapped + to.host, to.port))

    def is_connected(self, flow: Flow) -> bool:
        return flow in self._connections

    def own_address(self, toward: Flow) -> Address:
        bound = self.tls_address if toward.transport == TLS and self.tls_address else self.address
        host = (bound.host in WILDCARDS and way_out(bound.host, toward.host)) or bound.host
        # Where nothing listens, the peer can get back only down the connection, which it finds by its port.
        if toward.is_stream and toward.transport not in self._listeners and self._connection_to(toward):
            return Address(host, self._own_ports[toward])
        return Address(host, bound.port)

    def own_media_host(self, toward: str) -> str | None:
        return way_out(self._rtp_host, toward)

    # Datagrams and connections.

    def receive(self, data: bytes, source: Flow) -> bool:
        try:
            return self._agent.receive(data, source)
        except Exception:  # one message must not stop the reading of the others
            log.exception("the SIP agent failed on a message from %s", source)
            return True
        finally:
            self._after_message()

    def refuse(self, data: bytes, source: Flow, status: int) -> None:
        self._agent.refuse(data, source, status)

    def read_datagrams(self) -> bool:
        """Whether none is left. The rest of a burst waits for the loop's next turn."""
        for _ in range(self._pacing.begin_turn()):
            try:
                datagram, (host, port, *_) = self._udp.recvfrom(_LONGEST_DATAGRAM)
            except OSError:
                return True
            self.receive(datagram, Flow(_unmapped(host), port))
        try:
            self._udp.recv(_LONGEST_DATAGRAM, socket.MSG_PEEK)
        except OSError:
            return True
        self._pacing.note_left_unread()
        return False

    def _accept(self, listener: socket.socket, transport: str) -> None:
        """A connection counts from now, so that handshakes which never finish are limited too."""
        try:
            sock, (host, port, *_) = listener.accept()
        except OSError:
            return
        flow = Flow(_unmapped(host), port, transport)
        if not (self._agent.access.accepts(flow.host) and self._has_room(flow)):
            sock.close()
            return
        if earlier := self._connections.get(flow):
            earlier.close()
        self._start(self._take_over(sock, self._add(flow), accepted=True))

    def _has_room(self, flow: Flow) -> bool:
        hosts, is_known = [each.host for each in self._connections], self._agent.access.knows(flow.host)
        fits = len(hosts) < MOST_CONNECTIONS and hosts.count(flow.host) < (
            MOST_PER_HOST if is_known else MOST_PER_STRANGER
        )
        if fits and not is_known:
            fits = sum(not self._agent.access.knows(host) for host in hosts) < MOST_OF_STRANGERS
        if fits and self._new_connections.allows(is_known):
            return True
        self._warn("limit", "refusing a SIP connection from %s: there are too many", flow)
        return False

    def _connection_to(self, flow: Flow) -> SipConnection | None:
        """The one that there is, or else a new one. The limit does not hold up a call or the peer."""
        if connection := self._connections.get(flow):
            return connection
        sock = None
        has_room = len(self._connections) < MOST_CONNECTIONS or flow in self._agent.flows_in_use()
        if (
            self._is_serving
            and has_room
            and self._agent.access.may_connect_to(flow.host)
            and (flow.transport == TCP or self._client_tls)
        ):
            with suppress(OSError):
                sock = socket.socket(socket.AF_INET6 if ":" in flow.host else socket.AF_INET)
                sock.bind(("" if self.address.host in WILDCARDS else self.address.host, 0))
                self._own_ports[flow] = sock.getsockname()[1]
                self._start(self._take_over(sock, connection := self._add(flow), accepted=False))
                return connection
        if sock:
            sock.close()
        asyncio.get_running_loop().call_soon(self._agent.note_closed, flow)
        return None

    async def _take_over(self, sock: socket.socket, connection: SipConnection, accepted: bool) -> None:
        """Make the connection, with its TLS handshake if it has one."""
        flow, loop, handed_over = connection.flow, asyncio.get_running_loop(), False
        tls = None if flow.transport != TLS else self._server_tls if accepted else self._client_tls
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if sys.platform == "linux":
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(UNDELIVERED_S * 1000))
            async with asyncio.timeout(CONNECT_S):
                if accepted:
                    handed_over = True
                    await loop.connect_accepted_socket(lambda: connection, sock, ssl=tls)
                else:
                    await loop.sock_connect(sock, flow.address)
                    handed_over, name = True, self._agent.hosts.server_name(flow.host) if tls else None
                    await loop.create_connection(lambda: connection, sock=sock, ssl=tls, server_hostname=name)
        except OSError as error:
            what = "a SIP connection from %s failed: %s" if accepted else "cannot connect to %s: %s"
            self._warn(accepted, what, flow, _cause_of(error))
            connection.close()
        finally:
            if not handed_over:
                sock.close()

    def _add(self, flow: Flow) -> SipConnection:
        self._connections[flow] = SipConnection(flow, self, self._now_s, self._remove)
        return self._connections[flow]

    def _remove(self, connection: SipConnection) -> None:
        del self._connections[connection.flow]
        self._own_ports.pop(connection.flow, None)
        asyncio.get_running_loop().call_soon(self._agent.note_closed, connection.flow)

    async def sweep(self) -> None:
        """Keep closing stale connections, until cancelled."""
        while True:
            await asyncio.sleep(_SWEEP_S)
            self.close_stale()

    def close_stale(self) -> None:
        """Close the connections that have run out of time."""
        now_s, in_use = self._now_s(), self._agent.flows_in_use() if self._connections else set()
        for flow, connection in list(self._connections.items()):
            stalled = connection.begun_s is not None and now_s - connection.begun_s > MESSAGE_S
            unknown = now_s - connection.opened_s > LOGIN_S and not self._agent.access.knows(flow.host)
            if stalled or unknown or (now_s - connection.heard_s > IDLE_S and flow not in in_use):
                connection.close()

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := start_watched("a SIP connection", work))
        task.add_done_callback(self._tasks.discard)

    def _warn(self, kind: object, text: str, *values: object) -> None:
        if self._warnings.allows(kind):
            log.warning(text, *values)


def _listen_on_both(address: Address, cleanup: ExitStack) -> tuple[socket.socket, socket.socket | None]:
    """UDP and TCP on one port. If another program has that port's TCP, SIP goes on over UDP alone."""
    tries_left = 1 if address.port else _PORT_TRIES
    while True:
        udp = cleanup.enter_context(listen(address, socket.SOCK_DGRAM, _make_room))
        try:
            return udp, cleanup.enter_context(listen(address_of(udp), socket.SOCK_STREAM))
        except VadmuxError as error:
            if not (tries_left := tries_left - 1):
                log.warning("taking no SIP over TCP: %s", error)
                return udp, None
            udp.close()


def _make_room(udp: socket.socket) -> None:
    """For calls that come all at once."""
    with suppress(OSError):
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)


def _unmapped(host: str) -> str:
    return host.removeprefix(_MAPPED) if "." in host else host


def _cause_of(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason or error.strerror})"
    if isinstance(error, TimeoutError):
        return "it took too long"
    return os.strerror(error.errno) if error.errno else "it was closed"
