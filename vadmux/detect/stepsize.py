"""The default detector: the patent's step-size statistic, measured from a noise floor in each band.

The patent hangs its thresholds from the peak level, so they know nothing of the noise. Here each band's
smoothed log step has a floor: its minimum over the last few seconds, in which even unbroken speech dips
to the noise. The statistic is the weighted rise of the two bands above their floors.

At the start of a call the minimum so far may be speech. Until the level has held steady, or has fallen a
long way, or the window has filled, the floor is assumed to be that of a quiet room.
"""

import math
from dataclasses import dataclass

import numpy as np

from vadmux.codec.subband import Encoder
from vadmux.detect.banked import BankedDetector
from vadmux.detect.base import DetectorBank, Reading
from vadmux.detect.stepsize_classic import DB_PER_OCTAVE
from vadmux.errors import require_range
from vadmux.jit import bank_kernel, inline
from vadmux.lanes import Lanes, fill, get, lane, load, maximum, minimum, new_state, put, store, where
from vadmux.units import FRAME_MS, FRAME_SAMPLES, Flags, Ints, Samples

# The window's minimum is kept in this many parts, and the oldest part drops out whole.
PARTS = 8
# The coder's steps need this long to climb from rest.
SETTLING_FRAMES = 4
_ABOVE_ALL = 100.0

_STATISTIC, _SPEECH, _UNTRUSTED, _STEADY_LEVEL, _STEADY_FRAMES, _LOUDEST, _BANDS = range(7)
# The variables of each band.
_LEVEL, _SLOW_LEVEL, _FLOOR, _PART_MINIMA = range(4)
_BAND_SIZE = _PART_MINIMA + PARTS


@dataclass(frozen=True)
class StepSizeSettings:
    """Levels are dB of step size, which moves less than the signal does because it leaks."""

    time_constant_ms: float = 16.0
    high_weight: float = 1.5
    on_db: float = 4.0
    hysteresis_db: float = 1.0
    floor_window_ms: float = 2400.0
    floor_time_constant_ms: float = 40.0
    lowest_floor_dbov: float = -75.0
    steady_ms: float = 300.0
    steady_db: float = 2.0
    fall_db: float = 20.0

    def __post_init__(self) -> None:
        for name in "time_constant_ms", "floor_time_constant_ms", "steady_ms":
            require_range(name, getattr(self, name), FRAME_MS, 10_000)
        for name in "high_weight", "on_db", "hysteresis_db", "steady_db", "fall_db":
            require_range(name, getattr(self, name), 0, 100)
        require_range("floor_window_ms", self.floor_window_ms, 100, 600_000)
        require_range("lowest_floor_dbov", self.lowest_floor_dbov, -120, 0)


@inline
def _smooth(state: Samples, group: int, variable: int, value: Lanes, rate: float) -> Lanes:
    smoothed = get(state, group, variable) + (value - get(state, group, variable)) * rate
    put(state, group, variable, smoothed)
    return smoothed


@inline
def _track_floor(state: Samples, group: int, band: int, level: Lanes, age: int, part_frames: int) -> Lanes:
    part = band + _PART_MINIMA + age // part_frames % PARTS
    if age % part_frames == 0:
        put(state, group, part, _ABOVE_ALL)
        put(state, group, band + _FLOOR, _ABOVE_ALL)
        for other in range(band + _PART_MINIMA, band + _BAND_SIZE):
            put(
                state,
                group,
                band + _FLOOR,
                minimum(get(state, group, band + _FLOOR), get(state, group, other)),
            )
    put(state, group, part, minimum(get(state, group, part), level))
    put(state, group, band + _FLOOR, minimum(get(state, group, band + _FLOOR), level))
    return get(state, group, band + _FLOOR)


@inline
def _untrusted(state: Samples, group: int, level: Lanes, constants: Samples) -> Lanes:
    """1 until the call has shown some of its background."""
    steady_frames, steady_db, fall_db = constants[6], constants[7], constants[8]
    anchor, loudest = get(state, group, _STEADY_LEVEL), maximum(get(state, group, _LOUDEST), level)
    steady = maximum(level - anchor, anchor - level) < steady_db
    frames = where(steady, get(state, group, _STEADY_FRAMES) + 1.0, 0.0)
    untrusted = where(
        (frames >= steady_frames) | (level < loudest - fall_db), 0.0, get(state, group, _UNTRUSTED)
    )
    put(state, group, _STEADY_LEVEL, where(steady, anchor + (level - anchor) / (frames + 1.0), level))
    put(state, group, _STEADY_FRAMES, frames)
    put(state, group, _LOUDEST, loudest)
    put(state, group, _UNTRUSTED, untrusted)
    return untrusted


