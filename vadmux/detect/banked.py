"""Detectors whose kernel is a bank. One channel is a bank of one."""

from typing import Any

from vadmux.codec.delay import WholeFrames
from vadmux.codec.samples import one_channel
from vadmux.detect.base import Detector, DetectorBank
from vadmux.units import Flags, Samples


class BankedDetector(Detector):
    """A base for detectors that are written as a bank of channels. A subclass supplies `bank`."""

    def __init__(self, settings: Any = None) -> None:
        super().__init__(settings)
        self._frames = WholeFrames()
        self._bank: DetectorBank | None = None

    def process(self, samples: Samples) -> Flags:
        self._bank = self._bank or self.bank(1)
        decisions = self._bank.process(self._frames.process(one_channel(samples))[:, None])
        self.reading = self._bank.reading(0)
        return decisions[:, 0]
