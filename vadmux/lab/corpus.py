"""The recordings that a trunk's talkers speak from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.lab.detectors.scores import flags_of, runs_of
from vadmux.lab.labelled import FolderLabels
from vadmux.media.audio import AudioReader, audio_files
from vadmux.media.files import FileName
from vadmux.media.labels import Span, read_labels
from vadmux.media.sample import SAMPLE_CALL, SAMPLE_LABELS
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Flags, Samples

MAX_HOURS = 2
SHORTEST_SPEECH_S = 0.5
JOIN_SAMPLES = 60
# Breaths and echoes gather at the edges of a pause, so background is taken from its middle.
_PAUSE_MARGIN_FRAMES = 100
# The rule for unlabelled audio: within 30 dB of the loud level over 20 ms, and gaps under 100 ms filled.
_RULE_RANGE_DB, _RULE_WINDOW_FRAMES, _RULE_GAP_FRAMES = 30, 10, 50


@dataclass(frozen=True, eq=False)
class Recording:
    """Whole frames of audio, and which of them are speech."""

    name: str
    samples: Samples
    speech: Flags
    labelled: bool

    @cached_property
    def talk(self) -> Samples:
        """All the speech, as a loop with no pauses."""
        return self._loop(0)

    @cached_property
    def background(self) -> Samples:
        """The labelled pauses as a loop, or else digital silence."""
        loop = self._loop(_PAUSE_MARGIN_FRAMES, pauses=True) if self.labelled else self.samples[:0]
        return loop if len(loop) else np.zeros(SAMPLE_RATE, np.float32)

    def _loop(self, margin: int, pauses: bool = False) -> Samples:
        runs = zip(*runs_of(self.speech != pauses), strict=True)
        pieces = [
            self.samples[(start + margin) * FRAME_SAMPLES : max(end - margin, 0) * FRAME_SAMPLES]
            for start, end in runs
        ]
        pieces = [piece for piece in pieces if len(piece) >= 2 * JOIN_SAMPLES]
        rise = fade_in(JOIN_SAMPLES)
        joined = [self.samples[:0]]
        for index, piece in enumerate(pieces):
            joined += [pieces[index - 1][-JOIN_SAMPLES:] * rise[::-1] + piece[:JOIN_SAMPLES] * rise]
            joined += [piece[JOIN_SAMPLES:-JOIN_SAMPLES]]
        return np.concatenate(joined)


def fade_in(length: int) -> Samples:
    """With its reverse, a cross-fade of constant power."""
    return np.sin((np.arange(length) + 0.5) * (np.pi / 2 / length)).astype(np.float32)


def speech_by_rule(samples: Samples) -> Flags:
    power = np.square(samples.reshape(-1, FRAME_SAMPLES), dtype=np.float64).mean(axis=1)
    power = np.convolve(power, np.ones(_RULE_WINDOW_FRAMES), "same")[: len(power)]
    speech = power > np.percentile(power, 95) * 10 ** (-_RULE_RANGE_DB / 10)
    for start, end in zip(*runs_of(~speech), strict=True):
        speech[start:end] = start > 0 and end < len(speech) and end - start < _RULE_GAP_FRAMES
    return speech


def load_recordings(
    folder: FileName | None = None, warn: Callable[[str], None] = lambda message: None
) -> list[Recording]:
    """Every recording in a folder, with its labels if it has any. The default is the shipped sample call."""
    sources: dict[Path, list[Span] | None]
    if folder is None:
        sources = {SAMPLE_CALL: read_labels(SAMPLE_LABELS)}
    else:
        paths = audio_files(folder)
        labels = FolderLabels(folder)
        sources = {path: labels.of(path) for path in paths}
    recordings, room = [], MAX_HOURS * 3600 * SAMPLE_RATE
    for path, spans in sources.items():
        blocks = []
        with AudioReader(path) as reader:
            for block in reader:
                blocks.append(block)
                room -= len(block)
                if room < 0:
                    raise VadmuxError(
                        f"{folder} holds more than {MAX_HOURS} hours of audio, which is the limit"
                    )
        for message in reader.warnings:
            warn(message)
        samples = np.concatenate(blocks)
        samples = np.pad(samples, (0, -len(samples) % FRAME_SAMPLES))
        speech = speech_by_rule(samples) if spans is None else flags_of(spans, len(samples) // FRAME_SAMPLES)
        recording = Recording(path.name, samples, speech, spans is not None)
        if speech.sum() < SHORTEST_SPEECH_S * FRAME_RATE or not len(recording.talk):
            warn(f"{path} holds under {SHORTEST_SPEECH_S} s of speech, and is left out")
        else:
            recordings.append(recording)
    if not recordings:
        raise VadmuxError(f"no recording in {folder} holds {SHORTEST_SPEECH_S} s of speech")
    return recordings
