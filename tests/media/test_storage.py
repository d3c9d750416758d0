import json

import numpy as np
import pytest
from hypothesis import given, strategies as st

from testbed.sounds import call, dbov, noise, snr_db
from vadmux import VadmuxError, VoiceSettings, compress, expand, simulate
from vadmux.media.audio import audio_files, read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.vmx import MAGIC

SPEECH = (call()[0][:60_000] + noise(5, -60)).astype(np.float32)


@pytest.fixture(scope="module")
def stored():
    return compress(SPEECH)


def chunks_of(stored):
    return [MAGIC + chunk for chunk in stored.split(MAGIC)[1:]]


@pytest.mark.parametrize("bands", [2, 5])
@pytest.mark.parametrize("length", [0, 1, 23, 25, 11_846, 11_978, 11_979, 12_000, 12_001, 23_990])
def test_expansion_restores_the_exact_length(length, bands):
    result = expand(compress(SPEECH[6000:][:length], voice=VoiceSettings(bands=bands)))
    assert (len(result.samples), result.damage) == (length, [])


def test_a_stored_call_sounds_as_it_does_over_a_line(stored):
    heard, over_a_line = expand(stored).samples, simulate(SPEECH)
    speech = over_a_line.speech.repeat(24)
    assert snr_db(over_a_line.samples[speech], heard[speech]) > 40
    assert dbov(heard[~speech]) == pytest.approx(-60, abs=1.5)


def test_silence_costs_almost_nothing():
    assert len(compress(noise(60, -50))) < 0.02 * 60 * 6750


def test_quiet_calls_are_at_least_35_percent_smaller(corpus):
    calls = list(map(read_audio, audio_files(corpus / "calls" / "room-40db")))
    assert sum(len(compress(samples)) for samples in calls) <= 0.65 * sum(map(len, calls)) / 24 * 108 / 8


@given(st.data())
def test_a_flipped_bit_costs_only_its_second(stored, data):
    chunks = chunks_of(stored)
    second = data.draw(st.integers(0, len(chunks) - 2))
    damaged = bytearray(chunks[second])
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    result = expand(b"".join([*chunks[:second], damaged, *chunks[second + 1 :]]))
    assert [(damage.start_s, damage.end_s) for damage in result.damage] == [(second, second + 1)]
    intact = np.abs(np.arange(len(SPEECH)) / 12_000 - second - 0.6) > 0.7
    assert np.allclose(result.samples[intact], expand(stored).samples[intact], atol=0.004)


@given(st.data())
def test_a_file_that_is_cut_or_overwritten_anywhere_never_passes_as_whole(stored, data):
    junk = data.draw(st.binary(max_size=30))
    damaged = stored[: data.draw(st.integers(0, len(stored) - 31))] + junk
    if len(damaged) - len(junk) < len(chunks_of(stored)[0]):
        with pytest.raises(VadmuxError):
            expand(damaged)
    else:
        assert expand(damaged).damage[-1].end_s is None


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "is empty"), (b"RIFF" * 9, "not a .vmx"), (MAGIC + b"\2" * 40, "version 2")]
)
def test_what_cannot_be_read_is_named_and_leaves_no_file(cli, tmp_path, content, cause):
    (tmp_path / "a.vmx").write_bytes(content)
    status, _, error = cli("expand", tmp_path / "a.vmx", "-o", tmp_path / "a.wav")
    assert status == 2
    assert cause in error
    assert not (tmp_path / "a.wav").exists()


def test_the_commands_give_what_is_intact_and_say_what_is_not(cli, tmp_path):
    vmx, wav = tmp_path / "call.vmx", tmp_path / "call.wav"
    figures = json.loads(cli("compress", SAMPLE_CALL, "-o", vmx, "--json")[1])
    assert figures["bytes"] == vmx.stat().st_size
    assert cli("expand", vmx, "-o", wav)[0] == 0
    chunks = chunks_of(vmx.read_bytes())
    vmx.write_bytes(b"".join(chunks[:2] + chunks[4:]))
    status, output, error = cli("expand", vmx, "-o", wav, "--json")
    assert (status, json.loads(output)["damage"]) == (1, [[2, 4]])
    assert "2 s to 4 s" in error
    assert len(read_audio(wav)) == len(read_audio(SAMPLE_CALL))
