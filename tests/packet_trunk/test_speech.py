import ctypes.util
import itertools

import numpy as np
import pytest

import vadmux
from testbed.places import ROOT
from tests.support import need
from vadmux.codec import libopus
from vadmux.codec.comfort import COLOUR_BITS
from vadmux.packet_trunk.speech import Codec, SpeechDecoder, SpeechEncoder, find_codec

PERIODS_MS = [20, 40, 60, 80, 100, 120]
each_codec = pytest.mark.parametrize("name", ["adpcm", "opus"])


@pytest.fixture(scope="module")
def speech():
    return vadmux.load_recordings()[0].talk[:14_400]


class Ends:
    """An encoder and a decoder, with nothing between them."""

    def __init__(self, name, talkers=1, period_ms=40):
        codec, self.talkers, self.period_ms = find_codec(name), talkers, period_ms
        self.encoder = SpeechEncoder(codec, talkers, period_ms, 1000)
        self.decoder = SpeechDecoder(codec, talkers, period_ms)

    def flags(self, talkers):
        return np.isin(np.arange(self.talkers), list(talkers))

    def periods(self, *signals):
        return np.stack(signals, axis=1).reshape(-1, 12 * self.period_ms, len(signals))

    def encode(self, audio, budget, granted=None, vbd=(), prominence_db=0):
        granted = self.flags(range(self.talkers) if granted is None else granted)
        levels = np.full((self.period_ms // 10, self.talkers), prominence_db, np.float32)
        return self.encoder.encode(audio, granted, self.flags(vbd), budget, levels)

    def decode(self, packets, vbd=(), lost=(), noise_dbov=-100):
        noise = np.full(self.talkers, (noise_dbov + 100) << COLOUR_BITS, np.int32)
        return self.decoder.decode(packets, vbd, self.flags(lost), noise)

    def carry(self, *signals, budget=1000, vbd=()):
        packets = [self.encode(period, budget, vbd=vbd) for period in self.periods(*signals)]
        return np.concatenate([self.decode(each, vbd) for each in packets])


def level_db(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=float)) + 1e-20)


def snr_db(said, heard, delay):
    return level_db(said) - level_db(heard[delay:] - said[: len(said) - delay])


def vowel(periods):
    return (0.2 * (np.arange(480 * periods) % 80 / 80 - 0.5)).astype(np.float32)


@each_codec
@pytest.mark.parametrize("period_ms", PERIODS_MS)
def test_every_granted_talker_gets_a_packet_within_the_budget(name, period_ms):
    ends, rng = Ends(name, 4, period_ms), np.random.default_rng(0)
    for spare in [0, 7, 100, 5000] * 3:
        audio = rng.normal(0, 10 ** rng.uniform(-4, 0, 4), (12 * period_ms, 4)).astype(np.float32)
        granted = np.flatnonzero(rng.random(4) < 0.7).tolist()
        vbd = [talker for talker in granted if rng.random() < 0.2]
        budget = (
            len(vbd) * ends.encoder.vbd_bytes + (len(granted) - len(vbd)) * ends.encoder.min_bytes + spare
        )
        packets = ends.encode(audio, budget, granted, vbd, rng.uniform(-50, 10, 4))
        assert list(packets) == granted
        assert sum(map(len, packets.values())) <= budget
        assert all(0 < len(packets[each]) <= ends.encoder.max_bytes for each in granted if each not in vbd)
        assert ends.decode(packets, vbd).shape == audio.shape


@each_codec
@pytest.mark.parametrize("period_ms", PERIODS_MS)
def test_speech_comes_out_at_the_stated_delay(name, period_ms, speech):
    ends = Ends(name, 1, period_ms)
    heard, delay = ends.carry(speech)[:, 0], ends.decoder.delay_samples
    early, exact, late = (snr_db(speech, heard, delay + error) for error in (-1, 0, 1))
    assert exact > max(early, late, 10)


@each_codec
def test_each_talker_is_heard_on_its_own_channel_only(name, speech):
    heard = Ends(name, 3).carry(0 * speech, speech, 0 * speech)
    assert level_db(heard[:, 1]) > -35
    assert level_db(heard[:, ::2]) < -75


