import itertools

import numpy as np
import pytest

from vadmux import TrunkRun, load_recordings, run_trunk
from vadmux.lab.trunk.cautions import material_warnings
from vadmux.traffic.recording import Recording
from vadmux.traffic.talkers import SyntheticTalkers
from vadmux.traffic.timing import read_timing


def side(name, turn, frames=1500):
    """The two turns of a call never overlap."""
    return Recording(name, np.zeros(24 * frames, np.float32), np.arange(frames) // 250 % 3 == turn, True)


CALLS = [side(f"{frames}.wav, channel {turn}", turn, frames) for frames in (1500, 2250) for turn in (0, 1)]


def overlap(recordings, **settings):
    """Of the two ends of each channel, over that of strangers."""
    run = TrunkRun(6, 3, duplex=True, **settings)
    near, far = (SyntheticTalkers(run, recordings, 6, far=far).speak(20_000)[1] for far in (False, True))
    return (near & far).mean() / near.mean() / far.mean(), material_warnings(run, recordings)


def timing(path, shift_s=0, seconds=30):
    edges = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, int(seconds / 1.25))).round(2)
    turns = [(turn % 2, start, end - start) for turn, (start, end) in enumerate(itertools.pairwise(edges))]
    path.write_text(
        "".join(f"SPEAKER a {who + 1} {at + who * shift_s} {length}\n" for who, at, length in turns)
    )
    return read_timing(path)


def test_the_two_ends_are_the_two_sides_of_a_conversation(tmp_path):
    assert overlap(CALLS, whole_calls=True) == (0, [])
    assert overlap(CALLS, timing=timing(tmp_path / "a.rttm", seconds=15)) == (0, [])
    assert overlap(CALLS) == (pytest.approx(1, abs=0.25), [])


def test_material_with_no_other_side_is_named():
    alone = side("alone.wav", 0)
    ratio, (warning,) = overlap([alone, *CALLS], whole_calls=True)
    assert (ratio, warning) == (0, "left out, as they have no other side: 1 of the 5 recordings")
    ratio, (warning,) = overlap([alone, alone], whole_calls=True)
    assert ratio == pytest.approx(1, abs=0.4)
    assert "talk independently" in warning


@pytest.mark.parametrize("shift_s", [0, 4])
def test_sides_that_are_not_aligned_are_named(tmp_path, shift_s):
    run = TrunkRun(2, 1, duplex=True, timing=timing(tmp_path / "a.rttm", shift_s, seconds=300))
    assert ["aligned" in each for each in material_warnings(run, CALLS)] == [True] * bool(shift_s)


def test_each_direction_has_its_figures_over_the_same_seconds():
    settings = {"seconds": 4, "detector": "oracle", "delay_ms": 400, "outages": ((3.5, 9),)}
    one_way, both = (
        run_trunk(TrunkRun(6, 3, duplex=duplex, **settings), load_recordings()) for duplex in (False, True)
    )
    assert one_way.far is None
    assert both.figures["freezeout"] == one_way.figures["freezeout"] != both.figures["far_freezeout"]
    assert both.far.figures["data_goodput_kbps"] == both.figures["far_data_goodput_kbps"] > 10
    for result in both, both.far:
        assert np.flatnonzero(result.trace["control_word_lost"]).tolist() == list(range(350, 400))
