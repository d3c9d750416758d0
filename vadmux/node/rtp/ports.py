"""The sockets of a node's RTP: one to listen on for each talker, and one to send from.

No RTCP port is opened. Reports leave by the RTP socket, for the port above the peer's.
"""

import selectors
import socket
import struct
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np

from vadmux.node.address import Address, allow_open_files, listen
from vadmux.node.rtp.settings import PORT_STEP, RtpSettings
from vadmux.node.udp import UdpSocket
from vadmux.rtp.counters import RtpCounters
from vadmux.rtp.datagrams import DATAGRAM, SOURCE_BYTES
from vadmux.rtp.formats import codec_named
from vadmux.rtp.receiver import RtpReceiver
from vadmux.rtp.reports import Reports
from vadmux.rtp.sender import RtpSender
from vadmux.units import FRAME_SAMPLES, Array, Bytes, Flags, Peer, Samples, Verdict

_LONGEST_DATAGRAM = 4096
_MOST_AT_ONCE = 100  # from one port: a flood must not hold up the clock
# Linux can say when a datagram came. Elsewhere, the jitter measured includes the wait for a tick.
_SO_TIMESTAMP, _TIMEVAL = 29, struct.Struct("ll")
_STAMPED = sys.platform == "linux"


class RtpPorts(ExitStack):
    def __init__(self, settings: RtpSettings, talkers: int) -> None:
        super().__init__()
        settings.check_ports(talkers)
        self._settings, self._talkers = settings, talkers
        self.receiver = RtpReceiver(talkers, settings.event_type) if settings.listen else None
        event_type = settings.event_type if settings.events_out else None
        self.sender = RtpSender(talkers, codec_named(settings.codec), event_type) if settings.sends else None
        self._packets_sent = 0
        self._reports, self._started = Reports(talkers), time.monotonic()
        self._listening: list[socket.socket] = []
        self._routes: list[tuple[socket.socket, Peer] | None] = []
        self._routed_for: object = None
        with ExitStack() as opened:
            self._selector = opened.enter_context(selectors.DefaultSelector())
            self._out = settings.out and UdpSocket(settings.out, listening=False)
            if self._out:
                opened.callback(self._out.close)
            if settings.listen:
                allow_open_files(talkers)
                for talker in range(talkers):
                    port = settings.listen.port + PORT_STEP * talker
                    self._add(
                        opened.enter_context(listen(Address(settings.listen.host, port), socket.SOCK_DGRAM))
                    )
            self.push(opened.pop_all())
        warm_up(settings)

    def counters(self) -> RtpCounters:
        counters = self.receiver.counters() if self.receiver else RtpCounters()
        return counters._replace(
            sent=self._packets_sent, keys_sent=self.sender.key_presses if self.sender else 0
        )

    async def run(self) -> None:
        if self._out:
            await self._out.follow_name()

    @property
    def sends(self) -> bool:
        return self.sender is not None

    def pull(self, frames: int) -> tuple[Samples, Bytes, Flags] | None:
        """Samples, verdicts, and whose phone is sending; or None if no port listens."""
        if not self.receiver:
            return None
        self.receiver.receive(*self._read_all())
        samples, verdicts = self.receiver.pull(frames)
        return samples, verdicts, self.receiver.live() | (verdicts[0] != Verdict.BACKGROUND.value)

    def write(self, samples: Samples, gap_frames: int = 0) -> None:
        """Send what is heard, which follows a gap. A datagram that cannot be sent is lost, like any other."""
        if not self.sender:
            return
        if gap_frames:
            self.sender.skip(gap_frames)
        if packets := self.sender.write(samples.reshape(len(samples), self._talkers)):
            routes = self._current_routes()
            for talker, packet in packets:
                if route := routes[talker]:
                    try:
                        route[0].sendto(packet, route[1])
                    except OSError:
                        continue
                    self._packets_sent += 1

    def skip(self, frames: int) -> None:
        """Let time pass that the node had to give up."""
        if self.receiver:
            self.receiver.receive(*self._read_all())
            self.receiver.skip(frames)

    def send_reports(self) -> None:
        for talker in self._reports.due(time.monotonic() - self._started):
            route = self._current_routes()[talker]
            routes, hearing = {route[1]: route[0]} if route else {}, None
            if self.receiver and self.receiver.live()[talker]:
                hearing = self.receiver.reception(talker)
                routes[_unpacked(self.receiver.source(talker) or b"")] = self._listening[talker]
            sending = self.sender.streams[talker] if self.sender and route else None
            report = self._reports.write(talker, sending, hearing, time.time())
            for (host, port, *rest), sock in routes.items():
                with suppress(OSError, OverflowError):
                    sock.sendto(report, (host, port + 1, *rest))

    def _add(self, bound: socket.socket) -> None:
        if _STAMPED:
            with suppress(OSError):
                bound.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._selector.register(bound, selectors.EVENT_READ, len(self._listening))
        self._listening.append(bound)

    def _read_all(self) -> tuple[Bytes, Array]:
        data, datagrams = bytearray(), []
        for _ in range(_MOST_AT_ONCE):
            if not (ready := self._selector.select(0)):
                break
            for key, _ in ready:
                try:
                    raw, source, arrived_s = self._read(key.data)
                except OSError:  # Windows reports here that an earlier datagram found nobody listening
                    continue
                datagrams.append((key.data, len(data), len(raw), list(_packed(source)), arrived_s))
                data += raw
        return np.frombuffer(data, np.uint8), np.array(datagrams, DATAGRAM)

    def _read(self, talker: int) -> tuple[bytes, Peer, float]:
        if not _STAMPED:
            return (*self._listening[talker].recvfrom(_LONGEST_DATAGRAM), time.time())
        data, stamps, _, source = self._listening[talker].recvmsg(_LONGEST_DATAGRAM, 32)
        if not stamps:
            return (data, source, time.time())
        seconds, microseconds = _TIMEVAL.unpack_from(stamps[0][2])
        return (data, source, seconds + microseconds / 1e6)

    def _current_routes(self) -> list[tuple[socket.socket, Peer] | None]:
        """For each talker, the socket to send from and the place to send to."""
        aim = self._out and self._out.aim
        changes = self.receiver.source_changes if self.receiver and self._settings.symmetric else 0
        if self._routed_for != (aim, changes):
            self._routed_for, self._routes = (
                (aim, changes),
                [self._route(talker) for talker in range(self._talkers)],
            )
        return self._routes

    def _route(self, talker: int) -> tuple[socket.socket, Peer] | None:
        symmetric = self._settings.symmetric
        if symmetric and self.receiver and (source := self.receiver.source(talker)):
            return self._listening[talker], _unpacked(source)
        if not (self._out and (aim := self._out.aim)):
            return None
        sock, (host, port, *rest) = aim
        return self._listening[talker] if symmetric else sock, (host, port + PORT_STEP * talker, *rest)


def _packed(source: Peer) -> bytes:
    host, port, *rest = source
    address = socket.inet_pton(socket.AF_INET6 if rest else socket.AF_INET, host.partition("%")[0])
    return struct.pack("?HI16s", rest, port, rest[1] if rest else 0, address).ljust(SOURCE_BYTES, b"\0")


def _unpacked(source: bytes) -> Peer:
    is_ipv6, port, scope, address = struct.unpack_from("?HI16s", source)
    if is_ipv6:
        return socket.inet_ntop(socket.AF_INET6, address), port, 0, scope
    return socket.inet_ntoa(address[:4]), port


def warm_up(settings: RtpSettings) -> None:
    """Load or compile every kernel now, so that none holds up the clock."""
    sender, receiver = RtpSender(1, codec_named(settings.codec), settings.event_type), RtpReceiver(1, 0)
    ((_, packet),) = sender.write(np.zeros((10 * FRAME_SAMPLES, 1), np.float32))
    receiver.receive(np.frombuffer(packet, np.uint8), np.zeros(1, DATAGRAM))
    receiver.skip(1)
    receiver.pull(1)
