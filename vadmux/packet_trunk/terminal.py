"""One end of a trunk in format 3, which shares a line of any rate among those who speak."""

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from vadmux.codec.base import packet_bytes
from vadmux.data.datalink import DataLink
from vadmux.data.scale import trunk_scale
from vadmux.errors import VadmuxError, setting
from vadmux.link.session import Arrival
from vadmux.packet_trunk.events import (
    PacketsPlayed,
    PacketsSent,
    as_played,
    data_sizes,
    in_ticks,
    packet_sizes,
)
from vadmux.packet_trunk.gathering import PeriodGatherer
from vadmux.packet_trunk.link.hello import Terms
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.packet_trunk.message import MalformedMessage, slots_in
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.playout import FarPeriod, LivePlayout, PeriodAssembler, PeriodPlayout, PlayoutStep
from vadmux.packet_trunk.receiver import PacketReceiver
from vadmux.packet_trunk.sender import GatedPeriod, LinkRoom, PacketSender, PeriodShared
from vadmux.packet_trunk.stats import ByteCounts, PacketTrunkStats
from vadmux.packet_trunk.vbd import why_vbd_fails
from vadmux.terminal import LineStats, Speech
from vadmux.trunk.base import Trunk
from vadmux.trunk.counters import TrunkCounters, TrunkUsage
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.units import FRAME_RATE, LINE_RATE, TICK_FRAMES, Flags, Samples
from vadmux.voice import VoiceSettings
from vadmux.wire.fec.level import FecStats

FORMAT = 3
# Under this share of the line's rate, the circuit is said to have narrowed.
_NARROWED = 0.9
# A narrowed circuit is probed only while there is speech, or was this recently.
_PROBE_FRAMES = 3 * FRAME_RATE
# With so many talkers, a node takes two ticks at a time, which saves CPU for a little delay.
_MANY_TALKERS = 64


def open_link(
    plan: PacketPlan,
    dialler: bool,
    key: bytes = b"",
    encrypt: bool = False,
    fec: bool = False,
    random_bytes: Callable[[int], bytes] = secrets.token_bytes,
) -> PacketLink:
    """The link that a terminal with this plan is handed."""
    terms = Terms(plan.talkers, plan.codec.name, plan.period_ms, encrypt)
    return PacketLink(
        plan.medium, plan.line_kbps, terms, dialler, plan.least_message_bytes, key, fec, random_bytes
    )


