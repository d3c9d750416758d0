"""A format 3 trunk from end to end, on a simulated clock."""

from random import Random

import numpy as np
import pytest

from testbed.packet_pair import PacketPair
from vadmux.codec.dtmf import DIGITS, NO_DIGIT, DtmfDetector, dtmf_tones
from vadmux.errors import VadmuxError
from vadmux.lab.harness.data import DataChecker
from vadmux.line import LineSettings
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.speech import find_codec
from vadmux.packet_trunk.vbd import why_vbd_fails
from vadmux.trunk.policy import Sharing
from vadmux.units import SAMPLE_RATE

KEY = b"a key of a good length"


def plan(talkers=4, kbps=56, transport="sync", codec="opus", **more):
    return PacketPlan(talkers, kbps, find_codec(codec), medium=Medium(transport), **more)


def voices(seconds, talkers, active=None):
    """A buzz for each talker, at a pitch of its own. It wavers, so that it is not taken for a modem."""
    time = np.arange(round(seconds * SAMPLE_RATE))[:, None] / SAMPLE_RATE
    pitches = 110 + 37 * (np.arange(talkers) % 8)
    phases = 2 * np.pi * pitches * time + 0.8 * np.sin(2 * np.pi * 5 * time)
    swell = 0.55 + 0.45 * np.sin(2 * np.pi * 4 * time + np.arange(talkers))
    buzz = sum(np.sin(harmonic * phases) / harmonic for harmonic in range(1, 9)) * 0.08 * swell
    return (buzz * (np.arange(talkers) < (talkers if active is None else active))).astype(np.float32)


def pitch_of(samples):
    spectrum = np.abs(np.fft.rfft(samples))
    return spectrum.argmax() * SAMPLE_RATE / len(samples)


def started(*arguments, **options):
    pair = PacketPair(*arguments, **options)
    pair.idle(0.6 + 4 * pair.circuits[0].settings.delay_ms / 1000)
    return pair


def wire_sizes(pair, side=0):
    return np.concatenate([each.wire_bytes for each in pair.sent[side]])


def whole(pair, last):
    return np.array([each.trusted[0] for each in pair.played[1][-last:]])


def digits_in(samples):
    detector, heard, last = DtmfDetector(1), "", NO_DIGIT
    for start in range(0, len(samples) - 119, 120):
        detector.process(samples[start : start + 120, None])
        if (digit := int(detector.digit[0])) not in (last, NO_DIGIT):
            heard += DIGITS[digit]
        last = digit
    return heard


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({"transport": "serial", "kbps": 57.6}, {"fec": True}),
        ({"transport": "udp", "kbps": 64, "keyed": True}, {"key": KEY, "encrypt": True}),
        ({"codec": "adpcm", "kbps": 140, "keyed": True}, {"key": KEY}),
        ({"talkers": 20, "codec": "adpcm", "kbps": 1024, "transport": "udp"}, {}),
    ],
)
def test_each_listener_hears_its_own_talker_within_the_rate(settings, options):
    pair = started(sizes := plan(**settings), **options)
    pair.say(voices(1, sizes.talkers), both_ways=True)
    for side in 0, 1:
        heard = pair.heard(side)[-6000:]
        pitches = [pitch_of(heard[:, talker]) for talker in range(sizes.talkers)]
        assert pitches == pytest.approx(110 + 37 * (np.arange(sizes.talkers) % 8), abs=6)
        assert pair.circuits[side].counters.bytes_carried == pair.ends[side].link.wire_bytes
        allowed = sizes.medium.byte_rate(sizes.line_kbps) * sizes.period_ms / 1000
        assert 0.7 * allowed < wire_sizes(pair, side)[-20:].mean() <= allowed
        assert pair.circuits[side].counters.longest_queue_s < sizes.period_ms / 1000
        assert max(len(data) for sent in pair.sent[side] for data, _ in sent.datagrams) <= 1280 - 48


