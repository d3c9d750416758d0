"""12 kHz audio to RTP packets of 20 ms for a bank of talkers, with events for the keys in it if asked."""

import secrets
import struct
from collections import defaultdict

import numpy as np

from vadmux.codec.dtmf import NO_KEY, KeyDetector
from vadmux.codec.polyphase import BankResampler
from vadmux.jit import bank_kernel
from vadmux.media.wav import to_pcm
from vadmux.rtp.events import KeyReporter
from vadmux.rtp.formats import FRAME_STEPS, G722, HEADER_BYTES, Codec, encoded, g711_bytes
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Bytes, Samples

PACKET_FRAMES = 10
PACKET_STEPS = PACKET_FRAMES * FRAME_STEPS
_PACKET_SAMPLES = PACKET_FRAMES * FRAME_SAMPLES
_VERSION, _MARKER = 0x80, 0x80
_HEADER = struct.Struct(">BBHII")
# What is kept for each talker. The first three start at random.
SSRC, SEQUENCE, TIMESTAMP, PACKETS, PAYLOAD_BYTES = range(5)


@bank_kernel
def _write_headers(streams: Array, payload_type: int, packets: Bytes) -> None:
    for talker in range(len(streams)):
        own, packet = streams[talker], packets[talker]
        packet[0], packet[1], packet[2], packet[3] = _VERSION, payload_type, own[SEQUENCE] >> 8, own[SEQUENCE]
        for byte in range(4):
            packet[4 + byte], packet[8 + byte] = (
                own[TIMESTAMP] >> (24 - 8 * byte),
                own[SSRC] >> (24 - 8 * byte),
            )
        own[SEQUENCE] += 1
        own[TIMESTAMP] += PACKET_STEPS
        own[PACKETS] += 1
        own[PAYLOAD_BYTES] += PACKET_STEPS


@bank_kernel
def _write_g711(table: Bytes, samples: Samples, packets: Bytes) -> None:
    for talker in range(len(packets)):
        for step in range(PACKET_STEPS):
            level = min(max(samples[step, talker] * 32768 + 32768.5, 0.0), 65535.0)
            packets[talker, HEADER_BYTES + step] = table[int(level)]


class RtpSender:
    """With an `event_type`, keys that are heard go as events too. Their tones stay in the audio."""

    def __init__(self, talkers: int, codec: Codec, event_type: int | None = None) -> None:
        self.streams = np.zeros((talkers, 5), np.int64)
        self.streams[:, :PACKETS] = np.frombuffer(secrets.token_bytes(12 * talkers), np.uint32).reshape(-1, 3)
        self.key_presses = 0
        self._codec, self._event_type = codec, event_type
        self._resampler = BankResampler(talkers, SAMPLE_RATE, codec.rate)
        self._encoders = [codec.open("w") for _ in range(talkers if codec.payload_type == G722 else 0)]
        self._detector = KeyDetector(talkers)
        self._reporters: dict[int, KeyReporter] = defaultdict(KeyReporter)
        self._held = np.zeros((0, talkers), np.float32)

    def write(self, samples: Samples) -> list[tuple[int, bytes]]:
        """Take whole frames as [sample, talker]. Gives each packet that is complete, after its talker."""
        samples, packets = np.concatenate((self._held, samples)) if len(self._held) else samples, []
        while len(samples) >= _PACKET_SAMPLES:
            block, samples = samples[:_PACKET_SAMPLES], samples[_PACKET_SAMPLES:]
            if self._event_type is not None:
                packets += self._events(block, self._event_type)
            packets += self._audio(self._resampler.process(block))
        self._held = samples
        return packets

    def skip(self, frames: int) -> None:
        """Let time pass that the node had to give up."""
        self.streams[:, TIMESTAMP] += frames * FRAME_STEPS

    def _audio(self, samples: Samples) -> list[tuple[int, bytes]]:
        packets = np.empty((len(self.streams), HEADER_BYTES + PACKET_STEPS), np.uint8)
        _write_headers(self.streams, self._codec.payload_type, packets)
        for talker, encoder in enumerate(self._encoders):
            packets[talker, HEADER_BYTES:] = encoded(encoder, to_pcm(samples[:, talker]))
        if not self._encoders:
            _write_g711(g711_bytes(self._codec), samples, packets)
        joined, size = packets.tobytes(), packets.shape[1]
        return [(talker, joined[talker * size : (talker + 1) * size]) for talker in range(len(packets))]

    def _events(self, samples: Samples, payload_type: int) -> list[tuple[int, bytes]]:
        detector, packets = self._detector, []
        detector.process(samples)
        for talker in {*self._reporters, *(detector.down != NO_KEY).nonzero()[0].tolist()}:
            own, reporter = self.streams[talker], self._reporters[talker]
            key, press = int(detector.down[talker]), int(detector.presses[talker])
            for begins, timestamp, payload in reporter.report(key, press, int(own[TIMESTAMP]), PACKET_STEPS):
                numbers = own[SEQUENCE] % 2**16, timestamp % 2**32, own[SSRC]
                packets.append(
                    (talker, _HEADER.pack(_VERSION, _MARKER * begins | payload_type, *numbers) + payload)
                )
                own[[SEQUENCE, PACKETS, PAYLOAD_BYTES]] += 1, 1, len(payload)
                self.key_presses += begins
            if reporter.idle:
                del self._reporters[talker]
        return packets
