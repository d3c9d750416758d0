"""A telephone's RTP, made apart from the code under test, and a network to carry it on a simulated clock."""

import itertools
import struct
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from vadmux.media.audio import resample
from vadmux.media.wav import to_pcm
from vadmux.rtp.counters import RtpCounters
from vadmux.rtp.datagrams import DATAGRAM, SOURCE_BYTES
from vadmux.rtp.formats import CODECS, encoded
from vadmux.rtp.receiver import RtpReceiver
from vadmux.units import Array, Bytes, Samples

ROWS, COLUMNS, KEYPAD = (697, 770, 852, 941), (1209, 1336, 1477, 1633), "123A456B789C*0#D"
DIGITS = "0123456789*#ABCD"
# When it is sent or arrives, in seconds; the datagram; and its source.
Packet: TypeAlias = tuple[float, bytes, str]


class Phone:
    """A phone that makes RTP packets. Its sequence number and timestamp wrap in the first second."""

    def __init__(
        self, ssrc: int = 1, source: str = "phone", sequence: int = 65_520, timestamp: int = 2**32 - 4000
    ) -> None:
        self.ssrc, self.source, self.timestamp = ssrc, source, timestamp
        self.sequences = itertools.count(sequence)

    def packet(self, sent_s: float, payload_type: int, at_s: float, payload: bytes) -> Packet:
        numbers = next(self.sequences) % 2**16, (self.timestamp + round(at_s * 8000)) % 2**32, self.ssrc
        return sent_s, struct.pack(">BBHII", 0x80, payload_type, *numbers) + payload, self.source

    def say(
        self, samples: Array, start_s: float = 0.0, codec: str = "pcmu", packet_ms: int = 20
    ) -> list[Packet]:
        coding, size = CODECS[codec], 8 * packet_ms
        pcm, encoder = to_pcm(resample(samples.astype(np.float32), 12_000, coding.rate)), coding.open("w")
        step = coding.rate // 25
        payload = b"".join(
            encoded(encoder, pcm[at : at + step]).tobytes() for at in range(0, len(pcm) - step + 1, step)
        )
        return [
            self.packet(
                start_s + (at + size) / 8000,
                coding.payload_type,
                start_s + at / 8000,
                payload[at : at + size],
            )
            for at in range(0, len(payload) - size + 1, size)
        ]

    def send_digit(self, digit: str, start_s: float, ms: int = 80, payload_type: int = 101) -> list[Packet]:
        steps = [(0, 8 * each) for each in range(20, ms, 20)] + [(0x80, 8 * ms)] * 3
        return [
            self.packet(
                start_s + 0.02 * turn,
                payload_type,
                start_s,
                struct.pack(">BBH", DIGITS.index(digit), end | 10, length),
            )
            for turn, (end, length) in enumerate(steps, 1)
        ]


def over_network(
    packets: Iterable[Packet], jitter_ms: float = 0, loss: float = 0, seed: int = 0
) -> list[Packet]:
    random = np.random.default_rng(seed)
    delayed = [(at + random.uniform(0, jitter_ms / 1000), data, source) for at, data, source in packets]
    return [packet for packet in delayed if random.random() >= loss]


def batch(packets: Sequence[Packet], channels: int | Sequence[int] = 0) -> tuple[Bytes, Array]:
    """The packets in the form that `RtpReceiver.receive` takes."""
    datagrams = np.zeros(len(packets), DATAGRAM)
    datagrams["channel"], datagrams["arrived_s"] = channels, [at for at, _, _ in packets]
    datagrams["size"] = [len(data) for _, data, _ in packets]
    datagrams["offset"] = datagrams["size"].cumsum() - datagrams["size"]
    sources = b"".join(str(source).encode().ljust(SOURCE_BYTES, b"\0") for _, _, source in packets)
    datagrams["source"] = np.frombuffer(sources, np.uint8).reshape(-1, SOURCE_BYTES)
    return np.frombuffer(bytearray().join(data for _, data, _ in packets), np.uint8), datagrams


def listen(
    packets: Iterable[Packet], seconds: float, receiver: RtpReceiver | None = None, tick_frames: int = 10
) -> tuple[Samples, Bytes, RtpCounters]:
    """One talker's samples and verdicts, where sample 0 is played at time 0, and the receiver's counters."""
    receiver, waiting, pulled = (
        receiver or RtpReceiver(1, 101),
        sorted(packets, key=lambda packet: packet[0])[::-1],
        [],
    )
    for tick in range(round(seconds * 500 / tick_frames)):
        due = []
        while waiting and waiting[-1][0] <= tick * tick_frames / 500 + 1e-9:
            due.append(waiting.pop())
        if due:
            receiver.receive(*batch(due))
        pulled.append(receiver.pull(tick_frames))
    samples, verdicts = (np.concatenate(each)[:, 0] for each in zip(*pulled, strict=True))
    return samples, verdicts, receiver.counters()


def holes_ms(samples: Samples, amplitude: float) -> int:
    """Stretches of 5 ms, between a tone's start and its end, that have under half its level."""
    loud = samples[: len(samples) // 60 * 60].reshape(-1, 60).std(axis=1) > amplitude / 2**0.5 / 2
    return 5 * int((~np.trim_zeros(loud)).sum())


def digits_in(samples: Samples, shortest_ms: int = 0) -> str:
    """The DTMF digits in the audio, found from the spectrum of each burst of sound that is long enough."""
    loud = samples[: len(samples) // 60 * 60].reshape(-1, 60).std(axis=1) > 0.02
    digits = ""
    for start, end in 60 * np.flatnonzero(np.diff(loud, prepend=False, append=False)).reshape(-1, 2):
        if end - start < 12 * shortest_ms:
            continue
        spectrum = np.abs(np.fft.rfft(samples[start:end][:12_000], 12_000))
        digits += KEYPAD[4 * spectrum[list(ROWS)].argmax() + spectrum[list(COLUMNS)].argmax()]
    return digits


def events_in(datagrams: Iterable[bytes], payload_type: int = 101) -> str:
    """The digit of each telephone event that ended, once for each timestamp."""
    ended = {
        each[4:8]: DIGITS[each[12]]
        for each in datagrams
        if each[1] & 0x7F == payload_type and each[13] & 0x80
    }
    return "".join(ended.values())
