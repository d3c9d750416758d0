"""The two ends of a trunk, joined by nothing but the bearers' bits."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from testbed import crosstalk
from testbed.sounds import dbov, noise, snr_db, tone
from vadmux.codec.adpcm import LOST, SILENT
from vadmux.trunk.align import Aligner, joined
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.receiver import TrunkReceiver
from vadmux.trunk.sender import TrunkSender
from vadmux.trunk.theory import freezeout_theory


def carry(plan, samples, speech, damage=lambda bits: bits, floor=0):
    sent = TrunkSender(plan).process(samples.astype(np.float32), speech, floor)
    line = np.packbits(damage(np.unpackbits(sent.lines))).tobytes()
    periods = Aligner(plan).process(line)
    return sent, periods, TrunkReceiver(plan).process(periods)


def errors(ber):
    return lambda bits: bits ^ (np.random.default_rng(0).random(len(bits)) < ber)


def own_tones(talkers, seconds, activity):
    """Each talker hums a pitch of its own, in random turns of 100 ms."""
    speech = (np.random.default_rng(1).random((seconds * 10, talkers)) < activity).repeat(50, axis=0)
    tones = np.stack([tone(seconds, 300 + 190 * talker, 0.1) for talker in range(talkers)], axis=1)
    return tones * speech.repeat(24, axis=0), speech


@pytest.mark.parametrize(
    ("talkers", "bearers", "expected"), [(12, 6, 0.0487), (48, 24, 0.0064), (60, 24, 0.0628)]
)
def test_the_formula(talkers, bearers, expected):
    assert freezeout_theory(talkers, bearers, 0.4) == pytest.approx(expected, abs=5e-5)


def test_a_holder_keeps_its_bearer_and_those_waiting_are_served_in_order():
    wanted = ["100", "101", "111", "011", "010", "110", "100"]
    granted = Allocator(TrunkPlan(3, 1)).process(np.array([list(row) for row in wanted]) == "1").granted
    assert granted.argmax(axis=1).tolist() == [0, 0, 0, 2, 1, 1, 0]
    assert (granted.sum(axis=1) == 1).all()


@given(st.integers(1, 30), st.integers(1, 5), st.booleans(), st.floats(0, 1), st.integers(0, 2))
def test_the_far_end_learns_every_assignment_from_the_bits(talkers, bearers, dropping, activity, floor):
    plan = TrunkPlan(talkers, bearers, dropping)
    sent, periods, heard = carry(plan, *own_tones(talkers, 1, activity), floor=floor)
    assert periods.trusted.all() and np.array_equal(heard.modes, sent.shares.modes)
    assert np.array_equal(sent.granted.sum(axis=1), np.minimum(sent.wanted.sum(axis=1), plan.capacity))
    headers = sent.lines.reshape(100, -1, 14)[..., 0] >> 4
    assert set(headers.ravel()) <= {0b1100, 0b1101}
    assert np.array_equal((headers == 0b1100).sum(axis=1), plan.control_frames + sent.shares.slots)


@pytest.mark.parametrize(
    ("talkers", "bearers", "dropping", "control_frames", "capacity"),
    [
        (8, 4, False, 1, 4),
        (48, 24, False, 2, 24),
        (96, 24, True, 2, 53),
        (32, 1, False, 2, 1),
        (1000, 500, False, 15, 500),
    ],
)
def test_the_sizes(talkers, bearers, dropping, control_frames, capacity):
    plan = TrunkPlan(talkers, bearers, dropping)
    assert (plan.control_frames, plan.capacity) == (control_frames, capacity)


@pytest.mark.parametrize(
    # Six bearers have 29 frames, 3132 bits, a period. The modes take 108, 96, 84, 72, 60 and 36 a frame.
    ("talkers", "mode_steps", "least_snr_db"),
    [(5, 0, 28), (6, 9, 28), (7, 54, 26), (9, 144, 18), (10, 189, 14), (13, 292, 11)],
)
def test_bits_are_dropped_fairly_and_no_more_than_needed(talkers, mode_steps, least_snr_db):
    samples, speech = own_tones(talkers, 2, activity=1)
    sent, _, heard = carry(TrunkPlan(talkers, 6, bit_dropping=True), samples, speech)
    modes = sent.shares.modes
    assert (modes.reshape(200, -1).sum(axis=1) == -mode_steps).all()
    assert modes.mean(axis=0) == pytest.approx([-mode_steps / 5 / talkers] * talkers, abs=0.03)
    assert np.ptp(modes, axis=1).max() <= 1
    for talker in range(min(talkers, 10)):
        assert snr_db(samples[2400:12_000, talker], heard.samples[2422:12_022, talker]) > least_snr_db


@pytest.mark.parametrize(("bearers", "capacity"), [(2, 4), (6, 13), (24, 53)])
def test_at_most_half_of_the_frames_go_without_a_high_band(bearers, capacity):
    plan = TrunkPlan(capacity + 1, bearers, bit_dropping=True)
    sent, *_ = carry(plan, np.zeros((12_000, plan.talkers)), np.ones((500, plan.talkers), np.bool_))
    assert (sent.granted.sum(axis=1) == capacity).all()
    assert 0.4 < (sent.shares.modes == -5).sum() / (sent.shares.modes < SILENT).sum() <= 0.5


@pytest.mark.parametrize(("floor", "slots"), [(0, 0), (1, 2), (2, 4)])
def test_a_floor_keeps_slots_when_every_bearer_is_busy_and_freezes_nobody_out(floor, slots):
    sent, *_ = carry(TrunkPlan(8, 4), *own_tones(8, 1, activity=1), floor=floor)
    assert (sent.shares.slots == slots).all() and (sent.granted.sum(axis=1) == 4).all()


@pytest.mark.parametrize("dropping", [False, True])
def test_errors_never_give_a_talkers_speech_to_another_listener(dropping):
    samples, speech = own_tones(12, 10, activity=0.5)
    speech[:, 5], samples[:, 5] = False, 0
    sent, _, heard = carry(TrunkPlan(12, 6, dropping), samples, speech, errors(0.01))
    lost = heard.modes == LOST
    assert np.array_equal(heard.modes[~lost], sent.shares.modes[~lost])
    assert 0 < lost.mean() < 0.2
    assert not heard.samples[:, 5].any()


@pytest.mark.parametrize("seed", range(12))
def test_no_mix_of_faults_crosses_two_calls_or_spoils_a_byte(seed):
    outcome = crosstalk.faulty_run(seed)
    assert outcome.others == 0 and outcome.own > 40 and not outcome.data_stuck


def test_the_measure_of_crosstalk_finds_a_receiver_that_crosses_calls(monkeypatch):
    class Crossed(TrunkReceiver):
        def process(self, periods):
            heard = super().process(periods)
            heard.samples[:, 0] = heard.samples[:, 1]
            return heard

    monkeypatch.setattr("vadmux.trunk.terminal.TrunkReceiver", Crossed)
    outcome = crosstalk.faulty_run(0)
    assert outcome.others == outcome.suspects > 10


def test_concealment_that_hits_on_another_talkers_pitch_is_not_crosstalk():
    outcome = crosstalk.faulty_run(593)
    assert (outcome.suspects, outcome.others) == (1, 0)


def test_even_a_whole_frame_out_of_place_in_every_period_gives_only_noise():
    def swap(bits):
        frames = bits.reshape(100, 20, 112)
        frames[:, 1:11] = frames[:, [2, 1, 4, 3, 6, 5, 8, 7, 10, 9]]
        return frames.ravel()

    speech = np.ones((500, 2), np.bool_)
    *_, heard = carry(TrunkPlan(2, 4), crosstalk.humming(speech), speech, swap)
    assert not crosstalk.voices_heard(heard.samples, 2).any()


def test_assignment_messages_come_through_a_bad_line():
    _, periods, _ = carry(TrunkPlan(12, 6), *own_tones(12, 20, activity=0.4), errors(1e-3))
    assert periods.trusted.mean() > 0.995


@given(st.integers(0, 2239), st.integers(1, 700))
def test_periods_are_found_from_any_bit_and_in_blocks_of_any_size(offset, size):
    plan, (samples, speech) = TrunkPlan(8, 4), own_tones(8, 1, activity=0.4)
    sent = TrunkSender(plan).process(samples[:1200].astype(np.float32), speech[:50])
    line, aligner = np.packbits(np.unpackbits(sent.lines)[offset:]).tobytes(), Aligner(plan)
    periods = joined([aligner.process(line[at : at + size]) for at in range(0, len(line), size)])
    assert np.array_equal(periods.lines[periods.trusted], sent.lines[offset > 0 :])


@pytest.mark.parametrize("change", [-8, -1, 1, 5, 112, -700])
def test_a_slip_costs_only_the_rest_of_its_period(change):
    def slip(bits):
        place = 30 * 2240 + 900
        return np.r_[bits[:place], bits[place - change :], np.zeros(800, np.uint8)]

    sent, _, heard = carry(TrunkPlan(4, 4), *own_tones(4, 1, activity=1), slip)
    wrong = (heard.modes != sent.shares.modes).any(axis=1)
    assert set(np.flatnonzero(wrong)) <= {151, 152, 153, 154}
    assert change == 112 or (heard.modes[153:155] == LOST).all()


def test_each_listener_gets_its_own_talkers_noise():
    levels = [-70, -60, -50, -40]
    samples = np.stack([noise(4, level, seed) for seed, level in enumerate(levels)], axis=1)
    *_, heard = carry(TrunkPlan(4, 2), samples, np.zeros((2000, 4), np.bool_))
    assert (heard.modes == SILENT).all()
    assert [dbov(column) for column in heard.samples[-12_000:].T] == pytest.approx(levels, abs=1.5)


def test_noise_that_falls_is_described_out_of_turn():
    samples = np.stack([noise(3, -50, seed) for seed in range(32)], axis=1)
    samples[24_000:, 7] = 0
    *_, heard = carry(TrunkPlan(32, 16), samples, np.zeros((1500, 32), np.bool_))
    assert dbov(heard.samples[23_000:23_500, 7]) == pytest.approx(-50, abs=2)
    assert dbov(heard.samples[25_200:, 7]) < -100
