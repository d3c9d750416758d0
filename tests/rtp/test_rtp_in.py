"""RTP as telephones send it, on a simulated clock."""

import struct

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.signal import correlate

from testbed.phone import DIGITS, Phone, batch, digits_in, holes_ms, listen, over_network
from testbed.processes import likeness
from testbed.sounds import dbov, noise, quiet, snr_db, tone
from vadmux.lab.quality import pesq_score
from vadmux.media.audio import read_audio, resample
from vadmux.media.sample import SAMPLE_CALL
from vadmux.rtp.datagrams import RtpDisposition
from vadmux.rtp.payload_types import STATIC_TYPES, with_rtpmap
from vadmux.rtp.receiver import RtpReceiver
from vadmux.units import Verdict

SPEECH = read_audio(SAMPLE_CALL)[6000:36000]
TONE = tone(2.5, 437, 0.3)


def delay_of(said, heard):
    return int(correlate(heard, said, "valid").argmax())


def bursts(phone, count, packets_in_pauses=True, clock=1.0):
    """A tone for the first 200 ms of each second."""
    second = np.r_[tone(0.2, 437, 0.3), quiet(0.8 * packets_in_pauses)]
    return [(at * clock, *rest) for start in range(count) for at, *rest in phone.say(second, start)]


def onsets_ms(heard):
    loud = np.flatnonzero(np.abs(heard) > 0.1)
    return loud[np.diff(loud, prepend=-9999) > 6000] / 12


@pytest.mark.parametrize("codec", ["pcmu", "pcma", "g722"])
@pytest.mark.parametrize("packet_ms", [10, 20, 30, 60])
def test_every_codec_and_packet_length_comes_through_reordering_and_duplicates(codec, packet_ms):
    packets = Phone().say(SPEECH, codec=codec, packet_ms=packet_ms)
    clean, *_ = listen(packets, 2.7)
    assert likeness(SPEECH, clean).min() > 0.97
    swapped = [(at + 0.019 * (index % 2), *rest) for index, (at, *rest) in enumerate(packets)]
    heard, _, counters = listen(swapped + [(at + 0.03, *rest) for at, *rest in packets[:-2]], 2.7)
    assert np.array_equal(heard[:12_000], clean[:12_000]) and likeness(SPEECH, heard).min() > 0.97
    assert (counters.lost, counters.late, counters.duplicates) == (0, 0, len(packets) - 2)


@pytest.mark.parametrize("tick_frames", [5, 10])
@pytest.mark.parametrize("source", ["phone", "another address"])
def test_a_tone_has_few_holes_through_jitter_and_a_new_sender(tick_frames, source):
    for seed in range(8):
        packets = Phone().say(TONE) + Phone(2, source, 17, 123_456).say(TONE, 2.5)
        heard, _, counters = listen(over_network(packets, 40, seed=seed), 5.3, tick_frames=tick_frames)
        assert holes_ms(heard, 0.3) <= 20
        assert np.ptp(np.flatnonzero(np.abs(heard) > 0.15)) / 12_000 == pytest.approx(5, abs=0.1)
        assert (counters.sender_changes, counters.lost) == (1, 0)
        assert counters.jitter_s == pytest.approx(0.04 / 3, rel=0.5)


def test_a_new_sender_loses_nothing_on_a_perfect_network():
    halves = Phone().say(SPEECH[:14_400]) + Phone(2, timestamp=5).say(SPEECH[14_400:], 1.2)
    assert snr_db(listen(Phone().say(SPEECH), 2.7)[0], listen(halves, 2.7)[0]) > 25


@pytest.mark.parametrize(
    "restarted", [Phone(timestamp=99), Phone(sequence=65_000), Phone(sequence=109, timestamp=2**31)]
)
def test_a_sender_may_start_its_numbers_again(restarted):
    heard, *_ = listen(Phone().say(TONE) + restarted.say(TONE, 2.5), 5.5)
    assert dbov(heard[36_000:60_000]) == pytest.approx(dbov(TONE), abs=0.5)


@pytest.mark.parametrize("source", ["phone", "intruder"])
def test_a_second_sender_is_ignored_even_in_the_firsts_pauses(source):
    phone, intruder = Phone(), Phone(9, source)
    packets = bursts(phone, 5, packets_in_pauses=False) + intruder.say(tone(3, 2000, 0.3), 1.04)
    heard, _, counters = listen(packets, 5.3)
    spectrum = np.abs(np.fft.rfft(heard))
    assert spectrum[round(2000 * 5.3)] < 0.01 * spectrum[round(437 * 5.3)]
    assert (len(onsets_ms(heard)), counters.sender_changes) == (5, 0)
    assert counters.ignored > 140


