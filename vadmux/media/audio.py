"""Audio input: any common file or pipe, streamed as mono blocks at the line's sample rate."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Self

import av
import numpy as np

from vadmux.errors import VadmuxError, require_range
from vadmux.media.container import Container, read_some
from vadmux.media.files import FileName, input_file, is_standard
from vadmux.media.resampler import HIGHEST_RATE, LOWEST_RATE, Resampler
from vadmux.media.wav import from_pcm
from vadmux.units import SAMPLE_RATE, Array, Samples

AUDIO_SUFFIXES = frozenset(
    {".wav", ".w64", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".m4a", ".aac", ".aif", ".aiff"}
    | {".au", ".caf", ".sph", ".amr", ".wma", ".wv", ".webm", ".mka"}
)
_BLOCK_SAMPLES = 1 << 15
# Lossy decoders overshoot full scale a little; much more means that a float file is scaled wrongly.
_OVERSHOOT = 2.0


class AudioReader:
    """Iterate once for float32 blocks within ±1, aligned with the file and together as long as it.

    `seconds` is the length that the header states, if any. `warnings` is complete once all is read.
    """

    def __init__(
        self,
        path: FileName,
        channel: int | None = None,
        raw_rate: int | None = None,
        rate: int = SAMPLE_RATE,
    ) -> None:
        if raw_rate is not None:
            require_range("the raw sample rate", raw_rate, LOWEST_RATE, HIGHEST_RATE)
        self.seconds: float | None = None
        self.warnings: list[str] = []
        self._name = "standard input" if is_standard(path) else str(path)
        self._channel = channel
        self._decoded_seconds = 0.0
        with ExitStack() as cleanup:
            file = cleanup.enter_context(input_file(path))
            if raw_rate is None:
                container = Container(file, self._name, cleanup)
                self.seconds = container.seconds
                pieces = self._decode(container)
            else:
                pieces = self._read_raw(file, raw_rate)
            # A pipe may be live, so its audio is passed on as it comes.
            blocks = self._resample(pieces, rate, _BLOCK_SAMPLES if file.seekable() else 1)
            first = next(blocks, None)
            if first is None:
                raise VadmuxError(f"{self._name} holds no audio samples")
            self._blocks = chain([first], blocks)
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Samples]:
        return self._blocks

    def close(self) -> None:
        self._blocks = chain()
        self._cleanup.close()

    def _read_raw(self, file: BinaryIO, rate: int) -> Iterator[tuple[int, Samples]]:
        self._check_channel(1)
        if file.seekable():
            start = file.tell()
            self.seconds = (file.seek(0, 2) - start) // 2 / rate
            file.seek(start)
        odd_byte = b""
        while data := read_some(file, 2 * _BLOCK_SAMPLES):
            data = odd_byte + data
            whole = len(data) & ~1
            odd_byte = data[whole:]
            yield rate, from_pcm(data[:whole])
        if odd_byte:
            self._warn("ends in the middle of a sample; it may be truncated, or not 16-bit")

    def _decode(self, container: Container) -> Iterator[tuple[int, Samples]]:
        damaged = False
        try:
            for packet in container.input.demux(container.stream):
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    damaged = True
                    continue
                for frame in frames:
                    samples = self._mono(frame)[: container.unpadded_length(frame)]
                    self._decoded_seconds += len(samples) / frame.sample_rate
                    yield frame.sample_rate, samples
        except av.FFmpegError:
            damaged = True
        if container.was_cut_short(self._decoded_seconds):
            self._warn(f"is truncated or damaged; using the {self._decoded_seconds:.2f} s that it holds")
        elif damaged:
            self._warn("is truncated or damaged; parts that cannot be decoded are left out")

    def _mono(self, frame: av.AudioFrame) -> Samples:
        channels = frame.layout.nb_channels
        self._check_channel(channels)
        values: Array = frame.to_ndarray()
        if not frame.format.is_planar:
            values = values.reshape(-1, channels).T
        if self._channel is not None:
            values = values[self._channel, None]
        if values.dtype.kind == "f":
            self._check_floats(np.abs(values).max(initial=0))
            samples = values.clip(-_OVERSHOOT, _OVERSHOOT).astype(np.float32, copy=False)
        elif values.dtype.kind == "u":
            samples = values * np.float32(1 / 128) - 1
        else:
            samples = values.astype(np.float32) * np.float32(2.0 ** (1 - 8 * values.itemsize))
        return samples[0] if len(samples) == 1 else sum(samples[1:], samples[0]) / len(samples)

    def _check_channel(self, channels: int) -> None:
        if self._channel is not None and not 0 <= self._channel < channels:
            have = "only channel 0" if channels == 1 else f"channels 0 to {channels - 1}"
            raise VadmuxError(f"{self._name} has {have}, not channel {self._channel}")

    def _check_floats(self, peak: float) -> None:
        if not np.isfinite(peak):
            raise VadmuxError(f"{self._name} has NaN or infinite samples near {self._decoded_seconds:.1f} s")
        if peak > _OVERSHOOT:
            self._warn("has samples far beyond full scale (±1); they are clipped")

    def _resample(self, pieces: Iterator[tuple[int, Samples]], rate: int, least: int) -> Iterator[Samples]:
        resampler = Resampler(rate, rate)
        for piece_rate, samples in _joined(pieces, least):
            if piece_rate != resampler.from_rate:  # at the start, and where files were concatenated
                require_range(f"the sample rate of {self._name}", piece_rate, LOWEST_RATE, HIGHEST_RATE)
                yield from _clipped(resampler.flush())
                resampler = Resampler(piece_rate, rate)
            yield from _clipped(resampler.process(samples))
        yield from _clipped(resampler.flush())

    def _warn(self, problem: str) -> None:
        if (message := f"{self._name} {problem}") not in self.warnings:
            self.warnings.append(message)


def _clipped(samples: Samples) -> Iterator[Samples]:
    if len(samples):
        yield samples.clip(-1, 1)


def _joined(pieces: Iterator[tuple[int, Samples]], least: int) -> Iterator[tuple[int, Samples]]:
    """Join a decoder's short pieces, because every later stage pays by the call."""
    held: list[Samples] = []
    held_rate = count = 0
    for rate, samples in pieces:
        if held and rate != held_rate:
            yield held_rate, np.concatenate(held)
            held, count = [], 0
        held.append(samples)
        held_rate, count = rate, count + len(samples)
        if count >= least:
            yield rate, np.concatenate(held)
            held, count = [], 0
    if held:
        yield held_rate, np.concatenate(held)


def read_audio(
    path: FileName, channel: int | None = None, raw_rate: int | None = None, rate: int = SAMPLE_RATE
) -> Samples:
    """A whole file in memory. A truncated file gives what it holds, with a `UserWarning`."""
    with AudioReader(path, channel, raw_rate, rate) as reader:
        samples = np.concatenate(list(reader))
    for message in reader.warnings:
        warnings.warn(message, stacklevel=2)
    return samples


def resample(samples: Samples, from_rate: int, to_rate: int) -> Samples:
    """Change the sample rate, with no delay and the same duration to the nearest sample."""
    resampler = Resampler(from_rate, to_rate)
    return np.concatenate([resampler.process(np.asarray(samples, np.float32)), resampler.flush()])


def audio_files(folder: FileName) -> list[Path]:
    """The audio files in a folder and below it, in order of name. Hidden files are left out."""
    root = Path(folder)
    if not root.is_dir():
        raise VadmuxError(f"{folder} is not a folder")
    found = sorted(
        path
        for path in root.rglob("*")
        if path.suffix.lower() in AUDIO_SUFFIXES
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(root).parts)
    )
    if not found:
        raise VadmuxError(f"{folder} holds no audio files")
    return found
