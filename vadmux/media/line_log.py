"""A file of lines that a thread appends to, so that a slow or full disk holds nobody up."""

import logging
import os
import stat
import sys
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from vadmux.errors import VadmuxError
from vadmux.media.files import FileName, is_standard

log = logging.getLogger(__name__)

MOST_WAITING = 10_000
_RETRY_S, _CLOSING_S = 1, 2


class LineLog:
    """A text file that a background thread appends lines to.

    Lines that cannot be written wait in memory, and are tried again. Any that are given up go to the log
    instead. If the file is moved away, as logrotate does, a new one is begun.
    """

    def __init__(self, path: FileName) -> None:
        self.failure: str | None = None
        self.lost = 0
        self._path, self._waiting = path, deque[str]()
        self._wake, self._closing = threading.Event(), threading.Event()
        try:
            self._file = self._open()
        except OSError as error:
            raise VadmuxError(f"cannot write {path}: {error.strerror}") from error
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, line: str) -> None:
        if len(self._waiting) >= MOST_WAITING:
            self._give_up(line)
        else:
            self._waiting.append(line)
            self._wake.set()

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join(_CLOSING_S)
        for line in self._waiting.copy():
            self._give_up(line)

    def _give_up(self, line: str) -> None:
        self.lost += 1
        log.error("not written to %s: %s", self._path, line)

    def _open(self) -> int:
        if is_standard(self._path):
            return os.dup(sys.stdout.fileno())
        # A pipe with no reader is refused, and not waited for.
        unblocked = getattr(os, "O_NONBLOCK", 0)
        file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | unblocked, 0o640)
        if unblocked:
            os.set_blocking(file, True)
        with suppress(OSError):
            if _size(file):
                with Path(self._path).open("rb") as earlier:
                    earlier.seek(-1, os.SEEK_END)
                    if earlier.read(1) != b"\n":
                        os.write(file, b"\n")
        return file

    def _run(self) -> None:
        last = False
        while not last:
            self._closing.wait(_RETRY_S) if self.failure else self._wake.wait()
            self._wake.clear()
            last = self._closing.is_set()
            try:
                while self._waiting:
                    self._write(f"{self._waiting[0]}\n".encode())
                    self._waiting.popleft()
            except OSError as error:
                if not self.failure:
                    log.error("cannot write %s: %s; its lines wait in memory", self._path, error.strerror)
                self.failure = f"cannot write {self._path}: {error.strerror}"
            else:
                if self.failure:
                    log.info("%s is being written again", self._path)
                self.failure = None
        os.close(self._file)

    def _write(self, line: bytes) -> None:
        """Append a line. A regular file gets the whole line or none of it."""
        if self._was_moved():
            old, self._file = self._file, self._open()
            os.close(old)
        written = 0
        try:
            while written < len(line):
                written += os.write(self._file, line[written:])
        except OSError:
            if written and (size := _size(self._file)):
                os.ftruncate(self._file, size - written)
            raise

    def _was_moved(self) -> bool:
        try:
            return not (
                is_standard(self._path) or os.path.samestat(Path(self._path).stat(), os.fstat(self._file))
            )
        except FileNotFoundError:
            return True


def _size(file: int) -> int:
    """0 for a pipe or a device."""
    status = os.fstat(file)
    return status.st_size if stat.S_ISREG(status.st_mode) else 0
