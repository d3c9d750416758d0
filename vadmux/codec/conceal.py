"""Concealment: while speech is lost, repeat its last pitch period and fade it out."""

import numpy as np

from vadmux.codec.adpcm import LOST
from vadmux.jit import bank_kernel, inline
from vadmux.lanes import WIDTH, load, store
from vadmux.units import FRAME_SAMPLES, Array, Ints, Samples

# All in samples at 12 kHz.
SHORTEST_PERIOD, LONGEST_PERIOD, MATCH_LENGTH = 30, 180, 96
FULL_VOLUME, FADE_LENGTH = 120, 600
BLEND_IN = 12
# After a loss the decoder needs this long to converge, so its output is faded back in.
BLEND_OUT = 72
_PERIODS = LONGEST_PERIOD - SHORTEST_PERIOD + 1
_HISTORY = LONGEST_PERIOD + MATCH_LENGTH

_AGE, _PERIOD, _BLEND = range(3)
_FULL_BLEND = BLEND_IN * BLEND_OUT


@inline
def _pitch_period(recent: Samples, sums: Array) -> int:
    """The period at which the recent audio best matches itself.

    All periods are summed together, longest first, so that the inner loop becomes vector code.
    """
    matches, powers = sums[0], sums[1]
    for index in range(_PERIODS):
        matches[index], powers[index] = 0.0, 1e-20
    for row in range(_HISTORY - MATCH_LENGTH, _HISTORY):
        sample, earlier = recent[row], recent[row - LONGEST_PERIOD :]
        for index in range(_PERIODS):
            matches[index] += sample * earlier[index]
            powers[index] += earlier[index] * earlier[index]
    best, best_score = LONGEST_PERIOD, 0.0
    for index in range(_PERIODS - 1, -1, -1):
        if matches[index] > 0 and matches[index] * matches[index] / powers[index] > best_score:
            best, best_score = LONGEST_PERIOD - index, matches[index] * matches[index] / powers[index]
    return best


@bank_kernel
def _conceal(
    state: Ints, before_loss: Samples, history: Samples, sums: Array, modes: Ints, audio: Samples
) -> None:
    for channel in range(len(state)):
        age, period, blend = state[channel, _AGE], state[channel, _PERIOD], state[channel, _BLEND]
        for frame in range(len(modes)):
            first, lost = frame * FRAME_SAMPLES, modes[frame, channel] == LOST
            if blend == 0:
                if not lost:
                    continue
                for index in range(_HISTORY):
                    row = first - _HISTORY + index
                    before_loss[channel, index] = audio[row, channel] if row >= 0 else history[row, channel]
                age, period = 0, _pitch_period(before_loss[channel], sums)
            for row in range(first, first + FRAME_SAMPLES):
                blend = min(blend + BLEND_OUT, _FULL_BLEND) if lost else max(blend - BLEND_IN, 0)
                volume = min(1.0, (FULL_VOLUME + FADE_LENGTH - age) / FADE_LENGTH)
                repeated = before_loss[channel, _HISTORY - period + age % period] * volume
                audio[row, channel] += (repeated - audio[row, channel]) * (blend / _FULL_BLEND)
                age = min(age + 1, FULL_VOLUME + FADE_LENGTH)
        state[channel, _AGE], state[channel, _PERIOD], state[channel, _BLEND] = age, period, blend
    for index in range(_HISTORY):
        row = len(audio) - _HISTORY + index
        latest = audio if row >= 0 else history
        for group in range(-(-len(state) // WIDTH)):
            store(history, index, group, load(latest, row if row >= 0 else row + _HISTORY, group))


class Concealer:
    """Packet loss concealment for a bank of channels."""

    def __init__(self, channels: int) -> None:
        self._state = np.zeros((channels, 3), np.int32)
        self._before_loss = np.zeros((channels, _HISTORY), np.float32)
        self._sums = np.zeros((2, _PERIODS))
        self._history = np.zeros((_HISTORY, channels), np.float32)

    def process(self, audio: Samples, modes: Ints) -> None:
        """Conceal the lost frames of decoded speech, in place. `modes` is [frame, channel]."""
        _conceal(self._state, self._before_loss, self._history, self._sums, modes, audio)

    def reset(self, channel: int) -> None:
        self._state[channel] = self._before_loss[channel] = self._history[:, channel] = 0

    def rearrange(self, order: Array) -> None:
        self._state, self._before_loss = self._state[order], self._before_loss[order]
        self._history = self._history.take(order, axis=1)
