"""An input whose size is known to be past a limit is refused before any of it is worked on."""

import struct

import pytest

from vadmux import VadmuxError, load_recordings
from vadmux.cli.main import run
from vadmux.media.audio import AudioReader
from vadmux.media.sample import SAMPLE_CALL


def sparse(path, size, start=b""):
    with path.open("wb") as file:
        file.write(start)
        file.truncate(size + len(start))


@pytest.fixture
def _no_audio_is_read(monkeypatch):
    monkeypatch.setattr(AudioReader, "__iter__", lambda self: pytest.fail("audio was decoded first"))


@pytest.mark.usefixtures("_no_audio_is_read")
def test_3_gb_of_data_for_a_capture(tmp_path, capsys):
    sparse(data := tmp_path / "data", 3 * 10**9)
    assert run(["encode", str(SAMPLE_CALL), "--data", str(data), "-o", str(tmp_path / "line")]) == 2
    assert "less than 2 GiB" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [data]


@pytest.mark.usefixtures("_no_audio_is_read")
def test_a_folder_of_three_hours(tmp_path):
    size = 3600 * 16_000
    header = struct.pack(
        "<4sI8sIHHIIHH4sI", b"RIFF", size + 36, b"WAVEfmt ", 16, 1, 1, 8000, 16_000, 2, 16, b"data", size
    )
    for name in "abc":
        sparse(tmp_path / f"{name}.wav", size, header)
    with pytest.raises(VadmuxError, match="more than 2 hours"):
        load_recordings(tmp_path)
