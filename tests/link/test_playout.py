"""What listeners get from live terminals, with their playout, over the link on a bad network."""

import numpy as np
import pytest

from tests.link.wire import Wire
from vadmux.call.terminal import CallTerminal
from vadmux.terminal import Speech, Use
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import FrameKind
from vadmux.voice import VoiceSettings

pytestmark = pytest.mark.slow

VOICE = VoiceSettings("always")


class Line(Wire):
    """The dialler's talkers never pause. The link has two seconds to meet the network."""

    def __init__(self, terminals, parity, **faults):
        super().__init__(sends_parity=parity)
        self.terminals = dict(zip(self.ends, terminals, strict=True))
        talkers = terminals[0].channels
        speech = Speech(
            np.random.default_rng(0).normal(0, 0.05, (120, talkers)).astype(np.float32), None, talkers
        )
        self.line_of = lambda name, _: (
            self.terminals[name].transmit(5, speech if name == "dialler" else None).line
        )
        self.impair(**faults)
        self.play(2)

    def play(self, seconds):
        played = []
        for _ in range(100 * seconds):
            heard = self.run(0.01)
            self.terminals["dialler"].receive(heard["dialler"], 5)
            played += self.terminals["answerer"].receive(heard["answerer"], 5)
        return played


def trunk_periods_lost(parity, **faults):
    ends = [TrunkTerminal(TrunkPlan(30, 30), VOICE, dialler, 1 + dialler) for dialler in (True, False)]
    played = Line(ends, parity, **faults).play(4)
    whole = sum(int((each.uses().reshape(-1, 5 * 30) != Use.LOST).all(axis=1).sum()) for each in played)
    return 400 - whole + ends[1].stats().dropped_s * 100


def test_a_trunk_plays_every_period_that_was_overtaken_or_recovered():
    assert trunk_periods_lost(False, loss=0.03) > 10
    assert abs(trunk_periods_lost(False, reorder_ms=15)) <= 2
    assert abs(trunk_periods_lost(True, loss=0.03)) <= 2


def call_frames_concealed(parity, **faults):
    line = Line(
        ends := [CallTerminal(VOICE, dialler, 1 + dialler) for dialler in (True, False)], parity, **faults
    )
    before = ends[1].stats()
    line.play(10)
    after = ends[1].stats()
    lost = after.frames_received[FrameKind.LOST] - before.frames_received[FrameKind.LOST]
    return lost + after.frames_late - before.frames_late + after.frames_cut - before.frames_cut


def test_what_a_call_gets_late_is_still_in_time_to_be_played():
    assert call_frames_concealed(False, loss=0.03) > 100
    assert call_frames_concealed(False, reorder_ms=15) <= 10
    assert call_frames_concealed(True, loss=0.03) <= 25
