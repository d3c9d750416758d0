"""Speech from a file or a pipe."""

import logging
import math
import queue
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np

from vadmux.arguments import checked
from vadmux.call.playout import Playout
from vadmux.errors import VadmuxError, setting
from vadmux.leg import Leg
from vadmux.media.audio import AudioReader
from vadmux.media.files import FileName, is_standard
from vadmux.node.legs.live import LiveLeg
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Samples

log = logging.getLogger(__name__)

# A pipe that gets this far ahead of the clock carries a recording, not a live talker.
_BACKLOG_FRAMES = 8 * FRAME_RATE


class FileLeg(Leg):
    """A leg that plays a file or a pipe into a channel. It takes what `read_audio` takes, and `loop`.

    It is decoded on a thread, so that a slow read never holds up the clock. A recording waits for the line to
    come up and is played whole. A live pipe does not wait, and its pauses are shortened to clear a backlog.
    """

    @checked()
    def __init__(
        self,
        path: FileName,
        channel: int | None = None,
        raw_rate: int | None = None,
        loop: bool = False,
        encoding: str | None = None,
    ) -> None:
        self._is_pipe = is_standard(path) or (Path(path).is_fifo() or Path(path).is_char_device())
        if self._is_pipe and loop:
            raise VadmuxError(f"{setting('loop')} needs a file: a pipe cannot be read twice")
        self._open = partial(AudioReader, path, channel, raw_rate, encoding=encoding)
        if not self._is_pipe:
            self._open().close()  # refuse a bad file before anything starts
        self._loop = loop
        self._blocks: queue.Queue[Samples | Exception | None] = queue.Queue(maxsize=8)
        self._live = LiveLeg(Playout(limit_ms=3_600_000, margin_frames=0, pause_timeout_s=math.inf))
        self._live.playout.adjusting = self._is_pipe
        self._thread: threading.Thread | None = None
        self._frames_waited = 0
        # The error of a source that gave no audio at all, which is bad input and not a fault on the way.
        self._refusal: Exception | None = None
        self._has_audio = False
        self._read_all = self._started = self._closed = False

    @property
    def live(self) -> bool:
        """Whether it is a pipe that keeps pace with the clock."""
        return self._live.playout.adjusting

    @property
    def finished(self) -> bool:
        """Whether all of it has been played, or it has failed."""
        return bool(self.failure) or (self._read_all and self._live.playout.idle)

    def check_input(self) -> None:
        """Raise the error of a pipe that has turned out not to be audio."""
        if self._refusal:
            raise self._refusal

    def speak(self, frames: int, line_up: bool) -> Samples | None:
        """The next frames, or None while there is nothing to say."""
        if self._thread is None:
            # The thread holds sys.stdin, or Python would abort at exit trying to close it in mid-read.
            self._thread = threading.Thread(target=self._read, args=[sys.stdin], daemon=True)
            self._thread.start()
        self._collect()
        if not self._started:
            self._frames_waited += frames
            self._started = line_up or (self.live and self._frames_waited > FRAME_RATE)
        return self._live.speak(frames, line_up) if self._started else None

    def close(self) -> None:
        """Stop reading."""
        self._closed = True
        while not self._blocks.empty():
            self._blocks.get_nowait()
        if self._thread and not self._is_pipe:
            self._thread.join(timeout=1)

    def _collect(self) -> None:
        """Take in what the thread has decoded."""
        playout = self._live.playout
        while playout.frames < _BACKLOG_FRAMES and not self._blocks.empty():
            block = self._blocks.get_nowait()
            if isinstance(block, Exception):
                self._refusal = None if self._has_audio else block
                raise block
            self._has_audio = True
            if block is None:
                self._read_all = True
                block = np.zeros(FRAME_SAMPLES - 1, np.float32)  # completes the last frame
            self._live.push(block)
            if self._read_all or playout.frames >= _BACKLOG_FRAMES:
                playout.adjusting = False

    def _read(self, stdin: object) -> None:
        try:
            for message in self._read_once():
                log.warning("%s", message)
            while self._loop and not self._closed:
                self._read_once()
            self._blocks.put(None)
        except Exception as error:
            self._blocks.put(error)

    def _read_once(self) -> list[str]:
        with self._open() as reader:
            for block in reader:
                if self._closed:
                    break
                self._blocks.put(block)
        return reader.warnings
