import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

from testbed.places import ROOT
from testbed.sounds import noise, phrase, snr_db, tone
from tests.codec import reference
from vadmux.codec.adpcm import LOST, SILENT
from vadmux.codec.filterbank import FiveBands, code_widths, filter_bank
from vadmux.codec.shards import ShardedBank
from vadmux.codec.subband import Decoder, Encoder
from vadmux.errors import VadmuxError
from vadmux.units import FRAME_SAMPLES, PAYLOAD_BITS

both_coders = pytest.mark.parametrize("bands", [2, 5])


def talkers(channels, frames):
    """Stretches of speech, from very quiet to beyond full scale."""
    columns = [
        phrase()[channel * 53 :][: frames * FRAME_SAMPLES] * 10.0 ** (1 - channel % 5)
        for channel in range(channels)
    ]
    return np.stack(columns, axis=1).astype(np.float32)


def changing_modes(channels, frames, seed=0):
    random = np.random.default_rng(seed)
    runs = random.choice([0, 0, 0, 1, 2, SILENT, LOST], (frames, channels))
    return runs[np.sort(random.integers(0, frames // 4, frames))].astype(np.int32)


@pytest.mark.parametrize("channels", [1, 3, 11])
def test_the_kernels_match_the_plain_reference_bit_for_bit(channels):
    samples, modes = talkers(channels, 60), changing_modes(channels, 60)
    marks = np.random.default_rng(1).integers(0, 2, 60, np.uint8)
    codes = Encoder(channels).process(samples, modes, marks)
    heard = Decoder(channels).process(codes, modes)
    for channel in range(channels):
        assert np.array_equal(
            codes[..., channel], reference.encode(samples[:, channel], modes[:, channel], marks)
        )
        assert np.array_equal(heard[:, channel], reference.decode(codes[..., channel], modes[:, channel]))


def test_arbitrary_codes_decode_as_the_reference_does():
    codes = np.random.default_rng(0).integers(0, 1 << code_widths(2), (200, 24), np.int32)
    heard = Decoder().process(codes[..., None])[:, 0]
    assert np.array_equal(heard, reference.decode(codes, np.zeros(200)))
    assert np.abs(heard).max() < 10


@both_coders
@given(cuts=st.lists(st.integers(0, 40), max_size=8))
def test_any_block_size_gives_the_same_codes_and_sound(bands, cuts):
    samples, modes, cuts = talkers(3, 40), changing_modes(3, 40), np.sort(np.array(cuts, int))
    codes = Encoder(3, bands).process(samples, modes)
    encoder, decoder = Encoder(3, bands), Decoder(3, bands)
    pieces = list(map(encoder.process, np.split(samples, cuts * FRAME_SAMPLES), np.split(modes, cuts)))
    heard = list(map(decoder.process, pieces, np.split(modes, cuts)))
    assert np.array_equal(np.concatenate(pieces), codes)
    assert np.array_equal(np.concatenate(heard), Decoder(3, bands).process(codes, modes))


@both_coders
def test_a_channel_of_a_bank_is_coded_as_it_is_alone(bands):
    samples, modes = talkers(13, 50), changing_modes(13, 50)
    codes = Encoder(13, bands).process(samples, modes)
    for channel in 0, 7, 8, 12:
        alone = Encoder(1, bands).process(samples[:, [channel]], modes[:, [channel]])
        assert np.array_equal(alone[..., 0], codes[..., channel])


@pytest.mark.parametrize("threads", [1, 3])
def test_shards_and_threads_change_nothing(threads):
    samples, sharded = talkers(150, 20), ShardedBank(Encoder, 150, threads)
    codes = np.concatenate([sharded.process(half) for half in np.split(samples, 2)])
    assert np.array_equal(codes, Encoder(150).process(samples))


@both_coders
def test_the_filters_alone_only_delay(bands):
    filters, samples = filter_bank(bands)(1), noise(0.48, -20).astype(np.float32)[:, None]
    merged = filters.merge(filters.split(samples))
    assert snr_db(samples[: -filters.delay_samples], merged[filters.delay_samples :]) > 45


@pytest.mark.parametrize(("band", "hertz"), list(enumerate([375, 1125, 2250, 3750, 5250])))
def test_the_five_bands_run_from_low_to_high(band, hertz):
    signals = FiveBands(1).split(tone(0.48, hertz, 0.5).astype(np.float32)[:, None])
    powers = np.concatenate([np.square(signal[100:]).mean(axis=0) for signal in signals])
    assert powers[band] > 0.99 * powers.sum()


@both_coders
def test_codes_fill_the_payload(bands):
    widths = code_widths(bands)
    assert widths.sum() == PAYLOAD_BITS
    codes = Encoder(1, bands).process(noise(20, -20).astype(np.float32)[:, None] ** 3 * 20)
    assert np.array_equal(codes.max(axis=(0, 2)), (1 << widths) - 1)


@both_coders
@pytest.mark.parametrize("level_db", [12, 0, -20])
def test_speech_comes_through_at_any_level(bands, level_db):
    samples = (phrase() * 10 ** (level_db / 20)).astype(np.float32)[:, None]
    decoder = Decoder(1, bands)
    heard = decoder.process(Encoder(1, bands).process(samples))
    assert snr_db(samples[: -decoder.delay_samples], heard[decoder.delay_samples :]) > (
        24 if bands == 2 else 17
    )


def test_a_bit_error_is_forgotten():
    codes = Encoder().process(phrase().astype(np.float32)[:, None])
    damaged = codes.copy()
    damaged[100, 0] ^= 8
    clean, hurt = Decoder().process(codes), Decoder().process(damaged)
    assert snr_db(clean[2400:3000], hurt[2400:3000]) < 20
    assert snr_db(clean[4800:], hurt[4800:]) > 60


@pytest.mark.parametrize("mode", [0, SILENT, LOST])
def test_silence_leaves_no_denormal_numbers(mode):
    samples = np.r_[phrase()[:2400], np.zeros(240_000)].astype(np.float32)[:, None]
    modes = np.r_[np.zeros(100), np.full(10_000, mode)].astype(np.int32)[:, None]
    encoder = Encoder()
    for piece, piece_modes in zip(np.split(samples, 101), np.split(modes, 101), strict=True):
        encoder.process(piece, piece_modes)
        state = np.abs(encoder._adpcm[0]._state)
        assert not ((state > 0) & (state < np.finfo(np.float32).tiny)).any()


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Encoder(0), "channels"),
        (lambda: Encoder(1, 3), "2 or 5 bands"),
        (lambda: Encoder().process(np.zeros((25, 1), np.float32)), "whole frames"),
        (lambda: Encoder(2).process(np.zeros((24, 1), np.float32)), "2 channels"),
        (lambda: Encoder().process(np.zeros((24, 1), np.float32), np.zeros((2, 1))), "modes"),
        (lambda: Decoder(2).process(np.zeros((1, 24, 1), np.int32)), "codes"),
    ],
)
def test_arrays_of_the_wrong_shape_never_reach_a_kernel(action, cause):
    with pytest.raises(VadmuxError, match=cause):
        action()


