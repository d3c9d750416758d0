"""The four energy detectors of Sakhnov, Verteletskaya and Simak: LED, ALED, LED II and DLED.

Each takes the mean power of 10 ms at 8 kHz. The paper measured telephone speech, so the input is filtered
to that band. Their hangover is the gate's.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from vadmux.detect.base import Reading
from vadmux.detect.blocks import BlockDetector
from vadmux.detect.papers.filters import TelephoneBand
from vadmux.errors import require_range
from vadmux.units import Flags, Samples

# -80 dBov. A noise estimate of zero would make every later sound speech.
LEAST_POWER = 1e-8
# The first 100 ms are taken for noise.
_FIRST_BLOCKS = 10
# Table I: the least growth of the noise's variance that gives each rate.
_ALED_RATES = ((1.25, 0.25), (1.10, 0.20), (1.00, 0.15))
_ALED_SLOWEST_RATE = 0.10


class _EnergyDetector(BlockDetector):
    rate = 8000
    block_ms = 10

    def __init__(self, settings: Any = None) -> None:
        super().__init__(settings)
        self._band = TelephoneBand(self.rate)

    def decide_blocks(self, blocks: Samples) -> Flags:
        powers = np.square(self._band.process(blocks)).sum(axis=1) / blocks.shape[1]
        return np.array([self.decide_power(max(power, LEAST_POWER)) for power in powers.tolist()], np.bool_)

    def decide_power(self, power: float) -> bool:
        raise NotImplementedError


class Led(_EnergyDetector):
    """The linear energy detector (LED): speech is over `ratio` times the noise's power.

    The noise is averaged over silent blocks. The paper gives no values for the settings.
    """

    @dataclass(frozen=True)
    class Settings:
        ratio: float = 2.0  # k
        noise_rate: float = 0.2  # p

        def __post_init__(self) -> None:
            require_range("ratio", self.ratio, 1, 1e6)
            require_range("noise_rate", self.noise_rate, 0, 1)

    tradeoff = ("ratio", (1.3, 1.6, 2, 2.5, 3, 4, 6))

    def __init__(self, settings: Any = None) -> None:
        super().__init__(settings)
        self._blocks_heard = 0
        self._noise = 0.0

    def decide_power(self, power: float) -> bool:
        self._blocks_heard += 1
        is_first = self._blocks_heard <= _FIRST_BLOCKS
        threshold = self.settings.ratio * (self._noise or power)
        self.reading = Reading(power, threshold, threshold)
        if power > threshold and not is_first:
            return True
        rate = self._rate_after(power)
        self._noise += (1 / self._blocks_heard if is_first else rate) * (power - self._noise)
        return False

    def _rate_after(self, silent_power: float) -> float:
        return self.settings.noise_rate


class Aled(Led):
    """The adaptive LED. It learns the noise faster when the variance of recent silent blocks grows."""

    @dataclass(frozen=True)
    class Settings:
        ratio: float = 2.0  # k
        buffer_blocks: int = 10  # m

        def __post_init__(self) -> None:
            require_range("ratio", self.ratio, 1, 1e6)
            require_range("buffer_blocks", self.buffer_blocks, 2, 1000)

    def __init__(self, settings: Any = None) -> None:
        super().__init__(settings)
        self._silent_powers: deque[float] = deque(maxlen=self.settings.buffer_blocks)
        self._variance = 0.0

    def _rate_after(self, silent_power: float) -> float:
        powers, old = self._silent_powers, self._variance
        powers.append(silent_power)
        mean = sum(powers) / len(powers)
        self._variance = new = sum((power - mean) ** 2 for power in powers) / len(powers)
        return next((rate for growth, rate in _ALED_RATES if new >= growth * old), _ALED_SLOWEST_RATE)


class Led2(_EnergyDetector):
    """LED II: two thresholds above a noise level that always adapts, on the log10 of the power.

    The paper's ranges for the two leaks are swapped here, so that speech moves the noise level less.
    """

    @dataclass(frozen=True)
    class Settings:
        speech_leak: float = 0.99  # lambda 1
        silence_leak: float = 0.9  # lambda 2
        on_offset: float = 0.65  # delta speech
        off_offset: float = 0.25  # delta silence

        def __post_init__(self) -> None:
            require_range("speech_leak", self.speech_leak, 0, 1)
            require_range("silence_leak", self.silence_leak, 0, 1)
            require_range("on_offset", self.on_offset, 0, 10)
            require_range("off_offset", self.off_offset, 0, self.on_offset)

    tradeoff = ("on_offset", (0.25, 0.35, 0.5, 0.65, 0.8, 1.0))

    def __init__(self, settings: Any = None) -> None:
        super().__init__(settings)
        self._blocks_heard = 0
        self._noise = 0.0
        self._active = False

    def decide_power(self, power: float) -> bool:
        own, level = self.settings, math.log10(power)
        self._blocks_heard += 1
        is_first = self._blocks_heard <= _FIRST_BLOCKS
        if is_first:
            self._noise += (level - self._noise) / self._blocks_heard
        self.reading = Reading(level, self._noise + own.on_offset, self._noise + own.off_offset)
        if not is_first:
            self._active = level > self._noise + (own.off_offset if self._active else own.on_offset)
            self._noise += (1 - (own.speech_leak if self._active else own.silence_leak)) * (
                level - self._noise
            )
        return self._active


class Dled(_EnergyDetector):
    """The dynamic LED: a threshold between the least and greatest RMS so far. The least creeps upward.

    The creep starts again at each new minimum; as printed it would grow without bound.
    """

    @dataclass(frozen=True)
    class Settings:
        creep: float = 1.0001  # what multiplies delta in each block

        def __post_init__(self) -> None:
            require_range("creep", self.creep, 1, 1.1)

    tradeoff = ("creep", (1.000003, 1.00001, 1.00003, 1.0001, 1.0003, 1.001))

    def __init__(self, settings: Any = None) -> None:
        super().__init__(settings)
        self._least, self._greatest, self._delta = math.inf, 0.0, 1.0

    def decide_power(self, power: float) -> bool:
        rms = math.sqrt(power)
        self._greatest = max(self._greatest, rms)
        if rms < self._least:
            self._least, self._delta = rms, 1.0
        scale = (self._greatest - self._least) / self._greatest
        threshold = (1 - scale) * self._greatest + scale * self._least
        self.reading = Reading(rms, threshold, threshold)
        self._delta *= self.settings.creep
        self._least *= self._delta
        return rms > threshold
