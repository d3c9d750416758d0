"""The arrays that callers of the Python API hand in and get back."""

import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from vadmux.errors import VadmuxError
from vadmux.lab.blocks import in_blocks
from vadmux.media.files import FileName, output_file
from vadmux.media.wav import WavWriter
from vadmux.media.writer import audio_writer
from vadmux.units import Samples

# Beyond this the scale is surely wrong, as when 16-bit integers were cast to floats.
_LARGEST_PEAK = 16


def checked_samples(samples: ArrayLike) -> Samples:
    """One channel as float32 within ±1. 16-bit integers are scaled, and small overshoots are clipped."""
    array = np.asarray(samples)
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


def checked_blocks(samples: ArrayLike) -> Iterator[Samples]:
    return in_blocks(checked_samples(samples))


def write_wav(path: FileName, samples: ArrayLike) -> None:
    """Save 12 kHz [sample], as floats within ±1 or 16-bit integers, as a 16-bit WAV file."""
    with output_file(path) as file, WavWriter(file) as wav:
        wav.write(checked_samples(samples))


def write_audio(path: FileName, samples: ArrayLike) -> None:
    """Save 12 kHz [sample] within ±1 in the format that the suffix names.

    An unknown suffix gets WAV, and a `UserWarning`.
    """
    with output_file(path) as file, audio_writer(file, path, warnings.warn) as writer:
        writer.write(checked_samples(samples))
