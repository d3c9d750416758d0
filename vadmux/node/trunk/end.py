"""One end of a live trunk, with no I/O.

It has no playout buffer: among many talkers there is never a pause to adjust one in. Periods are played as
they arrive, and the listeners' own buffers take up the line's jitter. This end's clock steps in only when
nothing arrives.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from vadmux.link.session import Arrival
from vadmux.node.line_end import LineEnd
from vadmux.trunk.align import Periods, joined
from vadmux.trunk.counters import TrunkCounters
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.receiver import TrunkHeard, TrunkReceiver
from vadmux.trunk.sender import TrunkSender, TrunkSent
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import CATCH_UP_TICKS, FRAME_SAMPLES, PAYLOAD_BITS, Bytes, Samples, Verdict
from vadmux.voice import VoiceSettings
from vadmux.wire.floor import floor_bits

_PATIENCE_PERIODS = 10
# What a node that was held up may still play, at once. Older periods would only add delay.
_MOST_PERIODS = CATCH_UP_TICKS + 5
# With no audio the coders are stopped, once they have had this long to come to rest.
_REST_FRAMES = 2 * PERIOD_FRAMES
# A large trunk catches up in pieces of so many talkers' periods, so that a stall does not raise its memory.
_PIECE = 2048


class TrunkEnd(LineEnd):
    def __init__(self, plan: TrunkPlan, voice: VoiceSettings, dialler: bool, epoch: int) -> None:
        self.plan, self.terminal = plan, TrunkTerminal(plan, dialler, epoch)
        self.counters = TrunkCounters(plan)
        self.piece_periods = max(_PIECE // plan.talkers, 1)
        super().__init__(self.terminal.data)
        detector = voice.make_detector()
        self._gated = GatedTalkers(plan.talkers, detector, voice.gate_ms(detector), sharded=False)
        self._sender, self._receiver = TrunkSender(plan, sharded=False), TrunkReceiver(plan, sharded=False)
        self._floor = floor_bits(voice.data_floor_kbps)
        self._frames_to_rest = self._periods_starved = self._periods_filled = 0
        self.periods_dropped = 0  # unplayed
        self.sent: TrunkSent | None = None

    @property
    def speech_frames(self) -> float:
        return self.counters.sums.speech_bits / PAYLOAD_BITS / self.plan.bearers

    @property
    def problem(self) -> str | None:
        return self.terminal.disagreement

    @property
    def sync_losses(self) -> int:
        return self.terminal.sync_losses + super().sync_losses

    def transmit(
        self, frames: int, samples: Samples | None, verdicts: Bytes | None, with_audio: int
    ) -> bytes:
        """Whole periods of [sample, talker], or None if nobody has audio. `with_audio` counts who does."""
        self._frames_to_rest -= frames
        if samples is not None:
            self._frames_to_rest = self._gated.delay_frames + _REST_FRAMES
        elif self.counters.active_talkers:
            self._frames_to_rest = max(self._frames_to_rest, _REST_FRAMES)
        if samples is None and self._frames_to_rest + frames > 0:
            samples = np.zeros((frames * FRAME_SAMPLES, self.plan.talkers), np.float32)
            verdicts = np.full((frames, self.plan.talkers), Verdict.BACKGROUND, np.uint8)
        if samples is None:
            self.sent = self._sender.silence(frames // PERIOD_FRAMES)
        else:
            floor = self._floor if self._floor and self.data.waiting else 0
            self.sent = self._sender.process(*self._gated.process(samples, verdicts), floor)
        self.counters.add(self.sent, with_audio)
        self._note_sent(frames)
        return self.terminal.send(self.sent.lines, self.sent.shares.slots)

    def receive(self, arrivals: Sequence[Arrival], frames: int) -> Iterator[TrunkHeard]:
        """Take what came in the last `frames`. The periods that it completes are decoded as they are read."""
        periods = self._align(arrivals) if arrivals else None
        self._note_heard(frames, bool(arrivals), self.terminal.locked)
        if periods is not None and len(periods.trusted):
            self._periods_starved = self._periods_filled = 0
        else:
            self._periods_starved += frames // PERIOD_FRAMES
            if self._periods_starved <= _PATIENCE_PERIODS:
                return iter(())
            self._periods_filled += frames // PERIOD_FRAMES
            periods = self.terminal.aligner.lost(frames // PERIOD_FRAMES)
        too_old = max(len(periods.trusted) - _MOST_PERIODS, 0)
        self.periods_dropped += too_old
        if not self.terminal.agreed:
            self._receiver.noise[:] = 0
        starts = range(too_old, len(periods.trusted), self.piece_periods)
        return (self._receiver.process(periods.part(slice(at, at + self.piece_periods))) for at in starts)

    def _align(self, arrivals: Sequence[Arrival]) -> Periods:
        parts, run, size = [], [], self.plan.period_bytes
        for missing, data in arrivals:
            # Whole periods are left out of a long gap, so that the next is where it is expected.
            whole = max(missing // size - 1, 0)
            run.append(bytes(missing - whole * size))
            if whole:
                unplayed = min(max(whole - self._periods_filled, 0), _MOST_PERIODS)
                parts += [self.terminal.receive(b"".join(run)), self.terminal.aligner.lost(unplayed)]
                self.terminal.words_lost += whole * self.terminal.locked
                run, self._periods_filled = [], 0
            run.append(data)
        return joined([*parts, self.terminal.receive(b"".join(run))])
