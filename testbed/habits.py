"""Telephones with the bad habits of real gear, and the way that their RTP takes through a call or a trunk."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np

from testbed.phone import COLUMNS, DIGITS, KEYPAD, ROWS, Packet, Phone, batch, events_in
from testbed.sounds import noise, quiet, tone
from vadmux import VoiceSettings, simulate
from vadmux.rtp.formats import CODECS
from vadmux.rtp.receiver import RtpReceiver
from vadmux.rtp.sender import RtpSender
from vadmux.trunk.align import Aligner
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.receiver import TrunkReceiver
from vadmux.trunk.sender import TrunkSender
from vadmux.units import SAMPLE_RATE, Array, Bytes, Samples

# Each gives the timestamp that a sender writes for a true one, in steps from the start.
CLOCKS: dict[str, Callable[[int, Random], int]] = {
    "right": lambda steps, _: steps,
    "jump": lambda steps, _: steps + 15_200 * (steps > 8000),
    "jumps": lambda steps, _: steps + 2520 * (steps // 4000),
    "small jumps": lambda steps, _: steps + 700 * (steps // 5600),
    "jumps back": lambda steps, _: steps - 1000 * (steps // 5600),
    "wobble": lambda steps, random: steps + random.randint(-16, 16),
    "wide wobble": lambda steps, random: steps + random.randint(-64, 64),
    "16 kHz": lambda steps, _: 2 * steps,
    "48 kHz": lambda steps, _: 6 * steps,
    "milliseconds": lambda steps, _: steps // 8,
    "still": lambda steps, _: 0,
}
STAMPINGS = "right", "ends afresh", "all afresh", "one for all"


def restamped(packets: Sequence[Packet], clock: str) -> list[Packet]:
    """A Phone's audio packets, with the timestamps of one of the CLOCKS."""
    first, random = int.from_bytes(packets[0][1][4:8]), Random(0)
    stamps = (CLOCKS[clock]((int.from_bytes(data[4:8]) - first) % 2**32, random) for _, data, _ in packets)
    return [
        (at, data[:4] + ((first + stamp) % 2**32).to_bytes(4) + data[8:], source)
        for (at, data, source), stamp in zip(packets, stamps, strict=True)
    ]


def digit_sound(digit: str, seconds: float, amplitude: float = 0.1) -> Array:
    row, column = divmod(KEYPAD.index(digit), 4)
    return tone(seconds, ROWS[row], amplitude) + tone(seconds, COLUMNS[column], amplitude)


