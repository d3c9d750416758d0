"""The bytes of a file or a pipe, with no name, as FFmpeg is given them."""

import io
from typing import BinaryIO, cast

# A pipe is read this far ahead at most, in search of the end of a header.
_MOST_AHEAD = 1 << 24
_PIECE = 1 << 16


def read_some(file: BinaryIO, size: int) -> bytes:
    """Read what a pipe has now, without waiting for all of `size`."""
    return cast(io.BufferedReader, file).read1(size)


class Source:
    """The bytes of a file or a pipe, as a file object for FFmpeg.

    They can be inspected before they are read, patched at one offset, and ended early.

    `size` is the length of a file, or of as much of a pipe as has arrived.
    """

    def __init__(self, file: BinaryIO, is_file: bool) -> None:
        self._file, self.is_file = file, is_file
        self._origin = file.tell() if is_file else 0
        self.size = file.seek(0, io.SEEK_END) - self._origin if is_file else 0
        self.end: int | None = None
        self._position = 0
        self._ahead = bytearray()
        self._correction = (0, b"")

    def peek(self, offset: int, size: int) -> bytes:
        """Return bytes without consuming them. A pipe cannot show what has already been read."""
        if self.is_file:
            if not 0 <= offset < self.size:
                return b""
            self._file.seek(self._origin + offset)
            return self._file.read(size)
        start = offset - self._position
        if not 0 <= start <= _MOST_AHEAD:
            return b""
        while len(self._ahead) < start + size and self._take_more():
            pass
        return bytes(self._ahead[start : start + size])

    def correct(self, offset: int, data: bytes) -> None:
        """From now on `read` returns `data` instead of the bytes at `offset`."""
        self._correction = (offset, data)

    def read(self, size: int) -> bytes:
        """Up to `size` bytes: from a pipe, only what it has now."""
        if self.end is not None:
            size = max(min(size, self.end - self._position), 0)
        if self.is_file:
            data = self.peek(self._position, size)
        else:
            if size and not self._ahead:
                self._take_more()
            data = bytes(self._ahead[:size])
            del self._ahead[:size]
        offset, correction = self._correction
        start, self._position = offset - self._position, self._position + len(data)
        if -len(correction) < start < len(data):
            kept = max(start, 0)
            data = (data[:kept] + correction[kept - start :] + data[start + len(correction) :])[: len(data)]
        return data

    def seekable(self) -> bool:
        return self.is_file

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size if self.end is None else self.end)[whence]
        if position < 0 or not self.is_file:  # a damaged header can point anywhere
            return -1
        self._position = position
        return position

    def _take_more(self) -> bool:
        piece = read_some(self._file, _PIECE)
        self._ahead += piece
        self.size += len(piece)
        return bool(piece)
