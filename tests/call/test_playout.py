"""The playout buffer on a simulated clock. Each speech frame's samples hold the time it was sent."""

import random

import numpy as np
import pytest

from vadmux.call.playout import Playout

SPEECH, QUIET = np.zeros(5, bool), np.ones(5, bool)


def play(seconds, arrives, talking=lambda tick: tick % 300 < 150, ppm=0, stalled=lambda now: False):
    """Returns the buffer, and the time and delay of each tick of speech that was played."""
    playout, sent, delays = Playout(), 0, []
    period = 0.01 / (1 + ppm * 1e-6)
    due = arrives(0)
    for tick in range(round(seconds * 100)):
        now = tick / 100 + 0.005
        if stalled(now):
            continue
        while due <= now:
            speech = talking(sent)
            playout.push(np.full(120, speech * (sent + 1), np.float32), SPEECH if speech else QUIET)
            sent += 1
            due = arrives(sent * period)
        earlier, last = playout.pull(5)[-2:].tolist()
        if last and last == earlier:
            delays.append((now, now - (last - 1) * period))
    return playout, *np.array(delays).T


def harm(playout):
    return playout.speech_frames_dropped + playout.speech_frames_missed


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [100, -100])
def test_an_hour_of_drift_neither_adds_delay_nor_touches_speech(ppm):
    playout, _, delays = play(3600, lambda sent: sent, ppm=ppm)
    assert delays.max() < 0.0301
    assert harm(playout) == 0
    assert playout.frames_dropped - playout.frames_added == pytest.approx(1.8 * ppm, abs=12)


def test_drift_is_bounded_with_a_talker_who_never_pauses():
    _, _, delays = play(300, lambda sent: sent, talking=lambda tick: True, ppm=1000)
    assert delays.max() < 0.04


@pytest.mark.parametrize("jitter_s", [0.02, 0.1, 0.9])
def test_jitter_is_absorbed(jitter_s):
    rng = random.Random(1)
    playout, _, delays = play(
        120, lambda sent: sent + rng.uniform(0, jitter_s), lambda tick: tick % 300 > 150
    )
    assert harm(playout) < 0.002 * 30_000
    assert delays.max() < jitter_s + 0.035


@pytest.mark.parametrize("stall_s", [0.15, 1, 20])
@pytest.mark.parametrize("always", [False, True])
@pytest.mark.parametrize("who", ["sender", "player"])
def test_delay_returns_to_normal_after_a_stall(stall_s, always, who):
    def in_stall(now):
        return 5 <= now < 5 + stall_s

    _, times, delays = play(
        stall_s + 25,
        lambda sent: 5 + stall_s if who == "sender" and in_stall(sent) else sent,
        talking=lambda tick: always or tick % 300 < 150,
        stalled=lambda now: who == "player" and in_stall(now),
    )
    assert delays.max() < 1.25
    assert delays[times > 5 + stall_s + (10 if always else 5)].max() < 0.0301


def test_repeated_short_stalls_are_forgotten_by_the_next_talkspurt():
    _, times, delays = play(
        30, lambda sent: sent if sent % 3 < 2 or sent % 3 > 2.15 else sent // 3 * 3 + 2.15
    )
    assert delays[times > 3].max() < 0.0301


def test_a_gap_that_has_been_played_out_adds_no_delay():
    playout = Playout()
    for _ in range(10):
        playout.push(np.ones(120, np.float32), SPEECH)
        playout.pull(5)
    for _ in range(20):
        playout.pull(5)
    playout.push_concealed(np.zeros(20 * 120, np.float32))
    assert playout.frames == 5


def test_running_dry_fades_out_and_in_without_a_click():
    tone = np.sin(2 * np.pi * 200 * np.arange(12000) / 12000 + 1).astype(np.float32).reshape(-1, 120)
    playout, played = Playout(), []
    for index, block in enumerate(tone):
        if not 30 <= index < 40 and index != 70:
            playout.push(block, SPEECH)
        played.append(playout.pull(5))
    assert not played[38].any()
    assert np.abs(np.diff(np.concatenate(played))).max() < 0.2  # the tone's own steps are 0.105
    assert playout.speech_frames_missed > 0
