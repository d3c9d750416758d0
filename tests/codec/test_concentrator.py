"""A concentrator keeps every call on a lane of its own, and every bank carries a call's state with it."""

import numpy as np
import pytest

from vadmux import read_audio
from vadmux.codec import concentrator
from vadmux.codec.comfort import ComfortNoise
from vadmux.codec.concentrator import HELD_AFTER_RESET_FRAMES, HELD_FRAMES, Concentrator
from vadmux.detect.base import SeparateChannels
from vadmux.detect.names import make_detector
from vadmux.media.sample import SAMPLE_CALL


class Totals:
    """A bank that adds up what each lane is given."""

    def __init__(self, channels):
        self.totals, self.moves = np.zeros(channels, np.float32), 0

    def process(self, samples):
        self.totals += samples[0]
        return self.totals[None]

    def reset(self, channel):
        self.totals[channel] = 0

    def rearrange(self, order):
        self.totals, self.moves = self.totals[order], self.moves + 1


def step(lanes, bank, samples, frames=50):
    lanes.follow(frames, samples)
    return lanes.scatter(bank.process(lanes.gather(samples)))[0]


def sounding(channels, busy):
    samples = np.zeros((1, channels), np.float32)
    samples[0, busy] = 1
    return samples


@pytest.mark.parametrize("channels", [64, 100, 640])
def test_no_call_meets_another_while_the_load_swings_from_none_to_all(channels):
    random, bank = np.random.default_rng(channels), Totals(channels)
    lanes, expected = Concentrator(channels, [bank]), np.zeros(channels, np.float32)
    in_call, widths = np.zeros(channels, np.bool_), []
    for share in np.repeat([0, 0.03, 0.3, 1, 0.5, 0.03, 0.9, 0], 100):
        for channel in np.flatnonzero(random.random(channels) < 0.08):
            if (new_call := random.random() < share) or in_call[channel]:
                lanes.reset(channel)
                expected[channel], in_call[channel] = 0, new_call
        samples = sounding(channels, in_call & (random.random(channels) < 0.5))
        expected += samples[0]
        assert (step(lanes, bank, samples) == expected).all()
        widths.append(lanes.width)
    assert (widths[0], max(widths), widths[-1]) == (16, channels, 16)
    assert bank.moves < 50


def test_twenty_calls_that_outlast_a_full_trunk_come_down_to_32_lanes():
    bank, kept = Totals(640), np.arange(7, 640, 32)
    lanes = Concentrator(640, [bank])
    step(lanes, bank, everyone := sounding(640, slice(None)))
    assert lanes.gather(everyone) is everyone
    for channel in set(range(640)) - set(kept):
        lanes.reset(channel)
    totals = step(lanes, bank, sounding(640, kept), HELD_AFTER_RESET_FRAMES)
    assert lanes.width == 32
    assert (totals == 2 * sounding(640, kept)[0]).all()


def test_a_full_trunk_is_looked_at_once_a_second(monkeypatch):
    looks, in_use, lanes = [], concentrator._in_use, Concentrator(64, [Totals(64)])
    monkeypatch.setattr(concentrator, "_in_use", lambda signal: looks.append(1) or in_use(signal))
    for _ in range(200):
        lanes.follow(5, sounding(64, slice(None)))
    assert len(looks) == 2


def test_a_silent_call_keeps_its_lane_for_ten_seconds_and_leaves_nothing_in_it():
    bank = Totals(64)
    lanes, silence = Concentrator(64, [bank]), -sounding(64, [])
    step(lanes, bank, sounding(64, [40]))
    assert step(lanes, bank, silence, HELD_FRAMES - 1)[40] == 1
    assert step(lanes, bank, silence, 1)[40] == 0
    assert not bank.totals.any()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("stepsize", {"time_constant_ms": 30}),
        ("robust", {}),
        ("stepsize-5band", {}),
        ("always", {}),
        ("lynch", {}),
    ],
)
def test_a_detector_goes_on_in_its_new_lane_as_if_it_had_not_moved(name, settings):
    call = read_audio(SAMPLE_CALL)
    samples = np.stack([np.roll(call, -3000 * channel)[:12_000] for channel in range(17)], axis=1)
    still, moved = (make_detector(name, settings).bank(17) for _ in range(2))
    order, middle = np.random.default_rng(0).permutation(17)[:12], 24 * 253
    for bank in still, moved:
        bank.process(samples[:middle])
    moved.rearrange(order)
    decisions = moved.process(samples[middle:].take(order, axis=1))
    assert (decisions == still.process(samples[middle:])[:, order]).all()
    assert [moved.reading(lane) for lane in range(12)] == [still.reading(channel) for channel in order]


def test_a_bank_of_separate_detectors_widens_again_without_making_any():
    made = []
    bank = SeparateChannels(lambda: made.append(object()) or made[-1], 64)
    lanes = Concentrator(64, [bank])
    for count, width in (1, 16), (20, 32), (60, 64):
        lanes.follow(5, sounding(64, slice(count)))
        assert lanes.width == len(set(bank._detectors)) == width
    assert len(made) == 64


def test_copies_of_one_lane_make_different_comfort_noise():
    comfort, audio = ComfortNoise(16), np.zeros((2400, 2), np.float32)
    comfort.rearrange(np.array([3, 3]))
    comfort.add(audio, np.full((100, 2), 50 << 4, np.int32), np.full((100, 2), 3, np.int32))
    assert abs(np.corrcoef(audio.T)[0, 1]) < 0.1
