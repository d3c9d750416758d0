"""Format 3 on a serial line: two nodes' terminals and transports on a simulated clock, and probes."""

from collections import defaultdict, deque
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
from pesq import pesq
from scipy.signal import correlate

from vadmux import TrunkRun, load_recordings
from vadmux.lab.harness.data import DataChecker
from vadmux.line import LineSettings
from vadmux.media.audio import resample
from vadmux.node.kernels import make_terminal
from vadmux.node.settings import NodeSettings
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.events import PacketsPlayed, PacketsSent
from vadmux.packet_trunk.link.medium import SERIAL, Medium
from vadmux.packet_trunk.terminal import PacketTrunkTerminal
from vadmux.terminal import LineEvent, Speech
from vadmux.traffic.talkers import SyntheticTalkers
from vadmux.transport.address import Address
from vadmux.transport.byte_stream import ByteStream
from vadmux.transport.streams import PacketStreamTransport
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, TICK_FRAMES, Array, Samples

CLEAN = LineSettings()
_NARROWBAND_RATE, _PIECE_S = 8000, 15
_SIGNATURE_PERIODS = 6


def synthetic_speech(folder: Path, talkers: int, seconds: float) -> Samples:
    """What the default talkers of `vadmux trunk` say, as [sample, talker]."""
    source = SyntheticTalkers(TrunkRun(talkers, 1), load_recordings(folder), talkers)
    return source.speak(round(seconds * FRAME_RATE))[0]


def narrowband_pesq(said: Samples, heard: Samples) -> float:
    """The mean over the talkers, and over pieces that are each found in `heard` by their envelope."""

    def envelope(samples: Samples) -> Array:
        frames = samples[: len(samples) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
        return frames.std(axis=1)

    scores, size = [], _PIECE_S * SAMPLE_RATE
    for talker, piece in np.ndindex(said.shape[1], len(said) // size):
        reference = said[piece * size :][:size, talker]
        around = heard[max(piece * size - size // 3, 0) : (piece + 1) * size + size // 3, talker]
        start = FRAME_SAMPLES * int(correlate(envelope(around), envelope(reference), "valid").argmax())
        pair = (resample(each, SAMPLE_RATE, _NARROWBAND_RATE) for each in (reference, around[start:][:size]))
        scores.append(pesq(_NARROWBAND_RATE, *pair, "nb"))
    return float(np.mean(scores))


class Listener:
    """Keeps what the far end plays, and finds how long each period took from being sent to being played.

    A period is known by the sizes of its packets and of those before it, where no other period has the same.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._blocks = clock, list[Samples]()
        self._latest = [deque[bytes](maxlen=_SIGNATURE_PERIODS) for _ in range(2)]
        self._times = [defaultdict[bytes, list[float]](list) for _ in range(2)]

    def note_sent(self, event: LineEvent) -> None:
        if isinstance(event, PacketsSent):
            for sizes in event.packet_bytes:
                self._note(0, sizes)

    def note_played(self, event: LineEvent) -> None:
        if isinstance(event, PacketsPlayed):
            self._note(1, event.packet_bytes)
            gap = np.zeros((event.gap_frames * FRAME_SAMPLES, event.samples.shape[1]), np.float32)
            self._blocks += gap, event.samples

    def heard(self) -> Samples:
        return np.concatenate(self._blocks)

    def delays_s(self, start_s: float, end_s: float) -> Array:
        """Of the periods that were sent between these times."""
        sent, played = self._times
        unique = [key for key, times in sent.items() if len(times) == 1 == len(played.get(key, ()))]
        return np.array([played[key][0] - sent[key][0] for key in unique if start_s <= sent[key][0] < end_s])

    def _note(self, side: int, sizes: Array) -> None:
        self._latest[side].append(sizes.astype(np.int32).tobytes())
        if sizes.any():
            self._times[side][b"".join(self._latest[side])].append(self._clock())


class SimulatedPort(ByteStream):
    """A serial port that hides all it holds, as a USB adapter does. While `stalled`, it sends none of it."""

    def __init__(self, baud: int, sending: Circuit, hearing: Circuit, clock: Callable[[], float]) -> None:
        super().__init__("serial", "the simulated port", Address("simulated", 0), baud)
        self.stalled, self._hidden = False, b""
        self._sending, self._hearing, self._clock = sending, hearing, clock

    @property
    def waiting_for(self) -> None:
        return None

    async def run(self, is_in_use: Callable[[], bool]) -> None:
        """It never closes."""

    def _read(self) -> bytes:
        if self._hidden and not self.stalled and self._sending.queue_s(self._clock()) < 1:
            self._sending.enter(self._hidden, self._clock())
            self._hidden = b""
        return b"".join(self._hearing.leave(self._clock()))

    def _write(self, data: bytes) -> int:
        self._hidden += data
        return len(data)

    def _queued_bytes(self) -> int:
        return 0

    def _release(self) -> None:
        """It holds no device."""


class SerialPair:
    """Two ends on a serial line, run tick by tick as live nodes are. Side 0 talks, and sends a file."""

    def __init__(self, baud: int, clock_ppm: float = 0, faults: LineSettings = CLEAN, **options: Any) -> None:
        self.ticks, medium = 0, Medium(SERIAL)
        settings = NodeSettings(line_kbps=baud / 1000, medium=medium, **options)
        kbps = baud / 1000 * (1 + clock_ppm / 1e6)
        self.circuits = [Circuit(medium, kbps, faults, side) for side in range(2)]
        self.ports = [
            SimulatedPort(baud, self.circuits[side], self.circuits[1 - side], self.now) for side in range(2)
        ]
        self.ends, self.transports = list[PacketTrunkTerminal](), list[PacketStreamTransport]()
        for side, port in enumerate(self.ports):
            end = make_terminal(settings, side == 0, epoch=side + 1)
            assert isinstance(end, PacketTrunkTerminal)
            self.ends.append(end)
            self.transports.append(PacketStreamTransport(port, end.link))
        self.listener, self.file = Listener(self.now), DataChecker(Random(0).randbytes)

    def now(self) -> float:
        return self.ticks / 100

    def say(self, samples: Samples, ticks: int = 1) -> None:
        """Run for as long as [sample, talker] lasts. Nodes that are held up take many `ticks` at once."""
        whole, frames = Speech(samples, None, samples.shape[1]), ticks * TICK_FRAMES
        for first in range(0, len(samples) // FRAME_SAMPLES, frames):
            self.ticks += ticks
            self.file.write(self.ends[0].data, self.now())
            self._run(0, frames, whole.part(first, frames))
            self._run(1, frames, None)
            self.file.read(self.ends[1].data, self.now())

    def _run(self, side: int, frames: int, speech: Speech | None) -> None:
        end, transport, now = self.ends[side], self.transports[side], self.now()
        for played in end.receive(transport.receive(now), frames):
            if side == 1:
                self.listener.note_played(played)
        for first in range(0, frames, TICK_FRAMES):
            end.backlog_bytes = transport.backlog_bytes(now)
            transport.send(sent := end.transmit(TICK_FRAMES, speech and speech.part(first, TICK_FRAMES)), now)
            if side == 0:
                self.listener.note_sent(sent)
