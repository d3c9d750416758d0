"""The filter that the papers put in front of their detectors, against DC and rumble."""

import math

import numpy as np

from vadmux.jit import kernel
from vadmux.units import Array, Samples

# Keeps the state out of the denormal range, where arithmetic is slow, in digital silence.
TINY = 1e-20


class HighPass:
    """A second-order Butterworth filter."""

    def __init__(self, corner_hz: float, rate: int) -> None:
        warp = math.tan(math.pi * corner_hz / rate)
        scale = 1 / (1 + math.sqrt(2) * warp + warp**2)
        self._taps = (scale, 2 * (warp**2 - 1) * scale, (1 - math.sqrt(2) * warp + warp**2) * scale)
        self._state = np.zeros(2)

    def process(self, blocks: Samples) -> Array:
        filtered = blocks.astype(np.float64, order="C")
        _filter(filtered.reshape(-1), *self._taps, self._state)
        return filtered


@kernel
def _filter(samples: Array, scale: float, a1: float, a2: float, state: Array) -> None:
    first, second = state[0], state[1]
    for index in range(len(samples)):
        scaled = scale * samples[index]
        samples[index] = output = scaled + first
        first = second - 2 * scaled - a1 * output
        second = scaled + TINY - a2 * output
    state[0], state[1] = first, second
