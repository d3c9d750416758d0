"""RTP audio in and out (RFC 3550), with the static payload types of RFC 3551."""

import logging
import secrets
import time
from typing import NamedTuple, cast

import av
import numpy as np
from aiortc.rtp import RtpPacket

from vadmux.errors import VadmuxError
from vadmux.media.resampler import LIVE_TAPS, Resampler
from vadmux.media.wav import from_pcm, to_pcm
from vadmux.node.address import Address, Peer
from vadmux.node.audio.sources import LiveSource
from vadmux.node.udp import UdpSocket
from vadmux.units import SAMPLE_RATE, Samples

log = logging.getLogger(__name__)

# All three codecs have one payload byte for each step of an 8 kHz timestamp, even G.722 at 16 kHz.
_CLOCK_RATE = 8000
_PACKET_BYTES = 160
_QUIET_S = 0.5
_LONGEST_FILLED_GAP = _CLOCK_RATE // 5
_NOT_SPEECH = {13, *range(72, 77)}  # comfort noise, and RTCP on the same port


class Codec(NamedTuple):
    payload_type: int
    ffmpeg_name: str
    rate: int

    def open(self, mode: str) -> av.AudioCodecContext:
        context = cast(av.AudioCodecContext, av.CodecContext.create(self.ffmpeg_name, mode))  # type: ignore[call-overload]
        context.sample_rate, context.layout, context.format = self.rate, "mono", "s16"
        return context


CODECS = {
    "pcmu": Codec(0, "pcm_mulaw", 8000),
    "pcma": Codec(8, "pcm_alaw", 8000),
    "g722": Codec(9, "g722", 16000),
}
_BY_TYPE = {codec.payload_type: codec for codec in CODECS.values()}


def parse_packet(datagram: bytes) -> RtpPacket | None:
    """None unless it is RTP with a payload."""
    try:
        packet = RtpPacket.parse(datagram)
    except ValueError:
        return None
    return packet if packet.payload else None


class RtpSource:
    """Listens to one sender at a time, and to another only once the first has gone quiet."""

    def __init__(self, address: Address) -> None:
        self.socket = UdpSocket(address, listening=True)
        self._live = LiveSource()
        self._decoders = {payload_type: codec.open("r") for payload_type, codec in _BY_TYPE.items()}
        self._sender: tuple[Peer, int] | None = None
        self._heard_at = 0.0
        self._next_timestamp = 0
        self._warned = False

    def pull(self, frames: int, line_up: bool) -> Samples | None:
        for datagram, source in self.socket.read():
            self.receive(datagram, source, time.perf_counter())
        return self._live.pull(frames, line_up)

    def receive(self, datagram: bytes, source: Peer, now: float) -> None:
        packet = parse_packet(datagram)
        if packet is None or packet.payload_type in _NOT_SPEECH:
            return
        sender_is_quiet = self._sender is None or now - self._heard_at > _QUIET_S
        if packet.payload_type not in _BY_TYPE:
            if sender_is_quiet and not self._warned:
                self._warned = True
                advice = "send mono G.711 at 8 kHz (ffmpeg: -ac 1 -ar 8000 -c:a pcm_mulaw) or G.722"
                log.warning("ignoring RTP payload type %d; %s", packet.payload_type, advice)
            return
        if sender_is_quiet:
            self._sender, self._next_timestamp = (source, packet.ssrc), packet.timestamp
        gap = (packet.timestamp - self._next_timestamp + 2**31) % 2**32 - 2**31
        # Senders round their timestamps, so only a packet that is mostly in the past is late.
        if self._sender == (source, packet.ssrc) and gap >= -len(packet.payload) // 2:
            self._heard_at, self._next_timestamp = now, packet.timestamp + len(packet.payload)
            self._play(packet, gap if 8 < gap <= _LONGEST_FILLED_GAP else 0)

    def _play(self, packet: RtpPacket, gap: int) -> None:
        rate = _BY_TYPE[packet.payload_type].rate
        if gap:
            self._live.push(np.zeros(gap * rate // _CLOCK_RATE, np.float32), rate)
        for frame in self._decoders[packet.payload_type].decode(av.Packet(packet.payload)):
            self._live.push(from_pcm(frame.to_ndarray().tobytes()), rate)


class RtpSink:
    """Sends 20 ms packets without a break."""

    def __init__(self, address: Address, codec_name: str) -> None:
        if codec_name.lower() not in CODECS:
            raise VadmuxError(f"--rtp-codec is one of {', '.join(CODECS)}, not {codec_name!r}")
        self.socket = UdpSocket(address, listening=False)
        self._codec = CODECS[codec_name.lower()]
        self._encoder = self._codec.open("w")
        self._resampler = Resampler(SAMPLE_RATE, self._codec.rate, LIVE_TAPS)
        self._pcm = b""
        self._ssrc = secrets.randbits(32)
        self._count = secrets.randbits(32)  # sequence numbers and timestamps start at random

    def write(self, samples: Samples) -> None:
        self._pcm += to_pcm(self._resampler.process(samples))
        size = 2 * _PACKET_BYTES * self._codec.rate // _CLOCK_RATE
        while len(self._pcm) >= size:
            pcm, self._pcm = self._pcm[:size], self._pcm[size:]
            for coded in self._encoder.encode(pcm_frame(pcm, self._codec.rate)):
                self._count += 1
                numbers = (self._count % 2**16, self._count * _PACKET_BYTES % 2**32, self._ssrc)
                self.socket.send(RtpPacket(self._codec.payload_type, 0, *numbers, bytes(coded)).serialize())


def pcm_frame(pcm: bytes, rate: int) -> av.AudioFrame:
    frame = av.AudioFrame.from_ndarray(np.frombuffer(pcm, "<i2")[None], "s16", "mono")
    frame.sample_rate = rate
    return frame
