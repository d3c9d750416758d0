"""Golden vectors. Every release must read the files in tests/stored, and every CPU must make the same bits.

The input is made with whole numbers only, so that it is the same on every machine.
"""

import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest

from testbed.places import ROOT
from vadmux import Decoder, Encoder, TrunkRun, VoiceSettings, compress, decode, encode, expand, make_detector
from vadmux.media.wav import to_pcm
from vadmux.trunk.coded_plan import CodedPlan
from vadmux.trunk.fec_encoder import FecEncoder
from vadmux.trunk.sender import TrunkSender

STORED = ROOT / "tests" / "stored"
DATA = bytes(range(256)) * 8
both_coders = pytest.mark.parametrize("bands", [2, 5])


def buzzes():
    """Faint noise, with two bursts of a sawtooth that swells and glides."""
    time = np.arange(18_000)
    hiss = np.frombuffer(hashlib.shake_128(b"vadmux").digest(len(time)), np.int8) // 8
    swell = np.maximum(1500 - np.abs(time % 8000 - 6500), 0)
    return ((hiss + ((time * (time + 40_000) >> 14) % 200 - 100) * swell // 16) / 32768).astype(np.float32)


def digest(data):
    return hashlib.sha256(data).hexdigest()[:16]


@pytest.mark.parametrize(
    ("bands", "codes", "sound"),
    [(2, "a1defae9d06d13d6", "a47a75451da913d5"), (5, "95c938f1450a9c5e", "8613ad9543218de5")],
)
@pytest.mark.parametrize("channels", [1, 9])
def test_golden_codes_and_sound(bands, codes, sound, channels):
    modes = np.repeat(np.arange(750)[:, None] // 30 % 5, channels, axis=1)
    coded = Encoder(channels, bands).process(np.repeat(buzzes()[:, None], channels, axis=1), modes)
    assert digest(coded[..., -1].astype(np.uint8).tobytes()) == codes
    assert digest(Decoder(channels, bands).process(coded, modes)[:, -1].astype("<f4").tobytes()) == sound


@both_coders
def test_golden_line(bands):
    assert (
        encode(buzzes(), DATA, voice=VoiceSettings(bands=bands))
        == (STORED / f"line-0.2-{bands}-bands.bin").read_bytes()
    )


@both_coders
def test_golden_vmx_file(bands):
    assert (
        compress(buzzes(), voice=VoiceSettings(bands=bands))
        == (STORED / f"version-1-0.2-{bands}-bands.vmx").read_bytes()
    )


@pytest.mark.parametrize(
    ("name", "readings"), [("stepsize", "61998a1c07dde76a"), ("robust", "a3b77896c465110c")]
)
def test_golden_readings(name, readings):
    detector, statistics = make_detector(name), []
    for block in buzzes().reshape(-1, 1200):
        detector.process(block)
        statistics.append(detector.reading.statistic)
    assert digest(np.array(statistics, "<f4").tobytes()) == readings


@pytest.mark.parametrize(("bands", "sound"), [(2, "0172d3e0dc4f556d"), (5, "85c9855a9cff5f1a")])
def test_a_stored_capture_is_read(bands, sound):
    decoded = decode((STORED / f"line-{bands}-bands.bin").read_bytes(), bands=bands)
    assert (decoded.data, decoded.problems) == (DATA, [])
    assert digest(to_pcm(decoded.samples)) == sound


@pytest.mark.parametrize(("bands", "sound"), [(2, "82691539e3cf7fc9"), (5, "17d56df94796ff34")])
def test_a_stored_vmx_file_of_version_1_is_read(bands, sound):
    stored = (STORED / f"version-1-{bands}-bands.vmx").read_bytes()
    expanded = expand(stored)
    assert (len(expanded.samples), expanded.damage) == (len(buzzes()), [])
    assert digest(to_pcm(expanded.samples)) == sound


@pytest.mark.parametrize("kbps", [6, 12])
def test_a_capture_with_a_data_floor_is_written_and_read(kbps):
    stored = (STORED / f"line-floor-{kbps}.bin").read_bytes()
    assert encode(buzzes(), DATA[:800], voice=VoiceSettings("always", data_floor_kbps=kbps)) == stored
    decoded = decode(stored)
    assert (decoded.data, digest(to_pcm(decoded.samples))) == (
        DATA[:800],
        {6: "2e6e813e79c5928d", 12: "f28bd148e8169406"}[kbps],
    )


def test_a_capture_with_error_correction_is_written_and_read():
    stored = (STORED / "line-fec-4.bin").read_bytes()
    assert encode(buzzes(), DATA, voice=VoiceSettings(data_floor_kbps=6, fec=True)) == stored
    decoded = decode(bytes(byte ^ (place % 13 == 0) for place, byte in enumerate(stored)))
    assert (decoded.data, digest(to_pcm(decoded.samples))) == (DATA, "8db30b2e1ca76297")


def test_golden_trunk_blocks():
    plan = CodedPlan(12, 8)
    period = np.frombuffer(bytearray(hashlib.shake_128(b"period").digest(plan.period_bytes)), np.uint8)
    assert (
        digest(b"".join(FecEncoder(plan).encode(strength, period) for strength in range(1, 6)))
        == "c40e974d0c28a56c"
    )


def test_golden_trunk():
    plan = TrunkRun(7, 2, bit_dropping=True).plan()
    frames = 750
    samples = np.stack([np.roll(buzzes(), 900 * talker)[: frames * 24] for talker in range(7)], axis=1)
    speech = np.abs(samples).reshape(frames, 24, 7).max(axis=1) > 0.002
    sent = TrunkSender(plan).process(samples, speech)
    assert set(sent.shares.modes.ravel()) == {-5, -4, -3, -1, 0, 3}
    assert digest(sent.lines.tobytes()) == "e78817f833b86349"


@pytest.mark.slow
def test_all_of_these_hold_on_a_generic_cpu(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", "not generic"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
