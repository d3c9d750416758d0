"""The features that `robust` takes from a short-time spectrum, every 16 ms.

- In each of 24 bands, the level against the background and against the talker.
- The ripple of the spectrum about its own envelope: how deep it is, and how long its peaks stay in place.
  A voice glides, a note stays, and noise has no lasting peaks.
- How well a comb of harmonics fits the part of that ripple which is new, and at what pitch.
- An onset in the newest 4 ms, how much the background varies, and how recently the call began.

After any change here, train again (scripts/train).
"""

import numpy as np

from vadmux.detect.robust.spectrum import HISTORY_SIZE, WINDOW, measure_powers, take_hop
from vadmux.detect.trained.levels import (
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
from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.lanes import (
    WIDTH,
    Lanes,
    fill,
    get,
    lane,
    maximum,
    minimum,
    new_state,
    put,
    rearranged,
    sqrt,
    store,
    where,
)
from vadmux.units import SAMPLE_RATE, Array, Samples

# In bins of 23.4 Hz.
_EDGES = np.array(
    [2, 4, 7, 10, 13, 16, 20, 24, 29, 34, 40, 47, 55, 64, 74, 85, 98, 112, 128, 146, 164, 182, 204, 228, 250]
)
_BANDS, _ZONES = len(_EDGES) - 1, 4
_ZONE_BANDS = _BANDS // _ZONES
# The talker's level is taken from 230 to 3400 Hz.
_FIRST_TALKER_BAND, _LAST_TALKER_BAND = 3, 18

_REGION_EDGES = np.array([2, 28, 76, 146])
_REGIONS, _RIPPLE_BINS = len(_REGION_EDGES) - 1, int(_REGION_EDGES[-1])
# The envelope is the mean of this many bins to each side.
_REACH = 6
_NOTE_RATE, _LASTING_RATE = 1 / 6, 1 / 60
_COMB_BINS, _PITCHES, _PITCH_RANGES = 76, 64, 4
_PITCH_MEMORY = 0.6
_TINY = 1e-6

_HEARD, _STRETCH_LEFT, _TALKER, _LAST_PITCH, _SLOPE, _TRACKS = range(6)
_NOTE = _TRACKS + (_BANDS + 1) * TRACK_SIZE
_LASTING = _NOTE + _RIPPLE_BINS
_STEADY_PITCH = _LASTING + _RIPPLE_BINS
_STATE_SIZE = _STEADY_PITCH + _PITCHES + 1

_BLANK, _CALL_NEWNESS, _TALKER_HEIGHT, _RISE, _SLOPE_RISE, _ONSET = range(6)
_PITCH_FIT, _PITCH, _PITCH_CHANGE, _STEADY_FITS = range(6, 10)
_VARIABILITIES = _STEADY_FITS + _PITCH_RANGES
_RIPPLES = _VARIABILITIES + _ZONES
_DEPTH, _LIKE_NOTE, _NOTE_DEPTH, _LASTING_DEPTH, _RIPPLE_FEATURES = range(5)
_ABOVE_BACKGROUND = _RIPPLES + _REGIONS * _RIPPLE_FEATURES
_UNDER_TALKER = _ABOVE_BACKGROUND + _BANDS
FEATURES = _UNDER_TALKER + _BANDS


def _combs() -> Samples:
    """A cosine with a crest on each harmonic of each pitch, as [bin, pitch]."""
    bins = np.arange(_COMB_BINS)[:, None]
    periods = SAMPLE_RATE / np.geomspace(70, 420, _PITCHES)
    weight = (bins >= _REGION_EDGES[0]) * np.cos(np.pi / 2 * bins / _COMB_BINS)
    return (np.cos(2 * np.pi * bins * periods / WINDOW) * weight / weight.sum()).round(6).astype(np.float32)


_COMBS = _combs()


@inline
def _band_power(work: Samples, band: int) -> Lanes:
    power = fill(0.0)
    for index in range(_EDGES[band], _EDGES[band + 1]):
        power += get(work, 0, 2 * index)
    return power


@inline
def _level_features(
    state: Samples,
    group: int,
    work: Samples,
    blank: Lanes,
    heard: Lanes,
    hop: int,
    features: Samples,
    row: int,
) -> None:
    power = fill(0.0)
    for band in range(_FIRST_TALKER_BAND, _LAST_TALKER_BAND + 1):
        power += _band_power(work, band)
    level, starts = level_of(power), starts_stretch(state, group, _STRETCH_LEFT)
    talker = talker_level(state, group, _TALKER, level, blank, heard)
    rise = above_background(state, group, _TRACKS + _BANDS * TRACK_SIZE, level, blank, heard, starts, hop)
    store(features, row + _RISE, group, where(blank, 0.0, compressed(rise)))
    store(features, row + _TALKER_HEIGHT, group, compressed(talker - level + rise))
    # A band that the line does not pass holds only leakage and rounding noise. This floor hides them.
    least_power = power * 1e-7
    for zone in range(_ZONES):
        variability = fill(0.0)
        for band in range(zone * _ZONE_BANDS, (zone + 1) * _ZONE_BANDS):
            level, track = level_of(_band_power(work, band) + least_power), _TRACKS + band * TRACK_SIZE
            rise = above_background(state, group, track, level, blank, heard, starts, hop)
            store(features, row + _ABOVE_BACKGROUND + band, group, where(blank, 0.0, compressed(rise)))
            store(
                features,
                row + _UNDER_TALKER + band,
                group,
                where(blank, -24.0, maximum(level - talker, -24.0)),
            )
            variability += get(state, group, track + VARIABILITY)
        store(features, row + _VARIABILITIES + zone, group, sqrt(variability))


@inline
def _ripple_features(
    state: Samples, group: int, work: Samples, blank: Lanes, features: Samples, row: int
) -> None:
    """Leaves the new part of bin k's ripple in variable 2k of `work`."""
    # The fourth root keeps one strong harmonic from outweighing the others.
    for index in range(1, _RIPPLE_BINS + _REACH + 1):
        put(work, 0, 2 * index + 1, sqrt(sqrt(get(work, 0, 2 * index))))
    nearby = fill(0.0)
    for index in range(_REGION_EDGES[0] - _REACH - 1, _REGION_EDGES[0] + _REACH):
        nearby += get(work, 0, 2 * max(index, 1) + 1)
    for region in range(_REGIONS):
        depth = like_note = note_depth = lasting_depth = fill(0.0)
        for index in range(_REGION_EDGES[region], _REGION_EDGES[region + 1]):
            nearby += get(work, 0, 2 * (index + _REACH) + 1) - get(
                work, 0, 2 * max(index - _REACH - 1, 1) + 1
            )
            ripple = get(work, 0, 2 * index + 1) * (2 * _REACH + 1) / maximum(nearby, _TINY) - 1.0
            ripple = where(blank, 0.0, minimum(ripple, 3.0))
            like_note += ripple * get(state, group, _NOTE + index)
            note = follow(state, group, _NOTE + index, ripple, _NOTE_RATE)
            lasting = follow(state, group, _LASTING + index, ripple, _LASTING_RATE)
            depth, note_depth = depth + ripple * ripple, note_depth + note * note
            lasting_depth += lasting * lasting
            put(work, 0, 2 * index, ripple - lasting)
        first, width = (
            row + _RIPPLES + region * _RIPPLE_FEATURES,
            _REGION_EDGES[region + 1] - _REGION_EDGES[region],
        )
        store(features, first + _DEPTH, group, sqrt(depth / width))
        store(features, first + _LIKE_NOTE, group, like_note / (depth + note_depth + _TINY))
        store(features, first + _NOTE_DEPTH, group, sqrt(note_depth / width))
        store(features, first + _LASTING_DEPTH, group, sqrt(lasting_depth / width))


@inline
def _pitch_features(state: Samples, group: int, work: Samples, features: Samples, row: int) -> None:
    for pitch in range(0, _PITCHES, 4):  # four at a time, so that the sums overlap
        a = b = c = d = fill(0.0)
        for index in range(_REGION_EDGES[0], _COMB_BINS):
            ripple = get(work, 0, 2 * index)
            a, b = a + ripple * _COMBS[index, pitch], b + ripple * _COMBS[index, pitch + 1]
            c, d = c + ripple * _COMBS[index, pitch + 2], d + ripple * _COMBS[index, pitch + 3]
        for offset, fit in enumerate((a, b, c, d)):
            put(work, 0, 2 * (pitch + offset) + 1, fit)
    best = best_pitch = lower = fill(0.0)
    for pitch_range in range(_PITCH_RANGES):
        best_steady = fill(0.0)
        for pitch in range(
            pitch_range * _PITCHES // _PITCH_RANGES, (pitch_range + 1) * _PITCHES // _PITCH_RANGES
        ):
            fit, same = get(work, 0, 2 * pitch + 1), get(state, group, _STEADY_PITCH + pitch)
            # A voice may have glided here from the pitch to either side.
            before = maximum(maximum(lower, same), get(state, group, _STEADY_PITCH + pitch + 1))
            steady, lower = fit + (before - fit) * _PITCH_MEMORY + _TINY, same
            put(state, group, _STEADY_PITCH + pitch, steady)
            best_steady = maximum(best_steady, steady)
            best, best_pitch = maximum(best, fit), where(fit > best, pitch / _PITCHES, best_pitch)
        store(features, row + _STEADY_FITS + pitch_range, group, best_steady)
    change = magnitude(best_pitch - get(state, group, _LAST_PITCH))
    put(state, group, _LAST_PITCH, best_pitch)
    store(features, row + _PITCH_FIT, group, best)
    store(features, row + _PITCH, group, best_pitch)
    store(features, row + _PITCH_CHANGE, group, minimum(change, 4 / _PITCHES))


@bank_kernel
def _listen(
    state: Samples,
    history: Samples,
    work: Samples,
    first_hop: int,
    samples: Samples,
    features: Samples,
    dbov: Samples,
) -> None:
    for group in range(len(state)):
        for hop in range(len(dbov)):
            age, row = first_hop + hop, hop * FEATURES
            power, slopes, newest_slopes = take_hop(history, group, samples, hop * HOP_SAMPLES, age)
            blank, slope = power < BLANK_POWER, level_of(slopes)
            heard = count_heard(state, group, _HEARD, blank)
            measure_powers(history, group, age, work)
            _level_features(state, group, work, blank, heard, age, features, row)
            _ripple_features(state, group, work, blank, features, row)
            _pitch_features(state, group, work, features, row)
            recent = follow(state, group, _SLOPE, slope, where(blank, 0.0, where(heard <= 1.0, 1.0, 0.25)))
            store(features, row + _SLOPE_RISE, group, where(blank, 0.0, compressed(slope - recent)))
            store(features, row + _ONSET, group, compressed(level_of(newest_slopes) - slope))
            store(features, row + _BLANK, group, where(blank, 1.0, 0.0))
            store(features, row + _CALL_NEWNESS, group, call_newness(heard))
            store(dbov, hop, group, level_of(power) * DB_PER_LEVEL)


class SpectralFeatures:
    """Computes the features of `robust` for a bank of channels."""

    def __init__(self, channels: int) -> None:
        self._state = new_state(channels, _STATE_SIZE)
        start_tracks(self._state, _TRACKS, _BANDS + 1)
        self._start = lane(self._state, 0).copy()
        self._history, self._work = new_state(channels, HISTORY_SIZE), new_state(WIDTH, WINDOW)
        self._hops = 0

    def process(self, samples: Samples) -> tuple[Samples, Samples]:
        """Take whole hops. Return [hop, FEATURES, channel], and the level in dBov as [hop, channel]."""
        hops, channels = len(samples) // HOP_SAMPLES, samples.shape[1]
        features, dbov = (np.empty((hops * rows, channels), np.float32) for rows in (FEATURES, 1))
        _listen(
            self._state,
            self._history,
            self._work,
            self._hops,
            kernel_input(samples, np.float32),
            features,
            dbov,
        )
        self._hops += hops
        return features.reshape(hops, FEATURES, channels), dbov

    def reset(self, channel: int) -> None:
        lane(self._history, channel)[:] = 0
        lane(self._state, channel)[:] = self._start

    def rearrange(self, order: Array) -> None:
        self._state, self._history = rearranged(self._state, order), rearranged(self._history, order)
