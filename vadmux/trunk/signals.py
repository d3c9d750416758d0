"""Listening to a trunk's talkers, ahead of the line, for what is not speech: modems and keys."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.codec.dtmf import NO_DIGIT, DtmfDetector
from vadmux.detect.vbd import VbdDetector
from vadmux.trunk.dtmf import HEARD_WITHIN
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_SAMPLES
from vadmux.units import Flags, Ints, Samples


class Signals(NamedTuple):
    """Each is [period, talker]."""

    modems: Flags
    keys: Ints  # the one that is down, or NO_DIGIT


class SignalWatch:
    """It hears the talkers `lookahead_frames` before they are sent."""

    def __init__(self, talkers: int, lookahead_frames: int) -> None:
        self._modems, self._keys = VbdDetector(talkers), DtmfDetector(talkers)
        # Behind a long look-ahead, the news would come before the sound.
        early = -(-lookahead_frames // PERIOD_FRAMES) - HEARD_WITHIN
        self._delays = [Delay(early, talkers, kind) for kind in (np.bool_, np.int32) if early > 0]

    def process(self, samples: Samples) -> Signals:
        """Whole periods of [sample, talker]."""
        modems = self._modems.process(samples)
        keys = np.empty(modems.shape, np.int32)
        for period in range(len(keys)):
            self._keys.process(samples[period * PERIOD_SAMPLES : (period + 1) * PERIOD_SAMPLES])
            keys[period] = self._keys.digit
        if self._delays:
            # A delay starts full of zeros, which must mean no key.
            return Signals(
                self._delays[0].process(modems), self._delays[1].process(keys - NO_DIGIT) + NO_DIGIT
            )
        return Signals(modems, keys)

    def reset(self, talker: int) -> None:
        self._modems.reset(talker)
        self._keys.reset(talker)
        for delay in self._delays:
            delay.reset(talker)
