import json
import shutil

import numpy as np
import pytest
from scipy import signal

from testbed.sounds import call, noise, tone
from vadmux import evaluate
from vadmux.api.detection import detect_speech
from vadmux.call.sender import Transmitter
from vadmux.errors import VadmuxError
from vadmux.lab.corpus import Corpus
from vadmux.lab.detectors.evaluate import evaluate_detectors
from vadmux.lab.detectors.scores import Score, score
from vadmux.media.audio import read_audio
from vadmux.media.flags import flags_of
from vadmux.media.labels import read_labels
from vadmux.media.sample import SAMPLE_CALL, SAMPLE_LABELS
from vadmux.traffic.noise import Noise
from vadmux.units import FrameKind
from vadmux.voice import VoiceSettings


@pytest.fixture
def folder(tmp_path):
    shutil.copy(SAMPLE_CALL, tmp_path / "call.flac")
    shutil.copy(SAMPLE_LABELS, tmp_path / "call.txt")
    return tmp_path


def test_clips_are_told_apart_by_where_they_fall():
    sent = flags_of([(1.02, 1.3), (1.366, 1.5), (1.564, 1.99), (2.5, 2.6)], 2000)
    found = score(sent, [(1, 2), (3, 3.1)])
    assert found == Score(
        550, 1450, 1400, front_frames=10 + 50, end_frames=5, middle_frames=33 + 32, long_clips=2
    )
    assert (found.clipped, found.reclaimed, found.frame_error) == (130 / 550, 1400 / 1450, 180 / 2000)
    assert (found + score(sent, [])).reclaimed == (1400 + 1530) / (1450 + 2000)
    assert score(sent, []).figures()["clipped"] is None


@pytest.mark.parametrize("source", ["white", "hoth", noise(0.3, -5)], ids=["white", "hoth", "recorded"])
def test_the_snr_is_set_on_the_active_speech_level(source):
    samples = np.r_[tone(1, 300, 0.1), np.zeros(108_000)]
    mixed = Noise(source, 10).mixed_into(samples, flags_of([(0, 1)], 5000))
    assert np.var(mixed - samples) == pytest.approx(0.1**2 / 2 / 10, rel=1e-3)


def test_hoth_noise_falls_five_db_an_octave():
    samples = tone(30, 50, 0.01)
    hertz, density = signal.welch(
        Noise("hoth", -10).mixed_into(samples, np.ones(15_000, bool)), 12_000, nperseg=240
    )
    at_250, at_2000 = np.interp([250, 2000], hertz, 10 * np.log10(density))
    assert at_250 - at_2000 == pytest.approx(26.0 - 11.3, abs=0.7)


@pytest.mark.parametrize("name", ["stepsize", "robust", "np"])
def test_detected_spans_are_what_a_transmitter_sends(name):
    samples = (call()[0][:96_000] + noise(8, -55)).astype(np.float32)
    transmitter = Transmitter(VoiceSettings(name))
    transmitter.process(samples)
    sent = np.asarray(transmitter.kinds) == FrameKind.SPEECH
    assert 0.2 < sent.mean() < 0.95
    assert np.array_equal(flags_of(detect_speech(samples, name), len(sent)), sent)


@pytest.mark.parametrize(
    ("samples", "message"),
    [(np.zeros((9, 2)), "one channel"), (np.full(9, np.nan), "NaN"), (np.full(9, 3e4), "within ±1")],
)
def test_bad_arrays_are_refused(samples, message):
    with pytest.raises(VadmuxError, match=message):
        detect_speech(samples)


def test_spans_end_with_the_audio():
    assert detect_speech(np.zeros(30), "always") == [(0, 30 / 12_000)]
    assert detect_speech(np.zeros(0), "always") == []


