"""Writes what a node hears to a file or pipe, on a thread, so that a slow reader cannot delay the clock."""

import logging
import os
import queue
import sys
import threading
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.leg import Leg
from vadmux.media.files import is_seekable, is_standard
from vadmux.media.recording_file import NO_ROOM, RecordingFile, set_aside
from vadmux.media.resampler import LIVE_TAPS, Resampler
from vadmux.media.wav import to_pcm
from vadmux.media.writer import CodedWriter, audio_writer
from vadmux.node.clock import TICK_S
from vadmux.units import SAMPLE_RATE, Samples

log = logging.getLogger(__name__)

_BACKLOG_S = 5
_FILE_BATCH_S = 0.25
_ENDING_BYTES = 1 << 14


class Recorder(Leg):
    """A leg that writes what its channel hears to a file or a pipe.

    The suffix names the format; with `raw_rate` it is bare 16-bit little-endian PCM. If writing fails,
    recording stops and `failure` says why.
    """

    lasting = True

    def __init__(self, path: str, raw_rate: int | None = None, keeps_earlier: bool = True) -> None:
        self._error: OSError | None = None
        self._name = "standard output" if is_standard(path) else path
        self._resampler = Resampler(SAMPLE_RATE, SAMPLE_RATE if raw_rate is None else raw_rate, LIVE_TAPS)
        self._is_raw = raw_rate is not None
        self._path = path
        self._file: BinaryIO | None = None
        if is_standard(path):
            # A file object of its own: Python must not wait for it at exit if the reader has stopped.
            self._file = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        elif not Path(path).is_fifo():  # opening one of those waits for its reader
            self._open(keeps_earlier)
        self._live = not (self._error or (self._file and is_seekable(self._file)))
        self._batch: list[Samples] = []
        self._batch_samples = 0
        self._blocks: queue.SimpleQueue[Samples | None] = queue.SimpleQueue()
        self._warned = False
        self._thread = threading.Thread(target=self._write_blocks, daemon=True)
        self._thread.start()

    @property
    def live(self) -> bool:
        return self._live

    def hear(self, samples: Samples) -> None:
        if self._error:
            self._report(self._error)
            return
        self._batch.append(samples)
        self._batch_samples += len(samples)
        if self.live or self._batch_samples >= _FILE_BATCH_S * SAMPLE_RATE:
            self._hand_over()

    def close(self) -> None:
        self._hand_over()
        self._blocks.put(None)
        self._thread.join(timeout=0.5 if self.live else _BACKLOG_S)
        if self._error and not self.live:
            self._report(self._error)

    def _open(self, keeps_earlier: bool) -> None:
        if keeps_earlier and (kept := set_aside(self._path)):
            log.info("the earlier recording is kept as %s, and the new one is %s", kept, self._path)
        is_device = Path(self._path).exists() and not Path(self._path).is_file()
        try:
            self._file = cast(BinaryIO, (open if is_device else RecordingFile)(self._path, "wb"))
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise VadmuxError(f"cannot write {self._name}: {error.strerror}") from error
            self._error = error

    def _report(self, error: OSError) -> None:
        if not self.failure:
            self.failure = f"recording to {self._name} has stopped: {error.strerror}"
            log.error("%s; the call goes on", self.failure)

    def _hand_over(self) -> None:
        if self._blocks.qsize() * (TICK_S if self.live else _FILE_BATCH_S) > _BACKLOG_S:
            if not self._warned:
                log.warning("%s is not keeping up; audio is being dropped", self._name)
            self._warned = True
        elif self._batch:
            self._blocks.put(np.concatenate(self._batch))
        self._batch, self._batch_samples = [], 0

    def _next_block(self) -> Samples | None:
        if isinstance(self._file, RecordingFile) and self._file.error:
            self._error = self._file.error
        return None if self._error else self._blocks.get()

    def _has_room(self, block: Samples) -> bool:
        """A coded file is valid only with its ending, so it must stop before the disk is quite full."""
        return not isinstance(self._file, RecordingFile) or self._file.try_room(block.nbytes + _ENDING_BYTES)

    def _write_blocks(self) -> None:
        if self._error:
            return
        try:
            with self._file or Path(self._path).open("wb") as file:
                if self._is_raw:
                    while (block := self._next_block()) is not None:
                        file.write(to_pcm(self._resampler.process(block)))
                        file.flush()
                    return
                with audio_writer(file, self._path, log.warning) as writer:
                    while (block := self._next_block()) is not None:
                        if isinstance(writer, CodedWriter) and not self._has_room(block):
                            continue
                        writer.write(block)
                        writer.flush()  # a WAV header is then right even if the process is killed
        except OSError as error:
            self._error = error
