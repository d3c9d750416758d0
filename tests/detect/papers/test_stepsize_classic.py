"""The patent's detectors against its equations."""

import math

import numpy as np
import pytest

from testbed.sounds import call, noise
from vadmux.codec.subband import Encoder
from vadmux.detect.names import make_detector

DB = 20 * math.log10(2)


def bands_of(frame, count):
    if count == 2:
        return [frame[0::2], frame[1::2]]
    return [frame[0:6:2], frame[1:6:2], frame[6::3], frame[7::3], frame[8::3]]


@pytest.mark.parametrize(
    ("name", "weights", "peak_bands"),
    [("stepsize-classic", [1, 2], 1), ("stepsize-5band", [1, 1, 2, 2, 0], 2)],
)
def test_the_published_detectors_follow_the_patents_equations(name, weights, peak_bands):
    samples = (4 * call()[0][:60_000] + noise(5, -80)).astype(np.float32)
    steps = DB * Encoder(1, len(weights)).log_steps(samples[:, None]).reshape(-1, 24).astype(float)
    detector = make_detector(name)
    own, leak, statistic, peak, speech, changes = detector.settings, math.exp(-2 / 16), -110, -110, False, 0
    for frame, frame_steps in zip(samples.reshape(-1, 24), steps, strict=True):
        bands = bands_of(frame_steps, len(weights))
        statistic = leak * statistic + (1 - leak) * np.average(
            [band.mean() for band in bands], weights=weights
        )
        loudest = np.mean(bands[:peak_bands], axis=0).max()
        peak = max(peak - own.peak_leak_db_per_s / 500, loudest, own.lowest_peak_dbov)
        on, off = peak - own.on_db, peak - own.on_db - own.hysteresis_db
        changes += speech != (speech := statistic > (off if speech else on))
        assert detector.process(frame) == [speech]
        assert detector.reading == pytest.approx((statistic, on, off), abs=0.01)
    assert changes >= 3
