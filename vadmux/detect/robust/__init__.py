"""`robust`, the detector for noisy rooms: spectral features, weighed by a small recurrent network."""

from dataclasses import dataclass

from vadmux.detect.banked import BankedDetector
from vadmux.detect.base import DetectorBank
from vadmux.detect.robust.features import SpectralFeatures
from vadmux.detect.trained.bank import TrainedBank
from vadmux.detect.trained.network import Weights, shipped_weights
from vadmux.errors import require_range
from vadmux.units import Array, Samples

# Shifts the log odds so that the default threshold gives the chosen trade of clipping against silence.
_OFFSET = 0.5


class _LogOdds:
    def process(self, log_odds: Samples) -> Samples:
        return log_odds + _OFFSET

    def reset(self, channel: int) -> None:
        pass

    def rearrange(self, order: Array) -> None:
        pass


class Robust(BankedDetector):
    """The trained detector for noisy rooms.

    Its statistic is the log odds of speech, with clipping counted as the worse error. The network supplies
    its own hangover, for as long as the noise might hide a word's end, so the gate adds little.
    """

    @dataclass(frozen=True)
    class Settings:
        threshold: float = 0.6
        hysteresis: float = 0.5

        def __post_init__(self) -> None:
            require_range("threshold", self.threshold, -10, 10)
            require_range("hysteresis", self.hysteresis, 0, 10)

    delay_ms = 43.0
    hangover_ms = 20.0
    tradeoff = ("threshold", (-1.5, -1, -0.5, 0, 0.6, 1, 1.5, 2, 3, 4))

    def bank(self, channels: int) -> DetectorBank:
        return self.bank_with(shipped_weights(__name__), channels)

    def bank_with(self, weights: Weights, channels: int) -> DetectorBank:
        """Make a bank with other weights. Training uses this to score its candidates."""
        threshold, margin = self.settings.threshold, self.settings.hysteresis / 2
        on, off = threshold + margin, threshold - margin
        return TrainedBank(channels, SpectralFeatures(channels), weights, _LogOdds(), on, off, lead=0.15)
