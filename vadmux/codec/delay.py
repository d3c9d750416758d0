"""Holding rows of a signal back from one call to the next."""

import numpy as np

from vadmux.units import FRAME_SAMPLES, Array, Samples


class Delay:
    """Delays [row, channel] arrays by a fixed number of rows, starting from zeros."""

    def __init__(self, rows: int, channels: int, dtype: type = np.float32) -> None:
        self.held: Array = np.zeros((rows, channels), dtype)

    def extend(self, block: Array) -> Array:
        """The rows held from earlier calls, followed by the block."""
        joined = np.empty((len(self.held) + len(block), self.held.shape[1]), self.held.dtype)
        joined[: len(self.held)], joined[len(self.held) :] = self.held, block
        self.held = joined[len(block) :]
        return joined

    def process(self, block: Array) -> Array:
        return self.extend(block)[: len(block)]


class WholeFrames:
    """Cuts one channel at frame edges, and holds the rest for the next call."""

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
        """The last frames: what is held, and enough silence to bring it through a filter's delay."""
        return self.process(
            np.zeros(delay_samples + -(len(self.held) + delay_samples) % FRAME_SAMPLES, np.float32)
        )
