"""Each figure, against a value worked out apart from the code that reports it."""

import numpy as np
import pytest
from scipy import stats

from testbed.sounds import noise
from vadmux import TrunkRun, load_recordings, run_trunk
from vadmux.codec.adpcm import LOST, SILENT
from vadmux.lab import intervals
from vadmux.lab.quality import SCORES
from vadmux.lab.trunk.figures import TrunkTally
from vadmux.lab.trunk.quality import QualityTally
from vadmux.traffic.recording import Recording
from vadmux.trunk.control import NOISE, AssignmentMessages
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.trunk.theory import busy_wait_theory


@pytest.mark.parametrize("count", [2, 3, 5, 6, 10, 64])
def test_an_interval_is_students(count):
    values = np.random.default_rng(0).normal(size=count)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert intervals.of_mean(values) == pytest.approx((high - low) / 2, rel=0.002)
    assert intervals.of_ratio(3 * values, np.full(count, 3)) == pytest.approx((high - low) / 2, rel=0.002)


def tallied(wanted, lost=slice(0), data_kbps=9.6, lags=0):
    """Three talkers on two bearers: nine frames a period. The third is frozen out when all talk.

    Each slot that arrives delivers 13 bytes.
    """
    plan, granted = TrunkPlan(3, 2), wanted & (wanted.cumsum(axis=1) <= 2)
    shares = RateModeSelector(plan).share(
        AssignmentMessages(granted, np.zeros_like(granted), np.zeros((len(wanted), NOISE), np.int32))
    )
    speech, modes, trusted = wanted.repeat(5, axis=0), shares.modes.copy(), np.ones(len(wanted), bool)
    modes.reshape(len(wanted), -1)[lost], trusted[lost] = LOST, False
    tally = TrunkTally(plan, len(wanted), data_kbps, follows_formula=not np.any(lags))
    tally.add_sent(0, wanted, granted, lags * wanted, shares.speech_bits, shares.slots)
    tally.add_arrived(0, shares.slots, trusted, 13 * shares.slots * trusted)
    tally.add_heard(0, speech, speech, modes < SILENT)
    return tally.figures()


def turns(*rows):
    return np.array([[letter == "1" for letter in row] for row in rows])


def test_the_figures_of_a_run_counted_by_hand():
    wanted = turns("100", "110", "111", "111", "011", "001", "000", "000", "100", "000")
    figures = tallied(wanted, lost=[1, 6])
    expected = {
        "activity": 13 / 30,
        "freezeout": 2 / 13,
        "speech_lost": (2 + 2) / 13,
        "clips": 1,
        "clip_mean_ms": 20,
        "bits_per_sample": (4 * 972 + 3 * 540) / (11 * 120),
        "control_words_lost": 2,
        # Three periods leave 4 slots, and three leave 9, of which one period is lost; in 100 ms.
        "data_goodput_kbps": (3 * 4 + 2 * 9) * 104 / 100,
        "signalling_share": 1 / 10,
        "freezeout_theory": (13 / 30) ** 3 / (3 * 13 / 30),
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)


def test_each_talkspurts_wait_counts_once_and_no_formula_is_given():
    figures = tallied(
        turns("100", "110", "110", "010", "001", "000", "100", "000", "000", "000"), lags=[0, 3, 5]
    )
    waits = [figures[name] for name in ("waited_share", "wait_mean_ms", "wait_p95_ms", "wait_max_ms")]
    assert waits == [2 / 4, (30 + 50) / 4, 50, 50]
    assert figures["freezeout_theory"] is figures["data_delay_ms_ci"] is None
    assert figures["freezeout"] == 0 < figures["freezeout_ci"]


def test_data_waits_out_a_busy_stretch():
    # 19.2 bits come in each of 10 busy frames. One frame's 187.2 bits leave 24, and the next clears them.
    figures = tallied(turns("110", "110", *["000"] * 8))
    assert figures["data_delay_ms"] == pytest.approx(2 * (sum(range(1, 11)) + 24 / 19.2) / 50)
    assert tallied(turns(*["110"] * 10))["data_delay_ms"] is None


