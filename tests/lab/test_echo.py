"""Echo in simulated calls, trunks and sweeps."""

import json
from dataclasses import replace

import numpy as np
import pytest

import vadmux
from testbed.sounds import dbov, noise, phrase, quiet
from vadmux.lab.echo import Echo, EchoPath
from vadmux.lab.quality import stoi_score
from vadmux.lab.sweep.material import Material
from vadmux.lab.sweep.runs import make_run
from vadmux.lab.trunk.survey import Survey
from vadmux.terminal import Speech

DUPLEX = vadmux.TrunkRun(3, 3, activity=0.3, seconds=12, duplex=True, seed=1)


@pytest.fixture(scope="module")
def recordings():
    return vadmux.load_recordings()


@pytest.mark.parametrize("delay_ms", [20, 135])
def test_the_echo_has_the_loss_and_the_delay_that_were_asked(delay_ms):
    end, played, back = (
        EchoPath(Echo(echo_loss_db=17, echo_delay_ms=delay_ms), 1),
        noise(1.8, -20).astype(np.float32)[:, None],
        [],
    )
    for block in np.split(played, len(played) // (24 * end.step_frames)):
        back.append(end.speak(Speech(0 * block, None, 1))[0].samples[:, 0])
        end.hear(block)
    echo = np.concatenate(back)
    assert dbov(echo[2400:]) == pytest.approx(-37, abs=0.3)
    assert np.flatnonzero(echo)[0] == 12 * delay_ms


@pytest.mark.parametrize(
    "line",
    [{}, pytest.param({"delay_ms": 33, "slip_rate": 0.2}, marks=pytest.mark.slow)],
    ids=["clean", "faulty"],
)
def test_a_calls_echo_takes_its_silences_and_cancelling_gives_them_back(line):
    talk = np.tile(phrase(), 3)
    near, far = talk + noise(len(talk) / 12_000, -70), noise(len(talk) / 12_000, -70, seed=1)
    clean, echoing, cancelled = (
        vadmux.simulate(near, bytes(900), far_samples=far, line=vadmux.LineSettings(**line), **echo)
        for echo in ({}, {"echo_loss_db": 20}, {"echo_loss_db": 20, "echo_cancel": True})
    )
    assert clean.figures["far_speech_share"] < 0.05 and echoing.figures["far_speech_share"] > 0.8
    assert cancelled.figures["far_speech_share"] < 0.2 and cancelled.figures["far_echo_channels"] == 1
    assert (len(cancelled.samples), len(cancelled.far_samples), cancelled.data) == (
        len(near),
        len(far),
        bytes(900),
    )


def test_cancelling_changes_no_sample_of_a_call_with_no_echo():
    near, far = np.r_[phrase(), quiet(1.001)], np.r_[quiet(0.5), phrase()[::-1]]
    plain, cancelled = (vadmux.simulate(near, far_samples=far, echo_cancel=each) for each in (False, True))
    assert np.array_equal(plain.samples, cancelled.samples)
    assert np.array_equal(plain.far_samples, cancelled.far_samples)


@pytest.mark.slow
def test_a_trunks_echo_raises_its_activity_and_cancelling_brings_it_back(recordings):
    echoing = replace(DUPLEX, echo_loss_db=15, echo_delay_ms=200)
    clean, loud, cancelled = (
        vadmux.run_trunk(run, recordings, keep=[0])
        for run in (DUPLEX, echoing, replace(echoing, echo_cancel=True))
    )
    for name in "activity", "far_activity":
        assert loud.figures[name] > clean.figures[name] + 0.1
        assert cancelled.figures[name] == pytest.approx(clean.figures[name], abs=0.05)
    assert cancelled.figures["echo_channels"] == cancelled.figures["far_echo_channels"] == 3
    # Quality is scored against the talker alone, in step with what is heard.
    assert np.array_equal(loud.said[0], clean.said[0])
    assert np.corrcoef(cancelled.said[0], cancelled.heard[0])[0, 1] > 0.8


@pytest.mark.slow
def test_a_search_hears_the_echo(recordings):
    activities = []
    for echo in {}, {"echo_loss_db": 15}, {"echo_loss_db": 15, "echo_cancel": True}:
        (survey := Survey(replace(DUPLEX, **echo), recordings, 4, recorded=False)).listen(8)
        activities.append(survey.activity())
    assert activities[1] > activities[0] + 0.1
    assert activities[2] == pytest.approx(activities[0], abs=0.05)


@pytest.mark.slow
def test_a_sweep_scores_a_cancelled_call_in_step(recordings):
    settings = {
        "seed": 0,
        "seconds": 10,
        "far_speech": True,
        "score": True,
        "echo_loss_db": 25,
        "echo_cancel": True,
    }
    figures, said, heard, _ = make_run("link", settings).perform(Material(recordings, {}, {}), True)
    assert figures["echo_channels"] == 1 and figures["stoi"] > stoi_score(said, heard) + 0.05


@pytest.mark.parametrize(
    ("arguments", "idle"),
    [
        ("simulate a.wav -o b.wav --echo-loss-db 20 --echo-cancel", "--echo-loss-db --echo-cancel"),
        ("simulate a.wav -o b.wav --far-audio a.wav --echo-delay-ms 50", "--echo-delay-ms"),
        (
            "simulate a.wav -o b.wav --far-audio a.wav --echo-loss-db 20 --echo-delay-ms 700 --echo-cancel",
            "--echo-cancel",
        ),
        ("trunk --talkers 2 --bearers 2 --seconds 1 --echo-loss-db 20", "--echo-loss-db"),
        ("trunk --talkers 2 --bearers 2 --seconds 1 --duplex --echo-loss-db 20 --echo-cancel", ""),
    ],
)
def test_echo_that_changes_nothing_is_named(cli, tmp_path, monkeypatch, arguments, idle):
    monkeypatch.chdir(tmp_path)
    vadmux.write_wav("a.wav", phrase())
    status, output, error = cli(*arguments.split(), "--json")
    assert (status, [line.split()[2] for line in error.splitlines() if "no effect" in line]) == (
        0,
        idle.split(),
    )
    assert ("echo_channels" in json.loads(output)) == (idle in ("", "--echo-cancel"))


@pytest.mark.parametrize("option", ["--echo-loss-db=-3", "--echo-loss-db=nan", "--echo-delay-ms=2001"])
def test_echo_beyond_its_limits_is_refused(cli, option):
    status, _, error = cli("trunk", "--talkers=2", "--bearers=2", option)
    assert status == 2 and f"{option.partition('=')[0]} must be between" in error
