"""16-bit PCM, and WAV files written as a stream."""

import struct
from typing import BinaryIO, Self

import numpy as np

from vadmux.media.files import is_seekable
from vadmux.units import SAMPLE_RATE, Samples

_HEADER = struct.Struct("<4sI8sIHHIIHH4sI")
_UNKNOWN_LENGTH = 0xFFFFFFFF


def to_pcm(samples: Samples) -> bytes:
    """Round and clip to 16-bit little-endian."""
    return np.rint(samples * 32768.0).clip(-32768, 32767).astype("<i2").tobytes()


def from_pcm(pcm: bytes) -> Samples:
    return np.frombuffer(pcm, "<i2") * np.float32(1 / 32768)


class WavWriter:
    """Writes mono 16-bit WAV. The header says "length unknown" until flushed, and always on a pipe."""

    def __init__(self, file: BinaryIO, rate: int = SAMPLE_RATE) -> None:
        self._file = file
        self._rate = rate
        self._start = file.tell() if is_seekable(file) else None
        self.samples_written = 0
        file.write(self._header(_UNKNOWN_LENGTH))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.flush()

    def write(self, samples: Samples) -> None:
        self._file.write(to_pcm(samples))
        self.samples_written += len(samples)

    def flush(self) -> None:
        """Put the length so far in the header."""
        if self._start is not None:
            end = self._file.tell()
            self._file.seek(self._start)
            self._file.write(self._header(max(end - self._start - _HEADER.size, 0)))
            self._file.seek(end)
        self._file.flush()

    def _header(self, data_bytes: int) -> bytes:
        riff_bytes = min(data_bytes + _HEADER.size - 8, _UNKNOWN_LENGTH)
        layout = (16, 1, 1, self._rate, 2 * self._rate, 2, 16)
        return _HEADER.pack(
            b"RIFF", riff_bytes, b"WAVEfmt ", *layout, b"data", min(data_bytes, _UNKNOWN_LENGTH)
        )
