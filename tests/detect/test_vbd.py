from pathlib import Path

import numpy as np
import pytest

from testbed import fax
from testbed.sounds import call, gain, noise, phrase, quiet, shaped_noise, tone
from tests.support import need
from vadmux.codec.dtmf import DIGITS, dtmf_tones
from vadmux.detect.vbd import LONGEST_HOLD, VbdDetector
from vadmux.lab.trunk.modems import fax_page, fsk, qam
from vadmux.media.audio import read_audio

MUSIC = Path("/usr/share/asterisk/moh")


def hops(*sounds):
    return VbdDetector(1).process(np.concatenate(sounds)[:, None])[:, 0]


def telephone_band(hertz):
    return (hertz > 300) & (hertz < 3400)


def v21(seconds):
    return fsk(seconds, (1650, 1850), 300, np.random.default_rng(0))


@pytest.mark.parametrize("name", fax.SIGNALS)
def test_real_modems_are_known_soon_and_to_their_end(name):
    need(fax.spandsp(), "libspandsp2")
    signal = np.concatenate((quiet(0.003), fax.modem_signal(name, 2)))
    hiss = shaped_noise(len(signal) / 12000, -50, telephone_band)
    known_by = {"ANSam": 13, "V.17": 13, "V.27ter": 30, "V.29": 52}.get(name, 7)
    for sound in signal, signal * gain(-26), signal + hiss + 0.05:
        assert hops(sound)[known_by:].all()


@pytest.mark.parametrize("standard", ["Bell 202", "V.23"])
def test_caller_id_is_known_early_in_its_seizure(standard):
    need(fax.spandsp(), "libspandsp2")
    assert hops(fax.caller_id(standard, "5551234"))[6:].all()


def test_both_sides_of_a_data_call_are_known():
    need(fax.spandsp(), "libspandsp2")
    for side in fax.v22bis_call(10):
        assert hops(side)[30:].all()


def test_qam_is_known_with_no_handshake():
    assert hops(qam(3, 1800, 2400, np.random.default_rng(0)))[52:].all()


def test_the_hold_spans_a_handshake_and_then_ends():
    assert hops(fax_page(np.random.default_rng(0)))[6:].all()
    assert hops(tone(0.5, 1100, 0.1), noise(3, -45), tone(0.5, 1100, 0.1))[6:].all()
    after = hops(v21(1), quiet(5))[100:]
    assert after[: LONGEST_HOLD - 2].all() and not after[LONGEST_HOLD:].any()


def test_a_short_note_is_held_only_briefly():
    assert 0 < hops(tone(0.08, 1400, 0.1), quiet(4)).sum() <= 50


def test_speech_ends_the_hold():
    assert not hops(v21(1), phrase())[150:].any()


def test_noise_is_vbd_only_straight_after_a_handshake():
    v34 = shaped_noise(10, -20, telephone_band)
    assert hops(tone(2, 2100, 0.14), quiet(0.075), v34)[6:].all()
    assert not hops(v34).any()


def test_speech_hum_engines_and_dtmf_are_not_vbd():
    engine = sum(tone(5, 96 * harmonic, 0.1 / harmonic**0.5) for harmonic in range(1, 35))
    digits = [dtmf_tones(digit, -10, 0, 12000) for digit in range(len(DIGITS))]
    dial_tone = tone(5, 350, 0.1) + tone(5, 440, 0.1)
    for sound in call()[0], tone(5, 50, 0.3), tone(5, 400, 0.3), engine, noise(5, -20), dial_tone, *digits:
        assert not hops(sound).any()


@pytest.mark.parametrize("hertz", [1000, 1004, 1020, 1500, 2000, 2600])
def test_a_test_tone_is_not_vbd(hertz):
    assert not hops(quiet(0.004), tone(1, hertz, 0.1) + noise(1, -55)).any()


def test_any_block_size_and_any_neighbours_give_the_same():
    sound = np.concatenate((phrase()[:6000], v21(0.5), quiet(0.2), phrase()[:12000]))
    bank, samples = VbdDetector(19), np.stack([np.roll(sound, 120 * n) for n in range(-18, 1)], axis=1)
    parts = [bank.process(part) for part in np.split(samples, [1, 1, 119, 500, 7001, 7002])]
    assert np.array_equal(np.concatenate(parts)[:, 18], hops(sound)) and hops(sound).any()


def test_a_reset_forgets_one_channel():
    bank = VbdDetector(2)
    bank.process(v21(1)[:, None].repeat(2, axis=1))
    bank.reset(1)
    assert bank.process(np.zeros((120, 2))).tolist() == [[True, False]]


@pytest.mark.slow
def test_the_corpus_and_hold_music_are_not_vbd(corpus):
    need(MUSIC.is_dir(), "asterisk-moh-opsound-g722")
    folders = [corpus / name for name in ("phone", "meetings", "labelled", "talkers")]
    for files in *(sorted(folder.glob("*.flac")) for folder in folders), sorted(MUSIC.iterdir()):
        assert np.concatenate([hops(read_audio(file)) for file in files]).mean() <= 0.005
