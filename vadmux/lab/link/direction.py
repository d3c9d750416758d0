"""One direction of a simulated call: a talker, one terminal, the line, the other terminal and a listener."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from vadmux.call.terminal import CallTerminal, FramesPlayed, FramesSent
from vadmux.lab.harness.line import DelayedLine
from vadmux.lab.harness.pair import TerminalPair
from vadmux.terminal import Played, Sent, Speech
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, Bytes, Flags, FrameKind, Samples
from vadmux.wire.floor import STOLEN_BITS
from vadmux.wire.slots import PIECE_BITS

_SPEECH, _LOST = FrameKind.SPEECH.value, FrameKind.LOST.value
# A speech mode rises by this for each step down in bit rate that parity forces.
_PARITY_STEP = 4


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

    def take(self, frames: int) -> Speech:
        """The next frames: fewer, or none, once the speech ends."""
        self.read_ahead(frames)
        taken, self._ready = self._ready[: frames * FRAME_SAMPLES], self._ready[frames * FRAME_SAMPLES :]
        return Speech(taken[:, None], None, 1)


def _speech_modes(frames: Sent | Played) -> Bytes:
    """A number for each frame that says how it was coded, so that the two ends can be compared.

    It is 0 unless the frame is speech. Then it is 1, plus the bits stolen from each code, plus _PARITY_STEP
    for each step down in bit rate.
    """
    assert isinstance(frames, FramesSent | FramesPlayed)
    kinds, loans, rungs = (
        np.frombuffer(each.ljust(len(frames.kinds), b"\0"), np.uint8)
        for each in (frames.kinds, frames.loans, frames.rungs)
    )
    return (kinds == _SPEECH) * (1 + STOLEN_BITS.take(loans) + _PARITY_STEP * rungs)


class SimulatedDirection:
    """One direction of a call on the harness, which counts its frames and aligns what is heard.

    The call's time is that of the frames on the line, so the talker is ahead of it by the look-ahead.
    """

    def __init__(self, party: Party, pair: TerminalPair[CallTerminal, DelayedLine], side: int) -> None:
        sender = self.sender = pair.ends[side]
        self.receiver, self.line = pair.ends[1 - side], pair.lines[side]
        self.talker = Talker(party.speech, sender.filter_samples)
        self.speech_frames = self.sistolen_frames = self.stolen_frames = self.stolen_bits = 0
        self.lost_frames = self.misplayed_frames = 0
        # How many frames in a row have been speech.
        self.talkspurt_frames = 0
        self._party, self._pair, self._side = party, pair, side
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
        return self.sender.late_frames + frames + self.line.delay_frames

    @property
    def sync_losses(self) -> int:
        return self.receiver.sync_losses - self._early_sync_losses

    def settle(self, frames: int) -> None:
        """Run the line before the call, with no talker."""
        self._pass_at_once(self._pair.transmit(self._side, frames))

    def lead_in(self, delay_frames: int) -> None:
        """Send the lead-in while the look-ahead fills. From then on, the line has its delay."""
        self._pass_at_once(self._pair.transmit(self._side, self.sender.delay_frames, self.talker.take))
        self._early_sync_losses = self.receiver.sync_losses
        self._pair.fec[self._side].start()
        self.line.delay_frames = delay_frames

    def send(self, frames: int) -> Flags:
        """Returns which of these frames were speech."""
        first = len(self._modes_under_way)
        for sent in self._pair.transmit(self._side, frames, self.talker.take):
            self._count(((modes := _speech_modes(sent)) % _PARITY_STEP).tobytes())
            self._modes_under_way += modes.tobytes()
        return np.frombuffer(self._modes_under_way[first:], np.uint8) > 0

    def arrive(self, frames: int) -> None:
        """Call this once both ends have sent these frames."""
        # The receiver waits for the first of the call, or it would take the delay for an outage.
        if self._frames_sent <= self.line.delay_frames:
            return
        for played in self._pair.receive(self._side, frames):
            assert isinstance(played, FramesPlayed)
            heard = _speech_modes(played)
            sent = np.frombuffer(self._modes_under_way[: len(heard)], np.uint8)
            del self._modes_under_way[: len(heard)]
            self.lost_frames += played.kinds.count(_LOST)
            self.misplayed_frames += int(np.count_nonzero((heard > 0) & (heard != sent)))
            self._hear(played.samples[:, 0])

    def _pass_at_once(self, sent: list[Sent]) -> None:
        """What comes before the call is not delayed, and nobody listens to it."""
        modes = b"".join([self._modes_under_way, *(_speech_modes(each).tobytes() for each in sent)])
        self._modes_under_way = bytearray(modes[-self.sender.late_frames :])
        self.receiver.receive(self.line.arrivals(), sum(len(each.line) for each in sent) // FRAME_BYTES)

    def _count(self, modes: bytes) -> None:
        in_audio = np.frombuffer(modes[: max(self.talker.frames - self._frames_sent, 0)], np.uint8) > 0
        self._frames_sent += len(modes)
        self.speech_frames += int(np.count_nonzero(in_audio))
        self.sistolen_frames += (silent := modes.count(0))
        self.talkspurt_frames = len(modes) - 1 - modes.rfind(0) + self.talkspurt_frames * (not silent)
        self.stolen_frames += len(modes) - silent - modes.count(1)
        self.stolen_bits += PIECE_BITS * (modes.count(2) + 2 * modes.count(3))
        if self._party.on_flags and len(in_audio):
            self._party.on_flags(in_audio)

    def _hear(self, samples: Samples) -> None:
        heard = samples[self._samples_to_skip :][: self.talker.samples - self._samples_heard]
        self._samples_to_skip = max(0, self._samples_to_skip - len(samples))
        self._samples_heard += len(heard)
        if self._party.on_heard and len(heard):
            self._party.on_heard(heard)
