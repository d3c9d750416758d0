"""DTMF: a tone generator, and a detector for a bank of channels.

Digits are numbered as in RFC 4733: 0 to 9, then *, #, and A to D. The detector runs Goertzel filters at the
eight frequencies, in blocks of 13 ms. It accepts a digit of 40 ms, and bridges a gap of 20 ms. A high-pass
filter comes first, so that a DC offset or a thump does not count against the purity of the tones.
"""

import numpy as np

from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.lanes import WIDTH, get, lane, load, new_state, put, rearranged, where
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Ints, Samples

DIGITS = "0123456789*#ABCD"
NO_DIGIT = -1
_KEYPAD = "123A456B789C*0#D"
_HERTZ = np.array([697, 770, 852, 941, 1209, 1336, 1477, 1633])
_DIGIT_AT = np.array([DIGITS.index(name) for name in _KEYPAD], np.int32)
_FEEDBACK = (2 * np.cos(2 * np.pi * _HERTZ / SAMPLE_RATE)).astype(np.float32)
# A sine at full scale is 3.17 dB above the telephone network's reference level, 0 dBm0.
_REFERENCE_AMPLITUDE = 10 ** (-3.17 / 20)

_BLOCK = 160
_BLOCKS_TO_START, _BLOCKS_TO_END = 2, 3
# The two tones must hold this share of the power, and the twist between them must be under 8 dB. A digit that
# is already on needs a smaller share.
_PURITY, _HELD_PURITY, _MOST_TWIST = 0.85, 0.6, 6.3
_FAINTEST_POWER = 10 ** (-50 / 10)

# The high-pass filter has two stages, each with its corner at 100 Hz.
_HIGH_PASS, _NEGLIGIBLE = 0.05, 1e-10
# The quick test looks at 8 ms, which is just enough to tell neighbouring digits apart.
QUICK_TEST_FRAMES = 4
_QUICK_SAMPLES, _QUICK_PURITY, _QUICK_TWIST = QUICK_TEST_FRAMES * FRAME_SAMPLES, 0.7, 12.0

_LAST, _BEFORE, _ENERGY, _LOW, _VARIABLES = 0, 8, 16, 17, 19
_DIGIT, _DIGIT_COUNT, _CANDIDATE, _RUN, _MISSES = range(5)


def dtmf_tones(digit: int, dbm0: float, first: int, count: int) -> Samples:
    """Samples `first` onward of a digit's tones. `dbm0` is the level of the two tones together."""
    row, column = divmod(_KEYPAD.index(DIGITS[digit]), 4)
    phases = np.arange(first, first + count)[:, None] * (2 * np.pi / SAMPLE_RATE * _HERTZ[[row, 4 + column]])
    return (np.sin(phases).sum(axis=1) * (_REFERENCE_AMPLITUDE * 10 ** (dbm0 / 20) / 2**0.5)).astype(
        np.float32
    )


@inline
def _strongest(sums: Samples, first: int, length: int) -> tuple[int, float]:
    """The strongest of the four tones from `first` on, as its index among them and its power."""
    best, most = 0, 0.0
    for tone in range(first, first + 4):
        last, before = sums[_LAST + tone], sums[_BEFORE + tone]
        power = (last * last + before * before - _FEEDBACK[tone] * last * before) * (2 / (length * length))
        if power > most:
            best, most = tone - first, power
    return best, most


@inline
def _judge(sums: Samples, own: Ints) -> None:
    """Update one channel's digit at the end of a block."""
    (row, low), (column, high) = _strongest(sums, 0, _BLOCK), _strongest(sums, 4, _BLOCK)
    digit = _DIGIT_AT[4 * row + column]
    pure = low + high > (_HELD_PURITY if digit == own[_DIGIT] else _PURITY) * sums[_ENERGY] / _BLOCK
    if not (pure and min(low, high) > max(_FAINTEST_POWER, max(low, high) / _MOST_TWIST)):
        digit = NO_DIGIT
    own[_RUN] = min(own[_RUN] + 1, _BLOCKS_TO_START) if digit == own[_CANDIDATE] else 1
    own[_CANDIDATE], own[_MISSES] = digit, 0 if digit == own[_DIGIT] else own[_MISSES] + 1
    if digit != NO_DIGIT and digit != own[_DIGIT] and own[_RUN] == _BLOCKS_TO_START:
        own[_DIGIT], own[_DIGIT_COUNT], own[_MISSES] = digit, own[_DIGIT_COUNT] + 1, 0
    elif own[_MISSES] >= _BLOCKS_TO_END:
        own[_DIGIT] = NO_DIGIT


