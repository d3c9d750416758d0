"""The scores of a trunk beyond plain PESQ: without comfort noise, and by the E-model."""

import numpy as np
import pytest

from vadmux import TrunkRun, load_recordings, run_trunk
from vadmux.lab.quality import rating_figures, with_true_background
from vadmux.rating import delay_impairment, estimate_rating


def scored(speech=None, **settings):
    return run_trunk(TrunkRun(seconds=6, **settings), load_recordings(speech)).figures


def test_only_comfort_noise_is_replaced():
    speech, carried = np.repeat([[0, 1, 1, 0], [0, 0, 1, 1]], 10, axis=1).astype(bool)
    restored = with_true_background(np.ones(960, np.float32), np.zeros(960, np.float32), speech, carried)
    assert restored[120::240].tolist() == pytest.approx([1, 0, 0, 0])


def test_an_interval_of_the_impairment_carries_over():
    figures = rating_figures({"equipment_impairment": 23.2, "equipment_impairment_ci": 10}, 50)
    assert figures == pytest.approx({"r_factor": 70, "r_factor_ci": 10, "mos": 3.6, "mos_ci": 0.5}, abs=0.005)


def test_comfort_noise_hides_the_codec_and_delay_lowers_the_rating():
    figures = scored(talkers=1, bearers=2, scored_talkers=1, noise="hoth", snr=25, activity=0.5, delay_ms=280)
    assert figures["pesq"] + 0.2 < figures["pesq_speech"]
    expected = 93.2 - delay_impairment(figures["delay_ms"]) - figures["equipment_impairment"]
    assert figures["r_factor"] == pytest.approx(expected)
    assert 60 < figures["r_factor"] < 76


def test_a_period_of_several_packets_is_not_late():
    figures = run_trunk(TrunkRun(16, line_kbps=330, seconds=2), load_recordings()).figures
    assert figures["control_words_lost"] == 0
    assert figures["delay_ms"] < 120


@pytest.mark.slow
def test_waiting_trades_clipping_for_delay():
    clipped, waiting = (
        scored(talkers=8, bearers=3, scored_talkers=6, max_wait_ms=wait_ms) for wait_ms in (0, 1000)
    )
    assert waiting["equipment_impairment"] < clipped["equipment_impairment"]
    assert clipped["r_factor"] + clipped["equipment_impairment"] == pytest.approx(93.2)
    assert waiting["r_factor"] + waiting["equipment_impairment"] < 88


@pytest.mark.slow
@pytest.mark.parametrize(("codec", "line_kbps"), [("opus", 56), ("adpcm", 160)])
def test_the_estimate_is_near_the_score_of_real_speech(codec, line_kbps, corpus):
    figures = scored(corpus / "talkers", talkers=10, line_kbps=line_kbps, codec=codec, scored_talkers=10)
    kbps, delay_ms, freezeout = (figures[key] for key in ("talker_mean_kbps", "delay_ms", "freezeout"))
    estimate = estimate_rating(codec, kbps, 0, delay_ms, freezeout)
    assert estimate.r_factor == pytest.approx(figures["r_factor"], abs=7)
