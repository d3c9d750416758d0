"""A simulated trunk: a terminal at each end, and the line between them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from random import Random
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from vadmux.config.trunk import LabTrunkOptions
from vadmux.lab.echo import Echo, EchoPath
from vadmux.lab.harness.data import DataChecker
from vadmux.lab.harness.echo import EchoProbe
from vadmux.lab.harness.latency import LATENCY_KEYS, DataPath, DataRecord, percentiles, round_trip_figures
from vadmux.lab.harness.line import DelayedLine
from vadmux.lab.harness.network import NetworkedLine, starting_at, total_delay_ms
from vadmux.lab.harness.pair import AnyLine, Crossing, TerminalPair
from vadmux.line import LineSettings
from vadmux.terminal import Speech
from vadmux.trunk.base import Trunk
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_MS, PERIOD_RATE, TrunkPlan
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.trunk.rate_modes import Shares
from vadmux.trunk.sender import TrunkSent
from vadmux.trunk.terminal import SLACK_PERIODS, PeriodsPlayed, PeriodsSent, TrunkTerminal
from vadmux.units import FRAME_MS, FRAME_SAMPLES, SAMPLE_RATE, Array, Figures, Flags, Ints, Samples
from vadmux.voice import VoiceSettings

AnyTrunk = TypeVar("AnyTrunk", bound=Trunk)

ENDS = ("tx", "rx")
# Acknowledgements are late by up to a step, so the figures err on the bad side.
_LONGEST_STEP, _MOST_STEP_FRAMES = 10, 10_000


class LineUse(NamedTuple):
    """How a line in format 3 was used. Each has a row for every 10 ms, and rates are those of its period."""

    talker_kbps: Array  # [row, talker]
    data_kbps: Array
    wire_kbps: Array
    allowed_kbps: Array
    circuit_kbps: Array
    queue_ms: Array
    data_backlog: Array  # user bytes that have been offered, and not yet delivered

    def split(self) -> dict[str, Array]:
        """The wire's rate as speech, data and overhead. Voice-band data counts as speech."""
        speech = self.talker_kbps.sum(axis=1)
        return {
            "line_speech_kbps": speech,
            "line_data_kbps": self.data_kbps,
            "line_overhead_kbps": self.wire_kbps - speech - self.data_kbps,
        }


class Carried(NamedTuple):
    """What one end sent, and what the other played meanwhile."""

    said: Samples  # [sample, talker], late by the look-ahead
    speech: Flags  # [frame, talker]: the gate's decisions
    sent: TrunkSent
    heard: Samples  # [sample, talker]
    modes: Ints  # [frame, talker], as heard
    trusted: Flags  # [period]: whether its assignment message arrived
    delivered: Array  # [period]: user bytes
    use: LineUse | None = None  # in format 3


class TrunkEnds(ABC, Generic[AnyTrunk, AnyLine]):
    """Two trunk terminals of any format on the harness, which carry blocks of speech.

    `gated` has the talkers of tx, and then those of rx if it has any. Their detectors outlast a restart.
    """

    pair: TerminalPair[AnyTrunk, AnyLine]
    # Each end's speech is played so many periods of 10 ms after it was sent, and so many samples more.
    lags: tuple[int, ...]
    filter_samples: int
    # The most frames in one step of the harness.
    _step: int

    def __init__(self, talkers: int, gated: Sequence[GatedTalkers], echo: Echo | None) -> None:
        self._gated = [*gated, GatedTalkers(talkers, None, (0, 0))][: len(ENDS)]
        self._talking_ends = len(gated)
        # With echo, what is heard is scored against the talkers alone.
        self._said_alone: list[list[Samples]] = [[] for _ in gated]
        self._echoes = [
            EchoProbe(EchoPath(echo, talkers, each.delay_frames), said.append)
            for each, said in zip(gated, self._said_alone, strict=True)
            if echo
        ]

    @property
    def terminals(self) -> list[AnyTrunk]:
        return self.pair.ends

    def restart(self, end: str) -> None:
        side = ENDS.index(end)
        self.pair.restart(side, self._terminal(side))

    def reset(self, channel: int, in_call: bool) -> None:
        """Forget a channel's call. A reset mutes a receiver briefly, so a new call's is left alone."""
        for terminal in self.terminals:
            (terminal.reset_sent if in_call else terminal.reset)(channel)
        for echo in self.pair.echoes.values():
            echo.reset(channel)

    def carry(self, *speech: Speech) -> list[Carried]:
        """Take whole periods from each end that has talkers. As many come out at the other."""
        frames = len(speech[0].samples) // FRAME_SAMPLES
        steps = []
        for first in range(0, frames, self._step):
            count = min(self._step, frames - first)
            steps.append(self._cross(count, [each.part(first, count) for each in speech]))
        carried = [_joined([step[side] for step in steps]) for side in range(len(speech))]
        for side, said in enumerate(self._said_alone):
            if said:
                carried[side] = carried[side]._replace(said=np.concatenate(said))
                said.clear()
        return carried

    @abstractmethod
    def start_measuring(self) -> None:
        """Leave what has gone before out of the figures."""

    @abstractmethod
    def figures(self, side: int) -> Figures:
        """The delay of one direction, and what its line, error correction and echo control did."""

    @abstractmethod
    def _cross(self, frames: int, speech: Sequence[Speech]) -> list[Crossing]:
        """Run one step, both ways."""

    @abstractmethod
    def _terminal(self, side: int) -> AnyTrunk:
        """An end that has just started."""


