"""What is measured of speech that is late by a varying amount."""

import numpy as np
import pytest

from testbed.sounds import snr_db
from vadmux import TrunkRun, load_recordings, run_trunk


def crowded(**settings):
    run = TrunkRun(7, 3, seconds=12, detector="oracle", talkspurt_s=0.5, **settings)
    return run_trunk(run, load_recordings(), keep=range(7))


@pytest.fixture(scope="module")
def waiting():
    return crowded(max_wait_ms=300, duplex=True, delay_ms=45)


def test_waiting_changes_nothing_that_was_said_and_saves_speech(waiting):
    clipping = crowded()
    assert all(np.array_equal(clipping.said[talker], waiting.said[talker]) for talker in range(7))
    assert clipping.figures["activity_spoken"] == waiting.figures["activity_spoken"]
    assert 0 < waiting.figures["speech_lost"] < 0.7 * clipping.figures["speech_lost"]
    assert (clipping.figures["wait_max_ms"], waiting.figures["wait_max_ms"]) == (0, 300)


@pytest.mark.parametrize("end", ["near", "far"])
def test_late_speech_is_put_back_where_it_was_said(waiting, end):
    result = waiting.far if end == "far" else waiting
    assert result.figures["waited_share"] > 0.2
    # The oracle misses nothing, so only freeze-out is lost: all else must match, period by period.
    assert result.figures["speech_lost"] == pytest.approx(result.figures["freezeout"], abs=0.015)
    said, heard = (
        np.concatenate(list(each.values())).reshape(-1, 120) for each in (result.said, result.heard)
    )
    loud = said.std(axis=1) > 0.01
    matches = np.array([snr_db(*pair) > 6 for pair in zip(said[loud], heard[loud], strict=True)])
    assert 1 - matches.mean() == pytest.approx(result.figures["speech_lost"], abs=0.03)
    # Nor is it heard a second time, in the pause where it truly came.
    assert (heard.std(axis=1)[said.std(axis=1) < 0.002] > 0.01).mean() < 0.002


def test_the_trace_and_the_clips_add_up_to_the_figures(waiting):
    for result in waiting, waiting.far:
        trace, clips, figures = result.trace, result.clips, result.figures
        assert np.array_equal(trace["wanting"], trace["carried"] + trace["waiting"] + trace["frozen_out"])
        assert (trace["carried"].max(), len(trace["time_s"])) == (3, 1200)
        frozen = trace["frozen_out"].sum()
        assert frozen / (frozen + trace["carried"].sum()) == pytest.approx(figures["freezeout"])
        assert (len(clips["talker"]), clips["length_ms"].sum()) == (figures["clips"], 10 * frozen)
        # Only the periods at a talkspurt's two ends are not all speech.
        assert (clips["length_ms"] - clips["speech_ms"]).max() <= 16
        assert trace["frozen_out"][np.rint(clips["start_s"] * 100).astype(int)].all()
