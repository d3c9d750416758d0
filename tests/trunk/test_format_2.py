"""Modems and keys on a loaded trunk, and how two ends come to share the format that they need."""

from random import Random

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from testbed.crosstalk import humming, voices_heard
from testbed.sounds import snr_db
from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.codec.dtmf import NO_DIGIT, DtmfDetector, dtmf_tones
from vadmux.link.session import Arrival
from vadmux.terminal import Speech, Use
from vadmux.trunk.align import Aligner
from vadmux.trunk.capabilities import Capabilities
from vadmux.trunk.control import KIND
from vadmux.trunk.plan import EXTENDED, TrunkPlan
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.trunk.receiver import TrunkReceiver
from vadmux.trunk.sender import TrunkSender
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import FRAME_BYTES, Verdict
from vadmux.voice import VoiceSettings

PLAN = TrunkPlan(12, 4, bit_dropping=True)
# A modem is known by then, in periods.
KNOWN = 6


def turns(talkers, seconds, activity, modems=0):
    """[frame, talker]. The modems, who come first, sound all the time."""
    speech = np.random.default_rng(1).random((round(seconds * 10), talkers)) < activity
    speech[:, :modems] = True
    return speech.repeat(50, axis=0)


def carry(plan, speech, modems, floor=0, sharing=DEFAULT_SHARING, ber=0):
    said = humming(speech, modems)
    sent = TrunkSender(plan, sharing=sharing).process(said, speech, floor, trunk_format=2)
    bits = np.unpackbits(sent.lines)
    bits ^= np.random.default_rng(0).random(len(bits)) < ber
    periods = Aligner(plan).process(np.packbits(bits).tobytes())
    return said, sent, periods, TrunkReceiver(plan).process(periods)


class Pair:
    """Two terminals. Everyone at the first hums, and its first `modems` talkers hum a modem's tone."""

    def __init__(self, plan=PLAN, modems=1, floor=0):
        self.voice = VoiceSettings("always", data_floor_kbps=floor)
        self.plan, self.modems, self.talking, self.periods = plan, modems, np.ones(plan.talkers, bool), 0
        self.ends = [self.terminal(True), self.terminal(False)]

    def terminal(self, dialler, released=False):
        end = TrunkTerminal(self.plan, self.voice, dialler, self.periods, lockstep=True)
        if released:
            end.agreement.capabilities = Capabilities(self.plan, own=0)
        return end

    def run(self, seconds):
        """Gives what the second hears. A tenth of a second passes at a time."""
        (near, far), heard = self.ends, []
        speech = np.tile(self.talking, (100, 1))
        hum, verdicts = humming(speech, self.modems), np.uint8(Verdict.BACKGROUND) + speech[:50]
        for _ in range(round(10 * seconds)):
            said, self.periods = hum[self.periods % 20 * 120 :][:1200], self.periods + 10
            self.sent = near.transmit(50, Speech(said, verdicts, self.plan.talkers))
            (self.played,) = far.receive([Arrival(0, self.sent.line)], 50)
            near.receive([Arrival(0, far.transmit(50, None).line)], 50)
            heard.append(self.played.samples)
        return np.concatenate(heard)

    def padding(self):
        return self.sent.periods.lines[:, FRAME_BYTES - 1] & 0b111


@settings(max_examples=30)
@given(st.integers(1, 14), st.integers(1, 5), st.booleans(), st.integers(0, 5), st.integers(0, 2))
def test_the_far_end_learns_who_is_exempt_from_the_bits(talkers, bearers, dropping, modems, floor):
    plan, modems = TrunkPlan(talkers, bearers, dropping), min(modems, talkers)
    _, sent, periods, heard = carry(plan, turns(talkers, 0.4, 0.8, modems), modems, floor)
    assert periods.trusted.all() and np.array_equal(heard.modes, sent.shares.modes)
    assert np.array_equal(periods.exempt, sent.admitted)
    assert (sent.admitted[KNOWN:].sum(axis=1) == min(modems, plan.most_vbd)).all()
    assert (heard.modes[sent.admitted.repeat(5, axis=0)] == FULL_RATE).all()
    assert not floor or sent.shares.slots[sent.admitted.any(axis=1)].all()


@pytest.mark.parametrize("sharing", [DEFAULT_SHARING, Sharing("faintest"), Sharing(max_wait_ms=200)])
def test_a_modem_keeps_its_bits_and_its_timing_on_a_full_trunk(sharing):
    speech = turns(12, 2, 0.9, modems=2)
    speech[:250, :2] = False
    said, sent, _, heard = carry(PLAN, speech, 2, floor=2, sharing=sharing)
    assert (heard.modes[5 * (50 + KNOWN) :, :2] == FULL_RATE).all() and sent.granted.sum(axis=1).max() > 4
    assert min(snr_db(said[12_000:-22, each], heard.samples[12_022:, each]) for each in (0, 1)) > 24


