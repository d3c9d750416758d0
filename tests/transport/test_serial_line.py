"""Format 3 on a serial line that hides its buffer, on a simulated clock."""

import numpy as np
import pytest

from testbed.serial_line import SerialPair, narrowband_pesq, synthetic_speech
from vadmux.line import LineSettings
from vadmux.media.sample import SAMPLE_CALL
from vadmux.packet_trunk.link.stall import StallWatch
from vadmux.units import SAMPLE_RATE, TICK_SAMPLES
from vadmux.voice import VoiceSettings

OPUS = {"talkers": 4, "codec": "opus"}


def speech(seconds):
    return synthetic_speech(SAMPLE_CALL.parent, 4, seconds)


@pytest.mark.slow
def test_four_talkers_and_a_file_cross_a_slow_line_for_ten_minutes_and_delay_does_not_grow(corpus):
    pair, said = SerialPair(57_600, -3000, **OPUS), synthetic_speech(corpus / "phone", 4, 600)
    pair.say(np.pad(said, ((SAMPLE_RATE, SAMPLE_RATE), (0, 0))))
    first, last = (pair.listener.delays_s(start_s, start_s + 30) for start_s in (0, 570))
    assert last.max() <= first.max() + 0.011 < 0.1
    assert 8 * pair.file.bytes_delivered / 600 > 8000
    heard = pair.listener.heard()
    assert narrowband_pesq(said[-30 * SAMPLE_RATE :], heard[-32 * SAMPLE_RATE :]) > 3.2


def test_a_full_line_with_a_slow_clock_has_no_queue():
    pair = SerialPair(57_600, -8000, talkers=1, voice=VoiceSettings("always"))
    pair.say(speech(8)[:, :1].copy())
    assert pair.circuits[0].counters.bytes_carried > 7 * 5600
    assert pair.circuits[0].counters.longest_queue_s < 0.025


@pytest.mark.parametrize(
    ("stall_s", "sides", "delay_ms"),
    [
        (3, 1, 0),
        pytest.param(0.5, 1, 0, marks=pytest.mark.slow),
        pytest.param(8, 2, 280, marks=pytest.mark.slow),
    ],
)
def test_a_stall_leaves_no_delay_and_loses_no_data(stall_s, sides, delay_ms):
    pair, said = SerialPair(57_600, -3000, LineSettings(delay_ms=delay_ms), **OPUS), speech(8)
    pair.say(said[: 2 * SAMPLE_RATE])
    for stalled, seconds in (True, stall_s), (False, 4):
        for port in pair.ports[:sides]:
            port.stalled = stalled
        delivered = pair.file.bytes_delivered
        pair.say(said[: round(seconds * SAMPLE_RATE)][::-1].copy() if stalled else said[-4 * SAMPLE_RATE :])
    assert pair.listener.delays_s(pair.now() - 1.5, pair.now()).max() < 0.1 + delay_ms / 1000
    assert pair.ends[0].stats().allowed_kbps > 52
    assert pair.file.bytes_delivered > delivered + 1000  # the checker fails on any wrong or missing byte


def test_a_longer_route_is_not_taken_for_a_stall_for_long():
    watch, stalled = StallWatch(), []
    for step in range(50):
        now = step / 5
        if now < 2 or now >= 4:
            watch.note_sent(1, now - (0.1 if now < 2 else 2.1))
            watch.take_report(1, now)
        watch.check(now)
        stalled.append(watch.stalled)
    assert not any(stalled[:14]) and all(stalled[16:29]) and not any(stalled[32:])


def test_a_node_that_catches_up_stays_under_its_rate():
    pair = SerialPair(57_600, talkers=1, codec="opus")
    pair.say(np.zeros((2 * SAMPLE_RATE, 1), np.float32))
    end, transport, before = pair.ends[0], pair.transports[0], pair.ends[0].link.wire_bytes
    for _ in range(100):  # a second of periods in one instant
        end.backlog_bytes = transport.backlog_bytes(pair.now())
        transport.send(end.transmit(5, None), pair.now())
    assert 0 < end.link.wire_bytes - before < 0.2 * 5760


@pytest.mark.slow
def test_nodes_that_are_held_up_do_not_take_their_own_burst_for_a_narrow_circuit():
    pair = SerialPair(57_600, 0, LineSettings(delay_ms=280), talkers=1, voice=VoiceSettings("always"))
    said, allowed_kbps = speech(2)[:, :1].copy(), set()
    pair.say(said)
    for ticks in range(140, 160):
        pair.say(said[: 19 * TICK_SAMPLES], ticks=19)
        pair.say(said[: ticks * TICK_SAMPLES])
        allowed_kbps.add(round(pair.ends[0].stats().allowed_kbps, 1))
    assert allowed_kbps == {57.6}
