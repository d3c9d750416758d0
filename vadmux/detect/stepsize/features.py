"""The features that `stepsize` takes from a free-running ADPCM encoder, in each hop of 16 ms.

Each band has three levels: the step size, the signal and the prediction error. Each is measured against its
background, its recent mean and the talker's level. The other features are how the step moves within the hop,
and the predictor's reflection coefficients, alone and against those of the background. After any change here,
train again (scripts/train).
"""

import numpy as np

from vadmux.codec.adpcm import ERROR_ENERGY, MAX_ORDER, REFLECTIONS, SIGNAL_ENERGY, STATE_ROWS, STEP_SUM
from vadmux.codec.subband import ListeningEncoder
from vadmux.detect.trained.levels import (
    BACKGROUND,
    BLANK_POWER,
    DB_PER_LEVEL,
    HOP_SAMPLES,
    TRACK_SIZE,
    VARIABILITY,
    above_background,
    call_newness,
    compressed,
    count_heard,
    follow,
    level_of,
    magnitude,
    start_tracks,
    starts_stretch,
    talker_level,
)
from vadmux.jit import bank_kernel, inline
from vadmux.lanes import Lanes, fill, get, lane, load, maximum, new_state, put, rearranged, sqrt, store, where
from vadmux.units import Array, Samples

# The encoder reports its state four times in a hop, once for each stretch.
_STRETCHES = 4
_STRETCH_SAMPLES = HOP_SAMPLES // _STRETCHES
_BAND_SAMPLES = HOP_SAMPLES // 2
_HIGH_ORDER = 2
_COEFFICIENTS = MAX_ORDER + _HIGH_ORDER
_RECENT_RATE, _PREDICTOR_RATE, _MOVEMENT_RATE = 1 / 12, 1 / 50, 1 / 24

# Levels are numbered as 2 * quantity + band, for the step, the signal and the error.
_LEVELS = 6
_HEARD, _STRETCH_LEFT, _TALKER, _MOVEMENT, _NOW = range(5)
_RECENT = _NOW + _LEVELS
_LAST_PREDICTOR = _RECENT + _LEVELS
_USUAL_PREDICTOR = _LAST_PREDICTOR + _COEFFICIENTS
_TRACKS = _USUAL_PREDICTOR + _COEFFICIENTS

_BLANK, _CALL_NEWNESS, _TALKER_HEIGHT, _PREDICTOR_CHANGE, _PREDICTOR_MOVEMENT, _OF_LEVELS = range(6)
_ABOVE_BACKGROUND, _ABOVE_RECENT, _VARIABILITY, _UNDER_TALKER, _LEVEL_FEATURES = range(5)
_OF_BANDS = _OF_LEVELS + _LEVELS * _LEVEL_FEATURES
_ONSET, _STEP_SWING, _PREDICTION_GAIN, _BAND_FEATURES = range(4)
_OF_PREDICTOR = _OF_BANDS + 2 * _BAND_FEATURES
FEATURES = _OF_PREDICTOR + 2 * _COEFFICIENTS


@inline
def _stretch(coder: Samples, hop: int, stretch: int, row: int, band: int, group: int) -> Lanes:
    return load(coder, ((hop * _STRETCHES + stretch) * STATE_ROWS + row) * 2 + band, group)


@inline
def _total(coder: Samples, hop: int, row: int, band: int, group: int) -> Lanes:
    total = fill(0.0)
    for stretch in range(_STRETCHES):
        total += _stretch(coder, hop, stretch, row, band, group)
    return total


@inline
def _band_features(
    state: Samples, group: int, coder: Samples, hop: int, band: int, features: Samples
) -> Lanes:
    """Store the band's own features, keep its three levels in the state, and return its power."""
    steps = _total(coder, hop, STEP_SUM, band, group)
    power = _total(coder, hop, SIGNAL_ENERGY, band, group) * (1 / _BAND_SAMPLES)
    signal = level_of(power)
    error = level_of(_total(coder, hop, ERROR_ENERGY, band, group) * (1 / _BAND_SAMPLES))
    scale = 2 / _BAND_SAMPLES
    put(state, group, _NOW + band, steps * scale)
    put(state, group, _NOW + 2 + band, signal)
    put(state, group, _NOW + 4 + band, error)
    swing = newest = fill(0.0)
    for stretch in range(_STRETCHES):
        newest = (_stretch(coder, hop, stretch, STEP_SUM, band, group) * _STRETCHES - steps) * scale
        swing += magnitude(newest)
    row = hop * FEATURES + _OF_BANDS + band * _BAND_FEATURES
    store(features, row + _ONSET, group, compressed(newest))
    store(features, row + _STEP_SWING, group, sqrt(swing))
    store(features, row + _PREDICTION_GAIN, group, compressed(maximum(signal - error, -2.0)))
    return power


