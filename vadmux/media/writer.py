"""Audio output, in the format that the file's suffix names."""

from collections.abc import Callable
from pathlib import PurePath
from typing import Any, BinaryIO, NamedTuple, Protocol, Self, cast

import av
import numpy as np

from vadmux.media.files import FileName, is_seekable
from vadmux.media.headerless import ENCODINGS
from vadmux.media.resampler import Resampler
from vadmux.media.wav import WavWriter, to_pcm
from vadmux.units import SAMPLE_RATE, Samples


class _Format(NamedTuple):
    container: str
    codec: str
    rate: int = SAMPLE_RATE
    bit_rate: int = 0


_RAW_CONTAINERS = {"pcm_mulaw": "mulaw", "pcm_alaw": "alaw", "pcm_s16le": "s16le", "g722": "g722"}
# The lossy rates are well above the line's own, so that they add little to what the line did.
_FORMATS = {
    "flac": _Format("flac", "flac"),
    "mp3": _Format("mp3", "libmp3lame", 16_000, 96_000),
    **dict.fromkeys(("ogg", "oga", "opus"), _Format("ogg", "libopus", 48_000, 96_000)),
    **dict.fromkeys(("aif", "aiff"), _Format("aiff", "pcm_s16be")),
    "au": _Format("au", "pcm_s16be"),
    **{
        name: _Format(_RAW_CONTAINERS[encoding.codec], encoding.codec, encoding.rate)
        for name, encoding in ENCODINGS.items()
        if encoding.codec in _RAW_CONTAINERS
    },
}


class AudioWriter(Protocol):
    """A writer of mono 12 kHz samples. The file is complete when its `with` block ends."""

    samples_written: int

    def __enter__(self) -> Self: ...
    def __exit__(self, *error: object) -> None: ...
    def write(self, samples: Samples) -> None: ...
    def flush(self) -> None: ...


class _Sink:
    """A file with no name, which FFmpeg may seek only if that really works."""

    def __init__(self, file: BinaryIO) -> None:
        self.write = file.write
        if is_seekable(file):
            self.seek, self.tell = file.seek, file.tell


class CodedWriter:
    """An AudioWriter for the formats that FFmpeg encodes."""

    def __init__(self, file: BinaryIO, kind: _Format) -> None:
        self.samples_written = self._samples_coded = 0
        self._file = file
        self._rate, self._resampler = kind.rate, Resampler(SAMPLE_RATE, kind.rate)
        # With no dates or random numbers in it, the same run gives the same file.
        # Each packet is written as it is made, so that a file that is cut short ends on a whole one.
        options = {"fflags": "bitexact", "flush_packets": "1"}
        self._container = av.open(cast(Any, _Sink(file)), "w", kind.container, container_options=options)
        self._stream = cast(av.AudioStream, self._container.add_stream(kind.codec, kind.rate, layout="mono"))
        self._stream.bit_rate = kind.bit_rate
        self._container.start_encoding()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with self._container:
            self._code(self._resampler.flush())
            self._container.mux(self._stream.encode(None))
        self.flush()

    def write(self, samples: Samples) -> None:
        self.samples_written += len(samples)
        self._code(self._resampler.process(samples))

    def flush(self) -> None:
        self._file.flush()

    def _code(self, samples: Samples) -> None:
        if len(samples):
            frame = av.AudioFrame.from_ndarray(np.frombuffer(to_pcm(samples), "<i2")[None], "s16", "mono")
            frame.sample_rate, frame.pts = self._rate, self._samples_coded
            self._samples_coded += len(samples)
            self._container.mux(self._stream.encode(frame))


def audio_writer(file: BinaryIO, path: FileName, note: Callable[[str], None]) -> AudioWriter:
    """A writer for `with`. A name with no suffix gets WAV; so does an unknown suffix, with a `note`."""
    suffix = PurePath(path).suffix[1:].lower()
    if suffix in _FORMATS:
        return CodedWriter(file, _FORMATS[suffix])
    if suffix not in ("", "wav", "wave"):
        others = ".flac, .mp3, .ogg, .opus, .aiff, .au, .ulaw, .alaw, .g722 and .sln"
        note(f"{path} is written as WAV; the other formats are {others}")
    return WavWriter(file)
