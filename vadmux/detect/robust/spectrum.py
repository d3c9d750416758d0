"""A short-time power spectrum with a channel in each lane.

NumPy's FFT would need each channel's samples gathered and its bins scattered again, and its bits differ
between CPUs.
"""

import numpy as np

from vadmux.detect.trained.levels import HOP_SAMPLES, magnitude
from vadmux.jit import inline
from vadmux.lanes import Lanes, fill, get, load, put, where
from vadmux.units import Samples

WINDOW = 512
BINS = WINDOW // 2
# A high-pass filter at 30 Hz comes first.
_OFFSET_RATE = 1 / 64
_NEWEST_SAMPLES = 48

# A group's variables: a ring of samples, then the offset.
_OFFSET = WINDOW
HISTORY_SIZE = WINDOW + 1


def _window() -> Samples:
    """The analysis window. It rises slowly and falls fast, so its weight lies on the newest audio.

    It is scaled so that the bins sum to the signal's power.
    """
    fall = WINDOW // 4
    window = np.concatenate((np.hanning(2 * (WINDOW - fall))[: WINDOW - fall], np.hanning(2 * fall)[fall:]))
    return (window / np.sqrt(2 * WINDOW * np.sum(window**2))).astype(np.float32)


_WINDOW = _window()
_COSINES, _SINES = (wave(-np.pi * np.arange(BINS) / BINS).astype(np.float32) for wave in (np.cos, np.sin))
_REVERSED = np.array([int(f"{index:08b}"[::-1], 2) for index in range(BINS)], np.int32)


@inline
def take_hop(
    history: Samples, group: int, samples: Samples, first: int, hop: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Add a hop to the ring buffer, and return three powers.

    They are of the hop, of its first difference, and of that difference in the newest 4 ms.
    """
    start = hop * HOP_SAMPLES
    offset, last = get(history, group, _OFFSET), get(history, group, (start - 1) % WINDOW)
    power = slopes = earlier_slopes = fill(0.0)
    for index in range(HOP_SAMPLES):
        if index == HOP_SAMPLES - _NEWEST_SAMPLES:
            earlier_slopes, slopes = slopes, fill(0.0)
        sample = load(samples, first + index, group) - offset
        offset += sample * _OFFSET_RATE
        put(history, group, (start + index) % WINDOW, sample)
        power, slopes, last = power + sample * sample, slopes + (sample - last) * (sample - last), sample
    put(history, group, _OFFSET, where(magnitude(offset) < 1e-10, 0.0, offset))
    return (
        power * (1 / HOP_SAMPLES),
        (earlier_slopes + slopes) * (1 / HOP_SAMPLES),
        slopes * (1 / _NEWEST_SAMPLES),
    )


@inline
def _transform(work: Samples) -> None:
    """A radix-2 FFT, in place, on BINS pairs of real and imaginary parts in bit-reversed order."""
    half = 1
    while half < BINS:
        for turn in range(half):
            cosine, sine = _COSINES[turn * (BINS // half)], _SINES[turn * (BINS // half)]
            for upper in range(2 * turn, WINDOW, 4 * half):
                lower = upper + 2 * half
                real, imaginary = get(work, 0, lower), get(work, 0, lower + 1)
                real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
                upper_real, upper_imaginary = get(work, 0, upper), get(work, 0, upper + 1)
                put(work, 0, upper, upper_real + real)
                put(work, 0, upper + 1, upper_imaginary + imaginary)
                put(work, 0, lower, upper_real - real)
                put(work, 0, lower + 1, upper_imaginary - imaginary)
        half *= 2


@inline
def measure_powers(history: Samples, group: int, hop: int, work: Samples) -> None:
    """Leaves the power of bin k, for 0 < k < BINS, in variable 2k of `work`, which has WINDOW variables."""
    oldest = (hop + 1) * HOP_SAMPLES
    for index in range(WINDOW):
        sample = get(history, group, (oldest + index) % WINDOW) * _WINDOW[index]
        put(work, 0, 2 * _REVERSED[index // 2] + index % 2, sample)
    _transform(work)
    # The even samples went in as real parts and the odd ones as imaginary parts; here they are separated.
    for low in range(1, BINS // 2 + 1):
        high = BINS - low
        a, b = get(work, 0, 2 * low), get(work, 0, 2 * low + 1)
        c, d = get(work, 0, 2 * high), get(work, 0, 2 * high + 1)
        real = (b + d) * _COSINES[low] - (c - a) * _SINES[low]
        imaginary = (b + d) * _SINES[low] + (c - a) * _COSINES[low]
        x, y = a + c + real, b - d + imaginary
        put(work, 0, 2 * low, x * x + y * y)
        x, y = a + c - real, b - d - imaginary
        put(work, 0, 2 * high, x * x + y * y)
