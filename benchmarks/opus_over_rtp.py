"""The peer of `benchmarks.thin_circuit`: a stream of Opus over RTP for each call, with DTX, from libopus.

For each packet time, it finds the most calls that keep the trunk's PESQ on the same talkers. The search runs
on a model of the token bucket. Its result is then sent through the real one, and scored as it arrived.

The peer has every advantage: the audio before G.711, the highest complexity, no SRTP tag, no RTCP, and the
whole of the trunk's 180 ms to spend on its packet time and on queueing.
"""

import ctypes
import socket
import struct
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from benchmarks.narrowband import Talker, mean_pesq
from testbed.bottleneck import BURST_BYTES, Bottleneck
from testbed.processes import Bench, play_in_time
from vadmux.codec import libopus
from vadmux.link.datagram import IPV4_UDP_BYTES
from vadmux.rtp.formats import CLOCK_RATE, HEADER_BYTES
from vadmux.units import Samples

PACKET_TIMES_MS = 20, 40, 60, 80, 120
LOWEST_KBPS, HIGHEST_KBPS = 6, 20
MOUTH_TO_EAR_S, CODEC_DELAY_S = 0.18, 0.0065
# A score this close to the trunk's counts as the same.
PESQ_MARGIN = 0.05
# From opus_defines.h. A packet no longer than DTX_BYTES need not be sent.
SET_DTX, DTX_BYTES = 4016, 2
PAYLOAD_TYPE, OPUS_CLOCK_RATE = 96, 48_000


class Setting(NamedTuple):
    calls: int
    packet_ms: int
    kbps: int


class Sent(NamedTuple):
    at_s: float
    call: int
    number: int  # of its packet time, from the start of the call
    payload: bytes


def encode(samples: Samples, packet_ms: int, kbps: int) -> list[bytes]:
    library, size = libopus.load_libopus(), CLOCK_RATE * packet_ms // 1000
    encoder, packet = (
        ctypes.create_string_buffer(library.opus_encoder_get_size(1)),
        ctypes.create_string_buffer(BURST_BYTES - IPV4_UDP_BYTES - HEADER_BYTES),
    )
    library.opus_encoder_init(encoder, CLOCK_RATE, 1, libopus.APPLICATION_AUDIO)
    library.opus_encoder_ctl(encoder, libopus.SET_SIGNAL, libopus.SIGNAL_VOICE)
    library.opus_encoder_ctl(encoder, libopus.SET_COMPLEXITY, 10)
    library.opus_encoder_ctl(encoder, libopus.SET_BITRATE, 1000 * kbps)
    library.opus_encoder_ctl(encoder, SET_DTX, 1)
    payloads = []
    for frame in np.pad(samples, (0, -len(samples) % size)).reshape(-1, size):
        length = library.opus_encode_float(encoder, frame.ctypes.data, size, packet, len(packet))
        payloads.append(packet.raw[:length])
    return payloads


