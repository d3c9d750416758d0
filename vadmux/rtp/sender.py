"""12 kHz audio to RTP packets of 20 ms for a bank of channels, with DTMF as telephone events if asked."""

import secrets
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import av
import numpy as np

from vadmux.codec.concentrator import Concentrator
from vadmux.codec.dtmf import NO_DIGIT, DtmfDetector
from vadmux.codec.polyphase import BankResampler
from vadmux.jit import bank_kernel
from vadmux.media.wav import to_pcm
from vadmux.rtp.events import DtmfReporter
from vadmux.rtp.formats import (
    CLOCK_RATE,
    CODECS,
    FRAME_STEPS,
    HEADER_BYTES,
    RtpCodec,
    encoded,
    g711_bytes,
)
from vadmux.rtp.opus import OpusEncoder
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Bytes, Samples

PACKET_FRAMES = 10
PACKET_STEPS = PACKET_FRAMES * FRAME_STEPS
_PACKET_SAMPLES = PACKET_FRAMES * FRAME_SAMPLES
# How often a concentrator is told who is busy, when nobody can be waiting for a lane.
FOLLOWED_EVERY_FRAMES = 10 * PACKET_FRAMES
_VERSION, _MARKER = 0x80, 0x80
_HEADER = struct.Struct(">BBHII")
# `ticks_per_step` is how much faster than 8 kHz the timestamps run.
_STREAM = np.dtype(
    [
        *((name, np.int64) for name in ("on", "marker", "payload_type", "is_a_law", "ticks_per_step")),
        *((name, np.int64) for name in ("ssrc", "sequence", "timestamp", "packets", "octets")),
    ]
)
_SRTP_TAG_ROOM = 10
_PACKET = np.dtype(
    [
        ("channel", np.int32),
        ("size", np.int32),
        ("data", np.uint8, HEADER_BYTES + PACKET_STEPS + _SRTP_TAG_ROOM),
    ]
)


@dataclass(frozen=True)
class Packets:
    """A batch of RTP packets, as records of `channel`, `size` and `data`. It iterates as (channel, bytes)."""

    records: Array

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return ((channel, data[:size].tobytes()) for channel, size, data in self.records.tolist())


@bank_kernel
def _write_packets(
    streams: Array, mu_law: Bytes, a_law: Bytes, lanes: Array, samples: Samples, packets: Array
) -> int:
    """Write a packet for each stream that is on. The payloads of G.722 and Opus are left to the caller.

    `samples` is [step, lane], and `lanes` has each channel's lane.
    """
    count = 0
    for channel in range(len(streams)):
        stream = streams[channel]
        timestamp = stream.timestamp
        # It runs on while the stream is off, in case the stream resumes.
        stream.timestamp += PACKET_STEPS * stream.ticks_per_step
        if not stream.on:
            continue
        packet = packets[count]
        count += 1
        data, table = packet.data, a_law if stream.is_a_law else mu_law
        packet.channel, packet["size"] = channel, HEADER_BYTES + PACKET_STEPS
        data[0], data[1] = _VERSION, _MARKER * stream.marker | stream.payload_type
        data[2], data[3] = stream.sequence >> 8, stream.sequence
        for byte in range(4):
            data[4 + byte], data[8 + byte] = timestamp >> 24 - 8 * byte, stream.ssrc >> 24 - 8 * byte
        lane = lanes[channel]
        for step in range(PACKET_STEPS):
            level = min(max(samples[step, lane] * 32768 + 32768.5, 0.0), 65535.0)
            data[HEADER_BYTES + step] = table[int(level)]
        stream.marker = 0
        stream.sequence += 1
        stream.packets += 1
        stream.octets += PACKET_STEPS
    return count


class _PacketAudio:
    """The audio of the packets that are being filled, as [sample, lane]."""

    def __init__(self, lanes: int) -> None:
        self.samples = np.zeros((_PACKET_SAMPLES, lanes), np.float32)

    def reset(self, channel: int) -> None:
        self.samples[:, channel] = 0

    def rearrange(self, order: Array) -> None:
        self.samples = self.samples.take(order, axis=1)


