"""Gathers the audio that a node hands over tick by tick into whole periods."""

from collections.abc import Iterator

import numpy as np

from vadmux.terminal import Speech
from vadmux.units import FRAME_SAMPLES, Verdict


class PeriodGatherer:
    """Holds the part of a period that has come so far. A stretch with no audio counts as background."""

    def __init__(self, talkers: int, period_frames: int) -> None:
        self._talkers, self._period_frames = talkers, period_frames
        self._filled = 0
        self._period: Speech | None = None

    def add(self, frames: int, speech: Speech | None) -> Iterator[Speech | None]:
        """Each period that these frames complete, or None for one that had no audio at all."""
        done = 0
        while done < frames:
            count = min(frames - done, self._period_frames - self._filled)
            if speech:
                self._copy(speech.part(done, count), count)
            done, self._filled = done + count, (self._filled + count) % self._period_frames
            if not self._filled:
                period, self._period = self._period, None
                yield period

    def skip(self, frames: int) -> int:
        """Let frames pass unsent. Returns how many periods ended in them."""
        periods, self._filled = divmod(self._filled + frames, self._period_frames)
        if periods:
            self._period = None
        return periods

    def silence(self) -> Speech:
        samples = np.zeros((self._period_frames * FRAME_SAMPLES, self._talkers), np.float32)
        return Speech(samples, np.full((self._period_frames, self._talkers), Verdict.BACKGROUND, np.uint8), 0)

    def reset(self, talker: int) -> None:
        if self._period and self._period.verdicts is not None:
            self._period.samples[:, talker], self._period.verdicts[:, talker] = 0, Verdict.BACKGROUND

    def _copy(self, speech: Speech, frames: int) -> None:
        self._period = (self._period or self.silence())._replace(talkers=speech.talkers)
        target = self._period.part(self._filled, frames)
        assert target.verdicts is not None
        target.samples[:] = speech.samples
        target.verdicts[:] = Verdict.DETECT if speech.verdicts is None else speech.verdicts
