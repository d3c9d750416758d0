"""What a sweep's rows rest on, and what its report makes of them."""

import base64
import json
import re
import sys

import numpy as np
import pytest

import vadmux
from testbed.sounds import call, noise, phrase, quiet
from vadmux.lab.sweep.estimates import estimate
from vadmux.lab.sweep.experiment import read_experiment
from vadmux.lab.sweep.material import Material, stretch_of
from vadmux.lab.sweep.plots import draw
from vadmux.lab.sweep.report import format_report
from vadmux.traffic.recording import Recording

MINE = """import vadmux
from helper import LEAST

class Loud(vadmux.BlockDetector):
    def decide(self, block):
        return block.std() > LEAST
"""


def experiment(folder, text):
    (folder / "own.toml").write_text(text)
    return folder / "own.toml"


def swept(folder, text):
    return vadmux.sweep(experiment(folder, text), folder / "out")


def test_repeats_go_over_every_recording_and_every_stretch():
    recordings = [
        Recording(name, np.arange(24 * count, dtype=np.float32), np.ones(count, bool), True)
        for name, count in (("a", 250), ("b", 60))
    ]
    stretches = [stretch_of(recordings, seed, 100) for seed in range(6)]
    assert {(each.recording.name, each.first_frame) for each in stretches} == {
        ("a", 0),
        ("a", 75),
        ("a", 150),
        ("b", 0),
    }
    assert all(each.samples[0] == 24 * each.first_frame and len(each.samples) == 2400 for each in stretches)


def test_a_row_names_its_recording_and_stretch(tmp_path):
    (tmp_path / "calls").mkdir()
    vadmux.write_wav(tmp_path / "calls" / "=late.wav", np.r_[quiet(3), phrase()[:12_000]])
    rows = swept(
        tmp_path,
        'speech = "calls"\nrepeats = 2\nplots = ["pesq"]\n'
        "settings = {seconds = 2, score = true}\ngrid.ber = [0]",
    )
    by_start = {row["recording_start_s"]: row for row in rows}
    assert [(row["recording"], row["recording_end_s"]) for _, row in sorted(by_start.items())] == [
        ("=late.wav", 2),
        ("=late.wav", 4),
    ]
    assert (by_start[0]["speech_share"], by_start[0]["pesq"]) == (0, None)
    assert by_start[2]["speech_share"] == pytest.approx(0.5, abs=0.03)
    assert "'=late.wav" in (tmp_path / "out" / "results.csv").read_text()
    page = (tmp_path / "out" / "report.html").read_text()
    assert "1 of 2 runs have no value" in page and "(1 of 2 repeats)" in page
    assert "synthetic" not in page


