"""Arrival times on the monotonic clock. Linux stamps a datagram by the wall clock, which can be stepped."""

import time

import numpy as np

from vadmux.units import Array

# A smaller change in the clocks' offset is not worth telling from jitter.
_LEAST_STEP_S = 0.001


class ArrivalClock:
    """The converter of wall-clock stamps to monotonic times. Call it after each read of the sockets."""

    def __init__(self) -> None:
        self._read_s = time.monotonic()
        self._offset_s = time.time() - self._read_s

    def convert(self, stamps_s: Array) -> None:
        """Convert, in place, the stamps of the datagrams that have come since the last call."""
        last_read_s, old_offset_s = self._read_s, self._offset_s
        before_s, wall_s, self._read_s = time.monotonic(), time.time(), time.monotonic()
        # The process may be held up between the readings, so they only bound the offset.
        least_s, most_s = wall_s - self._read_s, wall_s - before_s
        if least_s - _LEAST_STEP_S < old_offset_s < most_s + _LEAST_STEP_S:
            if len(stamps_s):
                stamps_s -= old_offset_s
            return
        self._offset_s = min(max(old_offset_s, least_s), most_s)
        # Each stamp is from before the step or after it. The right offset puts it between the two reads.
        middle_s = (last_read_s + self._read_s) / 2
        by_old, by_new = stamps_s - old_offset_s, stamps_s - self._offset_s
        stamps_s[:] = np.where(abs(by_old - middle_s) < abs(by_new - middle_s), by_old, by_new)
