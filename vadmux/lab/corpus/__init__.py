"""A folder of recordings, with their labels and their sides."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vadmux.arguments import checked
from vadmux.errors import VadmuxError, setting
from vadmux.lab.corpus.arrays import OVERRUN_S, Recordings, Side, sides_in
from vadmux.lab.corpus.finder import find_speech
from vadmux.media.audio import AudioReader, audio_files
from vadmux.media.files import FileName
from vadmux.media.flags import flags_of, spans_of
from vadmux.media.labels import Labels, Span
from vadmux.media.labels.folder import LabelFolder
from vadmux.media.sample import SAMPLE_CALL
from vadmux.traffic.recording import Recording
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Samples

MAX_HOURS = 2
_LEAST_BYTES_A_SECOND = 500
SHORTEST_SPEECH_S = 0.5
# Two channels hold the same sound if their levels, over 20 ms, are correlated this well.
_ALIKE, _LEVEL_SAMPLES = 0.8, 240


class Corpus:
    """A folder of recordings and their labels.

    All labels are read at the start, and the audio one recording at a time. With `channel`, only that
    channel of each recording is used.
    """

    def __init__(
        self, folder: FileName, channel: int | None = None, warn: Callable[[str], None] = lambda message: None
    ) -> None:
        self._folder, self._channel, self._warn = folder, channel, warn
        paths, label_folder = audio_files(folder), LabelFolder(folder, warn)
        self.labels = {path: label_folder.labels_of(path) for path in paths}
        self.files = [*paths, *label_folder.files]

    def labelled_files(self) -> list[Path]:
        if not any(self.labels.values()):
            example = next(iter(self.labels))
            raise VadmuxError(
                f"no audio in {self._folder} has labels: {example.name} needs {example.stem}.txt (Audacity), "
                f".rttm, .csv or .TextGrid beside it"
            )
        return [path for path, labels in self.labels.items() if labels]

    def expected_sides(self) -> int:
        return sum(len(labels.sides) or 1 for labels in self.labels.values() if labels)

    def label_texts(self, speech: bool) -> list[str]:
        """The label texts that count as speech, or those that do not."""
        texts = (labels.texts for labels in self.labels.values() if labels)
        return sorted({text for each in texts for text, is_speech in each.items() if is_speech == speech})

    def labelled(self) -> Iterator[tuple[Samples, list[Span]]]:
        """Each labelled side's samples and spans of speech."""
        paths = self.labelled_files()
        for path in sorted(self.labels.keys() - set(paths)):
            self._warn(f"{path} has no labels, and is left out")
        for name, samples, spans in (side for path in paths for side in self.sides(path)):
            if not spans:
                self._warn(f"the labels of {name} hold no speech, so all of it counts as silence")
            yield samples, spans or []

    def sides(self, path: Path, split_unlabelled: bool = False, most_samples: float = np.inf) -> list[Side]:
        """A side for each channel that has labels of its own, unless the channels hold the same sound.

        With `split_unlabelled`, the two channels of any other recording are sides too.
        """
        labels = self.labels[path]
        with AudioReader(path) as reader:
            channels = reader.channels
        own = _by_channel(path, labels, channels)
        if self._channel is not None:
            numbers = [self._channel]
        else:
            numbers = list(range(channels)) if own or (split_unlabelled and channels == 2) else []
        audio = {number: self._read(path, number, most_samples) for number in numbers}
        if not audio or (len(audio) == 2 and _alike(*audio.values())):
            sides = [Side(str(path), self._read(path, None, most_samples), labels.spans if labels else None)]
        elif own:
            sides = [
                Side(f"{path}, channel {number}", audio[number], own.get(number, [])) for number in audio
            ]
        else:
            spans = labels.spans if labels and len(audio) == 1 else None
            sides = [Side(f"{path}, channel {number}", audio[number], spans) for number in audio]
        seconds = len(sides[0].samples) / SAMPLE_RATE
        if labels and labels.spans and (end := labels.spans[-1][1]) > seconds + OVERRUN_S:
            self._warn(f"{path} lasts {seconds:.1f} s, but its labels run to {end:g}; are they seconds?")
        return sides

    def check_length(self) -> None:
        """Refuse a folder whose headers already show that it is past the limit."""
        seconds = 0.0
        for path in self.labels:
            with AudioReader(path) as reader:
                # The header of a file that was cut short claims more than the file can hold.
                seconds += min(reader.seconds or 0, path.stat().st_size / _LEAST_BYTES_A_SECOND)
            if seconds > MAX_HOURS * 3600:
                raise self._too_long()

    def _too_long(self) -> VadmuxError:
        return VadmuxError(f"{self._folder} holds more than {MAX_HOURS} hours of audio, which is the limit")

    def _read(self, path: Path, channel: int | None, most_samples: float) -> Samples:
        blocks = []
        with AudioReader(path, channel) as reader:
            for block in reader:
                blocks.append(block)
                if (most_samples := most_samples - len(block)) < 0:
                    raise self._too_long()
        for message in reader.warnings if not channel or channel == self._channel else ():
            self._warn(message)
        return np.concatenate(blocks)