@bank_kernel
def _decide(
    state: Samples, constants: Samples, part_frames: int, first_age: int, steps: Samples, flags: Ints
) -> None:
    rate, floor_rate, high_share, on, off, lowest_floor = constants[:6]
    for frame in range(len(flags)):
        age = first_age + frame - SETTLING_FRAMES
        # The first frames are averaged evenly, so that the levels have no starting value to forget.
        start_rate = np.float32(1 / max(age + 1, 1))
        for group in range(len(state)):
            level = floor = slow_level = fill(0.0)
            for index in range(2):
                band, share = _BANDS + index * _BAND_SIZE, high_share if index else np.float32(1) - high_share
                total = fill(0.0)
                for row in range(frame * FRAME_SAMPLES + index, (frame + 1) * FRAME_SAMPLES, 2):
                    total += load(steps, row, group)
                step_db = total * (DB_PER_OCTAVE / 12)
                level += _smooth(state, group, band + _LEVEL, step_db, max(rate, start_rate)) * share
                slow = _smooth(state, group, band + _SLOW_LEVEL, step_db, max(floor_rate, start_rate))
                slow_level += slow * share
                # A level averaged over a few frames only is too rough to be a floor.
                slow = slow if start_rate <= floor_rate else fill(_ABOVE_ALL)
                floor += (
                    maximum(_track_floor(state, group, band, slow, max(age, 0), part_frames), lowest_floor)
                    * share
                )
            if age < PARTS * part_frames:
                untrusted = _untrusted(state, group, slow_level, constants) if age >= 0 else fill(1.0)
                floor = where((untrusted > 0.0) | (floor > 0.0), lowest_floor, floor)
            statistic = level - floor
            speech = statistic > where(get(state, group, _SPEECH) > 0.0, off, on)
            put(state, group, _STATISTIC, statistic)
            put(state, group, _SPEECH, where(speech, 1.0, 0.0))
            store(flags, frame, group, where(speech, 1, 0))


class _StepSizeBank:
    def __init__(self, settings: StepSizeSettings, channels: int) -> None:
        self._encoder = Encoder(channels)
        self._state = new_state(channels, _BANDS + 2 * _BAND_SIZE)
        self._state[:, _BANDS:] = _ABOVE_ALL
        self._state[:, _UNTRUSTED], self._state[:, _LOUDEST] = 1, -2 * _ABOVE_ALL
        self._thresholds = settings.on_db, settings.on_db - settings.hysteresis_db
        constants = [
            1 - math.exp(-FRAME_MS / settings.time_constant_ms),
            1 - math.exp(-FRAME_MS / settings.floor_time_constant_ms),
            settings.high_weight / (1 + settings.high_weight),
            *self._thresholds,
            settings.lowest_floor_dbov,
            settings.steady_ms / FRAME_MS,
            settings.steady_db,
            settings.fall_db,
        ]
        self._constants = np.array(constants, np.float32)
        self._part_frames = round(settings.floor_window_ms / FRAME_MS / PARTS)
        self._age = 0

    def process(self, samples: Samples) -> Flags:
        steps = self._encoder.log_steps(samples)
        flags = np.empty((len(steps) // FRAME_SAMPLES, steps.shape[1]), np.int32)
        _decide(self._state, self._constants, self._part_frames, self._age, steps, flags)
        self._age += len(flags)
        return flags > 0

    def reading(self, channel: int) -> Reading:
        return Reading(lane(self._state, channel)[_STATISTIC], *self._thresholds)


class StepSize(BankedDetector):
    Settings = StepSizeSettings  # type: ignore[assignment]
    delay_ms = 17.0
    tradeoff = ("on_db", (2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0))

    def bank(self, channels: int) -> DetectorBank:
        return _StepSizeBank(self.settings, channels)
