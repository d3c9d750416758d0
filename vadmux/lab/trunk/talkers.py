"""Talkers for a trunk: endless, seeded, and independent of each other."""

import numpy as np

from vadmux.lab.recording import Recording, fade_in
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Array, Flags, Samples

_RISE = fade_in(FRAME_SAMPLES)


class _Loop:
    def __init__(self, values: Array, position: int) -> None:
        self._values, self._position = values, position

    def read_into(self, target: Array) -> None:
        while len(target):
            piece = self._values[self._position : self._position + len(target)]
            target[: len(piece)] = piece
            target = target[len(piece) :]
            self._position = (self._position + len(piece)) % len(self._values)


class WholeCall:
    """A recording as it is, looped from a random place."""

    def __init__(self, recording: Recording, random: np.random.Generator) -> None:
        frame = int(random.integers(len(recording.speech)))
        self._samples, self._speech = (
            _Loop(recording.samples, frame * FRAME_SAMPLES),
            _Loop(recording.speech, frame),
        )

    def speak(self, samples: Samples, speech: Flags) -> None:
        """Fill in the next frames' samples, and which frames are speech."""
        self._samples.read_into(samples)
        self._speech.read_into(speech)


class OnOffTalker:
    """Talkspurts and pauses of geometric length, filled with a recording's speech and background."""

    def __init__(
        self, recording: Recording, random: np.random.Generator, activity: float, talkspurt_s: float
    ) -> None:
        self._random = random
        self._loops = [
            _Loop(loop, int(random.integers(len(loop)))) for loop in (recording.background, recording.talk)
        ]
        talkspurt_frames = talkspurt_s * FRAME_RATE
        self._mean_frames = talkspurt_frames * (1 - activity) / activity, talkspurt_frames
        # Geometric lengths have no memory, so this is a talker met at a random moment.
        self._talking = bool(random.random() < activity)
        self._frames_left = self._draw_length()

    def _draw_length(self) -> int:
        return int(self._random.geometric(1 / self._mean_frames[self._talking]))

    def speak(self, samples: Samples, speech: Flags) -> None:
        while len(speech):
            switching = not self._frames_left
            if switching:
                self._talking = not self._talking
                self._frames_left = self._draw_length()
            frames = min(self._frames_left, len(speech))
            self._loops[self._talking].read_into(samples[: frames * FRAME_SAMPLES])
            speech[:frames] = self._talking
            if switching:
                fading = np.empty_like(_RISE)
                self._loops[not self._talking].read_into(fading)
                samples[:FRAME_SAMPLES] = samples[:FRAME_SAMPLES] * _RISE + fading * _RISE[::-1]
            samples, speech = samples[frames * FRAME_SAMPLES :], speech[frames:]
            self._frames_left -= frames


def speak_together(talkers: list[WholeCall | OnOffTalker], frames: int) -> tuple[Samples, Flags]:
    """The next samples as [sample, talker], and the true pattern as [frame, talker]."""
    samples = np.empty((frames * FRAME_SAMPLES, len(talkers)), np.float32)
    speech = np.empty((len(talkers), frames), np.bool_)
    # A few rows are turned into columns at a time, while they are still in the cache.
    rows = np.empty((16, len(samples)), np.float32)
    for first in range(0, len(talkers), len(rows)):
        batch = talkers[first : first + len(rows)]
        for talker, row, pattern in zip(batch, rows, speech[first:], strict=False):
            talker.speak(row, pattern)
        samples[:, first : first + len(batch)] = rows[: len(batch)].T
    return samples, speech.T
