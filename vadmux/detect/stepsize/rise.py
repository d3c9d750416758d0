"""The patent's statistic, measured from a noise floor in each band, and the settings that shape it.

The patent sets its thresholds below the peak level, so they take no account of the noise. Here each band's
smoothed log step has a floor: its minimum over the last few seconds. The rise is the weighted height of the
two bands above their floors. In a quiet room it is measured from a fixed distance below the talker's usual
level instead, which ignores breaths and echoes.
"""

import math
from dataclasses import dataclass

import numpy as np

from vadmux.detect.trained.levels import ABOVE_ALL, HOP_MS, follow, moving_minimum, starts_every
from vadmux.errors import require_range
from vadmux.jit import bank_kernel
from vadmux.lanes import fill, get, lane, load, maximum, minimum, new_state, put, rearranged, store, where
from vadmux.units import FRAME_MS, Array, Samples

# Levels are dB of step size. Beyond this a greater rise is no more like speech.
_HIGHEST_RISE_DB = 18.0
_FLOOR_RATE = 1 - math.exp(-HOP_MS / 54)
# The floor's window is kept in this many parts, and the oldest part drops out whole.
_PARTS = 8
# The talker's usual level moves at a limited speed, so a shout hardly shifts it.
_TALKER_RISE_DB, _TALKER_FALL_DB = 10 * HOP_MS / 1000, 4 * HOP_MS / 1000
_TALKER_LEAST_DB, _UNDER_TALKER_DB, _AUDIBLE_DB = 8.0, 14.1, 2.6

# A call's age in hops is counted only this far, since no rate depends on it after that.
_MOST_AGE_HOPS = 1000.0

_AGE, _PART_LEFT, _TALKER, _BANDS = range(4)
_LEVEL, _SLOW_LEVEL, _MINIMA = range(3)
_BAND_SIZE = _MINIMA + _PARTS


@dataclass(frozen=True)
class StepSizeSettings:
    """The settings of the `stepsize` detector."""

    time_constant_ms: float = 16.0
    high_weight: float = 0.5  # the high band's weight over the low band's
    on_db: float = 2.6
    hysteresis_db: float = 1.2
    quiet_room_extra_db: float = 8.5  # the most that a quiet room takes off the rise
    floor_window_ms: float = 4000.0
    lowest_floor_dbov: float = -100.0

    def __post_init__(self) -> None:
        require_range("time_constant_ms", self.time_constant_ms, FRAME_MS, 1000)
        for name in "high_weight", "on_db", "hysteresis_db", "quiet_room_extra_db":
            require_range(name, getattr(self, name), 0, 100)
        require_range("floor_window_ms", self.floor_window_ms, 500, 600_000)
        require_range("lowest_floor_dbov", self.lowest_floor_dbov, -100, 0)


@bank_kernel
def _measure(state: Samples, constants: Samples, part_hops: int, steps: Samples, rises: Samples) -> None:
    rate, high_share, most_extra, lowest_floor = constants[0], constants[1], constants[2], constants[3]
    for hop in range(len(rises)):
        for group in range(len(state)):
            age, starts = get(state, group, _AGE), starts_every(state, group, _PART_LEFT, part_hops)
            put(state, group, _AGE, minimum(age + 1.0, _MOST_AGE_HOPS))
            # In the first hop the steps are still climbing from the flushed state, so that hop is discarded.
            start_rate = 1.0 / maximum(age, 1.0)
            level = floor = fill(0.0)
            for band in range(2):
                first, share = _BANDS + band * _BAND_SIZE, high_share if band else 1 - high_share
                step = load(steps, 2 * hop + band, group)
                level += follow(state, group, first + _LEVEL, step, maximum(start_rate, rate)) * share
                least = follow(state, group, first + _SLOW_LEVEL, step, maximum(start_rate, _FLOOR_RATE))
                newest = first + _MINIMA
                put(state, group, newest, where(age == 1.0, ABOVE_ALL, get(state, group, newest)))
                least = moving_minimum(state, group, newest, _PARTS, least, starts)
                floor += maximum(least, lowest_floor) * share
            talker = maximum(get(state, group, _TALKER), floor + _TALKER_LEAST_DB)
            talker += where(
                level > floor + _AUDIBLE_DB, where(level > talker, _TALKER_RISE_DB, -_TALKER_FALL_DB), 0.0
            )
            talker = minimum(talker, floor + (_UNDER_TALKER_DB + most_extra))
            put(state, group, _TALKER, talker)
            store(
                rises,
                hop,
                group,
                minimum(level - maximum(floor, talker - _UNDER_TALKER_DB), _HIGHEST_RISE_DB),
            )


class StepRise:
    """Measures how far the step sizes have risen above their noise floors, for a bank of channels."""

    def __init__(self, settings: StepSizeSettings, channels: int) -> None:
        self._state = new_state(channels, _BANDS + 2 * _BAND_SIZE)
        self._state[:, _TALKER], self._state[:, _BANDS:] = -ABOVE_ALL, ABOVE_ALL
        rate = 1 - math.exp(-HOP_MS / settings.time_constant_ms)
        high_share = settings.high_weight / (1 + settings.high_weight)
        self._constants = np.array(
            [rate, high_share, settings.quiet_room_extra_db, settings.lowest_floor_dbov], np.float32
        )
        self._part_hops = round(settings.floor_window_ms / HOP_MS / _PARTS)
        self._start = lane(self._state, 0).copy()

    def process(self, steps_db: Samples) -> Samples:
        """Take each hop's mean step as [hop, band, channel]. Return the rise in dB as [hop, channel]."""
        rises = np.empty((len(steps_db), steps_db.shape[2]), np.float32)
        _measure(self._state, self._constants, self._part_hops, steps_db.reshape(-1, rises.shape[1]), rises)
        return rises

    def reset(self, channel: int) -> None:
        lane(self._state, channel)[:] = self._start

    def rearrange(self, order: Array) -> None:
        self._state = rearranged(self._state, order)
