"""Where the samples are in WAV, RF64, W64, AIFF, CAF and AU files, and whether the header is right about it.

FFmpeg trusts the stated length: it stops early at a stale one, and hides one that the file falls short of.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from vadmux.media.source import Source

# Programs that write to a pipe cannot know the length, so they state zero or a value close to 2 or 4 GiB.
_PLACEHOLDERS = (range(1), range(0x7EFF_0000, 0x8000_0100), range(0xFFFE_0000, 0x1_0000_0000))
_HUGE = 1 << 60
_MOST_CHUNKS = 4096
_NAME = re.compile(rb"[A-Za-z_][\w .]{3}")
_TAGS = (b"TAG", b"ID3", b"APETAGEX")
# Writers pad a file to a disk block with zeros, or leave a few stray bytes.
_MOST_PADDING, _MOST_STRAY = 1 << 16, 16


class _Layout(NamedTuple):
    first_chunk: int
    name_bytes: int
    length: struct.Struct
    alignment: int
    data_name: bytes
    counts_header: bool = False

    @property
    def header_bytes(self) -> int:
        return self.name_bytes + self.length.size


_WAV = _Layout(12, 4, struct.Struct("<I"), 2, b"data")
_LAYOUTS = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64"), _WAV),
    b"RIFX": _WAV._replace(length=struct.Struct(">I")),
    b"FORM": _Layout(12, 4, struct.Struct(">I"), 2, b"SSND"),
    b"riff": _Layout(40, 16, struct.Struct("<Q"), 8, b"data", counts_header=True),
    b"caff": _Layout(8, 4, struct.Struct(">Q"), 1, b"data"),
}


def chunks(source: Source) -> Iterator[tuple[bytes, int, int]]:
    """The name, start and stated length of each chunk's body, up to the one with the samples."""
    if not (layout := _LAYOUTS.get(source.peek(0, 4))) or source.peek(8, 4) == b"AVI ":
        return
    position = layout.first_chunk
    for _ in range(_MOST_CHUNKS):
        if len(header := source.peek(position, layout.header_bytes)) < layout.header_bytes:
            return
        (length,) = layout.length.unpack_from(header, layout.name_bytes)
        length = max(length - layout.counts_header * len(header), 0)
        yield header[:4], position + len(header), length
        if header[:4] == layout.data_name:
            return
        position += len(header) + length + -length % layout.alignment


class SampleChunk:
    """A reader that corrects a header's stated length, so that FFmpeg reads the samples to their true end.

    A pipe cannot show what follows the stated end until that is reached, so its length is left open.
    """

    def __init__(
        self, source: Source, start: int, length: int, field: int, kind: struct.Struct, layout: _Layout
    ) -> None:
        """`field` is the offset of the header's length field, and `kind` is that field's format."""
        self.start = start
        self.has_length = length < _HUGE and not any(length in each for each in _PLACEHOLDERS)
        self.runs_on = self.has_other_recording = False
        self.seekable, self.seek, self.tell = source.seekable, source.seek, source.tell
        self._source, self._layout, self.end = source, layout, start + length
        self._unchecked = self.has_length or (source.is_file and not length)
        if source.is_file:
            self._check_end()
        if self.runs_on or self._unchecked:
            most = 0xFFFF_FFFF if kind.size == 4 else _HUGE
            rest = source.size - start + layout.counts_header * layout.header_bytes
            source.correct(field, kind.pack(min(rest, most) if source.is_file else most))

    @property
    def is_cut(self) -> bool:
        """Whether the file ends before its stated length. It is known once everything has been read."""
        return self.has_length and self._source.size < self.end

    def read(self, size: int) -> bytes:
        if self._source.tell() == self.end:
            self._check_end()
        return self._source.read(min(size, self.end - self._source.tell()) if self._unchecked else size)

    def _check_end(self) -> None:
        if not self._unchecked:
            return
        self._unchecked = False
        layout, after = self._layout, self._source.peek(self.end, 64)
        starts = {0, -(self.end - self.start) % layout.alignment}
        self.has_other_recording = any(after[at : at + 4] in (*_LAYOUTS, b".snd") for at in starts)
        if (
            len(after) > _MOST_STRAY
            and not self.has_other_recording
            and not any(map(self._is_trailer, starts))
        ):
            rest = after if any(after) else self._source.peek(self.end, _MOST_PADDING)
            self.runs_on = any(rest) or len(rest) == _MOST_PADDING
        if not self.runs_on and not self._source.is_file:
            self._source.end = self.end

    def _is_trailer(self, offset: int) -> bool:
        """Whether a tag or another chunk follows the stated end, instead of more samples.

        Loud samples can spell a chunk's name, but hardly one with a length that fits what follows.
        """
        layout, position = self._layout, self.end + offset
        header = self._source.peek(position, layout.header_bytes)
        if header.startswith(_TAGS) or header[:4] == b"LIST":
            return True
        if len(header) < layout.header_bytes or not _NAME.match(header):
            return False
        (length,) = layout.length.unpack_from(header, layout.name_bytes)
        return bool(self._source.peek(position + length - 1 + (not layout.counts_header) * len(header), 1))


def find_samples(source: Source) -> SampleChunk | None:
    """Locate a file's samples. Return None if it is in none of this module's formats."""
    magic, found = source.peek(0, 4), {name: extent for name, *extent in chunks(source)}
    if magic == b".snd" and len(header := source.peek(4, 8)) == 8:
        start, length = struct.unpack(">II", header)
        return SampleChunk(source, start, length, 8, _LAYOUTS[b"RIFX"].length, _LAYOUTS[b"RIFX"])
    if not (layout := _LAYOUTS.get(magic)) or layout.data_name not in found:
        return None
    start, length = found[layout.data_name]
    if b"ds64" in found and length == 0xFFFF_FFFF:
        field = found[b"ds64"][0] + 8
        length = int.from_bytes(source.peek(field, 8), "little")
        return SampleChunk(source, start, length, field, struct.Struct("<Q"), layout)
    return SampleChunk(source, start, length, start - layout.length.size, layout.length, layout)
