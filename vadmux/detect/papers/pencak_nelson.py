"""Pencak and Nelson's NP detector: an SNR read from the sorted spectrum, with two tests for steady sounds."""

import math
from dataclasses import dataclass

import numpy as np

from vadmux.detect.base import Reading
from vadmux.detect.blocks import BlockDetector
from vadmux.errors import require_range
from vadmux.units import Array, Samples

_FFT = 1024
_BAND = slice(25, 493)  # 195 to 3843 Hz
# The paper's sorted bins 45 to 145 follow the 44 bins that it discards, so they are the lowest kept.
_NOISE_BINS = 100
_SIGNAL_SHARE = 0.4
_LEAST_POWER = 1e-20
# The paper gives no unit for its whitening threshold. On this scale the default does what the paper reports:
# a tone as loud as speech (-26 dBov) is whitened in 4.5 s, and its weak tone (20 mV, -47 dBov) never.
POWER_SCALE = 167


class PencakNelson(BlockDetector):
    """The NP detector. Speech has a peaky spectrum whose peakiness varies.

    The mean in the variance test takes the paper's X with its sign, as the variance does.
    """

    @dataclass(frozen=True)
    class Settings:
        snr_threshold: float = 90.0
        variance_threshold: float = 0.1
        variance_leak: float = 0.75
        whitening_threshold: float = 20_000.0
        whitening_leak: float = 0.99
        frames_before: int = 2
        frames_after: int = 1

        def __post_init__(self) -> None:
            for name in ("snr_threshold", "variance_threshold", "whitening_threshold"):
                require_range(name, getattr(self, name), 0, 1e12)
            for name in ("variance_leak", "whitening_leak"):
                require_range(name, getattr(self, name), 0, 0.9999)
            require_range("frames_before", self.frames_before, 0, 4)
            require_range("frames_after", self.frames_after, 1, 10)

    rate = 8000
    block_ms = 100
    overlap = 224
    tradeoff = ("snr_threshold", (35, 50, 90, 200, 600, 2000))

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__(settings)
        # The gate does the job of the paper's history buffer. A decision is made at the end of the 100 ms
        # frame that it describes, and holds through the next one.
        self.lookahead_ms = self.block_ms * (self.settings.frames_before + 1)
        self.hangover_ms = self.block_ms * (self.settings.frames_after - 1)
        self._window = np.hanning(_FFT + 1)[:-1]
        self._average = np.zeros(_BAND.stop - _BAND.start)
        self._mean = self._variance = self.smooth_variance = 0.0

    def decide(self, block: Samples) -> bool:
        own = self.settings
        power = POWER_SCALE * np.abs(np.fft.rfft(block * self._window)[_BAND]) ** 2 + _LEAST_POWER
        self._average += (1 - own.whitening_leak) * (power - self._average)
        if self._average.max() > own.whitening_threshold:
            power /= self._average
        signal, noise = densities(power)

        share, pace = math.log2(signal / power.sum()), 1 - own.variance_leak
        self._mean += pace * (share - self._mean)
        self._variance += pace * ((share - self._mean) ** 2 - self._variance)
        self.smooth_variance += pace * (self._variance - self.smooth_variance)

        self.reading = Reading(signal / noise, own.snr_threshold, own.snr_threshold)
        return signal / noise > own.snr_threshold and self.smooth_variance >= own.variance_threshold


def densities(power: Array) -> tuple[float, float]:
    """Sp, the mean of the fewest bins that hold 40% of the energy, and Np, the mean of the weakest."""
    ascending = np.sort(power)
    from_the_top = np.cumsum(ascending[::-1])
    last = int(np.searchsorted(from_the_top, _SIGNAL_SHARE * from_the_top[-1]))
    return float(from_the_top[last]) / (last + 1), float(ascending[:_NOISE_BINS].mean())
