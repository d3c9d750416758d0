"""Opens an audio container with FFmpeg, safely, and tells whether it was cut short.

FFmpeg gets a nameless file object and a list of plain audio formats. It never sees a name that it could
take for a URL, and a playlist cannot make it open anything else.
"""

import io
import shutil
import tempfile
from contextlib import ExitStack
from typing import BinaryIO, cast

import av
from av.container import InputContainer

from vadmux.errors import VadmuxError

_FORMATS = "wav,w64,flac,mp3,ogg,mov,matroska,aac,aiff,au,caf,nistsphere,amr,asf,wv"
_OPTIONS = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
_KEPT_BYTES = 1 << 16  # the longest Ogg page, and more than any usual WAV header
# Programs that write WAV to a pipe put in zero, or a length close to 2 or 4 GiB.
_PLACEHOLDER_LENGTH = 0x7FFF0000
_LENGTH_TOLERANCE_S = 0.15  # coders pad by up to a few frames


def read_some(file: BinaryIO, size: int) -> bytes:
    """Read what a pipe has now, without waiting for all of `size`."""
    return cast(io.BufferedReader, file).read1(size)


class _Pipe:
    """A pipe whose first bytes were already read, and which remembers both its ends."""

    def __init__(self, file: BinaryIO, start: bytes) -> None:
        self._file = file
        self._unread = start
        self.head = self.tail = b""
        self.size = 0

    def read(self, size: int) -> bytes:
        data = self._unread[:size] or read_some(self._file, size)
        self._unread = self._unread[size:]
        self.head += data[: _KEPT_BYTES - len(self.head)]
        self.tail = (self.tail + data)[-_KEPT_BYTES:]
        self.size += len(data)
        return data


class _File:
    """A seekable file without its name."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.tell = file.read, file.tell
        self._file = file
        self.size = file.seek(0, io.SEEK_END)
        file.seek(max(0, self.size - _KEPT_BYTES))
        self.tail = file.read()
        file.seek(0)
        self.head = file.read(_KEPT_BYTES)
        file.seek(0)

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):  # a damaged header can point anywhere
            return -1


class Container:
    """The first audio stream of a file. `cleanup` closes what is opened for it."""

    def __init__(self, file: BinaryIO, name: str, cleanup: ExitStack) -> None:
        start = file.read(12)
        if not start:
            raise VadmuxError(f"{name} is empty")
        self._is_mp4 = start[4:8] == b"ftyp"
        if self._is_mp4 and not file.seekable():  # its index may come last
            pipe, file = file, cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            file.write(start)
            shutil.copyfileobj(pipe, file)
        self._source = _File(file) if file.seekable() else _Pipe(file, start)
        try:
            opened = av.open(self._source, "r", container_options=_OPTIONS, metadata_errors="ignore")
        except av.FFmpegError as error:
            if self._is_mp4:
                raise VadmuxError(f"{name} is an MP4 file whose index is missing or damaged") from error
            raise VadmuxError(
                f"{name} is not audio in a known format (for raw PCM, give its sample rate)"
            ) from error
        self.input: InputContainer = cleanup.enter_context(opened)
        if not opened.streams.audio or opened.streams.audio[0].codec_context is None:
            raise VadmuxError(f"{name} has no audio that can be decoded")
        self.stream = opened.streams.audio[0]
        self.seconds = self._stated_seconds()

    def unpadded_length(self, frame: av.AudioFrame) -> int:
        """FFmpeg removes a coder's final padding from every format but MP4."""
        if self._is_mp4 and self.seconds and frame.time is not None:
            left = round((self.seconds - frame.time) * frame.sample_rate)
            if 0 < left < frame.samples:
                return left
        return frame.samples

    def was_cut_short(self, decoded_seconds: float) -> bool:
        """Call this once everything has been read."""
        kind = self.input.format.name
        if kind == "wav":
            return (_wav_end(self._source.head) or 0) > self._source.size
        if kind == "ogg":
            return not _ends_with_last_ogg_page(self._source.tail)
        # These have only an estimate from the bit rate. An MP3 with a length header starts after zero.
        if kind in ("aac", "amr") or (kind == "mp3" and not self.stream.start_time):
            return False
        return decoded_seconds < (self.seconds or 0) - _LENGTH_TOLERANCE_S

    def _stated_seconds(self) -> float | None:
        is_piped_wav = self.input.format.name == "wav" and isinstance(self._source, _Pipe)
        if is_piped_wav and _wav_end(self._source.head) is None:
            return None
        if self.stream.duration and self.stream.time_base:
            return float(self.stream.duration * self.stream.time_base)
        if self.input.duration and len(self.input.streams) == 1:
            return self.input.duration / av.time_base
        return None


def _wav_end(head: bytes) -> int | None:
    """Where the header says the samples end. FFmpeg hides this when the file is shorter."""
    position = 12
    while head.startswith(b"RIFF") and position + 8 <= len(head):
        length = int.from_bytes(head[position + 4 : position + 8], "little")
        if head[position : position + 4] == b"data":
            return position + 8 + length if 0 < length < _PLACEHOLDER_LENGTH else None
        position += 8 + length + length % 2
    return None


def _ends_with_last_ogg_page(tail: bytes) -> bool:
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27:
        return False
    segments = page[26]
    end_of_stream = bool(page[5] & 4)
    return end_of_stream and len(page) >= 27 + segments + sum(page[27 : 27 + segments])
