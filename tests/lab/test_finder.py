import shutil

import numpy as np
import pytest

from testbed.sounds import call, dbov, gain, noise, phrase, quiet, shaped_noise, tone
from vadmux import TrunkRun, load_recordings, write_wav
from vadmux.lab.corpus.finder import find_speech
from vadmux.lab.trunk.search import largest_trunk
from vadmux.traffic.recording import Recording, how_speech_was_found

SPEECH, TRUTH = call()
SECONDS = len(SPEECH) / 12_000
SWELL = gain(6 * np.sin(np.arange(len(SPEECH)) / 12_000))
CLICKS = noise(SECONDS, -20, seed=1) * (np.arange(len(SPEECH)) % 20_000 < 100)
NOISES = {
    "none": 0 * SPEECH,
    "hiss": noise(SECONDS, -31),
    "surf": shaped_noise(SECONDS, -41, lambda hertz: 1 / (hertz + 300)) * SWELL,
    "hum": sum(tone(SECONDS, 100 * harmonic, 0.01) for harmonic in range(1, 9)) + noise(SECONDS, -60),
    "clicks": CLICKS + noise(SECONDS, -60),
}


@pytest.mark.parametrize("name", NOISES)
def test_speech_is_found_in_noise_and_noise_alone_is_not_speech(name):
    found = find_speech((SPEECH + NOISES[name]).astype(np.float32))
    assert found[TRUTH].mean() > 0.9
    assert found[~TRUTH].mean() < 0.12
    assert find_speech(NOISES[name].astype(np.float32)).mean() < 0.01


def test_neither_level_nor_length_matters():
    samples = (SPEECH + NOISES["surf"])[:300_000].astype(np.float32)
    found = find_speech(samples)
    assert (find_speech(samples * np.float32(gain(-50))) == found).mean() > 0.999
    assert (find_speech(np.tile(samples, 3)) == np.tile(found, 3)).mean() > 0.98


@pytest.mark.parametrize("length", [0, 23, 24, 121, 1300])
def test_the_shortest_audio_gets_a_flag_for_each_frame(length):
    assert find_speech(phrase()[:length].astype(np.float32)).shape == (length // 24,)


@pytest.mark.parametrize("pause_s", [0.5, 5])
def test_the_pauses_of_an_unlabelled_recording_keep_its_background(tmp_path, pause_s):
    samples = np.r_[phrase(), quiet(pause_s), phrase()]
    write_wav(tmp_path / "call.wav", samples + noise(len(samples) / 12_000, -45))
    (recording,) = load_recordings(tmp_path)
    assert dbov(recording.background) == pytest.approx(-45, abs=1.5)
    assert len(recording.background) > 36_000


def test_the_sentence_counts_the_recordings_of_each_kind():
    labelled, found = (Recording("", quiet(1), np.arange(500) < 200, each) for each in (True, False))
    assert how_speech_was_found([labelled]) == (
        "Speech was taken from the labels of the one recording; it is 40% of the audio."
    )
    assert "labels in 1 of 3 recordings, and in the rest found" in how_speech_was_found(
        [labelled, found, found]
    )
    assert "in all 2 recordings, for want of labels" in how_speech_was_found([found, found])


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["phone", "meetings", "noisy/15db"])
def test_a_trunk_holds_as_many_talkers_without_labels(corpus, tmp_path, folder):
    for path in (corpus / folder).glob("*.flac"):
        shutil.copy(path, tmp_path)
    labelled, found = (
        largest_trunk(TrunkRun(24, 24), load_recordings(each), 0.005)[0].talkers
        for each in (corpus / folder, tmp_path)
    )
    assert found == pytest.approx(labelled, rel=0.1)
