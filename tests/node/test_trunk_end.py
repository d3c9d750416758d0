"""The two ends of a live trunk and the line between them, on a simulated clock."""

import asyncio
import gc
import tracemalloc
from contextlib import AsyncExitStack
from random import Random

import numpy as np
import pytest

from testbed.crosstalk import humming, voices_heard
from testbed.sounds import noise
from vadmux import TrunkRun, load_recordings
from vadmux.lab.trunk.crowd import Crowd
from vadmux.line import LineSettings
from vadmux.link.session import Arrival
from vadmux.node.address import Address
from vadmux.node.call_end import CallEnd
from vadmux.node.clock import OverloadWatch, Pacer
from vadmux.node.relay import RelayDirection
from vadmux.node.settings import NodeSettings
from vadmux.node.trunk.end import TrunkEnd
from vadmux.node.trunk.node import TrunkNode, TrunkSettings
from vadmux.trunk.plan import TrunkPlan
from vadmux.voice import VoiceSettings

PLAN = TrunkPlan(8, 4)
# 200 ms of it is a whole number of turns of every pitch.
HUM = humming(np.ones((100, 8), np.bool_)).reshape(20, 120, 8)


class Trunk:
    """Those in `talking` hum at tx. Everyone else there has no audio."""

    def __init__(self, far_plan=PLAN, floor=0, **line):
        self.voice = VoiceSettings("always", data_floor_kbps=floor)
        self.ends = [TrunkEnd(PLAN, self.voice, True, 1), TrunkEnd(far_plan, self.voice, False, 2)]
        self.lines = [RelayDirection(LineSettings(**line), index, far_plan.bearers) for index in (0, 1)]
        self.ticks, self.talking, self.heard = 0, [0, 3], []

    def run(self, seconds, stalled=False):
        for _ in range(round(seconds * 100)):
            self.ticks += 1
            now, (tx, rx), talking = self.ticks / 100, self.ends, np.isin(np.arange(8), self.talking)
            verdicts = np.tile(~talking, (5, 1)).astype(np.uint8)
            self.lines[0].enter(Arrival(0, tx.transmit(5, HUM[self.ticks % 20] * talking, verdicts, 8)), now)
            if not stalled:
                self.lines[1].enter(Arrival(0, rx.transmit(5, None, None, 0)), now)
                self.heard += [each.samples for each in rx.receive(self.lines[0].leave(now + 1e-6), 5)]
            tx.receive(self.lines[1].leave(now + 1e-6), 5)

    def take_heard(self):
        heard, self.heard = np.concatenate(self.heard), []
        return heard


@pytest.mark.parametrize("far_plan", [TrunkPlan(9, 4), TrunkPlan(8, 5), TrunkPlan(8, 4, True)])
def test_ends_that_disagree_both_say_so_and_play_nothing_until_one_is_put_right(far_plan):
    trunk = Trunk(far_plan, ber=1e-3, slip_rate=2)
    trunk.run(1.5)
    far_options = f"talkers={far_plan.talkers} bearers={far_plan.bearers}"
    assert f"the far end has {far_options}" in trunk.ends[0].problem
    assert ("bit_dropping" in trunk.ends[0].problem) == far_plan.bit_dropping
    assert "the far end has talkers=8 bearers=4, but" in trunk.ends[1].problem
    assert not (trunk.take_heard().any() or trunk.ends[0].in_sync)
    trunk.ends[1] = TrunkEnd(PLAN, trunk.voice, False, 3)
    trunk.run(0.6)
    assert all(end.line_up and not end.problem for end in trunk.ends)
    assert voices_heard(trunk.take_heard(), 8).diagonal().nonzero()[0].tolist() == [0, 3]


def test_a_call_and_a_trunk_both_say_that_they_do_not_match_and_play_nothing():
    trunk, call = TrunkEnd(PLAN, VoiceSettings("always"), True, 1), CallEnd(VoiceSettings("always"), False, 2)
    for tick in range(250):
        assert not call.receive([Arrival(0, trunk.transmit(5, HUM[tick % 20], None, 8))], 5).any()
        heard = trunk.receive([Arrival(0, call.transmit(HUM[tick % 20, :, 0], 5))], 5)
        assert not any(each.samples.any() for each in heard)
    assert "talkers=8 bearers=4" in call.problem and "no trunk" in trunk.problem


@pytest.mark.parametrize("seconds", [0.05, 0.5, 3])
def test_an_outage_keeps_the_listeners_clock_and_the_data(seconds):
    trunk, data = Trunk(delay_ms=40, outages=((1, seconds),)), Random(0).randbytes(20_000)
    trunk.run(0.5)
    trunk.ends[0].data.open().write(data)
    trunk.run(5.5)
    assert trunk.ends[1].data.next_opened().read() == data
    heard = trunk.take_heard()
    assert len(heard) / 12_000 == pytest.approx(6 - 0.04, abs=0.02)
    assert voices_heard(heard[-12_000:], 8).diagonal().tolist() == [25, 0, 0, 25, 0, 0, 0, 0]
    assert trunk.ends[1].in_sync and not trunk.ends[1].problem


