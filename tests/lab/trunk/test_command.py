import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from vadmux import TrunkRun, VadmuxError, load_recordings, plot_trunk, run_trunk
from vadmux.cli.output import shown
from vadmux.cli.trunk_summary import summary
from vadmux.lab.trunk.cautions import lost_speech_warning
from vadmux.media.sample import SAMPLE_CALL

SMALL = ["trunk", "--talkers", 5, "--bearers", 2, "--seconds", 2]
OTHER_VALUES = {
    "activity": 0.7,
    "talkspurt_s": 0.3,
    "policy": "faintest",
    "max_wait_ms": 200,
    "bit_dropping": True,
    "data_floor_kbps": 12,
    "hangover_ms": 300,
    "burst_ms": 50,
    "snr": 0,
}


@pytest.mark.parametrize(
    ("settings", "idle"),
    [
        ({"burst_rate": 3}, ""),
        ({"whole_calls": True, "detector": "oracle"}, "activity talkspurt_s snr burst_ms"),
        (
            {"bearers": 9, "detector": "always"},
            "policy max_wait_ms bit_dropping data_floor_kbps hangover_ms burst_ms snr",
        ),
    ],
)
def test_just_the_settings_that_are_named_change_no_figure(settings, idle):
    run = TrunkRun(
        **{"talkers": 5, "bearers": 2, "seconds": 1, "noise": np.sin(np.arange(999) ** 2), "snr": 20}
        | settings
    )
    recordings = load_recordings()
    usual = run_trunk(run, recordings).figures
    for name, value in OTHER_VALUES.items():
        changed = replace(run, **{name: value})
        assert (name in changed.without_effect()) == (name in idle.split()), name
        assert (run_trunk(changed, recordings).figures == usual) == (name in idle.split()), name


def test_an_idle_option_is_named_even_at_its_default(cli):
    status, _, error = cli(*SMALL, "--whole-calls", "--activity", "40%", "--restart", "tx:5", "--json")
    assert status == 0
    assert [line.split()[2] for line in error.splitlines() if "no effect" in line] == [
        "--activity",
        "--restart",
    ]


def test_the_summary_is_short_and_in_words(cli):
    _, text, _ = cli(*SMALL, "--data-kbps", 500)
    figures = json.loads(cli(*SMALL, "--json")[1])
    assert text.startswith("5 talkers on 2 bearers: a gain of 2.50")
    assert shown("freezeout", figures["freezeout"], figures["freezeout_ci"]) in text
    assert "without limit" in text
    assert figures["speech_found"][:40] in text
    assert text.count("\n") < 25


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (("goodput_bps", 11980.4), "11,980 bit/s"),
        (("freezeout", 0.00583, 0.0018), "0.58 ± 0.18%"),
        (("far_speech_lost", 0.004, 0.011), "0.4% (0.0 to 1.5)"),
        (("pesq", 3.42, 2.4), "3.4 (1.0 to 4.6)"),
        (("data_goodput_kbps", 8.5, 12.0), "8 kbit/s (0 to 20)"),
        (("data_goodput_kbps", 50.0, 12.0, {"bearers": 1}), "50 kbit/s (38 to 56)"),
        (("speech_lost", 1e-6), "under 0.01%"),
        (("clips", 12345), "12,345"),
        (("intact", True), "yes"),
    ],
)
def test_figures_have_units(arguments, text):
    assert shown(*arguments) == text


def test_the_summary_of_a_search_gives_the_range_of_its_gain():
    run = TrunkRun(5, 4, seconds=1)
    figures = run_trunk(run, load_recordings()).figures
    figures |= {"talkers_at_least": 5, "talkers_at_most": 6, "speech_found": ""}
    assert "is 5 to 6, a gain of 1.25 to 1.50." in summary(run, figures, {"freeze-out": 0.005})


def test_loss_far_beyond_freezeout_is_warned_of(cli):
    assert "listeners lose" in cli(*SMALL, "--bearers", 5, "--outage", "0.5:1")[2]
    assert lost_speech_warning({"speech_lost": 0.015, "freezeout": 0.004}) is None
    assert lost_speech_warning({"speech_lost": 0.2, "freezeout": 0.15}) is None


def test_the_files_hold_what_python_gives(cli, tmp_path):
    trace, clips, plot = (tmp_path / name for name in ("trace.csv", "clips.csv", "plot.svg"))
    assert cli(*SMALL, "--duplex", "--trace", trace, "--clips", clips, "--plot", plot)[0] == 0
    result = run_trunk(TrunkRun(5, 2, seconds=2, duplex=True), load_recordings())
    table = np.genfromtxt(trace, delimiter=",", names=True)
    for name, column in result.trace.items():
        np.testing.assert_allclose(table[name], column, atol=1e-4)
    assert np.array_equal(table["far_carried"], result.far.trace["carried"])
    rows = list(csv.DictReader(clips.read_text().splitlines()))
    for far, way in ("0", result), ("1", result.far):
        assert [int(row["length_ms"]) for row in rows if row["far"] == far] == way.clips["length_ms"].tolist()
    assert rows
    assert "From rx" in plot.read_text()


@pytest.mark.parametrize("name", ["calls/a.txt", "calls/a.flac", "noise.flac", "timing.rttm"])
def test_no_output_overwrites_an_input(cli, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "calls").mkdir()
    for copy in "calls/a.flac", "noise.flac":
        shutil.copy(SAMPLE_CALL, copy)
    (tmp_path / "calls/a.txt").write_text("1\t4\tspeech\n")
    (tmp_path / "timing.rttm").write_text("SPEAKER a 1 1 2\n")
    before = (tmp_path / name).read_bytes()
    inputs = "--speech calls --noise noise.flac --snr 9 --timing timing.rttm"
    status, _, error = cli(*SMALL, *inputs.split(), "--trace", "new.csv", "--clips", name)
    assert (status, "also an input" in error) == (2, True)
    assert (tmp_path / name).read_bytes() == before
    assert not (tmp_path / "new.csv").exists()


def test_python_draws_a_run_that_has_a_trace(tmp_path):
    run = TrunkRun(5, 2, seconds=1)
    plot_trunk(run_trunk(run, load_recordings()), tmp_path / "run.svg")
    assert "5 talkers on 2 bearers" in (tmp_path / "run.svg").read_text()
    with pytest.raises(VadmuxError, match="no trace"):
        plot_trunk(run_trunk(run, load_recordings(), trace=False), tmp_path / "none.svg")
