"""The input filters of the published detectors: a high-pass against DC and rumble, and a telephone band."""

import math

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.units import Array, Samples

# Keeps the state out of the denormal range, where arithmetic is slow, in digital silence.
TINY = 1e-20


class _Sections:
    """Second-order sections in series. Each is a corner in Hz, a damping, and whether it is a high-pass."""

    def __init__(self, sections: list[tuple[float, float, bool]], rate: int) -> None:
        taps = []
        for corner_hz, damping, is_high in sections:
            warp = math.tan(math.pi * corner_hz / rate)
            scale = 1 / (1 + damping * warp + warp**2)
            zeros = (scale, -2) if is_high else (scale * warp**2, 2)
            taps.append((*zeros, 2 * (warp**2 - 1) * scale, (1 - damping * warp + warp**2) * scale))
        self._taps, self._state = np.array(taps), np.zeros((len(taps), 2))

    def process(self, blocks: Samples) -> Array:
        filtered = blocks.astype(np.float64, order="C")
        _filter(filtered.reshape(-1), self._taps, self._state)
        return filtered


class HighPass(_Sections):
    """A second-order Butterworth high-pass filter."""

    def __init__(self, corner_hz: float, rate: int) -> None:
        super().__init__([(corner_hz, math.sqrt(2), True)], rate)


class TelephoneBand(_Sections):
    """A band-pass filter for 300 to 3400 Hz, with a fourth-order Butterworth filter at each edge."""

    def __init__(self, rate: int) -> None:
        dampings = (2 * math.sin(math.pi / 8), 2 * math.cos(math.pi / 8))
        edges = ((300, True), (3400, False))
        super().__init__([(hertz, each, is_high) for hertz, is_high in edges for each in dampings], rate)


@bank_kernel
def _filter(samples: Array, taps: Array, state: Array) -> None:
    for section in range(len(taps)):
        scale, middle, a1, a2 = taps[section, 0], taps[section, 1], taps[section, 2], taps[section, 3]
        first, second = state[section, 0], state[section, 1]
        for index in range(len(samples)):
            scaled = scale * samples[index]
            samples[index] = output = scaled + first
            first = second + middle * scaled - a1 * output
            second = scaled + TINY - a2 * output
        state[section, 0], state[section, 1] = first, second
