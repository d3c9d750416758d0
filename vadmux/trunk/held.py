"""The audio of talkspurts that wait for a bearer, or are being sent late."""

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.trunk.plan import PERIOD_SAMPLES
from vadmux.units import Flags, Ints, Samples


@bank_kernel
def _delay(rings: Samples, first_slot: int, lags: Ints, waiting: Flags, audio: Samples) -> None:
    slots = rings.shape[1]
    for period in range(len(lags)):
        rows = audio[period * PERIOD_SAMPLES :]
        for talker in range(len(rings)):
            lag, waits = lags[period, talker], waiting[period, talker]
            if not (lag or waits):
                continue
            newest = rings[talker, (first_slot + period) % slots]
            due = rings[talker, (first_slot + period - lag) % slots]
            for row in range(PERIOD_SAMPLES):
                newest[row] = rows[row, talker]
                # The coder's filters run on while it waits. Speech left in them would click at the onset.
                rows[row, talker] = 0 if waits else due[row]


class HeldAudio:
    """A delay line for each talker, which is used only while that talker's speech is late."""

    def __init__(self, talkers: int, most_periods: int) -> None:
        self._rings = np.zeros((talkers, most_periods + 1, PERIOD_SAMPLES), np.float32)
        self._slot = 0

    def delay(self, audio: Samples, lags: Ints, waiting: Flags) -> None:
        """Make [sample, talker] late by `lags`, in place."""
        _delay(self._rings, self._slot, lags, waiting, audio)
        self._slot = (self._slot + len(lags)) % self._rings.shape[1]

    def reset(self, channel: int) -> None:
        self._rings[channel] = 0
