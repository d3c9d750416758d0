"""A sweep's ways of sharing bearers, and what it tells its reader beside the figures."""

import csv

import numpy as np
import pytest

import vadmux
from testbed.sounds import noise
from vadmux.lab.sweep.driver import run_sweep
from vadmux.lab.sweep.experiment import read_experiment
from vadmux.lab.sweep.material import Material
from vadmux.lab.sweep.report import format_report


def experiment(folder, settings, grid, top='kind = "trunk"\nplots = ["none"]'):
    (folder / "own.toml").write_text(f"{top}\nsettings = {{{settings}}}\ngrid = {{{grid}}}")
    return read_experiment(folder / "own.toml")


def swept(folder, *parts):
    result = run_sweep(experiment(folder, *parts), folder / "out", processes=0)
    assert not any(row["error"] for row in result.rows)
    return result


def test_a_row_is_the_run_that_python_gives(tmp_path):
    vadmux.write_wav(tmp_path / "room.wav", noise(1, -30))
    given = 'policy = "faintest", max_wait_ms = 100, duplex = true, snr = 5, activity = "60%"'
    rows = swept(
        tmp_path, f"talkers = 5, bearers = 2, seconds = 2, {given}", 'noise = ["none", "room.wav"]'
    ).rows
    run = vadmux.TrunkRun(
        5,
        2,
        0.6,
        seconds=2,
        policy="faintest",
        max_wait_ms=100,
        duplex=True,
        noise=tmp_path / "room.wav",
        snr=5,
    )
    figures = vadmux.run_trunk(run, vadmux.load_recordings()).figures
    for name in "speech_lost", "wait_mean_ms", "far_speech_lost":
        assert rows[0][name] != rows[1][name] == figures[name]


def test_an_idle_key_is_named_in_the_report_and_no_bound_is_in_words(tmp_path):
    settings = "talkers = 5, bearers = 2, seconds = 1, whole_calls = true, data_kbps = 500"
    result = swept(tmp_path, settings, "activity = [0.2, 0.6]")
    warning = "activity has no effect: whole calls have their own talkspurts and pauses"
    assert [each for each in result.warnings if "effect" in each] == [warning]
    assert warning in (tmp_path / "out" / "report.html").read_text()
    with (tmp_path / "out" / "results.csv").open() as table:
        assert next(csv.DictReader(table))["data_delay_ms_ci"] == "no bound"


def test_an_axis_that_merely_changed_nothing_is_named(tmp_path):
    result = swept(tmp_path, 'seconds = 1, noise = "white"', "snr = [99, 100]", 'plots = ["none"]')
    assert "snr has no effect here: each of its values gave the same figures" in result.warnings


def test_each_run_leaves_the_files_that_were_asked_for(tmp_path):
    parts = "talkers = 5, seconds = 1, trace = true, clips = true, plot = true", "bearers = [1]"
    (row,) = swept(tmp_path, *parts).rows
    trace, clips, plot = (tmp_path / "out" / row[f"{name}_file"] for name in ("trace", "clips", "plot"))
    assert len(np.genfromtxt(trace, delimiter=",", names=True)) == 100
    assert len(clips.read_text().splitlines()) - 1 == row["clips"] > 0
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert swept(tmp_path, *parts).resumed == 1
    trace.unlink()
    assert (swept(tmp_path, *parts).resumed, trace.exists()) == (0, True)
    with pytest.raises(vadmux.VadmuxError, match="belongs under"):
        experiment(tmp_path, "talkers = 5, bearers = 1", "clips = [true]")


def test_a_report_draws_no_empty_plot_and_names_the_talkers_beside_the_gain(tmp_path):
    top = 'kind = "trunk"\nplots = ["gain", "freezeout", "pesq"]'
    plan = experiment(tmp_path, 'max_freezeout = "0.5%"', "bearers = [8, 24]", top)
    rows = [
        {"bearers": bearers, "talkers": talkers, "gain": talkers / bearers, "freezeout": 0.0, "pesq": None}
        for bearers, talkers in ((8, 11), (24, 43))
    ]
    material = Material(vadmux.load_recordings(), {})
    page, files = format_report(plan, [row | {"error": ""} for row in rows], [], material)
    assert sorted(files) == ["gain.pdf", "gain.png", "gain.svg"]
    assert page.count("There is no plot of") == 2
    assert "<td>24<td>43<td>1.792" in page
    assert b"<!-- 43 -->" in files["gain.svg"]


def test_a_report_plots_one_figure_against_another(tmp_path):
    top = 'kind = "trunk"\nplots = ["pesq against blocking", "stoi against blocking"]'
    plan = experiment(
        tmp_path, "bearers = 2, talkers = 8, erlangs = 4", 'admit_freezeout = ["1%", "7%"]', top
    )
    rows = [
        {"admit_freezeout": limit, "blocking": blocking, "pesq": pesq, "stoi": None, "error": ""}
        for limit, blocking, pesq in ((0.01, 0.6, 4.2), (0.07, 0.4, 3.5))
    ]
    page, files = format_report(plan, rows, [], Material(vadmux.load_recordings(), {}))
    assert {name.partition(".")[0] for name in files} == {"pesq-against-blocking"}
    assert "against calls refused (%)" in page and "There is no plot of STOI" in page
    assert all(f"<!-- {text} -->".encode() in files["pesq-against-blocking.svg"] for text in ("7%", "50"))
