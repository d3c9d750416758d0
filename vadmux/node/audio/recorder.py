"""Writes what a node hears to a file or pipe, on a thread, so that a slow reader cannot delay the clock."""

import logging
import os
import queue
import sys
import threading
from pathlib import Path
from typing import BinaryIO

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.media.files import is_seekable, is_standard, open_output
from vadmux.media.resampler import LIVE_TAPS, Resampler
from vadmux.media.wav import to_pcm
from vadmux.media.writer import audio_writer
from vadmux.node.clock import TICK_S
from vadmux.units import SAMPLE_RATE, Samples

log = logging.getLogger(__name__)

_BACKLOG_S = 5
_FILE_BATCH_S = 0.25


class Recorder:
    """In the format that the suffix names, or with `raw_rate` bare 16-bit little-endian PCM."""

    def __init__(self, path: str, raw_rate: int | None = None) -> None:
        self._name = "standard output" if is_standard(path) else path
        self._resampler = Resampler(SAMPLE_RATE, SAMPLE_RATE if raw_rate is None else raw_rate, LIVE_TAPS)
        self._is_raw = raw_rate is not None
        self._path = path
        self._file: BinaryIO | None = None
        if is_standard(path):
            # A file object of its own: Python must not wait for it at exit if the reader has stopped.
            self._file = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        elif not Path(path).is_fifo():  # opening one of those waits for its reader
            self._file = open_output(path)
        self.live = not (self._file and is_seekable(self._file))
        self._batch: list[Samples] = []
        self._batch_samples = 0
        self._blocks: queue.SimpleQueue[Samples | None] = queue.SimpleQueue()
        self._error: OSError | None = None
        self._warned = False
        self._thread = threading.Thread(target=self._write_blocks, daemon=True)
        self._thread.start()

    def write(self, samples: Samples) -> None:
        self._check()
        self._batch.append(samples)
        self._batch_samples += len(samples)
        if self.live or self._batch_samples >= _FILE_BATCH_S * SAMPLE_RATE:
            self._hand_over()

    def close(self) -> None:
        self._hand_over()
        self._blocks.put(None)
        self._thread.join(timeout=0.5 if self.live else _BACKLOG_S)
        if not self.live:
            self._check()

    def _check(self) -> None:
        if self._error:
            raise VadmuxError(f"cannot write {self._name}: {self._error.strerror}")

    def _hand_over(self) -> None:
        if self._blocks.qsize() * (TICK_S if self.live else _FILE_BATCH_S) > _BACKLOG_S:
            if not self._warned:
                log.warning("%s is not keeping up; audio is being dropped", self._name)
            self._warned = True
        elif self._batch:
            self._blocks.put(np.concatenate(self._batch))
        self._batch, self._batch_samples = [], 0

    def _write_blocks(self) -> None:
        try:
            with self._file or Path(self._path).open("wb") as file:
                if self._is_raw:
                    while (block := self._blocks.get()) is not None:
                        file.write(to_pcm(self._resampler.process(block)))
                        file.flush()
                    return
                with audio_writer(file, self._path, log.warning) as writer:
                    while (block := self._blocks.get()) is not None:
                        writer.write(block)
                        writer.flush()  # a WAV header is then right even if the process is killed
        except OSError as error:
            self._error = error
