"""Files as recorders, editors and telephone systems leave them. Each must give its sound, or say why not."""

import random
import shutil
import struct
import subprocess
import warnings

import numpy as np
import pytest

from tests.media.making import chirp, encode, float_wav, read_all, snr_db, through_pipe
from tests.support import need
from vadmux import VadmuxError, read_audio, write_audio
from vadmux.media import timeline
from vadmux.media.audio import audio_files
from vadmux.media.files import is_seekable

WANTED = chirp(12_000)
PICTURE = ("-f", "lavfi", "-i", "color=size=32x32:duration=3")
both_ways = pytest.mark.parametrize("way", [lambda path: path, through_pipe], ids=["file", "pipe"])
chunked = pytest.mark.parametrize("name", ["a.wav", "rf64.wav", "a.w64", "a.caf", "a.aiff", "a.au"])


def made(path, samples=None, *options):
    rf64 = ("-rf64", "always") * (path.stem == "rf64")
    return encode(path, chirp(16_000) if samples is None else samples, 16_000, *rf64, *options)


def sox(source, *options):
    need(shutil.which("sox"), "sox")
    subprocess.run(["sox", "-V1", source, *options], check=True)
    return options[-1]


def onset_s(samples):
    return np.argmax(np.abs(samples) > 0.2) / 12_000


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.avi", "pcm_s16le"), ("a.ts", "mp2"), ("a.mpg", "mp2"), ("a.flv", "aac"), ("a.mp4", "aac")],
)
def test_the_sound_of_a_video_is_read(tmp_path, name, codec):
    samples, reader = read_all(made(tmp_path / name, None, *PICTURE, "-c:a", codec))
    lag = np.correlate(samples[:9000], WANTED[1000:7000]).argmax() - 1000
    assert 0 <= lag < 900
    assert snr_db(WANTED[:23_000], samples[lag : lag + 23_000]) > 12
    assert reader.warnings == []
    assert audio_files(tmp_path) == [tmp_path / name]


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.ts", "a.flv"])
def test_sound_that_starts_after_the_picture_keeps_its_time(tmp_path, name):
    path = made(tmp_path / name, None, *PICTURE, "-af", "asetpts=PTS+1/TB", "-c:a", "aac")
    samples, reader = read_all(path)
    assert (onset_s(samples), reader.warnings) == (pytest.approx(1, abs=0.08), [])


def with_a_gap(path, seconds, codec="flac"):
    sound = np.r_[np.zeros(24_000), chirp(16_000, 1)]
    return made(path, sound, "-af", f"asetpts='PTS+gte(T,1)*{seconds}/TB'", "-c:a", codec)


@pytest.mark.parametrize(("name", "codec"), [("a.mka", "pcm_s16le"), ("a.webm", "libopus"), ("a.ts", "mp2")])
def test_a_gap_in_the_timestamps_is_silence(tmp_path, name, codec):
    samples, reader = read_all(with_a_gap(tmp_path / name, 2, codec))
    assert onset_s(samples) == pytest.approx(3.5, abs=0.04)
    assert "gaps" in reader.warnings[0]


def test_a_gap_beyond_the_limit_is_refused(tmp_path):
    with pytest.raises(VadmuxError, match=f"the limit is {timeline.LONGEST_GAP_S} s"):
        read_audio(with_a_gap(tmp_path / "a.mka", 9000, "pcm_s16le"))


@pytest.mark.parametrize(
    ("name", "codec"), [("a.ogg", "libvorbis"), ("a.webm", "libvorbis"), ("a.wma", "wmav2")]
)
def test_loose_timestamps_are_not_gaps(tmp_path, name, codec):
    clicks = np.resize(np.r_[0.9, np.zeros(3000)], 160_000)
    samples, reader = read_all(made(tmp_path / name, clicks, "-c:a", codec))
    assert (len(samples) / 12_000, reader.warnings) == (pytest.approx(10, abs=0.1), [])


@both_ways
@pytest.mark.parametrize("form", ["-b 16", "-b 24", "-b 32", "-e float -b 32", "-e a-law", "-b 16 -c 3"])
def test_big_endian_wav(tmp_path, way, form):
    path = sox(made(tmp_path / "little.wav"), "-B", *form.split(), tmp_path / "big.wav")
    samples, reader = read_all(way(path))
    assert path.read_bytes().startswith(b"RIFX")
    assert (len(samples), reader.warnings) == (24_000, [])
    assert snr_db(WANTED, samples) > 30


def test_64_bit_integer_wav(tmp_path):
    assert snr_db(WANTED, read_audio(made(tmp_path / "a.wav", None, "-c:a", "pcm_s64le"))) > 75


@both_ways
@chunked
def test_a_header_that_is_shorter_than_its_data(tmp_path, name, way):
    path = made(tmp_path / name, chirp(16_000)[:8000])
    short, whole = path.read_bytes(), made(tmp_path / name, None, "-y").read_bytes()
    path.write_bytes(short + whole[len(short) :])
    samples, reader = read_all(way(path))
    assert len(samples) == 24_000
    assert snr_db(WANTED, samples) > 70
    assert ["longer than its header" in message for message in reader.warnings] == [True]


