"""A telephone's keys as pairs of tones: making them, and hearing them in a bank of channels.

Keys are numbered as in RFC 4733: 0 to 9, then *, #, and A to D. The detector runs Goertzel's filter at the
eight frequencies, in blocks of 13 ms. It takes a key of 40 ms, and rides out a gap of 20 ms. A high-pass
filter comes first, so that an offset or a thump does not count against a key's purity.
"""

import numpy as np

from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.lanes import WIDTH, get, lane, load, new_state, put, where
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Ints, Samples

DIGITS = "0123456789*#ABCD"
NO_DIGIT = -1
_KEYPAD = "123A456B789C*0#D"
_HERTZ = np.array([697, 770, 852, 941, 1209, 1336, 1477, 1633])
_KEY_AT = np.array([DIGITS.index(name) for name in _KEYPAD], np.int32)
_FEEDBACK = (2 * np.cos(2 * np.pi * _HERTZ / SAMPLE_RATE)).astype(np.float32)
# A sine at full scale is 3.17 dB above the telephone network's reference level, 0 dBm0.
_REFERENCE_AMPLITUDE = 10 ** (-3.17 / 20)

_BLOCK = 160
_BLOCKS_TO_PRESS, _BLOCKS_TO_RELEASE = 2, 3
# The two tones hold this share of the power, and neither is over 8 dB stronger. A held key needs less.
_PURITY, _HELD_PURITY, _MOST_TWIST = 0.85, 0.6, 6.3
_FAINTEST_POWER = 10 ** (-50 / 10)

# Two stages, each with its corner at 100 Hz.
_HIGH_PASS, _NEGLIGIBLE = 0.05, 1e-10
# A glance is 8 ms, which is just enough to tell one key from the next.
QUICK_TEST_FRAMES = 4
_GLANCE, _GLANCE_PURITY, _GLANCE_TWIST = QUICK_TEST_FRAMES * FRAME_SAMPLES, 0.7, 12.0

_LAST, _BEFORE, _ENERGY, _LOW, _VARIABLES = 0, 8, 16, 17, 19
_DOWN, _PRESSES, _CANDIDATE, _RUN, _MISSES = range(5)


def dtmf_tones(key: int, dbm0: float, first: int, count: int) -> Samples:
    """Samples `first` onward of a key's sound. `dbm0` is the level of the two tones together."""
    row, column = divmod(_KEYPAD.index(DIGITS[key]), 4)
    phases = np.arange(first, first + count)[:, None] * (2 * np.pi / SAMPLE_RATE * _HERTZ[[row, 4 + column]])
    return (np.sin(phases).sum(axis=1) * (_REFERENCE_AMPLITUDE * 10 ** (dbm0 / 20) / 2**0.5)).astype(
        np.float32
    )


@inline
def _strongest(sums: Samples, first: int, length: int) -> tuple[int, float]:
    """Which of four tones, and its power."""
    best, most = 0, 0.0
    for tone in range(first, first + 4):
        last, before = sums[_LAST + tone], sums[_BEFORE + tone]
        power = (last * last + before * before - _FEEDBACK[tone] * last * before) * (2 / length**2)
        if power > most:
            best, most = tone - first, power
    return best, most


@inline
def _judge(sums: Samples, own: Ints) -> None:
    (row, low), (column, high) = _strongest(sums, 0, _BLOCK), _strongest(sums, 4, _BLOCK)
    key = _KEY_AT[4 * row + column]
    pure = low + high > (_HELD_PURITY if key == own[_DOWN] else _PURITY) * sums[_ENERGY] / _BLOCK
    if not (pure and min(low, high) > max(_FAINTEST_POWER, max(low, high) / _MOST_TWIST)):
        key = NO_DIGIT
    own[_RUN] = min(own[_RUN] + 1, _BLOCKS_TO_PRESS) if key == own[_CANDIDATE] else 1
    own[_CANDIDATE], own[_MISSES] = key, 0 if key == own[_DOWN] else own[_MISSES] + 1
    if key != NO_DIGIT and key != own[_DOWN] and own[_RUN] == _BLOCKS_TO_PRESS:
        own[_DOWN], own[_PRESSES], own[_MISSES] = key, own[_PRESSES] + 1, 0
    elif own[_MISSES] >= _BLOCKS_TO_RELEASE:
        own[_DOWN] = NO_DIGIT


