"""Silence compression on arrays, for the Python API."""

import io
from dataclasses import dataclass

from numpy.typing import ArrayLike

from vadmux.api.arrays import checked_blocks
from vadmux.arguments import checked
from vadmux.lab.blocks import joined
from vadmux.lab.summaries import length_of
from vadmux.media.storage import Compressor, Damage, Expander
from vadmux.units import Samples
from vadmux.voice import VoiceSettings


@dataclass(frozen=True)
class Expanded:
    """A .vmx file's speech as 12 kHz float32 [sample].

    `damage` has the start and end of each damaged stretch, in seconds. All is well only if it is empty.
    """

    samples: Samples
    damage: list[Damage]

    def __repr__(self) -> str:
        return f"<Expanded: {length_of(self.samples)}, damaged in {len(self.damage)} places>"


@checked()
def compress(samples: ArrayLike, *, voice: VoiceSettings | None = None) -> bytes:
    """The bytes of the .vmx file of 12 kHz [sample] within ±1."""
    file = io.BytesIO()
    compressor = Compressor(file, voice or VoiceSettings())
    for block in checked_blocks(samples):
        compressor.write(block)
    compressor.finish()
    return file.getvalue()


@checked()
def expand(vmx: bytes) -> Expanded:
    """The 12 kHz speech in the bytes of a .vmx file, as far as it is intact."""
    expander = Expander(io.BytesIO(vmx), "the input")
    return Expanded(joined(list(expander)), expander.damage)
