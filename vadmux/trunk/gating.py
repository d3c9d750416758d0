"""A trunk's talkers behind their detectors."""

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.codec.shards import bank_of
from vadmux.detect.base import Detector
from vadmux.detect.gate import Gate
from vadmux.units import FRAME_SAMPLES, Bytes, Flags, Samples, Verdict

# The start of a load is run but not measured, while the detectors learn the noise.
WARM_UP_S = 3


class GatedTalkers:
    """The speech detectors and gates of a trunk's talkers, with the look-ahead delay of their audio.

    With no `detector`, a frame is speech only if its verdict says so.
    """

    def __init__(
        self,
        talkers: int,
        detector: Detector | None,
        gate_ms: tuple[float, float],
        sharded: bool = True,
    ) -> None:
        self._detectors = bank_of(detector.bank, talkers, sharded) if detector else None
        self._gate = Gate(talkers, *gate_ms)
        self.delay_frames = self._gate.delay_frames
        self._audio = Delay(self.delay_frames * FRAME_SAMPLES, talkers)

    def reset(self, talker: int) -> None:
        for bank in filter(None, (self._detectors, self._gate, self._audio)):
            bank.reset(talker)

    def process(self, samples: Samples, verdicts: Bytes | None = None) -> tuple[Samples, Flags]:
        """Return the audio, delayed by the look-ahead, and the gate's decision on each of its frames."""
        if self._detectors:
            decisions = self._detectors.process(samples)
        else:
            decisions = np.zeros((len(samples) // FRAME_SAMPLES, samples.shape[1]), np.bool_)
        if verdicts is not None:
            decisions = np.where(
                verdicts == Verdict.DETECT.value, decisions, verdicts == Verdict.SPEECH.value
            )
        return self._audio.process(samples), self._gate.process(decisions)