class RtpSender:
    """The RTP encoders of a bank of channels. With a `codec`, every channel is attached from the start."""

    def __init__(self, channels: int, codec: RtpCodec | None = None, event_type: int | None = None) -> None:
        self.streams = np.zeros(channels, _STREAM)
        self.dtmf_digits = 0
        self._narrow = BankResampler(channels, SAMPLE_RATE, CLOCK_RATE)
        self._wide = BankResampler(channels, SAMPLE_RATE, CODECS["g722"].rate)
        self._laws = g711_bytes(CODECS["pcmu"]), g711_bytes(CODECS["pcma"])
        self._encoders: dict[int, av.AudioCodecContext] = {}
        self._detector = DtmfDetector(channels)
        self._opus_encoders: dict[int, OpusEncoder] = {}
        # The payload type and the clock rate of each channel's telephone events.
        self._event_types: dict[int, tuple[int, int]] = {}
        self._reporters: dict[int, DtmfReporter] = defaultdict(DtmfReporter)
        self._block, self._held = _PacketAudio(channels), 0
        self._concentrator = Concentrator(channels, [self._block, self._narrow, self._wide, self._detector])
        self._frames_unfollowed = 0
        self._no_packets = Packets(np.empty(0, _PACKET))
        if codec:
            for channel in range(channels):
                self.attach(channel, codec, event_type)

    def attach(
        self,
        channel: int,
        codec: RtpCodec,
        event_type: int | None = None,
        *,
        payload_type: int | None = None,
        event_rate: int | None = None,
        resume: bool = False,
    ) -> None:
        """Start a stream. With an `event_type`, DTMF goes as events too, and stays in the audio.

        The codec gives the defaults of `payload_type` and `event_rate`. With `resume`, the channel's last
        stream goes on with its SSRC and its numbering, unless its clock had another rate.
        """
        self.detach(channel)
        stream, ticks_per_step = self.streams[channel], codec.clock_rate // CLOCK_RATE
        if not (resume and stream["ticks_per_step"] == ticks_per_step):
            for name, bits in ("ssrc", 32), ("sequence", 15), ("timestamp", 32):
                stream[name] = secrets.randbits(bits)
            stream["packets"], stream["octets"], stream["ticks_per_step"] = 0, 0, ticks_per_step
        stream["on"], stream["marker"], stream["is_a_law"] = 1, 1, codec == CODECS["pcma"]
        stream["payload_type"] = codec.payload_type if payload_type is None else payload_type
        if codec == CODECS["g722"]:
            self._encoders[channel] = codec.open("w")
        elif codec == CODECS["opus"]:
            self._opus_encoders[channel] = OpusEncoder(PACKET_STEPS)
        if event_type is not None:
            self._event_types[channel] = event_type, event_rate or codec.clock_rate

    def detach(self, channel: int) -> None:
        """End the channel's stream, if it has one, and clear whatever its lane has heard."""
        self.streams["on"][channel] = 0
        self._concentrator.reset(channel)
        for kept in self._encoders, self._opus_encoders, self._event_types, self._reporters:
            kept.pop(channel, None)

    def write(self, samples: Samples, gap_frames: int = 0) -> Packets:
        """Take whole frames as [sample, channel], which follow a gap. Gives the packets that are complete."""
        if gap_frames:
            self.skip(gap_frames)
        if self._concentrator.enabled:
            self._follow_streams(len(samples) // FRAME_SAMPLES)
            samples = self._concentrator.gather(samples)
        batches = []
        while len(samples):
            part, samples = samples[: _PACKET_SAMPLES - self._held], samples[_PACKET_SAMPLES - self._held :]
            self._block.samples[self._held : self._held + len(part)] = part
            self._held = (self._held + len(part)) % _PACKET_SAMPLES
            if not self._held:
                if self._event_types:
                    batches += self._events()
                batches.append(self._audio())
        if not batches:
            return self._no_packets
        return Packets(np.concatenate(batches) if len(batches) > 1 else batches[0])

    def skip(self, frames: int) -> None:
        """Leave a gap. Part of a packet from before it is too late to be played, and so joins the gap."""
        steps = (self._held // FRAME_SAMPLES + frames) * FRAME_STEPS
        self.streams["timestamp"] += steps * self.streams["ticks_per_step"]
        self.streams["marker"], self._held = 1, 0

    def _follow_streams(self, frames: int) -> None:
        """`attach` finds a stream its lane, so the concentrator need only look now and then, to free some."""
        self._frames_unfollowed += frames
        if self._frames_unfollowed >= FOLLOWED_EVERY_FRAMES:
            self._concentrator.follow(self._frames_unfollowed, self.streams["on"][None])
            self._frames_unfollowed = 0

    def _audio(self) -> Array:
        packets, lane_of = np.empty(len(self.streams), _PACKET), self._concentrator.lane_of
        narrow = self._narrow.process(self._block.samples)
        packets = packets[: _write_packets(self.streams, *self._laws, lane_of, narrow, packets)]
        if self._encoders:
            wide, payloads = self._wide.process(self._block.samples), packets["data"][:, HEADER_BYTES:]
            rows = np.searchsorted(packets["channel"], list(self._encoders))
            for row, (channel, encoder) in zip(rows, self._encoders.items(), strict=True):
                payloads[row, :PACKET_STEPS] = encoded(encoder, to_pcm(wide[:, lane_of[channel]]))
        if self._opus_encoders:
            self._write_opus(packets)
        return packets

    def _write_opus(self, packets: Array) -> None:
        sizes, data, octets = packets["size"], packets["data"], self.streams["octets"]
        rows = np.searchsorted(packets["channel"], list(self._opus_encoders))
        for row, (channel, encoder) in zip(rows, self._opus_encoders.items(), strict=True):
            payload = encoder.encode(self._block.samples[:, self._concentrator.lane_of[channel]])
            sizes[row] = size = HEADER_BYTES + len(payload)
            data[row, HEADER_BYTES:size] = payload
            octets[channel] += len(payload) - PACKET_STEPS

    def _events(self) -> list[Array]:
        detector, packets = self._detector, []
        detector.process(self._block.samples)
        sounding = self._concentrator.scatter(detector.digit != NO_DIGIT)
        for channel in {*self._reporters, *sounding.nonzero()[0].tolist()}:
            if channel not in self._event_types:
                continue
            event_type, event_rate = self._event_types[channel]
            stream, reporter = self.streams[channel], self._reporters[channel]
            lane = self._concentrator.lane_of[channel]
            code, count = int(detector.digit[lane]), int(detector.digit_count[lane])
            for begins, timestamp, payload in reporter.report(
                code, count, int(stream["timestamp"]), PACKET_STEPS * event_rate // CLOCK_RATE
            ):
                numbers = stream["sequence"] % 2**16, timestamp % 2**32, stream["ssrc"]
                data = _HEADER.pack(_VERSION, _MARKER * begins | event_type, *numbers) + payload
                packets.append(packet := np.zeros(1, _PACKET))
                packet["channel"], packet["size"], packet["data"][0, : len(data)] = (
                    channel,
                    len(data),
                    list(data),
                )
                stream["sequence"] += 1
                stream["packets"] += 1
                stream["octets"] += len(payload)
                self.dtmf_digits += begins
            if reporter.idle:
                del self._reporters[channel]
        return packets
