"""The line of a simulated trunk, with a terminal at each end, and data from a writer who never stops.

Only the round trip matters to the data. So the way back has all the delay, and speech stays aligned with its
input. Nobody talks on the way back. Jitter counts in full, as it would in a playout buffer.
"""

import math
from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.line import Line, LineSettings
from vadmux.trunk.align import Periods, joined
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.sender import TrunkSender, TrunkSent
from vadmux.trunk.terminal import PERIOD_RATE, TrunkTerminal
from vadmux.units import Array
from vadmux.wire.data.streams import Stream

# The far end runs this many periods behind, since a slip can leave the end of a period still to come.
SLACK_PERIODS = 1
# Acknowledgements are late by up to a step, which never flatters the figures.
_LONGEST_STEP, _MOST_STEP_FRAMES = 10, 10_000


class Carried(NamedTuple):
    periods: Periods
    # For each period: user bytes that were delivered.
    delivered: Array


class _Direction:
    def __init__(self, settings: LineSettings, index: int, bearers: int, delay_bytes: int) -> None:
        self.line = Line(settings, index, bearers)
        self._position, self._delay_bytes = 0, delay_bytes
        self._delayed = bytearray(delay_bytes)

    def carry(self, data: bytes) -> bytes:
        """What arrives meanwhile, with zeros for what an outage took."""
        for position, run in (*self.line.carry(data), (self.line.position, b"")):
            self._delayed += bytes(position - self._position) + run
            self._position = position + len(run)
        arrived = bytes(self._delayed[: max(len(self._delayed) - self._delay_bytes, 0)])
        del self._delayed[: len(arrived)]
        return arrived


class _CheckedData:
    """Seeded random bytes on one connection. After a restart it opens another."""

    def __init__(self, seed: int) -> None:
        self._random = Random(seed)
        self._writer: Stream | None = None
        self._reader: Stream | None = None
        self._under_way: dict[int, bytearray] = {}
        self._service = 0

    def forget_writer(self) -> None:
        self._writer = None

    def write(self, near: TrunkTerminal) -> None:
        if not self._writer or self._writer.was_reset:
            # The service's number tells the reader which connection it has.
            self._service += 1
            self._writer, self._under_way[self._service] = near.data.open(self._service), bytearray()
        data = self._random.randbytes(self._writer.room)
        self._writer.write(data)
        self._under_way[self._service] += data

    def read(self, far: TrunkTerminal) -> int:
        if opened := far.data.next_opened():
            self._reader = opened
            self._under_way = {key: rest for key, rest in self._under_way.items() if key >= opened.service}
        if not (self._reader and (data := self._reader.read())):
            return 0
        expected = self._under_way[self._reader.service]
        if not expected.startswith(data):
            raise VadmuxError("a damaged packet passed its CRC, a 1 in 4 billion chance; try another seed")
        del expected[: len(data)]
        return len(data)


class SimulatedTrunkLine:
    """Outages count from `start_s`."""

    def __init__(self, plan: TrunkPlan, settings: LineSettings, start_s: float) -> None:
        self._plan, self._epochs = plan, Random(settings.seed)
        outages = tuple((start_s + at, seconds) for at, seconds in settings.outages)
        round_trip = math.ceil(2 * (settings.delay_ms + settings.jitter_ms) * PERIOD_RATE / 1000)
        self._forward, self._back = (
            _Direction(replace(settings, outages=outages), index, plan.bearers, delay * plan.period_bytes)
            for index, delay in enumerate((0, round_trip))
        )
        self._data, self._answers = _CheckedData(settings.seed), TrunkSender(plan)
        self._step = min(max(_MOST_STEP_FRAMES // plan.line_frames, 1), _LONGEST_STEP)
        self.restart("tx")
        self.restart("rx")
        self.near.assume_agreement(round_trip)
        self.far.assume_agreement(0)

    def restart(self, end: str) -> None:
        terminal = TrunkTerminal(self._plan, end == "tx", self._epochs.getrandbits(32))
        if end == "tx":
            self.near = terminal
            self._data.forget_writer()
        else:
            self.far = terminal
            terminal.receive(bytes(SLACK_PERIODS * self._plan.period_bytes), most=0)

    def carry(self, sent: TrunkSent) -> Carried:
        """As many periods come out as go in."""
        parts, delivered = [], np.zeros(len(sent.lines))
        answers = self._answers.silence(len(sent.lines))
        for first in range(0, len(sent.lines), self._step):
            step = slice(first, first + self._step)
            self._data.write(self.near)
            line = self.near.send(sent.lines[step], sent.shares.slots[step])
            parts.append(self.far.receive(self._forward.carry(line), most=len(sent.lines[step])))
            delivered[step] = self._data.read(self.far) / len(delivered[step])
            self.near.receive(
                self._back.carry(self.far.send(answers.lines[step], answers.shares.slots[step]))
            )
        return Carried(joined(parts), delivered)