def test_the_activitys_interval_is_the_wider_of_the_stretches_and_the_talkers():
    over_time = tallied(turns("111", "000").repeat(5, axis=0))
    assert over_time["activity_ci"] == pytest.approx(2.262 * np.std([0, 1] * 5, ddof=1) / 10**0.5, rel=0.002)
    over_talkers = tallied(turns(*["100"] * 10))
    assert over_talkers["activity_ci"] == pytest.approx(4.303 * np.std([1, 0, 0], ddof=1) / 3**0.5)


def test_a_run_that_saw_no_overload_does_not_rule_it_out():
    figures = tallied(turns(*["110", "011", "101"] * 10))
    assert (figures["freezeout"], figures["activity_ci"]) == (0, pytest.approx(0, abs=1e-9))
    assert figures["freezeout_ci"] == figures["speech_lost_ci"] == pytest.approx((2 / 3) ** 2 / 3)


def test_the_wait_for_a_lone_bearer_is_the_rest_of_a_talkspurt():
    assert busy_wait_theory(1, 1, 0.4) == pytest.approx(0.4)


def test_speech_under_a_lost_control_word_is_lost():
    run = TrunkRun(6, 6, seconds=20, detector="oracle", ber=0.03)
    figures = run_trunk(run, load_recordings()).figures
    lost_share = figures["control_words_lost"] / 100 / figures["seconds"]
    assert figures["speech_lost"] == pytest.approx(lost_share, abs=0.04)
    assert lost_share > 0.2


def test_pesq_is_the_mean_of_its_segments_and_its_interval_counts_talkers(monkeypatch):
    scores = iter([4.0, 3.0, 4.0, 3.0, 4.0, 3.0])
    monkeypatch.setattr(
        "vadmux.lab.trunk.quality.speech_scores", lambda *_: dict.fromkeys(SCORES, next(scores))
    )
    tally = QualityTally(2)
    for _ in range(3):
        tally.add(np.zeros((120_000, 2)), np.zeros((120_000, 2)), *np.ones((2, 5000, 2), bool))
    figures = tally.figures()
    assert (figures["pesq"], figures["pesq_ci"]) == (3.5, pytest.approx(12.706 * 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["model", "timing", "whole calls"])
def test_the_intervals_cover_the_long_run_without_being_idle(kind, tmp_path):
    """The sides and the recordings differ widely and for good, which stretches of a run cannot see."""
    shares, settings = (0.2, 0.4, 0.6), {}
    recordings = [
        Recording("", noise(30, -30).astype(np.float32), np.arange(15_000) % 1500 < 1500 * share, True)
        for share in shares
    ]
    if kind == "timing":
        lines = (
            f"SPEAKER a {side + 1} {3 * turn + 3 - 3 * share} {3 * share}\n"
            for side, share in enumerate(shares)
            for turn in range(50)
        )
        (tmp_path / "a.rttm").write_text("".join(lines))
        settings = {"timing": tmp_path / "a.rttm"}
    runs = (
        TrunkRun(
            12, 6, seconds=10, detector="oracle", seed=seed, whole_calls=kind == "whole calls", **settings
        )
        for seed in range(20)
    )
    rows = [run_trunk(run, recordings).figures for run in runs]
    talking = np.arange(13)
    chances = stats.binom.pmf(talking, 12, 0.402)
    truths = {
        "activity": 0.402,
        "freezeout": chances @ np.maximum(talking - 6, 0) / (12 * 0.402),
        "data_goodput_kbps": chances @ np.maximum(29 - 5 * talking, 0) * 10.8 * 0.97,
    }
    for name, truth in truths.items():
        errors, widths = np.array([(row[name] - truth, row[f"{name}_ci"]) for row in rows]).T
        assert (np.abs(errors) <= widths).sum() >= 17, name
        assert np.median(widths) < 3 * 1.96 * np.sqrt(np.mean(errors**2)), name
