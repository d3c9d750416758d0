"""Tells speech that came from a narrowband telephone, and so has nothing above 4 kHz, from wider speech."""

import functools

import numpy as np

from vadmux.units import SAMPLE_RATE, Samples

# A resampler leaves some sound just above 4 kHz, so the upper band begins a little higher.
_UPPER_BAND_HZ = 4500
# Audio is narrowband once the upper band has less than the first of these shares of its energy, and until it
# has more than the second.
_UPPER_SHARES = 1e-6, 1e-5
# A spectrum costs CPU, so only a little of the audio is looked at. A few looks are needed for a first answer.
_LOOK_SAMPLES, _LOOK_EVERY_MS, _LEAST_LOOKS = 240, 240, 3
# What was seen is forgotten by this factor at each look, which is in about 10 s.
_FORGETTING = 0.975


@functools.cache
def _upper_band() -> Samples:
    """The rows of a windowed Fourier transform that lie in the upper band, scaled to keep its energy."""
    window, steps = np.hanning(_LOOK_SAMPLES), np.arange(_LOOK_SAMPLES)
    bins = np.arange(_UPPER_BAND_HZ * _LOOK_SAMPLES // SAMPLE_RATE, _LOOK_SAMPLES // 2)
    phases = 2 * np.pi * np.outer(bins, steps) / _LOOK_SAMPLES
    rows = np.concatenate([np.cos(phases), np.sin(phases)]) * window * np.sqrt(2 / (window @ window))
    return rows.astype(np.float32)


class BandwidthMeter:
    """Watches one talker's speech. Until it has heard enough, the speech is taken to be wide."""

    def __init__(self) -> None:
        self.is_narrowband = False
        self._energy = self._upper_energy = 0.0
        self._looks = self._ms_to_next_look = 0

    def add(self, samples: Samples, ms: int) -> None:
        """Take the next period, of at least 20 ms."""
        self._ms_to_next_look -= ms
        if self._ms_to_next_look > 0:
            return
        look = samples[-_LOOK_SAMPLES:]
        upper = _upper_band() @ look
        self._energy = _FORGETTING * self._energy + float(look @ look)
        self._upper_energy = _FORGETTING * self._upper_energy + float(upper @ upper)
        self._looks, self._ms_to_next_look = self._looks + 1, _LOOK_EVERY_MS
        if self._looks >= _LEAST_LOOKS:
            self.is_narrowband = self._upper_energy < _UPPER_SHARES[self.is_narrowband] * self._energy
