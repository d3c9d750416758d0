"""Talkers for a trunk: endless, seeded, and independent of each other.

Each is met at a random moment, and in time goes through all the material. So every seed tends to the same
long-run figures, and the differences between talkers show how far one run can be from them.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from vadmux.lab.recording import Recording, fade_in
from vadmux.lab.trunk.timing import Timing
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Array, Flags, Samples

# A talker whose speech is cut to a pattern takes another voice after about this long.
CALL_SECONDS = 180
_RISE = fade_in(FRAME_SAMPLES)

# Endless pairs of whether a stretch is speech, and its frames.
Pattern = Iterator[tuple[bool, int]]


class TrunkTalker(Protocol):
    def speak(self, samples: Samples, speech: Flags) -> None:
        """Fill in the next frames' samples, and which frames are speech."""


class _Loop:
    def __init__(self, values: Array, position: int) -> None:
        self._values, self._position = values, position

    def read_into(self, target: Array) -> None:
        while len(target):
            piece = self._values[self._position : self._position + len(target)]
            target[: len(piece)] = piece
            target = target[len(piece) :]
            self._position = (self._position + len(piece)) % len(self._values)


class WholeCalls:
    """Recordings as they are, one after another in random order.

    Each is played from a random pause, once round, and on to another. With fixed places or lengths, talkers
    would keep in step for ever.
    """

    def __init__(self, recordings: Sequence[Recording], random: np.random.Generator) -> None:
        self._recordings, self._random = recordings, random
        lengths = np.array([len(recording.speech) for recording in recordings])
        self._begin(recordings[random.choice(len(lengths), p=lengths / lengths.sum())], midway=True)

    def _begin(self, recording: Recording, midway: bool = False) -> None:
        frames, pauses = len(recording.speech), recording.pause_frames
        first, last = self._random.choice(pauses if len(pauses) else frames, 2).tolist()
        self._frames_left = frames + (last - first) % frames
        played = int(self._random.integers(self._frames_left)) * midway
        frame = (first + played) % frames
        self._frames_left -= played
        self._samples = _Loop(recording.samples, frame * FRAME_SAMPLES)
        self._speech = _Loop(recording.speech, frame)

    def speak(self, samples: Samples, speech: Flags) -> None:
        while len(speech):
            if not self._frames_left:
                self._begin(self._recordings[int(self._random.integers(len(self._recordings)))])
            frames = min(self._frames_left, len(speech))
            self._samples.read_into(samples[: frames * FRAME_SAMPLES])
            self._speech.read_into(speech[:frames])
            samples, speech = samples[frames * FRAME_SAMPLES :], speech[frames:]
            self._frames_left -= frames


def geometric_pattern(random: np.random.Generator, activity: float, talkspurt_s: float) -> Pattern:
    """Geometric lengths have no memory, so the first is like any other."""
    means = talkspurt_s * FRAME_RATE * (1 - activity) / activity, talkspurt_s * FRAME_RATE
    talking = bool(random.random() < activity)
    while True:
        yield talking, int(random.geometric(min(1 / means[talking], 1)))
        talking = not talking


def measured_pattern(random: np.random.Generator, timing: Timing) -> Pattern:
    """The sides of real conversations, whole and in random order."""
    side = timing.sides[random.choice(len(timing.sides), p=timing.frames / timing.frames.sum())]
    side = np.diff(np.maximum(np.cumsum(side) - random.integers(side.sum()), 0), prepend=0)
    while True:
        yield from zip(itertools.cycle((False, True)), side.tolist())
        side = timing.sides[random.integers(len(timing.sides))]
        # Sides of one length would keep talkers in step, so each is entered at a random pause.
        pause = 2 * int(random.integers(len(side) // 2))
        side = np.r_[side[pause:-1], side[-1] + side[0] * bool(pause), side[1:pause]] if pause else side


class PatternTalker:
    """A pattern of talkspurts and pauses, filled with a recording's speech and background."""

    def __init__(
        self, first: Recording, recordings: Sequence[Recording], random: np.random.Generator, pattern: Pattern
    ) -> None:
        self._recordings, self._random = recordings, random
        self._pattern = (stretch for stretch in pattern if stretch[1])
        self._take_voice(first)
        self._talking, self._frames_left = next(self._pattern)

    def _take_voice(self, recording: Recording) -> None:
        loops = recording.background, recording.talk
        self._loops = [_Loop(loop, int(self._random.integers(len(loop)))) for loop in loops]
        self._voice_frames = CALL_SECONDS * FRAME_RATE

    def speak(self, samples: Samples, speech: Flags) -> None:
        while len(speech):
            before = self._loops[self._talking]
            if not self._frames_left:
                self._talking, self._frames_left = next(self._pattern)
                if self._voice_frames <= 0:
                    self._take_voice(self._recordings[int(self._random.integers(len(self._recordings)))])
            frames, loop = min(self._frames_left, len(speech)), self._loops[self._talking]
            loop.read_into(samples[: frames * FRAME_SAMPLES])
            speech[:frames] = self._talking
            if loop is not before:
                fading = np.empty_like(_RISE)
                before.read_into(fading)
                samples[:FRAME_SAMPLES] = samples[:FRAME_SAMPLES] * _RISE + fading * _RISE[::-1]
            samples, speech = samples[frames * FRAME_SAMPLES :], speech[frames:]
            self._frames_left -= frames
            self._voice_frames -= frames


def speak_together(talkers: Sequence[TrunkTalker], frames: int) -> tuple[Samples, Flags]:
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
