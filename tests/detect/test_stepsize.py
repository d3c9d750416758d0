"""Each setting of `stepsize` moves the result as it would move the patent's statistic."""

import numpy as np
import pytest

from testbed.sounds import between, call, gain, noise, phrase, quiet, run, shaped_noise
from vadmux.detect.names import make_detector
from vadmux.detect.stepsize.rise import StepRise, StepSizeSettings


def in_noise(samples, dbov):
    return samples + noise(len(samples) / 12_000, dbov)


def hissed():
    hiss = shaped_noise(0.2, -42, lambda hertz: hertz > 3500)
    return in_noise(np.tile(np.r_[quiet(1.5), hiss], 6), -46)


SOUNDS = {
    "call": lambda: in_noise(call()[0], -50),
    "quiet room": lambda: in_noise(call()[0], -75),
    "hissed": hissed,
    "a fan starts": lambda: np.r_[noise(3, -65), noise(9, -40)],
}


@pytest.mark.parametrize(
    ("setting", "from_least_to_most_sent", "sound"),
    [
        ("on_db", (9, 4, 2.6, 1), "call"),
        ("hysteresis_db", (0, 1.2, 2.5), "call"),
        ("time_constant_ms", (16, 100, 300), "call"),
        ("quiet_room_extra_db", (25, 8.5, 0), "quiet room"),
        ("lowest_floor_dbov", (-25, -40, -100), "call"),
        ("high_weight", (0, 4), "hissed"),
        ("floor_window_ms", (4000, 6000, 9000), "a fan starts"),
        ("floor_window_ms", (500, 4000), "call"),
    ],
)
def test_each_setting_moves_the_result_its_own_way(setting, from_least_to_most_sent, sound):
    sent = [
        run("stepsize", SOUNDS[sound](), **{setting: each}).sent().sum() for each in from_least_to_most_sent
    ]
    assert (np.diff(sent) > 0).all(), sent


def test_a_more_lenient_setting_does_not_make_a_quiet_room_speech():
    samples = in_noise(np.r_[phrase(), phrase(), quiet(4)], -75)
    assert not between(run("stepsize", samples, quiet_room_extra_db=0).sent(), -3).any()


def test_the_rise_is_measured_from_each_bands_floor():
    steps = np.full((300, 2, 1), -70, np.float32)
    steps[250:, :, 0] += (6, 12)
    rises = StepRise(StepSizeSettings(high_weight=0.5), 1).process(steps)[:, 0]
    assert (rises[249], rises[260]) == pytest.approx((0, (6 + 0.5 * 12) / 1.5), abs=0.01)


def test_the_reading_shows_why_it_decides():
    detector = make_detector("stepsize", {"on_db": 3, "hysteresis_db": 1})
    detector.process(noise(2, -60).astype(np.float32))
    assert detector.reading.statistic < detector.reading.off_threshold == 2
    detector.process((phrase()[:3000] * gain(-10)).astype(np.float32))
    assert detector.reading.statistic > detector.reading.on_threshold == 3


def test_stepsize_finds_silence_soon_after_a_call_opens_on_noise():
    decisions = make_detector("stepsize").process(noise(2, -45).astype(np.float32))
    assert not decisions[250:].any()
