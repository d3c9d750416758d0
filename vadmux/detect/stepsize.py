"""The default detector: the patent's step-size statistic, measured from a noise floor in each band.

The patent hangs its thresholds from the peak level, so they know nothing of the noise. Here each band's
smoothed log step has a floor: its minimum over the last few seconds, in which even unbroken speech dips
to the noise. The statistic is the weighted rise of the two bands above their floors.

In a quiet room the threshold climbs to sit a fixed way under the talker's usual level, above breaths and
echoes. That level moves at a limited speed, so a shout hardly shifts it.

At the start of a call the minimum so far may be speech. Until the level has held steady or fallen a long
way, the floor is assumed to be that of a very quiet room.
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
from vadmux.units import FRAME_MS, FRAME_RATE, FRAME_SAMPLES, Flags, Samples

# Levels are dB of step size. The step leaks, so it moves a little less than the signal does.
FLOOR_RATE = 1 - math.exp(-FRAME_MS / 54)
# The floor's window is kept in this many parts, and the oldest part drops out whole.
PARTS = 8
# The coder's steps need this long to climb from rest.
SETTLING_FRAMES = 4
# A level is steady while it stays this close to its mean. A steady sound after digital silence is the
# background, so it is learnt before the window has passed.
STEADY_DB, STEADY_FRAMES_TO_TRUST, STEADY_FRAMES_TO_RELEARN = 1.5, 150, 1000
DIGITAL_SILENCE_DB = -96.0
FALL_TO_TRUST_DB, FRAMES_TO_TRUST = 21.0, 1200
TALKER_RISE_DB, TALKER_FALL_DB = 10 / FRAME_RATE, 4 / FRAME_RATE
# The usual level is at least this far above the floor, and the threshold this far under that level.
TALKER_LEAST_DB, UNDER_TALKER_DB = 8.0, 11.5
_ABOVE_ALL = 1000.0

_STATISTIC, _THRESHOLD, _SPEECH, _TALKER, _TRUSTED, _STEADY_LEVEL, _STEADY_FRAMES, _LOUDEST, _BANDS = range(9)
# The variables of each band.
_LEVEL, _SLOW_LEVEL, _FLOOR, _PART_MINIMA = range(4)
_BAND_SIZE = _PART_MINIMA + PARTS
_RATE, _HIGH_SHARE, _ON, _HYSTERESIS, _MOST_EXTRA, _LOWEST_FLOOR = range(6)


@dataclass(frozen=True)
class StepSizeSettings:
    time_constant_ms: float = 16.0
    high_weight: float = 0.5  # the high band's weight over the low band's
    on_db: float = 2.6
    hysteresis_db: float = 1.2
    quiet_room_extra_db: float = 8.5  # the most that the threshold climbs above on_db
    floor_window_ms: float = 4000.0
    lowest_floor_dbov: float = -84.0

    def __post_init__(self) -> None:
        require_range("time_constant_ms", self.time_constant_ms, FRAME_MS, 1000)
        for name in "high_weight", "on_db", "hysteresis_db", "quiet_room_extra_db":
            require_range(name, getattr(self, name), 0, 100)
        require_range("floor_window_ms", self.floor_window_ms, 500, 600_000)
        require_range("lowest_floor_dbov", self.lowest_floor_dbov, -100, 0)


@inline
def _smooth(state: Samples, group: int, variable: int, value: Lanes, rate: float) -> Lanes:
    smoothed = get(state, group, variable) + (value - get(state, group, variable)) * rate
    put(state, group, variable, smoothed)
    return smoothed


@inline
def _track_floor(state: Samples, group: int, band: int, level: Lanes, age: int, part_frames: int) -> Lanes:
    part = band + _PART_MINIMA + age // part_frames % PARTS
    floor = get(state, group, band + _FLOOR)
    if age % part_frames == 0:
        put(state, group, part, _ABOVE_ALL)
        steady = get(state, group, _STEADY_FRAMES) >= STEADY_FRAMES_TO_RELEARN
        relearn = steady & (floor < DIGITAL_SILENCE_DB)
        floor = fill(_ABOVE_ALL)
        for other in range(band + _PART_MINIMA, band + _BAND_SIZE):
            put(state, group, other, where(relearn, level - STEADY_DB / 2, get(state, group, other)))
            floor = minimum(floor, get(state, group, other))
    put(state, group, part, minimum(get(state, group, part), level))
    put(state, group, band + _FLOOR, minimum(floor, level))
    return minimum(floor, level)


@inline
def _trusted(state: Samples, group: int, level: Lanes, age: int) -> Lanes:
    """Whether the call has shown some of its background yet."""
    mean, loudest = get(state, group, _STEADY_LEVEL), maximum(get(state, group, _LOUDEST), level)
    frames = where(
        maximum(level - mean, mean - level) < STEADY_DB, get(state, group, _STEADY_FRAMES) + 1.0, 0.0
    )
    shown = (frames >= STEADY_FRAMES_TO_TRUST) | (level < loudest - FALL_TO_TRUST_DB)
    put(state, group, _STEADY_LEVEL, mean + (level - mean) / (frames + 1.0))
    put(state, group, _STEADY_FRAMES, frames)
    put(state, group, _LOUDEST, loudest)
    put(
        state,
        group,
        _TRUSTED,
        where(shown, 1.0, maximum(get(state, group, _TRUSTED), age // FRAMES_TO_TRUST)),
    )
    return get(state, group, _TRUSTED) > 0.0


@inline
def _threshold(
    state: Samples, group: int, constants: Samples, level: Lanes, floor: Lanes, trusted: Lanes
) -> Lanes:
    on, talker = constants[_ON], maximum(get(state, group, _TALKER), floor + TALKER_LEAST_DB)
    talker += where(level > floor + on, where(level > talker, TALKER_RISE_DB, -TALKER_FALL_DB), 0.0)
    talker = minimum(talker, floor + (UNDER_TALKER_DB + on + constants[_MOST_EXTRA]))
    put(state, group, _TALKER, where(trusted, talker, -_ABOVE_ALL))
    return maximum(talker - floor - UNDER_TALKER_DB, on)


@bank_kernel
def _decide(
    state: Samples, constants: Samples, part_frames: int, first_age: int, steps: Samples, flags: Flags
) -> None:
    lowest_floor = constants[_LOWEST_FLOOR]
    for frame in range(len(flags)):
        age = max(first_age + frame - SETTLING_FRAMES, 0)
        # The first frames are averaged evenly, so that the levels have no starting value to forget.
        start_rate = 1 / (age + 1)
        # Averaged over only a few frames, a level is too rough to be a floor.
        settled = start_rate <= FLOOR_RATE
        for group in range(len(state)):
            level = slow_level = floor = fill(0.0)
            for index in range(2):
                band = _BANDS + index * _BAND_SIZE
                share = constants[_HIGH_SHARE] if index else 1 - constants[_HIGH_SHARE]
                total = fill(0.0)
                for row in range(frame * FRAME_SAMPLES + index, (frame + 1) * FRAME_SAMPLES, 2):
                    total += load(steps, row, group)
                step_db = total * (DB_PER_OCTAVE / (FRAME_SAMPLES // 2))
                level += (
                    _smooth(state, group, band + _LEVEL, step_db, max(constants[_RATE], start_rate)) * share
                )
                slow = _smooth(state, group, band + _SLOW_LEVEL, step_db, max(FLOOR_RATE, start_rate))
                slow_level += slow * share
                if settled:
                    floor += (
                        maximum(_track_floor(state, group, band, slow, age, part_frames), lowest_floor)
                        * share
                    )
            trusted = _trusted(state, group, slow_level, age) if settled else fill(0) > 0
            floor = where(trusted, floor, lowest_floor)
            threshold = _threshold(state, group, constants, level, floor, trusted)
            speech = level - floor > threshold - get(state, group, _SPEECH) * constants[_HYSTERESIS]
            put(state, group, _STATISTIC, level - floor)
            put(state, group, _THRESHOLD, threshold)
            put(state, group, _SPEECH, where(speech, 1.0, 0.0))
            store(flags, frame, group, speech)


class _StepSizeBank:
    def __init__(self, settings: StepSizeSettings, channels: int) -> None:
        self._hysteresis_db = settings.hysteresis_db
        self._encoder = Encoder(channels)
        self._state = new_state(channels, _BANDS + 2 * _BAND_SIZE)
        self._state[:, _TALKER] = self._state[:, _LOUDEST] = -_ABOVE_ALL
        for band in _BANDS, _BANDS + _BAND_SIZE:
            self._state[:, band + _FLOOR : band + _BAND_SIZE] = _ABOVE_ALL
        constants = {
            _RATE: 1 - math.exp(-FRAME_MS / settings.time_constant_ms),
            _HIGH_SHARE: settings.high_weight / (1 + settings.high_weight),
            _ON: settings.on_db,
            _HYSTERESIS: settings.hysteresis_db,
            _MOST_EXTRA: settings.quiet_room_extra_db,
            _LOWEST_FLOOR: settings.lowest_floor_dbov,
        }
        self._constants = np.array([constants[index] for index in sorted(constants)], np.float32)
        self._part_frames = round(settings.floor_window_ms / FRAME_MS / PARTS)
        self._age = 0

    def process(self, samples: Samples) -> Flags:
        steps = self._encoder.log_steps(samples)
        flags = np.empty((len(steps) // FRAME_SAMPLES, steps.shape[1]), np.bool_)
        _decide(self._state, self._constants, self._part_frames, self._age, steps, flags)
        self._age += len(flags)
        return flags

    def reading(self, channel: int) -> Reading:
        statistic, threshold, *_ = lane(self._state, channel)
        return Reading(statistic, threshold, threshold - self._hysteresis_db)


class StepSize(BankedDetector):
    Settings = StepSizeSettings  # type: ignore[assignment]
    delay_ms = 17.0
    hangover_ms = 110.0
    tradeoff = ("on_db", (2.0, 2.3, 2.6, 3.0, 4.0, 6.0, 9.0))

    def bank(self, channels: int) -> DetectorBank:
        return _StepSizeBank(self.settings, channels)
