"""The quadrature mirror filter pair: one signal into two half-rate bands, and back, in polyphase form.

Bands are interleaved by row: row 2n is the low band's sample n, and row 2n+1 is the high band's.
"""

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.codec.tables import QMF_HALF
from vadmux.jit import bank_kernel
from vadmux.lanes import fill, get, load, new_state, put, store
from vadmux.units import Samples

TAPS = np.array(QMF_HALF + QMF_HALF[::-1], np.float32) / np.float32(65536)
LENGTH = len(TAPS)
# Samples by which a split and a merge together delay the signal.
DELAY = LENGTH - 2
_TILE_ROWS = 24


@bank_kernel
def _filter(history: Samples, taps: Samples, merging: bool, source: Samples, target: Samples) -> None:
    """Merging is splitting backwards: the sum and difference come before the filter instead of after it."""
    for first in range(0, len(source), _TILE_ROWS):
        rows = min(_TILE_ROWS, len(source) - first)
        for group in range(len(history)):
            for row in range(0, rows, 2):
                even, odd = load(source, first + row, group), load(source, first + row + 1, group)
                if merging:
                    even, odd = even + odd, even - odd
                put(history, group, DELAY + row, even)
                put(history, group, DELAY + row + 1, odd)
            for row in range(0, rows, 2):
                even = odd = fill(0.0)
                for tap in range(0, LENGTH, 2):
                    even += get(history, group, row + tap) * taps[tap]
                    odd += get(history, group, row + tap + 1) * taps[tap + 1]
                store(target, first + row, group, odd + (odd if merging else even))
                store(target, first + row + 1, group, even + even if merging else odd - even)
            for row in range(DELAY):
                put(history, group, row, get(history, group, rows + row))


@bank_kernel
def _filter_one(even: Samples, odd: Samples, taps: Samples, merging: bool, target: Samples) -> None:
    """The same sums for a lone channel, which would fill one lane in eight. Here the vectors run along time."""
    for pair in range(len(target)):
        even_sum = odd_sum = np.float32(0)
        for tap in range(LENGTH // 2):
            even_sum += even[pair + tap] * taps[2 * tap]
            odd_sum += odd[pair + tap] * taps[2 * tap + 1]
        target[pair, 0] = odd_sum + (odd_sum if merging else even_sum)
        target[pair, 1] = even_sum + even_sum if merging else odd_sum - even_sum


class Qmf:
    """One direction of the pair, on [row, channel] arrays with an even number of rows."""

    def __init__(self, channels: int, merging: bool) -> None:
        self._history = new_state(channels, DELAY + _TILE_ROWS)
        self._recent = Delay(DELAY, 1) if channels == 1 else None
        self._merging = merging

    def process(self, source: Samples) -> Samples:
        target = np.empty(source.shape, np.float32)
        if self._recent is None:
            _filter(self._history, TAPS, self._merging, np.require(source, np.float32, "CW"), target)
        else:
            even, odd = self._recent.extend(source).reshape(-1, 2).T
            even, odd = (even + odd, even - odd) if self._merging else (even.copy(), odd.copy())
            _filter_one(even, odd, TAPS, self._merging, target.reshape(-1, 2))
        return target
