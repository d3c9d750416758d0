"""One direction of a simulated call: a talker, one terminal, the line, the other terminal and a listener."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from vadmux.call.sender import LEAD_IN_FRAMES
from vadmux.call.terminal import CallTerminal, FramesPlayed, FramesSent
from vadmux.lab.echo import Echo
from vadmux.lab.link.echo import CallEcho
from vadmux.lab.network import NetworkedLine, total_delay_ms
from vadmux.lab.parity import FecTally
from vadmux.line import Line, LineSettings
from vadmux.link.session import Arrival
from vadmux.terminal import Speech
from vadmux.units import (
    FRAME_BYTES,
    FRAME_MS,
    FRAME_RATE,
    FRAME_SAMPLES,
    Bytes,
    Flags,
    FrameKind,
    Samples,
)
from vadmux.wire.floor import STOLEN_BITS
from vadmux.wire.slots import PIECE_BITS

_SPEECH, _LOST = FrameKind.SPEECH.value, FrameKind.LOST.value
# Half a frame of slack, more than slips can add or take, keeps each frame in its own 2 ms at the far end.
_SLACK_BYTES = FRAME_BYTES // 2
_RUNG = 4
# With error correction, the line is up for so long before the call, as it is before a live node sends a file.
SETTLE_FRAMES = FRAME_RATE // 5
_HOLE_THEN_RUN = re.compile(rb"(\x01*)(\x00*)")


@dataclass(frozen=True)
class Party:
    """What one end sends, and where that goes once it has crossed the line.

    `read_data(size)` gives the bytes to send, and b"" at their end. With echo, `on_said` is given the speech
    in step with what is heard, which echo control delays.
    """

    speech: Iterable[Samples] = ()
    read_data: Callable[[int], bytes] | None = None
    on_heard: Callable[[Samples], object] | None = None
    on_data: Callable[[bytes], object] | None = None
    on_flags: Callable[[Flags], object] | None = None
    on_said: Callable[[Samples], object] | None = None


class Talker:
    """A party's speech in whole frames. Enough silence follows to bring it through the coder's filters."""

    def __init__(self, speech: Iterable[Samples], tail_samples: int) -> None:
        self.samples = 0
        self.ended = False
        self._blocks, self._tail_samples = iter(speech), tail_samples
        self._ready: Samples = np.zeros(0, np.float32)

    @property
    def frames(self) -> int:
        """How many frames the audio read so far fills."""
        return math.ceil(self.samples / FRAME_SAMPLES)

    def read_ahead(self, frames: int) -> None:
        blocks, missing = [], frames * FRAME_SAMPLES - len(self._ready)
        while missing > 0 and not self.ended:
            if (block := next(self._blocks, None)) is None:
                self.ended = True
                to_a_frame = -(self.samples + self._tail_samples) % FRAME_SAMPLES
                block = np.zeros(self._tail_samples + to_a_frame, np.float32)
            else:
                self.samples += len(block)
            blocks.append(block)
            missing -= len(block)
        if blocks:
            self._ready = np.concatenate((self._ready, *blocks), dtype=np.float32)

    def take(self, frames: int) -> Samples:
        """Fewer, or none, once the speech ends."""
        self.read_ahead(frames)
        taken, self._ready = self._ready[: frames * FRAME_SAMPLES], self._ready[frames * FRAME_SAMPLES :]
        return taken


class _DelayedLine:
    def __init__(self, settings: LineSettings, index: int, fec: bool, early_frames: int) -> None:
        """The first `early_frames` have faults of their own, so the call meets the same ones either way."""
        self._early_line = Line(replace(settings, slip_rate=0, outages=()), index + 2)
        self._early_bytes = early_frames * FRAME_BYTES
        outages = tuple((at + LEAD_IN_FRAMES / FRAME_RATE, seconds) for at, seconds in settings.outages)
        self.line = NetworkedLine(replace(settings, outages=outages), index, fec=fec)
        self.delay_frames = math.ceil(total_delay_ms(settings, fec) / FRAME_MS)
        self._position = 0
        self._bytes, self._erased = bytearray(_SLACK_BYTES), bytearray(_SLACK_BYTES)

    def enter(self, data: bytes) -> None:
        if early := min(self._early_bytes, len(data)):
            self._bytes += self._early_line.carry(data[:early])[0].data
            self._erased += bytes(early)
            data, self._early_bytes = data[early:], self._early_bytes - early
        for position, run in (*self.line.carry(data), (self.line.position, b"")):
            hole = position - self._position
            self._bytes += bytes(hole) + run
            self._erased += b"\1" * hole + bytes(len(run))
            self._position = position + len(run)

    def leave(self, frames: int) -> list[Arrival]:
        size = frames * FRAME_BYTES
        arrivals = [
            Arrival(found.end(1) - found.start(), bytes(self._bytes[found.end(1) : found.end()]))
            for found in _HOLE_THEN_RUN.finditer(bytes(self._erased[:size]))
        ]
        del self._bytes[:size], self._erased[:size]
        return arrivals


def _speech_modes(frames: FramesSent | FramesPlayed) -> Bytes:
    """0 for a frame that is not speech. Else 1 more than the bits that each code lends, and _RUNG for each
    rung that parity took.
    """
    kinds, loans, rungs = (
        np.frombuffer(each.ljust(len(frames.kinds), b"\0"), np.uint8)
        for each in (frames.kinds, frames.loans, frames.rungs)
    )
    return (kinds == _SPEECH) * (1 + STOLEN_BITS.take(loans) + _RUNG * rungs)


class SimulatedDirection:
    """The call's time is that of the frames on the line, so the talker is ahead of it by the look-ahead."""

    def __init__(
        self,
        party: Party,
        sender: CallTerminal,
        receiver: CallTerminal,
        line: LineSettings,
        index: int,
        fec: bool,
        echo: Echo | None = None,
    ) -> None:
        self.sender, self.receiver = sender, receiver
        self.talker = Talker(party.speech, sender.filter_samples)
        self.echo = CallEcho(echo, self.talker.take, sender.delay_frames, party.on_said) if echo else None
        self.speech_frames = self.silent_frames = self.lent_frames = self.lent_bits = 0
        self.lost_frames = self.misplayed_frames = 0
        # How many frames in a row have been speech.
        self.talkspurt_frames = 0
        self.settle_frames = SETTLE_FRAMES if sender.adaptation else 0
        self._party = party
        self.fec = FecTally(sender, receiver)
        self._line = _DelayedLine(
            line, index, fec, sender.lead_in_frames - LEAD_IN_FRAMES + self.settle_frames
        )
        self.line = self._line.line
        self._frames_sent = self._samples_heard = self._early_sync_losses = 0
        self._samples_to_skip = sender.late_frames * FRAME_SAMPLES + sender.filter_samples
        self._modes_under_way = bytearray(sender.late_frames)

    @property
    def frames_needed(self) -> float:
        """How long the call must last for all the speech to be heard."""
        if not self.talker.ended:
            return math.inf
        if not self.talker.samples:
            return 2
        frames = math.ceil((self.talker.samples + self.sender.filter_samples) / FRAME_SAMPLES)
        return self.sender.late_frames + frames + self._line.delay_frames

    @property
    def sync_losses(self) -> int:
        return self.receiver.sync_losses - self._early_sync_losses

    def settle(self, frames: int) -> None:
        self._pass_at_once([self.sender.transmit(frames, None)])

    def lead_in(self) -> None:
        """The look-ahead fills while the lead-in is sent."""
        self._pass_at_once(self._transmit(self.sender.delay_frames))
        self._early_sync_losses = self.receiver.sync_losses
        self.fec.start()

    def _pass_at_once(self, sent: list[FramesSent]) -> None:
        """What comes before the call is not delayed."""
        modes = b"".join([self._modes_under_way, *(_speech_modes(each).tobytes() for each in sent)])
        self._modes_under_way = bytearray(modes[-self.sender.late_frames :])
        self._line.enter(line := b"".join(each.line for each in sent))
        self.receiver.receive(self._line.leave(len(line) // FRAME_BYTES), len(line) // FRAME_BYTES)

    def send(self, frames: int) -> None:
        for sent in self._transmit(frames):
            self._line.enter(sent.line)
            self._count(((modes := _speech_modes(sent)) % _RUNG).tobytes())
            self._modes_under_way += modes.tobytes()

    def arrive(self, frames: int) -> Samples:
        """Once both ends have sent these frames. Returns what is played."""
        samples = np.zeros(0, np.float32)
        due = min(frames, self._frames_sent - self._line.delay_frames)
        for played in self.receiver.receive(self._line.leave(due), frames) if due > 0 else ():
            heard = _speech_modes(played)
            sent = np.frombuffer(self._modes_under_way[: len(heard)], np.uint8)
            del self._modes_under_way[: len(heard)]
            self.lost_frames += played.kinds.count(_LOST)
            self.misplayed_frames += int(np.count_nonzero((heard > 0) & (heard != sent)))
            self._hear(samples := played.samples[:, 0])
        return samples

    def _transmit(self, frames: int) -> list[FramesSent]:
        said = self.echo.speak(frames) if self.echo else Speech(self.talker.take(frames)[:, None], None, 1)
        spoken = len(said.samples) // FRAME_SAMPLES
        parts = (spoken, said), (frames - spoken, None)
        return [self.sender.transmit(count, speech) for count, speech in parts if count]

    def _count(self, modes: bytes) -> None:
        in_audio = np.frombuffer(modes[: max(self.talker.frames - self._frames_sent, 0)], np.uint8) > 0
        self._frames_sent += len(modes)
        self.speech_frames += int(np.count_nonzero(in_audio))
        self.silent_frames += (silent := modes.count(0))
        self.talkspurt_frames = len(modes) - 1 - modes.rfind(0) + self.talkspurt_frames * (not silent)
        self.lent_frames += len(modes) - silent - modes.count(1)
        self.lent_bits += PIECE_BITS * (modes.count(2) + 2 * modes.count(3))
        if self._party.on_flags and len(in_audio):
            self._party.on_flags(in_audio)

    def _hear(self, samples: Samples) -> None:
        heard = samples[self._samples_to_skip :][: self.talker.samples - self._samples_heard]
        self._samples_to_skip = max(0, self._samples_to_skip - len(samples))
        self._samples_heard += len(heard)
        if self._party.on_heard and len(heard):
            self._party.on_heard(heard)
