"""Conversion between the line's 12 kHz and a telephone's 8 or 16 kHz, for a bank of channels."""

import math

import numpy as np

from vadmux.jit import bank_kernel, kernel_input
from vadmux.lanes import fill, get, lane, load, new_state, put, rearranged, store
from vadmux.units import FRAME_RATE, Array, Samples

# The filter is this long, so the output is late by half of it.
_LENGTH_FRAMES = 2
_KAISER_BETA = 7.0
_CUTOFF = 0.95  # of the lower Nyquist frequency


@bank_kernel
def _convert(history: Samples, taps: Samples, step: int, source: Samples, target: Samples) -> None:
    """`taps` has a row for each phase. One cycle through the phases consumes `step` samples."""
    phases, length = taps.shape
    held = length - step
    tile = history.shape[1] - held
    for first in range(0, len(source), tile):
        for group in range(len(history)):
            for row in range(tile):
                put(history, group, held + row, load(source, first + row, group))
            for start in range(0, tile, step):
                for phase in range(phases):
                    even = odd = fill(0.0)
                    for tap in range(0, length - 1, 2):
                        even += get(history, group, start + tap) * taps[phase, tap]
                        odd += get(history, group, start + tap + 1) * taps[phase, tap + 1]
                    if length % 2:
                        even += get(history, group, start + length - 1) * taps[phase, length - 1]
                    store(target, (first + start) // step * phases + phase, group, even + odd)
            for row in range(held):
                put(history, group, row, get(history, group, tile + row))


class BankResampler:
    """A polyphase windowed-sinc resampler for whole frames of [sample, channel]. Its delay is one frame."""

    def __init__(self, channels: int, from_rate: int, to_rate: int) -> None:
        common = math.gcd(from_rate, to_rate)
        self._step, phases, frame = from_rate // common, to_rate // common, from_rate // FRAME_RATE
        held = _LENGTH_FRAMES * frame
        distance = np.arange(held + self._step) - held / 2 - np.arange(phases)[:, None] * self._step / phases
        taper = 1 - (2 * distance / held) ** 2
        window = np.where(taper > 0, np.i0(_KAISER_BETA * np.sqrt(np.abs(taper))), 0)
        taps = np.sinc(distance * _CUTOFF * min(to_rate / from_rate, 1)) * window
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        self._history, self._frame = new_state(channels, held + frame), frame

    def process(self, samples: Samples) -> Samples:
        assert len(samples) % self._frame == 0, "the kernel checks no bounds"
        converted = np.empty((len(samples) // self._step * len(self._taps), samples.shape[1]), np.float32)
        _convert(self._history, self._taps, self._step, kernel_input(samples, np.float32), converted)
        return converted

    def reset(self, channel: int) -> None:
        lane(self._history, channel)[:] = 0

    def rearrange(self, order: Array) -> None:
        self._history = rearranged(self._history, order)
