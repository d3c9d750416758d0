"""Finds the speech in a recording that has no labels.

It stands in for labels, so it shares nothing with the detectors that are tested against it, and may look
ahead as far as it likes. Vowels are found by their harmonics, which most noise lacks. Speech is the vowels,
and the sound next to them that stands above the background. The constants were chosen on scenes mixed from
training audio, for the least noise in the speech and the least speech in the background.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vadmux.media.flags import runs_of, with_gaps_filled
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples

# Times are in hops of 10 ms, and frequencies in bins of 23 Hz.
_HOP, _WINDOW = 120, 512
# Up to 3.75 kHz, so that a telephone call is judged like any other recording.
_BINS, _BAND_BINS, _RUMBLE_BINS = 160, 12, 4
_HARMONIC_BINS = np.arange(3, 90)
_PITCHES_HZ = np.geomspace(70, 420, 96)
# The background is whatever lasts for 21 steps of 100 ms.
_FLOOR_STEP, _FLOOR_STEPS = 10, 21
# A long recording is measured a minute at a time, with enough on each side for the background.
_PIECE, _OVERLAP = 6000, 300

_LEAST_VOICING, _SHARE_OF_BEST_VOICING = 0.2, 0.39
_VOWEL_RANGE_DB, _VOWEL_RISE_DB, _SHORTEST_VOWEL = 17, 1.3, 3
_SPEECH_RANGE_DB, _REACH, _OVER_USUAL_RISE_DB = 27, 32, 0.3
_GAP_IN_WORD, _GAP_BETWEEN_WORDS = 14, 20


class _Measures(NamedTuple):
    """For each hop."""

    rise_db: Array  # above the background, as a mean over bands
    level_db: Array  # with the background taken away
    voicing: Array  # the depth of the harmonics at the best pitch


def find_speech(samples: Samples) -> Flags:
    """A flag for each whole frame of 12 kHz audio."""
    frames = len(samples) // FRAME_SAMPLES
    if not samples[: frames * FRAME_SAMPLES].any():
        return np.zeros(frames, np.bool_)
    peak, pieces = np.abs(samples).max(), []
    for first in range(0, -(-len(samples) // _HOP), _PIECE):
        lead = min(first, _OVERLAP)
        piece = samples[(first - lead) * _HOP : (first + _PIECE + _OVERLAP) * _HOP] / peak
        pieces.append(np.array(_measure(piece))[:, lead : lead + _PIECE])
    return _decide(_Measures(*np.hstack(pieces))).repeat(_HOP // FRAME_SAMPLES)[:frames]


def _around(values: Array, width: int, summary: Callable[..., Array]) -> Array:
    """The summary of the `width` rows centred on each row."""
    margins = [(width // 2, width // 2)] + [(0, 0)] * (values.ndim - 1)
    return summary(sliding_window_view(np.pad(values, margins, "reflect"), width, axis=0), axis=-1)


def _measure(samples: Samples) -> _Measures:
    windows = sliding_window_view(np.pad(samples, ((_WINDOW - _HOP) // 2, _WINDOW)), _WINDOW)
    windows = windows[: len(samples) : _HOP] * np.hanning(_WINDOW).astype(np.float32)
    power = np.abs(np.fft.rfft(windows)[:, :_BINS]) ** 2 + np.float32(1e-10)
    floor = _background(power)
    own = np.maximum(power - floor, 0)[:, _RUMBLE_BINS:].sum(axis=1)
    bands, floor_bands = (
        each[:, _RUMBLE_BINS:].reshape(len(power), -1, _BAND_BINS).sum(axis=2) for each in (power, floor)
    )
    # In digital silence the floor is nothing, and the faintest ripple would pass for harmonics.
    floor += 1e-6 * own.max() / _BINS + 1e-4 * power.max(axis=1, keepdims=True)
    return _Measures(
        _around(10 * np.log10(np.maximum(bands / floor_bands, 1)).mean(axis=1), 3, np.mean),
        10 * np.log10(own + 1e-10),
        _voicing(np.log1p(power / floor)),
    )


def _background(power: Array) -> Array:
    """The greatest of the local minima, which follows a swell or a step in the noise but not a word."""
    padded = np.pad(power, ((0, -len(power) % _FLOOR_STEP), (0, 0)), "edge")
    steps = _around(padded.reshape(-1, _FLOOR_STEP, _BINS).mean(axis=1), 3, np.mean)
    floor = _around(_around(steps, _FLOOR_STEPS, np.min), _FLOOR_STEPS, np.max)
    return _around(floor, 5, np.mean).repeat(_FLOOR_STEP, axis=0)[: len(power)]


def _voicing(log_spectra: Array) -> Array:
    """A cepstral peak that keeps nearly the same pitch for 50 ms."""
    ripple = (log_spectra - _around(log_spectra.T, 15, np.mean).T)[:, _HARMONIC_BINS]
    weights = np.linspace(1, 0.3, len(_HARMONIC_BINS))
    combs = np.cos(2 * np.pi * np.outer(_HARMONIC_BINS * SAMPLE_RATE / _WINDOW, 1 / _PITCHES_HZ))
    cepstra = ripple @ (combs * weights[:, None] / weights.sum()).astype(np.float32)
    return _around(_around(cepstra.T, 3, np.max).T, 5, np.mean).max(axis=1)


def _decide(measures: _Measures) -> Flags:
    rise_db, level_db, voicing = measures
    voiced = voicing > _LEAST_VOICING
    if not voiced.any():
        return voiced
    usual, best = np.percentile(voicing[voiced], [50, 90])
    talker_db = np.percentile(level_db[voicing >= usual], 75)
    # Voices in the background are fainter and more blurred than the talker's.
    vowels = voiced & (voicing > _SHARE_OF_BEST_VOICING * best) & (rise_db > _VOWEL_RISE_DB)
    vowels &= level_db > talker_db - _VOWEL_RANGE_DB
    vowels = _around(_around(vowels, _SHORTEST_VOWEL, np.all), _SHORTEST_VOWEL, np.any)
    near = _around(vowels, 2 * _REACH + 1, np.any)
    usual_rise_db = 1.0 if near.all() else np.median(rise_db[~near])
    audible = (rise_db > usual_rise_db + _OVER_USUAL_RISE_DB) & (level_db > talker_db - _SPEECH_RANGE_DB)
    speech = with_gaps_filled(vowels | (near & audible), _GAP_IN_WORD)
    for start, end in zip(*runs_of(speech), strict=True):
        speech[start:end] = vowels[start:end].any()
    return with_gaps_filled(speech, _GAP_BETWEEN_WORDS)
