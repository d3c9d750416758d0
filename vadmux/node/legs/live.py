"""Audio that arrives on someone else's clock, such as a microphone's."""

import numpy as np

from vadmux.call.playout import Playout
from vadmux.leg import Leg
from vadmux.media.resampler import LIVE_TAPS, Resampler
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Samples

_SURELY_QUIET = 0.003
_FLOOR_RISE_PER_FRAME = 10 ** (3 / 20 / FRAME_RATE)  # 3 dB a second


class LiveLeg(Leg):
    """A leg whose audio is pushed to it, in blocks of any length and rate, through a playout buffer."""

    exclusive = True

    def __init__(self, playout: Playout) -> None:
        self.playout = playout
        self._resampler = Resampler(SAMPLE_RATE, SAMPLE_RATE)
        self._part_frame: Samples = np.zeros(0, np.float32)
        self._floor = 0.0

    def push(self, samples: Samples, rate: int = SAMPLE_RATE) -> None:
        if rate != self._resampler.from_rate:
            self._resampler = Resampler(rate, SAMPLE_RATE, LIVE_TAPS)
        samples = np.concatenate((self._part_frame, self._resampler.process(samples)))
        whole = len(samples) - len(samples) % FRAME_SAMPLES
        self._part_frame = samples[whole:]
        if whole:
            # The detector comes later, so pauses are found here by level alone.
            peaks = np.abs(samples[:whole]).reshape(-1, FRAME_SAMPLES).max(axis=1)
            risen = max(self._floor, _SURELY_QUIET / 3) * _FLOOR_RISE_PER_FRAME ** min(len(peaks), FRAME_RATE)
            self._floor = min(risen, float(peaks.sum()) / len(peaks))
            self.playout.push(samples[:whole], peaks <= max(3 * self._floor, _SURELY_QUIET))

    def speak(self, frames: int, line_up: bool) -> Samples | None:
        return None if self.playout.idle else self.playout.pull(frames)
