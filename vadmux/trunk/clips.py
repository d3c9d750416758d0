"""Freeze-outs, and how long each lasts."""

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
    """`waiting` has the periods for which each talker has been frozen out so far."""

    def __init__(self, talkers: int) -> None:
        self.waiting = np.zeros(talkers, np.int32)

    def process(self, wanted: Flags, granted: Flags) -> list[int]:
        """The length, in periods, of each freeze-out that ends."""
        ended = np.empty(wanted.size, np.int32)
        return ended[: _follow(self.waiting, wanted, granted, ended)].tolist()
