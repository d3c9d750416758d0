"""The recent past of a bank's signal, read by position."""

import numpy as np

from vadmux.units import Array, Samples


class History:
    """A ring buffer of the last `length` values of each channel. Older and future values read as zero."""

    def __init__(self, channels: int, length: int) -> None:
        self._ring, self._length = np.zeros((channels, length), np.float32), length
        # How many values each channel has had.
        self.end = 0

    def append(self, block: Samples) -> None:
        """Take [row, channel]."""
        self.end += len(block)
        block = block[-self._length :]
        first = (self.end - len(block)) % self._length
        head, tail = block[: self._length - first], block[self._length - first :]
        self._ring[:, first : first + len(head)] = head.T
        if len(tail):
            self._ring[:, : len(tail)] = tail.T

    def skip(self, count: int) -> None:
        """Append zeros."""
        self.end += count - (kept := min(count, self._length))
        self.append(np.zeros((kept, 1), np.float32))

    def read(self, channels: int | Array, start: int, count: int) -> Samples:
        """A copy, as [value] of one channel or [channel, value] of several."""
        values = np.zeros((*np.shape(channels), count), np.float32)
        position, end = max(start, self.end - self._length), min(start + count, self.end)
        while position < end:
            first = position % self._length
            size = min(end - position, self._length - first)
            values[..., position - start : position - start + size] = self._ring[
                channels, first : first + size
            ]
            position += size
        return values

    def at(self, channels: Array, positions: Array) -> Samples:
        """Read single values, at different positions in each channel."""
        kept = (positions < self.end) & (positions >= self.end - self._length)
        return self._ring[channels, positions % self._length] * kept

    def reset(self, channel: int) -> None:
        self._ring[channel] = 0

    def rearrange(self, order: Array) -> None:
        self._ring = self._ring[order]
