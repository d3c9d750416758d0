"""Concealment: while speech is lost, repeat its last pitch period and fade it out."""

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.units import FRAME_SAMPLES, Flags, Ints, Samples

# All in samples at 12 kHz.
SHORTEST_PERIOD, LONGEST_PERIOD, MATCH_LENGTH = 30, 180, 96
FULL_VOLUME, FADE_LENGTH = 120, 600
BLEND_IN = 12
# The decoder needs this long to find its feet again.
BLEND_OUT = 72
_HISTORY = LONGEST_PERIOD + MATCH_LENGTH

_AGE, _PERIOD, _BLEND = range(3)
_FULL_BLEND = BLEND_IN * BLEND_OUT


@inline
def _pitch_period(audio: Samples, channel: int, end: int) -> int:
    best, best_score = LONGEST_PERIOD, 0.0
    for period in range(SHORTEST_PERIOD, LONGEST_PERIOD + 1):
        match, power = 0.0, 1e-20
        for row in range(end - MATCH_LENGTH, end):
            match += audio[row, channel] * audio[row - period, channel]
            power += audio[row - period, channel] * audio[row - period, channel]
        if match > 0 and match * match / power > best_score:
            best, best_score = period, match * match / power
    return best


@bank_kernel
def _conceal(state: Ints, cycles: Samples, lost: Flags, audio: Samples) -> None:
    for channel in range(len(state)):
        age, period, blend = state[channel, _AGE], state[channel, _PERIOD], state[channel, _BLEND]
        for frame in range(len(lost)):
            first = _HISTORY + frame * FRAME_SAMPLES
            if blend == 0:
                if not lost[frame, channel]:
                    continue
                age, period = 0, _pitch_period(audio, channel, first)
                for index in range(period):
                    cycles[channel, index] = audio[first - period + index, channel]
            for row in range(first, first + FRAME_SAMPLES):
                blend = (
                    min(blend + BLEND_OUT, _FULL_BLEND) if lost[frame, channel] else max(blend - BLEND_IN, 0)
                )
                volume = min(1.0, (FULL_VOLUME + FADE_LENGTH - age) / FADE_LENGTH)
                repeated = cycles[channel, age % period] * volume
                audio[row, channel] += (repeated - audio[row, channel]) * (blend / _FULL_BLEND)
                age = min(age + 1, FULL_VOLUME + FADE_LENGTH)
        state[channel, _AGE], state[channel, _PERIOD], state[channel, _BLEND] = age, period, blend


class Concealer:
    def __init__(self, channels: int) -> None:
        self._state = np.zeros((channels, 3), np.int32)
        self._cycles = np.zeros((channels, LONGEST_PERIOD), np.float32)
        self._history = np.zeros((_HISTORY, channels), np.float32)
        self._blending = False

    def process(self, audio: Samples, lost: Flags) -> None:
        """Mend the lost frames of decoded speech, in place. `lost` is [frame, channel]."""
        if self._blending or lost.any():
            joined = np.concatenate((self._history, audio))
            _conceal(self._state, self._cycles, lost, joined)
            audio[:] = joined[_HISTORY:]
            self._blending = bool(self._state[:, _BLEND].any())
        self._history = np.concatenate((self._history[len(audio) :], audio[-_HISTORY:]))
