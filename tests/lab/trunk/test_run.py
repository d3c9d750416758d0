import json
import tracemalloc

import numpy as np
import pytest

from vadmux import TrunkRun, load_recordings, run_trunk
from vadmux.media.audio import read_audio


@pytest.fixture(scope="module")
def recordings():
    return load_recordings()


@pytest.mark.parametrize(("talkers", "bearers", "seconds"), [(12, 6, 300), (48, 24, 60), (60, 24, 60)])
def test_with_the_oracle_freezeout_agrees_with_the_formula(recordings, talkers, bearers, seconds):
    figures = run_trunk(TrunkRun(talkers, bearers, seconds=seconds, detector="oracle"), recordings).figures
    assert abs(figures["freezeout"] - figures["freezeout_theory"]) <= figures["freezeout_ci"] < 0.05
    assert figures["activity_spoken"] == pytest.approx(0.4, abs=0.03)
    assert figures["freezeout"] > 0


def test_the_figures_account_for_every_bit_and_clip(recordings):
    run = TrunkRun(10, 4, seconds=20, detector="oracle")
    figures = run_trunk(run, recordings).figures
    wanted = figures["activity"] * run.talkers
    idle_bearers = run.bearers - wanted * (1 - figures["freezeout"])
    assert figures["data_goodput_kbps"] == pytest.approx(idle_bearers * 13 * 8 / 2)
    frozen_ms = wanted * figures["freezeout"] * figures["seconds"] * 1000
    assert figures["clips"] * figures["clip_mean_ms"] == pytest.approx(frozen_ms)
    assert (figures["gain"], figures["bits_per_sample"]) == (2.5, pytest.approx(107 / 24))


@pytest.mark.parametrize(("talkers", "least_pesq"), [(72, 3.95), (96, 3.1)])
def test_24_bearers_carry_three_and_four_times_as_many_talkers(corpus, monkeypatch, talkers, least_pesq):
    monkeypatch.setattr("vadmux.lab.trunk.quality.stoi_score", lambda said, heard: 1.0)  # slow, and not asked
    run = TrunkRun(talkers, 24, seconds=10, bit_dropping=True, scored_talkers=20)
    figures = run_trunk(run, load_recordings(corpus / "talkers")).figures
    assert max(figures["freezeout"], figures["freezeout_theory"]) <= 0.005
    assert figures["pesq"] >= least_pesq


def test_the_seed_decides_everything(recordings):
    first, again, other = (
        run_trunk(TrunkRun(6, 3, seconds=3, ber=1e-3, seed=seed), recordings, keep=[2]) for seed in (1, 1, 2)
    )
    assert first.figures == again.figures != other.figures
    assert np.array_equal(first.heard[2], again.heard[2])


def test_memory_does_not_grow_with_duration(recordings):
    held = []
    tracemalloc.start()
    try:
        run = TrunkRun(8, 4, seconds=60)
        run_trunk(run, recordings, progress=lambda _: held.append(tracemalloc.get_traced_memory()[0]))
    finally:
        tracemalloc.stop()
    assert held[-2] < held[len(held) // 4] + 50_000


def test_the_command_reports_and_saves_a_talker(cli, tmp_path):
    arguments = ["--talkers", 5, "--bearers", 3, "--seconds", 4, "--whole-calls", "--json"]
    status, output, _ = cli("trunk", *arguments, "--save", f"4:{tmp_path / 'heard.wav'}")
    figures = json.loads(output)
    assert status == 0
    assert figures.keys() >= {"activity", "freezeout", "freezeout_theory", "gain"}
    assert len(read_audio(tmp_path / "heard.wav")) == round(figures["seconds"] * 12_000)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--bearers 2", "--talkers or --max-freezeout"),
        ("--bearers 0 --talkers 2", "bearers"),
        ("--bearers 1 --talkers 33", "32 talkers for each bearer"),
        ("--bearers 1000 --talkers 5000", "2048"),
        ("--bearers 2 --talkers 4 --activity 40", "activity"),
        ("--bearers 2 --talkers 4 --seconds 1e9", "seconds"),
        ("--bearers 2 --talkers 4 --seed -1", "seed"),
        ("--bearers 2 --talkers 4 --speech nowhere", "nowhere"),
        ("--bearers 2 --talkers 4 --timing nowhere.rttm", "cannot read nowhere.rttm"),
        ("--bearers 2 --talkers 4 --save 4:heard.wav", "talker to save"),
        ("--bearers 2 --talkers 4 --save heard.wav", "TALKER:FILE"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    status, _, error = cli("trunk", *arguments.split())
    assert (status, error.count("\n")) == (2, 1)
    assert cause in error
    assert not list(tmp_path.iterdir())
