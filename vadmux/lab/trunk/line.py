"""A simulated trunk: a terminal at each end, the line between them, and data from writers who never stop.

Only the round trip matters to the data's throughput. So the way back has all the delay, and the near
end's speech stays aligned with its input. Jitter counts in full, as it would in a playout buffer.
"""

import math
from collections.abc import Sequence
from random import Random
from typing import NamedTuple

import numpy as np

from vadmux.lab.echo import Echo, EchoPath
from vadmux.lab.harness.data import DataChecker
from vadmux.lab.harness.echo import EchoProbe
from vadmux.lab.harness.line import DelayedLine
from vadmux.lab.harness.network import NetworkedLine, starting_at, total_delay_ms
from vadmux.lab.harness.pair import Crossing, TerminalPair
from vadmux.line import LineSettings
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
# Acknowledgements are late by up to a step, so the figures err on the bad side.
_LONGEST_STEP, _MOST_STEP_FRAMES = 10, 10_000


class Carried(NamedTuple):
    """What one end sent, and what the other played meanwhile."""

    said: Samples  # [sample, talker], late by the look-ahead
    speech: Flags  # [frame, talker]: the gate's decisions
    sent: TrunkSent
    heard: Samples  # [sample, talker]
    modes: Ints  # [frame, talker], as heard
    trusted: Flags  # [period]: whether its assignment message arrived
    delivered: Array  # [period]: user bytes


class SimulatedTrunk:
    """Two trunk terminals on the harness, which carry blocks of speech.

    `gated` has the talkers of tx, and then those of rx if it has any. An end with talkers sends data too.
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
        self.delay_ms = total_delay_ms(settings, fec)
        round_trip = math.ceil(2 * self.delay_ms * PERIOD_RATE / 1000)
        faults = starting_at(start_s, settings)
        lines = [
            DelayedLine(NetworkedLine(faults, side, plan.bearers, fec), periods * PERIOD_FRAMES)
            for side, periods in enumerate((0, round_trip))
        ]
        # How many periods after it was sent each end's speech is played.
        self.lags = (SLACK_PERIODS, SLACK_PERIODS + round_trip)
        self._talking_ends = len(gated)
        data = [
            DataChecker(Random(settings.seed + side).randbytes, first_service=1) for side in range(len(gated))
        ]
        # With echo, what is heard is scored against the talkers alone.
        self._said_alone: list[list[Samples]] = [[] for _ in gated]
        echoes = [
            EchoProbe(EchoPath(echo, plan.talkers, each.delay_frames), said.append)
            for each, said in zip(gated, self._said_alone, strict=True)
            if echo
        ]
        self.pair = TerminalPair([self._terminal(side) for side in range(len(ENDS))], lines, data, echoes)
        self.terminals = self.pair.ends
        for terminal, periods in zip(self.terminals, (round_trip, 0), strict=True):
            terminal.agreement.assume(periods)
        step_periods = min(max(_MOST_STEP_FRAMES // plan.line_frames, 1), _LONGEST_STEP)
        self._step = self.pair.longest_step(step_periods * PERIOD_FRAMES)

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
            steps.append(self.pair.step(count, [each.part(first, count) for each in speech]))
        carried = [_joined([step[side] for step in steps]) for side in range(len(speech))]
        for side, said in enumerate(self._said_alone):
            if said:
                carried[side] = carried[side]._replace(said=np.concatenate(said))
                said.clear()
        return carried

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
