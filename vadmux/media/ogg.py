"""Chained Ogg: several whole streams in one file. FFmpeg follows a chain only while nothing changes."""

from vadmux.media.source import Source

_MAGIC = b"OggS\0"
_HEADER_BYTES = 27
_FIRST_PAGE, _LAST_PAGE = 2, 4
_SEARCH_BYTES = 4096


class OggLink:
    """A reader of the next stream in a chained Ogg file. `is_cut` is known once it has all been read."""

    def __init__(self, source: Source) -> None:
        self.is_cut = True
        self._source = source
        self._page_end = source.tell()
        self._past_first_pages = False

    def read(self, size: int) -> bytes:
        if self._source.tell() == self._page_end:
            self._page_end += self._next_page_bytes()
        wanted = min(size, self._page_end - self._source.tell())
        data = self._source.read(wanted)
        self.is_cut |= bool(wanted) and not data
        return data

    def _next_page_bytes(self) -> int:
        """The next page's size, or 0 at the stream's end. Damage counts as a page, up to the next one."""
        header = self._source.peek(self._page_end, _HEADER_BYTES)
        if not header.startswith(_MAGIC) or len(header) < _HEADER_BYTES:
            ahead = self._source.peek(self._page_end, _SEARCH_BYTES)
            found = ahead.find(_MAGIC, 1)
            return found if found > 0 else len(ahead) - len(_MAGIC) * (len(ahead) == _SEARCH_BYTES)
        if header[5] & _FIRST_PAGE and self._past_first_pages:
            return 0
        self._past_first_pages |= not header[5] & _FIRST_PAGE
        self.is_cut = not header[5] & _LAST_PAGE
        lengths = self._source.peek(self._page_end + _HEADER_BYTES, header[-1])
        return _HEADER_BYTES + header[-1] + sum(lengths)
