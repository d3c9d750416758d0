"""Each DTMF digit arrives once, whatever the habits of the phone that sends it."""

import struct
from pathlib import Path
from random import Random

import numpy as np
import pytest
from hypothesis import given, strategies as st

from testbed.habits import (
    CLOCKS,
    STAMPINGS,
    DtmfHabits,
    across_a_call,
    across_a_trunk,
    digit_sound,
    events_sent,
    received,
)
from testbed.phone import Phone, digits_in, listen, over_network
from testbed.sounds import quiet, tone
from tests.support import need
from vadmux.codec.dtmf import DIGITS, NO_DIGIT, DtmfDetector
from vadmux.media.audio import read_audio, resample
from vadmux.media.sample import SAMPLE_CALL
from vadmux.rtp.dtmf import DtmfPlayer
from vadmux.rtp.formats import CODECS, decoded

DIALLED = "1155902#"
HABITS = [
    DtmfHabits(),
    DtmfHabits(events=False),
    DtmfHabits(events=False, gap_ms=(200, 200), thump=0.4),
    DtmfHabits(events=False, offset=0.2),
    DtmfHabits(gap_ms=(200, 200), thump=0.4),
    DtmfHabits(offset=0.2),
    *(
        DtmfHabits(stamping=stamping, markers=marks)
        for stamping in STAMPINGS
        for marks in ("first", "none", "all")
    ),
    *(DtmfHabits(leak_ms=ms, audio_beside=True) for ms in (10, 20, 30, 40, 80)),
    *(DtmfHabits(leak_ms=ms, event_late_ms=60) for ms in (20, 40, 80)),
    DtmfHabits(tone_beside=True),
    DtmfHabits(tone_beside=True, leak_ms=40, event_ms=50),
    DtmfHabits(leak_ms=60, event_late_ms=60, digit_ms=(800, 800), gap_ms=(400, 400), echo_after_ms=60),
    *(DtmfHabits(echo_after_ms=ms) for ms in (0, 60, 300)),
]


def wrong(cases, heard_digits):
    return [
        (case, digits)
        for (case, dialled), digits in zip(cases, heard_digits, strict=True)
        if digits != dialled
    ]


def test_each_habit_gives_each_digit_once_as_a_tone_and_as_an_event():
    samples, verdicts = received([habits.dial(DIALLED) for habits in HABITS], 10)
    cases, heard = [(habits, DIALLED) for habits in HABITS], across_a_trunk(samples, verdicts)
    assert not wrong(cases, events_sent(heard))
    assert not wrong(cases, [digits_in(each, 35) for each in heard.T])


def test_a_leak_that_the_last_digits_echo_has_spoilt_does_not_stand_for_its_event():
    habits = DtmfHabits(leak_ms=60, event_late_ms=60, digit_ms=(800, 800), echo_after_ms=60)
    assert events_sent(received([habits.dial("1155")], 10)[0]) == ["1155"]


def test_a_stale_offset_is_not_taken_off_a_generated_tone():
    heard = across_a_call(received([DtmfHabits(offset=0.3, gap_ms=(300, 300)).dial("159")])[0])
    assert events_sent(heard) == ["159"]
    assert heard.min() == pytest.approx(-0.31, abs=0.03)  # the tone's own trough


def random_habits(random):
    tone_too = random.choice(
        [{}, {"tone_beside": True}, {"leak_ms": random.choice([20, 40, 60])}, {"echo_after_ms": 80}]
    )
    return DtmfHabits(
        digit_ms=random.choice([(60, 100), (100, 300)]),
        gap_ms=random.choice([(50, 70), (100, 300)]),
        codec=random.choice(["pcmu", "pcma", "g722"]),
        packet_ms=random.choice([10, 20, 30]),
        clock=random.choice(list(CLOCKS)),
        event_ms=random.choice([10, 20, 30]),
        stamping=random.choice(STAMPINGS),
        ends_ms=random.choice([0, 20]),
        audio_beside=random.random() < 0.5,
        thump=random.choice([0, 0.3]),
        **tone_too,
    )


