"""A simulated trunk in format 3: a terminal at each end, and a circuit each way with its true delay.

Each end plays a period a fixed time after it was sent. That time is what a full period takes on the circuit,
with the line's delay, jitter and reordering. Where parity or a queue may hold a period up, the playout buffer
has room to spare, and only as much of that room as was ever used counts toward the delay.
"""

import math
from collections.abc import Sequence
from functools import partial
from random import Random

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.lab.harness.circuit import CircuitLine, LinkTally
from vadmux.lab.harness.data import DataChecker, SteadySource
from vadmux.lab.harness.latency import LATENCY_KEYS, ROUND_TRIP_KEYS, DataPath, DataRecord, round_trip_figures
from vadmux.lab.harness.network import starting_at
from vadmux.lab.harness.pair import Crossing, TerminalPair
from vadmux.lab.trunk.line import Carried, LineUse, TrunkEnds
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.link.order import wait_for
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.events import PacketsSent
from vadmux.packet_trunk.link.association import longest_parity_wait_ms
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.packet_trunk.playout import FixedPlayout
from vadmux.packet_trunk.terminal import PacketTrunkTerminal, open_link
from vadmux.terminal import Sent, Speech
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.policy import DEFAULT_SHARING
from vadmux.units import FRAME_MS, SAMPLE_RATE, TICK_FRAMES, TICK_SAMPLES, Figures
from vadmux.voice import VoiceSettings

# Speech that a narrowed circuit holds up for longer than this is of no use in a conversation.
_LONGEST_QUEUE_MS = 300
# A period of several packets may need more of them than was planned, and overrun by their headers.
_SPLIT_OVERRUN = 0.06
_HANDSHAKE_ROUNDS = 100


