"""Samples as Python callers hand them in."""

import numpy as np
from numpy.typing import ArrayLike

from vadmux.arguments import shown
from vadmux.errors import VadmuxError
from vadmux.units import Samples

# Beyond this the scale is surely wrong, as when 16-bit integers were cast to floats.
_LARGEST_PEAK = 16


def checked_samples(samples: ArrayLike) -> Samples:
    """One channel as float32 within ±1. 16-bit integers are scaled, and small overshoots are clipped."""
    try:
        array = np.asarray(samples)
    except ValueError:
        raise VadmuxError("samples must be one channel, not lists of different lengths") from None
    if not array.ndim:
        raise VadmuxError(f"samples must be an array, not {shown(samples)}")
    if array.ndim != 1:
        raise VadmuxError(f"samples must be one channel, not an array of shape {array.shape}")
    if array.dtype == np.int16:
        array = array / np.float32(32768)
    if array.dtype.kind != "f":
        raise VadmuxError(f"samples must be floats or 16-bit integers, not {array.dtype}")
    peak = np.abs(array).max(initial=0)
    if not np.isfinite(peak):
        raise VadmuxError("the samples hold NaN or infinity")
    if peak > _LARGEST_PEAK:
        raise VadmuxError(f"samples must lie within ±1, but these reach {peak:g}")
    return array.clip(-1, 1).astype(np.float32, copy=False)
