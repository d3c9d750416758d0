"""The parts of an MP3 file that are not sound: its tags, and the header that states its length."""

import struct

from vadmux.media.source import Source

TAGS = (b"TAG", b"ID3", b"APETAGEX", b"LYRICSBEGIN")
_ID3V1_BYTES, _APE_FOOTER_BYTES = 128, 32
_HAS_FRAMES, _HAS_BYTES = 1, 2


def _after_id3(source: Source) -> int:
    position = 0
    while len(header := source.peek(position, 10)) == 10 and header.startswith(b"ID3"):
        position += 10 + sum(byte << 7 * index for index, byte in enumerate(reversed(header[6:])))
    return position


def stated_end(source: Source) -> int | None:
    """Where the sound ends according to a Xing header, if the file starts as an MP3 with one."""
    start = _after_id3(source)
    if not source.peek(start, 1).startswith(b"\xff"):
        return None
    frame = source.peek(start, 64)
    at = max(frame.find(b"Xing"), frame.find(b"Info"))
    if not 0 < at <= len(frame) - 16:
        return None
    flags, *counts = struct.unpack_from(">3I", frame, at + 4)
    return start + counts[flags & _HAS_FRAMES] if flags & _HAS_BYTES else None


def leave_out_ape_tag(source: Source) -> None:
    """End the source before its APE tag. That may hold a picture, which FFmpeg could take for frames."""
    for end in source.size, source.size - _ID3V1_BYTES:
        footer = source.peek(end - _APE_FOOTER_BYTES, _APE_FOOTER_BYTES)
        if footer.startswith(b"APETAGEX"):
            length, _, flags = struct.unpack_from("<3I", footer, 12)
            source.end = max(end - length - _APE_FOOTER_BYTES * (flags >> 31), 0)