@dataclass(frozen=True)
class DtmfHabits:
    """How one phone sends DTMF, faults included. Lengths and gaps are drawn from their ranges."""

    digit_ms: tuple[int, int] = 60, 100
    gap_ms: tuple[int, int] = 60, 120
    codec: str = "pcmu"
    packet_ms: int = 20
    clock: str = "right"
    events: bool = True
    event_ms: int = 20
    stamping: str = "right"
    markers: str = "first"  # or "none", or "all"
    ends_ms: int = 0  # between the three end packets
    audio_beside: bool = False  # whether audio packets go on during an event
    leak_ms: int = 0  # of the tone, before the event
    event_late_ms: int = 0  # after the leak
    tone_beside: bool = False
    echo_after_ms: int | None = None
    thump: float = 0.0  # the height of a slow swing before each digit
    offset: float = 0.0

    def dial(self, digits: str, seed: int = 0) -> list[Packet]:
        random, dialled, at_ms = Random(seed), [], 500
        for digit in digits:
            at_ms += self.leak_ms + self.event_late_ms
            dialled.append((digit, at_ms, ms := random.randint(*self.digit_ms)))
            at_ms += ms + random.randint(*self.gap_ms)
        audio = Phone(timestamp=0).say(self._sound(dialled, at_ms + 600), 0, self.codec, self.packet_ms)
        packets = [(at, data[1], data[4:8], data[12:]) for at, data, _ in restamped(audio, self.clock)]
        for digit, start_ms, ms in dialled if self.events else []:
            if not (self.audio_beside or self.tone_beside):
                span = start_ms + self.packet_ms, start_ms + ms
                packets = [
                    each for each in packets if each[1] > 9 or not span[0] <= each[0] * 1000 <= span[1]
                ]
            packets += self._events(digit, start_ms, ms, random)
        return [
            (at, struct.pack(">BBH4sI", 0x80, kind, (65_500 + index) % 2**16, stamp, 1) + payload, "phone")
            for index, (at, kind, stamp, payload) in enumerate(sorted(packets, key=lambda each: each[0]))
        ]

    def _sound(self, dialled: list[tuple[str, int, int]], length_ms: int) -> Array:
        sound = noise(length_ms / 1000, -60) + self.offset

        def add(at_ms: int, part: Array) -> None:
            sound[12 * at_ms :][: len(part)] += part

        for digit, start_ms, ms in dialled:
            in_band_ms = ms * (self.tone_beside or not self.events)
            add(
                start_ms - self.event_late_ms - self.leak_ms,
                digit_sound(digit, (self.leak_ms + in_band_ms) / 1000),
            )
            if self.echo_after_ms is not None:
                add(start_ms + ms + self.echo_after_ms, digit_sound(digit, min(ms, 120) / 1000, 0.05))
            add(start_ms - 150, self.thump * np.hanning(2400))
        return sound

    def _events(
        self, digit: str, start_ms: int, ms: int, random: Random
    ) -> list[tuple[float, int, bytes, bytes]]:
        durations = [*range(self.event_ms, ms, self.event_ms), ms, ms, ms]
        first, packets = CLOCKS[self.clock](8 * start_ms, random), []
        for turn, duration in enumerate(durations):
            end = max(turn - len(durations) + 4, 0)
            afresh = {"ends afresh": max(end - 1, 0), "all afresh": turn}.get(self.stamping, 0)
            stamp = 4000 if self.stamping == "one for all" else first + 8 * self.event_ms * afresh
            marker = self.markers == "all" or (self.markers == "first" and not turn)
            payload = struct.pack(">BBH", DIGITS.index(digit), 0x80 * bool(end) | 10, 8 * duration)
            at_ms = start_ms + duration + self.ends_ms * max(end - 1, 0)
            packets.append((at_ms / 1000, 0x80 * marker | 101, (stamp % 2**32).to_bytes(4), payload))
        return packets


def received(streams: Sequence[Sequence[Packet]], tick_frames: int = 5) -> tuple[Samples, Bytes]:
    """The audio and verdicts from an RtpReceiver, a channel for each stream, to 1 s after the last packet."""
    ticks: dict[int, list[tuple[Packet, int]]] = {}
    for channel, packets in enumerate(streams):
        for packet in sorted(packets, key=lambda each: each[0]):
            ticks.setdefault(int(np.ceil(packet[0] * 500 / tick_frames - 1e-6)), []).append((packet, channel))
    receiver, pulled = RtpReceiver(len(streams), 101), []
    for tick in range(max(ticks) + 500 // tick_frames):
        if tick in ticks:
            receiver.receive(*batch(*zip(*ticks[tick], strict=True)))
        pulled.append(receiver.pull(tick_frames))
    return np.concatenate([each[0] for each in pulled]), np.concatenate([each[1] for each in pulled])


def across_a_call(samples: Samples) -> Samples:
    return np.stack([simulate(np.r_[channel, quiet(0.1)]).samples for channel in samples.T], axis=1)


def across_a_trunk(samples: Samples, verdicts: Bytes) -> Samples:
    """The audio after a trunk that has bearers to spare."""
    voice, plan = VoiceSettings(), TrunkPlan(samples.shape[1], samples.shape[1] + 2)
    detector = voice.make_detector()
    gated = GatedTalkers(plan.talkers, detector, voice.gate_ms(detector)).process(samples, verdicts)
    return (
        TrunkReceiver(plan)
        .process(Aligner(plan).process(TrunkSender(plan).process(*gated).lines.tobytes()))
        .samples
    )


def events_sent(samples: Samples) -> list[str]:
    """The DTMF digits that go out as events on each channel."""
    sender = RtpSender(samples.shape[1], CODECS["pcmu"], 101)
    datagrams: list[list[bytes]] = [[] for _ in samples.T]
    for channel, datagram in sender.write(
        samples[: len(samples) // (SAMPLE_RATE // 50) * (SAMPLE_RATE // 50)]
    ):
        datagrams[channel].append(datagram)
    return [events_in(each) for each in datagrams]