def test_adpcm_gets_better_with_every_few_bytes(speech):
    delay = find_codec("adpcm").delay_samples
    scores = [
        snr_db(speech, Ends("adpcm").carry(speech, budget=each)[:, 0], delay) for each in range(90, 271, 45)
    ]
    assert all(more > less for less, more in itertools.pairwise(scores))


def test_adpcm_as_a_codec_of_one_talker_is_the_same_as_the_bank(speech):
    ends, (encoder, decoder) = Ends("adpcm"), (find_codec("adpcm")(40) for _ in range(2))
    for budget, period in zip(range(91, 400, 9), ends.periods(speech), strict=False):
        packet = encoder.encode(period[:, 0], budget)
        assert ends.encode(period, budget) == {0: packet}
        assert np.array_equal(ends.decode({0: packet})[:, 0], decoder.decode(packet))


def test_voice_band_data_gets_adpcm_at_the_full_rate_beside_opus(speech):
    heard = Ends("opus", 2).carry(speech, speech, budget=270 + 40, vbd=[1])
    assert np.array_equal(heard[:, 1], Ends("adpcm").carry(speech)[:, 0])


def test_a_faint_talker_leaves_bytes_to_a_prominent_one(speech):
    ends = Ends("opus", 2)
    sent = [ends.encode(period, 110, prominence_db=[-40, 0]) for period in ends.periods(speech, speech)]
    faint, prominent = (np.mean([len(packets[talker]) for packets in sent]) for talker in (0, 1))
    assert prominent > 1.25 * faint
    assert faint + prominent > 0.8 * 110


def test_opus_keeps_its_treble_through_a_moment_at_the_lowest_rate():
    ends, tone = Ends("opus"), (0.1 * np.sin(np.arange(4800) * 2 * np.pi * 5 / 12)).astype(np.float32)
    ends.carry(tone[:960])
    heard = ends.carry(tone, budget=ends.encoder.min_bytes)[960:, 0]
    spectrum = np.abs(np.fft.rfft(heard))
    assert spectrum.argmax() * 12_000 / len(heard) == pytest.approx(5000, abs=100)
    assert level_db(heard) == pytest.approx(level_db(tone), abs=10)


@pytest.mark.parametrize("period_ms", [20, 40, 60, 100])
def test_opus_is_narrowband_only_while_the_line_is_very_thin(period_ms, speech):
    ends, thin = Ends("opus", 1, period_ms), period_ms * 7 // 8 + 2
    narrow, wide = (ends.carry(speech, budget=budget)[:, 0] for budget in (thin, 1000))
    above_4_5_khz = [level_db(np.abs(np.fft.rfft(each))[5400:]) for each in (narrow, wide)]
    assert above_4_5_khz[0] < above_4_5_khz[1] - 15
    assert snr_db(speech, narrow, ends.decoder.delay_samples) > 1


@each_codec
@pytest.mark.parametrize("packets", [{}, {0: b""}], ids=["lost", "malformed"])
def test_a_loss_is_concealed_and_then_fades_to_comfort_noise(name, packets):
    ends = Ends(name)
    before = ends.carry(vowel(10))
    during = [ends.decode(packets, lost=[] if packets else [0], noise_dbov=-60) for _ in range(8)]
    assert level_db(during[0][120:360]) > level_db(before) - 8
    assert level_db(during[-1]) == pytest.approx(-60, abs=1)


@each_codec
def test_a_pause_has_comfort_noise_even_when_it_is_lost(name):
    ends = Ends(name)
    ends.carry(vowel(10))
    assert level_db(ends.decode({}, noise_dbov=-60)[240:]) == pytest.approx(-60, abs=2)
    assert level_db(ends.decode({}, lost=[0], noise_dbov=-60)) == pytest.approx(-60, abs=1)


@each_codec
@pytest.mark.parametrize("period_ms", [40, 100])
def test_random_bytes_decode_to_a_period_of_sound(name, period_ms):
    ends, rng = Ends(name, 1, period_ms), np.random.default_rng(0)
    for length in [*range(8), *rng.integers(0, 1500, 40)]:
        heard = ends.decode({0: rng.bytes(length)}, vbd=[0] if length % 5 == 4 else [])
        assert heard.shape == (12 * period_ms, 1)
        assert np.isfinite(heard).all()


