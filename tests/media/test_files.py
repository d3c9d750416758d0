import io
import os
import wave

import numpy as np
import pytest

from vadmux.errors import VadmuxError
from vadmux.media.audio import read_audio
from vadmux.media.files import output_file
from vadmux.media.wav import WavWriter


def test_a_failed_output_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), output_file(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [(found, found.read_bytes()) for found in tmp_path.iterdir()] == [(path, b"old")]


def test_an_output_is_written_through_a_link_and_keeps_its_mode(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with output_file(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "real").read_bytes() == b"new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_an_input_is_never_overwritten(tmp_path, monkeypatch):
    source = tmp_path / "in"
    source.write_bytes(b"precious")
    (tmp_path / "alias").hardlink_to(source)
    with source.open() as redirected:
        monkeypatch.setattr("sys.stdin", redirected)
        for inputs in ([None, source], ["-"]):
            with pytest.raises(VadmuxError, match="also an input"), output_file(tmp_path / "alias", inputs):
                pass
    assert source.read_bytes() == b"precious"


def test_an_unwritable_output_is_named(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "out"):
        with pytest.raises(VadmuxError, match=f"cannot write {path}:"), output_file(path):
            pass


def test_a_named_pipe_is_written_in_place(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with output_file(pipe) as file, WavWriter(file) as writer:
            writer.write(np.full(100, 0.25, np.float32))
        (tmp_path / "copy.wav").write_bytes(reader.read())
    assert pipe.is_fifo()
    assert read_audio(tmp_path / "copy.wav").tolist() == [0.25] * 100


def test_wav_rounds_and_clips():
    file = io.BytesIO()
    with WavWriter(file) as writer:
        writer.write(np.array([0.6 / 32768, -0.6 / 32768], np.float32))
        writer.write(np.array([1, -1, 9, -9], np.float32))
    file.seek(0)
    with wave.open(file) as result:
        assert result.getparams()[:4] == (1, 2, 12000, 6)
        assert np.frombuffer(result.readframes(6), "<i2").tolist() == [1, -1, 32767, -32768, 32767, -32768]
