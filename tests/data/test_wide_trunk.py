"""The data channel on a wide trunk, where packets are made in runs and their number in a tick is bounded."""

from random import Random

import numpy as np
import pytest

from testbed.idle_trunk import IdleTrunk
from tests.data.pair import Flow
from vadmux.data.packets import IdleFill
from vadmux.data.retransmit import Sender
from vadmux.data.scale import MAX_PACKETS_PER_S
from vadmux.units import FRAME_BYTES

DATA = Random(0).randbytes(3_000_000)
PACKETS_PER_TICK = MAX_PACKETS_PER_S // 100


def start_flow(trunk, data, side=0):
    return Flow(trunk.ends[side].open(), data, trunk.ends[1 - side])


def run(trunk, *flows, ticks=1):
    """One block. Gives the packets that the first end sent in it."""
    before = trunk.ends[0].counters.packets_sent
    for flow in flows:
        flow.pump()
    trunk.run(ticks)
    return trunk.ends[0].counters.packets_sent - before


def test_the_bound_takes_nothing_from_the_widest_clean_trunk():
    trunk = IdleTrunk(1024)
    flow = start_flow(trunk, DATA)
    for _ in range(10):
        run(trunk, flow)
    before = trunk.ends[1].counters.bytes_delivered
    for _ in range(20):
        run(trunk, flow)
    assert trunk.ends[1].counters.bytes_delivered - before > 0.97 * 20 * 5 * 1024 * 13.5


@pytest.mark.parametrize("ticks", [1, 20])
def test_a_lossy_trunk_keeps_to_the_bound_even_after_a_rest(ticks):
    trunk = IdleTrunk(1024, ber=5e-4)
    for _ in range(5):
        trunk.run()
    flow = start_flow(trunk, DATA)
    most = max(run(trunk, flow, ticks=ticks) for _ in range(4 + 20 // ticks))
    assert PACKETS_PER_TICK * ticks / 2 < most <= PACKETS_PER_TICK * ticks


def test_packets_grow_when_they_are_scarcer_than_slots():
    sizes = []
    for bearers in 64, 500:
        trunk = IdleTrunk(bearers, ber=1e-4)
        flow = start_flow(trunk, DATA)
        for _ in range(30):
            run(trunk, flow)
        sizes.append(trunk.ends[0].packet_slots)
    assert sizes[0] < 13 < 20 < sizes[1]


def test_bulk_arrives_both_ways_at_the_bound():
    trunk = IdleTrunk(500, ber=3e-4)
    flows = [start_flow(trunk, DATA[:200_000]), start_flow(trunk, DATA[-200_000:], side=1)]
    while sum(flow.pump() for flow in flows) < 2:
        assert trunk.ticks < 200
        trunk.run()
    assert [flow.received for flow in flows] == [DATA[:200_000], DATA[-200_000:]]


@pytest.mark.parametrize("streams", [1, 3])
@pytest.mark.parametrize("ber", [0, 1e-4])
def test_runs_of_packets_are_the_bits_of_packets_made_one_by_one(ber, streams, monkeypatch):
    def line_crc():
        trunk = IdleTrunk(64, ber)
        flows = [start_flow(trunk, DATA[: 100 * 30**index + 50_000]) for index in range(streams)]
        for _ in range(70):
            run(trunk, *flows)
        return trunk.line_crc

    in_runs = line_crc()
    monkeypatch.setattr(Sender, "new_segments", lambda *_: [])
    assert line_crc() == in_runs


def test_idle_slots_have_the_bits_of_pythons_own_generator():
    expected, fill = np.frombuffer(Random(5).randbytes(3000 * FRAME_BYTES), np.uint8), IdleFill(5)
    slots = np.frombuffer(fill.take(7) + fill.take(2993), np.uint8).reshape(-1, FRAME_BYTES)
    assert np.array_equal(slots[:, :-1], expected.reshape(slots.shape)[:, :-1])