def _by_channel(path: Path, labels: Labels | None, channels: int) -> dict[int, list[Span]]:
    if not labels or channels == 1:
        return {}
    if labels.sides and max(labels.sides) >= channels:
        raise VadmuxError(f"{path} has {channels} channels, but its labels name {max(labels.sides) + 1}")
    return labels.sides


def _alike(*channels: Samples) -> bool:
    """Two microphones, or one sound panned or coded twice, rise and fall together. Two parties take turns."""
    first, second = (
        each[: len(each) - len(each) % _LEVEL_SAMPLES].reshape(-1, _LEVEL_SAMPLES).std(axis=1)
        for each in channels
    )
    if len(first) < 2 or not (first.std() and second.std()):
        return bool(np.array_equal(channels[0], channels[1]))
    return bool(np.corrcoef(first, second)[0, 1] > _ALIKE)


@checked(folder=Any)
def load_recordings(
    folder: Recordings | None = None, warn: Callable[[str], None] = lambda message: None
) -> list[Recording]:
    """A talker's 12 kHz recording for each file in a folder, or for each side of a two-sided call.

    Speech is what the labels say, or else it is found by its pitch and its level above the background. The
    default is the shipped sample call.

    In place of a folder, give 12 kHz [sample], a list of such arrays, or a dictionary of them by name. An
    array may be paired with its labels, as in `(samples, [(0.5, 2.0), (3.1, 4.0)])`.
    """
    source = SAMPLE_CALL.parent if folder is None else folder
    if isinstance(source, str | os.PathLike):
        sides, where = _sides_in_folder(source, warn), f" in {folder}"
    else:
        sides, where = _given_sides(source), ""
    recordings = []
    for name, side in sides:
        if isinstance(side, Recording):
            recordings.append(side)
            continue
        samples = np.pad(side.samples, (0, -len(side.samples) % FRAME_SAMPLES))
        frames = len(samples) // FRAME_SAMPLES
        speech = find_speech(samples) if side.spans is None and frames else flags_of(side.spans or [], frames)
        recording = Recording(name, samples, speech, side.spans is not None)
        if speech.sum() < SHORTEST_SPEECH_S * FRAME_RATE or not len(recording.talk):
            warn(f"{side.name} holds under {SHORTEST_SPEECH_S} s of speech, and is left out")
        else:
            recordings.append(recording)
    if not recordings:
        raise VadmuxError(f"no recording{where} holds {SHORTEST_SPEECH_S} s of speech")
    return recordings


def as_recordings(given: Recordings) -> list[Recording]:
    """The recordings that a caller means. What is left out is named in a `UserWarning`."""
    return load_recordings(given, warnings.warn)


def labelled_audio(
    given: Recordings, channel: int | None, warn: Callable[[str], None]
) -> Iterator[tuple[Samples, list[Span]]]:
    """The samples and the spans of speech of each labelled side, in a folder or in arrays."""
    if isinstance(given, str | os.PathLike):
        yield from Corpus(given, channel, warn).labelled()
        return
    if channel is not None:
        raise VadmuxError(f"{setting('channel')} needs a folder; each array is one channel already")
    for side in sides_in(given):
        spans = side.spans if isinstance(side, Side) else spans_of(side.speech) if side.labelled else None
        if spans is None:
            raise VadmuxError(
                f"{side.name} has no labels; give a pair of its samples and its spans of speech"
            )
        yield side.samples, spans


def _sides_in_folder(folder: FileName, warn: Callable[[str], None]) -> Iterator[tuple[str, Side | Recording]]:
    """Each side, with a name that leaves out the folder."""
    corpus, room = Corpus(folder, warn=warn), MAX_HOURS * 3600 * SAMPLE_RATE
    corpus.check_length()
    for path in corpus.labels:
        for side in corpus.sides(path, split_unlabelled=True, most_samples=room):
            room -= len(side.samples)
            yield path.name + side.name.removeprefix(str(path)), side


def _given_sides(given: Iterable[object]) -> Iterator[tuple[str, Side | Recording]]:
    room = MAX_HOURS * 3600 * SAMPLE_RATE
    for side in sides_in(given):
        if isinstance(side, Side) and (room := room - len(side.samples)) < 0:
            raise VadmuxError(f"the arrays hold more than {MAX_HOURS} hours of audio, which is the limit")
        yield side.name, side
