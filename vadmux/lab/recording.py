"""A talker's recording, cut into its speech and its background."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vadmux.lab.flags import runs_of
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples

JOIN_SAMPLES = 60
# Breaths and echoes gather at the edges of a pause, so background is taken from its middle.
_PAUSE_MARGIN_FRAMES = 100
# The rule for unlabelled audio: within 30 dB of the loud level over 20 ms, and gaps under 100 ms filled.
_RULE_RANGE_DB, _RULE_WINDOW_FRAMES, _RULE_GAP_FRAMES = 30, 10, 50
_ABOVE_NOISE_DB = 12


@dataclass(frozen=True, eq=False)
class Recording:
    """Whole frames of audio, and which of them are speech."""

    name: str
    samples: Samples
    speech: Flags
    labelled: bool

    @cached_property
    def pause_frames(self) -> Array:
        return np.flatnonzero(~self.speech)

    @cached_property
    def run_ends(self) -> Array:
        """Of each pause and each talkspurt."""
        return np.append(np.flatnonzero(np.diff(self.speech)) + 1, len(self.speech))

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


def speech_by_rule(samples: Samples, is_side: bool = False) -> Flags:
    """A side of a call may say little, so its loud level is rarer and its noise is not speech."""
    power = np.square(samples.reshape(-1, FRAME_SAMPLES), dtype=np.float64).mean(axis=1)
    power = np.convolve(power, np.ones(_RULE_WINDOW_FRAMES), "same")[: len(power)]
    speech = power > np.percentile(power, 99 if is_side else 95) * 10 ** (-_RULE_RANGE_DB / 10)
    if is_side:
        speech &= power > np.percentile(power, 20) * 10 ** (_ABOVE_NOISE_DB / 10)
    for start, end in zip(*runs_of(~speech), strict=True):
        speech[start:end] = start > 0 and end < len(speech) and end - start < _RULE_GAP_FRAMES
    return speech
