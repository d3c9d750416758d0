"""The base of every detector that works on blocks of its own size, at a rate of its own."""

from typing import Any

import numpy as np

from vadmux.codec.samples import one_channel
from vadmux.detect import resampler
from vadmux.detect.base import Detector
from vadmux.errors import VadmuxError
from vadmux.units import FRAME_MS, FRAME_SAMPLES, SAMPLE_RATE, Flags, Samples

RATES = (8000, SAMPLE_RATE, 16_000)
LONGEST_BLOCK_MS = 1000
# Long input is taken in pieces that stay in the CPU's cache.
_PIECE_SAMPLES = SAMPLE_RATE


class BlockDetector(Detector):
    """A base for detectors: set `rate` in Hz and `block_ms`, and write `decide`.

    A decision holds from the frame that completes its block until the next block is complete.
    """

    rate: int = SAMPLE_RATE
    block_ms: int = 10
    # Earlier samples, at `rate`, that come in front of each block.
    overlap: int = 0

    def __init__(self, settings: Any = None) -> None:
        super().__init__(settings)
        if self.rate not in RATES:
            raise VadmuxError(f"rate must be 8000, 12000 or 16000, not {self.rate}")
        if self.block_ms not in range(FRAME_MS, LONGEST_BLOCK_MS + 1, FRAME_MS):
            raise VadmuxError(f"block_ms must be even and at most {LONGEST_BLOCK_MS}, not {self.block_ms}")
        self.__resampler = None if self.rate == SAMPLE_RATE else resampler.CausalResampler(int(self.rate))
        self.__frames = int(self.block_ms) // FRAME_MS
        self.__hop = int(self.block_ms * self.rate) // 1000
        self.__waiting = np.zeros(0, np.float32)
        self.__earlier = np.zeros(self.overlap, np.float32)
        self.__decision = np.zeros(1, np.bool_)
        window_ms = self.block_ms + 1000 * self.overlap / self.rate
        self.delay_ms = max(self.delay_ms, window_ms + (resampler.DELAY_MS if self.__resampler else 0))

    def decide(self, block: Samples) -> bool:
        """Whether the next block, float32 [sample] at `rate`, is speech."""
        raise NotImplementedError

    def decide_blocks(self, blocks: Samples) -> Flags:
        """Decide on consecutive blocks, given as [block, sample]. Override this to take many at a time."""
        decisions = [self.decide(block.copy()) for block in blocks]
        for decision in decisions:
            if np.ndim(decision) or decision not in (False, True):
                raise VadmuxError(f"decide must return one True or False, not {str(decision)[:40]}")
        return np.array(decisions, np.bool_)

    def process(self, samples: Samples) -> Flags:
        """Take 12 kHz float32 [sample], and return a bool for each 2 ms frame that they complete."""
        samples = one_channel(samples)
        if len(samples) <= _PIECE_SAMPLES:
            return self.__process_piece(samples)
        starts = range(0, len(samples), _PIECE_SAMPLES)
        return np.concatenate([self.__process_piece(samples[at : at + _PIECE_SAMPLES]) for at in starts])

    def __process_piece(self, samples: Samples) -> Flags:
        frames_before = len(self.__waiting) // FRAME_SAMPLES
        joined = np.concatenate((self.__waiting, samples), dtype=np.float32)
        frames_after = len(joined) // FRAME_SAMPLES
        whole = frames_after // self.__frames * self.__frames * FRAME_SAMPLES
        self.__waiting = joined[whole:]
        decisions = self.__decision
        if whole:
            decisions = np.concatenate((decisions, self.decide_blocks(self.__blocks(joined[:whole]))))
            self.__decision = decisions[-1:]
        return decisions.repeat(self.__frames)[frames_before + 1 : frames_after + 1]

    def __blocks(self, samples: Samples) -> Samples:
        if self.__resampler:
            samples = self.__resampler.process(samples)
        if not self.overlap:
            return samples.reshape(-1, self.__hop)
        joined = np.concatenate((self.__earlier, samples))
        self.__earlier = joined[-self.overlap :]
        shape = (len(samples) // self.__hop, self.overlap + self.__hop)
        return np.ndarray(shape, np.float32, joined, strides=(self.__hop * joined.itemsize, joined.itemsize))