def decode(payloads: dict[int, bytes], packet_ms: int, length: int) -> Samples:
    """libopus fills the gaps with concealment and comfort noise."""
    library, size = libopus.load_libopus(), CLOCK_RATE * packet_ms // 1000
    decoder = ctypes.create_string_buffer(library.opus_decoder_get_size(1))
    library.opus_decoder_init(decoder, CLOCK_RATE, 1)
    frames = np.zeros((length // size + 2, size), np.float32)
    for number, frame in enumerate(frames):
        payload = payloads.get(number)
        library.opus_decode_float(decoder, payload, len(payload or b""), frame.ctypes.data, size, 0)
    return frames.ravel()[round(CODEC_DELAY_S * CLOCK_RATE) :][:length]


def modelled_transits_s(packets: Sequence[Sent], line_kbps: float) -> list[float]:
    """How long each packet waits in a token bucket."""
    byte_rate, paid_until, transits = 125 * line_kbps, 0.0, []
    for packet in packets:
        size = len(packet.payload) + HEADER_BYTES + IPV4_UDP_BYTES
        paid_until = max(paid_until, packet.at_s) + size / byte_rate
        transits.append(max(paid_until - BURST_BYTES / byte_rate - packet.at_s, 0))
    return transits


def real_transits_s(
    bench: Bench, circuit: Bottleneck, packets: Sequence[Sent], packet_ms: int
) -> list[float]:
    """Send them as RTP through the circuit. One that is dropped takes for ever."""
    phone, ear = bench.enter_context(socket.socket(type=socket.SOCK_DGRAM)), circuit.far_socket(bench)
    phone.connect(ear.getsockname())
    sequences, datagrams = [0] * (max(packet.call for packet in packets) + 1), []
    for packet in packets:
        sequences[packet.call] += 1
        timestamp = packet.number * packet_ms * OPUS_CLOCK_RATE // 1000
        header = struct.pack(">BBHII", 0x80, PAYLOAD_TYPE, sequences[packet.call], timestamp, packet.call)
        datagrams.append((packet.at_s, header + packet.payload, phone))
    arrivals = {datagram: at for at, datagram in play_in_time(datagrams, [ear], packets[-1].at_s + 1)[0]}
    return [arrivals.get(datagram, np.inf) - at for at, datagram, _ in datagrams]


class Peer:
    """Opus over RTP for some talkers. It keeps what it has coded and scored, since a search repeats much."""

    def __init__(self, talkers: Sequence[Talker]) -> None:
        self._talkers = talkers
        self._encoded, self._scored = cache(self._encode), cache(self._score)

    def packets(self, setting: Setting) -> list[Sent]:
        """In order of time. The calls are evenly out of step, which queues least."""
        calls, packet_ms, kbps = setting
        return sorted(
            Sent((number + call / calls) * packet_ms / 1000, call, number, payload)
            for call in range(calls)
            for number, payload in enumerate(self._encoded(call, packet_ms, kbps))
            if len(payload) > DTX_BYTES
        )

    def pesq(self, setting: Setting, carry: Callable[[Sequence[Sent]], list[float]]) -> tuple[float, float]:
        """The mean score, and the share of the packets that came too late to be played."""
        packets, longest_s = self.packets(setting), MOUTH_TO_EAR_S - CODEC_DELAY_S - setting.packet_ms / 1000
        late = [
            packet for packet, transit in zip(packets, carry(packets), strict=True) if transit > longest_s
        ]
        scores = [
            self._scored(call, *setting[1:], frozenset(each.number for each in late if each.call == call))
            for call in range(setting.calls)
        ]
        return float(np.mean(scores)), len(late) / len(packets)

    def _encode(self, call: int, packet_ms: int, kbps: int) -> list[bytes]:
        return encode(self._talkers[call].samples, packet_ms, kbps)

    def _score(self, call: int, packet_ms: int, kbps: int, late: frozenset[int]) -> float:
        talker, payloads = self._talkers[call], enumerate(self._encoded(call, packet_ms, kbps))
        played = {number: each for number, each in payloads if len(each) > DTX_BYTES and number not in late}
        return mean_pesq([talker], [decode(played, packet_ms, len(talker.samples))])


def most_calls(peer: Peer, line_kbps: float, packet_ms: int, targets: Sequence[float]) -> Setting | None:
    """`targets` has the PESQ to reach with one call, with two, and so on."""
    best, kbps = None, LOWEST_KBPS
    for calls, target in enumerate(targets, 1):
        # The talkers differ, so one more of them may need a lower rate to reach its target.
        for kbps in range(max(kbps - 2, LOWEST_KBPS), HIGHEST_KBPS + 1):  # noqa: B020
            setting = Setting(calls, packet_ms, kbps)
            score, late = peer.pesq(setting, lambda packets: modelled_transits_s(packets, line_kbps))
            if score >= target:
                best = setting
                break
            if late > 0.05:
                return best
    return best


def compare(
    bench: Bench, circuit: Bottleneck, line_kbps: float, talkers: Sequence[Talker], heard: Sequence[Samples]
) -> None:
    """`heard` is what the trunk made of the talkers, all at once."""
    own = [mean_pesq([talker], [samples]) for talker, samples in zip(talkers, heard, strict=True)]
    means = [float(np.mean(own[:calls])) for calls in range(1, len(own) + 1)]
    peer = Peer(talkers)
    for packet_ms in PACKET_TIMES_MS:
        if not (setting := most_calls(peer, line_kbps, packet_ms, [mean - PESQ_MARGIN for mean in means])):
            print(f"Opus over RTP, {packet_ms} ms: no rate reaches the trunk's PESQ")
            continue
        score, late = peer.pesq(setting, partial(real_transits_s, bench, circuit, packet_ms=packet_ms))
        print(
            f"Opus over RTP, {packet_ms} ms: {setting.calls} calls at {setting.kbps} kbps, {late:.1%} late, "
            f"PESQ {score:.2f} against {means[setting.calls - 1]:.2f}; "
            f"the trunk carries {len(talkers) / setting.calls:.2f} times as many",
            flush=True,
        )
