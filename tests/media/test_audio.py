import socket
import wave

import numpy as np
import pytest

from tests.media.making import chirp, encode, float_wav, read_all, snr_db, through_pipe
from vadmux.errors import VadmuxError
from vadmux.media.audio import audio_files, read_audio, resample
from vadmux.media.labels import read_labels
from vadmux.media.resampler import Resampler
from vadmux.media.sample import SAMPLE_CALL, SAMPLE_LABELS


@pytest.mark.parametrize(
    ("name", "codec", "rate", "least_snr_db"),
    [
        ("a.wav", "pcm_u8", 8000, 33),
        ("a.wav", "pcm_s16le", 11025, 75),
        ("a.wav", "pcm_s24le", 96000, 75),  # FFmpeg writes these two as WAVE_FORMAT_EXTENSIBLE
        ("a.wav", "pcm_s32le", 44100, 75),
        ("a.wav", "pcm_f32le", 48000, 75),
        ("a.wav", "pcm_f64le", 12001, 75),
        ("a.wav", "pcm_mulaw", 8000, 33),
        ("a.wav", "pcm_alaw", 8000, 33),
        ("a.flac", "flac", 16000, 75),
        ("a.aiff", "pcm_s16be", 22050, 75),
        ("a.mp3", "libmp3lame", 44100, 20),
        ("a.ogg", "libvorbis", 32000, 20),
        ("a.opus", "libopus", 48000, 20),
        ("a.m4a", "aac", 44100, 20),
    ],
)
def test_each_format_is_aligned_and_as_long_from_a_file_or_a_pipe(tmp_path, name, codec, rate, least_snr_db):
    path = encode(tmp_path / name, chirp(rate), rate, "-c:a", codec)
    samples, reader = read_all(path)
    assert samples.dtype == np.float32
    assert len(samples) == 24000
    assert snr_db(chirp(12000), samples) > least_snr_db
    assert reader.seconds == pytest.approx(2, abs=0.1)
    piped, pipe_reader = read_all(through_pipe(path))
    assert snr_db(chirp(12000), piped) > least_snr_db
    assert reader.warnings == pipe_reader.warnings == []


@pytest.mark.parametrize("length", [0, 0xFFFFFFFF, 0x7FFFF000])
def test_piped_wav_with_no_length(tmp_path, length):
    samples, reader = read_all(through_pipe(float_wav(tmp_path / "a.wav", chirp(12000), length=length)))
    assert np.array_equal(samples, chirp(12000))
    assert (reader.seconds, reader.warnings) == (None, [])


@pytest.mark.parametrize(("name", "channels"), [("a.wav", 2), ("a.wav", 16), ("a.flac", 6), ("a.wv", 8)])
def test_channels_are_mixed_or_picked(tmp_path, name, channels):
    sides = np.zeros((24000, channels))
    sides[:, 1] = chirp(12000)
    path = encode(tmp_path / name, sides, 12000)
    assert snr_db(chirp(12000) / channels, read_audio(path)) > 60
    assert snr_db(chirp(12000), read_audio(path, channel=1)) > 60
    assert not read_audio(path, channel=0).any()
    for channel in (-1, channels):
        with pytest.raises(VadmuxError, match=f"channels 0 to {channels - 1}"):
            read_audio(path, channel=channel)


def test_raw_pcm_needs_its_rate(tmp_path):
    path = tmp_path / "a.raw"
    path.write_bytes((chirp(8000) * 32768).astype("<i2").tobytes() + b"\0")
    samples, reader = read_all(path, raw_rate=8000)
    assert snr_db(chirp(12000), samples) > 70
    assert reader.seconds == 2
    assert "middle of a sample" in reader.warnings[0]
    with pytest.raises(VadmuxError, match="raw PCM"):
        read_audio(path)
    with pytest.raises(VadmuxError, match="sample rate"):
        read_audio(path, raw_rate=0)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mp3", "a.ogg", "a.opus", "a.m4a", "a.aiff"])
def test_a_truncated_file_gives_what_it_holds(tmp_path, name):
    options = ("-movflags", "faststart") if name == "a.m4a" else ()
    path = encode(tmp_path / name, chirp(16000, 4), 16000, *options)
    whole = read_audio(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 | 1])
    with pytest.warns(UserWarning, match="truncated"):
        part = read_audio(path)
    assert 11000 < len(part) < 44000
    assert np.allclose(part[:10000], whole[:10000], atol=1e-4)


def test_an_mp3_without_a_length_header_is_not_called_truncated(tmp_path):
    samples = np.concatenate([np.zeros(16000), np.random.default_rng(0).uniform(-0.5, 0.5, 48000)])
    path = encode(tmp_path / "a.mp3", samples, 16000, "-q:a", "2", "-write_xing", "0")
    assert read_all(path)[1].warnings == []


