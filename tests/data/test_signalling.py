"""Signalling through whole terminals whose speech leaves no room, beside bulk data, on a simulated clock."""

import numpy as np
import pytest

from vadmux.call.terminal import CallTerminal
from vadmux.line import LineSettings
from vadmux.link.relay import RelayDirection
from vadmux.link.session import Arrival
from vadmux.terminal import Speech
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.voice import VoiceSettings

NOISE = np.random.default_rng(0).uniform(-0.2, 0.2, (120, 48)).astype(np.float32)
TICK_S = 0.01


class FullLine:
    def __init__(self, plan, floor=0, signalling=(True, True), **line):
        self.plan, self.voice = plan, VoiceSettings("always", data_floor_kbps=floor)
        self.ends = [self.make_end(side, side + 1, signalling[side]) for side in (0, 1)]
        bearers = plan.bearers if plan else 1
        self.lines = [RelayDirection(LineSettings(delay_ms=40, **line), side, bearers) for side in (0, 1)]
        self.ticks, self.talking, self.streams, self.bulk_bytes = 0, True, [], 0

    def make_end(self, side, epoch, signalling=True):
        if self.plan:
            return TrunkTerminal(self.plan, self.voice, side == 0, epoch, signalling=signalling)
        return CallTerminal(self.voice, side == 0, epoch, signalling=signalling)

    def run(self, ticks=1):
        for _ in range(ticks):
            self.ticks += 1
            for stream in self.streams:
                stream.write(bytes(stream.room))
                self.bulk_bytes += len(stream.read())
            for end, line in zip(self.ends, self.lines, strict=True):
                speech = Speech(NOISE[:, : end.channels].copy(), None, end.channels) if self.talking else None
                line.enter(Arrival(0, end.transmit(5, speech).line), self.ticks * TICK_S)
            for end, line in zip(self.ends[::-1], self.lines, strict=True):
                end.receive(line.leave(self.ticks * TICK_S + 1e-6), 5)
                self.streams += filter(None, [end.data.next_opened()])

    def crossing_s(self, side, message):
        start, heard = self.ticks, b""
        self.ends[side].data.signalling.write(message)
        while len(heard) < len(message) and self.ticks < start + 300:
            self.run()
            heard += self.ends[1 - side].data.signalling.read()
        assert heard == message
        return (self.ticks - start) * TICK_S


@pytest.mark.parametrize("floor", [0, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("plan", "limit_s"),
    [(TrunkPlan(48, 24), 0.1), (TrunkPlan(48, 12, True), 0.15), (TrunkPlan(8, 4), 0.15), (None, 0.45)],
)
def test_signalling_crosses_a_full_line_ahead_of_bulk_data(plan, limit_s, floor):
    line = FullLine(plan, floor)
    line.talking, line.streams = False, [line.ends[0].data.open()]
    line.run(60)
    line.talking = True
    line.run(40)
    assert line.bulk_bytes > 500
    assert max(line.crossing_s(turn % 2, bytes([turn]) * 40) for turn in range(10)) <= limit_s


@pytest.mark.parametrize("plan", [TrunkPlan(8, 4), pytest.param(None, marks=pytest.mark.slow)])
def test_no_bits_are_stolen_for_bulk_data_that_has_no_floor(plan):
    line = FullLine(plan)
    line.run(100)
    line.crossing_s(0, b"hello")
    line.run(50)
    line.streams = [line.ends[0].data.open()]
    line.run(100)
    assert line.bulk_bytes == 0


@pytest.mark.parametrize("plan", [TrunkPlan(8, 4), pytest.param(None, marks=pytest.mark.slow)])
def test_a_restart_on_a_full_and_noisy_line_begins_a_new_run(plan):
    line = FullLine(plan, ber=1e-3)
    line.run(150)
    for turn in range(10):
        line.crossing_s(turn % 2, bytes([turn]) * 40)
    old = line.ends[0].data.signalling
    old.write(b"for the old peer")
    line.ends[1] = line.make_end(1, epoch=7)
    line.run(200)
    assert line.ends[0].data.signalling is not old
    line.crossing_s(0, b"for the new peer")


def test_a_peer_without_signalling_passes_it_over():
    line = FullLine(TrunkPlan(8, 4), signalling=(True, False))
    line.talking, line.streams = False, [line.ends[0].data.open()]
    line.ends[0].data.signalling.write(b"hello")
    line.run(100)
    assert line.bulk_bytes > 10_000
    assert not line.ends[0].data.signalling.delivered
