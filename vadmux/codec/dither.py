"""Dither: faint noise added to voice-band data (VBD) tones, so the coder is ready when they change.

On a pure tone the predictor becomes nearly perfect. The step then shrinks until it cannot follow the first
data bit after the tone, as at the start of a caller ID message. Tones and FSK have a constant envelope and a
wide noise margin, so they are dithered. QAM has neither, and is left alone.
"""

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.units import Array, Flags, Samples

_RATE, _MOST_KURTOSIS = 1 / 120, 1.7
# Uniform noise from -1 to 1 has a third of this power, which is 28 dB under the signal's.
_POWER_RATIO = 3 * 10 ** (-28 / 10)
_CHANNEL = np.dtype([("square", "f8"), ("fourth", "f8"), ("random", "i8")])


@bank_kernel
def _add_noise(channels: Array, vbd: Flags, audio: Samples) -> None:
    length = len(audio) // len(vbd)
    for number in range(len(channels)):
        own = channels[number]
        for block in range(len(vbd)):
            if not vbd[block, number]:
                own.square = own.fourth = own.random = 0
                continue
            for row in range(block * length, (block + 1) * length):
                square = audio[row, number] * audio[row, number]
                own.square += (square - own.square) * _RATE
                own.fourth += (square * square - own.fourth) * _RATE
                own.random = (own.random * 1664525 + 1013904223) & 0xFFFF_FFFF
                if own.fourth < _MOST_KURTOSIS * own.square * own.square:
                    audio[row, number] += (own.random / 0x8000_0000 - 1) * np.sqrt(own.square * _POWER_RATIO)


class Dither:
    """Adds dither to the channels of a bank that carry constant-envelope voice-band data."""

    def __init__(self, channels: int) -> None:
        self._channels, self._busy = np.zeros(channels, _CHANNEL), False

    def process(self, audio: Samples, vbd: Flags) -> Samples:
        """Return the [sample, channel] audio with dither added. The input is never changed.

        `vbd` is [block, channel]. It flags voice-band data in each of the audio's equal blocks. Without any,
        the audio is returned uncopied.
        """
        found = b"\1" in vbd.tobytes()
        if len(vbd) and (found or self._busy):
            audio, self._busy = audio.copy(), found
            _add_noise(self._channels, vbd, audio)
        return audio

    def reset(self, channel: int) -> None:
        self._channels[channel] = 0

    def rearrange(self, order: Array) -> None:
        self._channels = self._channels[order]
