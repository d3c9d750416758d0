"""No detection: every frame is speech."""

from dataclasses import dataclass

import numpy as np

from vadmux.detect.banked import BankedDetector
from vadmux.detect.base import DetectorBank, Reading
from vadmux.units import FRAME_SAMPLES, Array, Flags, Samples


@dataclass
class _AlwaysBank:
    channels: int

    def process(self, samples: Samples) -> Flags:
        return np.ones((len(samples) // FRAME_SAMPLES, self.channels), np.bool_)

    def reading(self, channel: int) -> Reading:
        return Reading(1.0)

    def reset(self, channel: int) -> None:
        pass

    def rearrange(self, order: Array) -> None:
        self.channels = len(order)


class Always(BankedDetector):
    """The baseline against which a detector's cost in speech quality is measured."""

    lookahead_ms = 0.0
    hangover_ms = 0.0

    def bank(self, channels: int) -> DetectorBank:
        return _AlwaysBank(channels)
