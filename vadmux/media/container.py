"""Decodes a container with FFmpeg, safely, and tells what was wrong with it.

FFmpeg gets a nameless file object and a list of plain formats. It never sees a name that it could take for
a URL, and a playlist cannot make it open anything else.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, cast

import av
import numpy as np
from av.container import InputContainer

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.limits import HIGHEST_RATE, LOWEST_RATE
from vadmux.media import mp3
from vadmux.media.chunks import SampleChunk, find_samples
from vadmux.media.headerless import USUAL_NAMES, SampleEncoding, big_endian_encoding
from vadmux.media.ogg import OggLink
from vadmux.media.source import Source
from vadmux.media.timeline import Timeline
from vadmux.units import Array

_SOUND_FORMATS = "wav,w64,flac,mp3,ogg,aac,aiff,au,caf,nistsphere,amr,wv"
_VIDEO_FORMATS = "mov,matroska,asf,avi,mpegts,mpeg,flv,live_flv"
_OPTIONS = {"format_whitelist": f"{_SOUND_FORMATS},{_VIDEO_FORMATS}", "protocol_whitelist": "none"}
_LENGTH_TOLERANCE_S = 0.15  # coders pad by up to a few frames
# These have only an estimate of their length, if any.
_NO_TRUE_LENGTH = ("aac", "amr", "mp3", "mpegts", "mpeg")
# A stream may start or end in the middle of a frame, or with padding.
_MOST_STRAY_BYTES = 1500
_SPHERE_HEADER_BYTES = 1024
_PIECE_BYTES = 1 << 16
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


def _values(frame: av.AudioFrame) -> Array:
    """A frame's values as [channel, sample]. PyAV's own conversion cannot handle 64-bit integers."""
    kind, channels = _SAMPLE_TYPES[frame.format.name.removesuffix("p")], frame.layout.nb_channels
    planes = cast(list[bytes], frame.planes)
    if frame.format.is_planar:
        return np.stack([np.frombuffer(plane, kind, frame.samples) for plane in planes])
    return np.frombuffer(planes[0], kind, frame.samples * channels).reshape(-1, channels).T


class Container:
    """A decoder for the first audio stream of a Source.

    Iterate once for pairs of a rate in Hz and [channel, sample] values.

    `seconds` is the length that the header states, if any. `cleanup` closes what is opened here.
    """

    def __init__(
        self,
        source: Source,
        encoding: SampleEncoding | None,
        name: str,
        warn: Callable[[str], None],
        cleanup: ExitStack,
    ) -> None:
        self.seconds: float | None = None
        self.decoded_seconds = 0.0
        self._source, self._name, self._warn, self._cleanup = source, name, warn, cleanup
        self._damaged = self._cut = False
        if not source.peek(0, 1) and not encoding:
            raise VadmuxError(f"{name} is empty")
        self._chunk = None if encoding else find_samples(source)
        if self._chunk and source.peek(0, 4) == b"RIFX":
            encoding = big_endian_encoding(source, name)
        self._is_shorten = (
            not encoding
            and source.peek(0, 4) == b"NIST"
            and b"shorten" in source.peek(0, _SPHERE_HEADER_BYTES)
        )
        if encoding:
            self._pieces = self._headerless(encoding)
        else:
            self._pieces = self._chain() if source.peek(0, 4) == b"OggS" else self._whole()

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        for rate, values in self._pieces:
            require_range(f"the sample rate of {self._name}", rate, LOWEST_RATE, HIGHEST_RATE)
            self.decoded_seconds += values.shape[1] / rate
            yield rate, values
        if self._is_shorten and (self._damaged or not self.decoded_seconds):
            raise self._unreadable()
        if self._cut or (self._chunk and self._chunk.is_cut):
            self._warn(f"is truncated or damaged; using the {self.decoded_seconds:.2f} s that it holds")
        elif self._damaged:
            self._warn("is truncated or damaged; parts that cannot be decoded are left out")
        if self._chunk and self._chunk.runs_on:
            self._warn(f"is longer than its header says; using all {self.decoded_seconds:.2f} s")
        if self._chunk and self._chunk.has_other_recording:
            self._warn("has another file joined to its end, which is left out")

    def _headerless(self, encoding: SampleEncoding) -> Iterator[tuple[int, Array]]:
        source, start = self._source, self._chunk.start if self._chunk else 0
        if self._chunk and source.is_file and self._chunk.has_length and not self._chunk.runs_on:
            source.end = min(self._chunk.end, source.size)
        if source.is_file and encoding.rate:
            blocks = ((source.end or source.size) - start) // encoding.block_bytes
            self.seconds = blocks * encoding.block_samples / encoding.rate
        decoder = cast(av.AudioCodecContext, av.CodecContext.create(encoding.codec, "r"))
        require_range(f"the sample rate of {self._name}", encoding.rate, LOWEST_RATE, HIGHEST_RATE)
        decoder.sample_rate, decoder.layout = encoding.rate, f"{encoding.channels} channels"
        reader, held = self._chunk or source, b""
        while source.tell() < start and reader.read(start - source.tell()):
            pass
        while data := reader.read(_PIECE_BYTES):
            data = held + data
            whole = len(data) - len(data) % encoding.block_bytes
            data, held = data[:whole], data[whole:]
            if encoding.codec == "gsm" and any(byte >> 4 != 0xD for byte in data[:: encoding.block_bytes]):
                raise VadmuxError(f"{self._name} is not GSM 06.10 in frames of 33 bytes, or is damaged")
            for frame in decoder.decode(av.Packet(data)) if data else ():
                yield encoding.rate, _values(frame)
        if held and not self._chunk:
            self._warn("ends in the middle of a sample; it may be truncated, or in another encoding")

    def _chain(self) -> Iterator[tuple[int, Array]]:
        source = self._source
        if source.is_file:
            with self._open(source) as whole:
                self.seconds = _stated_seconds(whole)
            source.seek(0)
        is_first = True
        while source.peek(source.tell(), 1):
            link = OggLink(source)
            try:
                with self._cleanup.enter_context(self._open(link)) as opened:
                    yield from self._decode(opened)
            except _Unreadable:
                if is_first:
                    raise
                self._damaged = True
            while link.read(_PIECE_BYTES):
                pass
            self._cut, is_first = self._cut or link.is_cut, False

    def _whole(self) -> Iterator[tuple[int, Array]]:
        start = self._source.peek(0, 8)
        if not self._source.is_file and (start[4:] == b"ftyp" or start.startswith(b"caff")):
            self._spool()  # the index may come last
        mp3_end = mp3.stated_end(self._source)
        if self._source.is_file:
            mp3.leave_out_ape_tag(self._source)
        opened = self._cleanup.enter_context(self._open(self._chunk or self._source))
        kind, chunk = opened.format.name, self._chunk
        if not chunk or self._source.is_file:
            self.seconds = _stated_seconds(opened)
        yield from self._decode(opened)
        if mp3_end and kind == "mp3":
            self._cut = self._source.size < mp3_end - _MOST_STRAY_BYTES
        elif kind not in _NO_TRUE_LENGTH and not chunk:
            self._cut = self.decoded_seconds < (self.seconds or 0) - _LENGTH_TOLERANCE_S

    def _spool(self) -> None:
        file = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._source.correct(0, b"")
        while data := self._source.read(_PIECE_BYTES):
            file.write(data)
        file.seek(0)
        self._source = Source(file, is_file=True)
        self._chunk = find_samples(self._source)

    def _open(self, reader: Source | SampleChunk | OggLink) -> InputContainer:
        is_mp4 = self._source.peek(4, 4) == b"ftyp"
        try:
            opened = av.open(cast(Any, reader), "r", container_options=_OPTIONS, metadata_errors="ignore")
        except av.FFmpegError as error:
            hint = (
                f"for raw PCM give {setting('raw_rate')}, "
                f"and for telephone audio {setting('encoding', USUAL_NAMES)}"
            )
            cause = "is an MP4 file whose index is missing or damaged" if is_mp4 else ""
            raise self._unreadable(cause or f"is not audio in a known format ({hint})") from error
        if not opened.streams.audio or opened.streams.audio[0].codec_context is None:
            opened.close()
            raise self._unreadable("has no audio that can be decoded")
        return opened

    def _unreadable(self, cause: str = "") -> VadmuxError:
        if self._is_shorten:
            cause = "is SPHERE with Shorten compression that cannot be decoded here; "
            cause += "convert it with `sph2pipe -f wav IN OUT.wav`"
        return _Unreadable(f"{self._name} {cause}")

    def _decode(self, opened: InputContainer) -> Iterator[tuple[int, Array]]:
        timeline = Timeline(opened, self._name, self._warn)
        # FFmpeg removes a coder's final padding from every format but MP4.
        end_s = _stated_seconds(opened) if opened.format.name.startswith("mov") else None
        for frame in self._frames(opened):
            rate, values = frame.sample_rate, _values(frame)
            missing = round(timeline.silence_before(frame, self.decoded_seconds) * rate)
            for start in range(0, missing, rate):
                yield rate, np.zeros((len(values), min(rate, missing - start)), np.float32)
            left = round((end_s - frame.time) * rate) if end_s and frame.time is not None else 0
            yield rate, values[:, : left if left > 0 else None]

    def _frames(self, opened: InputContainer) -> Iterator[av.AudioFrame]:
        """Decode each packet, and note any damage. Tags and padding do not decode, but are not damage."""
        stray, has_sound = b"", False
        try:
            for packet in opened.demux(opened.streams.audio[0]):
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    stray += bytes(packet)[: _PIECE_BYTES - len(stray)]
                    continue
                if frames:
                    self._damaged |= _is_damage(stray, at_an_end=not has_sound)
                    stray, has_sound = b"", True
                yield from frames
        except (av.FFmpegError, IndexError):  # PyAV trips over a stream that appears in mid-file
            self._damaged = True
        self._damaged |= _is_damage(stray, at_an_end=True)


class _Unreadable(VadmuxError):
    """FFmpeg cannot open it."""


def _is_damage(stray: bytes, at_an_end: bool) -> bool:
    if at_an_end and len(stray.strip(b"\0")) <= _MOST_STRAY_BYTES:
        return False
    return bool(stray) and not any(tag in stray[:_MOST_STRAY_BYTES] for tag in mp3.TAGS)


def _stated_seconds(opened: InputContainer) -> float | None:
    """The time at which the header says that the audio ends, counted as the Timeline counts."""
    stream = opened.streams.audio[0]
    if stream.duration and stream.time_base:
        late = max(stream.start_time or 0, 0) if opened.format.name.startswith("mov") else 0
        return float((stream.duration + late) * stream.time_base)
    if opened.duration and len(opened.streams) == 1:
        return opened.duration / av.time_base
    return None
