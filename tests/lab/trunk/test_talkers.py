import numpy as np
import pytest

from vadmux import TrunkRun, VadmuxError, load_recordings
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.media.flags import runs_of
from vadmux.traffic.recording import Recording
from vadmux.traffic.talkers import SyntheticTalkers
from vadmux.traffic.timing import read_timing

TURN = "SPEAKER {} {} {} {} <NA> <NA> {} <NA> <NA>\n"


def patterns(talkers, seconds, recordings=None, **settings):
    load = GatedTraffic(
        TrunkRun(talkers, 4, detector="oracle", **settings), recordings or load_recordings(), talkers
    )
    return np.concatenate([load.speak(5000)[1] for _ in range(seconds // 10)]), load.activity


def lengths_s(pattern):
    """Of the runs that lie whole within it."""
    return np.concatenate([np.diff(runs_of(column), axis=0)[0, 1:-1] for column in pattern.T]) / 500


def test_talkers_have_the_activity_and_talkspurts_set_and_are_independent():
    pattern, _ = patterns(12, 200, activity=0.3, talkspurt_s=0.5)
    assert pattern.mean() == pytest.approx(0.3, abs=0.02)
    assert lengths_s(pattern).mean() == pytest.approx(0.5, rel=0.07)
    assert np.abs(np.corrcoef(pattern.T) - np.eye(12)).max() < 0.2


@pytest.mark.parametrize("channels", ["12", "11"], ids=["by channel", "by speaker"])
def test_timing_gives_each_sides_own_talkspurts_and_pauses(tmp_path, channels):
    turns = [(0, 1, 2), (0, 2, 2), (0, 6, 0.5), (1, 9, 1)]
    path = tmp_path / "a.rttm"
    path.write_text("".join(TURN.format("a", channels[side], *times, "xy"[side]) for side, *times in turns))
    assert [(side / 500).tolist() for side in read_timing(path).sides] == [[1, 3, 2, 0.5, 3.5], [9, 1, 0]]
    pattern, activity = patterns(12, 200, timing=path)
    assert set(lengths_s(pattern)) <= {3, 0.5, 1, 4, 1.5}  # where one side ends, the next may be talking
    assert pattern.mean() == pytest.approx(activity, abs=0.015)
    assert activity == 4.5 / 20


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no talkspurts"),
        ("1\t2\tspeech\n", "expected an RTTM line"),
        (TURN.format("a", 1, 9e8, 1, "x"), "seconds"),
    ],
)
def test_bad_timing_is_refused(tmp_path, text, cause):
    (tmp_path / "a.rttm").write_text(text)
    with pytest.raises(VadmuxError, match=cause):
        read_timing(tmp_path / "a.rttm")


def test_timing_and_whole_calls_exclude_each_other():
    with pytest.raises(VadmuxError, match="one or the other"):
        TrunkRun(2, 1, timing="a.rttm", whole_calls=True)


def test_two_whole_calls_do_not_keep_in_step():
    half = Recording("half", np.zeros(24_000, np.float32), np.arange(1000) < 500, labelled=True)
    for seed in range(4):
        pattern, activity = patterns(2, 600, [half], whole_calls=True, seed=seed)
        assert pattern.mean() == pytest.approx(activity, abs=0.015) == 0.5
        assert pattern.all(axis=1).mean() == pytest.approx(0.25, abs=0.04)


def tone(level):
    """It is all speech, so its pauses are digital silence."""
    return Recording(
        "", (level * 2**0.5 * np.sin(np.arange(24_000))).astype(np.float32), np.ones(1000, bool), True
    )


@pytest.mark.parametrize("noise", ["white", "hoth"])
def test_noise_is_set_on_each_recordings_speech_and_fills_its_pauses(noise):
    clean, noisy = (
        SyntheticTalkers(TrunkRun(2, 1, **added), [tone(0.1), tone(0.01)], 2).speak(5000)
        for added in ({}, {"noise": noise, "snr": 12})
    )
    assert np.array_equal(clean[1], noisy[1])
    for samples, added, speech in zip(
        clean[0].T, (noisy[0] - clean[0]).T, clean[1].repeat(24, axis=0).T, strict=True
    ):
        for part in speech, ~speech:
            assert 20 * np.log10(samples[speech].std() / added[part].std()) == pytest.approx(12, abs=0.3)


def test_recorded_noise_runs_on_unbroken_at_any_block_size():
    run = TrunkRun(1, 1, talkspurt_s=0.2, noise=np.sin(np.arange(1200) * np.pi / 600), snr=-40)
    whole = SyntheticTalkers(run, [tone(0.1)], 1).speak(1000)[0]
    in_parts = SyntheticTalkers(run, [tone(0.1)], 1)
    assert np.array_equal(whole, np.concatenate([in_parts.speak(125)[0] for _ in range(8)]))
    assert np.abs(np.diff(whole[:, 0])).max() < 0.03 < 0.9 < np.abs(whole).max() <= 1
