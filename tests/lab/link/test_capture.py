import json
import subprocess
import sys
from random import Random

import numpy as np
import pytest

from vadmux.api.link import decode, encode, simulate
from vadmux.errors import VadmuxError
from vadmux.lab.link.capture import CaptureReader
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.voice import VoiceSettings

DATA = Random(0).randbytes(30_000)


@pytest.fixture(scope="module")
def said():
    return read_audio(SAMPLE_CALL)[10_000:46_001]


@pytest.fixture(scope="module")
def line(said):
    return encode(said, DATA)


@pytest.mark.parametrize("detector", ["stepsize", "always"])
def test_a_capture_sounds_exactly_like_a_clean_simulation(said, detector):
    voice = VoiceSettings(detector)
    decoded = decode(encode(said, DATA, voice=voice))
    assert (decoded.data, decoded.problems) == (DATA, [])
    assert np.array_equal(decoded.samples[: len(said)], simulate(said, voice=voice).samples)


def test_a_capture_with_no_data_is_barely_longer_than_its_audio(said):
    decoded = decode(encode(said, voice=VoiceSettings("always")))
    assert (decoded.data, decoded.problems) == (b"", [])
    assert 0 <= len(decoded.samples) - len(said) < 12 * 24


@pytest.mark.parametrize("bits", [-111, -50, -3, -1, 1, 7, 64, 108, 109, 111])
def test_any_bit_offset_is_read(line, bits):
    unpacked = np.unpackbits(np.frombuffer(line, np.uint8))
    shifted = unpacked[-bits:] if bits < 0 else np.concatenate((np.ones(bits, np.uint8), unpacked))
    decoded = decode(np.packbits(shifted).tobytes())
    assert (decoded.data, decoded.problems) == (DATA, [])


def test_any_block_size_reads_the_same(line):
    pieces = (line[start : start + 37] for start in range(0, len(line), 37))
    assert np.array_equal(np.concatenate(list(CaptureReader(2, None).process(pieces))), decode(line).samples)


@pytest.mark.parametrize("junk", [b"", b"abc", bytes(50_000), Random(1).randbytes(500_000)], ids=len)
def test_what_is_not_a_capture_is_refused(junk):
    with pytest.raises(VadmuxError, match="not a line capture"):
        decode(junk)


def test_the_other_coder_is_named(said):
    with pytest.raises(VadmuxError, match="bands=5"):
        decode(encode(said, voice=VoiceSettings(bands=5)))


@pytest.fixture
def decode_file(cli, tmp_path):
    def run(line, *options):
        (tmp_path / "line").write_bytes(line)
        outputs = "-o", tmp_path / "out.wav", "--data-out", tmp_path / "data"
        status, out, error = cli("decode", tmp_path / "line", *outputs, "--json", *options)
        return status, json.loads(out)["gaps"], error, (tmp_path / "data").read_bytes()

    return run


def test_each_gap_is_reported_and_nothing_damaged_is_written(line, decode_file):
    damaged = bytearray(line)
    for place in (-9000, -5000):
        damaged[place] ^= 0x01
    status, gaps, error, data = decode_file(damaged)
    assert (status, len(gaps), error.count("gap in the data")) == (1, 2, 2)
    assert data == DATA[: gaps[0][0]]
    filled = bytearray(DATA)
    for start, end in gaps:
        filled[start:end] = bytes(end - start)
    assert decode_file(damaged, "--fill-gaps")[::3] == (1, filled)


def test_a_cut_off_end_is_a_gap(line, decode_file):
    status, gaps, error, data = decode_file(line[:-3000])
    assert (status, gaps, data) == (1, [[len(data), None]], DATA[: len(data)])
    assert "end is missing" in error


@pytest.mark.slow
def test_encode_pipes_into_decode(tmp_path):
    vadmux = [sys.executable, "-m", "vadmux"]
    encoding = [*vadmux, "encode", SAMPLE_CALL, "-o", "-", "--data", "-"]
    line = subprocess.run(encoding, input=DATA, capture_output=True, check=True).stdout
    decoding = [*vadmux, "decode", "-", "-o", tmp_path / "out.wav", "--data-out", "-", "--json"]
    decoded = subprocess.run(decoding, input=line, capture_output=True, check=True)
    assert decoded.stdout == DATA
    assert json.loads(decoded.stderr.splitlines()[-1])["data_bytes"] == len(DATA)
