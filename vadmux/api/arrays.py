"""The arrays that callers of the Python API hand in and get back."""

import warnings
from collections.abc import Iterator

from numpy.typing import ArrayLike

from vadmux.arguments import checked
from vadmux.lab.blocks import in_blocks
from vadmux.media.files import FileName, output_file
from vadmux.media.samples import checked_samples as checked_samples
from vadmux.media.wav import WavWriter
from vadmux.media.writer import audio_writer
from vadmux.units import Samples


def checked_blocks(samples: ArrayLike) -> Iterator[Samples]:
    return in_blocks(checked_samples(samples))


@checked()
def write_wav(path: FileName, samples: ArrayLike) -> None:
    """Save 12 kHz [sample], as floats within ±1 or 16-bit integers, as a 16-bit WAV file."""
    with output_file(path) as file, WavWriter(file) as wav:
        wav.write(checked_samples(samples))


@checked()
def write_audio(path: FileName, samples: ArrayLike) -> None:
    """Save 12 kHz [sample] within ±1 in the format that the suffix names.

    An unknown suffix gets WAV, and a `UserWarning`.
    """
    with output_file(path) as file, audio_writer(file, path, warnings.warn) as writer:
        writer.write(checked_samples(samples))
