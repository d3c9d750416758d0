"""A whole recording as blocks, which bound the memory that coding it takes, and back."""

from collections.abc import Iterator

import numpy as np

from vadmux.units import Samples

_BLOCK_SAMPLES = 1 << 16


def in_blocks(samples: Samples) -> Iterator[Samples]:
    return (samples[start : start + _BLOCK_SAMPLES] for start in range(0, len(samples), _BLOCK_SAMPLES))


def joined(blocks: list[Samples]) -> Samples:
    return np.concatenate([np.zeros(0, np.float32), *blocks])
