"""The two ends of a live trunk and the line between them, on a simulated clock."""

import gc
import tracemalloc
from random import Random

import numpy as np
import pytest

from testbed.crosstalk import humming, voices_heard
from testbed.sounds import noise
from vadmux import TrunkRun, load_recordings
from vadmux.call.terminal import CallTerminal
from vadmux.line import LineSettings
from vadmux.link.relay import RelayDirection
from vadmux.link.session import Arrival
from vadmux.terminal import Speech, Use
from vadmux.traffic.talkers import SyntheticTalkers
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.voice import VoiceSettings

PLAN = TrunkPlan(8, 4)
# 200 ms of it is a whole number of turns of every pitch.
HUM = humming(np.ones((100, 8), np.bool_)).reshape(20, 120, 8)


class Trunk:
    """Those in `talking` hum at tx, and those in `answering` at rx. Everyone else has no audio."""

    def __init__(self, far_plan=PLAN, floor=0, near_plan=PLAN, **line):
        self.voice = VoiceSettings("always", data_floor_kbps=floor)
        self.ends = [
            TrunkTerminal(near_plan, self.voice, True, 1),
            TrunkTerminal(far_plan, self.voice, False, 2),
        ]
        self.lines = [RelayDirection(LineSettings(**line), index, far_plan.bearers) for index in (0, 1)]
        self.ticks, self.talking, self.answering, self.heard = 0, [0, 3], [], []

    def speech(self, talkers):
        talking = np.isin(np.arange(8), talkers)
        return Speech(HUM[self.ticks % 20] * talking, np.tile(~talking, (5, 1)).astype(np.uint8), 8)

    def run(self, seconds, stalled=False):
        for _ in range(round(seconds * 100)):
            self.ticks += 1
            now, (tx, rx) = self.ticks / 100, self.ends
            self.sent = tx.transmit(5, self.speech(self.talking))
            self.lines[0].enter(Arrival(0, self.sent.line), now)
            if stalled:
                rx.skip(5)
            else:
                answer = rx.transmit(5, self.speech(self.answering) if self.answering else None)
                self.lines[1].enter(Arrival(0, answer.line), now)
                self.heard += rx.receive(self.lines[0].leave(now + 1e-6), 5)
            tx.receive(self.lines[1].leave(now + 1e-6), 5)

    def take_heard(self):
        heard, self.heard = np.concatenate([each.samples for each in self.heard]), []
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
    trunk.ends[1] = TrunkTerminal(PLAN, trunk.voice, False, 3)
    trunk.run(0.6)
    assert all(end.line_up and not end.problem for end in trunk.ends)
    assert voices_heard(trunk.take_heard(), 8).diagonal().nonzero()[0].tolist() == [0, 3]


def test_a_call_and_a_trunk_both_say_that_they_do_not_match_and_play_nothing():
    voice = VoiceSettings("always")
    trunk, call = TrunkTerminal(PLAN, voice, True, 1), CallTerminal(voice, False, 2)
    for tick in range(250):
        for sender, receiver in (trunk, call), (call, trunk):
            line = sender.transmit(5, Speech(HUM[tick % 20, :, : sender.channels], None, 1)).line
            assert not any(each.samples.any() for each in receiver.receive([Arrival(0, line)], 5))
    assert "talkers=8 bearers=4" in call.problem and "no trunk" in trunk.problem


@pytest.mark.parametrize("seconds", [0.05, 0.5, 3])
def test_an_outage_keeps_the_listeners_clock_and_the_data(seconds):
    trunk, data = Trunk(delay_ms=40, outages=((1, seconds),)), Random(0).randbytes(20_000)
    trunk.run(0.5)
    trunk.ends[0].data.open().write(data)
    trunk.run(5.5)
    assert trunk.ends[1].data.next_opened().read() == data
    heard = trunk.take_heard()
    assert len(heard) / 12_000 == pytest.approx(6, abs=0.021)
    assert voices_heard(heard[-12_000:], 8).diagonal().tolist() == [25, 0, 0, 25, 0, 0, 0, 0]
    assert trunk.ends[1].in_sync and not trunk.ends[1].problem


def test_a_receiver_that_was_held_up_drops_what_is_old():
    trunk = Trunk()
    trunk.run(1)
    trunk.run(0.8, stalled=True)
    trunk.take_heard()
    trunk.run(0.01)
    assert trunk.heard[0].gap_frames == 56 * 5
    assert (len(trunk.take_heard()), trunk.ends[1].stats().dropped_s) == (25 * 120, 0.56)


@pytest.mark.parametrize(("floor", "kbps"), [(0, 0), (6, 21), (12, 42)])
def test_with_every_bearer_busy_only_a_floor_moves_data_and_only_while_some_waits(floor, kbps):
    trunk = Trunk(floor=floor)
    trunk.talking = range(6)
    trunk.run(1)
    recent = trunk.ends[0].stats().recent
    assert (trunk.sent.uses()[:, 4:6] == Use.FROZEN_OUT).all() and recent.freezeout == pytest.approx(2 / 6)
    assert recent.bits_per_sample == pytest.approx(4.5 * 19 / 20, abs=0.1)
    trunk.ends[0].data.open().write(bytes(12_000))
    trunk.run(2)
    assert trunk.ends[1].data.counters.bytes_delivered * 8 / 2000 == pytest.approx(kbps, rel=0.08)
    trunk.run(3)
    assert not trunk.sent.periods.shares.slots.any()