def test_a_receiver_that_was_held_up_drops_what_is_old():
    trunk = Trunk()
    trunk.run(1)
    trunk.run(0.8, stalled=True)
    trunk.take_heard()
    trunk.run(0.01)
    assert (len(trunk.take_heard()), trunk.ends[1].periods_dropped) == (25 * 120, 56)


@pytest.mark.parametrize(("floor", "kbps"), [(0, 0), (6, 21), (12, 42)])
def test_with_every_bearer_busy_only_a_floor_moves_data_and_only_while_some_waits(floor, kbps):
    trunk = Trunk(floor=floor)
    trunk.talking = range(6)
    trunk.run(1)
    counters = trunk.ends[0].counters
    assert counters.recent.shares(PLAN)["freezeout"] == pytest.approx(2 / 6)
    assert counters.recent.shares(PLAN)["bits_per_sample"] == pytest.approx(4.5 * 19 / 20, abs=0.1)
    trunk.ends[0].data.open().write(bytes(12_000))
    trunk.run(2)
    assert trunk.ends[1].data.counters.bytes_delivered * 8 / 2000 == pytest.approx(kbps, rel=0.08)
    trunk.run(3)
    assert not trunk.ends[0].sent.shares.slots.any()


def test_freezeouts_are_counted_with_their_lengths():
    trunk = Trunk()
    for talking, seconds in ([0, 1, 2, 3], 0.5), ([0, 1, 2, 3, 4], 0.1), ([1, 2, 3, 4], 0.4):
        trunk.talking = talking
        trunk.run(seconds)
    counters = trunk.ends[0].counters
    assert (counters.clip_counts, counters.clip_seconds) == ([0, 0, 0, 1, 0, 0, 0, 0], 0.1)
    assert (counters.sums.wanted - counters.sums.carried, counters.busy_bearers) == (10, 4)


def test_the_coders_rest_when_the_audio_ends_and_then_start_clean():
    end, far = (TrunkEnd(PLAN, VoiceSettings(), dialler, 1) for dialler in (True, False))
    end.terminal.assume_agreement(1000)
    sound, sure, heard = (
        noise(0.8, -20).astype(np.float32).reshape(10, 120, 8),
        np.full((5, 8), 2, np.uint8),
        [],
    )
    for _ in range(2):
        lines = [end.transmit(5, block, sure, 8) for block in sound] + [
            end.transmit(5, None, None, 0) for _ in range(20)
        ]
        heard.append(next(far.receive([Arrival(0, b"".join(lines[:20]))], 5)).samples)
        assert not next(far.receive([Arrival(0, b"".join(lines[20:]))], 5)).samples[-120:].any()
    assert heard[1][:, :4].std() == pytest.approx(heard[0][:, :4].std(), rel=0.02)
    assert heard[0][1400:1580, :4].std() > 0.05


def test_memory_is_flat_with_an_endless_writer():
    trunk, sizes = Trunk(ber=1e-5), []
    trunk.run(0.3)
    writer, reader = trunk.ends[0].data.open(), None
    tracemalloc.start()
    for turn in range(1, 61):
        writer.write(bytes(writer.room))
        trunk.run(0.2)
        (reader := reader or trunk.ends[1].data.next_opened()).read()
        trunk.take_heard()
        if turn in (10, 60):
            gc.collect()  # empties Python's free lists
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] < sizes[0] + 20_000


def test_a_large_trunk_catches_up_after_a_stall_in_the_memory_that_two_ticks_need():
    async def peak_bytes(ticks):
        plan, any_port = TrunkPlan(1000, 500), Address("127.0.0.1", 0)
        trunk = TrunkSettings(plan, Crowd(TrunkRun(1000, 500), load_recordings(), 1000))
        async with AsyncExitStack() as cleanup:
            node, heard = TrunkNode(NodeSettings(any_port, False), trunk, cleanup), []
            node.on_heard.append(lambda piece: heard.append(len(piece.modes)))
            node._crowd_frames = 5  # as if the line had been up
            for _ in range(20):
                node._tick(5, 0)
            heard.clear()
            tracemalloc.start()
            node._tick(5 * ticks, 0)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert (node.end.frames, sum(heard)) == (100 + 5 * ticks, 5 * ticks)
        return peak

    assert asyncio.run(peak_bytes(20)) < 2 * asyncio.run(peak_bytes(2))


def test_overload_is_told_from_a_stall_and_its_delay_is_bounded():
    pacer, watch, now, verdicts = Pacer(0.0), OverloadWatch(), 0.0, []
    for until, cost in (3, 0.3), (3.01, 150), (8, 0.3), (16, 1.5), (22, 0.3):
        while now < until:
            ticks = pacer.due(now)
            assert ticks <= 20 and now - pacer.deadline < 0.01
            if watch.changed(pacer):
                verdicts.append((round(now), watch.overloaded))
            now = max(now + cost * ticks / 100, pacer.deadline)
    assert [overloaded for _, overloaded in verdicts] == [True, False]
    assert 8 < verdicts[0][0] <= 11 and 16 < verdicts[1][0] <= 19