@bank_kernel
def _listen(sums: Samples, keys: Ints, filled: int, samples: Samples) -> None:
    for group in range(len(sums)):
        for row in range(len(samples)):
            sample = load(samples, row, group)
            for stage in range(_LOW, _VARIABLES):
                sample = sample - get(sums, group, stage)
                put(sums, group, stage, get(sums, group, stage) + sample * _HIGH_PASS)
            put(sums, group, _ENERGY, get(sums, group, _ENERGY) + sample * sample)
            for tone in range(len(_FEEDBACK)):
                last, before = get(sums, group, _LAST + tone), get(sums, group, _BEFORE + tone)
                put(sums, group, _LAST + tone, sample + last * _FEEDBACK[tone] - before)
                put(sums, group, _BEFORE + tone, last)
            if (filled + row + 1) % _BLOCK == 0:
                for index in range(min(WIDTH, len(keys) - group * WIDTH)):
                    _judge(sums[group, :, index], keys[group * WIDTH + index])
                for variable in range(_ENERGY + 1):
                    put(sums, group, variable, 0.0)
                for stage in range(_LOW, _VARIABLES):
                    low = get(sums, group, stage)
                    put(sums, group, stage, where(low * low < _NEGLIGIBLE**2, 0.0, low))


@bank_kernel
def _glance(samples: Samples, sums: Samples, keys: Ints) -> None:
    for frame in range(len(keys)):
        window, mean, power = samples[frame * FRAME_SAMPLES : frame * FRAME_SAMPLES + _GLANCE], 0.0, 0.0
        for sample in window:
            mean, power = mean + sample / _GLANCE, power + sample * sample / _GLANCE
        keys[frame], power = NO_DIGIT, power - mean * mean
        if power < _FAINTEST_POWER:
            continue
        for variable in range(_ENERGY):
            sums[variable] = 0
        for sample in window:
            for tone in range(len(_FEEDBACK)):
                last = sums[_LAST + tone]
                sums[_LAST + tone] = np.float32(sample - mean) + last * _FEEDBACK[tone] - sums[_BEFORE + tone]
                sums[_BEFORE + tone] = last
        (row, low), (column, high) = _strongest(sums, 0, _GLANCE), _strongest(sums, 4, _GLANCE)
        if low + high > _GLANCE_PURITY * power and min(low, high) > max(low, high) / _GLANCE_TWIST:
            keys[frame] = _KEY_AT[4 * row + column]


def quick_digits(samples: Samples) -> Ints:
    """The key, or NO_DIGIT, that each run of QUICK_TEST_FRAMES in one channel sounds like.

    It is quick, and speech may deceive it, so it serves to look for a key that is expected.
    """
    keys = np.empty(max(len(samples) // FRAME_SAMPLES - QUICK_TEST_FRAMES + 1, 0), np.int32)
    _glance(kernel_input(samples, np.float32), np.empty(_ENERGY, np.float32), keys)
    return keys


class DtmfDetector:
    """`down` has each channel's key or NO_DIGIT, and `presses` counts its presses."""

    def __init__(self, channels: int) -> None:
        self._sums = new_state(channels, _VARIABLES)
        self._keys = np.zeros((channels, 5), np.int32)
        self._keys[:, [_DOWN, _CANDIDATE]] = NO_DIGIT
        self._filled = 0
        self.digit, self.digit_count = self._keys[:, _DOWN], self._keys[:, _PRESSES]
        self.down, self.presses = self.digit, self.digit_count

    def process(self, samples: Samples) -> None:
        _listen(self._sums, self._keys, self._filled, kernel_input(samples, np.float32))
        self._filled = (self._filled + len(samples)) % _BLOCK

    def reset(self, channel: int) -> None:
        """Forget the channel's sound. Its presses are counted on."""
        lane(self._sums, channel)[:] = 0
        self._keys[channel, [_DOWN, _CANDIDATE]] = NO_DIGIT