def test_a_modem_keeps_its_bearer_through_a_gap_that_the_detector_calls_silence():
    speech = turns(12, 3, 1)
    speech[250:1250, 0] = False
    *_, heard = carry(PLAN, speech, 1)
    assert (heard.modes[5 * KNOWN :, 0] == FULL_RATE).all()


def test_with_no_modem_the_periods_are_those_of_format_1():
    speech = turns(12, 1, 0.7)
    lines = [TrunkSender(PLAN).process(humming(speech), speech, 1, trunk_format=n).lines for n in (1, 2)]
    assert np.array_equal(*lines)


def test_damaged_extended_messages_never_cross_calls():
    speech = turns(12, 6, 0.5, modems=2)
    speech[:, 5] = False
    _, sent, periods, heard = carry(PLAN, speech, 2, ber=0.01)
    lost = heard.modes == LOST
    assert (periods.fields[KNOWN:, KIND] == EXTENDED)[periods.trusted[KNOWN:]].all() and 0 < lost.mean() < 0.3
    assert np.array_equal(heard.modes[~lost], sent.shares.modes[~lost]) and not heard.samples[:, 5].any()


def test_two_ends_agree_on_format_2_as_the_line_comes_up():
    pair = Pair()
    pair.run(0.5)
    assert [(end.format, end.fallback) for end in pair.ends] == [(2, None)] * 2
    assert (pair.sent.uses()[:, 0] == Use.VBD).all() and (pair.played.uses()[:, 0] == Use.VBD).all()
    assert pair.ends[0].stats().modems == 1


def test_with_a_released_peer_it_falls_back_and_says_so_until_that_is_upgraded():
    pair = Pair()
    pair.run(0.5)
    pair.ends[1] = pair.terminal(False, released=True)
    heard = pair.run(3.6)
    assert pair.ends[0].format == 1 and "only trunk format 1" in pair.ends[0].fallback
    assert not pair.padding().any() and not pair.played.exempt.any()
    assert voices_heard(heard[-12_000:], 12, 1)[0, 0] == 25
    pair.ends[1] = pair.terminal(False)
    pair.run(0.6)
    assert [(end.format, end.fallback) for end in pair.ends] == [(2, None)] * 2


def test_noise_in_the_padding_is_not_taken_for_capabilities():
    capabilities, random = Capabilities(PLAN), np.random.default_rng(0)
    lines = random.integers(256, size=(4000, PLAN.period_bytes), dtype=np.uint8)
    for first in range(0, len(lines), 8):
        capabilities.read(lines[first : first + 8], np.arange(8)[:, None].repeat(8, axis=1), np.ones(8, bool))
        assert capabilities.format == 1


def test_modems_beyond_the_bearers_are_carried_as_talkers_until_one_hangs_up():
    pair = Pair(TrunkPlan(8, 4), modems=5)
    pair.run(0.5)
    stats = pair.ends[0].stats()
    assert (stats.modems, stats.modems_without_bearer) == (5, 2)
    assert np.flatnonzero(pair.played.exempt[-1]).tolist() == [0, 1, 2]
    pair.talking[1] = False
    for end in pair.ends:
        end.reset(1)
    heard = pair.run(0.4)
    assert np.flatnonzero(pair.played.exempt[-1]).tolist() == [0, 2, 3]
    assert (pair.played.modes[:, 1] == SILENT).all() and np.abs(heard[240:, 1]).max() < 1e-3


def test_a_floor_moves_data_on_a_trunk_that_is_full_of_talkers_and_modems():
    pair, message = Pair(modems=5, floor=6), Random(0).randbytes(300)
    pair.run(0.5)
    pair.ends[0].data.open().write(message)
    pair.run(1.5)
    assert pair.ends[1].data.next_opened().read() == message


@pytest.mark.parametrize("sharing", [DEFAULT_SHARING, Sharing("faintest", max_wait_ms=200)])
@pytest.mark.parametrize("modems", [0, 3])
def test_dtmf_digits_from_more_callers_than_bearers_all_arrive_in_order(sharing, modems):
    plan, speech = TrunkPlan(12, 4), turns(12, 4, 1)
    said, pressed = humming(speech, modems), {talker: [talker, 15, 15] for talker in range(6, 12)}
    said[:, 6:], speech[:, 6:] = 0, False
    for talker, keys in pressed.items():
        for start, key in zip((6000, 7440, 8880), keys, strict=True):
            said[start : start + 720, talker] = dtmf_tones(key, -10, 0, 720)
            speech[start // 24 : start // 24 + 30, talker] = True
    sent = TrunkSender(plan, sharing=sharing).process(said, speech, trunk_format=2)
    heard = TrunkReceiver(plan).process(Aligner(plan).process(sent.lines.tobytes())).samples
    detector, keys = DtmfDetector(12), {talker: [] for talker in pressed}
    for period in np.split(heard, 400):
        before = detector.digit_count.copy()
        detector.process(period)
        for talker in np.flatnonzero(detector.digit_count > before):
            keys[talker].append(detector.digit[talker])
    assert keys == pressed and (detector.digit == NO_DIGIT).all()
