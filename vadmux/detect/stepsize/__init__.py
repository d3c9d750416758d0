"""The default detector: a small recurrent network that listens to the coder's step sizes and other state.

The network was trained for the default settings, and its log odds are put on the scale of the patent's
statistic, in dB. Other settings act through that statistic (see rise.py). The result moves by as much as they
move the statistic, but always stays between the network's value and the statistic's.
"""

import numpy as np

from vadmux.detect.banked import BankedDetector
from vadmux.detect.base import DetectorBank
from vadmux.detect.stepsize.features import CoderFeatures
from vadmux.detect.stepsize.rise import StepRise, StepSizeSettings
from vadmux.detect.trained.bank import TrainedBank
from vadmux.detect.trained.network import shipped_weights
from vadmux.units import Array, Samples

# The statistic at even odds, which trades clipping against silence, and the dB for each unit of log odds.
_EVEN_DB, _DB_PER_LOG_ODDS = 2.15, 2.0


class _Decibels:
    def __init__(self, settings: StepSizeSettings, features: CoderFeatures, channels: int) -> None:
        as_trained = StepSizeSettings(on_db=settings.on_db, hysteresis_db=settings.hysteresis_db)
        self._rises = [StepRise(each, channels) for each in (settings, as_trained) if settings != as_trained]
        self._features = features

    def process(self, log_odds: Samples) -> Samples:
        decibels = log_odds * _DB_PER_LOG_ODDS + _EVEN_DB
        if not self._rises:
            return decibels
        rise, trained_rise = (each.process(self._features.steps_db) for each in self._rises)
        return (decibels + rise - trained_rise).clip(np.minimum(decibels, rise), np.maximum(decibels, rise))

    def reset(self, channel: int) -> None:
        for rise in self._rises:
            rise.reset(channel)

    def rearrange(self, order: Array) -> None:
        for rise in self._rises:
            rise.rearrange(order)


class StepSize(BankedDetector):
    """The default detector, `stepsize`: a trained network on the state of the ADPCM encoder."""

    Settings = StepSizeSettings  # type: ignore[assignment]
    delay_ms = 17.0
    # The network supplies its own hangover, for as long as the noise might hide a word's end.
    hangover_ms = 0.0
    tradeoff = ("on_db", (0.0, 1.0, 2.0, 2.6, 3.0, 4.0, 6.0, 9.0))

    def bank(self, channels: int) -> DetectorBank:
        settings, features = self.settings, CoderFeatures(channels)
        on, statistic = settings.on_db, _Decibels(settings, features, channels)
        return TrainedBank(
            channels,
            features,
            shipped_weights(__name__),
            statistic,
            on,
            on - settings.hysteresis_db,
            lead=0.5,
        )
