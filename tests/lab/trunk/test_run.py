import gc
import json
import tracemalloc

import numpy as np
import pytest

from testbed.sounds import snr_db
from vadmux import TrunkRun, load_recordings, run_trunk
from vadmux.media.audio import read_audio
from vadmux.traffic.recording import Recording, speech_by_rule


@pytest.fixture(scope="module")
def recordings():
    return load_recordings()


@pytest.mark.slow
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
    speech_kbps = wanted * (1 - figures["freezeout"]) * figures["bits_per_sample"] * 12
    spare_kbps = run.bearers * 54 * (1 - figures["signalling_share"]) - speech_kbps
    assert figures["data_goodput_kbps"] == pytest.approx(0.97 * spare_kbps, rel=0.01)  # less the packets' own
    frozen_ms = wanted * figures["freezeout"] * figures["seconds"] * 1000
    assert figures["clips"] * figures["clip_mean_ms"] == pytest.approx(frozen_ms)
    assert (figures["gain"], figures["bits_per_sample"]) == (2.5, pytest.approx(4.36, abs=0.05))


@pytest.mark.parametrize(
    ("fault", "words_lost"),
    [
        ({"outages": ((2, 0.5),)}, (50, 52)),
        ({"outages": ((2, 2),)}, (200, 225)),
        ({"restarts": (("tx", 2), ("rx", 4))}, (1, 25)),
        ({"burst_rate": 2, "burst_ms": 20}, (5, 50)),
        ({"slip_rate": 2, "delay_ms": 300, "jitter_ms": 20}, (0, 3)),
    ],
)
def test_each_fault_costs_speech_and_data_but_not_for_long(recordings, fault, words_lost):
    clean, faulty = (
        run_trunk(TrunkRun(4, 4, seconds=8, detector="oracle", **each), recordings).figures
        for each in ({}, fault)
    )
    assert words_lost[0] <= faulty["control_words_lost"] <= words_lost[1]
    assert clean["speech_lost"] == 0 < faulty["speech_lost"] < 0.35
    assert 0.6 < faulty["data_goodput_kbps"] / clean["data_goodput_kbps"] < 1
    assert faulty["delay_ms"] - clean["delay_ms"] == pytest.approx(320 * ("delay_ms" in fault))


def test_the_window_fills_a_large_trunk_over_a_long_line(recordings):
    run = TrunkRun(2, 100, seconds=3, detector="oracle", delay_ms=250)
    assert run_trunk(run, recordings).figures["data_goodput_kbps"] > 0.95 * 98 * 54


def test_what_is_heard_is_aligned_with_what_was_said(recordings):
    result = run_trunk(TrunkRun(2, 2, seconds=4, detector="always", delay_ms=70), recordings, keep=[1])
    assert snr_db(result.said[1], result.heard[1]) > 15


@pytest.mark.slow
@pytest.mark.parametrize(("talkers", "least_pesq"), [(72, 3.95), (96, 3.1)])
def test_24_bearers_carry_three_and_four_times_as_many_talkers(corpus, monkeypatch, talkers, least_pesq):
    monkeypatch.setattr("vadmux.lab.quality.stoi_score", lambda said, heard: 1.0)  # slow, and not asked
    run = TrunkRun(talkers, 24, seconds=10, bit_dropping=True, scored_talkers=20)
    # Silent pauses keep comfort noise out of the score, which is about the dropped bits.
    readers = [(each.samples, speech_by_rule(each.samples)) for each in load_recordings(corpus / "talkers")]
    gated = [Recording("", samples * speech.repeat(24), speech, True) for samples, speech in readers]
    figures = run_trunk(run, gated).figures
    assert max(figures["freezeout"], figures["freezeout_theory"]) <= 0.005
    assert figures["pesq"] >= least_pesq


def test_the_seed_decides_everything(recordings):
    first, again, other = (
        run_trunk(TrunkRun(6, 3, seconds=3, ber=1e-3, seed=seed), recordings, keep=[2]) for seed in (1, 1, 2)
    )
    assert first.figures == again.figures != other.figures
    assert np.array_equal(first.heard[2], again.heard[2])


@pytest.mark.slow
def test_memory_does_not_grow_with_duration(recordings):
    def measure(_):
        gc.collect()  # which also empties Python's lists of spare tuples
        held.append(tracemalloc.get_traced_memory()[0])

    held = []
    tracemalloc.start()
    try:
        run_trunk(TrunkRun(8, 4, seconds=120), recordings, progress=measure)
    finally:
        tracemalloc.stop()
    # The counters remember a minute.
    assert held[-2] < held[len(held) // 2] + 50_000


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
        ("--bearers 2 --talkers 4 --restart 5", "END:SECONDS"),
        ("--bearers 2 --talkers 4 --restart link:5", "tx or rx"),
        ("--bearers 2 --talkers 4 --data-floor-kbps 9", "0, 6 or 12"),
        ("--bearers 2 --talkers 4 --seed -1", "seed"),
        ("--bearers 2 --talkers 4 --speech nowhere", "nowhere"),
        ("--bearers 2 --talkers 4 --timing nowhere.rttm", "cannot read nowhere.rttm"),
        ("--bearers 2 --talkers 4 --save 4:heard.wav", "talker to save"),
        ("--bearers 2 --talkers 4 --save heard.wav", "TALKER:FILE"),
        ("--bearers 2 --talkers 4 --max-speech-lost 1%", "--talkers or --max-freezeout"),
        ("--bearers 2 --talkers 4 --noise white", "go together"),
        ("--bearers 2 --talkers 4 --noise pink --snr 5", "no file pink"),
        ("--bearers 2 --talkers 4 --policy loudest", "no policy"),
        ("--bearers 2 --talkers 4 --trace a.csv --clips ./a.csv", "two outputs"),
        ("--bearers 2 --talkers 4 --trace a.csv --plot a.doc", ".png"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    status, _, error = cli("trunk", *arguments.split())
    assert (status, error.count("\n")) == (2, 1)
    assert cause in error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("run", "released"),
    [
        (
            TrunkRun(12, 5, seconds=8, seed=1),
            [0.38958333, 0.11203209, 0.11031703, 0.10391075, 18, 4.40108401],
        ),
        (
            TrunkRun(9, 2, seconds=8, bit_dropping=True, whole_calls=True, ber=0.02, seed=2),
            [0.53430556, 0.25240447, 0.12841664, 0.41275522, 15, 2.23337969],
        ),
    ],
)
def test_a_seed_gives_the_speech_figures_of_release_0_3(recordings, run, released):
    figures = run_trunk(run, recordings).figures
    names = "activity", "freezeout", "freezeout_ci", "speech_lost", "clips", "bits_per_sample"
    assert [figures[name] for name in names] == pytest.approx(released, abs=1e-8)
