"""Un and Kim's detector: the absolute sum of autocorrelations, with an adaptive energy threshold."""

from dataclasses import dataclass

import numpy as np

from vadmux.detect.base import Reading
from vadmux.detect.blocks import BlockDetector
from vadmux.detect.papers.filters import HighPass
from vadmux.errors import require_range
from vadmux.units import Flags, Samples

_HIGH_PASS_HZ = 100
# The noise of the paper's 12-bit samples. Below it the filter's ringing would pass as perfectly correlated.
_LEAST_POWER = 2.0**-22 / 12


class UnKim(BlockDetector):
    """Un and Kim's detector. A block is speech when it is both correlated and louder than the noise.

    The paper gives neither THCL nor L. Here they are 9 dB under nominal speech, and about 100 ms.
    Once the noise is known, a block updates it if it is both decided silent and under THCL.
    """

    @dataclass(frozen=True)
    class Settings:
        order: int = 5  # p
        threshold: float = 1.0  # TH
        energy_ratio: float = 1.7  # K
        adaptation_blocks: float = 10.0  # alpha
        loudest_noise_dbov: float = -35.0  # THCL
        first_blocks: int = 6  # L

        def __post_init__(self) -> None:
            require_range("order", self.order, 1, 127)
            require_range("threshold", self.threshold, 0, 127)
            require_range("energy_ratio", self.energy_ratio, 0, 1e6)
            require_range("adaptation_blocks", self.adaptation_blocks, 1, 1e6)
            require_range("loudest_noise_dbov", self.loudest_noise_dbov, -120, 0)
            require_range("first_blocks", self.first_blocks, 1, 10_000)

    rate = 8000
    block_ms = 16
    tradeoff = ("threshold", (0.4, 0.6, 0.8, 1.0, 1.4, 2.0))

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__(settings)
        self._high_pass = HighPass(_HIGH_PASS_HZ, self.rate)
        self._loudest_noise = 10 ** (self.settings.loudest_noise_dbov / 10)
        self._first_powers: list[float] = []
        self._noise = 0.0

    def decide_blocks(self, blocks: Samples) -> Flags:
        filtered = self._high_pass.process(blocks)
        energies = np.square(filtered).sum(axis=1)
        lags = range(1, self.settings.order + 1)
        sums = sum(np.abs((filtered[:, :-lag] * filtered[:, lag:]).sum(axis=1)) for lag in lags)
        correlations = sums / np.maximum(energies, _LEAST_POWER)
        powers = energies / blocks.shape[1]
        return np.array(list(map(self._decide, correlations.tolist(), powers.tolist())), np.bool_)

    def _decide(self, correlation: float, power: float) -> bool:
        own = self.settings
        self.reading = Reading(correlation, own.threshold, own.threshold)
        speech = correlation >= own.threshold and power >= own.energy_ratio * max(self._noise, _LEAST_POWER)
        quiet = power <= self._loudest_noise
        if len(self._first_powers) < own.first_blocks:
            self._first_powers = [*self._first_powers, power] if quiet else []
            if len(self._first_powers) == own.first_blocks:
                self._noise = sum(self._first_powers) / own.first_blocks
        elif quiet and not speech:
            self._noise += (power - self._noise) / own.adaptation_blocks
        return speech