def test_a_sender_that_only_stalled_gets_its_place_back():
    packets = [each for each in Phone().say(tone(3, 437, 0.3)) if not 1 < each[0] < 1.5]
    heard, _, counters = listen(packets + Phone(9, "intruder").say(noise(1.9, -20), 1.1), 3)
    assert counters.sender_changes == 2
    assert likeness(TONE[:6000], heard[20_000:]).min() > 0.99


def test_losses_are_counted_and_concealed(corpus):
    said = read_audio(min((corpus / "clean").glob("*.flac")))[:120_000]
    said = resample(resample(said, 12_000, 8000), 8000, 12_000)
    packets = Phone().say(said)
    kept = [packets[0], *over_network(packets[1:-1], loss=0.03), packets[-1]]
    silenced = [
        each if each in kept else (each[0], each[1][:12] + b"\xff" * 160, each[2]) for each in packets
    ]
    (concealed, _, counters), (holed, *_) = listen(kept, 11), listen(silenced, 11)
    assert counters.lost == len(packets) - len(kept) > 8
    scores = [pesq_score(said, each[delay_of(said, each) :][: len(said)]) for each in (concealed, holed)]
    assert scores[0] > scores[1] + 0.3


@pytest.mark.parametrize("comfort_noise", [False, True])
def test_suppressed_silence_is_a_pause_and_adds_no_delay(comfort_noise):
    phone, packets = Phone(), []
    for start in range(12):
        packets += phone.say(tone(0.2, 437, 0.3), start)
        if comfort_noise:
            packets.append(phone.packet(start + 0.22, 13, start + 0.2, bytes([55, 128])))
    heard, verdicts, counters = listen(packets, 12)
    delays = onsets_ms(heard) % 1000
    assert len(delays) == 12 and 20 < delays.min() <= delays.max() < 45
    assert (verdicts.reshape(12, 500)[:, 175:] == Verdict.BACKGROUND).all()
    assert dbov(heard.reshape(12, -1)[:, 6000:]) == pytest.approx(-55 if comfort_noise else -300, abs=1)
    assert (counters.lost, counters.late) == (0, 0)


@pytest.mark.parametrize("packets_in_pauses", [False, True])
def test_the_delay_grows_with_jitter_and_shrinks_after_it_or_after_a_stall(packets_in_pauses):
    packets = bursts(Phone(), 24, packets_in_pauses)
    packets = over_network([each for each in packets if each[0] < 4], 100) + [
        (max(at, 18.7) if 18 < at < 19 else at, *rest) for at, *rest in packets if at >= 4
    ]
    delays = onsets_ms(listen(packets, 24)[0]) % 1000
    assert delays[3] > 100 and delays[18] > 700
    assert max(delays[17], delays[22]) < 45


@pytest.mark.parametrize("clock", [0.998, 1.002])
def test_a_drifting_clock_is_followed_in_the_pauses(clock):
    heard, _, counters = listen(bursts(Phone(), 40, clock=clock), 40.5)
    delays = onsets_ms(heard) - 1000 * clock * np.arange(40)
    assert 20 < delays.min() <= delays.max() < 70
    assert counters.late == 0


def test_time_that_the_node_gives_up_is_not_added_to_the_delay():
    packets, receiver = bursts(Phone(), 4), RtpReceiver(1, 101)
    listen([each for each in packets if each[0] <= 1.28], 1.3, receiver)
    receiver.receive(*batch([each for each in packets if 1.28 < each[0] <= 2]))
    receiver.skip(350)
    heard, *_ = listen([(at - 2, *rest) for at, *rest in packets if at > 2], 2, receiver)
    assert (onsets_ms(heard) % 1000).max() < 65


@pytest.mark.parametrize("with_audio", [False, True])
@pytest.mark.parametrize("ms", [40, 80])
def test_each_digit_is_played_once_and_in_order(with_audio, ms):
    phone, packets, digits = Phone(), [], DIGITS + "55"
    for index, digit in enumerate(digits):
        packets += phone.send_digit(digit, 0.16 * index + 0.1, ms)
        packets += phone.say(quiet(0.16 - ms / 1000), 0.16 * index + 0.1 + ms / 1000) if with_audio else []
    heard, verdicts, counters = listen(over_network(packets + packets[::5], 40, loss=0.03), 3.5)
    assert (digits_in(heard), counters.keys_received) == (digits, len(digits))
    assert (verdicts[np.abs(heard).reshape(-1, 24).max(axis=1) > 0.01] == Verdict.SPEECH).all()
    assert dbov(heard[np.abs(heard) > 1e-4]) == pytest.approx(-10 - 6.18, abs=0.5)