@bank_kernel
def _listen(sums: Samples, digits: Ints, filled: int, samples: Samples) -> None:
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
                for index in range(min(WIDTH, len(digits) - group * WIDTH)):
                    _judge(sums[group, :, index], digits[group * WIDTH + index])
                for variable in range(_ENERGY + 1):
                    put(sums, group, variable, 0.0)
                for stage in range(_LOW, _VARIABLES):
                    low = get(sums, group, stage)
                    put(sums, group, stage, where(low * low < _NEGLIGIBLE**2, 0.0, low))


@bank_kernel
def _quick_test(samples: Samples, sums: Samples, digits: Ints) -> None:
    for frame in range(len(digits)):
        window, mean, power = (
            samples[frame * FRAME_SAMPLES : frame * FRAME_SAMPLES + _QUICK_SAMPLES],
            0.0,
            0.0,
        )
        for sample in window:
            mean, power = mean + sample / _QUICK_SAMPLES, power + sample * sample / _QUICK_SAMPLES
        digits[frame], power = NO_DIGIT, power - mean * mean
        if power < _FAINTEST_POWER:
            continue
        for variable in range(_ENERGY):
            sums[variable] = 0
        for sample in window:
            for tone in range(len(_FEEDBACK)):
                last = sums[_LAST + tone]
                sums[_LAST + tone] = np.float32(sample - mean) + last * _FEEDBACK[tone] - sums[_BEFORE + tone]
                sums[_BEFORE + tone] = last
        (row, low), (column, high) = _strongest(sums, 0, _QUICK_SAMPLES), _strongest(sums, 4, _QUICK_SAMPLES)
        if low + high > _QUICK_PURITY * power and min(low, high) > max(low, high) / _QUICK_TWIST:
            digits[frame] = _DIGIT_AT[4 * row + column]


def quick_digits(samples: Samples) -> Ints:
    """The digit, or NO_DIGIT, that each window of QUICK_TEST_FRAMES in one channel sounds like.

    The windows are one frame apart. Speech can deceive so short a test, so use it only to look for a digit
    that is expected.
    """
    digits = np.empty(max(len(samples) // FRAME_SAMPLES - QUICK_TEST_FRAMES + 1, 0), np.int32)
    _quick_test(kernel_input(samples, np.float32), np.empty(_ENERGY, np.float32), digits)
    return digits


class DtmfDetector:
    """A DTMF detector for a bank of channels.

    For each channel, `digit` has the digit that is on now or NO_DIGIT, and `digit_count` counts the digits so
    far.
    """

    def __init__(self, channels: int) -> None:
        self._sums = new_state(channels, _VARIABLES)
        self._digits = np.zeros((channels, 5), np.int32)
        self._digits[:, [_DIGIT, _CANDIDATE]] = NO_DIGIT
        self._filled = 0
        self.digit, self.digit_count = self._digits[:, _DIGIT], self._digits[:, _DIGIT_COUNT]

    def process(self, samples: Samples) -> None:
        _listen(self._sums, self._digits, self._filled, kernel_input(samples, np.float32))
        self._filled = (self._filled + len(samples)) % _BLOCK

    def reset(self, channel: int) -> None:
        """Forget a channel's audio. Its `digit_count` is kept."""
        lane(self._sums, channel)[:] = 0
        self._digits[channel, [_DIGIT, _CANDIDATE]] = NO_DIGIT

    def rearrange(self, order: Array) -> None:
        self._sums, self._digits = rearranged(self._sums, order), self._digits[order]
        self.digit, self.digit_count = self._digits[:, _DIGIT], self._digits[:, _DIGIT_COUNT]