@pytest.mark.parametrize("changed", ["nothing", "sound", "labels", "mine.py", "helper.py"])
def test_a_sweep_resumes_only_while_its_inputs_are_the_same(cli, tmp_path, monkeypatch, changed):
    (tmp_path / "calls").mkdir()
    files = {"calls/a.txt": "0.5\t1.5\n", "mine.py": MINE, "helper.py": "LEAST = 0.01\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    vadmux.write_wav(tmp_path / "calls" / "a.wav", call()[0][:24_000])
    experiment(
        tmp_path,
        'speech = "calls"\nplots = ["none"]\nsettings.seconds = 2\ngrid.detector = ["mine:Loud", "always"]',
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def resumed():
        try:
            return json.loads(cli("sweep", "own.toml", "-o", "out", "--processes", 0, "--json")[1])["resumed"]
        finally:
            del sys.modules["mine"], sys.modules["helper"]

    assert resumed() == 0
    if changed == "sound":
        vadmux.write_wav(tmp_path / "calls" / "a.wav", call()[0][:24_000] + noise(2, -80))
    elif changed == "labels":
        (tmp_path / "calls" / "a.txt").write_text("0.5\t1.6\n")
    elif changed != "nothing":
        (tmp_path / changed).write_text(
            files[changed].replace("> LEAST", "> 2 * LEAST").replace("0.01", "0.02")
        )
    assert resumed() == {"nothing": 2, "sound": 0, "labels": 0}.get(changed, 1)


def test_a_trunk_sweep_takes_timing_from_beside_its_file_and_notices_a_change(tmp_path):
    text = 'kind = "trunk"\nplots = ["gain"]\ngrid.talkers = [8]\n'
    text += 'settings = {bearers = 4, seconds = 20, detector = "oracle", timing = "a.rttm"}'
    for pause_s in (1, 3):
        (tmp_path / "a.rttm").write_text(f"SPEAKER a 1 {pause_s} 1\n")
        assert swept(tmp_path, text)[0]["activity_spoken"] == pytest.approx(1 / (1 + pause_s), abs=0.01)


def test_a_points_interval_is_students_but_no_less_than_its_runs_own():
    rows = [{"freezeout": value, "freezeout_ci": 0.003} for value in (0.01, 0.02, 0.03)]
    interval, repeats, _ = estimate([*rows, {"freezeout": None}], "freezeout")
    assert (*interval[:3], repeats) == pytest.approx((0.02, 0, 0.02 + 4.303 * 0.01 / 3**0.5, 3))
    assert estimate([rows[0]] * 4, "freezeout").interval[:3] == pytest.approx((0.01, 0.0085, 0.0115))


ROWS = [
    {"hangover_ms": ms, "freezeout": ms / 1e4, "freezeout_ci": 0.001, "freezeout_theory": 0.03, "error": ""}
    for ms in (50, 100)
]


def test_a_plot_has_units_intervals_and_the_theory():
    (axes,) = draw(ROWS, {"hangover_ms": [50, 100]}, "freezeout").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("hangover (ms)", "freeze-out (%)")
    assert {(0.5, 1), (0.4,), (0.9,), (0.6,), (1.1,), (3, 3)} <= {
        tuple(np.round(np.array(line.get_ydata(), float), 6)) for line in axes.lines
    }


def test_the_report_states_its_conditions_and_gives_each_plot_for_print(tmp_path):
    text = 'kind = "trunk"\nsettings = {bearers = 2, talkers = 4}\ngrid.hangover_ms = [50, 100]'
    material = Material(vadmux.load_recordings(), {})
    page, files = format_report(read_experiment(experiment(tmp_path, text)), ROWS, [], material)
    assert "synthetic sample call, not real speech" in page
    assert "Bearers of 56 kbps: 2; talkers: 4; activity of a talker: 40%;" in page
    assert "length of the run: 60 s; detector: stepsize" in page
    assert "<i>Hangover.</i> Go on sending for this long after each talkspurt." in page
    assert "<td>50<td>0.50 ± 0.10\n" in page
    assert files["freezeout.pdf"].startswith(b"%PDF") and b"<svg" in files["freezeout.svg"]
    assert base64.b64decode(re.search(r"svg\+xml;base64,([^\"]*)", page)[1]) == files["freezeout.svg"]


def test_plots_that_are_no_longer_made_go(tmp_path):
    for figure in ("gain", "reclaimed"):
        swept(tmp_path, f'plots = ["{figure}"]\nsettings.seconds = 2\ngrid.ber = [0]')
    assert sorted(path.name for path in (tmp_path / "out" / "plots").iterdir()) == [
        "reclaimed.pdf",
        "reclaimed.png",
        "reclaimed.svg",
    ]


def test_shannons_limit_stands_beside_goodput_against_the_error_rate():
    shared = {"call_goodput_bps": 1.0, "speech_share": 0.5, "floor_share": 0}
    rows = [shared | {"ber": ber} for ber in (0, 1e-2)]
    (axes,) = draw(rows, {"ber": [0, 1e-2]}, "call_goodput_bps").axes
    (limit,) = (line for line in axes.lines if line.get_label() == "Shannon's limit")
    assert limit.get_ydata() == pytest.approx([27_000, 27_000 * 0.9192], rel=1e-4)
