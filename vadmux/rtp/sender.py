"""12 kHz audio to RTP packets of 20 ms for a bank of channels, with DTMF as telephone events if asked."""

import secrets
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import av
import numpy as np

from vadmux.codec.dtmf import NO_DIGIT, DtmfDetector
from vadmux.codec.polyphase import BankResampler
from vadmux.jit import bank_kernel
from vadmux.media.wav import to_pcm
from vadmux.rtp.events import DtmfReporter
from vadmux.rtp.formats import (
    CLOCK_RATE,
    CODECS,
    FRAME_STEPS,
    G722,
    HEADER_BYTES,
    PCMA,
    Codec,
    encoded,
    g711_bytes,
)
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Bytes, Samples

PACKET_FRAMES = 10
PACKET_STEPS = PACKET_FRAMES * FRAME_STEPS
_PACKET_SAMPLES = PACKET_FRAMES * FRAME_SAMPLES
_VERSION, _MARKER = 0x80, 0x80
_HEADER = struct.Struct(">BBHII")
_STREAM = np.dtype(
    [
        (name, np.int64)
        for name in ("on", "marker", "payload_type", "ssrc", "sequence", "timestamp", "packets", "octets")
    ]
)
_PACKET = np.dtype(
    [("channel", np.int32), ("size", np.int32), ("data", np.uint8, HEADER_BYTES + PACKET_STEPS)]
)


@dataclass(frozen=True)
class Packets:
    """A batch of RTP packets, as records of `channel`, `size` and `data`. It iterates as (channel, bytes)."""

    records: Array

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return ((channel, data[:size].tobytes()) for channel, size, data in self.records.tolist())


@bank_kernel
def _write_packets(streams: Array, mu_law: Bytes, a_law: Bytes, samples: Samples, packets: Array) -> int:
    """Write a packet for each stream that is on. G.722's payload is left to the caller."""
    count = 0
    for channel in range(len(streams)):
        stream = streams[channel]
        if not stream.on:
            continue
        packet = packets[count]
        count += 1
        data, table = packet.data, a_law if stream.payload_type == PCMA else mu_law
        packet.channel, packet["size"] = channel, len(data)
        data[0], data[1] = _VERSION, _MARKER * stream.marker | stream.payload_type
        data[2], data[3] = stream.sequence >> 8, stream.sequence
        for byte in range(4):
            data[4 + byte], data[8 + byte] = stream.timestamp >> 24 - 8 * byte, stream.ssrc >> 24 - 8 * byte
        for step in range(PACKET_STEPS):
            level = min(max(samples[step, channel] * 32768 + 32768.5, 0.0), 65535.0)
            data[HEADER_BYTES + step] = table[int(level)]
        stream.marker = 0
        stream.sequence += 1
        stream.timestamp += PACKET_STEPS
        stream.packets += 1
        stream.octets += PACKET_STEPS
    return count


class RtpSender:
    """The RTP encoders of a bank of channels. With a `codec`, every channel is attached from the start."""

    def __init__(self, channels: int, codec: Codec | None = None, event_type: int | None = None) -> None:
        self.streams = np.zeros(channels, _STREAM)
        self.dtmf_digits = 0
        self._narrow = BankResampler(channels, SAMPLE_RATE, CLOCK_RATE)
        self._wide = BankResampler(channels, SAMPLE_RATE, CODECS["g722"].rate)
        self._laws = g711_bytes(CODECS["pcmu"]), g711_bytes(CODECS["pcma"])
        self._encoders: dict[int, av.AudioCodecContext] = {}
        self._detector = DtmfDetector(channels)
        self._event_types: dict[int, int] = {}
        self._reporters: dict[int, DtmfReporter] = defaultdict(DtmfReporter)
        self._block, self._held = np.zeros((_PACKET_SAMPLES, channels), np.float32), 0
        self._no_packets = Packets(np.empty(0, _PACKET))
        if codec:
            for channel in range(channels):
                self.attach(channel, codec, event_type)

    def attach(self, channel: int, codec: Codec, event_type: int | None = None) -> None:
        """Start a new stream. With an `event_type`, DTMF goes as events too, and stays in the audio."""
        self.detach(channel)
        # The banks ran on while the channel was free, so this is the moment to clear them.
        self._block[:, channel] = 0
        self._narrow.reset(channel)
        self._wide.reset(channel)
        self._detector.digit[channel] = NO_DIGIT
        ssrc, sequence, timestamp = (secrets.randbits(bits) for bits in (32, 15, 32))
        self.streams[channel] = 1, 1, codec.payload_type, ssrc, sequence, timestamp, 0, 0
        if codec.payload_type == G722:
            self._encoders[channel] = codec.open("w")
        if event_type is not None:
            self._event_types[channel] = event_type

    def detach(self, channel: int) -> None:
        self.streams["on"][channel] = 0
        for kept in self._encoders, self._event_types, self._reporters:
            kept.pop(channel, None)

    def write(self, samples: Samples, gap_frames: int = 0) -> Packets:
        """Take whole frames as [sample, channel], which follow a gap. Gives the packets that are complete."""
        if gap_frames:
            self.skip(gap_frames)
        batches = []
        while len(samples):
            part, samples = samples[: _PACKET_SAMPLES - self._held], samples[_PACKET_SAMPLES - self._held :]
            self._block[self._held : self._held + len(part)] = part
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
        self.streams["timestamp"] += (self._held // FRAME_SAMPLES + frames) * FRAME_STEPS
        self.streams["marker"], self._held = 1, 0

    def _audio(self) -> Array:
        packets = np.empty(len(self.streams), _PACKET)
        packets = packets[
            : _write_packets(self.streams, *self._laws, self._narrow.process(self._block), packets)
        ]
        if self._encoders:
            wide, payloads = self._wide.process(self._block), packets["data"][:, HEADER_BYTES:]
            rows = np.searchsorted(packets["channel"], list(self._encoders))
            for row, (channel, encoder) in zip(rows, self._encoders.items(), strict=True):
                payloads[row] = encoded(encoder, to_pcm(wide[:, channel]))
        return packets

    def _events(self) -> list[Array]:
        detector, packets = self._detector, []
        detector.process(self._block)
        for channel in {*self._reporters, *(detector.digit != NO_DIGIT).nonzero()[0].tolist()}:
            if (event_type := self._event_types.get(channel)) is None:
                continue
            stream, reporter = self.streams[channel], self._reporters[channel]
            code, count = int(detector.digit[channel]), int(detector.digit_count[channel])
            for begins, timestamp, payload in reporter.report(
                code, count, int(stream["timestamp"]), PACKET_STEPS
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
