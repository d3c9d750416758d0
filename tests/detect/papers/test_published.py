"""Holds each published detector to values worked out from its paper's equations."""

import math

import numpy as np
import pytest
from scipy import signal

from testbed.sounds import between, call, noise, quiet, run, tone
from vadmux.detect.names import make_detector
from vadmux.detect.papers.filters import HighPass, TelephoneBand
from vadmux.detect.papers.pencak_nelson import densities
from vadmux.detect.resampler import DELAY_MS, CausalResampler


def sine_8k(length, hertz, amplitude):
    return (amplitude * np.sin(2 * np.pi * hertz * np.arange(length) / 8000)).astype(np.float32)


@pytest.mark.parametrize("rate", [8000, 16_000])
@pytest.mark.parametrize("hertz", [200, 1000, 3300])
def test_the_resampler_only_delays_what_it_passes(rate, hertz):
    found = CausalResampler(rate).process(tone(0.1, hertz, 1).astype(np.float32))
    expected = np.sin(2 * np.pi * hertz * (np.arange(rate // 10) / rate - DELAY_MS / 1000))
    assert found[100:] == pytest.approx(expected[100:], abs=0.003)


def test_the_resampler_stops_what_would_alias():
    assert np.abs(CausalResampler(8000).process(tone(0.1, 4600, 1).astype(np.float32))[100:]).max() < 0.001


def test_the_high_pass_is_butterworth():
    samples = noise(0.1, -10)
    expected = signal.lfilter(*signal.butter(2, 100, "high", fs=8000), samples)
    assert HighPass(100, 8000).process(samples) == pytest.approx(expected)


def test_the_telephone_band_is_butterworth_at_each_edge():
    samples = expected = noise(0.1, -10)
    for hertz, kind in (300, "high"), (3400, "low"):
        expected = signal.lfilter(*signal.butter(4, hertz, kind, fs=8000), expected)
    assert TelephoneBand(8000).process(samples) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["led", "aled", "led2", "dled"])
def test_the_led_family_does_not_hear_rumble(name):
    rumble = np.r_[quiet(2), tone(1, 60, 0.03) * np.hanning(12_000), quiet(1)]
    with_rumble, without = (run(name, sound + noise(4, -50)).decisions() for sound in (rumble, quiet(4)))
    assert np.array_equal(with_rumble, without)


def test_lynch_peaks_decay_with_bs_down_to_the_fixed_minimum():
    detector = make_detector("lynch")
    blocks = np.r_[sine_8k(800, 2000, 0.5), np.zeros(8000, np.float32)].reshape(-1, 16)
    detector.decide_blocks(blocks[:50])
    # The samples run 0, A, 0, -A, turned by the high-pass's 0.033 rad, before pre-emphasis.
    assert detector.reading.statistic == pytest.approx(0.5 * (0.95 + 0.033), rel=0.002)
    detector.decide_blocks(blocks[50:100])
    first = detector.reading.statistic
    detector.decide_blocks(blocks[100:200])
    assert detector.reading.statistic == pytest.approx(first * 0.9992**1600)
    left = math.log(0.01 / detector.reading.statistic) / math.log(0.9992)
    assert detector.decide_blocks(blocks[200:]).sum() == pytest.approx(left / 16, abs=1)


def test_lynch_noise_rises_with_bt_and_sets_both_thresholds():
    detector = make_detector("lynch")
    decisions = detector.decide_blocks(sine_8k(80_000, 2000, 0.5).reshape(-1, 16))
    peak, on, off = detector.reading
    learnt = peak * (1 - 0.999975**80_000)
    assert (on, off) == pytest.approx((2 * learnt + 0.01, 1.414 * learnt + 0.01), rel=0.005)
    samples_to_learn = math.log(1 - (peak - 0.01) / 1.414 / peak) / math.log(0.999975)
    assert decisions.sum() == pytest.approx(samples_to_learn / 16, rel=0.01)


def test_un_kim_sums_five_normalised_autocorrelations():
    detector = make_detector("un-kim")
    assert detector.decide_blocks(sine_8k(1280, 2000, 0.1).reshape(-1, 128)).all()
    # At a quarter of the rate the even lags correlate, over 126 and 124 samples; the odd ones hardly.
    assert detector.reading.statistic == pytest.approx((126 + 124) / 128, abs=0.004)


@pytest.mark.parametrize(("power_ratio", "is_speech"), [(1.65, False), (1.75, True)])
def test_un_kim_needs_k_times_the_noise(power_ratio, is_speech):
    detector = make_detector("un-kim")
    hum = detector.decide_blocks(sine_8k(1280, 2000, 0.01).reshape(-1, 128))
    assert hum.tolist() == [True] * 6 + [False] * 4
    assert detector.decide_blocks(sine_8k(128, 2000, 0.01 * power_ratio**0.5)[None])[0] == is_speech


@pytest.mark.parametrize(("power_ratio", "is_speech"), [(1.76, False), (1.81, True)])
def test_un_kim_moves_the_noise_a_tenth_of_the_way(power_ratio, is_speech):
    detector = make_detector("un-kim")
    amplitudes = 0.01 * np.sqrt([*[1] * 10, 1.5, power_ratio], dtype=np.float32)
    # The threshold becomes 1.7 * (0.9 + 0.15) = 1.785.
    assert detector.decide_blocks(amplitudes[:, None] * sine_8k(128, 2000, 1))[-1] == is_speech


def test_np_takes_the_strongest_40_percent_and_the_weakest_100_bins():
    power = np.random.default_rng(0).permutation(np.r_[[1.0] * 100, [2.0] * 365, 300, 400, 470])
    assert densities(power) == ((470 + 400) / 2, 1)


def test_np_variance_follows_its_three_integrators():
    detector = make_detector("np")
    # Under a raised cosine, a tone on a bin leaves 2/3 of its energy there.
    x = math.log2(2 / 3)
    mean = variance = smooth = 0
    for _ in range(4):
        detector.decide(sine_8k(1024, 1000, 0.01))
        mean = 0.75 * mean + 0.25 * x
        variance = 0.75 * variance + 0.25 * (x - mean) ** 2
        smooth = 0.75 * smooth + 0.25 * variance
        assert detector.smooth_variance == pytest.approx(smooth)


def np_snrs(amplitude, frames):
    detector, snrs = make_detector("np"), []
    for _ in range(frames):
        detector.decide(sine_8k(1024, 1000, amplitude))
        snrs.append(detector.reading.statistic)
    return np.array(snrs)


def test_np_whitens_a_tone_as_loud_as_speech_in_four_to_five_seconds():
    snrs = np_snrs(2**0.5 * 10 ** (-26 / 20), 60)
    assert snrs[:40].min() > 1e6
    assert snrs[50:] == pytest.approx([1] * 10)


def test_np_never_whitens_the_papers_weak_tone():
    # 20 mV from peak to peak, where full scale is 1.58 V.
    assert np_snrs(0.01 / 1.58, 450).min() > 1e6


def test_np_keeps_two_frames_before_and_one_after():
    finder = run("np", np.r_[noise(3, -60), noise(0.5, -60, 1) + tone(0.5, 500, 0.1), noise(2, -60, 2)])
    decided, sent = np.flatnonzero(finder.decisions()), np.flatnonzero(finder.sent())
    described = decided[[0, -1]] - 50
    assert (sent[0], sent[-1]) == (described[0] - 100, described[1] + 50)


def test_np_ignores_gain_and_rejects_white_noise_and_tones():
    samples = call()[0] + noise(len(call()[0]) / 12_000, -50)
    assert np.array_equal(run("np", samples).decisions(), run("np", samples / 100).decisions())
    assert not run("np", noise(20, -20)).decisions().any()
    steady = run("np", np.r_[quiet(1), tone(9, 1000, 0.1)] + noise(10, -60)).decisions()
    assert between(steady, 1, 2).any()
    assert not between(steady, 6).any()


def after_noise(name, first_powers=(1.0,) * 10):
    detector = make_detector(name)
    assert not any(map(detector.decide_power, first_powers))
    return detector


def test_led_starts_from_the_mean_of_100_ms_and_learns_only_in_silence():
    detector = after_noise("led", [0.1, 1.9] * 5)
    assert detector.decide_power(2.01)
    assert not detector.decide_power(1.5)
    detector.decide_power(9)
    assert detector.reading.on_threshold == pytest.approx(2 * (0.8 + 0.2 * 1.5))


@pytest.mark.parametrize(("power", "rate"), [(1.4, 0.25), (1.3, 0.20), (1.25, 0.15), (1.1, 0.10)])
def test_aled_follows_table_one(power, rate):
    # The new block replaces a 1.2, and the variance grows 1.29, 1.12, 1.06 and 0.92 times.
    detector = after_noise("aled", [1.2, 0.8] * 5)
    detector.decide_power(power)
    detector.decide_power(9)
    assert detector.reading.on_threshold == pytest.approx(2 * (1 - rate + rate * power))


def test_led2_has_two_thresholds_and_two_rates():
    detector = after_noise("led2")
    levels = [0.6, 0.72, 0.33, 0.3]
    assert [detector.decide_power(10**level) for level in levels] == [False, True, True, False]
    level = 0.99 * (0.99 * (0.1 * 0.6) + 0.01 * 0.72) + 0.01 * 0.33
    assert detector.reading == pytest.approx((0.3, level + 0.65, level + 0.25))


def test_dled_sets_its_threshold_between_a_creeping_minimum_and_the_maximum():
    detector = make_detector("dled")
    assert [detector.decide_power(rms**2) for rms in (0.1, 1, 0.18, 0.2)] == [False, True, False, True]
    least = 0.1 * 1.0001 ** (1 + 2 + 3)
    assert detector.reading.on_threshold == pytest.approx(least * 1 + (1 - least) * least)
    for rms in (0.05, 1):
        detector.decide_power(rms**2)
    least = 0.05 * 1.0001
    assert detector.reading.on_threshold == pytest.approx(least * (2 - least))