@pytest.mark.parametrize("calls", [12, pytest.param(100, marks=pytest.mark.slow)])
def test_mixed_habits_on_a_poor_network(calls):
    random = Random(0)
    cases = [
        (random_habits(random), "".join(random.choice(DIGITS) * random.randint(1, 2) for _ in range(4)))
        for _ in range(calls)
    ]
    streams = [
        over_network(habits.dial(digits), 40, 0.03, seed) for seed, (habits, digits) in enumerate(cases)
    ]
    assert not wrong(cases, events_sent(across_a_trunk(*received(streams, 10))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "habits", [DtmfHabits(), DtmfHabits(events=False), DtmfHabits(digit_ms=(60, 60), gap_ms=(40, 40))]
)
def test_a_thousand_quick_digits_arrive_in_order(habits):
    digits = "".join(Random(0).choices(DIGITS, k=1000))
    heard = across_a_call(received([over_network(habits.dial(digits), 20)], 10)[0])
    assert events_sent(heard) == [digits]


EVENTS = st.tuples(*(st.integers(0, most) for most in (1, 12, 6, 2, 1, 6, 3)))


@given(st.lists(EVENTS, max_size=25))
def test_no_run_of_events_leaves_a_tone_sounding_or_spoils_the_next_digit(events):
    player, clock, silence = DtmfPlayer(), 0, np.zeros(3600, np.float32)
    for marker, sequence, stamp, digit, end, duration, wait in events:
        header = struct.pack(">BBHII", 0x80, marker << 7 | 101, sequence, 160 * stamp, 1)
        clock += 400 * wait
        player.take(header, struct.pack(">BBH", digit, end << 7, 160 * duration), clock, 0, silence.copy)
    for _ in range(25):
        player.play(clock := clock + 2400, silence.copy())
    assert player.idle(clock)
    (_, packet, _), *_ = Phone().send_digit("1", 0)
    assert player.take(b"\x80\xe5" + packet[2:12], packet[12:], clock, 0, silence.copy) == 1


def test_a_held_digit_is_one_digit_however_long_its_end_takes():
    phone = Phone()
    packets = [
        phone.packet(0.1 + ms / 1000, 101, 0, struct.pack(">BBH", 5, flags, 8 * ms))
        for ms, flags in [(160, 10), (320, 10), *[(4000, 0x8A)] * 3]
    ]
    heard, _, counters = listen(packets, 4.5)
    assert (digits_in(heard), counters.keys_received) == ("5", 1)


def test_events_that_were_numbered_after_they_were_swapped_are_one_digit():
    packets = Phone().send_digit("5", 0.1, 100)
    order = [0, 1, 2, 4, 3, 5, 6]
    swapped = [
        (at, data[:12] + packets[index][1][12:], source)
        for (at, data, source), index in zip(packets, order, strict=True)
    ]
    assert digits_in(listen(swapped, 0.6)[0]) == "5"


def test_a_recording_of_one_digit_may_be_sent_again():
    packets = Phone().send_digit("5", 0.1)
    assert digits_in(listen(packets + [(at + 1.5, *rest) for at, *rest in packets], 2)[0]) == "55"


def test_speech_and_another_digits_tone_pass_just_after_an_event():
    said = np.r_[quiet(0.3), digit_sound("2", 0.06), read_audio(SAMPLE_CALL)[12_000:24_000]]
    audio, events = Phone().say(said), Phone(2).send_digit("5", 0.05)
    plain, keyed = received([audio, audio + events])[0].T
    assert digits_in(keyed[:4000]) == "5"
    assert np.array_equal(plain[3600:], keyed[3600:])


def test_a_tone_that_takes_over_from_a_leak_is_in_step_with_it():
    heard = received([DtmfHabits(leak_ms=40, digit_ms=(100, 100)).dial("5")])[0][:, 0]
    whole = heard[np.flatnonzero(np.abs(heard) > 0.05)[0] :][:1200]
    waves = np.exp(2j * np.pi * np.outer([770, 1336], np.arange(1200)) / 12_000)
    leak, generated = (waves * whole)[:, :200].sum(axis=1), (waves * whole)[:, 600:].sum(axis=1)
    assert np.abs(np.angle(generated / leak)).max() < 0.6


@pytest.mark.parametrize("under", [quiet(0.2), quiet(0.2) + 0.4, tone(0.2, 10, 0.4)])
def test_the_detector_knows_a_digit_within_40_ms_even_on_a_thump(under):
    starts = range(960, 1120, 8)
    sound = np.stack([under] * len(starts), axis=1).astype(np.float32)
    for channel, start in enumerate(starts):
        sound[start : start + 480, channel] += digit_sound(DIGITS[channel % 16], 0.04)
    detector, known = DtmfDetector(len(starts)), np.zeros(len(starts))
    for end in range(24, len(sound), 24):
        detector.process(sound[end - 24 : end])
        known[(known == 0) & (detector.digit != NO_DIGIT)] = end
    assert (detector.digit_count == 1).all()
    assert (known - starts).min() / 12 > 20 and (known - starts).max() / 12 <= 42


def test_a_detector_that_is_reset_forgets_a_held_digit():
    detector = DtmfDetector(2)
    detector.process(np.stack([digit_sound("5", 0.1)] * 2, axis=1))
    detector.reset(1)
    assert detector.digit.tolist() == [5, NO_DIGIT]


@pytest.mark.slow
def test_hold_music_has_no_digit():
    paths = sorted(Path("/usr/share/asterisk/moh").glob("*.g722"))
    need(paths, "Debian's asterisk-moh-opsound-g722")
    for path in paths:
        detector, music = DtmfDetector(1), decoded(CODECS["g722"].open("r"), path.read_bytes())
        detector.process(resample(music, 16_000, 12_000)[:, None])
        assert not detector.digit_count[0], path.name