def test_a_digit_whose_end_is_lost_stops_and_other_events_make_no_sound():
    phone = Phone()
    flash = phone.packet(1, 101, 1, struct.pack(">BBH", 16, 0x8A, 800))
    heard, *_ = listen(
        [*phone.send_digit("7", 0, 200)[:-3], flash, *phone.send_digit("8", 1.5, payload_type=96)], 2
    )
    assert digits_in(heard) == "7"
    assert not heard[7000:].any()


def test_rtcp_is_ignored_and_an_unknown_payload_type_gets_advice_once(caplog):
    rtcp = [(0.1 * kind, bytes([0x80, 200 + kind, 0, 6]) + bytes(24), "phone") for kind in range(8)]
    heard, _, counters = listen(rtcp, 1)
    assert not (heard.any() or counters.received or caplog.messages)
    assert not listen([Phone().packet(0.1, 97, 0, bytes(160))] * 5, 1)[0].any()
    assert ["-ar 8000" in message for message in caplog.messages] == [True]


def test_contributors_extension_and_padding_are_skipped():
    packets = Phone().say(SPEECH[:6000])
    extras = b"csrc" + b"\xbe\xde\0\1" + b"\x12ext"
    dressed = [
        (at, b"\xb1" + data[1:12] + extras + data[12:] + b"\0\0\3", source) for at, data, source in packets
    ]
    assert np.array_equal(listen(dressed, 0.6)[0], listen(packets, 0.6)[0])


def test_each_datagram_has_its_outcome_and_each_channel_its_event_type():
    phone, receiver = Phone(), RtpReceiver(2, 101)
    receiver.accept(1, with_rtpmap(STATIC_TYPES, {96: "telephone-event/8000"}))
    event, audio = phone.send_digit("1", 0, payload_type=96)[0], phone.say(TONE[:480])[0]
    others = [(0, data, "phone") for data in (b"", audio[1][:12], b"\x81\xcb\0\1ssrc")]
    outcomes = receiver.receive(*batch([event, event, audio, *others], [0, 1, 1, 1, 1, 1]))
    names = [RtpDisposition(each).name for each in outcomes]
    assert names == ["UNKNOWN_TYPE", "EVENT", "AUDIO", "NO_MEDIA", "NO_MEDIA", "RTCP"]
    assert (receiver.source(0), receiver.source(1).rstrip(b"\0")) == (None, b"phone")


@pytest.mark.parametrize("codec", ["pcmu", "g722"])
def test_a_channel_that_is_reset_is_as_good_as_new(codec):
    phone, used = Phone(), RtpReceiver(1, 101)
    noise_level = phone.packet(0, 13, 0, bytes([30]))
    listen([noise_level, *phone.say(TONE, codec=codec), *phone.send_digit("5", 0.4, 900)], 0.5, used)
    changes = used.source_changes
    used.reset(0)
    assert (used.source(0), used.live()[0], used.source_changes > changes) == (None, False, True)
    packets = over_network(Phone(2, "next").say(SPEECH[:6000], codec=codec), loss=0.2)
    assert np.array_equal(listen(packets, 0.7, used)[0], listen(packets, 0.7)[0])


HEADERS = st.tuples(
    st.sampled_from([0x80, 0x80, 0x81, 0x90, 0xA0, 0xBF, 0]),
    st.sampled_from([0, 8, 9, 13, 101, 200]),
    st.integers(0, 65_535) | st.integers(0, 9),
    st.integers(0, 2**32 - 1) | st.integers(0, 20_000),
    st.integers(0, 2),
)


@given(st.lists(st.tuples(HEADERS, st.binary(max_size=300), st.integers(0, 320)), max_size=30))
def test_no_datagram_reaches_another_talker_or_spoils_what_follows(strays):
    receiver = RtpReceiver(3, 101)
    for header, payload, length in strays:
        receiver.receive(*batch([(0, (struct.pack(">BBHII", *header) + payload)[: 320 - length], "a")], 1))
        samples, _ = receiver.pull(5)
        assert np.isfinite(samples).all() and not samples[:, [0, 2]].any()
    for packet in Phone(7).say(TONE[:2400]):
        receiver.receive(*batch([packet], 2))
        samples, _ = receiver.pull(10)
    assert dbov(samples[:, 2]) == pytest.approx(dbov(TONE), abs=0.5)