def test_the_rate_may_change_within_a_file(tmp_path):
    parts = [encode(tmp_path / f"{rate}.aac", chirp(rate), rate).read_bytes() for rate in (16000, 32000)]
    (tmp_path / "a.aac").write_bytes(b"".join(parts))
    assert len(read_audio(tmp_path / "a.aac")) / 12000 == pytest.approx(4.1, abs=0.1)


def test_bad_input_is_named(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.mp3").write_text("not audio at all\n" * 500)
    (tmp_path / "cut.m4a").write_bytes(encode(tmp_path / "a.m4a", chirp(8000), 8000).read_bytes()[:3000])
    float_wav(tmp_path / "header.wav", [])
    float_wav(tmp_path / "nan.wav", [0, np.nan, 0])
    float_wav(tmp_path / "inf.wav", np.append(np.zeros(100_000), np.inf))
    float_wav(tmp_path / "slow.wav", np.zeros(100), rate=1)
    causes = {
        "missing.wav": "No such file",
        "": "Is a directory",
        "empty.wav": "is empty",
        "text.mp3": "not audio",
        "cut.m4a": "index is missing",
        "header.wav": "no audio samples",
        "nan.wav": "NaN",
        "inf.wav": "infinite",
        "slow.wav": "sample rate",
    }
    for name, cause in causes.items():
        with pytest.raises(VadmuxError, match=cause):
            read_audio(tmp_path / name)


def test_full_scale_and_offset_do_not_overflow(tmp_path):
    square = np.where(np.arange(16000) % 160 < 80, 32767, -32768).astype("<i2")
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 2, 16000, 0, "NONE", ""))
        file.writeframes(np.repeat(square, 2).tobytes())
    samples = read_audio(tmp_path / "a.wav")
    assert np.abs(samples).max() == 1
    assert samples[10:50].min() > 0.9
    samples, reader = read_all(float_wav(tmp_path / "b.wav", np.full(8000, 3e38), 8000))
    assert np.all(samples == 1)
    assert "beyond full scale" in reader.warnings[0]


def test_names_are_never_urls_and_playlists_are_not_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    float_wav(tmp_path / "a.wav", chirp(12000))
    float_wav(tmp_path / "concat:a.wav|a.wav", chirp(12000, 1))
    assert len(read_audio("concat:a.wav|a.wav")) == 12000
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.wav"
        (tmp_path / "a.m3u8").write_text(
            f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{url}\n#EXT-X-ENDLIST\n"
        )
        (tmp_path / "list.wav").write_text("ffconcat version 1.0\nfile a.wav\n")
        for name in (url, "a.m3u8", "list.wav"):
            with pytest.raises(VadmuxError):
                read_audio(name)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("rate", [16000, 44100, 48000])
def test_the_resampler_is_flat_and_sharp(rate):
    def gain_db(hertz):
        tone = np.sin(2 * np.pi * hertz * np.arange(rate) / rate)
        return 10 * np.log10(2 * np.mean(resample(tone, rate, 12000)[3000:9000] ** 2))

    assert all(abs(gain_db(hertz)) < 0.02 for hertz in (50, 1000, 4000, 5600))
    assert all(gain_db(hertz) < -80 for hertz in (6150, 7000, 7900))


@pytest.mark.parametrize(("from_rate", "to_rate"), [(44100, 12000), (12000, 16000), (8000, 12000)])
@pytest.mark.parametrize("count", [0, 1, 7, 1001, 5000])
def test_resampling_gives_the_exact_length_for_any_block_size(from_rate, to_rate, count):
    samples = chirp(from_rate)[:count]
    whole = resample(samples, from_rate, to_rate)
    assert abs(len(whole) - count * to_rate / from_rate) <= 0.5
    resampler = Resampler(from_rate, to_rate)
    blocks = [resampler.process(samples[start : start + 37]) for start in range(0, count, 37)]
    assert np.array_equal(np.concatenate([*blocks, resampler.flush()]), whole)


def test_audio_files_are_found_by_suffix(tmp_path):
    with pytest.raises(VadmuxError, match="no audio files"):
        audio_files(tmp_path)
    (tmp_path / "more").mkdir()
    for name in ("b.WAV", "a.flac", "a.txt", "._a.flac", "more/c.mp3"):
        (tmp_path / name).touch()
    assert audio_files(tmp_path) == [tmp_path / name for name in ("a.flac", "b.WAV", "more/c.mp3")]


def test_the_sample_call_matches_its_labels():
    samples = read_audio(SAMPLE_CALL)
    speech = np.zeros(len(samples), bool)
    for start, end in read_labels(SAMPLE_LABELS):
        speech[round(start * 12000) : round(end * 12000)] = True
    assert 0.35 < speech.mean() < 0.6
    assert 20 * np.log10(samples[speech].std()) == pytest.approx(-26, abs=0.5)
    assert 20 * np.log10(samples[~speech].std()) < -58
