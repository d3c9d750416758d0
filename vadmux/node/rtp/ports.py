"""The ports of a node's RTP, and the leg that is attached to each channel."""

import logging
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np

from vadmux.codec.dtmf import DIGITS
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.leg import BankAudio
from vadmux.node.legs.rtp import PhoneBank
from vadmux.node.rtp.leg_formats import LegFormats, leg_formats
from vadmux.node.rtp.settings import PORT_STEP, RtpSettings
from vadmux.node.rtp.sockets import FastestSockets, sockaddr_of, to_address, to_sockaddr
from vadmux.rtp.counters import RtpCounters
from vadmux.rtp.dtmf import DtmfPlayer
from vadmux.rtp.formats import codec_named
from vadmux.rtp.latches import Latches, port_above
from vadmux.rtp.receiver import RtpReceiver
from vadmux.rtp.reports import Reports
from vadmux.rtp.sdes import SrtpKeys
from vadmux.rtp.sender import PACKET_FRAMES, RtpSender
from vadmux.rtp.srtp import SrtpStage
from vadmux.transport.address import Address, address_of, allow_open_files, listen
from vadmux.transport.udp_socket import UdpSocket
from vadmux.units import FRAME_SAMPLES, Peer, Samples, Verdict

log = logging.getLogger(__name__)

_LONGEST_DIGIT_MS = 5000
_BACKGROUND = Verdict.BACKGROUND.value


class _Leg(NamedTuple):
    """How one channel's RTP is sent and received. Its addresses are sockaddrs."""

    formats: LegFormats
    symmetric: bool
    # A leg that the settings made has no peer. It sends to whatever the name in `out` resolves to.
    follows_out: bool
    peer: bytes | None = None
    out_socket: socket.socket | None = None
    sources: list[bytes] | None = None
    keys: SrtpKeys | None = None
    signalled: bool = False


