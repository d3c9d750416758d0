"""Detecting voice-band data (VBD) and DTMF digits in a trunk's talkers, ahead of the line."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.codec.dtmf import NO_DIGIT, DtmfDetector
from vadmux.detect.vbd import VbdDetector
from vadmux.trunk.dtmf import HEARD_WITHIN
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_SAMPLES
from vadmux.units import Array, Flags, Ints, Samples


class Signals(NamedTuple):
    """The VBD and DTMF that were detected, each as [period, talker]."""

    vbd: Flags
    digits: Ints  # the one that is sounding, or NO_DIGIT


class SignalWatch:
    """The VBD and DTMF detectors of a trunk. They get the audio `lookahead_frames` before it is sent."""

    def __init__(self, talkers: int, lookahead_frames: int) -> None:
        self._vbd, self._dtmf = VbdDetector(talkers), DtmfDetector(talkers)
        # With a long look-ahead, the results are delayed, or they would come before the audio that they
        # describe.
        early = -(-lookahead_frames // PERIOD_FRAMES) - HEARD_WITHIN
        self._delays = [Delay(early, talkers, kind) for kind in (np.bool_, np.int32) if early > 0]

    def process(self, samples: Samples) -> Signals:
        """Whole periods of [sample, talker]."""
        vbd = self._vbd.process(samples)
        digits = np.empty(vbd.shape, np.int32)
        for period in range(len(digits)):
            self._dtmf.process(samples[period * PERIOD_SAMPLES : (period + 1) * PERIOD_SAMPLES])
            digits[period] = self._dtmf.digit
        if self._delays:
            # A delay starts full of zeros, which must mean no digit.
            return Signals(
                self._delays[0].process(vbd), self._delays[1].process(digits - NO_DIGIT) + NO_DIGIT
            )
        return Signals(vbd, digits)

    def reset(self, talker: int) -> None:
        self._vbd.reset(talker)
        self._dtmf.reset(talker)
        for delay in self._delays:
            delay.reset(talker)

    def rearrange(self, order: Array) -> None:
        self._vbd.rearrange(order)
        self._dtmf.rearrange(order)
        for delay in self._delays:
            delay.rearrange(order)
