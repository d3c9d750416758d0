"""Comfort noise and concealment."""

import numpy as np
import pytest

from testbed.sounds import dbov, quiet, snr_db, tone
from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.codec.comfort import ComfortNoise, describe_noises, noise_dbov, shift
from vadmux.codec.conceal import Concealer


def comfort_noise(description, modes, channels=1):
    modes = np.repeat(np.array(modes, np.int32)[:, None], channels, axis=1)
    audio = np.zeros((24 * len(modes), channels), np.float32)
    ComfortNoise(channels).add(audio, np.full(modes.shape, description, np.int32), modes)
    return audio


def test_the_register_has_the_longest_period():
    register, period = shift(1), 1
    while register != 1:
        register, period = shift(register), period + 1
    assert period == 2**18 - 1


@pytest.mark.parametrize("level", [20, 45, 80])
@pytest.mark.parametrize("colour", [0, 4, 9])
def test_noise_is_played_as_it_is_described(level, colour):
    description = level << 4 | colour
    played = comfort_noise(description, [SILENT] * 10_000)[1200:, 0]
    powers = (np.mean(values**2, keepdims=True) for values in (played, np.diff(played)))
    assert describe_noises(*powers) == [description]
    assert dbov(played) == pytest.approx(noise_dbov(description), abs=0.5)


def test_noise_fades_in_and_out_with_lynchs_time_constant():
    size = np.abs(comfort_noise(100 << 4, [SILENT] * 50 + [FULL_RATE] * 100)[:, 0])
    # 0.975 for each sample at 8 kHz: 60 samples at 12 kHz are 40 of those.
    assert size[59] == pytest.approx(1 - 0.975**40, rel=1e-3)
    assert size[1200 + 59] == pytest.approx(0.975**40, rel=1e-3)
    assert not size[-24:].any()


def test_channels_get_different_noise():
    correlations = np.corrcoef(comfort_noise(50 << 4, [SILENT] * 2000, channels=20).T)
    assert np.abs(correlations - np.eye(20)).max() < 0.05


def concealed(samples, lost):
    modes, audio = np.zeros((len(samples) // 24, 1), np.int32), samples.astype(np.float32)[:, None]
    modes[lost], audio[lost.start * 24 : lost.stop * 24] = LOST, 0
    concealer = Concealer(1)
    for frame in range(0, len(modes), 5):
        concealer.process(audio[frame * 24 :][:120], modes[frame:][:5])
    return audio[:, 0]


def test_a_short_loss_in_a_vowel_is_filled():
    vowel = tone(0.2, 150, 0.2) + tone(0.2, 450, 0.1)
    assert snr_db(vowel[1224:1320], concealed(vowel, slice(50, 55))[1224:1320]) > 30


def test_a_long_loss_fades_to_nothing_and_speech_returns():
    vowel = tone(0.4, 150, 0.2)
    heard = concealed(vowel, slice(50, 150))
    assert not heard[1200 + 720 : 3600].any()
    assert np.array_equal(heard[3700:], vowel[3700:].astype(np.float32))


def test_a_loss_in_silence_adds_nothing():
    assert not concealed(quiet(0.2), slice(0, 30)).any()
