"""Audio input: any common file or pipe, streamed as mono blocks at the line's sample rate."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from vadmux.arguments import checked
from vadmux.codec.samples import one_channel
from vadmux.errors import VadmuxError
from vadmux.media.container import Container
from vadmux.media.files import FileName, input_file, is_seekable, is_standard
from vadmux.media.headerless import ENCODINGS, headerless_encoding
from vadmux.media.mixing import Mixer
from vadmux.media.resampler import Resampler
from vadmux.media.source import Source
from vadmux.units import SAMPLE_RATE, Samples

_SOUND_SUFFIXES = {
    *("wav", "w64", "flac", "mp3", "ogg", "oga", "opus", "m4a", "aac", "aif", "aiff"),
    *("au", "caf", "sph", "amr", "wma", "wv", "webm", "mka"),
}
# Video and other files that are often kept beside an audio copy of themselves. If there is one, only that
# copy is used.
_OTHER_SUFFIXES = {
    *("mp4", "m4v", "mov", "mkv", "avi", "flv", "wmv", "3gp", "ts", "mts", "m2ts", "mpg", "mpeg", "vob"),
    *("rf64", "aifc", *ENCODINGS),
}
_BLOCK_SAMPLES = 1 << 15


class AudioReader:
    """A reader of any common audio file or pipe, as one channel at `rate` Hz.

    Iterate once for float32 blocks within ±1. They are aligned with the file, and together are as long as it.

    `seconds` is the length that the header states, if any. `warnings` is complete once all is read.
    """

    def __init__(
        self,
        path: FileName,
        channel: int | None = None,
        raw_rate: int | None = None,
        rate: int = SAMPLE_RATE,
        encoding: str | None = None,
    ) -> None:
        self.warnings: list[str] = []
        self._name = "standard input" if is_standard(path) else str(path)
        with ExitStack() as cleanup:
            file = cleanup.enter_context(input_file(path))
            source, mixer = Source(file, is_seekable(file)), Mixer(channel, self._name, self._warn)
            headerless = headerless_encoding(source, Path(self._name), encoding, raw_rate)
            container = Container(source, headerless, self._name, self._warn, cleanup)
            # A pipe may be live, so its audio is passed on as it comes.
            blocks = _resampled(_mixed(container, mixer), rate, _BLOCK_SAMPLES if source.is_file else 1)
            first = next(blocks, None)
            if first is None:
                raise VadmuxError(f"{self._name} holds no audio samples")
            self.seconds, self.channels = container.seconds, mixer.channels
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

    def _warn(self, problem: str) -> None:
        if (message := f"{self._name} {problem}") not in self.warnings:
            self.warnings.append(message)


def _mixed(container: Container, mixer: Mixer) -> Iterator[tuple[int, Samples]]:
    for rate, values in container:
        yield rate, mixer.process(values, container.decoded_seconds)
    mixer.finish()


def _resampled(pieces: Iterator[tuple[int, Samples]], rate: int, least: int) -> Iterator[Samples]:
    resampler = Resampler(rate, rate)
    for piece_rate, samples in _joined(pieces, least):
        if piece_rate != resampler.from_rate:  # at the start, and where files were concatenated
            yield from _clipped(resampler.flush())
            resampler = Resampler(piece_rate, rate)
        yield from _clipped(resampler.process(samples))
    yield from _clipped(resampler.flush())


def _clipped(samples: Samples) -> Iterator[Samples]:
    if len(samples):
        yield samples.clip(-1, 1)


def _joined(pieces: Iterator[tuple[int, Samples]], least: int) -> Iterator[tuple[int, Samples]]:
    """Join a decoder's short pieces, because every later stage has an overhead for each call."""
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


@checked()
def read_audio(
    path: FileName,
    channel: int | None = None,
    raw_rate: int | None = None,
    rate: int = SAMPLE_RATE,
    encoding: str | None = None,
) -> Samples:
    """A whole file as float32 [sample] within ±1, at `rate` Hz. Its faults are named in a `UserWarning`.

    `channel` counts from 0; the default is the mean of all. A file with no header needs an `encoding` such
    as "ulaw", unless its suffix names one, or a `raw_rate` in Hz if it is 16-bit PCM.
    """
    with AudioReader(path, channel, raw_rate, rate, encoding) as reader:
        samples = np.concatenate(list(reader))
    for message in reader.warnings:
        warnings.warn(message, stacklevel=3)
    return samples


@checked()
def resample(samples: Samples, from_rate: int, to_rate: int) -> Samples:
    """Change the rate in Hz of float32 [sample], with no delay and the same duration."""
    resampler = Resampler(from_rate, to_rate)
    return np.concatenate([resampler.process(one_channel(samples)), resampler.flush()])


def audio_files(folder: FileName) -> list[Path]:
    """The audio files in a folder and below it, in order of name. Hidden files are left out."""
    root = Path(folder)
    if not root.is_dir():
        raise VadmuxError(f"{folder} is not a folder")
    found = sorted(
        path
        for path in root.rglob("*")
        if path.suffix[1:].lower() in _SOUND_SUFFIXES | _OTHER_SUFFIXES
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(root).parts)
    )
    if not found:
        raise VadmuxError(f"{folder} holds no audio files")
    stems = {path.with_suffix(""): path for path in found}
    stems |= {path.with_suffix(""): path for path in found if path.suffix[1:].lower() in _SOUND_SUFFIXES}
    return [
        path
        for path in found
        if path.suffix[1:].lower() in _SOUND_SUFFIXES or stems[path.with_suffix("")] == path
    ]
