"""An outage in the lab looks to a terminal as it does to a live node's."""

import numpy as np
import pytest

from vadmux.lab.trunk.line import SimulatedTrunk
from vadmux.line import LineSettings
from vadmux.link.relay import RelayDirection
from vadmux.link.session import Arrival
from vadmux.terminal import Speech
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.voice import VoiceSettings

PLAN = TrunkPlan(3, 2)


def silence(periods):
    return Speech(np.zeros((120 * periods, 3), np.float32), np.zeros((5 * periods, 3), np.uint8), 3)


def state(terminal):
    return terminal.hears_bits, terminal.line_stats().sync_losses, terminal.stats().control_words_lost


def live_states(line):
    """Of a live node's terminal behind `vadmux link`, after 1 s and after 2 s."""
    tx, rx = (TrunkTerminal(PLAN, VoiceSettings("always"), dialler, 1) for dialler in (True, False))
    tx.agreement.assume(200)
    relay, states = RelayDirection(line, 0, PLAN.bearers), []
    for tick in range(1, 201):
        relay.enter(Arrival(0, tx.transmit(5, None).line), tick / 100)
        rx.receive(relay.leave(tick / 100), 5)
        states.append(state(rx))
    return states[99], states[199]


@pytest.mark.parametrize("step", [1, 4, 10])
def test_a_trunk_hears_nothing_in_an_outage_and_counts_it_as_a_live_node_does(step):
    line = LineSettings(outages=((0.43, 0.745),))
    trunk = SimulatedTrunk(PLAN, [GatedTalkers(3, None, (0, 0))], line)
    rx, (live_during, live_after) = trunk.terminals[1], live_states(line)
    carried = [trunk.carry(silence(step))[0] for _ in range(100 // step)]
    assert state(rx)[:2] == live_during[:2] == (False, 1)
    carried += [trunk.carry(silence(step))[0] for _ in range(100 // step)]
    assert state(rx) == live_after == (True, 1, 75)
    # Each period is still played on time, one period behind the line.
    trusted = np.concatenate([each.trusted for each in carried])
    assert len(trusted) == 200 and np.flatnonzero(~trusted).tolist() == [0, *range(44, 119)]
