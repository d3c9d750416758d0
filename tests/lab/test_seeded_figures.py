"""Seeded runs give the figures that release 0.4.0 gave."""

from random import Random

import pytest

from vadmux import LineSettings, TrunkRun, VoiceSettings, load_recordings, read_audio, run_trunk, simulate
from vadmux.media.sample import SAMPLE_CALL

FAULTS = {"ber": 3e-4, "burst_rate": 1, "slip_rate": 3, "delay_ms": 73, "jitter_ms": 8, "seed": 3}
CALL_FIGURES = "data_seconds", "retransmissions", "crc_failures", "sync_losses", "lost_frames"
TRUNK_FIGURES = "control_words_lost", "speech_lost", "data_goodput_kbps"


@pytest.mark.parametrize(
    ("line", "fec", "echo", "expected"),
    [
        (FAULTS, False, {}, (4.074, 108, 37, 17, 180)),
        (FAULTS, True, {"echo_loss_db": 15, "echo_delay_ms": 20}, (4.8, 25, 5, 20, 145)),
        ({"loss": 0.05, "reorder_ms": 15, "slip_rate": 2}, False, {}, (3.498, 27, 6, 7, 184)),
    ],
)
def test_a_call(line, fec, echo, expected):
    speech, data = read_audio(SAMPLE_CALL), Random(0).randbytes(6000)
    far = {"far_samples": speech[60_000:100_003], "far_data": data[:2000]}
    result = simulate(
        speech[:48_001], data, voice=VoiceSettings(fec=fec), line=LineSettings(**line), **far, **echo
    )
    assert tuple(result.figures[name] for name in CALL_FIGURES) == expected


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            {"restarts": (("tx", 1), ("rx", 2), ("rx", 2.05)), "duplex": True, "fec": True, **FAULTS},
            (17, 0.1441897, 4.658),
        ),
        ({"loss": 0.3, "slip_rate": 5, "duplex": True}, (157, 0.5567435, 0)),
        ({"data_floor_kbps": 12, "max_wait_ms": 100, "delay_ms": 20}, (0, 0.2636867, 31.386)),
    ],
)
def test_a_trunk(settings, expected):
    figures = run_trunk(TrunkRun(6, 3, seconds=4, detector="oracle", **settings), load_recordings()).figures
    assert tuple(figures[name] for name in TRUNK_FIGURES) == pytest.approx(expected)