def test_silence_costs_under_12_kbps_with_encryption():
    pair = started(plan(8, 64, "udp", keyed=True), key=KEY, encrypt=True)
    pair.say(
        np.random.default_rng(0).normal(0, 1e-3, (36_000, 8)).astype(np.float32), np.zeros((1500, 8), bool)
    )
    assert {len(sent.datagrams) for sent in pair.sent[0][-50:]} == {1}
    assert 8 * wire_sizes(pair)[-50:].mean() / 40 < 12
    assert 20 * np.log10(pair.heard()[-6000:].std(axis=0)) == pytest.approx([-60] * 8, abs=3)


def test_quality_falls_before_anyone_is_frozen_out():
    pair, rates = started(sizes := plan(14)), {}
    for active in 2, 5, sizes.capacity, 14:
        pair.say(voices(0.8, 14, active))
        last = np.concatenate([each.packet_bytes for each in pair.sent[0][-10:]])
        rates[active] = last[last > 0].mean(), (last > 0).sum(axis=1).min()
    assert rates[2][0] > rates[5][0] > rates[sizes.capacity][0]
    assert [carried for _, carried in rates.values()] == [2, 5, sizes.capacity, sizes.capacity]


def test_the_directions_may_differ_in_rate_and_period():
    pair = started(plan(2, 9.6), far_plan=plan(2, 600))
    assert [each.period_ms for each in pair.plans] == [60, 20]
    pair.say(voices(1, 2, 1), both_ways=True)
    assert [pitch_of(pair.heard(side)[-6000:, 0]) for side in (0, 1)] == pytest.approx([110, 110], abs=6)


def carry_data(pair, samples, checkers):
    """The kbps that each side delivered, while both talk."""
    delivered = np.zeros(2)
    for start in range(0, len(samples), 480):
        for side, checker in enumerate(checkers):
            checker.write(pair.ends[side].data, pair.now)
        pair.say(samples[start : start + 480], both_ways=True)
        delivered += [
            len(each.read(pair.ends[1 - side].data, pair.now)) for side, each in enumerate(checkers)
        ]
    return 8 * delivered / (len(samples) / 12)


@pytest.mark.parametrize(("active", "floor", "least", "most"), [(0, 0, 46, 52), (2, 0, 14, 32), (6, 9, 7, 9)])
def test_data_gets_what_good_speech_leaves_and_at_least_its_floor(active, floor, least, most):
    pair = started(plan(7), data_floor_kbps=floor)
    rates = carry_data(pair, voices(3, 7, active), [DataChecker(Random(side).randbytes) for side in (0, 1)])
    assert least < rates.min() <= rates.max() < most
    assert pair.ends[0].stats().frozen_out_s == 0


def test_data_is_whole_and_keeps_moving_on_a_line_with_every_fault():
    faults = LineSettings(1e-3, 0.3, 30, 0.3, 100, 20, ((3, 1),), loss=0.03)
    pair = started(plan(3, 64, "udp"), faults, fec=True, data_floor_kbps=8)
    checkers = [DataChecker(Random(side).randbytes) for side in (0, 1)]
    carry_data(pair, voices(4, 3, 1), checkers)
    assert carry_data(pair, voices(4, 3, 1), checkers).min() > 6


def test_digits_cross_a_full_trunk_that_loses_packets():
    dialled, pair = "1155902#*D", started(sizes := plan(12), LineSettings(loss=0.1, seed=3))
    said = voices(3, 12)
    said[:, 11] = 0
    for index, name in enumerate(dialled):
        said[3000 + 1500 * index :][:660, 11] = dtmf_tones(DIGITS.index(name), -12, 0, 660)
    pair.say(said)
    assert sizes.capacity < 11
    assert digits_in(pair.heard()[:, 11]) == dialled
    assert [digits_in(pair.heard()[:, talker]) for talker in range(11)] == [""] * 11


