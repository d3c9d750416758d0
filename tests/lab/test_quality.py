import numpy as np
import pytest

from testbed.sounds import call, noise, quiet
from vadmux import VadmuxError
from vadmux.lab.quality import pesq_score

SPEECH = call()[0][:240_000].astype(np.float32)


@pytest.mark.parametrize("labelled", [False, True])
def test_pieces_with_no_speech_do_not_count(labelled):
    said = np.r_[SPEECH, noise(40, -62)].astype(np.float32)
    heard = np.r_[SPEECH + noise(20, -60, 1), noise(40, -50, 2)].astype(np.float32)
    speech = np.r_[call()[1][:10_000], np.zeros(20_000, bool)] if labelled else None
    assert pesq_score(said, heard, speech) == pytest.approx(pesq_score(SPEECH, heard[:240_000]))


@pytest.mark.parametrize("level", [0, 1e-30])
def test_speech_that_was_not_heard_scores_the_least(level):
    assert pesq_score(SPEECH[:60_000], np.full(60_000, level, np.float32)) == 1


def test_silence_has_no_score():
    with pytest.raises(VadmuxError, match="too little speech"):
        pesq_score(quiet(3), quiet(3))
