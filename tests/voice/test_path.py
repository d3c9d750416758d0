"""The speech path from a transmitter to a receiver."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import ndimage

from testbed.references import through_g722, with_the_true_pauses
from testbed.sounds import call, dbov, noise, phrase, quiet, shaped_noise, snr_db, tone
from vadmux import simulate
from vadmux.call.receiver import Receiver
from vadmux.call.sender import Transmitter
from vadmux.call.terminal import CallTerminal
from vadmux.codec.adpcm import FULL_RATE, SILENT
from vadmux.codec.filterbank import code_widths, filter_bank
from vadmux.codec.subband import Decoder
from vadmux.errors import VadmuxError
from vadmux.lab.quality import pesq_score
from vadmux.media.audio import audio_files, read_audio
from vadmux.media.flags import runs_of
from vadmux.terminal import Speech
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, FrameKind
from vadmux.voice import SpeechPlayer, SpeechSender, VoiceSettings
from vadmux.wire.deframer import Deframer
from vadmux.wire.frame import FramePacker

ALWAYS = VoiceSettings("always")


def in_a_room(samples, noise_dbov=-60):
    return (samples + noise(len(samples) / SAMPLE_RATE, noise_dbov)).astype(np.float32)


@pytest.mark.parametrize("bands", [2, 5])
def test_the_decoder_matches_the_coders_own_reconstruction_in_every_talkspurt(bands):
    sender = SpeechSender(VoiceSettings(bands=bands, hangover_ms=0))
    lead_in, _ = sender.lead_in(16)
    sent, _ = sender.process(in_a_room(call()[0])[:, None])
    frames, kinds = (part[17:] for part in Deframer(1, bands).process(np.concatenate((lead_in, sent))))
    speech = kinds == FrameKind.SPEECH
    heard = Decoder(1, bands).process(
        FramePacker(code_widths(bands)).unpack(frames), np.where(speech, FULL_RATE, SILENT)
    )
    assert np.array_equal(heard, filter_bank(bands)(1).merge(sender.encoder.reconstruction)[: len(heard)])
    assert len(runs_of(speech[:, 0])[0]) > 8


@given(st.lists(st.integers(0, 24_000), max_size=12), st.sampled_from([2, 5]))
def test_any_block_size_gives_the_same_bits(cuts, bands):
    samples, voice = in_a_room(call()[0][:24_000]), VoiceSettings(bands=bands)
    whole, in_pieces = Transmitter(voice), Transmitter(voice)
    line = b"".join(map(in_pieces.process, np.split(samples, sorted(cuts)))) + in_pieces.flush()
    assert line == whole.process(samples) + whole.flush()


def test_one_sample_at_a_time_gives_the_same_bits():
    samples = in_a_room(np.r_[quiet(0.1), phrase()[:1200]], -95)
    assert b"".join(map(Transmitter().process, samples[:, None])) == Transmitter().process(samples)


def test_a_bank_sends_and_plays_each_channel_as_it_would_alone():
    samples = np.stack([np.roll(in_a_room(call()[0]), 5000 * shift)[:48_000] for shift in range(9)], axis=1)

    def path(samples):
        channels = samples.shape[1]
        frames, kinds = SpeechSender(VoiceSettings(), channels).process(samples)
        return frames, kinds, SpeechPlayer(2, channels).process(frames, kinds)

    frames, kinds, heard = path(samples)
    for channel in 0, 8:
        assert np.array_equal(path(samples[:, [channel]])[0][:, 0], frames[:, channel])
    assert np.array_equal(path(samples[:, :1])[2][:, 0], heard[:, 0])
    assert 0.2 < (kinds == FrameKind.SPEECH).mean() < 0.8


def test_the_stated_delay_is_the_true_one_and_at_most_40_ms():
    near, far = (CallTerminal(VoiceSettings(), True, 1), Receiver())
    samples = np.r_[quiet(1), phrase()[:6000], quiet(0.2)].astype(np.float32)
    heard = far.process(near.transmit(len(samples) // 24, Speech(samples[:, None], None, 1)).line).samples
    lag = np.correlate(heard[12_000:19_000], samples[12_000:18_000]).argmax()
    # A frame must be spoken whole before it is coded.
    assert near.delay_ms == 1000 * (lag + FRAME_SAMPLES) / SAMPLE_RATE <= 40


@pytest.mark.parametrize("level", [-56, -46])
@pytest.mark.parametrize("slope", [0, -0.83], ids=["white", "room"])
def test_comfort_noise_has_the_true_level_and_no_click_at_either_edge(level, slope):
    speech = call()[0]
    room = shaped_noise(len(speech) / SAMPLE_RATE, level, lambda hertz: np.maximum(hertz, 50) ** slope)
    result = simulate(speech + room)
    pauses = [(start * 24, end * 24) for start, end in zip(*runs_of(~result.speech), strict=True)]
    pauses = [(start, end) for start, end in pauses if end - start > 4000]
    assert len(pauses) > 3
    for start, end in pauses:
        assert dbov(result.samples[start:end]) == pytest.approx(level, abs=3)
        for edge in {start, end} - {0}:
            around = slice(edge - 96, edge + 96)
            assert np.abs(np.diff(result.samples[around])).max() < 2 * np.abs(np.diff(room)).max()


@pytest.mark.parametrize(("before", "after"), [(-45, -65), (-65, -50)])
def test_comfort_noise_follows_a_change_in_the_room(before, after):
    heard = simulate(np.r_[noise(4, before), noise(8, after)]).samples
    assert dbov(heard[-24_000:]) == pytest.approx(after, abs=3)


def test_digital_silence_stays_silent():
    assert not simulate(quiet(2)).samples.any()
    assert not simulate(np.r_[noise(2, -50), phrase(), quiet(2)]).samples[-12_000:].any()


@pytest.mark.parametrize("hertz", [100, 1000, 5000])
def test_full_scale_does_not_overflow(hertz):
    samples = tone(1, hertz, 1)
    assert snr_db(samples[3000:-100], simulate(samples, voice=ALWAYS).samples[3000:-100]) > 18


def test_a_dc_offset_is_taken_off():
    heard = simulate(np.r_[quiet(2), phrase()] + 0.4, voice=ALWAYS).samples
    assert snr_db(phrase(), heard[24_000:]) > 22


@pytest.mark.parametrize("samples", [[np.nan] * 24, [np.inf] * 24, [1e9] * 24, [[0.0]] * 24])
def test_unusable_samples_are_refused_and_leave_the_transmitter_as_it_was(samples):
    transmitter = Transmitter()
    with pytest.raises(VadmuxError):
        transmitter.process(np.array(samples))
    assert transmitter.process(phrase()) == Transmitter().process(phrase())


def mean_pesq(paths, carry):
    return np.mean([pesq_score(said, carry(said)) for said in map(read_audio, paths)])


def test_speech_sounds_better_than_g722_and_holds_20_db_quieter(corpus):
    paths = audio_files(corpus / "clean")
    ours = mean_pesq(paths, lambda said: simulate(said, voice=ALWAYS).samples)
    assert ours >= mean_pesq(paths, through_g722) + 0.03 > 4.3
    assert mean_pesq(paths, lambda said: simulate(said / 10, voice=ALWAYS).samples) >= ours - 0.2


@pytest.mark.slow
def test_in_a_quiet_room_only_the_comfort_noise_costs_quality(corpus):
    """PESQ compares each pause with the very noise samples that were there: see docs/measurements.md."""
    paths = audio_files(corpus / "calls" / "room-40db")
    always = mean_pesq(paths, lambda said: simulate(said, voice=ALWAYS).samples)
    assert mean_pesq(paths, with_the_true_pauses) >= always - 0.02
    assert mean_pesq(paths, lambda said: simulate(said).samples) >= always - 0.5


def most_excess_db(said, heard):
    """The most that 50 ms of output is above the loudest 50 ms of input within 100 ms of it."""
    said, heard = (
        ndimage.uniform_filter1d(np.square(each, dtype=float), 600)[::24] for each in (said, heard)
    )
    return 10 * np.log10((heard.clip(0) / ndimage.maximum_filter1d(said, 101).clip(1e-10)).max())


def rumble(seconds, level):
    return shaped_noise(seconds, level, lambda hertz: np.maximum(hertz, 20) ** -1.5)


AFTER_A_LOUD_SOUND = {
    "tone, then speech": lambda: in_a_room(np.r_[quiet(1), tone(8, 2100, 0.2), phrase(), quiet(2)], -66),
    "a din, then speech": lambda: in_a_room(np.r_[noise(8, -22), phrase(), quiet(2)], -70),
    "a din that stops": lambda: np.r_[noise(6, -25), noise(2, -75)],
    "a din, then digital silence": lambda: np.r_[noise(6, -25), quiet(1), phrase(), quiet(1)],
    "knocks": lambda: in_a_room(np.tile(np.r_[noise(0.04, -15), quiet(0.7)], 8), -70),
    "hum": lambda: in_a_room(tone(8, 50, 0.03), -80),
    "rumble": lambda: rumble(20, -40),
}


@pytest.mark.parametrize("detector", ["stepsize", "robust", "np"])
@pytest.mark.parametrize("case", AFTER_A_LOUD_SOUND)
def test_the_output_is_never_much_louder_than_the_input(case, detector):
    said = AFTER_A_LOUD_SOUND[case]()
    assert most_excess_db(said, simulate(said, voice=VoiceSettings(detector)).samples) < 8


def test_comfort_noise_has_a_ceiling():
    assert dbov(simulate(noise(6, -15)).samples[-24_000:]) == pytest.approx(-30, abs=1)
