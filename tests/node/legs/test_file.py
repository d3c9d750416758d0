import os
import time
from contextlib import closing

import numpy as np
import pytest

from testbed.processes import in_background, wait_for
from vadmux.errors import VadmuxError
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.wav import to_pcm
from vadmux.node.legs.file import FileLeg
from vadmux.node.legs.recorder import Recorder

CALL = read_audio(SAMPLE_CALL)


@pytest.fixture
def pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    return tmp_path / "pipe"


def hold(source):
    """Let the source read ahead while the line is down."""
    wait_for(lambda: source.speak(0, False) is None and source._live.playout.frames >= 4000, "read-ahead")


def pull_ready(source, count):
    blocks = []
    for _ in range(count // 120):
        wait_for(
            lambda: source.speak(0, True) is None or source._read_all or source._live.playout.frames >= 5,
            "audio",
        )
        blocks.append(source.speak(5, True))
    return np.concatenate(blocks)


@pytest.mark.parametrize("piped", [False, True])
def test_a_recording_waits_for_the_line_and_is_played_whole(pipe, piped):
    if piped:
        in_background(pipe.write_bytes, SAMPLE_CALL.read_bytes())
    with closing(FileLeg(str(pipe if piped else SAMPLE_CALL), None, None, loop=False)) as source:
        hold(source)
        assert all(source.speak(5, False) is None for _ in range(500))
        assert np.array_equal(pull_ready(source, len(CALL)), CALL)
        wait_for(lambda: source.speak(5, True) is None and source.finished, "the end")


def test_a_file_repeats_without_a_gap():
    with closing(FileLeg(str(SAMPLE_CALL), None, None, loop=True)) as source:
        hold(source)
        assert np.array_equal(pull_ready(source, 3 * len(CALL)), np.tile(CALL, 3))


def test_a_live_pipe_makes_up_its_backlog_in_pauses(pipe):
    with closing(FileLeg(str(pipe), None, 12000, loop=False)) as source:
        source.speak(0, True)
        with pipe.open("wb", buffering=0) as talker:
            talker.write(to_pcm(CALL[:24000]))
            wait_for(lambda: source._collect() or source._live.playout.frames == 1000, "the backlog")
            heard = []
            for block in CALL[24000:120000].reshape(-1, 120):
                expected = source._live.playout.frames + 5
                talker.write(to_pcm(block))
                while source._live.playout.frames < expected:
                    time.sleep(0)
                    source._collect()
                heard.append(source.speak(5, True))
        assert source._live.playout.frames <= 5
    assert np.sum(np.concatenate(heard) ** 2) == pytest.approx(np.sum(CALL[:120000] ** 2), rel=0.002)


def test_a_bad_pipe_fails_with_its_cause(pipe):
    in_background(pipe.write_bytes, b"not audio at all")
    with (
        closing(FileLeg(str(pipe), None, None, False)) as source,
        pytest.raises(VadmuxError, match="not audio"),
    ):
        wait_for(lambda: source.speak(5, True), "the error")


def test_a_reader_that_stops_loses_audio_but_never_blocks_the_node(pipe, caplog):
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        recorder = Recorder(str(pipe))
        wait_for(lambda: recorder.hear(CALL[:120]) or reader.read(44), "the header")
        for block in CALL.reshape(-1, 120):
            recorder.hear(block)
    assert ["not keeping up" in message for message in caplog.messages] == [True]
    assert "Broken pipe" in wait_for(lambda: recorder.hear(CALL[:120]) or recorder.failure, "the error")