@each_codec
def test_a_reset_leaves_nothing_of_the_last_call(name, speech):
    used, fresh = Ends(name), Ends(name)
    used.carry(vowel(5))
    used.encoder.reset(0)
    used.decoder.reset(0)
    assert not used.decode({}, lost=[0]).any()
    assert np.array_equal(used.carry(speech), fresh.carry(speech))


def test_a_missing_libopus_is_named(monkeypatch):
    monkeypatch.setattr(libopus, "_candidates", lambda: iter(["libopus-that-is-not-there.so"]))
    libopus.load_libopus.cache_clear()
    with pytest.raises(vadmux.VadmuxError, match="needs libopus"):
        find_codec("opus")


class Linear(Codec):
    name, min_kbps, good_kbps, max_kbps = "linear", 96, 96, 96

    def encode(self, samples, budget_bytes):
        return np.rint(samples * 127).astype(np.int8).tobytes()

    def decode(self, packet):
        return np.frombuffer(packet, np.int8) / 127


def test_a_users_codec_carries_speech_and_survives_a_packet_that_it_chokes_on(speech):
    ends = Ends(Linear)
    assert snr_db(speech, ends.carry(speech)[:, 0], 0) > 20
    assert not ends.decode({0: b"too short"})[60:].any()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"name": None}, "must have a name"),
        ({"name": "opus"}, "a name of its own"),
        ({"min_kbps": 100}, "min_kbps <= good_kbps"),
        ({"max_kbps": "96"}, "min_kbps <= good_kbps"),
        ({"min_kbps": 300, "good_kbps": 300, "max_kbps": 300}, "needs 1500 bytes"),
        ({"delay_samples": 1.5}, "delay_samples"),
        ({"decode": Codec.decode}, "must define decode"),
        ({"__init__": lambda self: None}, "codec linear failed.*TypeError"),
        ({"encode": lambda *_: 1 / 0}, r"failed at .*test_speech.py:\d+: ZeroDivisionError"),
        ({"encode": lambda *_: "text"}, "must return bytes from encode, not str"),
        ({"encode": lambda *_: b""}, "packet of 0 bytes"),
        ({"encode": lambda *_: bytes(481)}, "481 bytes, but it must have 1 to 480"),
        ({"decode": lambda *_: {}["key"]}, "KeyError"),
        ({"decode": lambda *_: np.zeros(7)}, r"480 floats from decode, not float64 with the shape \(7,\)"),
        ({"decode": lambda *_: np.full(480, np.nan)}, "NaN"),
    ],
)
def test_a_codec_that_breaks_its_contract_is_told_how(members, message):
    with pytest.raises(vadmux.VadmuxError, match=message):
        Ends(type("Broken", (Linear,), members)).carry(vowel(4))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("opsu", "did you mean 'opus'"),
        ("nowhere:Codec", "cannot load"),
        ("json:loads", "subclass"),
        (3, "a name"),
    ],
)
def test_what_is_no_codec_is_refused(name, message):
    with pytest.raises(vadmux.VadmuxError, match=message):
        find_codec(name)


def test_the_codec_2_example_follows_the_speech_at_its_stated_delay(monkeypatch):
    need(ctypes.util.find_library("codec2"), "libcodec2")
    monkeypatch.syspath_prepend(ROOT / "examples")
    ends, speech = Ends("codec2_trunk:Codec2"), vadmux.load_recordings()[0].talk[:48_000]
    assert ends.encoder.max_bytes == 16
    heard = ends.carry(speech, budget=16)[:, 0]
    # A vocoder keeps the envelope, but not the waveform.
    said, heard = (np.convolve(each**2, np.hanning(240), "same") ** 0.25 for each in (speech, heard))
    likeness = {lag: np.corrcoef(said[:-lag], heard[lag:])[0, 1] for lag in range(12, 600, 12)}
    assert max(likeness.values()) > 0.9
    # It makes its sound in steps of 10 ms, and its delay varies within a step from voice to voice.
    assert max(likeness, key=likeness.get) == pytest.approx(ends.decoder.delay_samples, abs=120)