def test_detect_writes_labels_and_a_plot(cli, tmp_path):
    labels, plot = tmp_path / "found.txt", tmp_path / "found.png"
    arguments = ("--detector", "lynch", "--set", "on_ratio=3", "--hangover-ms", 20, "--json")
    status, out, _ = cli("detect", SAMPLE_CALL, "-o", labels, "--plot", plot, *arguments)
    expected = detect_speech(read_audio(SAMPLE_CALL), "lynch", {"on_ratio": 3}, hangover_ms=20)
    assert status == 0
    assert read_labels(labels) == expected
    assert json.loads(out)["spans"] == len(expected) > 5
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert cli("detect", SAMPLE_CALL, "-o", "-", *arguments)[1] == labels.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("detect call.flac -o call.flac", "also an input"),
        ("detect call.txt -o out.txt", "call.txt"),
        ("detect call.flac -o out.txt --plot out.doc", "must end in .png"),
        ("detect call.flac -o out.txt --plot nowhere/out.png", "cannot write"),
        ("detect call.flac -o out.txt --lookahead-ms -1", "--lookahead-ms must be"),
        ("evaluate . --noise white", "go together"),
        ("evaluate . --noise pink --snr 3", "white, hoth or an audio file"),
        ("evaluate . --detector led --detector np --set mode=1", "none of these detectors"),
        ("evaluate call.flac", "not a folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(cli, folder, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    status, out, err = cli(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert sorted(path.name for path in folder.iterdir()) == ["call.flac", "call.txt"]


def test_evaluate_reports_what_the_function_does(cli, folder):
    arguments = ("--detector", "led", "--detector", "always", "--noise", "hoth", "--snr", 15, "--seed", 3)
    status, out, _ = cli("evaluate", folder, *arguments, "--plot", folder / "curves.svg", "--json")
    found = json.loads(out)["detectors"]
    recording = (read_audio(SAMPLE_CALL), read_labels(SAMPLE_LABELS))
    (expected,) = evaluate_detectors([recording], ["led"], noise=Noise("hoth", 15, seed=3))
    assert status == 0
    assert expected.score.figures().items() <= found["led"].items()
    assert (found["always"]["clipped"], found["always"]["reclaimed"]) == (0, 0)
    assert (
        found["led"]["curve"][0]["reclaimed"]
        < found["led"]["reclaimed"]
        < found["led"]["curve"][-1]["reclaimed"]
    )
    assert "<svg" in (folder / "curves.svg").read_text()


def test_one_rttm_file_may_label_a_folder(cli, folder):
    arguments = ("evaluate", folder, "--detector", "lynch")
    expected = cli(*arguments)[1].partition("\n")[2].split()[:-1]
    turns = [
        f"SPEAKER call 1 {start} {end - start} <NA> <NA> A\n" for start, end in read_labels(SAMPLE_LABELS)
    ]
    (folder / "call.txt").unlink()
    assert "call.flac needs call.txt" in cli(*arguments)[2]
    (folder / "all.rttm").write_text("".join(turns) + "SPEAKER absent 1 0 30 <NA> <NA> A\n")
    shutil.copy(SAMPLE_CALL, folder / "extra.flac")
    _, out, err = cli(*arguments)
    assert out.split()[:-1] == expected
    assert "extra.flac has no labels" in err


def test_the_api_gives_the_commands_figures_as_flat_rows(cli, folder):
    arguments = ("--detector", "led", "--set", "ratio=3", "--noise", "white", "--snr", 10, "--json")
    expected = json.loads(cli("evaluate", folder, *arguments)[1])["detectors"]["led"]
    first, second = evaluate(folder, [VoiceSettings("led", {"ratio": 3}), "always"], noise="white", snr_db=10)
    assert (first["set.ratio"], first["clipped"], first["reclaimed"]) == (
        3,
        expected["clipped"],
        expected["reclaimed"],
    )
    assert (second["detector"], second["reclaimed"]) == ("always", 0)
    assert all(isinstance(value, str | int | float | None) for value in first.values())


@pytest.mark.parametrize("name", ["call.txt", "all.rttm", "other.wav"])
def test_detect_keeps_a_file_that_is_in_the_way_where_no_folder_reads_it(cli, folder, name):
    (folder / name).write_text("mine")
    arguments = ("detect", folder / "call.flac", "-o", folder / name, "--detector", "always")
    assert cli(*arguments, "--channel", 3)[0] == 2 and (folder / name).read_text() == "mine"
    warning = cli(*arguments)[2]
    assert cli(*arguments)[2] == ""  # nothing is lost when the same labels are written again
    (kept,) = folder.glob("*.bak")
    assert kept.read_text() == "mine" and kept.name in warning
    assert len(read_labels(folder / name)) == 1
    assert kept not in Corpus(folder).files


def test_options_without_effect_are_named(cli, folder):
    arguments = ("evaluate", folder, "--detector", "always", "--seed", 1)
    assert "--seed has no effect: nothing is random without --noise" in cli(*arguments)[2]
    assert cli(*arguments, "--noise", "white", "--snr", 10)[2] == ""
    arguments = ("detect", folder / "call.flac", "-o", "-", "--hangover-ms", 50)
    assert "--hangover-ms has no effect" in cli(*arguments, "--detector", "always")[2]
    assert "no effect" not in cli(*arguments)[2]
