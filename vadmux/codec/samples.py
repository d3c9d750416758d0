"""Blocks of audio as the streaming classes take them."""

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.units import Samples


def one_channel(samples: object) -> Samples:
    """A block as float32 [sample]. Its values are not looked at, so this costs little."""
    try:
        array = np.asarray(samples, np.float32)
    except (TypeError, ValueError):
        raise VadmuxError(f"samples must be an array of numbers, not {type(samples).__name__}") from None
    if array.ndim != 1:
        raise VadmuxError(f"expected one channel of samples, not an array of shape {array.shape}")
    return array
