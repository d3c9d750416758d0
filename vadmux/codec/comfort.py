"""Comfort noise, after Lynch, Josenhans and Crochiere: a shift register, a one-pole filter and a fade.

Lynch fixes the pole to suit an average room. Here the transmitter measures it with the level: a rumble played
at its true power through the fixed filter would be heard as a much louder hiss.

A noise description is 11 bits. Seven give the level, as dB above -100 dBov, with 0 for digital silence. Four
give the colour c, which is the tilt of the spectrum: the power of the noise's first difference is 2 ·
10^(-c/5) times its own.
"""

import math

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.jit import bank_kernel, inline
from vadmux.lanes import WIDTH, Lanes, get, lane, load, new_state, put, rearranged, store, where
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Ints, Samples

COLOUR_BITS = 4
LOWEST_DBOV = -100
_COLOURS, _LEVELS = 1 << COLOUR_BITS, 128
# Lynch's 0.975 at 8 kHz: a time constant of 5 ms.
FADE = 0.975 ** (8000 / SAMPLE_RATE)
REGISTER_MASK = (1 << 18) - 1
_NEGLIGIBLE = 1e-9
_NOISE, _GAIN, _WANTED, _POLE, _DRIVE, _VARIABLES = range(6)

_AMPLITUDES = np.array(
    [0] + [10 ** (min(LOWEST_DBOV + level, 0) / 20) for level in range(1, _LEVELS)], np.float32
)
_POLES = 1 - 10 ** (-np.arange(_COLOURS) / 5)
# The filter's input for an output of unit power.
_DRIVES = np.sqrt(1 - _POLES**2).astype(np.float32)
_POLES = _POLES.astype(np.float32)


@inline
def describe_noise(power: float, difference_power: float) -> int:
    """The 11-bit description of a noise, from its power and the power of its first difference."""
    level = min(int(10 * math.log10(power + 1e-20) - LOWEST_DBOV + 0.5), _LEVELS - 1)
    if level <= 0:
        return 0
    colour = int(0.5 - 5 * math.log10(difference_power / (2 * power) + 1e-20))
    return level << COLOUR_BITS | min(max(colour, 0), _COLOURS - 1)


@bank_kernel
def _describe_each(powers: Samples, difference_powers: Samples, descriptions: Ints) -> None:
    for index in range(len(powers)):
        descriptions[index] = describe_noise(powers[index], difference_powers[index])


def describe_noises(powers: Samples, difference_powers: Samples) -> Ints:
    descriptions = np.empty(powers.shape, np.int32)
    _describe_each(powers.ravel(), difference_powers.ravel(), descriptions.reshape(-1))
    return descriptions


def noise_dbov(description: int) -> float:
    return float(LOWEST_DBOV + (description >> COLOUR_BITS))


@inline
def shift(register: Lanes) -> Lanes:
    """One step of X^18 + X^7 + 1: the new bit is the sum of those 18 and 11 steps back."""
    return (register << 1 | (register >> 17 ^ register >> 10) & 1) & REGISTER_MASK


@bank_kernel
def _add_noise(registers: Ints, state: Samples, descriptions: Ints, modes: Ints, audio: Samples) -> None:
    for frame in range(len(modes)):
        for channel in range(modes.shape[1]):
            group, index = channel // WIDTH, channel % WIDTH
            level, colour = (
                descriptions[frame, channel] >> COLOUR_BITS,
                descriptions[frame, channel] % _COLOURS,
            )
            state[group, _WANTED, index] = (
                _AMPLITUDES[level % _LEVELS] if modes[frame, channel] >= SILENT else 0
            )
            state[group, _POLE, index], state[group, _DRIVE, index] = _POLES[colour], _DRIVES[colour]
        for group in range(len(state)):
            register, noise, gain = (
                get(registers, group, 0),
                get(state, group, _NOISE),
                get(state, group, _GAIN),
            )
            drive, pole = get(state, group, _DRIVE), get(state, group, _POLE)
            rise = get(state, group, _WANTED) * (1 - FADE)
            for row in range(frame * FRAME_SAMPLES, (frame + 1) * FRAME_SAMPLES):
                register = shift(register)
                noise = noise * pole + where((register & 1) == 0, drive, 0.0 - drive)
                gain = gain * FADE + rise
                store(audio, row, group, load(audio, row, group) + gain * noise)
            put(registers, group, 0, register)
            put(state, group, _NOISE, noise)
            put(state, group, _GAIN, where(gain < _NEGLIGIBLE, 0.0, gain))


def _new_registers(channels: int) -> Ints:
    """Each channel starts elsewhere in the sequence, so that their noises are not alike."""
    registers = new_state(channels, 1, np.int32)
    seeds = (np.arange(registers.size) + 1) * 162_013 % REGISTER_MASK + 1
    registers[:] = seeds.reshape(registers.shape)
    return registers


class ComfortNoise:
    """A comfort-noise generator for a bank of channels."""

    def __init__(self, channels: int) -> None:
        self._state = new_state(channels, _VARIABLES)
        self._registers = _new_registers(channels)

    def add(self, audio: Samples, descriptions: Ints, modes: Ints) -> None:
        """Fade noise into the frames of `audio` that are silent or lost, in place.

        `descriptions` and `modes` are [frame, channel].
        """
        _add_noise(self._registers, self._state, descriptions, modes, audio)

    def reset(self, channel: int) -> None:
        """Silence one channel. Its shift register keeps running, since it holds nothing of the call."""
        lane(self._state, channel)[:] = 0

    def rearrange(self, order: Array) -> None:
        """The shift registers start again, or the copies of one channel would all make the same noise."""
        self._state, self._registers = rearranged(self._state, order), _new_registers(len(order))
