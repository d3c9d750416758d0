"""The quadrature mirror filter pair: one signal into two half-rate bands, and back, in polyphase form.

Bands are interleaved by row: row 2n is the low band's sample n, and row 2n+1 is the high band's.
"""

import numpy as np

from vadmux.codec.tables import QMF_HALF
from vadmux.jit import bank_kernel, kernel_input
from vadmux.lanes import fill, get, lane, load, new_state, prefetch_ahead, put, rearranged, store
from vadmux.units import Array, Samples

TAPS = np.array(QMF_HALF + QMF_HALF[::-1], np.float32) / np.float32(65536)
LENGTH = len(TAPS)
# Samples by which a split and a merge together delay the signal.
DELAY = LENGTH - 2
_TILE_ROWS, _TILE_PAIRS = 24, 512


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
                for each in first + row, first + row + 1:
                    prefetch_ahead(source, each, group)
                    prefetch_ahead(target, each, group)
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
def _filter_one(
    even: Samples, odd: Samples, taps: Samples, merging: bool, source: Samples, target: Samples
) -> None:
    """`_filter` for a single channel. That would fill only one lane, so here vectors run along time."""
    held = DELAY // 2
    for first in range(0, len(source), 2 * _TILE_PAIRS):
        pairs = min(_TILE_PAIRS, (len(source) - first) // 2)
        incoming, outgoing = source[first:], target[first:]
        for pair in range(pairs):
            a, b = incoming[2 * pair], incoming[2 * pair + 1]
            even[held + pair], odd[held + pair] = (a + b, a - b) if merging else (a, b)
        for pair in range(pairs):
            a = b = np.float32(0)
            for tap in range(LENGTH // 2):
                a += even[pair + tap] * taps[2 * tap]
                b += odd[pair + tap] * taps[2 * tap + 1]
            outgoing[2 * pair], outgoing[2 * pair + 1] = (b + b, a + a) if merging else (b + a, b - a)
        for pair in range(held):
            even[pair], odd[pair] = even[pairs + pair], odd[pairs + pair]


class Qmf:
    """A QMF analysis filter, or with `merging` a synthesis filter.

    It takes [row, channel] arrays with an even number of rows.
    """

    def __init__(self, channels: int, merging: bool) -> None:
        self._history = new_state(channels, DELAY + _TILE_ROWS)
        self._even, self._odd = np.zeros((2, DELAY // 2 + _TILE_PAIRS), np.float32)
        self._merging = merging

    def process(self, source: Samples) -> Samples:
        source = kernel_input(source, np.float32)
        target = np.empty(source.shape, np.float32)
        if source.shape[1] == 1:
            _filter_one(self._even, self._odd, TAPS, self._merging, source.ravel(), target.ravel())
        else:
            _filter(self._history, TAPS, self._merging, source, target)
        return target

    def reset(self, channel: int) -> None:
        lane(self._history, channel)[:] = self._even[:] = self._odd[:] = 0

    def rearrange(self, order: Array) -> None:
        self._history = rearranged(self._history, order)