class PacketTrunkTerminal(Trunk):
    """One end of a trunk in format 3.

    What it sends is whole datagrams, or the frames of a stream, and it takes what arrives just as it came.
    `gated` takes the place of the detector and gate that `voice` describes. The lab gives it a `playout` with
    a fixed delay, and after a restart the `first_period` on the clock that both ends share.
    """

    def __init__(
        self,
        plan: PacketPlan,
        link: PacketLink,
        voice: VoiceSettings,
        epoch: int,
        data_floor_kbps: float = 0,
        sharing: Sharing = DEFAULT_SHARING,
        signalling: bool = False,
        gated: GatedTalkers | None = None,
        playout: PeriodPlayout | None = None,
        first_period: int = 0,
    ) -> None:
        if voice.bands != 2:
            raise VadmuxError("a trunk needs the two-band coder")
        if not 0 <= data_floor_kbps <= plan.line_kbps:
            raise VadmuxError(
                f"{setting('data_floor_kbps')} must be between 0 and the line's {plan.line_kbps:g}, "
                f"not {data_floor_kbps:g}"
            )
        data = DataLink(
            link.dialler, epoch, trunk_scale(math.ceil(1000 * plan.line_kbps / LINE_RATE)), signalling
        )
        data.sends_idle_fill = False
        super().__init__(plan.talkers, data, data_floor_kbps)
        self.plan, self.link, self.counters = plan, link, TrunkCounters(plan)
        if gated is None:
            detector = voice.make_detector()
            gated = GatedTalkers(plan.talkers, detector, voice.gate_ms(detector), sharded=False)
        self._gated, self._gatherer = gated, PeriodGatherer(plan.talkers, plan.period_frames)
        # Only a live trunk has a concentrator, so the lab's comfort noise depends on nothing but the channel.
        is_live = playout is None
        self._sender = PacketSender(plan, data, data_floor_kbps, sharing, gated.delay_frames, is_live)
        self._receiver = PacketReceiver(plan.codec, plan.talkers, plan.period_ms, is_live)
        self._assembler, self._playout = PeriodAssembler(), playout or LivePlayout()
        self._bytes = ByteCounts(plan.talkers, plan.period_ms, plan.medium.bits_per_byte)
        self._period, self._frames_heard = first_period, first_period * plan.period_frames
        self._frames_to_flush = self._frames_to_probe = self._gap_frames = 0
        self._periods_lost = self._ticks_dropped = 0
        self._speech_frames = self._free_frames_heard = 0.0
        self.delay_frames = gated.delay_frames + (1 + self._sender.most_lag) * plan.period_frames
        self.least_delay_frames = gated.delay_frames + plan.period_frames
        self.delay_samples = plan.codec.delay_samples
        self.longest_block = plan.period_frames
        self.batch_ticks = 2 if plan.talkers >= _MANY_TALKERS else 1
        self._nothing_sent = self._describe([], [], [])

    @property
    def problem(self) -> str | None:
        return self.link.problem

    @property
    def narrowed(self) -> bool:
        """Whether it sends well under the line's rate, because the circuit does not carry that."""
        return self.link.rate.rate < _NARROWED * self.link.rate.ceiling

    @property
    def sync_losses(self) -> int:
        """Each frame is found by itself, so there is no alignment to lose."""
        return 0

    @property
    def speech_frames(self) -> float:
        return self._speech_frames

    @property
    def free_frames_heard(self) -> float:
        return self._free_frames_heard

    @property
    def bit_error_rate(self) -> float:
        return self.link.errors.error_rate or 0

    @property
    def round_trip_s(self) -> float | None:
        return self.link.round_trip_s

    @property
    def sizes(self) -> PacketPlan:
        return self.plan

    def usage(self) -> TrunkUsage:
        return self.counters.usage(self._sender.room)

    def share_by(self, sharing: Sharing) -> None:
        overtaken = self._sender.allocator.overtaken
        self._sender.share_by(sharing)
        self._sender.allocator.overtaken = overtaken
        self.delay_frames = self._gated.delay_frames + (1 + self._sender.most_lag) * self.plan.period_frames

    def set_line_kbps(self, line_kbps: float) -> None:
        """Change the ceiling on what it sends. The period stays as it is."""
        self.plan = self.plan.at_rate(line_kbps)
        self.link.rate.set_ceiling(self.plan.medium.byte_rate(line_kbps))

    def stats(self) -> PacketTrunkStats:
        plan, rate = self.plan, self.link.rate
        return PacketTrunkStats(
            **vars(self.counters.stats(self._periods_lost, self._ticks_dropped, FORMAT)),
            codec=plan.codec.name,
            transport=plan.medium.transport,
            period_ms=plan.period_ms,
            line_kbps=plan.line_kbps,
            allowed_kbps=plan.medium.kbps(rate.rate),
            narrowed=self.narrowed,
            queue_s=rate.queue_s,
            far_loss=rate.recent_loss,
            bytes_sent=self._bytes.bytes_sent(),
            recent_kbps=self._bytes.recent_kbps(),
            talker_kbps=self._bytes.talker_kbps(),
            digits_sent=self._sender.dtmf.digits_sent,
            digits_received=self._receiver.dtmf.digits_received,
        )

    def line_stats(self) -> LineStats:
        link, stats = self.link, super().line_stats()
        if not link.fec:
            return stats
        fec = FecStats(
            far_end="corrects" if link.connected else "unknown",
            error_rate=link.errors.error_rate,
            strength_sent=link.overheads.fec_level,
            strength_received=link.errors.far_level,
            parity_share=self._bytes.parity_share(),
            bits_corrected=link.errors.bits_corrected,
            words_failed=link.errors.packets_damaged,
        )
        return replace(stats, fec=fec)

    def start_measuring(self) -> None:
        self.counters.start_measuring()

    def note_new_load(self) -> None:
        self.counters.note_new_load()

    def transmit(self, frames: int, speech: Speech | None) -> PacketsSent:
        """Nothing is sent until a period is whole, so most ticks send nothing."""
        self._note_sent(frames)
        shared, gated, wire_bytes = [], [], []
        for period in self._gatherer.add(frames, speech):
            before = self.link.wire_bytes
            gated.append(self._gate(period))
            shared.append(self._send_period(gated[-1]))
            wire_bytes.append(self.link.wire_bytes - before)
        if not shared:
            return self._nothing_sent
        sent = self._describe(shared, gated, wire_bytes)
        overtaken = self._sender.allocator.overtaken * self.plan.period_frames // TICK_FRAMES
        self.counters.add(sent.periods, speech.talkers if speech else 0, overtaken)
        self._bytes.add(sent, self.link.parity_bytes)
        self._speech_frames += int(sent.packet_bytes.sum()) * FRAME_RATE / self.link.rate.ceiling
        return sent

    def receive(self, arrivals: Sequence[Arrival], frames: int) -> Iterator[PacketsPlayed]:
        link = self.link
        self._frames_heard += frames
        now = self._frames_heard / FRAME_RATE
        was_connected = link.connected
        for arrival in arrivals:
            link.receive(arrival.data, arrival.source, now)
        arrived = self._take_messages(now)
        self._note_heard(frames, bool(arrivals), link.connected)
        if not link.connected:
            self._receiver.fall_silent()
        elif not was_connected:
            # The far end has most likely fallen silent too.
            self._sender.noise.repeat_all()
        return self._play(self._playout.schedule(arrived, frames, self._receiver.period_ms, link.wait_s))

    def skip(self, frames: int) -> None:
        self._period += self._gatherer.skip(frames)
        self._frames_heard += frames
        self._playout.skip(frames)

    def reset(self, channel: int) -> None:
        self.reset_sent(channel)
        self._receiver.reset(channel)

    def reset_sent(self, channel: int) -> None:
        for bank in self._gatherer, self._gated, self._sender:
            bank.reset(channel)

    def _gate(self, speech: Speech | None) -> GatedPeriod | None:
        """With no audio, silence is gated until all that is under way has been sent, and then nothing is."""
        period_frames = self.plan.period_frames
        if speech or self.counters.active_talkers or self._sender.holds_audio:
            self._frames_to_flush = self._gated.delay_frames + 2 * period_frames
        elif self._frames_to_flush <= 0:
            return None
        self._frames_to_flush -= period_frames
        speech = speech or self._gatherer.silence()
        return GatedPeriod(speech.samples, *self._gated.process(speech.samples, speech.verdicts))

    def _send_period(self, gated: GatedPeriod | None) -> PeriodShared:
        link = self.link
        room = link.open_period(self._period, self.backlog_bytes)
        probing = self.narrowed and self._frames_to_probe > 0 and not link.rate.congested
        shared = self._sender.process(gated, LinkRoom(room, link.steady_room, link.is_sending, probing))
        if room.total > 0:
            for message in self.plan.messages.write(shared.contents, room.usual):
                link.send(message)
        self._period += 1
        self._frames_to_probe -= self.plan.period_frames
        if shared.contents.packets:
            self._frames_to_probe = _PROBE_FRAMES
        return shared

    def _describe(
        self, shared: Sequence[PeriodShared], gated: Sequence[GatedPeriod | None], wire_bytes: Sequence[int]
    ) -> PacketsSent:
        plan, datagrams = self.plan, tuple(self.link.outbox)
        self.link.outbox.clear()
        sizes, audio = packet_sizes(shared, plan.talkers), list(filter(None, gated))
        said: tuple[Samples, Flags] | None = None
        if len(audio) == 1 == len(gated):
            said = audio[0].audio, audio[0].speech
        elif audio and len(audio) == len(gated):
            said = (
                np.concatenate([each.audio for each in audio]),
                np.concatenate([each.speech for each in audio]),
            )
        good_bytes = packet_bytes(plan.codec.good_kbps, plan.period_ms)
        return PacketsSent(
            b"".join(data for data, _ in datagrams),
            in_ticks(shared, sizes, plan.period_frames // TICK_FRAMES, good_bytes),
            said,
            sizes,
            data_sizes(shared),
            np.array(wire_bytes, np.int32),
            datagrams=datagrams,
            vbd_failures=self._vbd_failures(shared[-1]) if shared else {},
        )

    def _vbd_failures(self, period: PeriodShared) -> dict[int, str]:
        if not (denied := np.flatnonzero(period.vbd & ~period.admitted).tolist()):
            return {}
        allowed_kbps = self.plan.medium.kbps(self.link.rate.rate)
        return dict.fromkeys(denied, why_vbd_fails(self.plan, self._sender.admitted_vbd, allowed_kbps))

    def _take_messages(self, now: float) -> list[FarPeriod]:
        """Data is passed on at once. Speech is gathered into periods."""
        arrived: list[FarPeriod] = []
        for delivery in self.link.release(now):
            try:
                part = self.plan.messages.read(delivery.message)
            except MalformedMessage:
                continue
            if delivery.period_ms != self._receiver.period_ms:
                self._receiver.use_period(delivery.period_ms)
                arrived, self._assembler = [], PeriodAssembler()
            if part.slots:
                self.data.accept(part.slots)
            if part.had_idle_slots:
                # The far end's rate is not known, so half of this end's stands for what it left idle.
                self.data.count_unused(max(slots_in(int(self.link.rate.rate * delivery.period_ms / 2000)), 1))
            arrived += self._assembler.add(delivery, part)
        return arrived

    def _play(self, schedule: PlayoutStep) -> Iterator[PacketsPlayed]:
        receiver = self._receiver
        ticks = receiver.period_ms // 10
        good_bytes = packet_bytes(self.plan.codec.good_kbps, receiver.period_ms)
        self._gap_frames += schedule.gap_frames
        self._ticks_dropped += len(schedule.dropped) * ticks
        for period in schedule.dropped:
            receiver.take_control(period)
        for due in schedule.periods:
            heard, gap_frames, self._gap_frames = receiver.play(due), self._gap_frames, 0
            self._periods_lost += not heard.whole and self.in_sync
            speech_frames = int(heard.packet_bytes.sum()) * FRAME_RATE / self.link.rate.ceiling
            self._free_frames_heard += max(ticks * TICK_FRAMES - speech_frames, 0)
            yield as_played(heard, gap_frames, ticks, good_bytes)