@inline
def _predictor_features(
    state: Samples, group: int, coder: Samples, hop: int, rate: Lanes, features: Samples
) -> None:
    change = fill(0.0)
    for index in range(_COEFFICIENTS):
        mean = _total(coder, hop, REFLECTIONS + index % MAX_ORDER, index // MAX_ORDER, group) * (
            1 / _STRETCHES
        )
        # Stretched near ±1, where a small change is a large change of spectrum.
        value = mean / sqrt(1.05 - mean * mean)
        change += magnitude(value - get(state, group, _LAST_PREDICTOR + index))
        put(state, group, _LAST_PREDICTOR + index, value)
        row = hop * FEATURES + _OF_PREDICTOR + 2 * index
        store(features, row, group, value)
        store(features, row + 1, group, value - follow(state, group, _USUAL_PREDICTOR + index, value, rate))
    change = sqrt(change)
    store(features, hop * FEATURES + _PREDICTOR_CHANGE, group, change)
    store(
        features,
        hop * FEATURES + _PREDICTOR_MOVEMENT,
        group,
        follow(state, group, _MOVEMENT, change, _MOVEMENT_RATE),
    )


@bank_kernel
def _listen(
    state: Samples, first_hop: int, coder: Samples, features: Samples, dbov: Samples, steps: Samples
) -> None:
    for hop in range(len(dbov)):
        for group in range(len(state)):
            power = fill(0.0)
            for band in range(2):
                power += _band_features(state, group, coder, hop, band, features)
                store(
                    steps,
                    2 * hop + band,
                    group,
                    get(state, group, _NOW + band) * DB_PER_LEVEL,
                )
            blank = power < BLANK_POWER
            heard = count_heard(state, group, _HEARD, blank)
            starts = starts_stretch(state, group, _STRETCH_LEFT)
            # The talker's level is the mean of the low band's signal and error levels, so that neither rumble
            # nor hiss counts for much.
            level = (get(state, group, _NOW + 2) + get(state, group, _NOW + 4)) * 0.5
            talker = talker_level(state, group, _TALKER, level, blank, heard)
            first_rate = 1.0 / maximum(heard, 1.0)
            recent_rate = where(blank, 0.0, maximum(first_rate, _RECENT_RATE))
            rises = fill(0.0)
            for index in range(_LEVELS):
                now, track = get(state, group, _NOW + index), _TRACKS + index * TRACK_SIZE
                rise = above_background(state, group, track, now, blank, heard, starts, first_hop + hop)
                recent = follow(state, group, _RECENT + index, now, recent_rate)
                row = hop * FEATURES + _OF_LEVELS + index * _LEVEL_FEATURES
                store(features, row + _ABOVE_BACKGROUND, group, where(blank, 0.0, compressed(rise)))
                store(features, row + _ABOVE_RECENT, group, where(blank, 0.0, compressed(now - recent)))
                store(features, row + _VARIABILITY, group, sqrt(get(state, group, track + VARIABILITY)))
                store(features, row + _UNDER_TALKER, group, where(blank, -24.0, maximum(now - talker, -24.0)))
                rises += rise
            usual_rate = where(blank | (rises > _LEVELS), 0.0, maximum(first_rate, _PREDICTOR_RATE))
            _predictor_features(state, group, coder, hop, usual_rate, features)
            background = get(state, group, _TRACKS + 4 * TRACK_SIZE + BACKGROUND)
            store(features, hop * FEATURES + _TALKER_HEIGHT, group, compressed(talker - background))
            store(features, hop * FEATURES + _BLANK, group, where(blank, 1.0, 0.0))
            store(features, hop * FEATURES + _CALL_NEWNESS, group, call_newness(heard))
            store(dbov, hop, group, level_of(power) * DB_PER_LEVEL)


class CoderFeatures:
    """Computes the features of `stepsize` for a bank of channels."""

    def __init__(self, channels: int) -> None:
        self._coder = ListeningEncoder(channels)
        self._state = new_state(channels, _TRACKS + _LEVELS * TRACK_SIZE)
        start_tracks(self._state, _TRACKS, _LEVELS)
        self._start = lane(self._state, 0).copy()
        self._hops = 0
        # The mean step in each hop of the last block, in dB of full scale, as [hop, band, channel].
        self.steps_db: Samples = np.zeros((0, 2, channels), np.float32)

    def process(self, samples: Samples) -> tuple[Samples, Samples]:
        """Take whole hops. Return [hop, FEATURES, channel], and the level in dBov as [hop, channel]."""
        hops, channels = len(samples) // HOP_SAMPLES, samples.shape[1]
        coder = self._coder.process(samples, _STRETCH_SAMPLES).reshape(-1, channels)
        features, dbov, steps = (np.empty((hops * rows, channels), np.float32) for rows in (FEATURES, 1, 2))
        _listen(self._state, self._hops, coder, features, dbov, steps)
        self._hops += hops
        self.steps_db = steps.reshape(hops, 2, channels)
        return features.reshape(hops, FEATURES, channels), dbov

    def reset(self, channel: int) -> None:
        self._coder.reset(channel)
        lane(self._state, channel)[:] = self._start

    def rearrange(self, order: Array) -> None:
        self._coder.rearrange(order)
        self._state = rearranged(self._state, order)
