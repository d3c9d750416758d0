"""A telephone's RTP, made apart from the code under test, and a network to carry it on a simulated clock."""

import itertools
import struct

import numpy as np

from vadmux.media.audio import resample
from vadmux.media.wav import to_pcm
from vadmux.rtp.formats import CODECS, encoded
from vadmux.rtp.receiver import Datagram, RtpReceiver

ROWS, COLUMNS, KEYPAD = (697, 770, 852, 941), (1209, 1336, 1477, 1633), "123A456B789C*0#D"
KEYS = "0123456789*#ABCD"


class Phone:
    """Gives packets as (when it is sent, datagram, source). Its numbers wrap in the first second."""

    def __init__(self, ssrc=1, source="phone", sequence=65_520, timestamp=2**32 - 4000):
        self.ssrc, self.source, self.timestamp = ssrc, source, timestamp
        self.sequences = itertools.count(sequence)

    def packet(self, sent_s, payload_type, at_s, payload):
        numbers = next(self.sequences) % 2**16, (self.timestamp + round(at_s * 8000)) % 2**32, self.ssrc
        return sent_s, struct.pack(">BBHII", 0x80, payload_type, *numbers) + payload, self.source

    def say(self, samples, start_s=0.0, codec="pcmu", packet_ms=20):
        codec, size = CODECS[codec], 8 * packet_ms
        pcm, encoder = to_pcm(resample(samples.astype(np.float32), 12_000, codec.rate)), codec.open("w")
        step = codec.rate // 25
        payload = b"".join(
            encoded(encoder, pcm[at : at + step]).tobytes() for at in range(0, len(pcm) - step + 1, step)
        )
        return [
            self.packet(
                start_s + (at + size) / 8000, codec.payload_type, start_s + at / 8000, payload[at : at + size]
            )
            for at in range(0, len(payload) - size + 1, size)
        ]

    def press(self, key, start_s, ms=80, payload_type=101):
        steps = [(0, 8 * each) for each in range(20, ms, 20)] + [(0x80, 8 * ms)] * 3
        return [
            self.packet(
                start_s + 0.02 * turn,
                payload_type,
                start_s,
                struct.pack(">BBH", KEYS.index(key), end | 10, length),
            )
            for turn, (end, length) in enumerate(steps, 1)
        ]


def over_network(packets, jitter_ms=0, loss=0, seed=0):
    random = np.random.default_rng(seed)
    delayed = [(at + random.uniform(0, jitter_ms / 1000), *rest) for at, *rest in packets]
    return [packet for packet in delayed if random.random() >= loss]


def listen(packets, seconds, receiver=None, tick_frames=10):
    """One talker's samples and verdicts, where sample 0 is played at time 0, and the receiver's counters."""
    receiver, waiting, pulled = (
        receiver or RtpReceiver(1, 101),
        sorted(packets, key=lambda packet: packet[0])[::-1],
        [],
    )
    for tick in range(round(seconds * 500 / tick_frames)):
        due = []
        while waiting and waiting[-1][0] <= tick * tick_frames / 500 + 1e-9:
            at, data, source = waiting.pop()
            due.append(Datagram(0, data, source, at))
        receiver.receive(due)
        pulled.append(receiver.pull(tick_frames))
    samples, verdicts = (np.concatenate(each)[:, 0] for each in zip(*pulled, strict=True))
    return samples, verdicts, receiver.counters()


def holes_ms(samples, amplitude):
    """Stretches of 5 ms, between a tone's start and its end, that have under half its level."""
    loud = samples[: len(samples) // 60 * 60].reshape(-1, 60).std(axis=1) > amplitude / 2**0.5 / 2
    return 5 * int((~np.trim_zeros(loud)).sum())


def keys_in(samples):
    """By the spectrum of each burst of sound."""
    loud = samples[: len(samples) // 60 * 60].reshape(-1, 60).std(axis=1) > 0.02
    keys = ""
    for start, end in 60 * np.flatnonzero(np.diff(loud, prepend=False, append=False)).reshape(-1, 2):
        spectrum = np.abs(np.fft.rfft(samples[start:end][:12_000], 12_000))
        keys += KEYPAD[4 * spectrum[list(ROWS)].argmax() + spectrum[list(COLUMNS)].argmax()]
    return keys


def events_in(datagrams, payload_type=101):
    """The key of each telephone event that ended, once for each timestamp."""
    ended = {
        each[4:8]: KEYS[each[12]] for each in datagrams if each[1] & 0x7F == payload_type and each[13] & 0x80
    }
    return "".join(ended.values())
