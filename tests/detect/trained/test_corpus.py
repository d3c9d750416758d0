"""The scores on real speech, as most % clipped and least % reclaimed. None of it was trained on."""

from functools import cache

import pytest

from tests.support import need
from vadmux import TrunkRun, VoiceSettings, load_recordings, run_trunk
from vadmux.lab.corpus import Corpus
from vadmux.lab.detectors.evaluate import evaluate_detectors

LIMITS = {
    "phone": ((1.0, 87), (1.5, 92)),
    "meetings": ((3, 55), (4, 76)),  # the target for robust is 80
    "labelled": ((1.2, 33), (2.0, 48)),
    "noisy/30db": ((0.3, 82), (0.3, 91)),
    "noisy/15db": ((0.5, 58), (0.6, 84)),
    "noisy/5db": ((1.0, 38), (1.0, 65)),
    "calls/room-40db": ((0.3, 85), (0.84, 85)),
    "calls/room-20db": ((0.31, 88), (1.8, 89)),
    "calls/white-20db": ((0.39, 89), (2.4, 89)),
    "calls/white-10db": ((4.9, 91), (3.3, 88)),
    "calls/white-0db": ((23.7, 94), (4.0, 85)),
    "calls/bike-15db": ((0.91, 58), (3.2, 86)),
    "calls/dishes-15db": ((0.83, 61), (3.2, 84)),
}


@cache
def recordings(folder):
    return list(Corpus(folder).labelled())


@pytest.mark.parametrize(("index", "name"), [(0, "stepsize"), (1, "robust")])
@pytest.mark.parametrize("folder", LIMITS)
def test_the_scores(corpus, folder, index, name):
    (result,) = evaluate_detectors(recordings(corpus / folder), [name])
    most_clipped, least_reclaimed = LIMITS[folder][index]
    assert 100 * result.score.clipped <= most_clipped
    assert 100 * result.score.reclaimed >= least_reclaimed


@pytest.mark.parametrize("folder", ["labelled", "calls/white-0db", "calls/dishes-15db"])
def test_no_webrtc_mode_beats_robust_on_both_measures(corpus, folder):
    peers = (VoiceSettings("webrtc", {"mode": mode}) for mode in range(4))
    ours, *theirs = (
        each.score for each in evaluate_detectors(recordings(corpus / folder), ["robust", *peers])
    )
    assert not any(peer.clipped < ours.clipped and peer.reclaimed > ours.reclaimed for peer in theirs)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "folder"), [("stepsize", "30db"), ("robust", "15db")])
def test_40_talkers_in_real_noise_fit_on_24_bearers(corpus, name, folder):
    run = TrunkRun(40, 24, seconds=120, detector=name)
    assert run_trunk(run, load_recordings(corpus / "noisy" / folder)).figures["freezeout_theory"] <= 0.01


def test_robust_reclaims_the_pauses_beside_an_engine(corpus):
    folder = corpus.parent / "field" / "drone"
    need(folder.is_dir(), "the recordings in ../shared/field/drone")
    (result,) = evaluate_detectors(recordings(folder), ["robust"])
    assert result.score.clipped <= 0.015
    assert result.score.reclaimed >= 0.8
