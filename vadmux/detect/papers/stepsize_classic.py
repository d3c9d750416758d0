"""The subband silence detection patent's detectors, as published: two bands, and five.

A free-running coder's log step sizes are weighted and smoothed into a statistic T. A peak level M follows
the low bands up at once and leaks down slowly. Speech starts when T > M - Con and ends when T < M - Coff.

This is the patent's fixed-point form, with T leaked once a frame. T and M are scaled to dB of step size,
so M's leak is a steady fall in dB instead of a factor on a biased logarithm. The patent gives no Con, Coff
or M0; docs/reference/detector-methods.md says how these were chosen.
"""

import math
from dataclasses import dataclass

import numpy as np

from vadmux.codec.subband import MovableEncoder
from vadmux.detect.banked import BankedDetector
from vadmux.detect.base import DetectorBank, Reading
from vadmux.errors import require_range
from vadmux.jit import bank_kernel
from vadmux.lanes import fill, get, lane, load, maximum, new_state, put, rearranged, store, where
from vadmux.units import FRAME_MS, FRAME_RATE, FRAME_SAMPLES, Array, Flags, Samples

DB_PER_OCTAVE = 20 * math.log10(2)
# Below any step of a running coder.
_START_DB = -110.0
_STATISTIC, _PEAK, _SPEECH = range(3)
_START = np.array([_START_DB, _START_DB, 0], np.float32)


@dataclass(frozen=True)
class ClassicSettings:
    """The settings of the patent's detectors. The comments give the patent's symbols."""

    time_constant_ms: float = 16.0
    high_weight: float = 2.0  # the high band's weight over the low band's
    on_db: float = 42.0  # Con
    hysteresis_db: float = 2.0  # Coff - Con
    lowest_peak_dbov: float = -42.0  # M0
    peak_leak_db_per_s: float = 0.125

    def __post_init__(self) -> None:
        require_range("time_constant_ms", self.time_constant_ms, FRAME_MS, 1000)
        require_range("high_weight", self.high_weight, 0, 100)
        require_range("on_db", self.on_db, 0, 100)
        require_range("hysteresis_db", self.hysteresis_db, 0, 100)
        require_range("lowest_peak_dbov", self.lowest_peak_dbov, -100, 0)
        require_range("peak_leak_db_per_s", self.peak_leak_db_per_s, 0, 100)


@bank_kernel
def _decide(
    state: Samples, constants: Samples, weights: Samples, low_bands: int, steps: Samples, flags: Flags
) -> None:
    """The peak level comes from the `low_bands` bands that are interleaved at the start of each frame."""
    leak, on, off, lowest_peak, peak_leak = constants
    stride, low_positions = 2, (FRAME_SAMPLES if low_bands == 1 else 6)
    for frame in range(len(flags)):
        first = frame * FRAME_SAMPLES
        for group in range(len(state)):
            total = fill(0.0)
            for position in range(FRAME_SAMPLES):
                total += load(steps, first + position, group) * weights[position]
            peak = maximum(get(state, group, _PEAK) - peak_leak, lowest_peak)
            for row in range(first, first + low_positions, stride):
                pair = load(steps, row, group) + load(steps, row + low_bands - 1, group)
                peak = maximum(peak, pair * (DB_PER_OCTAVE / 2))
            statistic = get(state, group, _STATISTIC) * leak + total * (1 - leak)
            speech = where(get(state, group, _SPEECH) > 0.0, statistic >= peak - off, statistic > peak - on)
            put(state, group, _STATISTIC, statistic)
            put(state, group, _PEAK, peak)
            put(state, group, _SPEECH, where(speech, 1.0, 0.0))
            store(flags, frame, group, speech)


class _ClassicBank:
    def __init__(self, settings: ClassicSettings, channels: int, bands: int) -> None:
        self._settings = settings
        self._encoder = MovableEncoder(channels, bands)
        self._state = new_state(channels, 3)
        self._state[:] = _START[:, None]
        high = settings.high_weight
        # A band with half as many samples in a frame counts each of them twice.
        weights = np.array([1, high] * 12 if bands == 2 else [2, 2] * 3 + [high, high, 0] * 6)
        self._weights = (weights * DB_PER_OCTAVE / weights.sum()).astype(np.float32)
        self._low_bands = 1 if bands == 2 else 2
        leak = math.exp(-FRAME_MS / settings.time_constant_ms)
        off_db = settings.on_db + settings.hysteresis_db
        self._constants = np.array(
            [
                leak,
                settings.on_db,
                off_db,
                settings.lowest_peak_dbov,
                settings.peak_leak_db_per_s / FRAME_RATE,
            ],
            np.float32,
        )

    def process(self, samples: Samples) -> Flags:
        steps = self._encoder.log_steps(samples)
        flags = np.empty((len(steps) // FRAME_SAMPLES, steps.shape[1]), np.bool_)
        _decide(self._state, self._constants, self._weights, self._low_bands, steps, flags)
        return flags

    def reading(self, channel: int) -> Reading:
        statistic, peak, _ = lane(self._state, channel).tolist()
        on = peak - self._settings.on_db
        return Reading(statistic, on, on - self._settings.hysteresis_db)

    def reset(self, channel: int) -> None:
        self._encoder.reset(channel)
        lane(self._state, channel)[:] = _START

    def rearrange(self, order: Array) -> None:
        self._encoder.rearrange(order)
        self._state = rearranged(self._state, order)


class ClassicStepSize(BankedDetector):
    """The patent's two-band step-size detector, `stepsize-classic`."""

    Settings = ClassicSettings  # type: ignore[assignment]
    delay_ms = 17.0
    tradeoff = ("on_db", (28.0, 32.0, 36.0, 40.0, 44.0, 48.0, 52.0))

    def bank(self, channels: int) -> DetectorBank:
        return _ClassicBank(self.settings, channels, 2)


class FiveBandStepSize(ClassicStepSize):
    """The patent's five-band step-size detector, `stepsize-5band`.

    Bands 3 and 4 weigh `high_weight` times bands 1 and 2, which make the peak. Band 5 is not used.
    """

    @dataclass(frozen=True)
    class Settings(ClassicSettings):
        on_db: float = 35.0

    delay_ms = 22.0

    def bank(self, channels: int) -> DetectorBank:
        return _ClassicBank(self.settings, channels, 5)