def test_freezeouts_are_counted_with_their_lengths():
    trunk = Trunk()
    for talking, seconds in ([0, 1, 2, 3], 0.5), ([0, 1, 2, 3, 4], 0.1), ([1, 2, 3, 4], 0.4):
        trunk.talking = talking
        trunk.run(seconds)
    stats = trunk.ends[0].stats()
    assert (stats.clip_counts, stats.clipped_s) == ((0, 0, 0, 1, 0, 0, 0, 0), 0.1)
    assert (stats.frozen_out_s, stats.busy_bearers) == (0.1, 4)


def test_after_the_load_has_moved_the_formula_is_that_of_each_load_in_turn():
    terminal = TrunkTerminal(TrunkPlan(48, 24), VoiceSettings("always"), True, 1)
    random, silence = np.random.default_rng(0), np.zeros((120, 48), np.float32)
    for activity in 0.8, 0.1:
        terminal.counters.note_new_load()
        for _ in range(300):
            verdicts = np.tile(1 + (random.random(48) < activity), (5, 1)).astype(np.uint8)
            terminal.transmit(5, Speech(silence, verdicts, 48))
    shares = terminal.stats().whole_run
    assert shares.freezeout_theory == pytest.approx(shares.freezeout, rel=0.03) and shares.freezeout > 0.3


def test_the_coders_are_flushed_when_the_audio_ends_and_then_start_clean():
    end, far = (TrunkTerminal(PLAN, VoiceSettings(), dialler, 1) for dialler in (True, False))
    end.agreement.assume(1000)
    sound, heard = noise(0.8, -20).astype(np.float32).reshape(10, 120, 8), []
    for _ in range(2):
        speech = [*(Speech(block, np.full((5, 8), 2, np.uint8), 8) for block in sound), *[None] * 20]
        lines = [end.transmit(5, each).line for each in speech]
        heard.append(next(far.receive([Arrival(0, b"".join(lines[:20]))], 100)).samples)
        assert not next(far.receive([Arrival(0, b"".join(lines[20:]))], 50)).samples[-120:].any()
    assert heard[1][:, :4].std() == pytest.approx(heard[0][:, :4].std(), rel=0.02)
    assert heard[0][1400:1580, :4].std() > 0.05


@pytest.mark.slow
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
    assert sizes[1] < sizes[0] + 40_000


def test_two_busy_ends_carry_200_kb_at_most_of_their_floor():
    plan, content = TrunkPlan(96, 24, bit_dropping=True), Random(0).randbytes(200_000)
    trunk = Trunk(plan, floor=12, near_plan=plan, ber=1e-5)
    sources = [SyntheticTalkers(TrunkRun(96, 24, seed=seed), load_recordings(), 96) for seed in (0, 1)]

    def speech(talkers):
        samples, talking = sources[talkers[0]].speak(5)
        return Speech(samples, talking + np.uint8(1), 96)

    trunk.speech, trunk.talking, trunk.answering = speech, [0], [1]
    trunk.run(1)
    writer, reader, written, arrived = trunk.ends[0].data.open(), None, 0, b""
    while len(arrived) < len(content) and trunk.ticks < 1500:
        written += writer.write(content[written:])
        trunk.run(0.05)
        reader = reader or trunk.ends[1].data.next_opened()
        arrived += reader.read() if reader else b""
        trunk.heard.clear()
    assert arrived == content
    assert 8 * len(content) / (trunk.ticks / 100 - 1) > 0.8 * 12_000 * 24
    trunk.run(1)
    assert not (trunk.ends[0].data.waiting or trunk.ends[1].data.waiting)


def test_with_a_floor_a_lone_packet_that_is_lost_is_sent_again_though_both_ends_are_full():
    trunk = Trunk(floor=12, outages=((2, 0.3),))
    trunk.talking = trunk.answering = range(6)
    trunk.run(2.01)
    trunk.ends[0].data.open().write(b"k")
    trunk.run(1.5)
    assert trunk.ends[1].data.next_opened().read() == b"k"


@pytest.mark.parametrize("delay_ms", [0, 150])
def test_after_a_reset_at_both_ends_nothing_of_a_loud_call_is_heard_and_the_others_go_on(delay_ms):
    trunk = Trunk(delay_ms=delay_ms)
    for trunk.talking in [], [0, 3]:
        trunk.run(0.5)
    assert trunk.take_heard()[-1200:, 3].std() > 0.05
    trunk.talking = [0]
    for end in trunk.ends:
        end.reset(3)
    trunk.run(1)
    heard = trunk.take_heard()
    assert np.abs(heard[:, 3]).max() < 1e-3 and voices_heard(heard, 8)[0, 0] == 25
    trunk.talking = [3]
    trunk.run(0.4)
    assert trunk.take_heard()[-1200:, 3].std() > 0.05
