"""Buffers that carry part of a signal over from one block to the next."""

import numpy as np

from vadmux.units import FRAME_SAMPLES, Array, Samples


class Delay:
    """Delays [row, channel] arrays by a fixed number of rows, starting from zeros."""

    def __init__(self, rows: int, channels: int, dtype: type = np.float32) -> None:
        self._rows = self._end = rows
        self._store: Array = np.zeros((rows, channels), dtype)

    def extend(self, block: Array) -> Array:
        """Append a block, and return the rows held from earlier calls followed by that block."""
        start = self._end - self._rows
        if self._end + len(block) > len(self._store):
            # Spare room avoids copying a long delay for each short block. The store is replaced, not reused,
            # since callers may still hold views of the old one.
            held = self._store[start : self._end]
            self._store = np.empty((3 * self._rows + len(block), held.shape[1]), held.dtype)
            self._store[: self._rows], start = held, 0
        self._end = start + self._rows + len(block)
        self._store[start + self._rows : self._end] = block
        return self._store[start : self._end]

    def process(self, block: Array) -> Array:
        return self.extend(block)[: len(block)]

    def reset(self, channel: int) -> None:
        self._store[self._end - self._rows : self._end, channel] = 0

    def rearrange(self, order: Array) -> None:
        held = self._store[self._end - self._rows : self._end]
        self._store, self._end = held.take(order, axis=1), self._rows


class WholeFrames:
    """Cuts one channel's samples into whole frames, and holds the remainder for the next call."""

    def __init__(self) -> None:
        self.held: Samples = np.zeros(0, np.float32)

    def process(self, samples: Samples) -> Samples:
        if not len(self.held) and not len(samples) % FRAME_SAMPLES:
            return samples
        joined = np.concatenate((self.held, samples))
        whole = len(joined) - len(joined) % FRAME_SAMPLES
        self.held = joined[whole:].copy()
        return joined[:whole]

    def finish(self, delay_samples: int) -> Samples:
        """Return the held samples, padded with enough silence to bring them through a filter's delay."""
        return self.process(
            np.zeros(delay_samples + -(len(self.held) + delay_samples) % FRAME_SAMPLES, np.float32)
        )
