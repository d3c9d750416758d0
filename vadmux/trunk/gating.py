"""A trunk's talkers behind their detectors."""

import numpy as np

from vadmux.codec.concentrator import Concentrator
from vadmux.codec.delay import Delay
from vadmux.codec.shards import bank_of
from vadmux.detect.base import Detector
from vadmux.detect.gate import Gate
from vadmux.units import FRAME_SAMPLES, Bytes, Flags, Samples, Verdict

# The start of a load is run but not measured, while the detectors learn the noise.
WARM_UP_S = 3


class GatedTalkers:
    """The speech detectors and gates of a trunk's talkers, with the look-ahead delay of their audio.

    With no `detector`, a frame is speech only if its verdict says so. A live trunk is not `sharded`, and only
    its busy talkers are worked on.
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
        banks = list(filter(None, (self._detectors, self._gate, self._audio)))
        self._concentrator = Concentrator(talkers, banks, enabled=not sharded)

    def reset(self, talker: int) -> None:
        self._concentrator.reset(talker)

    def process(self, samples: Samples, verdicts: Bytes | None = None) -> tuple[Samples, Flags]:
        """Return the audio, delayed by the look-ahead, and the gate's decision on each of its frames."""
        lanes, frames = self._concentrator, len(samples) // FRAME_SAMPLES
        if lanes.enabled:
            if verdicts is None:
                verdicts = np.full((frames, samples.shape[1]), Verdict.DETECT.value, np.uint8)
            lanes.follow(frames, samples, verdicts != Verdict.BACKGROUND.value)
            samples, verdicts = lanes.gather(samples), lanes.gather(verdicts)
        if self._detectors:
            decisions = self._detectors.process(samples)
        else:
            decisions = np.zeros((frames, samples.shape[1]), np.bool_)
        if verdicts is not None:
            decisions = np.where(
                verdicts == Verdict.DETECT.value, decisions, verdicts == Verdict.SPEECH.value
            )
        return lanes.scatter(self._audio.process(samples)), lanes.scatter(self._gate.process(decisions))
