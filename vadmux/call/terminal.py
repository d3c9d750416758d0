"""One end of a call: its transmitter, its receiver, its playout buffer and the data channel."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vadmux.call.playout import Playout
from vadmux.call.receiver import Heard, Receiver
from vadmux.call.sender import LEAD_IN_FRAMES, Transmitter
from vadmux.data.datalink import DataLink
from vadmux.data.packets import IdleFill
from vadmux.data.scale import ONE_LINE
from vadmux.detect.base import Reading
from vadmux.link.session import Arrival
from vadmux.terminal import Played, Sent, Speech, Terminal, Use
from vadmux.units import (
    FRAME_BYTES,
    FRAME_RATE,
    FRAME_SAMPLES,
    SAMPLE_RATE,
    TICK_FRAMES,
    Bytes,
    FrameKind,
    Verdict,
)
from vadmux.voice import VoiceSettings
from vadmux.voice.pauses import USUAL_PAUSES, PauseHandling
from vadmux.wire.announcement import Announcement, find_announcement
from vadmux.wire.floor import FLOOR_KBPS

_LONGEST_ERASURE_BYTES = 100 * FRAME_BYTES
_SEARCH_GAP_FRAMES = 250
# After this long without sync, a different far end may be on the line.
_NEW_LINE_FRAMES = FRAME_RATE // 2
_SPEECH = int(FrameKind.SPEECH)
_USE_OF_KIND = np.array([Use.SPEECH, Use.DATA, Use.IDLE, Use.LOST], np.uint8)
# The send buffer holds about a second of the line. It is small because a node must send all that it has taken
# from a user, even if the user gives up.
LIVE_SCALE = ONE_LINE._replace(send_buffer_bytes=1 << 13)


class _Part(NamedTuple):
    heard: Heard
    loans: bytes
    rungs: bytes


def _uses_of(kinds: bytes, idle_slots: int) -> Bytes:
    """The data channel counts its idle slots but does not say which they were, so they are put last."""
    uses = _USE_OF_KIND.take(np.frombuffer(kinds, np.uint8))
    uses[np.flatnonzero(uses == Use.DATA)[::-1][:idle_slots]] = Use.IDLE
    return uses[:, None]


@dataclass(frozen=True)
class FramesSent(Sent):
    """The frames that a call sent in one tick.

    For each frame, `kinds` has its FrameKind. `loans` and `rungs` are the Transmitter's: the steal state if
    there is a data floor, and the bit-rate mode if there is FEC.
    """

    kinds: bytes
    loans: bytes
    idle_slots: int
    rungs: bytes = b""

    def uses(self) -> Bytes:
        return _uses_of(self.kinds, self.idle_slots)


@dataclass(frozen=True)
class FramesPlayed(Played):
    """The audio that a call played in one tick.

    The other fields are as in FramesSent. They describe the frames that arrived, which the playout buffer may
    still hold.
    """

    kinds: bytes
    loans: bytes
    idle_slots: int
    rungs: bytes = b""

    def uses(self) -> Bytes:
        return _uses_of(self.kinds, self.idle_slots)


@dataclass(frozen=True)
class CallStats:
    """The statistics of one end of a call.

    `frames_sent` and `frames_received` are counted by FrameKind. `frames_lent` counts the speech frames that
    had bits stolen. `reading` is the detector's, or None while the detector is bypassed.
    """

    frames_sent: tuple[int, ...]
    frames_received: tuple[int, ...]
    frames_lent: int
    frames_late: int
    frames_cut: int
    playout_delay_s: float
    lock_s: float
    coder_mismatch: bool
    noise_sent_dbov: float
    noise_received_dbov: float
    reading: Reading | None


class CallTerminal(Terminal):
    """The terminal of a line that carries one call and a data channel."""

    # Most of the cost is for each function call, not each sample. So audio that needs no low latency goes in
    # blocks of this many ticks.
    batch_ticks = 3

    def __init__(
        self,
        voice: VoiceSettings,
        dialler: bool,
        epoch: int,
        lockstep: bool = False,
        signalling: bool = False,
        pauses: PauseHandling = USUAL_PAUSES,
    ) -> None:
        """In lockstep, its first `delay_frames` give a lead-in, long enough for the far end to lock."""
        data = DataLink(dialler, epoch, LIVE_SCALE, signalling)
        super().__init__(1, data, voice.data_floor_kbps)
        if signalling and not voice.data_floor_kbps:
            voice = replace(voice, data_floor_kbps=FLOOR_KBPS[1])
        fill = IdleFill(not dialler).take if lockstep else data.fill
        self._transmitter, self._receiver = self._halves(voice, lambda slots: fill(slots), pauses)
        self._playout, self._lockstep = Playout(), lockstep
        self.delay_frames = self._transmitter.delay_frames
        # The transmitter works in steps of `step_frames`, and the receiver's output is `late_frames` late.
        self.step_frames, self.late_frames = self._transmitter.step_frames, self._receiver.late_frames
        self.lead_in_frames = LEAD_IN_FRAMES + -LEAD_IN_FRAMES % self.step_frames
        self.filter_samples = self._receiver.delay_samples - self.late_frames * FRAME_SAMPLES
        # These stand in for the first frames, while the look-ahead fills. A live node makes them only when it
        # first sends, since its kernels may not be compiled yet.
        self._lead_in: bytes | None = None
        if lockstep:
            self._make_lead_in(self.lead_in_frames)
        fill = data.fill
        self._far_trunk: Announcement | None = None
        self._frames_to_search = self._gap_frames = 0
        self._detecting, self._frames_out_of_sync = False, _NEW_LINE_FRAMES

    def _make_lead_in(self, frames: int) -> None:
        self._lead_in = self._transmitter.lead_in(frames)
        self._lead_in_kinds = self._transmitter.kinds.tobytes()

    def _halves(
        self, voice: VoiceSettings, fill: Callable[[int], bytes], pauses: PauseHandling
    ) -> tuple[Transmitter, Receiver]:
        data = self.data
        if not voice.fec:
            receiver = Receiver(voice.bands, data.accept, **pauses._asdict())
            return Transmitter(voice, fill, lambda: data.needs_floor), receiver
        from vadmux.call.coded_receiver import CodedReceiver
        from vadmux.call.coded_sender import CodedTransmitter
        from vadmux.wire.fec.adaptation import Adaptation

        self.adaptation = Adaptation()
        transmitter = CodedTransmitter(voice, fill, lambda: data.needs_floor, self.adaptation)
        return transmitter, CodedReceiver(data.accept, self.adaptation, pauses)

    @property
    def delay_ms(self) -> float:
        """Algorithmic delay to a far end with the same settings: a frame, the look-ahead, the deframer and
        the filters.
        """
        samples = (self.step_frames + self.delay_frames) * FRAME_SAMPLES + self._receiver.delay_samples
        return 1000 * samples / SAMPLE_RATE

    @property
    def problem(self) -> str | None:
        if self._far_trunk:
            return f"the far end has {self._far_trunk}, but this end carries one call; nothing is played"
        return self._receiver.coder_mismatch

    @property
    def sync_losses(self) -> int:
        return self._receiver.sync_losses

    @property
    def speech_frames(self) -> float:
        return self._transmitter.frames_sent[_SPEECH]

    @property
    def free_frames_heard(self) -> float:
        return sum(self._receiver.frames_heard) - self._receiver.frames_heard[_SPEECH]

    @property
    def bit_error_rate(self) -> float:
        if self.adaptation:
            return self.adaptation.stats().error_rate or 0
        return self._receiver.bit_error_rate

    def stats(self) -> CallStats:
        transmitter, receiver, playout = self._transmitter, self._receiver, self._playout
        return CallStats(
            frames_sent=tuple(transmitter.frames_sent),
            frames_received=tuple(receiver.frames_heard),
            frames_lent=transmitter.frames_lent,
            frames_late=playout.speech_frames_missed,
            frames_cut=playout.speech_frames_dropped,
            playout_delay_s=playout.frames / FRAME_RATE,
            lock_s=receiver.lock_frames / FRAME_RATE,
            coder_mismatch=bool(receiver.coder_mismatch),
            noise_sent_dbov=transmitter.noise_dbov,
            noise_received_dbov=receiver.noise_dbov,
            reading=transmitter.reading if self._detecting else None,
        )

    def transmit(self, frames: int, speech: Speech | None) -> FramesSent:
        if self._lead_in is None:
            self._make_lead_in(self.delay_frames)
        transmitter, idle_before = self._transmitter, self.data.counters.idle_slots_sent
        verdict = _verdict_on(speech.verdicts) if speech else False
        self._detecting = verdict is None
        line = transmitter.process(speech.samples[:, 0], verdict) if speech else transmitter.idle(frames)
        kinds, loans, rungs = (
            each.tobytes() for each in (transmitter.kinds, transmitter.loans, transmitter.rungs)
        )
        if self._lead_in:
            due = len(self._lead_in_kinds) if self._lockstep else min(frames, len(self._lead_in_kinds))
            line, self._lead_in = (
                self._lead_in[: due * FRAME_BYTES] + line,
                self._lead_in[due * FRAME_BYTES :],
            )
            kinds, self._lead_in_kinds = self._lead_in_kinds[:due] + kinds, self._lead_in_kinds[due:]
            loans, rungs = bytes(due) + loans, bytes(due) + rungs
        self._note_sent(frames)
        return FramesSent(line, kinds, loans, self.data.counters.idle_slots_sent - idle_before, rungs)

    def receive(self, arrivals: Sequence[Arrival], frames: int) -> Iterator[FramesPlayed]:
        idle_before, parts, run = self.data.counters.idle_slots_received, [], b""
        for missing, data, _ in arrivals:
            if missing:
                parts += [*self._hear(run), self._erase(missing)]
                run = b""
            run += data
        parts += self._hear(run)
        self._frames_to_search -= frames
        if self._frames_to_search <= 0 and run:
            self._frames_to_search = _SEARCH_GAP_FRAMES
            self._far_trunk = find_announcement(run)
        self._note_heard(frames, bool(run), self._receiver.locked)
        if self.adaptation and self._frames_out_of_sync >= _NEW_LINE_FRAMES:
            (self.adaptation.ask if self.in_sync else self.adaptation.lose_line)()
        self._frames_out_of_sync = 0 if self.in_sync else self._frames_out_of_sync + frames
        kinds = b"".join([heard.kinds.tobytes() for heard, *_ in parts])
        if self._lockstep:
            samples = np.concatenate([np.zeros(0, np.float32), *(heard.samples for heard, *_ in parts)])
        else:
            self._playout.margin_frames = TICK_FRAMES * (1 if self.low_latency else self.batch_ticks)
            samples = self._playout.pull(frames)
            kinds = kinds if kinds or self.in_sync else bytes([FrameKind.LOST]) * frames
        loans, rungs = b"".join([part.loans for part in parts]), b"".join([part.rungs for part in parts])
        gap_frames, self._gap_frames = self._gap_frames, 0
        idle_slots = self.data.counters.idle_slots_received - idle_before
        return iter([FramesPlayed(samples[:, None], gap_frames, kinds, loans, idle_slots, rungs)])

    def skip(self, frames: int) -> None:
        self._gap_frames += frames

    def reset(self, channel: int) -> None:
        self._transmitter.reset()
        self._receiver.reset()
        self._playout.silence()

    def _hear(self, line: bytes) -> list[_Part]:
        if not line:
            return []
        heard = self._receiver.process(line)
        self.data.count_unused(self._receiver.unused_slots)
        if not self._lockstep:
            self._playout.push(heard.samples, heard.kinds != _SPEECH)
        return [self._part(heard)]

    def _erase(self, missing: int) -> _Part:
        if self._lockstep:
            heard = self._receiver.erase(missing)
        else:  # whole frames are left out of a long gap, so that sync holds
            heard = self._receiver.erase(min(missing, _LONGEST_ERASURE_BYTES + missing % FRAME_BYTES))
            self._playout.push_concealed(heard.samples)
        return self._part(heard)

    def _part(self, heard: Heard) -> _Part:
        return _Part(heard, self._receiver.loans.tobytes(), self._receiver.rungs.tobytes())


def _verdict_on(verdicts: Bytes | None) -> bool | None:
    """Reduce the frames' verdicts to the one that a Transmitter takes for a whole block."""
    known = bytes([Verdict.DETECT]) if verdicts is None else verdicts.tobytes()
    return True if Verdict.SPEECH in known else None if Verdict.DETECT in known else False
