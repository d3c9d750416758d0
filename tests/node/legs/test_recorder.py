import os
import resource
import wave
from pathlib import Path

import numpy as np
import pytest

from testbed.processes import likeness, wait_for
from vadmux.media.audio import AudioReader, read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.legs.recorder import Recorder

CALL = read_audio(SAMPLE_CALL)[6000:]


def record(path, samples):
    recorder = Recorder(str(path))
    recorder.hear(samples)
    recorder.close()


@pytest.mark.parametrize("movable", [True, False], ids=["in a folder", "mounted alone"])
def test_earlier_recordings_are_kept_and_the_path_holds_the_newest(tmp_path, caplog, monkeypatch, movable):
    def refuse(*_):
        raise OSError(16, "Device or resource busy")

    caplog.set_level("INFO")
    if not movable:
        monkeypatch.setattr(Path, "rename", refuse)
    for length in (1200, 2400, 3600):
        record(tmp_path / "call.wav", CALL[:length])
        os.utime(tmp_path / "call.wav", (86_400, 86_400))
    lengths = {path.name: len(read_audio(path)) for path in tmp_path.iterdir()}
    assert lengths == {"call-19700102-000000.wav": 1200, "call-19700102-000000-2.wav": 2400, "call.wav": 3600}
    assert "call-19700102-000000-2.wav" in caplog.messages[1]


def test_a_link_goes_on_leading_to_the_newest_recording(tmp_path):
    (tmp_path / "latest.wav").symlink_to("call.wav")
    for length in (1200, 2400):
        record(tmp_path / "latest.wav", CALL[:length])
    assert (tmp_path / "latest.wav").is_symlink()
    assert sorted(len(read_audio(path)) for path in tmp_path.glob("call*")) == [1200, 2400]


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "ogg", "ulaw"])
def test_a_full_disk_stops_the_recording_and_leaves_it_valid(tmp_path, caplog, suffix):
    """A limit on the size of files cuts a write short just as a full disk does."""
    path, blocks = tmp_path / f"call.{suffix}", iter(np.tile(CALL, 9)[:2_400_000].reshape(-1, 12_000))
    recorder, limits = Recorder(str(path)), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (90_001, limits[1]))
    try:
        wait_for(lambda: recorder.hear(next(blocks)) or recorder.failure, "the disk to fill")
        recorder.hear(CALL)
        recorder.close()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ["has stopped" in message for message in caplog.messages] == [True]
    with AudioReader(path) as reader:
        heard = np.concatenate(list(reader))
    assert likeness(CALL[:12_000], heard).min() > 0.9
    if suffix == "wav":
        with wave.open(str(path)) as file:
            assert path.stat().st_size == 44 + 2 * file.getnframes()
    assert reader.warnings == []