class SimulatedPacketTrunk(TrunkEnds[PacketTrunkTerminal, CircuitLine]):
    """Two format 3 terminals on the harness, which carry blocks of whole periods.

    Outages and changes of rate count from `start_s`. The first handshake is over before the run begins, and
    any later one crosses the circuit.
    """

    def __init__(self, run: TrunkRun, gated: Sequence[GatedTalkers], start_s: float = 0) -> None:
        super().__init__(run.talkers, gated, run.echo())
        self._run, self._plans = run, run.packet_plans()
        plan, self._random, self._periods = self._plans[0], Random(run.seed), 0
        self._key = self._random.randbytes(32) if run.keyed else b""
        self._step, self._ticks = plan.period_frames, plan.period_frames // TICK_FRAMES
        # A period may be a byte longer than the mean, where the mean is not a whole number.
        byte_ms = max(each.medium.bits_per_byte / each.line_kbps for each in self._plans)
        is_split = any(each.has_several_packets for each in self._plans)
        overrun_ms = max(byte_ms, _SPLIT_OVERRUN * plan.period_ms * is_split)
        self._transit_ms = plan.period_ms + overrun_ms + run.delay_ms + run.jitter_ms + run.reorder_ms
        self._transit_periods = transit_periods = math.ceil(self._transit_ms / plan.period_ms)
        # What whole steps miss of data's latency. A byte waits half a period to be sent, and the far end
        # reads the circuit within a step.
        self._uncounted_ms = self._transit_ms - (transit_periods - 0.5) * plan.period_ms
        self._spare_periods = _spare_periods(run, plan.period_ms) + is_split
        self._delay_periods = transit_periods + self._spare_periods
        lead_s = (self._transit_ms - (transit_periods - 1) * plan.period_ms) / 1000
        # Until the ends have heard each other they send HELLOs, so they first idle for the line's delay.
        idle_periods = math.ceil(run.delay_ms / plan.period_ms)
        self._start_s = start_s + idle_periods * plan.period_ms / 1000
        faults = starting_at(self._start_s, run.line())
        lines = [
            CircuitLine(Circuit(each.medium, each.line_kbps, faults, side), partial(self._kbps, side), lead_s)
            for side, each in enumerate(self._plans)
        ]
        self._sources = [SteadySource(Random(run.seed + side), run.steady_kbps) for side in range(len(gated))]
        data = [DataChecker(each.read, first_service=1) for each in self._sources if run.sends_data]
        self._playouts: dict[int, FixedPlayout] = {}
        self.pair = TerminalPair([self._terminal(side) for side in range(2)], lines, data, self._echoes)
        _shake_hands(*self._links)
        for _ in range(idle_periods):
            self._idle()
        self._tallies = [LinkTally(*self._links), LinkTally(*self._links[::-1])]
        self._spare_used = [0, 0]
        self._records = [DataRecord(plan.period_ms) for _ in self._plans]
        self._uses: list[list[LineUse]] = [[] for _ in gated]
        # The measurements take a codec's delay as whole ticks of the line's, and what is left.
        codec_ticks, self.filter_samples = divmod(plan.codec.delay_samples, TICK_SAMPLES)
        self.lags = (self._delay_periods * self._ticks + codec_ticks,) * 2
        self._late = [
            (Delay(codec_ticks * TICK_FRAMES, run.talkers, np.int32), Delay(codec_ticks, 1, np.bool_))
            for _ in gated
        ]

    def restart(self, end: str) -> None:
        super().restart(end)
        self._tallies[0].follow(*self._links)
        self._tallies[1].follow(*self._links[::-1])

    def start_measuring(self) -> None:
        self._spare_used = [0, 0]
        self._records = [DataRecord(record.tick_ms) for record in self._records]
        for tally in self._tallies:
            tally.start()

    def carry(self, *speech: Speech) -> list[Carried]:
        carried = super().carry(*speech)
        for side, (each, (modes, trusted)) in enumerate(zip(carried, self._late, strict=True)):
            uses, self._uses[side] = self._uses[side], []
            carried[side] = each._replace(
                modes=modes.process(each.modes),
                trusted=trusted.process(each.trusted[:, None])[:, 0],
                use=LineUse(*(np.repeat(column, self._ticks, axis=0) for column in zip(*uses, strict=True))),
            )
        return carried

    def figures(self, side: int) -> Figures:
        plan = self._plans[side]
        at_the_ends_ms = (
            self._gated[side].delay_frames * FRAME_MS
            + plan.period_ms
            + 1000 * plan.codec.delay_samples / SAMPLE_RATE
        )
        delay_ms = at_the_ends_ms + self._transit_ms + self._spare_used[side] * plan.period_ms
        figures = self.pair.figures(side) | self._tallies[side].figures() | {"delay_ms": round(delay_ms, 1)}
        figures |= dict.fromkeys(LATENCY_KEYS + ROUND_TRIP_KEYS)
        if self._run.steady_kbps:
            figures |= self._records[side].latency_figures(self._uncounted_ms)
        if self._run.sends_data:
            figures |= round_trip_figures(self._data_path(side), self._data_path(1 - side))
        return figures

    def _data_path(self, side: int) -> DataPath:
        period_ms = self._plans[side].period_ms
        return self._records[side].path(self._transit_ms - period_ms, self._transit_periods * period_ms)

    @property
    def _links(self) -> list[PacketLink]:
        return [terminal.link for terminal in self.terminals]

    def _kbps(self, side: int, now: float) -> float:
        return self._run.circuit_kbps(self._plans[0].line_kbps, now - self._start_s)[side]

    def _idle(self) -> None:
        self._periods += 1
        for side in range(2):
            self.pair.receive(side, self._step, play=False)
        for side in range(2):
            self.pair.transmit(side, self._step)

    def _cross(self, frames: int, speech: Sequence[Speech]) -> list[Crossing]:
        """One period. It is played before it is spoken, since an echo may come back within it."""
        pair, talking = self.pair, range(len(speech))
        played = [pair.receive(side, frames, play=side in talking) for side in range(2)]
        self._periods += 1
        crossings = []
        for side in talking:
            delivered, step = pair.read_data(side), pair.longest_step(frames)
            self._sources[side].advance(frames)
            pair.write_data(side)
            sent = []
            for first in range(0, frames, step):
                count = min(step, frames - first)
                sent += pair.say(side, speech[side].part(first, count))
            assert isinstance(sent[-1], PacketsSent)
            self._note_use(side, sent[-1])
            self._note_data(side, sent[-1], self._sources[side].waiting)
            crossings.append(Crossing(sent, played[side], delivered))
        if len(speech) < 2:
            self._note_data(1, pair.transmit(1, frames)[-1])
        return crossings

    def _note_data(self, side: int, sent: Sent, unwritten: float = 0) -> None:
        if self.pair.data and isinstance(sent, PacketsSent):
            slots = sent.periods.shares.slots.sum(keepdims=True)
            self._records[side].add(slots, self.terminals[side].data, self.pair.data.get(side), unwritten)

    def _note_use(self, side: int, sent: PacketsSent) -> None:
        plan, link, line = self._plans[side], self.terminals[side].link, self.pair.lines[side]
        kbps_per_byte, checker = 8 / plan.period_ms, self.pair.data.get(side)
        # What an end codes while it has nobody to send to takes none of the line.
        sending = link.is_sending
        backlog = self._sources[side].waiting + checker.bytes_under_way if checker else 0
        backlog += (self._run.steady_kbps or 0) * self._uncounted_ms / 8
        self._uses[side].append(
            LineUse(
                talker_kbps=sent.packet_bytes[0] * kbps_per_byte * sending,
                data_kbps=sent.data_bytes[0] * kbps_per_byte,
                wire_kbps=sent.wire_bytes[0] * plan.medium.bits_per_byte / plan.period_ms,
                allowed_kbps=np.array(round(plan.medium.kbps(link.rate.rate), 6)),
                circuit_kbps=np.array(line.circuit.kbps),
                queue_ms=np.array(1000 * line.queue_s),
                data_backlog=np.array(backlog),
            )
        )
        used = self._spare_periods - self._playouts[1 - side].take_least_spare()
        self._spare_used[side] = max(self._spare_used[side], used)

    def _terminal(self, side: int) -> PacketTrunkTerminal:
        run, plan, talks = self._run, self._plans[side], side < self._talking_ends
        self._playouts[side] = FixedPlayout(self._delay_periods, self._periods)
        return PacketTrunkTerminal(
            plan,
            open_link(plan, not side, self._key, fec=run.fec, random_bytes=self._random.randbytes),
            VoiceSettings("always"),
            self._random.getrandbits(32),
            run.data_floor_kbps if talks else 0,
            run.sharing() if talks else DEFAULT_SHARING,
            gated=self._gated[side],
            playout=self._playouts[side],
            first_period=self._periods,
        )


def _spare_periods(run: TrunkRun, period_ms: int) -> int:
    """The playout buffer's room for periods that wait behind a gap, or in the circuit's queue."""
    waits_ms = (
        longest_parity_wait_ms(period_ms) * run.sends_parity,
        1000 * wait_for(run.reorder_ms / 1000) * bool(run.reorder_ms),
        _LONGEST_QUEUE_MS * bool(run.rate_changes),
    )
    return sum(math.ceil(each / period_ms) for each in waits_ms)


def _shake_hands(dialler: PacketLink, answerer: PacketLink) -> None:
    """Hand each link the other's HELLOs at once, in the time before the run."""
    for now in np.arange(-_HANDSHAKE_ROUNDS, 0).tolist():
        for sender, receiver in (dialler, answerer), (answerer, dialler):
            sender.open_period(0)
            for hello, _ in sender.outbox:
                receiver.receive(hello, None, now)
            sender.outbox.clear()
        if dialler.association and answerer.association:
            return
