"""The patent's detectors against its equations, and the corpus targets of our own two."""

import math

import numpy as np
import pytest

from tests.sounds import call, noise
from vadmux.codec.subband import Encoder
from vadmux.detect.names import make_detector
from vadmux.lab.detectors.evaluate import evaluate_detectors
from vadmux.lab.detectors.spans import Candidate
from vadmux.lab.labelled import LabelledFolder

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


def test_stepsize_measures_the_rise_above_the_floor():
    detector = make_detector("stepsize")
    detector.process(noise(6, -60).astype(np.float32))
    assert 0 < detector.reading.statistic < detector.reading.on_threshold
    detector.process(noise(0.3, -40).astype(np.float32))
    assert detector.reading.statistic == pytest.approx(20, abs=2.5)


def test_stepsize_finds_silence_soon_after_a_call_opens_on_noise():
    decisions = make_detector("stepsize").process(noise(2, -45).astype(np.float32))
    assert not decisions[250:].any()


def scores(corpus, folder, candidates):
    path = corpus / folder if folder == "labelled" else corpus / "calls" / folder
    return [result.score for result in evaluate_detectors(LabelledFolder(path), candidates)]


@pytest.mark.parametrize(
    ("name", "folder", "most_clipped", "least_reclaimed"),
    [
        *(("stepsize", folder, 0.5, 85) for folder in ("room-40db", "room-20db", "white-20db")),
        ("stepsize", "labelled", 1.5, 30),
        *(("robust", folder, 0.2, 88) for folder in ("room-40db", "room-20db", "white-20db")),
        *(("robust", folder, 2, 85) for folder in ("white-10db", "bike-15db", "dishes-15db")),
        ("robust", "white-0db", 4, 85),
        ("robust", "labelled", 1.5, 42),
    ],
)
def test_the_corpus_targets(corpus, name, folder, most_clipped, least_reclaimed):
    (found,) = scores(corpus, folder, [name])
    assert 100 * found.clipped <= most_clipped
    assert 100 * found.reclaimed >= least_reclaimed


@pytest.mark.parametrize("folder", ["labelled", "white-0db", "dishes-15db"])
def test_no_webrtc_mode_beats_robust_on_both_measures(corpus, folder):
    ours, *theirs = scores(corpus, folder, ["robust", *(Candidate("webrtc", {"mode": m}) for m in range(4))])
    assert not any(peer.clipped < ours.clipped and peer.reclaimed > ours.reclaimed for peer in theirs)
