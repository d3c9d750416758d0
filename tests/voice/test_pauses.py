import numpy as np
import pytest

import vadmux
from tests.test_stored import buzzes
from vadmux import VoiceSettings
from vadmux.cli.main import run

# Talkspurts that end while they are loud.
ABRUPT = {"detector": "stepsize-classic", "detector_settings": {"on_db": 28}, "hangover_ms": 0}


def rms(samples):
    return np.sqrt(np.mean(np.square(samples)))


@pytest.mark.parametrize("voice", [{}, {"bands": 5}, {"fec": True}], ids=lambda voice: "-".join(voice))
def test_without_comfort_noise_only_the_pauses_change(voice):
    usual, dead = (
        vadmux.simulate(buzzes(), voice=VoiceSettings(**ABRUPT, **voice), comfort_noise=on)
        for on in (True, False)
    )
    pause, talkspurt = slice(10_000, 12_000), slice(14_300, 14_700)
    assert rms(usual.samples[pause]) > 1e-4
    assert not dead.samples[pause].any()
    assert np.allclose(dead.samples[talkspurt], usual.samples[talkspurt], atol=1e-6)


@pytest.mark.parametrize("voice", [{}, {"bands": 5}, {"fec": True}], ids=lambda voice: "-".join(voice))
def test_without_flushing_a_talkspurt_starts_with_a_click_and_then_recovers(voice):
    voice = VoiceSettings(**ABRUPT, **voice)
    usual, stopped = (vadmux.simulate(buzzes(), voice=voice, flushing=on) for on in (True, False))
    assert stopped.figures == usual.figures
    onset = 24 * np.flatnonzero(np.diff(usual.speech.astype(int)) == 1)[-1]
    error = stopped.samples - usual.samples
    start, later = slice(onset - 200, onset + 300), slice(onset + 2200, onset + 2500)
    assert rms(error[start]) > rms(usual.samples[start])
    assert rms(error[later]) < rms(error[start]) / 10


def test_the_commands_agree_with_python(tmp_path):
    said, line, heard = (str(tmp_path / name) for name in ("said.wav", "line.bin", "heard.wav"))
    vadmux.write_wav(said, buzzes())
    switches = ["--no-flushing", "--no-comfort-noise"]
    assert run(["encode", said, "-o", line]) == 0
    for command, source, given in (
        ("simulate", said, vadmux.read_audio(said)),
        ("decode", line, (tmp_path / "line.bin").read_bytes()),
    ):
        assert run([command, source, "-o", heard, *switches]) == 0
        expected = getattr(vadmux, command)(given, flushing=False, comfort_noise=False).samples
        assert np.allclose(vadmux.read_audio(heard), expected.clip(-1, 1), atol=1e-4)
        assert not np.allclose(getattr(vadmux, command)(given, comfort_noise=False).samples, expected)
