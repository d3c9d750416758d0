"""Writes the log on a thread, so that a reader who stops cannot hold up the frame clock."""

import logging
import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

MOST_WAITING = 1000
_CLOSING_S = 1


class _QueuedHandler(logging.Handler):
    """A handler that takes the place of a stream's. It drops the lines for which its queue has no room."""

    def __init__(self, direct: logging.StreamHandler) -> None:  # type: ignore[type-arg]
        super().__init__(direct.level)
        self.direct, self.formatter, self.filters = direct, direct.formatter, direct.filters
        self.dropped = self._reported = 0
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write_lines, daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= MOST_WAITING:
            self.dropped += 1
            return
        try:
            self._lines.put(self._note_of_drops() + self.format(record) + "\n")
        except Exception:  # a message whose arguments do not fit it
            self.dropped += 1

    def finish(self) -> bool:
        """Whether all that was waiting has been written."""
        self._lines.put(self._note_of_drops())
        self._lines.put(None)
        self._thread.join(_CLOSING_S)
        return not self._thread.is_alive()

    def _note_of_drops(self) -> str:
        count, self._reported = self.dropped - self._reported, self.dropped
        if not count:
            return ""
        text = f"{count} lines of this log were dropped, because it was not being read"
        return self.format(logging.LogRecord(__name__, logging.WARNING, "", 0, text, None, None)) + "\n"

    def _write_lines(self) -> None:
        while (line := self._lines.get()) is not None:
            try:
                self._write(line)
            except (OSError, ValueError):
                self.dropped += 1

    def _write(self, line: str) -> None:
        """It bypasses the stream's buffer, whose lock Python would wait for at exit."""
        stream, file = self.direct.stream, None
        with suppress(OSError):
            file = stream.fileno()
        if file is None:
            stream.write(line)
            return
        data = line.encode(stream.encoding, "backslashreplace")
        while data:
            data = data[os.write(file, data) :]


@contextmanager
def logging_never_waits() -> Iterator[None]:
    """Put a queue before each stream of the root logger. Python's warnings go through it too."""
    root = logging.root
    queued = [_QueuedHandler(each) for each in root.handlers if type(each) is logging.StreamHandler]
    for handler in queued:
        root.removeHandler(handler.direct)
        root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        for handler in queued:
            if handler.finish():  # or else the next line would wait for ever
                root.removeHandler(handler)
                root.addHandler(handler.direct)


def dropped_lines() -> int:
    """How many lines of this process's log were never written."""
    return sum(each.dropped for each in logging.root.handlers if isinstance(each, _QueuedHandler))