def test_a_header_that_was_never_filled_in(tmp_path):
    assert np.array_equal(read_all(float_wav(tmp_path / "a.wav", WANTED, length=0))[0], WANTED)


@both_ways
@pytest.mark.parametrize(
    "trailer",
    [
        b"LIST\x28\0\0\0INFO" + b"x" * 36,
        b"cue \x20\0\0\0" + b"x" * 32,
        b"TAG" + b"x" * 125,
        bytes(3000),
        b"\n",
    ],
    ids=["LIST", "cue", "ID3v1", "padding", "stray"],
)
def test_what_follows_the_samples_is_not_sound(tmp_path, trailer, way):
    path = float_wav(tmp_path / "a.wav", WANTED)
    path.write_bytes(path.read_bytes() + trailer)
    samples, reader = read_all(way(path))
    assert np.array_equal(samples, WANTED)
    assert reader.warnings == []


def test_a_second_wav_file_joined_to_the_first_is_named(tmp_path):
    path = float_wav(tmp_path / "a.wav", WANTED)
    path.write_bytes(2 * path.read_bytes())
    assert "another file" in read_all(path)[1].warnings[0]


@both_ways
@chunked
def test_a_cut_file_warns_and_a_whole_one_does_not(tmp_path, name, way):
    whole = made(tmp_path / name)
    (cut := tmp_path / f"cut-{name}").write_bytes(whole.read_bytes()[:32_000])
    samples, reader = read_all(way(whole))
    assert (len(samples), reader.warnings) == (24_000, [])
    samples, reader = read_all(way(cut))
    assert len(samples) == pytest.approx(12_000, abs=100)
    assert "truncated" in reader.warnings[0]


@both_ways
def test_chained_ogg_may_change_its_rate_channels_and_codec(tmp_path, way):
    links = [(16_000, "libvorbis", "1"), (44_100, "libvorbis", "2"), (48_000, "libopus", "1")]
    parts = [
        encode(tmp_path / f"{rate}.ogg", chirp(rate), rate, "-c:a", codec, "-ac", n)
        for rate, codec, n in links
    ]
    (path := tmp_path / "chain.ogg").write_bytes(b"".join(part.read_bytes() for part in parts))
    samples, reader = read_all(way(path))
    assert (len(samples), reader.warnings) == (3 * 24_000, [])
    assert all(np.corrcoef(WANTED, link)[0, 1] > 0.98 for link in samples.reshape(3, -1))


@pytest.mark.parametrize(
    ("suffix", "form", "rate"),
    [
        *((suffix, "mulaw", 8000) for suffix in ("ul", "ULAW", "pcmu")),
        *((suffix, "alaw", 8000) for suffix in ("al", "alaw")),
        *(("gsm", "gsm", 8000), ("g722", "g722", 16_000), ("sln", "s16le", 8000), ("sln16", "s16le", 16_000)),
    ],
)
def test_telephone_files_are_known_by_suffix_or_by_option(cli, tmp_path, suffix, form, rate):
    path = encode(tmp_path / f"a.{suffix}", chirp(rate), rate, "-f", form)
    samples, reader = read_all(path)
    assert (len(samples), reader.seconds, reader.warnings) == (24_000, 2, [])
    assert np.correlate(samples, WANTED[:23_900]).max() / (WANTED @ WANTED) > 0.8
    heard = tmp_path / "heard.wav"
    assert (
        cli("simulate", through_pipe(path), "--encoding", suffix, "--detector", "always", "-o", heard)[0] == 0
    )
    assert snr_db(samples, read_audio(heard)) > 20


def test_a_header_outranks_the_suffix_and_a_wrong_encoding_is_named(tmp_path):
    assert np.array_equal(read_audio(float_wav(tmp_path / "a.gsm", WANTED)), WANTED)
    (tmp_path / "b.gsm").write_bytes(bytes(330))
    for name, options, cause in (
        ("b.gsm", {}, "not GSM"),
        ("b.gsm", {"raw_rate": 16_000}, "always at 8000 Hz"),
        ("b.gsm", {"encoding": "amr"}, "no encoding 'amr'"),
        ("a.gsm", {"encoding": "ulaw"}, "has a header"),
    ):
        with pytest.raises(VadmuxError, match=cause):
            read_audio(tmp_path / name, **options)


def test_one_sound_in_two_forms_is_one_recording(tmp_path):
    for name in ("a.wav", "a.gsm", "a.mp4", "b.ulaw"):
        (tmp_path / name).touch()
    assert [path.name for path in audio_files(tmp_path)] == ["a.wav", "b.ulaw"]


@pytest.mark.parametrize(("other", "cancels"), [(-1, True), (-0.7, True), (0, False), (1, False)])
def test_channels_that_cancel_are_named(tmp_path, other, cancels):
    path = made(tmp_path / "a.wav", np.c_[chirp(16_000), other * chirp(16_000)] + 0.2)
    assert ["pick one with channel" in message for message in read_all(path)[1].warnings] == [True] * cancels
    assert read_all(path, channel=0)[1].warnings == []


