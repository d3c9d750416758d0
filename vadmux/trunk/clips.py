"""Freeze-outs and waits, and how long each lasts."""

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.units import Flags, Ints


@bank_kernel
def _follow(waiting: Ints, wanted: Flags, granted: Flags, ended: Ints) -> int:
    count = 0
    for period in range(len(wanted)):
        for talker in range(len(waiting)):
            if wanted[period, talker] and not granted[period, talker]:
                waiting[talker] += 1
            elif waiting[talker]:
                ended[count], waiting[talker] = waiting[talker], 0
                count += 1
    return count


class Clips:
    """A meter of the length of each freeze-out.

    `waiting` has the periods for which each talker has been frozen out so far.
    """

    def __init__(self, talkers: int) -> None:
        self.waiting = np.zeros(talkers, np.int32)

    def process(self, wanted: Flags, granted: Flags) -> list[int]:
        """The length, in periods, of each freeze-out that ends."""
        ended = np.empty(wanted.size, np.int32)
        return ended[: _follow(self.waiting, wanted, granted, ended)].tolist()


@bank_kernel
def _lags_at_onsets(talking: Flags, wanted: Flags, lags: Ints, waits: Ints) -> int:
    count = 0
    for period in range(len(wanted)):
        for talker in range(len(talking)):
            if wanted[period, talker] and not talking[talker]:
                waits[count] = lags[period, talker]
                count += 1
            talking[talker] = wanted[period, talker]
    return count


class Waits:
    """A meter of how long each talkspurt waited for a bearer."""

    def __init__(self, talkers: int) -> None:
        self._talking = np.zeros(talkers, np.bool_)

    def process(self, wanted: Flags, lags: Ints) -> list[int]:
        """The lag, in periods, of each talkspurt that begins. Lags of 0 are included."""
        if lags.shape != wanted.shape:
            lags = np.broadcast_to(lags, wanted.shape).copy()
        waits = np.empty(wanted.size, np.int32)
        return waits[: _lags_at_onsets(self._talking, wanted, lags, waits)].tolist()
