"""Causal conversion from the line's 12 kHz to the 8 or 16 kHz that most detectors were designed for."""

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.units import SAMPLE_RATE, Array, Samples

# Both ratios, 2/3 and 4/3, take three samples at a time.
_GROUP = 3
_HISTORY = 48
DELAY_MS = 1000 * _HISTORY / 2 / SAMPLE_RATE
_KAISER_BETA = 6.0
_CUTOFF = 0.96  # of the lower Nyquist frequency


class CausalResampler:
    """A polyphase windowed-sinc resampler for one channel. Its delay is exactly `DELAY_MS`."""

    def __init__(self, rate: int) -> None:
        phases = rate * _GROUP // SAMPLE_RATE
        centres = _HISTORY / 2 + np.arange(phases) * _GROUP / phases
        distance = np.arange(_HISTORY + _GROUP) - centres[:, None]
        taper = 1 - (distance / (_HISTORY / 2)) ** 2
        window = np.where(taper > 0, np.i0(_KAISER_BETA * np.sqrt(np.abs(taper))), 0)
        taps = np.sinc(distance * _CUTOFF * min(rate / SAMPLE_RATE, 1)) * window
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        self._history = np.zeros(_HISTORY, np.float32)

    def process(self, samples: Samples) -> Samples:
        """Take whole frames."""
        joined = np.concatenate((self._history, samples))
        self._history = joined[-_HISTORY:]
        phases = np.zeros((len(self._taps), len(samples) // _GROUP), np.float32)
        _filter(joined.reshape(-1, _GROUP).T.copy(), self._taps, phases)
        return phases.T.ravel()


@bank_kernel
def _filter(strands: Array, taps: Array, phases: Array) -> None:
    for phase in range(len(taps)):
        total = phases[phase]
        for tap in range(taps.shape[1]):
            weight = taps[phase, tap]
            source = strands[tap % _GROUP, tap // _GROUP :]
            for index in range(len(total)):
                total[index] += weight * source[index]