def test_a_long_digit_keeps_its_length():
    pair, said = started(plan(1)), np.zeros((24_000, 1), np.float32)
    said[2400:14_400, 0] = dtmf_tones(5, -12, 0, 12_000)
    pair.say(said)
    heard = pair.heard()[:, 0]
    assert digits_in(heard) == "5"
    sounding = np.abs(heard[: len(heard) // 120 * 120]).reshape(-1, 120).max(axis=1) > 0.1
    assert sounding.sum() == pytest.approx(100, abs=8)


@pytest.mark.parametrize(("kbps", "admitted"), [(80, True), (56, False)])
def test_voice_band_data_gets_adpcm_if_there_is_room(kbps, admitted):
    pair, said = started(plan(3, kbps)), voices(2, 3)
    said[:, 0] = 0.2 * np.sin(2 * np.pi * 2100 * np.arange(len(said)) / SAMPLE_RATE)
    pair.say(said)
    stats = pair.ends[0].stats()
    assert (stats.modems, stats.modems_without_bearer) == (1, not admitted)
    assert (pair.sent[0][-1].packet_bytes[0, 0] == 270) == admitted
    assert pitch_of(pair.heard()[-6000:, 0]) == pytest.approx(2100, abs=4)


def test_a_talkspurt_that_waits_is_not_clipped():
    frozen = []
    for wait_ms in 0, 400:
        pair, said = started(plan(2, 12), sharing=Sharing(max_wait_ms=wait_ms)), voices(2, 2)
        said[7200:, 0] = said[:4800, 1] = said[12_000:, 1] = 0
        pair.say(said)
        frozen.append(pair.ends[0].stats().frozen_out_s)
    assert frozen[0] > 0.15 and frozen[1] == 0


@pytest.mark.parametrize("transport", ["sync", "udp", "serial"])
def test_an_outage_costs_only_its_own_periods(transport):
    pair = started(plan(2, 64, transport), LineSettings(outages=((1.5, 2),), delay_ms=50))
    pair.say(voices(4, 2))
    assert 49 <= (~whole(pair, 95)).sum() <= 53
    assert len(pair.heard()) == pytest.approx(pair.now * SAMPLE_RATE, abs=2 * 480)


@pytest.mark.parametrize("transport", ["sync", "serial"])
def test_a_slip_or_an_error_costs_only_its_own_period(transport):
    pair = started(plan(3, 56, transport), LineSettings(ber=2e-5, slip_rate=1.5, seed=1))
    pair.say(voices(6, 3))
    faults = pair.circuits[0].line.counters
    assert 5 < (~whole(pair, 150)).sum() <= faults.slips + faults.bit_errors


@pytest.mark.parametrize("side", [0, 1])
def test_speech_is_back_soon_after_a_restart(side):
    pair = started(plan(2, 64, "udp", keyed=True), key=KEY)
    pair.say(voices(0.5, 2))
    pair.restart(side)
    pair.say(voices(1.2, 2))
    assert whole(pair, 10).all()
    assert pitch_of(pair.heard()[-4800:, 1]) == pytest.approx(147, abs=6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "most_lost"),
    [
        ({"ber": 1e-3}, 0.005),
        ({"ber": 1e-2}, 0.02),
        ({"loss": 0.03}, 0.015),
        ({"loss": 0.03, "reorder_ms": 60}, 0.02),
    ],
)
def test_error_correction_follows_the_line(faults, most_lost):
    pair = started(plan(2, 64, "udp"), fec=True)
    pair.idle(1)
    for circuit in pair.circuits:
        circuit.settings = LineSettings(**faults)
    pair.idle(5)
    before = pair.ends[1].link.stats()
    pair.idle(25)
    after = pair.ends[1].link.stats()
    assert (after.lost - before.lost) / 625 <= most_lost
    if "ber" in faults:
        assert pair.ends[1].line_stats().fec.error_rate == pytest.approx(faults["ber"], rel=0.35)
    assert not pair.ends[0].narrowed


def test_parity_goes_when_the_line_is_clean_again():
    pair = started(plan(2), LineSettings(ber=3e-3), fec=True)
    pair.idle(3)
    assert pair.ends[0].line_stats().fec.strength_sent >= 3
    pair.circuits[0].settings = LineSettings()
    pair.idle(13)
    assert pair.ends[0].line_stats().fec.strength_sent == 0


@pytest.mark.parametrize(
    ("far", "how"),
    [
        ({"talkers": 5}, "far end has talkers=5, but this end has talkers=4"),
        ({"codec": "adpcm"}, "codec=adpcm"),
    ],
)
def test_ends_that_disagree_say_how_and_play_nothing(far, how):
    pair = started(plan(), far_plan=plan(**far))
    pair.say(voices(0.3, 4))
    assert how in pair.ends[0].problem and pair.ends[1].problem
    assert not pair.heard().any()


def test_a_new_call_hears_nothing_of_the_last():
    pair = started(plan(2), LineSettings(delay_ms=150))
    pair.say(voices(0.6, 2))
    for end in pair.ends:
        end.reset(0)
    pair.played[1].clear()
    said = voices(0.8, 2)
    said[:, 0] = 0
    pair.say(said)
    assert not pair.heard()[:, 0].any() and pair.heard()[:, 1].std() > 0.01


def test_a_stall_of_the_sender_leaves_no_delay():
    pair = started(plan(4, 64, "udp"))
    pair.say(voices(0.5, 4))
    for data in [bytes(292)] * 4:
        pair.circuits[0].enter(data, pair.now)
    said = voices(1.5, 4)
    for start in range(0, 18_000, 120):
        pair.ends[0].backlog_bytes = pair.circuits[0].queue_s(pair.now + 0.01) * 8000
        pair.say(said[start : start + 120])
    assert pair.circuits[0].queue_s(pair.now) < 0.07


def test_a_line_too_narrow_for_one_talker_is_refused():
    with pytest.raises(VadmuxError, match=r"cannot carry one talker of adpcm.*codec=opus"):
        plan(1, 16, codec="adpcm")
    assert plan(1, 9.6, "udp").period_ms == 120


@pytest.mark.parametrize(
    ("talkers", "kbps", "codec", "period_ms"),
    [(8, 64, "opus", 40), (100, 800, "opus", 40), (8, 800, "opus", 20), (100, 800, "adpcm", 20)],
)
def test_the_default_period_is_20_ms_only_where_it_costs_little(talkers, kbps, codec, period_ms):
    assert PacketPlan(talkers, kbps, find_codec(codec)).period_ms == period_ms


def test_a_period_always_has_room_for_a_slot_of_signalling():
    class Tiny(find_codec("opus")):
        min_kbps = 1.2

    with pytest.raises(VadmuxError, match="give at least"):
        PacketPlan(2, 12, Tiny, 20)


def test_admission_leaves_the_data_floor_its_share():
    sizes = plan(12, 64, "udp")
    end = started(sizes, data_floor_kbps=30).ends[0]
    assert end.usage().room == sizes.room_beside(0, 30) < sizes.capacity


@pytest.mark.parametrize(("kbps", "cause"), [(12, "12 kbps has no room"), (128, "give a shorter period_ms")])
def test_a_shorter_period_is_advised_only_where_it_would_let_a_modem_work(kbps, cause):
    assert cause in why_vbd_fails(plan(2, kbps, "udp", period_ms=120), 0, kbps)


def test_background_noise_is_back_soon_after_an_outage():
    pair = started(plan(6, 64, "udp"), LineSettings(outages=((1.2, 1),)))
    noise = np.random.default_rng(0).normal(0, 1e-3, (26_400, 6)).astype(np.float32)
    pair.say(noise, np.zeros((1100, 6), bool))
    assert 20 * np.log10(pair.heard()[-2400:].std(axis=0) + 1e-9) == pytest.approx([-60] * 6, abs=4)
