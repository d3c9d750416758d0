"""Calls that come and go on a simulated trunk."""

import numpy as np
import pytest

from vadmux import TrunkRun, VadmuxError, load_recordings, most_talkers, run_trunk
from vadmux.lab.trunk import blocking
from vadmux.lab.trunk.cautions import few_calls_warning
from vadmux.traffic.calls import Traffic, erlang_b


@pytest.fixture
def fewer_calls(monkeypatch):
    monkeypatch.setattr(blocking, "_FEWEST_CALLS", 5000)


def run(talkers=12, bearers=4, keep=(), **settings):
    usual = {"seconds": 15, "detector": "oracle", "talkspurt_s": 0.3, "erlangs": 9, "call_s": 2}
    return run_trunk(TrunkRun(talkers, bearers, **usual | settings), load_recordings(), keep)


@pytest.mark.slow
@pytest.mark.parametrize("erlangs, channels", [(1, 2), (10, 24), (20, 24), (150, 100)])
def test_blocking_agrees_with_erlang_b_in_17_of_20_seeds(erlangs, channels):
    runs = [blocking.measure_blocking(Traffic(erlangs), channels, [channels], seed) for seed in range(20)]
    truth = erlang_b(erlangs, channels)
    assert sum(abs(each.share - truth) <= each.half_width for each in runs) >= 17
    assert sum(each.half_width for each in runs) / len(runs) < 0.1 * truth + 0.001


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"policy": "faintest", "bit_dropping": True, "bearers": 3}])
def test_the_intervals_of_a_short_run_hold_the_long_runs_figures(fewer_calls, settings):
    truth = run(seconds=150, **settings).figures
    runs = [run(seconds=3, call_s=180, seed=seed, **settings).figures for seed in range(20)]
    for name in "freezeout", "speech_lost", "data_goodput_kbps":
        reaches = (each[f"{name}_ci"] + truth[f"{name}_ci"] / 2 for each in runs)
        assert sum(abs(each[name] - truth[name]) <= next(reaches) for each in runs) >= 17, name


def test_admission_trades_calls_for_speech(fewer_calls):
    free, limited = run().figures, run(admit_freezeout=0.02, duplex=True).figures
    assert free["blocking_theory"] == pytest.approx(erlang_b(9, 12))
    assert free["blocking"] == pytest.approx(free["blocking_theory"], abs=free["blocking_ci"])
    assert free["activity_spoken"] == pytest.approx(0.4, abs=0.05)
    assert free["mean_calls"] == pytest.approx(free["carried_erlangs"], rel=0.2)
    assert free["freezeout"] == pytest.approx(free["freezeout_theory"], rel=0.5)
    assert (free["blocking_by_admission"], free["most_calls"]) == (0, 12)
    assert 5 <= limited["most_calls"] <= 6
    assert limited["blocking"] == limited["blocking_by_admission"] > 0.35
    assert max(limited["freezeout"], limited["far_freezeout"]) < 0.03 < free["freezeout"]


def test_a_channel_is_silent_between_calls_and_whole_within_them(fewer_calls):
    result = run(2, 2, keep=[0], erlangs=1, detector="always", max_wait_ms=50, seconds=20)
    said, heard = (np.abs(each[0].reshape(-1, 1200)).max(axis=1) for each in (result.said, result.heard))
    idle = (said == 0) & (np.roll(said, 1) == 0) & (np.roll(said, -1) == 0)
    assert 0.2 < idle.mean() < 0.9
    assert heard[idle].max() == 0
    # A call's last 10 ms are still on the line when it ends.
    assert heard[(said > 0.05) & (np.roll(said, -2) > 0)].min() > 0.01


def test_modems_keep_their_channels_and_count_against_the_limit(fewer_calls):
    mixed = run(14, 6, modem_share=0.15, admit_freezeout=0.02, seconds=6).figures
    assert mixed["modems"] == 2 and 5 <= mixed["most_calls"] <= 6


def test_a_run_that_meets_no_call_claims_nothing(fewer_calls):
    figures = run(erlangs=0.01, call_s=180, seconds=1, admit_freezeout=0.01).figures
    assert (figures["mean_calls"], figures["activity"], figures["blocking"]) == (0, None, 0)
    assert figures["blocking_ci"] > 0


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"erlangs": 0}, "erlangs"),
        ({"erlangs": float("nan")}, "erlangs"),
        ({"erlangs": 5, "call_s": 0}, "call_s"),
        ({"erlangs": 500, "call_s": 1}, "500 calls a second"),
        ({"admit_freezeout": 2}, "admit_freezeout"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(VadmuxError, match=words):
        TrunkRun(12, 4, **settings)


def test_a_search_takes_no_calls():
    with pytest.raises(VadmuxError, match="the number of channels"):
        most_talkers(TrunkRun(12, 4, erlangs=5), load_recordings(), 0.01)


def test_settings_that_do_nothing_and_short_runs_are_named():
    assert {"call_s", "admit_freezeout"} <= TrunkRun(12, 4).without_effect().keys()
    assert "admit_freezeout" in TrunkRun(4, 4, erlangs=3).without_effect()
    assert not {"call_s", "admit_freezeout"} & TrunkRun(12, 4, erlangs=3).without_effect().keys()
    assert few_calls_warning(TrunkRun(12, 4, erlangs=3))
    assert not few_calls_warning(TrunkRun(12, 4, erlangs=3, call_s=6))