@pytest.mark.slow
def test_the_tables_are_what_the_script_designs():
    script = subprocess.run(
        [sys.executable, ROOT / "scripts/design_tables.py"], capture_output=True, check=True
    )
    assert script.stdout.decode() == (ROOT / "vadmux/codec/tables.py").read_text()


@pytest.mark.parametrize(("mode", "bits"), list(enumerate([(5, 4), (5, 3), (5, 2), (4, 2), (3, 2), (3, 0)])))
def test_each_bit_rate_mode_has_its_bits(mode, bits):
    hiss = np.random.default_rng(0).normal(0, 0.05, (12_000, 1)).astype(np.float32)
    modes = np.full((500, 1), -mode)
    modes[::2] = max(-mode, -4)
    codes = Encoder().process(hiss, modes)
    assert [int(codes[1::2, band::2].max()).bit_length() for band in (0, 1)] == list(bits)


def test_the_ladders_smoothing_beats_the_same_bits_without_it():
    said = (tone(1, 300, 0.1) + tone(1, 450, 0.05))[:, None].astype(np.float32)
    plain, smoothed = (
        Decoder().process(Encoder().process(said, modes), modes)[22:]
        for modes in (np.full((500, 1), 2), np.full((500, 1), -4))
    )
    noise_spectra = [np.abs(np.fft.rfft((heard - said[:-22])[:, 0])) ** 2 for heard in (plain, smoothed)]
    assert noise_spectra[1][1500:].sum() < 0.9 * noise_spectra[0][1500:].sum()


def test_a_mode_below_the_lowest_bit_rate_is_refused():
    for bands, mode in (2, -6), (5, -1):
        with pytest.raises(VadmuxError, match="modes start at"):
            Encoder(1, bands).process(np.zeros((24, 1), np.float32), np.full((1, 1), mode))
