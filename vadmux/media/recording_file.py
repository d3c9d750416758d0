"""A recording's file: it destroys no earlier one, and stays valid when the disk fills."""

import errno
import io
import itertools
import os
import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from vadmux.errors import VadmuxError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def set_aside(path: str, holding: str = "a recording", ending: str = "") -> Path | None:
    """Move a file to a name with its time in UTC, such as call-20260131-093000.wav, and return that."""
    old = Path(os.path.realpath(path))
    if not old.is_file() or not (status := old.stat()).st_size:
        return None
    stem = f"{old.stem[:100]}-{datetime.fromtimestamp(status.st_mtime, UTC):%Y%m%d-%H%M%S}"
    names = (f"{stem}{f'-{count}' if count > 1 else ''}{old.suffix}{ending}" for count in itertools.count(1))
    kept = next(candidate for name in names if not os.path.lexists(candidate := old.with_name(name)))
    try:
        try:
            old.rename(kept)
        except OSError:  # a file that is mounted into a container cannot be moved
            shutil.copy2(old, kept)
    except OSError as error:
        with suppress(OSError):
            kept.unlink()
        raise VadmuxError(
            f"{path} holds {holding}, which cannot be kept as {kept.name}: {error.strerror}"
        ) from error
    return kept


class RecordingFile(io.FileIO):
    """A file for a live recording, which stays valid when the disk fills.

    A write that fails is undone, and its exception is kept in `error`. After that the file cannot grow, but
    its header can still be changed.
    """

    error: OSError | None = None
    _full = False

    def write(self, data: "ReadableBuffer") -> int:
        start, rest = self.tell(), memoryview(data).cast("B")
        size, end = len(rest), os.fstat(self.fileno()).st_size
        if self._full and start + size > end:
            return size
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error, self._full = error, True
            with suppress(OSError):
                self.truncate(end)
                self.seek(start)
        return size

    def try_room(self, size: int) -> bool:
        """Whether `size` more bytes would fit. If not, `error` says why, but writing may go on."""
        end = self.seek(0, os.SEEK_END)
        self.write(bytes(size))
        self.truncate(end)
        self.seek(end)
        self._full = False
        return self.error is None
