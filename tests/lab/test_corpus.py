import json

import numpy as np
import pytest

from testbed.sounds import gain, noise, phrase, quiet
from tests.media.making import encode
from vadmux import VadmuxError, load_recordings, write_wav
from vadmux.lab.corpus import Corpus

TURN = "SPEAKER {} {} {} {} <NA> <NA> x <NA> <NA>\n"


def side(start_s):
    samples = np.r_[quiet(start_s), phrase()[:12_000], quiet(5 - start_s)]
    return samples + noise(6, -70, seed=start_s)


def two_sided(folder, channels="12", second=None):
    encode(folder / "call.wav", np.c_[side(1), side(4) if second is None else second], 12_000)
    if channels:
        (folder / "call.rttm").write_text(
            TURN.format("call", channels[0], 1, 1) + TURN.format("call", channels[1], 4, 1)
        )
    return folder


@pytest.mark.parametrize("channels", ["12", "AB", "01"])
def test_each_channel_has_its_own_labels(tmp_path, channels):
    (first, first_spans), (second, second_spans) = Corpus(two_sided(tmp_path, channels)).labelled()
    assert (first_spans, second_spans) == ([(1, 2)], [(4, 5)])
    assert np.allclose(np.c_[first, second], np.c_[side(1), side(4)], atol=1e-4)
    ((only, spans),) = Corpus(tmp_path, channel=1).labelled()
    assert (spans, np.array_equal(only, second)) == ([(4, 5)], True)


def test_evaluate_scores_each_side_alone(cli, tmp_path):
    figures = json.loads(cli("evaluate", two_sided(tmp_path), "--detector", "stepsize", "--json")[1])
    assert (figures["files"], figures["seconds"]) == (1, 12)
    assert figures["detectors"]["stepsize"]["clipped"] < 0.03
    assert figures["detectors"]["stepsize"]["reclaimed"] > 0.9


def test_labels_that_tell_no_channels_apart_are_scored_on_the_mix(tmp_path):
    ((samples, spans),) = Corpus(two_sided(tmp_path, "11")).labelled()
    assert spans == [(1, 2), (4, 5)]
    assert np.allclose(samples, (side(1) + side(4)) / 2, atol=1e-4)


def test_a_channel_that_the_audio_lacks_is_refused(tmp_path):
    with pytest.raises(VadmuxError, match="has 2 channels, but its labels name 3"):
        list(Corpus(two_sided(tmp_path, "13")).labelled())


@pytest.mark.parametrize("channels", ["12", "11", ""])
def test_each_side_of_a_call_is_a_talker(tmp_path, channels):
    first, second = load_recordings(two_sided(tmp_path, channels))
    assert (
        first.speech.mean() == pytest.approx(second.speech.mean(), abs=0.01) == pytest.approx(1 / 6, abs=0.02)
    )
    assert not (first.speech & second.speech).any()


@pytest.mark.parametrize(
    "second",
    [side(1), np.roll(side(1), 20) * gain(-12), quiet(6), noise(6, -60)],
    ids=["same", "panned", "dead", "hiss"],
)
def test_one_talker_in_two_channels_is_one_talker(tmp_path, second):
    assert len(load_recordings(two_sided(tmp_path, "", second))) == 1


@pytest.mark.parametrize("transcript", ["Hello there.\n", "", "0 6 the whole call, timed\n"])
@pytest.mark.parametrize("name", ["my call.rttm", "my call.csv"])
def test_a_transcript_is_not_taken_for_the_labels(tmp_path, name, transcript):
    write_wav(tmp_path / "my call.wav", side(1))
    (tmp_path / "my call.txt").write_text(transcript)
    (tmp_path / name).write_text("1,2\n" if name.endswith("csv") else TURN.format("my call", 1, 1, 1))
    assert [spans for _, spans in Corpus(tmp_path).labelled()] == [[(1, 2)]]


def test_one_rttm_file_outranks_transcripts(tmp_path):
    write_wav(tmp_path / "my call.wav", side(1))
    (tmp_path / "my call.txt").write_text("Hello there.\n")
    with pytest.raises(VadmuxError, match="line 1: expected a time"):
        Corpus(tmp_path)
    (tmp_path / "all.rttm").write_text(TURN.format("my_call", 1, 1, 1) + TURN.format("other", 1, 0, 6))
    assert [spans for _, spans in Corpus(tmp_path).labelled()] == [[(1, 2)]]


def test_evaluate_says_which_texts_it_counted_as_which(cli, tmp_path):
    write_wav(tmp_path / "call.wav", side(1))
    (tmp_path / "call.txt").write_text("0\t1\tRoom tone\n1\t2\tAnn\x1b[2J\n")
    arguments = ("evaluate", tmp_path, "--detector", "always")
    assert cli(*arguments)[1].splitlines()[:2] == [
        "labels counted as speech: 'Ann\\x1b[2J'",
        "labels counted as not speech: 'Room tone'",
    ]
    assert json.loads(cli(*arguments, "--json")[1])["labels"] == {
        "speech": ["Ann\x1b[2J"],
        "not_speech": ["Room tone"],
    }
