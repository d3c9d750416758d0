"""A simulated trunk: a terminal at each end, the line between them, and data from writers who never stop.

Only the round trip matters to the data. So the way back has all the delay, and the near end's speech stays
aligned with its input. Jitter counts in full, as it would in a playout buffer.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np

from vadmux.data.datalink import DataLink
from vadmux.data.streams import Stream
from vadmux.errors import VadmuxError
from vadmux.lab.echo import Echo, EchoingEnd
from vadmux.lab.network import NetworkedLine, total_delay_ms
from vadmux.lab.parity import FecTally
from vadmux.line import LineSettings
from vadmux.link.session import Arrival
from vadmux.terminal import Speech
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_RATE, TrunkPlan
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.trunk.rate_modes import Shares
from vadmux.trunk.sender import TrunkSent
from vadmux.trunk.terminal import SLACK_PERIODS, PeriodsPlayed, PeriodsSent, TrunkTerminal
from vadmux.units import FRAME_SAMPLES, Array, Flags, Ints, Samples
from vadmux.voice import VoiceSettings

ENDS = ("tx", "rx")
# Acknowledgements are late by up to a step, which never flatters the figures.
_LONGEST_STEP, _MOST_STEP_FRAMES = 10, 10_000


class Carried(NamedTuple):
    """What one end sent, and what the other played meanwhile."""

    said: Samples  # [sample, talker], late by the look-ahead
    speech: Flags  # [frame, talker]: the gate's word on it
    sent: TrunkSent
    heard: Samples  # [sample, talker]
    modes: Ints  # [frame, talker], as heard
    trusted: Flags  # [period]
    delivered: Array  # [period]: user bytes


class _Direction:
    def __init__(self, line: NetworkedLine, delay_bytes: int) -> None:
        self.line = line
        self._position, self._delay_bytes = 0, delay_bytes
        self._delayed = bytearray(delay_bytes)

    def carry(self, data: bytes) -> Arrival:
        """What arrives meanwhile, with zeros for what an outage took."""
        for position, run in (*self.line.carry(data), (self.line.position, b"")):
            self._delayed += bytes(position - self._position) + run
            self._position = position + len(run)
        arrived = bytes(self._delayed[: max(len(self._delayed) - self._delay_bytes, 0)])
        del self._delayed[: len(arrived)]
        return Arrival(0, arrived)


class _CheckedData:
    """Seeded random bytes on one connection. After a restart it opens another."""

    def __init__(self, seed: int) -> None:
        self._random = Random(seed)
        self._writer: Stream | None = None
        self._reader: Stream | None = None
        self._under_way: dict[int, bytearray] = {}
        self._service = 0
        # What has been read of a connection whose writer has yet to hear from the reader.
        self._unanswered = bytearray()

    def forget_writer(self) -> None:
        self._writer = None

    def write(self, sender: DataLink) -> None:
        if not self._writer or self._writer.was_reset:
            # The service's number tells the reader which connection it has.
            self._service += 1
            self._writer, self._under_way[self._service] = sender.open(self._service), bytearray()
        data = self._random.randbytes(self._writer.room)
        self._writer.write(data)
        self._under_way[self._service] += data

    def read(self, receiver: DataLink) -> int:
        if opened := receiver.next_opened():
            if self._reader and self._reader.service == opened.service:
                # The reader restarted before the writer had met it, so it gets all from the start.
                self._under_way[opened.service][:0] = self._unanswered
            self._reader, self._unanswered = opened, bytearray()
            self._under_way = {key: rest for key, rest in self._under_way.items() if key >= opened.service}
        if not (self._reader and (data := self._reader.read())):
            return 0
        expected = self._under_way[self._reader.service]
        if not expected.startswith(data):
            raise VadmuxError("a damaged packet passed its CRC, a 1 in 4 billion chance; try another seed")
        del expected[: len(data)]
        if not (self._writer and self._writer.bytes_acknowledged):
            self._unanswered += data
        return len(data)


class SimulatedTrunk:
    """`gated` has the talkers of tx, and then those of rx if it has any. An end with talkers sends data too.

    Outages count from `start_s`. The talkers' detectors outlast a restart.
    """

    def __init__(
        self,
        plan: TrunkPlan,
        gated: Sequence[GatedTalkers],
        settings: LineSettings,
        data_floor_kbps: int = 0,
        start_s: float = 0,
        sharing: Sharing = DEFAULT_SHARING,
        fec: bool = False,
        echo: Echo | None = None,
    ) -> None:
        self._plan, self._voice = plan, VoiceSettings(data_floor_kbps=data_floor_kbps, fec=fec)
        self._sharing = sharing
        self._gated = [*gated, GatedTalkers(plan.talkers, None, (0, 0))][: len(ENDS)]
        self._epochs = Random(settings.seed)
        outages = tuple((start_s + at, seconds) for at, seconds in settings.outages)
        self.delay_ms = total_delay_ms(settings, fec)
        round_trip = math.ceil(2 * self.delay_ms * PERIOD_RATE / 1000)
        self.directions = [
            _Direction(
                NetworkedLine(replace(settings, outages=outages), side, plan.bearers, fec),
                delay * plan.period_bytes,
            )
            for side, delay in enumerate((0, round_trip))
        ]
        # How many periods after it was sent each end's speech is played.
        self.lags = (SLACK_PERIODS, SLACK_PERIODS + round_trip)
        self._data = [_CheckedData(settings.seed + side) for side in range(len(gated))]
        self._step = min(max(_MOST_STEP_FRAMES // plan.line_frames, 1), _LONGEST_STEP) * PERIOD_FRAMES
        self.echoes = [EchoingEnd(echo, plan.talkers, each.delay_frames) for each in gated] if echo else []
        self._step = min([self._step, *(end.step_frames for end in self.echoes)])
        self.terminals = [self._terminal(side) for side in range(len(ENDS))]
        for terminal, periods in zip(self.terminals, (round_trip, 0), strict=True):
            terminal.agreement.assume(periods)
        self.fec = [FecTally(*self.terminals), FecTally(*self.terminals[::-1])]

    def restart(self, end: str) -> None:
        self.terminals[side := ENDS.index(end)] = self._terminal(ENDS.index(end))
        self.fec[0].follow(*self.terminals)
        self.fec[1].follow(*self.terminals[::-1])
        if side < len(self._data):
            self._data[side].forget_writer()

    def reset(self, channel: int, in_call: bool) -> None:
        """A receiver that is reset is mute for a moment, so it is left if a new call is there already."""
        for terminal in self.terminals:
            (terminal.reset_sent if in_call else terminal.reset)(channel)
        for end in self.echoes:
            end.reset(channel)

    def carry(self, *speech: Speech) -> list[Carried]:
        """Take whole periods from each end that has talkers. As many come out at the other."""
        frames = len(speech[0].samples) // FRAME_SAMPLES
        steps: list[list[tuple[PeriodsSent, PeriodsPlayed, int]]] = [[] for _ in speech]
        for first in range(0, frames, self._step):
            count = min(self._step, frames - first)
            for side, (sender, receiver) in enumerate((self.terminals, self.terminals[::-1])):
                talks = side < len(speech)
                if talks:
                    self._data[side].write(sender.data)
                sent = self._transmit(side, count, speech[side].part(first, count) if talks else None)
                played = receiver.receive([self.directions[side].carry(sent.line)], count)
                if talks:
                    steps[side].append((sent, next(played), self._data[side].read(receiver.data)))
            for end, heard in zip(self.echoes, steps[::-1], strict=False):
                end.hear(heard[-1][1].samples)
        return [_joined(*zip(*each, strict=True)) for each in steps]

    def _transmit(self, side: int, frames: int, speech: Speech | None) -> PeriodsSent:
        if not (speech and self.echoes):
            return self.terminals[side].transmit(frames, speech)
        speech, own = self.echoes[side].speak(speech)
        sent = self.terminals[side].transmit(frames, speech)
        # What is heard is scored against the talker alone.
        return replace(sent, gated=sent.gated and (own, sent.gated[1]))

    def _terminal(self, side: int) -> TrunkTerminal:
        epoch = self._epochs.getrandbits(32)
        gated, sharing = self._gated[side], self._sharing if side < len(self._data) else DEFAULT_SHARING
        return TrunkTerminal(
            self._plan, self._voice, not side, epoch, lockstep=True, gated=gated, sharing=sharing
        )


def _joined(
    sent: Sequence[PeriodsSent], played: Sequence[PeriodsPlayed], bytes_read: Sequence[int]
) -> Carried:
    def columns(rows: Sequence[Sequence[Array]]) -> list[Array]:
        return [np.concatenate(column) for column in zip(*rows, strict=True)]

    said, speech = columns([each.gated for each in sent if each.gated])
    lines, wanted, granted = columns([each.periods[:3] for each in sent])
    shares = Shares(*columns([each.periods.shares for each in sent]))
    heard, modes, trusted = columns([(each.samples, each.modes, each.trusted) for each in played])
    periods = np.array([len(each.trusted) for each in played])
    delivered = (np.array(bytes_read) / periods).repeat(periods)
    periods_sent = TrunkSent(lines, wanted, granted, shares, *columns([each.periods[4:] for each in sent]))
    return Carried(said, speech, periods_sent, heard, modes, trusted, delivered)
