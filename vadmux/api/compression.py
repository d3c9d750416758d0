"""Silence compression on arrays, for the Python API."""

import io
from dataclasses import dataclass

from numpy.typing import ArrayLike

from vadmux.api.arrays import in_blocks, joined
from vadmux.media.storage import Compressor, Damage, Expander
from vadmux.units import Samples
from vadmux.voice import VoiceSettings


@dataclass(frozen=True)
class Expanded:
    """All is well only if `damage` is empty."""

    samples: Samples
    damage: list[Damage]


def compress(samples: ArrayLike, *, voice: VoiceSettings | None = None) -> bytes:
    """The .vmx file of this 12 kHz speech."""
    file = io.BytesIO()
    compressor = Compressor(file, voice or VoiceSettings())
    for block in in_blocks(samples):
        compressor.write(block)
    compressor.finish()
    return file.getvalue()


def expand(vmx: bytes) -> Expanded:
    """The speech in a .vmx file, as far as it is intact."""
    expander = Expander(io.BytesIO(vmx), "the input")
    return Expanded(joined(list(expander)), expander.damage)
