"""The two ends of a trunk, joined by nothing but the bearers' bits."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tests.sounds import dbov, noise, snr_db, tone
from vadmux.codec.adpcm import LOST, SILENT
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.ends import TrunkReceiver, TrunkSender
from vadmux.trunk.plan import SLOT_BYTES, TrunkPlan
from vadmux.trunk.theory import freezeout_theory


def carry(plan, samples, speech, ber=0.0):
    frames = len(speech) // plan.superframe_frames * plan.superframe_frames
    random = np.random.default_rng(0)
    slots = random.integers(0, 256, (frames, plan.bearers, SLOT_BYTES), np.uint8)
    sent = TrunkSender(plan).process(samples[: frames * 24].astype(np.float32), speech[:frames], slots)
    errors = np.packbits(random.random(sent.bearers.size * 8) < ber).reshape(sent.bearers.shape)
    return sent, slots, TrunkReceiver(plan).process(sent.bearers ^ errors)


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
    granted = Allocator(TrunkPlan(3, 1)).process(np.array([list(row) for row in wanted]) == "1")
    assert granted.argmax(axis=1).tolist() == [0, 0, 0, 2, 1, 1, 0]
    assert (granted.sum(axis=1) == 1).all()


@given(st.integers(1, 12), st.integers(1, 5), st.booleans(), st.floats(0, 1))
def test_the_far_end_learns_every_assignment_and_data_slot_from_the_bits(
    talkers, bearers, dropping, activity
):
    plan = TrunkPlan(talkers, bearers, dropping)
    sent, slots, heard = carry(plan, *own_tones(talkers, 2, activity))
    assert np.array_equal(heard.modes, sent.modes)
    assert np.array_equal(heard.idle, sent.idle)
    assert np.array_equal(heard.slots[heard.idle], slots[sent.idle])
    assert np.array_equal(sent.granted.sum(axis=1), np.minimum(sent.wanted.sum(axis=1), plan.capacity))
    assert (sent.bearers[..., 0] >> 4 == np.where(sent.idle, 0b1100, 0b1101)).all()


@pytest.mark.parametrize(
    # Six bearers have 642 bits. The rungs take 107, 95, 83, 71, 59 and 36.
    ("talkers", "rungs", "least_snr_db"),
    [(6, 0, 28), (7, 9, 26), (9, 27, 20), (10, 36, 14), (13, 58, 12)],
)
def test_bits_are_dropped_fairly_and_no_more_than_needed(talkers, rungs, least_snr_db):
    samples, speech = own_tones(talkers, 2, activity=1)
    sent, _, heard = carry(TrunkPlan(talkers, 6, bit_dropping=True), samples, speech)
    assert (sent.modes.sum(axis=1) == -rungs).all()
    assert sent.modes.mean(axis=0) == pytest.approx([-rungs / talkers] * talkers, abs=0.03)
    assert np.ptp(sent.modes, axis=1).max() <= 1
    for talker in range(min(talkers, 10)):
        assert snr_db(samples[2400:12_000, talker], heard.samples[2422:12_022, talker]) > least_snr_db


@pytest.mark.parametrize(("bearers", "capacity"), [(1, 2), (6, 13), (24, 54)])
def test_at_most_half_of_the_frames_go_without_a_high_band(bearers, capacity):
    plan = TrunkPlan(capacity + 1, bearers, bit_dropping=True)
    sent, *_ = carry(plan, np.zeros((12_000, plan.talkers)), np.ones((500, plan.talkers), np.bool_))
    assert (sent.granted.sum(axis=1) == capacity).all()
    assert 0.4 < (sent.modes == -5).sum() / (sent.modes < SILENT).sum() <= 0.5


@pytest.mark.parametrize("dropping", [False, True])
def test_errors_never_give_a_talkers_speech_to_another_listener(dropping):
    samples, speech = own_tones(12, 10, activity=0.5)
    speech[:, 5], samples[:, 5] = False, 0
    sent, _, heard = carry(TrunkPlan(12, 6, dropping), samples, speech, ber=0.01)
    lost = heard.modes == LOST
    assert np.array_equal(heard.modes[~lost], sent.modes[~lost])
    assert 0 < lost.mean() < 0.2
    assert not heard.samples[:, 5].any()


def test_control_words_come_through_a_bad_line():
    plan = TrunkPlan(12, 6)
    *_, heard = carry(plan, *own_tones(12, 20, activity=0.4), ber=1e-3)
    assert heard.lost_words * plan.superframe_frames < 0.005 * len(heard.modes)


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