class RtpPorts(ExitStack, PhoneBank):
    """A node's RTP and RTCP ports: the bank that moves every phone's audio in one call.

    At first every channel is attached as the settings say.
    """

    def __init__(self, settings: RtpSettings, talkers: int) -> None:
        super().__init__()
        settings.check_ports(talkers)
        self._settings, self._channels, self._packets_sent = settings, talkers, 0
        self.receiver = RtpReceiver(talkers if settings.listen else 1, settings.event_type)
        self.sender, self._sockets = RtpSender(talkers), FastestSockets(talkers)
        self._latches, self._reports = Latches(talkers, self.receiver.source), Reports(talkers)
        self._started, self._warned = time.monotonic(), False
        self._destination: tuple[socket.socket, Peer] | None = None
        self._srtp = SrtpStage(talkers)
        self._sending: set[int] = set()
        self._held: set[int] = set()
        # Under one SRTP key, these channels' streams keep their SSRC: a phone has room for only a few.
        self._resuming: set[int] = set()
        self._legs: dict[int, _Leg] = {}
        self._rtp: dict[int, socket.socket] = {}
        self._rtcp: dict[int, socket.socket] = {}
        self._out_sockets: dict[str, socket.socket] = {}
        with ExitStack() as opened:
            opened.push(self)
            self.callback(self._sockets.selector.close)
            self._out = settings.out and UdpSocket(settings.out, listening=False)
            if self._out:
                self.callback(self._out.close)
            if settings.listen:
                allow_open_files(talkers)
                self._rtp = {channel: self._listen(channel) for channel in range(talkers)}
            formats = leg_formats(settings.codec, settings.event_type, settings.events_out)
            leg = _Leg(formats, settings.symmetric, bool(settings.out))
            for channel in range(talkers):
                self._begin(channel, leg, settings.symmetric)
            opened.pop_all()

    def __exit__(self, *failure: Peer) -> bool:
        for channel in self._legs:
            self._report(channel, leaving=True)
        self._legs.clear()
        return bool(super().__exit__(*failure))

    def attach(
        self,
        channel: int,
        peer: Address | None,
        codec: str,
        symmetric: bool,
        event_type: int,
        events_out: bool,
        out_event_type: int | None = None,
        sources: Sequence[Address] | None = None,
        *,
        out_payload_type: int | None = None,
        out_event_rate: int | None = None,
        rtpmap: Mapping[int, str] | None = None,
        srtp: Sequence[str] | None = None,
        held: bool = False,
        signalled: bool = False,
    ) -> Callable[[], None]:
        """Start a new leg. The peer's host is numeric. A refusal changes nothing.

        With no `detach` before it, the phone that was there may carry on, as after a change of codec.
        """
        require_range("the channel", channel, 0, self._channels - 1)
        # A leg must pass the same checks as a node's settings.
        RtpSettings(self._settings.listen, peer, codec, symmetric, event_type, events_out)
        formats = leg_formats(
            codec, event_type, events_out, out_event_type, out_payload_type, out_event_rate, rtpmap
        )
        keys = None if srtp is None else SrtpKeys.parse(srtp)
        leg = _Leg(formats, symmetric, follows_out=False, keys=keys, signalled=signalled)
        if sources is not None and self._rtp:
            leg = leg._replace(sources=[sockaddr_of(each, self._rtp[channel].family) for each in sources])
        if peer:
            sockaddr, out_socket = self._route_to(channel, peer)
            leg = leg._replace(peer=sockaddr, out_socket=out_socket)
        if earlier := self._legs.get(channel):
            same_phone = signalled and bool(leg.sources) and leg.sources == earlier.sources
            self._end(channel, self._stream_resumes(channel, earlier.keys, keys), keep_latch=same_phone)
            self._latches.unblock(channel)
        if keys:
            self._srtp.bind(channel, keys)
        else:
            self._srtp.unbind(channel)
        if held:
            self._held.add(channel)
        self._begin(channel, leg, with_rtcp=True)

        def hang_up() -> None:
            if self._legs.get(channel) is leg:
                self.detach(channel)

        return hang_up

    def detach(self, channel: int) -> None:
        """End the channel's call, if it has one, with a BYE."""
        if channel in self._legs:
            self._end(channel)
            self._srtp.unbind(channel)

    def play_digit(self, channel: int, digit: str, duration_ms: int) -> None:
        if not self._rtp:
            raise VadmuxError(f"playing a digit needs a node with {setting('rtp_listen')}")
        if len(digit) != 1 or digit.upper() not in DIGITS:
            raise VadmuxError(f"a DTMF digit is one of {DIGITS}, not {digit!r}")
        duration_ms = int(min(max(duration_ms, 0), _LONGEST_DIGIT_MS))
        self.receiver.play_digit(channel, DIGITS.index(digit.upper()), duration_ms)

    def counters(self) -> RtpCounters:
        return self.receiver.counters()._replace(
            sent=self._packets_sent, keys_sent=self.sender.dtmf_digits, srtp_rejected=self._srtp.rejected
        )

    async def run(self) -> None:
        if self._out:
            await self._out.follow_name()

    @property
    def sends(self) -> bool:
        """Whether any leg sends, or may at any moment. It changes as legs come and go."""
        return bool(self._sending)

    def speak(self, frames: int, line_up: bool = True) -> BankAudio | None:
        """What the phones say, or None if no port listens."""
        if not self._rtp:
            return None
        self._receive()
        samples, verdicts = self.receiver.pull(frames)
        if self._held:
            held = list(self._held)
            samples[:, held], verdicts[:, held] = 0, _BACKGROUND
        return BankAudio(samples, verdicts, self.receiver.has_audio(verdicts))

    def hear(self, samples: Samples, gap_frames: int = 0) -> None:
        """Send what is heard, which follows a gap."""
        self._follow_changes()
        packets = self.sender.write(samples.reshape(len(samples), self._channels), gap_frames)
        if len(packets.records):
            self._packets_sent += self._sockets.send(self._srtp.protect(packets))

    def skip(self, frames: int) -> None:
        """Let time pass that the node had to give up."""
        self._receive()
        self.receiver.skip(frames)

    def send_reports(self) -> None:
        for channel in self._reports.due(time.monotonic() - self._started):
            if channel in self._legs:
                self._report(channel)

    def _listen(self, channel: int, above: int = 0) -> socket.socket:
        host, first = self._settings.listen or ("", 0)
        require_range("a port", port := first + PORT_STEP * channel + above, 0, 65535)
        return self.enter_context(listen(Address(host, port), socket.SOCK_DGRAM))

    def _begin(self, channel: int, leg: _Leg, with_rtcp: bool) -> None:
        if with_rtcp and self._rtp and channel not in self._rtcp:
            try:
                allow_open_files(len(self._rtp) + len(self._rtcp) + 1)
                self._rtcp[channel] = self._listen(channel, above=1)
            except VadmuxError as error:
                if not self._warned:
                    log.warning("%s; without that port, RTCP is heard only at the RTP port", error)
                self._warned = True
        if channel in self._rtcp:
            self._sockets.watch(self._rtcp[channel], self._channels + channel)
        if self._rtp:
            self.receiver.accept(channel, leg.formats.taken)
            waiting = self._sockets.watch(self._rtp[channel], channel)
            self._latches.sources[channel].expect(leg.sources, waiting, leg.symmetric)
        self._legs[channel] = leg
        if leg.symmetric or leg.follows_out or leg.peer:
            self._sending.add(channel)
        self._latches.begin_call(channel, leg.peer, leg.signalled)
        self._route(channel)

    def _stream_resumes(self, channel: int, old: SrtpKeys | None, new: SrtpKeys | None) -> bool:
        """Whether the SRTP stream that the channel sends goes on under a new leg's keys.

        When a phone changes its own key, it may reset its rollover counter for our stream too, or may not.
        Only a new SSRC, whose counter is 0, suits both kinds of phone.
        """
        if not (old and new and new.local.has_key_of(old.local)):
            return False
        has_rolled_over = self.sender.streams["sequence"][channel] >= 2**16
        return new.remote.has_key_of(old.remote) or not has_rolled_over

    def _end(self, channel: int, resuming: bool = False, keep_latch: bool = False) -> None:
        """End a leg, but leave its SRTP bound. If the next leg is `resuming` its stream, no BYE is sent."""
        if not resuming:
            self._report(channel, leaving=True)
            self._reports.reset(channel)
            self._resuming.discard(channel)
        del self._legs[channel]
        self._sending.discard(channel)
        self._held.discard(channel)
        for sock in filter(None, (self._rtp.get(channel), self._rtcp.get(channel))):
            self._sockets.selector.unregister(sock)
        if self._rtp:
            self.receiver.reset(channel)
        if not keep_latch:
            self._latches.end_call(channel, time.monotonic())
        self._route(channel)

    def _route_to(self, channel: int, peer: Address) -> tuple[bytes, socket.socket]:
        """The peer's sockaddr, and a socket to send from: the listening one, or one that can reach it."""
        require_range("the peer's port", peer.port, 1, 65535)
        own, flags = self._rtp.get(channel), socket.AI_NUMERICHOST | socket.AI_V4MAPPED
        try:
            family, *_, address = socket.getaddrinfo(*peer, own.family if own else 0, flags=flags)[0]
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                if own:
                    host, _, *rest = own.getsockname()
                    probe.bind((host, 0, *rest))
                probe.connect(address)
                host = address_of(probe).host
        except (OSError, ValueError) as error:
            origin = setting("rtp_listen") if own else "this host"
            raise VadmuxError(f"the RTP peer {peer} is no numeric address that {origin} can reach") from error
        if not own and host not in self._out_sockets:
            self._out_sockets[host] = self.enter_context(listen(Address(host, 0), socket.SOCK_DGRAM))
        return to_sockaddr(address), own or self._out_sockets[host]

    def _receive(self) -> None:
        data, datagrams = self._sockets.read()
        datagrams = self._srtp.unprotect(data, datagrams)
        datagrams = self._latches.take(data, datagrams, time.monotonic())
        if len(datagrams):
            self.receiver.receive(data, datagrams)

    def _follow_changes(self) -> None:
        if self._out and self._out.destination != self._destination:
            self._destination = self._out.destination
            self._latches.changed.update(self._legs)
        while self._latches.changed:
            self._route(self._latches.changed.pop())

    def _route(self, channel: int) -> None:
        """A stream starts when there is somewhere to send it, and ends when there is not."""
        sock = sockaddr = None
        if leg := self._legs.get(channel):
            sock, sockaddr = leg.out_socket, leg.peer
            if leg.follows_out and self._destination:
                sock, sockaddr = (
                    self._destination[0],
                    port_above(to_sockaddr(self._destination[1]), PORT_STEP * channel),
                )
            if leg.symmetric:
                sock, sockaddr = self._rtp[channel], self._latches.destination(channel, sockaddr)
        if leg and sock and sockaddr:
            if channel not in self._sockets.routes:
                self._start_stream(channel, leg)
            self._sockets.route(channel, sock, sockaddr)
        elif self._sockets.routes.pop(channel, None):
            self.sender.detach(channel)

    def _start_stream(self, channel: int, leg: _Leg) -> None:
        codec, payload_type, event_type, event_rate, _ = leg.formats
        resume = channel in self._resuming
        self.sender.attach(
            channel, codec, event_type, payload_type=payload_type, event_rate=event_rate, resume=resume
        )
        if leg.keys:
            self._resuming.add(channel)

    def _report(self, channel: int, leaving: bool = False) -> None:
        """Send RTCP to whoever is sent the channel's audio, and to whoever is sending it."""
        self._follow_changes()
        route, phone, targets = self._sockets.routes.get(channel), self._latches.phones.get(channel), {}
        hearing = self.receiver.reception(channel) if phone and self.receiver.live()[channel] else None
        if route and not (phone and phone.address == to_sockaddr(route[1])):
            targets[port_above(to_sockaddr(route[1]))] = self._rtcp.get(channel, route[0])
        # A call that signalling has made inactive has no audio either way, but keeps its RTCP (RFC 3264).
        in_call = route or self._legs[channel].signalled
        if phone and (hearing or (in_call and not targets)):
            muxed = phone.rtcp_address == phone.address
            targets[phone.rtcp_address] = (not muxed and self._rtcp.get(channel)) or self._rtp[channel]
        if targets:
            sending = self.sender.streams[channel] if route else None
            report = self._reports.write(channel, sending, hearing, time.time(), leaving)
            if packet := self._srtp.protect_rtcp(channel, report):
                for sockaddr, sock in targets.items():
                    with suppress(OSError):
                        sock.sendto(packet, to_address(sockaddr))


def warm_up(settings: RtpSettings) -> None:
    """Load or compile every kernel now, so that none holds up the clock."""
    sender, receiver = RtpSender(1, codec_named(settings.codec), settings.event_type), RtpReceiver(1, 0)
    sender.write(np.zeros((PACKET_FRAMES * FRAME_SAMPLES, 1), np.float32))
    DtmfPlayer().play(0, np.zeros(FRAME_SAMPLES, np.float32))
    sockets = FastestSockets(1)
    with sockets.selector:
        data, datagrams = sockets.read()
        sockets.send(sender.write(np.zeros((0, 1), np.float32)))
    receiver.receive(data, Latches(1, receiver.source).take(data, datagrams, 0.0))
    receiver.skip(1)
    receiver.pull(1)
    receiver.live()
