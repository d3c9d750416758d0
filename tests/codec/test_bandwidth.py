"""Speech from a narrowband telephone is told from wider speech, and Opus spends no bits on its empty band."""

import numpy as np
import pytest

from testbed.sounds import call, quiet
from vadmux.codec.bandwidth import BandwidthMeter
from vadmux.codec.opus import OpusCodec
from vadmux.media.audio import resample


@pytest.fixture(scope="module")
def wide():
    samples, speech = call()
    return samples[speech.repeat(24)][:36_000].astype(np.float32)


@pytest.fixture(scope="module")
def narrow(wide):
    return resample(resample(wide, 12_000, 8000), 8000, 12_000)


def verdicts(meter, samples):
    said = []
    for period in samples.astype(np.float32).reshape(-1, 480):
        meter.add(period, 40)
        said.append(meter.is_narrowband)
    return said


def test_a_telephone_is_found_within_a_second_and_wide_speech_never_passes_for_one(wide, narrow):
    assert all(verdicts(BandwidthMeter(), narrow)[25:])
    assert not any(verdicts(BandwidthMeter(), wide))
    assert not any(verdicts(BandwidthMeter(), quiet(2)))


def test_a_call_that_is_passed_to_a_wideband_phone_is_wide_again(wide, narrow):
    assert not any(verdicts(BandwidthMeter(), np.concatenate([narrow, wide]))[-50:])


def test_opus_codes_a_telephone_as_narrowband_until_its_call_ends(wide, narrow):
    codec = OpusCodec(40)

    def narrowband_flags(samples):
        return [bool(codec.encode(period, 100)[0] & 0x20) for period in samples.reshape(-1, 480)]

    assert all(narrowband_flags(narrow)[25:])
    codec.reset()
    assert not any(narrowband_flags(wide))
