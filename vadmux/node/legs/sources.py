"""Where a node's speech comes from: a file, a pipe, or live audio pushed from the network."""

import logging
import math
import queue
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np

from vadmux.call.playout import Playout
from vadmux.errors import VadmuxError, setting
from vadmux.media.audio import AudioReader
from vadmux.media.files import is_standard
from vadmux.media.resampler import LIVE_TAPS, Resampler
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Samples

log = logging.getLogger(__name__)

# A pipe that gets this far ahead of the clock carries a recording, not a live talker.
_BACKLOG_FRAMES = 8 * FRAME_RATE
_SURELY_QUIET = 0.003
_FLOOR_RISE_PER_FRAME = 10 ** (3 / 20 / FRAME_RATE)  # 3 dB a second


class LiveSource:
    """Audio that arrives on someone else's clock, in blocks of any length and rate."""

    def __init__(self, playout: Playout | None = None) -> None:
        self.playout = playout or Playout(limit_ms=2000)
        self._resampler = Resampler(SAMPLE_RATE, SAMPLE_RATE)
        self._part_frame: Samples = np.zeros(0, np.float32)
        self._floor = 0.0

    def push(self, samples: Samples, rate: int = SAMPLE_RATE) -> None:
        if rate != self._resampler.from_rate:
            self._resampler = Resampler(rate, SAMPLE_RATE, LIVE_TAPS)
        samples = np.concatenate((self._part_frame, self._resampler.process(samples)))
        whole = len(samples) - len(samples) % FRAME_SAMPLES
        self._part_frame = samples[whole:]
        if whole:
            # The detector comes later, so pauses are found here by level alone.
            peaks = np.abs(samples[:whole]).reshape(-1, FRAME_SAMPLES).max(axis=1)
            risen = max(self._floor, _SURELY_QUIET / 3) * _FLOOR_RISE_PER_FRAME ** min(len(peaks), FRAME_RATE)
            self._floor = min(risen, float(peaks.sum()) / len(peaks))
            self.playout.push(samples[:whole], peaks <= max(3 * self._floor, _SURELY_QUIET))

    def pull(self, frames: int, line_up: bool) -> Samples | None:
        return None if self.playout.idle else self.playout.pull(frames)


class FileSource:
    """A file or a pipe, decoded on a thread so that a slow read never holds up the clock.

    A recording waits for the line to come up and is played whole. A live pipe does not wait, and any
    backlog is made up by shortening its pauses.
    """

    def __init__(
        self, path: str, channel: int | None, raw_rate: int | None, repeat: bool, encoding: str | None = None
    ) -> None:
        self._is_pipe = is_standard(path) or (Path(path).is_fifo() or Path(path).is_char_device())
        if self._is_pipe and repeat:
            raise VadmuxError(f"{setting('loop')} needs a file: a pipe cannot be read twice")
        self._open = partial(AudioReader, path, channel, raw_rate, encoding=encoding)
        if not self._is_pipe:
            self._open().close()  # refuse a bad file before anything starts
        self._repeat = repeat
        self._blocks: queue.Queue[Samples | Exception | None] = queue.Queue(maxsize=8)
        self._live = LiveSource(Playout(limit_ms=3_600_000, margin_frames=0, patience_s=math.inf))
        self._live.playout.adjusting = self._is_pipe
        self._thread: threading.Thread | None = None
        self._frames_waited = 0
        self.read_all = self._started = self._closed = False

    @property
    def live(self) -> bool:
        return self._live.playout.adjusting

    @property
    def buffered_frames(self) -> int:
        return self._live.playout.frames

    @property
    def finished(self) -> bool:
        return self.read_all and self._live.playout.idle

    def pull(self, frames: int, line_up: bool) -> Samples | None:
        if self._thread is None:
            # The thread holds sys.stdin, or Python would abort at exit trying to close it in mid-read.
            self._thread = threading.Thread(target=self._read, args=[sys.stdin], daemon=True)
            self._thread.start()
        self.collect()
        if not self._started:
            self._frames_waited += frames
            self._started = line_up or (self.live and self._frames_waited > FRAME_RATE)
        return self._live.pull(frames, line_up) if self._started else None

    def close(self) -> None:
        self._closed = True
        while not self._blocks.empty():
            self._blocks.get_nowait()
        if self._thread and not self._is_pipe:
            self._thread.join(timeout=1)

    def collect(self) -> None:
        """Take in what the thread has decoded."""
        playout = self._live.playout
        while playout.frames < _BACKLOG_FRAMES and not self._blocks.empty():
            block = self._blocks.get_nowait()
            if isinstance(block, Exception):
                raise block
            if block is None:
                self.read_all = True
                block = np.zeros(FRAME_SAMPLES - 1, np.float32)  # completes the last frame
            self._live.push(block)
            if self.read_all or playout.frames >= _BACKLOG_FRAMES:
                playout.adjusting = False

    def _read(self, stdin: object) -> None:
        try:
            for message in self._read_once():
                log.warning("%s", message)
            while self._repeat and not self._closed:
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
