"""The .vmx file: coded speech, and only a length and a noise description for silence.

A file is a series of chunks of at most one second. Each stands alone, with its own version, position and
checksum, so damage costs only the chunks that it touches. docs/formats/vmx.md gives the layout.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.units import FRAME_BITS, FRAME_BYTES, FRAME_RATE, FRAME_SAMPLES, PAYLOAD_BITS, Bytes, Ints

MAGIC, VERSION = b"VMX\x1a", 1
CHUNK_FRAMES = FRAME_RATE
MAX_HOURS = 48
MAX_FRAMES = MAX_HOURS * 3600 * FRAME_RATE
# In a run's second field, in place of a noise description.
SPEECH_RUN = 0xFFFF

# magic, version, bands, is last, chunk number, samples of audio up to this chunk's end, runs, speech frames
_HEADER = struct.Struct(">4sBB?IIHH")
_CHECK = struct.Struct(">I")
_LONGEST_CHUNK = _HEADER.size + CHUNK_FRAMES * (4 + FRAME_BYTES) + _CHECK.size
_NOISE_LIMIT = 1 << 11


@dataclass(frozen=True)
class Chunk:
    """One second of a .vmx file, or less at its end."""

    number: int
    bands: int
    last: bool
    end_sample: int
    contents: Ints  # for each frame, SPEECH_RUN or the noise description
    speech: Bytes  # the speech frames, as [frame, 14]

    def to_bytes(self) -> bytes:
        starts = np.flatnonzero(np.diff(self.contents, prepend=-1))
        runs = np.stack((np.diff(starts, append=len(self.contents)), self.contents[starts]), axis=1).astype(
            ">u2"
        )
        payloads = np.packbits(np.unpackbits(self.speech, axis=1)[:, -PAYLOAD_BITS:])
        header = _HEADER.pack(
            MAGIC, VERSION, self.bands, self.last, self.number, self.end_sample, len(runs), len(self.speech)
        )
        body = header + runs.tobytes() + payloads.tobytes()
        return body + _CHECK.pack(zlib.crc32(body))


def _parse(data: bytes) -> tuple[Chunk, int] | None:
    """The chunk at the start of `data` and its size, if it is whole and makes sense."""
    if len(data) < _HEADER.size:
        return None
    _, version, bands, last, number, end_sample, run_count, speech_count = _HEADER.unpack_from(data)
    payloads_at = _HEADER.size + 4 * run_count
    check_at = payloads_at + -(-speech_count * PAYLOAD_BITS // 8)
    if data[check_at : check_at + _CHECK.size] != _CHECK.pack(zlib.crc32(data[:check_at])):
        return None
    lengths, kinds = np.frombuffer(data[_HEADER.size : payloads_at], ">u2").astype(np.int32).reshape(-1, 2).T
    frames = int(lengths.sum())
    if not (
        version == VERSION
        and bands in (2, 5)
        and (frames <= CHUNK_FRAMES if last else frames == CHUNK_FRAMES)
        and number * CHUNK_FRAMES <= MAX_FRAMES
        and end_sample <= (number * CHUNK_FRAMES + frames) * FRAME_SAMPLES
        and lengths[kinds == SPEECH_RUN].sum() == speech_count
        and (kinds[kinds != SPEECH_RUN] < _NOISE_LIMIT).all()
    ):
        return None
    bits = np.zeros((speech_count, FRAME_BITS), np.uint8)
    payloads = np.unpackbits(
        np.frombuffer(data[payloads_at:check_at], np.uint8), count=speech_count * PAYLOAD_BITS
    )
    bits[:, -PAYLOAD_BITS:] = payloads.reshape(-1, PAYLOAD_BITS)
    chunk = Chunk(number, bands, last, end_sample, kinds.repeat(lengths), np.packbits(bits, axis=1))
    return chunk, check_at + _CHECK.size


class ChunkReader:
    """Reads a .vmx file. Iterate for its intact chunks; `skipped_bytes` counts all other bytes."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self._name = file, name
        self.skipped_bytes = 0

    def __iter__(self) -> Iterator[Chunk]:
        data = start = self._file.read(2 * _LONGEST_CHUNK)
        found = False
        while data:
            if data.startswith(MAGIC) and (parsed := _parse(data)):
                chunk, used = parsed
                found = True
                yield chunk
            else:
                following = data.find(MAGIC, 1)
                used = following if following > 0 else max(len(data) - len(MAGIC) + 1, 1)
                self.skipped_bytes += used
            data = data[used:]
            data += self._file.read(2 * _LONGEST_CHUNK - len(data))
        if not found:
            raise VadmuxError(f"{self._name} {_why_unreadable(start)}")


def _why_unreadable(start: bytes) -> str:
    if not start:
        return "is empty"
    if not start.startswith(MAGIC):
        return "is not a .vmx file"
    version = start[len(MAGIC) : len(MAGIC) + 1]
    if version and version[0] > VERSION:
        return f"is .vmx version {version[0]}, and this vadmux reads up to version {VERSION}"
    return "is damaged, and no part of it is intact"