class SimulatedTrunk(TrunkEnds[TrunkTerminal, DelayedLine]):
    """A trunk on bearers. An end with talkers sends data too, from a writer who never stops.

    Only the round trip matters to the data's throughput. So the way back has all the delay, and the near
    end's speech stays aligned with its input. Jitter counts in full, as it would in a playout buffer.
    Outages count from `start_s`. `keyed` changes only the rate that is reported for an IP network.
    Latency is worked out for a steady source of `data_kbps`, in the place of that writer.
    """

    def __init__(
        self,
        plan: TrunkPlan,
        gated: Sequence[GatedTalkers],
        settings: LineSettings,
        data_floor_kbps: float = 0,
        start_s: float = 0,
        sharing: Sharing = DEFAULT_SHARING,
        fec: bool = False,
        echo: Echo | None = None,
        keyed: bool = False,
        data_kbps: float = LabTrunkOptions.data_kbps,
    ) -> None:
        super().__init__(plan.talkers, gated, echo)
        self._plan, self._voice = plan, VoiceSettings(data_floor_kbps=data_floor_kbps, fec=fec)
        self._sharing, self._epochs = sharing, Random(settings.seed)
        self._line_delay_ms = total_delay_ms(settings, fec)
        round_trip = math.ceil(2 * self._line_delay_ms * PERIOD_RATE / 1000)
        faults = starting_at(start_s, settings)
        lines = [
            DelayedLine(NetworkedLine(faults, side, plan.bearers, fec, keyed), periods * PERIOD_FRAMES)
            for side, periods in enumerate((0, round_trip))
        ]
        self._data_kbps, self._records = data_kbps, [DataRecord(PERIOD_MS) for _ in ENDS]
        self.lags = (SLACK_PERIODS, SLACK_PERIODS + round_trip)
        data = [
            DataChecker(Random(settings.seed + side).randbytes, first_service=1) for side in range(len(gated))
        ]
        self.pair = TerminalPair(
            [self._terminal(side) for side in range(len(ENDS))], lines, data, self._echoes
        )
        self.filter_samples = self.terminals[1].delay_samples
        for terminal, periods in zip(self.terminals, (round_trip, 0), strict=True):
            terminal.agreement.assume(periods)
        step_periods = min(max(_MOST_STEP_FRAMES // plan.line_frames, 1), _LONGEST_STEP)
        self._step = self.pair.longest_step(step_periods * PERIOD_FRAMES)

    def start_measuring(self) -> None:
        self._records = [DataRecord(PERIOD_MS) for _ in ENDS]
        for tally in self.pair.fec:
            tally.start()

    def figures(self, side: int) -> Figures:
        # A period is gathered before it is sent, and again before it is played.
        frames = self._gated[side].delay_frames + 2 * PERIOD_FRAMES
        at_the_ends_ms = frames * FRAME_MS + 1000 * self.filter_samples / SAMPLE_RATE
        return {
            **self.pair.figures(side),
            "delay_ms": at_the_ends_ms + self._line_delay_ms,
            **self._latency_figures(side),
            **round_trip_figures(self._data_path(side), self._data_path(1 - side)),
        }

    def _latency_figures(self, side: int) -> Figures:
        if not (bytes_per_slot := self._records[side].bytes_per_slot):
            return dict.fromkeys(LATENCY_KEYS)
        slots_per_period = self._data_kbps * PERIOD_MS / 8 / bytes_per_slot
        return percentiles(LATENCY_KEYS, self._data_path(side).steady_ms(slots_per_period))

    def _data_path(self, side: int) -> DataPath:
        return self._records[side].path(self._line_delay_ms, self.lags[side] * PERIOD_MS)

    def _cross(self, frames: int, speech: Sequence[Speech]) -> list[Crossing]:
        crossings = self.pair.step(frames, speech)
        for side, (record, crossing) in enumerate(zip(self._records, crossings, strict=True)):
            slots = [each.periods.shares.slots for each in crossing.sent if isinstance(each, PeriodsSent)]
            record.add(np.concatenate(slots), self.terminals[side].data, self.pair.data.get(side))
        return crossings

    def _terminal(self, side: int) -> TrunkTerminal:
        epoch = self._epochs.getrandbits(32)
        gated, sharing = self._gated[side], self._sharing if side < self._talking_ends else DEFAULT_SHARING
        return TrunkTerminal(
            self._plan, self._voice, not side, epoch, lockstep=True, gated=gated, sharing=sharing
        )


def _joined(steps: Sequence[Crossing]) -> Carried:
    def columns(rows: Sequence[Sequence[Array]]) -> list[Array]:
        return [np.concatenate(column) for column in zip(*rows, strict=True)]

    sent = [each for step in steps for each in step.sent if isinstance(each, PeriodsSent)]
    played = [each for step in steps for each in step.played if isinstance(each, PeriodsPlayed)]
    bytes_read = [len(step.data) for step in steps]
    said, speech = columns([each.gated for each in sent if each.gated])
    lines, wanted, granted = columns([each.periods[:3] for each in sent])
    shares = Shares(*columns([each.periods.shares for each in sent]))
    heard, modes, trusted = columns([(each.samples, each.modes, each.trusted) for each in played])
    periods = np.array([len(each.trusted) for each in played])
    delivered = (np.array(bytes_read) / periods).repeat(periods)
    periods_sent = TrunkSent(lines, wanted, granted, shares, *columns([each.periods[4:] for each in sent]))
    return Carried(said, speech, periods_sent, heard, modes, trusted, delivered)
