import json
import wave
from random import Random

import numpy as np
import pytest

from testbed import faulty_calls
from testbed.sounds import phrase, quiet
from vadmux.api.link import simulate
from vadmux.errors import VadmuxError
from vadmux.lab.quality import pesq_score
from vadmux.line import LineSettings
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.voice import VoiceSettings

ALWAYS = VoiceSettings("always")
DATA = Random(0).randbytes(20_000)


@pytest.fixture(scope="module")
def call():
    return read_audio(SAMPLE_CALL)


def snr_db(said, heard):
    return 10 * np.log10(np.sum(said**2) / np.sum((said - heard) ** 2))


@pytest.mark.parametrize("length", [0, 1, 23, 24, 25, 4096 * 24 - 30, 4096 * 24, 100_001])
def test_the_output_is_as_long_as_the_input(call, length):
    result = simulate(call[:length], far_samples=call[:777])
    assert (len(result.samples), len(result.far_samples)) == (length, 777)
    assert len(result.speech) == -(-length // 24)


@pytest.mark.parametrize("bands", [2, 5])
def test_speech_is_aligned_from_its_first_sample_to_its_last(call, bands):
    said = call[10_000:22_001]
    heard = simulate(
        said, voice=VoiceSettings("always", bands=bands), line=LineSettings(delay_ms=300)
    ).samples
    assert snr_db(said, heard) > 15
    assert min(snr_db(said[:240], heard[:240]), snr_db(said[-48:], heard[-48:])) > 3


def test_slips_and_outages_leave_the_speech_aligned(call):
    line = LineSettings(slip_rate=2, jitter_ms=25, outages=((4.7, 1.0),))
    result = simulate(call, voice=ALWAYS, line=line)
    loud = [slice(at, at + 600) for at in range(0, len(call), 600) if call[at : at + 600].std() > 0.02]
    for part in (loud[:30], loud[-30:]):
        assert np.median([snr_db(call[piece], result.samples[piece]) for piece in part]) > 15
    assert result.figures["slips"] > 40 and result.figures["lost_frames"] > 500
    assert result.samples[62_000:68_000].std() < call[62_000:68_000].std() / 10


def test_efficiency_counts_every_silent_frame_until_delivery(call):
    result = simulate(call, DATA, line=LineSettings(ber=1e-4, delay_ms=100))
    silent_frames = np.count_nonzero(~result.speech[: round(result.figures["data_seconds"] * 500)])
    assert result.figures["data_efficiency"] == pytest.approx(8 * len(DATA) / (108 * silent_frames))


def test_data_takes_the_lines_delay():
    near, far = (simulate([], b"x", line=LineSettings(delay_ms=ms)).figures for ms in (0, 200))
    assert far["data_seconds"] - near["data_seconds"] == pytest.approx(0.2, abs=0.01)
    assert (near["delay_ms"], far["delay_ms"]) == pytest.approx((39.9, 239.9), abs=0.1)


@pytest.mark.parametrize(
    ("name", "least"), [("clean", 0.92), ("300 ms each way", 0.85), ("BER 1e-4", 0.75), ("BER 1e-3", 0.40)]
)
def test_efficiency_holds_for_a_small_file(call, name, least):
    faults = faulty_calls.EFFICIENCY_LINES[name]
    assert (
        np.mean([faulty_calls.efficiency(call[:120_000], 20_000, faults, seed) for seed in range(3)]) >= least
    )


@pytest.mark.parametrize("seed", range(15))
def test_data_arrives_identical_on_a_line_with_every_fault(call, seed):
    assert faulty_calls.arrives_identical(seed, [call])
    assert faulty_calls.arrives_identical(seed, [call], floor_kbps=(6, 12)[seed % 2])


@pytest.mark.parametrize(("kbps", "least_bps"), [(6, 5300), (12, 11_000)])
def test_a_floor_moves_data_both_ways_under_unbroken_speech(call, kbps, least_bps):
    voice, said = VoiceSettings("always", data_floor_kbps=kbps), call[:120_000]
    result = simulate(said, DATA, voice=voice, far_samples=said, far_data=DATA[::-1])
    assert (result.data, result.far_data) == (DATA, DATA[::-1])
    assert least_bps * 0.98 < result.figures["call_goodput_bps"] < 1000 * kbps
    assert result.figures["data_longest_wait_s"] < 0.6
    assert 0.85 < result.figures["data_efficiency"] < 1


def test_a_floor_costs_little_quality_and_only_while_data_waits(corpus):
    said = read_audio(min((corpus / "clean").glob("*.flac")))[:120_000]
    voice = VoiceSettings("always", data_floor_kbps=12)
    plain, resting, busy = (
        simulate(said, data, voice=each) for each, data in ((ALWAYS, b""), (voice, b""), (voice, DATA))
    )
    assert resting.figures["floor_share"] < 0.05 and busy.figures["floor_share"] > 0.99
    assert pesq_score(said, resting.samples) > pesq_score(said, plain.samples) - 0.03
    assert pesq_score(said, busy.samples) > pesq_score(said, plain.samples) - 0.2


def test_a_floor_that_comes_and_goes_is_never_misread(call):
    figures = faulty_calls.answered_call(call, 2, LineSettings(ber=3e-3)).run(run_on=False)
    assert 0.1 < figures["floor_share"] < 0.9
    assert figures["misplayed_frames"] == 0


def test_data_arrives_once_a_talker_who_never_pauses_stops(call):
    result = simulate(call[:60_000], DATA, voice=ALWAYS)
    assert (result.data, result.figures["speech_share"]) == (DATA, 1)
    assert result.figures["data_seconds"] == pytest.approx(5 + 3.1, abs=0.1)
    assert result.figures["data_longest_wait_s"] == pytest.approx(5, abs=0.15)


@pytest.mark.slow
def test_memory_is_flat_while_the_talker_never_pauses(call):
    held = faulty_calls.memory_by_block(faulty_calls.busy_call(call, 8, LineSettings(), "always"))
    assert max(held[len(held) // 2 :]) < 1.1 * max(held[: len(held) // 2])


def test_errors_neither_lose_sync_nor_play_data_as_sound(call):
    figures = faulty_calls.busy_call(call, 4, LineSettings(ber=1e-3)).run(run_on=False)
    assert figures["data_bytes"] > 100_000
    assert figures["sync_losses"] == figures["misplayed_frames"] == 0


def test_lock_returns_soon_after_a_slip(call):
    assert np.percentile(faulty_calls.relock_times_ms(call[:120_000], 1e-3, 200), 99) <= 60


def test_a_hopeless_line_is_an_error_but_a_long_outage_is_not():
    with pytest.raises(VadmuxError, match="too bad to deliver"):
        simulate([], DATA, line=LineSettings(ber=0.04))
    assert simulate([], DATA, line=LineSettings(outages=((1, 200),))).data == DATA


def test_the_same_seed_gives_the_same_call(call):
    first, again, other = (simulate(call[:36_000], DATA, line=LineSettings(1e-3, seed=s)) for s in (1, 1, 2))
    assert first.figures == again.figures != other.figures
    assert np.array_equal(first.samples, again.samples)


def test_the_command_carries_speech_and_data_both_ways(cli, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "up").write_bytes(DATA)
    (tmp_path / "down").write_bytes(b"")
    status, out, _ = cli(
        *("simulate", SAMPLE_CALL, "-o", "near.wav", "--data", "up", "--data-out", "up.out", "--ber", 1e-4),
        *("--far-audio", SAMPLE_CALL, "--far-output", "far.wav", "--far-data", "down"),
        *("--far-data-out", "down.out", "--outage", "1:0.5", "--json"),
    )
    figures = json.loads(out)
    assert (status, figures["data_bytes"], figures["far_data_bytes"], figures["sync_losses"]) == (
        0,
        20_000,
        0,
        1,
    )
    assert ((tmp_path / "up.out").read_bytes(), (tmp_path / "down.out").read_bytes()) == (DATA, b"")
    for name in ("near.wav", "far.wav"):
        with wave.open(name) as heard:
            assert (heard.getframerate(), heard.getnframes()) == (12_000, len(call))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--ber", "nan"], "ber must be"),
        (["--data", "missing"], "cannot read missing"),
        (["--data-out", "copy"], "needs --data"),
        (["--data", "data", "--data-out", "data"], "also an input"),
        (["--data", "data", "--data-out", "./out.wav"], "two outputs"),
        (["--data", "-", "--far-data", "-"], "only one input"),
        (["--data", "data", "--data-out", "copy", "--ber", 0.04], "too bad"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").write_bytes(b"kept")
    status, _, error = cli("simulate", SAMPLE_CALL, "-o", "out.wav", *arguments)
    assert status == 2 and cause in error and error.count("\n") == 1
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"data": b"kept"}


def test_goodput_during_the_call_leaves_out_the_silence_after_it():
    said = np.tile(np.r_[phrase(), quiet(1)], 3)
    figures = simulate(said, bytes(200_000)).figures
    silent_bps = (1 - figures["speech_share"]) * 54_000
    assert 0.85 * silent_bps < figures["call_goodput_bps"] < silent_bps < 0.5 * figures["goodput_bps"]
    quick = simulate(said, bytes(2000)).figures
    assert quick["call_goodput_bps"] == quick["goodput_bps"]
    assert simulate(said).figures["call_goodput_bps"] is None
