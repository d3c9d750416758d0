"""Sounds that must be sent for as long as they last, and sounds that must not."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from testbed.sounds import between, call, gain, noise, phrase, quiet, run, shaped_noise
from tests.detect.signals import BACKGROUNDS, SIGNALS, at, room, tones
from tests.support import need
from vadmux import VoiceSettings, read_audio, simulate, write_wav

HOLD_MUSIC = sorted(Path("/usr/share/asterisk/moh").glob("*.g722"))
pytestmark = pytest.mark.parametrize("name", ["stepsize", "robust"])


@pytest.mark.parametrize("case", SIGNALS)
def test_a_sustained_signal_is_sent_from_the_first_sample_or_after_speech(name, case):
    sound = SIGNALS[case]()
    assert run(name, sound).sent().mean() >= 0.99
    sent = run(
        name, np.r_[phrase(), room(-55)[:12_000], sound + room(-55, seed=1), room(-55)[:36_000]]
    ).sent()
    assert between(sent, -23, -3).mean() >= 0.99
    assert not between(sent, -1.5).any()


def test_a_tone_is_still_sent_after_ten_minutes(name):
    assert run(name, np.tile(at(-32, tones(1004)), 30)).sent().all()


def test_music_on_hold_is_sent(name):
    need(HOLD_MUSIC, "Debian's asterisk-moh-opsound-g722")
    assert min(run(name, read_audio(path)).sent().mean() for path in HOLD_MUSIC) >= 0.95


def test_a_modem_reads_as_many_lines_as_with_no_detector(name, tmp_path):
    need(shutil.which("minimodem"), "minimodem")
    lines, path = (
        [f"line {number} of a message for the far end" for number in range(50)],
        tmp_path / "modem.wav",
    )
    subprocess.run(
        ["minimodem", "--tx", "1200", "-v", "0.15", "-f", path], input="\n".join(lines).encode(), check=True
    )
    said = np.r_[quiet(2), read_audio(path), quiet(1)]

    def lines_read(detector):
        write_wav(
            path, simulate(said + noise(len(said) / 12_000, -66), voice=VoiceSettings(detector)).samples
        )
        done = subprocess.run(
            ["minimodem", "--rx", "1200", "-q", "-f", path], capture_output=True, check=True
        )
        return sum(line.encode() + b"\n" in done.stdout + b"\n" for line in lines)

    assert lines_read(name) >= lines_read("always") >= 45


@pytest.mark.parametrize("case", BACKGROUNDS)
def test_a_background_is_not_speech(name, case):
    assert run(name, BACKGROUNDS[case]()).sent().mean() <= 0.15


def test_a_tone_in_loud_noise_does_not_make_the_noise_vbd(name):
    samples = noise(12, -25) + np.r_[quiet(4), at(-12, tones(2100))[:24_000], quiet(6)]
    assert between(run(name, samples).sent(), 7).mean() < 0.05


@pytest.mark.parametrize("noise_dbov", [-66, -46])
def test_speech_40_db_quieter_gets_the_same_spans(name, noise_dbov):
    samples = call()[0] + noise(len(call()[0]) / 12_000, noise_dbov)
    loud, faint = (run(name, samples * gain(db)).sent() for db in (0, -40))
    assert (loud != faint).sum() < 0.02 * loud.sum()


@pytest.mark.parametrize("dbov", [-34, -38, -42])
@pytest.mark.parametrize("seed", range(3))
def test_an_s_keeps_its_onset_in_white_noise_20_db_under_the_speech(name, dbov, seed):
    hiss = shaped_noise(0.14, dbov, lambda hertz: (hertz / 6000) ** 4, seed)
    samples = np.r_[
        quiet(2), phrase(), quiet(2), hiss * np.minimum(np.linspace(0, 4, len(hiss)), 1), phrase()
    ]
    onset_s = 4 + len(phrase()) / 12_000
    sent = run(name, samples + noise(len(samples) / 12_000, -46, seed)).sent()
    assert between(sent, onset_s + 0.02, onset_s + 0.3).all()
