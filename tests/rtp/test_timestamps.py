"""Senders whose timestamps are wrong."""

import numpy as np
import pytest

from testbed.habits import CLOCKS, received, restamped
from testbed.phone import Phone, over_network
from testbed.sounds import snr_db, tone
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL

SPEECH = read_audio(SAMPLE_CALL)[6000:36000]


def talkspurts(starts, marked):
    """A tone of 200 ms at each start, and no packets between them."""
    phone, packets = Phone(), []
    for start in starts:
        (at, data, source), *rest = phone.say(tone(0.2, 437, 0.3), start)
        packets += [(at, data[:1] + bytes([0x80 * marked]) + data[2:], source), *rest]
    return packets


def delays_ms(heard, starts):
    loud = np.flatnonzero(np.abs(heard) > 0.2)
    return loud[np.diff(loud, prepend=-9999) > 360] / 12 - 1000 * starts


@pytest.mark.parametrize(
    ("codec", "packet_ms", "jitter_ms", "loss"),
    [("pcmu", 20, 0, 0), ("g722", 20, 40, 0.03), ("pcma", 10, 15, 0.03), ("pcmu", 60, 80, 0.03)],
)
def test_speech_is_heard_as_if_they_were_right(codec, packet_ms, jitter_ms, loss):
    packets = Phone().say(SPEECH, codec=codec, packet_ms=packet_ms)
    heard, _ = received([over_network(restamped(packets, clock), jitter_ms, loss, 1) for clock in CLOCKS])
    right, *_ = heard.T
    assert right.std() > SPEECH.std() / 2
    assert [clock for clock, each in zip(CLOCKS, heard.T, strict=True) if snr_db(right, each) < 40] == []


def test_jumps_that_hide_in_the_jitter_are_not_pauses(monkeypatch):
    monkeypatch.setitem(CLOCKS, "tiny jumps", lambda steps, _: steps + 160 * (steps // 4000))
    packets = Phone().say(SPEECH)
    heard, _ = received(
        [over_network(each, 30, 0, 1) for each in (packets, restamped(packets, "tiny jumps"))]
    )
    assert snr_db(*heard.T) > 40


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize(("jitter_ms", "most_ms"), [(0, 60), (40, 125)])
def test_true_pauses_stay_pauses(marked, jitter_ms, most_ms):
    starts = np.cumsum([0, 0.36, 0.32, 0.5, 1.2, 0.4, 2, 0.36, 0.7, 0.32])
    packets = talkspurts(starts, marked)
    heard, _ = received([over_network(restamped(packets, clock), jitter_ms) for clock in CLOCKS], 10)
    delays = np.array([delays_ms(each, starts) for each in heard.T])
    assert 20 < delays.min() <= delays.max() < most_ms


def test_pauses_that_are_timed_by_arrival_do_not_add_up_to_delay():
    starts = 0.5 * np.arange(80)
    heard, _ = received([over_network(restamped(talkspurts(starts, True), "still"), 40)], 10)
    assert delays_ms(heard[:, 0], starts).max() < 160


def test_packets_of_changing_length_keep_their_places_when_one_is_lost():
    phone, said = Phone(), tone(1.2, 437, 0.3)
    packets = phone.say(said[:7200], 0, packet_ms=30) + phone.say(said[7200:], 0.6, packet_ms=10)
    whole, holed = received([packets, packets[:20] + packets[21:]])[0].T
    assert snr_db(whole[9000:14_000], holed[9000:14_000]) > 40
