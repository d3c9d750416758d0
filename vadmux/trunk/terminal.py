"""One end of a duplex trunk: the talkers' detectors, the sender, the receiver and the data channel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from vadmux.codec.adpcm import LOST, SILENT
from vadmux.data.datalink import DataLink
from vadmux.data.scale import trunk_scale
from vadmux.errors import VadmuxError
from vadmux.link.session import Arrival
from vadmux.terminal import Played, Speech, Use
from vadmux.trunk.agreement import Agreement
from vadmux.trunk.align import Aligner, Periods, joined
from vadmux.trunk.base import SpeechSent, Trunk
from vadmux.trunk.counters import TrunkCounters, TrunkStats, TrunkUsage
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.lockstep import GapSplitter
from vadmux.trunk.pace import MOST_PERIODS, Pace
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.trunk.receiver import TrunkReceiver
from vadmux.trunk.sender import TrunkSender, TrunkSent
from vadmux.trunk.slots import TrunkSlots
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, PAYLOAD_BITS, Array, Bytes, Flags, Ints, Samples, Verdict
from vadmux.voice import VoiceSettings
from vadmux.wire.floor import floor_bits
from vadmux.wire.sync_errors import SyncErrorMeter

if TYPE_CHECKING:
    from vadmux.trunk.correction import TrunkCorrection

# In lockstep it plays this many periods behind, since a slip can leave the end of a period still to come.
SLACK_PERIODS = 1
# With no audio the coders are stopped, once they have had this long to be flushed.
_FLUSH_FRAMES = 2 * PERIOD_FRAMES
# A large trunk catches up in pieces of so many talkers' periods, so that a stall does not raise its memory.
_PIECE = 2048


def _uses_of(modes: Ints, vbd: Flags) -> Bytes:
    uses = np.select([modes == LOST, modes < 0, modes < SILENT], [Use.LOST, Use.FEWER_BITS, Use.SPEECH])
    uses[vbd.repeat(PERIOD_FRAMES, axis=0) & (modes != LOST)] = Use.VBD
    return uses.astype(np.uint8)


@dataclass(frozen=True)
class PeriodsSent(SpeechSent):
    """The periods that a trunk has just sent.

    `gated` has the audio, delayed by the look-ahead, and the gate's decisions. It is None while the coders
    are stopped.
    """

    periods: TrunkSent
    gated: tuple[Samples, Flags] | None

    def uses(self) -> Bytes:
        uses = _uses_of(self.periods.shares.modes, self.periods.admitted)
        uses[(self.periods.wanted & ~self.periods.granted).repeat(PERIOD_FRAMES, axis=0)] = Use.FROZEN_OUT
        return uses

    def frames_by_channel(self) -> Sequence[Array]:
        return [PERIOD_FRAMES * each.sum(axis=0) for each in (self.periods.wanted, self.periods.granted)]


@dataclass(frozen=True)
class PeriodsPlayed(Played):
    """The periods that a trunk has just played."""

    modes: Ints  # [frame, talker]
    trusted: Flags  # [period]: whether its assignment message arrived
    exempt: Flags  # [period, talker]

    def uses(self) -> Bytes:
        return _uses_of(self.modes, self.exempt)


class TrunkTerminal(Trunk):
    """One end of a trunk, which carries many talkers and a data channel on fewer bearers.

    If `gated` is given, it is used in place of the detector and gate that `voice` describes.
    """

    def __init__(
        self,
        plan: TrunkPlan,
        voice: VoiceSettings,
        dialler: bool,
        epoch: int,
        lockstep: bool = False,
        gated: GatedTalkers | None = None,
        sharing: Sharing = DEFAULT_SHARING,
        signalling: bool = False,
    ) -> None:
        if voice.bands != 2:
            raise VadmuxError("a trunk needs the two-band coder")
        data = DataLink(dialler, epoch, trunk_scale(plan.bearers), signalling)
        super().__init__(plan.talkers, data, voice.data_floor_kbps)
        self.plan, self.agreement, self.counters = plan, Agreement(plan, voice.fec), TrunkCounters(plan)
        self._correction: TrunkCorrection | None = None
        if voice.fec:
            from vadmux.trunk import correction  # only when wanted

            self._correction = correction.TrunkCorrection(plan, self.agreement.capabilities)
            plan, self.adaptation = self._correction.plan, self._correction.adaptation
        if gated is None:
            detector = voice.make_detector()
            gated = GatedTalkers(plan.talkers, detector, voice.gate_ms(detector), sharded=lockstep)
        self._gated, self._floor = gated, floor_bits(voice.data_floor_kbps)
        self._sender = TrunkSender(plan, lockstep, sharing, gated.delay_frames)
        self._receiver = TrunkReceiver(plan, lockstep)
        self._aligner = self._correction.aligner if self._correction else Aligner(plan)
        self._slots = TrunkSlots(plan, data, self._floor)
        self._pace = None if lockstep else Pace()
        self._sync_errors = SyncErrorMeter()
        self._gaps = GapSplitter(plan.period_bytes)
        self._frames_to_flush = self._gap_frames = self._periods_dropped = 0
        self.delay_frames = gated.delay_frames + sharing.max_wait_periods * PERIOD_FRAMES
        self.least_delay_frames = gated.delay_frames + PERIOD_FRAMES
        self.delay_samples = self._receiver.delay_samples
        if lockstep:
            self._aligner.process(bytes(SLACK_PERIODS * plan.period_bytes), most=0)
        else:
            self.longest_block = max(_PIECE // plan.talkers, 1) * PERIOD_FRAMES

    @property
    def problem(self) -> str | None:
        return self.agreement.problem

    @property
    def format(self) -> int:
        """The trunk format that it sends: 2 once the far end has said that it reads it, and else 1."""
        return self.agreement.capabilities.format

    @property
    def room(self) -> int:
        """How many talkers can be carried at once, beside the voice-band data and the parity being sent."""
        return self._sender.room

    @property
    def fallback(self) -> str | None:
        if not self.agreement.capabilities.refused:
            return super().fallback
        of_vbd = (
            "the far end reads only trunk format 1, so modems keep their bearers but not the full rate; "
            "upgrade it to carry faxes under load"
        )
        return "; ".join(filter(None, (super().fallback, of_vbd)))

    @property
    def sync_losses(self) -> int:
        return self.agreement.sync_losses

    @property
    def speech_frames(self) -> float:
        return self.counters.sums.speech_bits / PAYLOAD_BITS / self.plan.bearers

    @property
    def free_frames_heard(self) -> float:
        return self._slots.slots_read / self.plan.bearers

    @property
    def bit_error_rate(self) -> float:
        if self.adaptation:
            return self.adaptation.stats().error_rate or 0
        return self._sync_errors.error_rate

    @property
    def sizes(self) -> TrunkPlan:
        return self.plan

    def usage(self) -> TrunkUsage:
        return self.counters.usage(self.room)

    def share_by(self, sharing: Sharing) -> None:
        self._sender.share_by(sharing)
        self.delay_frames = self._gated.delay_frames + sharing.max_wait_periods * PERIOD_FRAMES

    def start_measuring(self) -> None:
        self.counters.start_measuring()

    def note_new_load(self) -> None:
        self.counters.note_new_load()

    def stats(self) -> TrunkStats:
        return self.counters.stats(self.agreement.messages_lost, self._periods_dropped, self.format)

    def transmit(self, frames: int, speech: Speech | None) -> PeriodsSent:
        periods = frames // PERIOD_FRAMES
        if self._correction:
            self._sender.make_room(self._correction.choose(periods))
        if live := self._speech_or_flushing(frames, speech):
            gated = self._gated.process(live.samples, live.verdicts)
            floor = max(self._floor, 1) if self.data.needs_floor else 0
            sent = self._sender.process(*gated, floor, live.samples, self.format)
        else:
            gated, sent = None, self._sender.silence(periods)
        self.counters.add(sent, speech.talkers if speech else 0, self._sender.overtaken)
        self._note_sent(frames)
        agreed = self.agreement.agreed
        self.agreement.now += periods
        if not agreed:
            self.agreement.capabilities.forget()
            return PeriodsSent(self.agreement.announcements * periods, sent, gated)
        self._slots.write(sent.lines, sent.shares.slots)
        self.agreement.capabilities.write(sent.lines, self._sender.turn)
        line = self._correction.encode(sent.lines) if self._correction else sent.lines.tobytes()
        return PeriodsSent(line, sent, gated)

    def receive(self, arrivals: Sequence[Arrival], frames: int) -> Iterator[PeriodsPlayed]:
        due = frames // PERIOD_FRAMES
        periods = self._align(arrivals) if self._pace else self._align_in_lockstep(arrivals, due)
        self._note_heard(frames, any(data for _, data, _ in arrivals), self.agreement.locked)
        if self._pace:
            gap, dropped, concealed = self._pace.settle(due, len(periods.trusted))
            self._gap_frames += gap * PERIOD_FRAMES
            if dropped or concealed:
                self._periods_dropped += int(periods.trusted[:dropped].sum())
                periods = joined([periods.part(slice(dropped, None)), self._aligner.lost(concealed)])
        if not self.agreement.agreed:
            self._receiver.noise[:] = 0
        return self._play(periods)

    def skip(self, frames: int) -> None:
        if self._pace:
            self._pace.skip(frames // PERIOD_FRAMES)

    def reset(self, channel: int) -> None:
        self.reset_sent(channel)
        self._receiver.reset(channel)

    def reset_sent(self, channel: int) -> None:
        self._gated.reset(channel)
        self._sender.reset(channel)

    def _speech_or_flushing(self, frames: int, speech: Speech | None) -> Speech | None:
        """The speech to encode. With none, it is silence until the coders are flushed, and then None."""
        self._frames_to_flush -= frames
        if speech:
            self._frames_to_flush = self._gated.delay_frames + _FLUSH_FRAMES
            return speech
        if self.counters.active_talkers or self._sender.holds_audio:
            self._frames_to_flush = max(self._frames_to_flush, _FLUSH_FRAMES)
        if self._frames_to_flush + frames <= 0:
            return None
        silence = np.zeros((frames * FRAME_SAMPLES, self.channels), np.float32)
        return Speech(silence, np.full((frames, self.channels), Verdict.BACKGROUND, np.uint8), talkers=0)

    def _align(self, arrivals: Sequence[Arrival]) -> Periods:
        if not arrivals:
            return self._aligner.lost(0)
        parts, run, size = [], [], self.plan.period_bytes
        for missing, data, _ in arrivals:
            # Whole periods are left out of a long gap, so that the next is where it is expected.
            whole = max(missing // size - 1, 0)
            run.append(bytes(missing - whole * size))
            if whole:
                parts += [self._take(b"".join(run)), self._aligner.lost(min(whole, MOST_PERIODS))]
                self.agreement.miss(whole)
                run = []
            run.append(data)
        return joined([*parts, self._take(b"".join(run))])

    def _align_in_lockstep(self, arrivals: Sequence[Arrival], due: int) -> Periods:
        parts = []
        for line, count, skipped in self._gaps.split(arrivals):
            parts.append(self._take(line, count))
            if skipped:
                parts.append(self._aligner.lost(skipped))
                self.agreement.miss(skipped)
        # Until the line's delay has passed, less arrives than is due.
        if (early := due - sum(len(part.trusted) for part in parts)) > 0:
            parts.insert(0, self._aligner.lost(early))
        return joined(parts)

    def _take(self, line: bytes, most: int | None = None) -> Periods:
        moves, periods = self._aligner.moves, self._aligner.process(line, most)
        trusted = periods.trusted.tobytes()
        announced = self.agreement.hear(line, trusted, self._aligner.moves - moves)
        if 1 in trusted:
            self._slots.read(periods)
            # One bearer's worth of frames is sample enough, so a large trunk pays no more.
            first_bytes = periods.lines[:, : PERIOD_FRAMES * FRAME_BYTES : FRAME_BYTES]
            self._sync_errors.count(first_bytes[periods.trusted].tobytes())
            self.agreement.capabilities.read(periods.lines, periods.fields, periods.trusted)
        if self._correction:
            self._correction.hear(periods, announced)
        return periods

    def _play(self, periods: Periods) -> Iterator[PeriodsPlayed]:
        most = self.longest_block // PERIOD_FRAMES
        for first in range(0, len(periods.trusted), most):
            piece = periods.part(slice(first, first + most))
            heard, gap_frames, self._gap_frames = self._receiver.process(piece), self._gap_frames, 0
            yield PeriodsPlayed(heard.samples, gap_frames, heard.modes, piece.trusted, piece.exempt)