def test_a_gsm_wav_with_an_odd_number_of_blocks_is_not_damaged(tmp_path):
    source = encode(tmp_path / "a.wav", chirp(8000, 1.96), 8000)
    assert read_all(sox(source, "-e", "gsm-full-rate", tmp_path / "gsm.wav"))[1].warnings == []


def ape_tag(body):
    footer = b"APETAGEX" + struct.pack("<4I8x", 2000, len(body) + 32, 1, 0)
    return body + footer


@pytest.mark.parametrize(
    ("change", "seconds"),
    [
        (lambda mp3: mp3 + b"TAG" + b"x" * 125, 2),
        (lambda mp3: mp3 + ape_tag(random.Random(0).randbytes(30_000)), 2),
        (lambda mp3: mp3 + bytes(5000), 2),
        (lambda mp3: 3 * mp3, 6),
    ],
    ids=["ID3v1", "APE", "padding", "joined"],
)
def test_a_sound_mp3_is_not_damaged(tmp_path, change, seconds):
    path = made(tmp_path / "a.mp3", np.r_[np.zeros(8000), chirp(16_000, 1.5)], "-q:a", "2")
    path.write_bytes(change(path.read_bytes()))
    samples, reader = read_all(path)
    assert (len(samples) / 12_000, reader.warnings) == (pytest.approx(seconds, rel=0.07), [])


@pytest.mark.parametrize("coding", ["ulaw,embedded-shorten-v2.00", "pcm,embedded-shorten-v2.00"])
def test_shorten_that_cannot_be_decoded_names_a_way_out(tmp_path, coding):
    fields = f"channel_count -i 1\nsample_rate -i 8000\nsample_n_bytes -i 2\nsample_coding -s26 {coding}\n"
    header = f"NIST_1A\n   1024\n{fields}end_head\n".encode().ljust(1024)
    (tmp_path / "a.sph").write_bytes(header + b"ajkg\2" + random.Random(0).randbytes(9000))
    with pytest.raises(VadmuxError, match=r"Shorten.*sph2pipe"):
        read_audio(tmp_path / "a.sph")


@pytest.mark.parametrize(
    "name", ["a.wav", "a.w64", "a.caf", "a.aiff", "a.ogg", "a.mp3", "a.mka", "a.ts", "a.avi"]
)
def test_damage_anywhere_gives_sound_or_a_clear_error(tmp_path, name):
    path, chance, outcomes = made(tmp_path / name, chirp(16_000, 0.3)), random.Random(0), []
    whole = path.read_bytes()
    for _ in range(40):
        damaged = bytearray(whole[: chance.choice([None, chance.randrange(1, len(whole))])])
        for _ in range(3):
            damaged[chance.randrange(min(len(damaged), chance.choice([120, 10**6])))] = chance.randrange(256)
        path.write_bytes(damaged)
        try:
            outcomes.append(np.isfinite(read_all(path)[0]).all())
        except VadmuxError as error:
            outcomes.append(name in str(error))
    assert all(outcomes)


def test_a_pipe_that_claims_to_be_seekable_is_not_believed(tmp_path):
    with through_pipe(float_wav(tmp_path / "a.wav", [0])).open("rb") as pipe:
        pipe.seekable = lambda: True
        assert not is_seekable(pipe)
        pipe.read()
    with (tmp_path / "a.wav").open("rb") as file:
        assert is_seekable(file)


@pytest.mark.parametrize(
    ("suffix", "start"),
    [
        ("flac", b"fLaC"),
        ("MP3", b"ID3"),
        ("ogg", b"OggS"),
        ("opus", b"OggS"),
        ("aiff", b"FORM"),
        ("ulaw", b""),
    ],
)
def test_output_is_what_the_suffix_says(tmp_path, suffix, start):
    with warnings.catch_warnings(action="error"):
        write_audio(path := tmp_path / f"a.{suffix}", WANTED)
        samples = read_audio(path)
    assert path.read_bytes().startswith(start) and not path.read_bytes().startswith(b"RIFF")
    assert len(samples) == len(WANTED)
    assert snr_db(WANTED, samples) > 22


@pytest.mark.parametrize(("name", "start"), [("heard.mp3", b"ID3"), ("heard.xyz", b"RIFF")])
def test_commands_follow_the_suffix_and_note_an_unknown_one(cli, tmp_path, name, start):
    source, line, vmx, output = (
        float_wav(tmp_path / "a.wav", WANTED),
        tmp_path / "a.bin",
        tmp_path / "a.vmx",
        tmp_path / name,
    )
    assert cli("encode", source, "-o", line)[0] == cli("compress", source, "-o", vmx)[0] == 0
    for command in (
        ("simulate", source, "-o", output),
        ("decode", line, "-o", output),
        ("expand", vmx, "-o", output),
        ("trunk", "--talkers", 2, "--bearers", 2, "--seconds", 1, "--save", f"0:{output}"),
    ):
        status, _, error = cli(*command)
        assert (status, "written as WAV" in error) == (0, start == b"RIFF")
        assert output.read_bytes().startswith(start)
        output.unlink()
