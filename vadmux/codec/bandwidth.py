"""Tells speech that came from a narrowband telephone, and so has nothing above 4 kHz, from wider speech."""

import numpy as np

from vadmux.units import SAMPLE_RATE, Samples

# A resampler leaves some sound just above 4 kHz, so the upper band begins a little higher.
_UPPER_BAND_HZ = 4500
# Audio is narrowband once the upper band has less than the first of these shares of its energy, and until it
# has more than the second.
_UPPER_SHARES = 1e-6, 1e-5
# A spectrum costs CPU, so only a little of the audio is looked at. A few looks are needed for a first answer.
_LOOK_SAMPLES, _LEAST_LOOKS = 240, 3
_FIRST_LOOKS_EVERY_MS, _LOOK_EVERY_MS = 240, 600
# What was seen is forgotten by this factor at each look, which is in about 10 s.
_FORGETTING = 0.94
_FIRST_UPPER_BIN = _UPPER_BAND_HZ * _LOOK_SAMPLES // SAMPLE_RATE
_WINDOW = np.hanning(_LOOK_SAMPLES)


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
        spectrum = np.fft.rfft(samples[-_LOOK_SAMPLES:] * _WINDOW)
        upper = spectrum[_FIRST_UPPER_BIN:]
        self._energy = _FORGETTING * self._energy + float(np.vdot(spectrum, spectrum).real)
        self._upper_energy = _FORGETTING * self._upper_energy + float(np.vdot(upper, upper).real)
        self._looks += 1
        if self._looks < _LEAST_LOOKS:
            self._ms_to_next_look = _FIRST_LOOKS_EVERY_MS
        else:
            self._ms_to_next_look = _LOOK_EVERY_MS
            self.is_narrowband = self._upper_energy < _UPPER_SHARES[self.is_narrowband] * self._energy
