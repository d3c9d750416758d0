"""Each synthetic talker's talkspurts and pauses: endless, seeded, and independent of each other.

Each is met at a random moment, and in time goes through all the material. So every seed tends to the same
long-run figures, and the differences between talkers show how far one run can be from them.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vadmux.traffic.recording import Recording
from vadmux.traffic.timing import Timing
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Array

# A talker whose speech is cut to a pattern takes another voice after about this long.
CALL_SECONDS = 180

# Endless pairs of whether a stretch is speech, and its frames.
Pattern = Iterator[tuple[bool, int]]


class Loop(NamedTuple):
    """A position in audio that repeats. The audio lies from `start` to `end` in the talkers' shared array."""

    start: int
    end: int
    position: int

    def after(self, samples: int) -> "Loop":
        return Loop(
            self.start,
            self.end,
            self.start + (self.position - self.start + samples) % (self.end - self.start),
        )


class Stretch(NamedTuple):
    """One talkspurt or pause, and the audio that fills it.

    Its first frame fades in from `fading`, if there is one.
    """

    talking: bool
    frames: int
    loop: Loop
    fading: Loop | None = None


def whole_calls(
    recordings: Sequence[Recording],
    loops: Sequence[Loop],
    cuts: Sequence[Array],
    random: np.random.Generator,
    other_side: bool = False,
) -> Iterator[Stretch]:
    """Recordings as they are, one after another in random order.

    Each is played from a random one of its `cuts`, once round, and on to another. With fixed starts or
    lengths, talkers would keep in step for ever. For `other_side`, the recordings must come in pairs.
    """
    lengths = np.array([len(recording.speech) for recording in recordings])
    index, midway = int(random.choice(len(lengths), p=lengths / lengths.sum())), True
    while True:
        recording, loop, frames = (
            recordings[index ^ other_side],
            loops[index ^ other_side],
            int(lengths[index]),
        )
        first, last = random.choice(cuts[index] if len(cuts[index]) else frames, 2).tolist()
        left = frames + (last - first) % frames
        played = int(random.integers(left)) * midway
        frame, left = (first + played) % frames, left - played
        while left:
            count = min(
                int(recording.run_ends[recording.run_ends.searchsorted(frame, "right")]) - frame, left
            )
            yield Stretch(bool(recording.speech[frame]), count, loop.after(frame * FRAME_SAMPLES))
            frame, left = (frame + count) % frames, left - count
        index, midway = int(random.integers(len(recordings))), False


def geometric_pattern(
    random: np.random.Generator, activity: Callable[[], float], talkspurt_s: float
) -> Pattern:
    """Geometric lengths have no memory, so the first is like any other."""
    talking = bool(random.random() < activity())
    while True:
        mean = (
            talkspurt_s * FRAME_RATE if talking else talkspurt_s * FRAME_RATE * (1 - activity()) / activity()
        )
        yield talking, int(random.geometric(min(1 / mean, 1)))
        talking = not talking


def measured_pattern(random: np.random.Generator, timing: Timing, other_side: bool = False) -> Pattern:
    """The sides of real conversations, whole and in random order. `other_side` needs them in pairs."""
    index = int(random.choice(len(timing.sides), p=timing.frames / timing.frames.sum()))
    side = _split(timing.sides[index ^ other_side], int(random.integers(timing.frames[index])))[1]
    while True:
        yield from zip(itertools.cycle((False, True)), side.tolist())
        index = int(random.integers(len(timing.sides)))
        # Sides of one length would keep talkers in step, so each is entered at a random pause.
        pause = 2 * int(random.integers(len(timing.sides[index]) // 2))
        before, after = _split(timing.sides[index ^ other_side], int(timing.sides[index][:pause].sum()))
        side = np.r_[after[:-1], after[-1] + before[0], before[1:]]


def _split(side: Array, frame: int) -> tuple[Array, Array]:
    """What is left of each stretch before a frame, and from it on."""
    before = np.diff(np.minimum(np.cumsum(side), frame), prepend=0)
    return before, side - before


def patterned_talk(
    first: int, voices: Sequence[tuple[Loop, Loop]], random: np.random.Generator, pattern: Pattern
) -> Iterator[Stretch]:
    """A pattern of pauses and talkspurts, filled from a voice's two loops: its background and its speech."""

    def take_voice(index: int) -> list[Loop]:
        return [loop.after(int(random.integers(loop.end - loop.start))) for loop in voices[index]]

    loops, voice_frames, was_talking = take_voice(first), CALL_SECONDS * FRAME_RATE, None
    for talking, frames in (stretch for stretch in pattern if stretch[1]):
        fading = None if was_talking is None else loops[was_talking]
        if voice_frames <= 0:
            loops, voice_frames = take_voice(int(random.integers(len(voices)))), CALL_SECONDS * FRAME_RATE
        elif was_talking == talking:
            fading = None
        elif was_talking is not None:
            loops[was_talking] = loops[was_talking].after(FRAME_SAMPLES)
        yield Stretch(talking, frames, loops[talking], fading)
        loops[talking] = loops[talking].after(frames * FRAME_SAMPLES)
        voice_frames, was_talking = voice_frames - frames, talking
