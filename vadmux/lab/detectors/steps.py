"""The ADPCM step sizes that the step-size detectors listen to, measured again for a plot."""

import numpy as np

from vadmux.codec.adpcm import STEP_SUM
from vadmux.codec.delay import WholeFrames
from vadmux.codec.filterbank import filter_bank
from vadmux.codec.subband import Encoder, ListeningEncoder
from vadmux.detect.base import Detector
from vadmux.detect.papers.stepsize_classic import DB_PER_OCTAVE, ClassicStepSize, FiveBandStepSize
from vadmux.detect.stepsize import StepSize
from vadmux.units import FRAME_SAMPLES, Samples

_TWO_BANDS = ("low band, 0-3 kHz", "high band, 3-6 kHz")
_FIVE_BANDS = ("0-0.75 kHz", "0.75-1.5 kHz", "1.5-3 kHz", "3-4.5 kHz", "4.5-6 kHz")


class StepMeter:
    """A twin of a detector's own encoder. `bands` names its bands, and is empty if the detector has none."""

    def __init__(self, detector: Detector) -> None:
        self.bands: tuple[str, ...] = ()
        # Whether the detector's statistic and thresholds are step sizes themselves, as in the patent.
        self.shares_scale = isinstance(detector, ClassicStepSize)
        self._encoder: Encoder | ListeningEncoder | None = None
        if isinstance(detector, StepSize):
            self.bands, self._encoder = _TWO_BANDS, ListeningEncoder()
        elif self.shares_scale:
            self.bands = _FIVE_BANDS if isinstance(detector, FiveBandStepSize) else _TWO_BANDS
            self._encoder = Encoder(1, len(self.bands))
        self._frames = WholeFrames()
        self._steps_db = [np.nan] * len(self.bands)

    def process(self, samples: Samples) -> list[float]:
        """Each band's mean step size over the frames that these samples complete, in dB of full scale."""
        if self._encoder is None or not len(whole := self._frames.process(samples)[:, None]):
            return self._steps_db
        if isinstance(self._encoder, ListeningEncoder):
            sums = self._encoder.process(whole, FRAME_SAMPLES)[:, STEP_SUM, :, 0]
            log_steps = list(sums.mean(axis=0) / (FRAME_SAMPLES // 2))
        else:
            by_code = self._encoder.log_steps(whole).reshape(-1, FRAME_SAMPLES).mean(axis=0)
            log_steps = [
                mean
                for group in filter_bank(len(self.bands)).groups
                for mean in by_code[group.positions].reshape(-1, len(group.bits)).mean(axis=0)
            ]
        self._steps_db = [DB_PER_OCTAVE * float(step) for step in log_steps]
        return self._steps_db
