"""What `robust` listens for: 25 cues from a short-time spectrum, none of which depends on the gain.

- In each of five bands: the power against the noise, which every bin tracks by minima-controlled averaging;
  against the band's own recent minimum, which follows noise that changes; and the same rise measured in
  the noise's usual spread, so that a faint breath counts in steady noise and not in a kitchen.
- The low and the high spectrum, and the noise, against the level of the talker's voiced sounds.
- How well a comb of harmonics fits, now and over the last few hops.
- An onset in the newest 8 ms, change in the spectrum, how restless the noise is, and how young the call is.

Ratios of power are natural logarithms. After any change here, fit the weights again (scripts/robust).
"""

import math

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.units import SAMPLE_RATE, Array, Samples

HOP_MS = 8
HOP = HOP_MS * SAMPLE_RATE // 1000
WINDOW = 512
_BINS = WINDOW // 2
_EDGES = (3, 16, 40, 88, 160, 240)  # 70, 375, 940, 2060, 3750 and 5625 Hz
_BANDS, _LOW_BANDS = len(_EDGES) - 1, 2
_FIRST_BIN, _LOW_BINS, _HARMONIC_BINS = _EDGES[0], _EDGES[_LOW_BANDS], _EDGES[3]
_PITCHES = 96

_ABOVE_NOISE, _ABOVE_RECENT, _SURPRISE = 0, _BANDS, 2 * _BANDS
_LASTING, _LOW_LEVEL, _HIGH_LEVEL, _NOISE_LEVEL, _ONSET = range(3 * _BANDS, 3 * _BANDS + 5)
_PITCH, _STEADY_PITCH, _CHANGE, _UNREST, YOUTH, CUES = range(_ONSET + 1, _ONSET + 7)

# The rows of the state that has a value for each bin, and the places of the rest.
_POWER, _ROOT, _SMOOTH, _NOISE, _THIS_MINIMUM, _PAST_MINIMUM = range(6)
_SNR, _RECENT_SNR, _MAGNITUDE, _MEAN_MAGNITUDE, _MOVEMENT, _ROWS = range(6, 12)
_AGE, _BLANK_HOPS, _TALKER_LEVEL, _RECENT_ENERGY, _RECENT_VOICING, _RISE = range(6)
_SPREAD = _RISE + _BANDS

# White noise at -80 dBov is added to every spectrum. Near-digital silence vanishes under it.
_FLOOR_POWER = np.float32(1e-8)
_SMOOTHING, _NOISE_RATE = np.float32(HOP_MS / 50), np.float32(HOP_MS / 700)
# A bin this far above its minimum may hold speech, and is left out of the noise.
_SPEECH_RATIO = np.float32(5.0)
# When this many bins do, the others hold weak speech too, and are learnt more slowly.
_BUSY_BINS, _BUSY_SLOWING = 8, np.float32(0.1)
# Minima are kept for 10 stretches of 256 ms, so a louder noise is learnt within 3 s.
_STRETCHES, _STRETCH_HOPS = 10, 32
_SETTLING_HOPS, _MOST_BLANK_HOPS, _YOUTH_HOPS = 6, 16, 1000 / HOP_MS
# The talker's level moves toward each voiced sound, and sinks by 0.3 dB a second besides.
_LEVEL_RISE, _LEVEL_FALL, _LEVEL_SINK = HOP_MS / 100, HOP_MS / 2000, HOP_MS / 15_000
_UNVOICED, _VOICED, _VOICING_FADE = 0.15, 0.4, HOP_MS / 400
_PITCH_MEMORY = np.float32(0.7)
_RISE_RATE, _SPREAD_RATE = HOP_MS / 32, HOP_MS / 2000
# About the spread of each band's level in steady Gaussian noise.
_STEADY_SPREAD = tuple(0.75 / np.sqrt(np.diff(_EDGES)))


def _window() -> Array:
    """Rises slowly and falls fast, so that its weight lies on the newest audio."""
    fall = WINDOW // 4
    window = np.concatenate((np.hanning(2 * (WINDOW - fall))[: WINDOW - fall], np.hanning(2 * fall)[fall:]))
    return (window / np.sqrt(np.mean(window**2))).astype(np.float32)


def _combs() -> Array:
    """A cosine with a crest on each harmonic of each pitch, as [bin, pitch]. A flat spectrum scores 0."""
    bins = np.arange(_HARMONIC_BINS)[:, None]
    periods = SAMPLE_RATE / np.geomspace(420, 65, _PITCHES)
    weight = (bins >= _FIRST_BIN) * np.cos(np.pi / 2 * bins / _HARMONIC_BINS)
    combs = np.cos(2 * np.pi * bins * periods / WINDOW) * weight
    combs -= weight * combs.sum(axis=0) / weight.sum()
    return (combs / weight.sum()).astype(np.float32)


_WINDOW, _COMBS = _window(), _combs()
# What a DC offset puts in each bin, as pairs of real and imaginary parts.
_DC_LEAK = np.fft.rfft(_WINDOW / _WINDOW.sum()).astype(np.complex64).view(np.float32)


class CueTracker:
    """Turns consecutive windows of one channel into cues."""

    def __init__(self) -> None:
        scalars = np.concatenate((np.zeros(_SPREAD), _STEADY_SPREAD))
        scalars[_TALKER_LEVEL] = -np.inf
        minima = np.full((_STRETCHES, _BINS), np.inf, np.float32)
        pitches = np.zeros((2, _PITCHES), np.float32)
        self._state = (np.zeros((_ROWS, _BINS), np.float32), minima, pitches, scalars)

    def process(self, windows: Samples) -> Array:
        """Take [hop, WINDOW] and return [hop, CUES]."""
        # With this norm NumPy keeps to single precision, which is twice as fast.
        spectra = np.fft.rfft(windows * _WINDOW, norm="ortho").view(np.float32)
        cues = np.empty((len(windows), CUES), np.float32)
        _track(spectra, windows[:, -HOP - 1 :].copy(), *self._state, cues)
        return cues


@bank_kernel
def _track(
    spectra: Array, newest: Array, bins: Array, minima: Array, pitches: Array, scalars: Array, cues: Array
) -> None:
    for hop in range(len(spectra)):
        age = _time_cues(newest[hop], scalars, cues[hop])
        _measure_power(spectra[hop], bins[_POWER])
        _track_noise(bins, minima, age)
        _pitch_cues(bins, pitches, cues[hop])
        _power_cues(bins, scalars, cues[hop])
        _surprise_cues(scalars, cues[hop])


@inline
def _smaller(a: np.float32, b: np.float32) -> np.float32:
    """Numba's own `min` and `max` check for NaN, which keeps a loop from using vector instructions."""
    return a if a < b else b


@inline
def _larger(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b


@inline
def _time_cues(newest: Array, scalars: Array, cues: Array) -> int:
    """Returns the age of the call in hops."""
    energy = np.float32(HOP) * _FLOOR_POWER
    for index in range(HOP):
        slope = newest[index + 1] - newest[index]
        energy += slope * slope
    age = int(scalars[_AGE])
    # Devices and files often open with a moment of zeros, which says nothing about the noise.
    is_blank = age == 0 and energy < 2 * HOP * _FLOOR_POWER and scalars[_BLANK_HOPS] < _MOST_BLANK_HOPS
    scalars[_BLANK_HOPS if is_blank else _AGE] += 1
    scalars[_RECENT_ENERGY] += _SMOOTHING * (energy - scalars[_RECENT_ENERGY])
    cues[_ONSET] = math.log(energy / scalars[_RECENT_ENERGY])
    cues[YOUTH] = max(1 - age / _YOUTH_HOPS, 0.0)
    return age


@inline
def _measure_power(spectrum: Array, power: Array) -> None:
    dc = spectrum[0]
    for k in range(_BINS):
        real = spectrum[2 * k] - dc * _DC_LEAK[2 * k]
        imaginary = spectrum[2 * k + 1] - dc * _DC_LEAK[2 * k + 1]
        power[k] = real * real + imaginary * imaginary + _FLOOR_POWER


@inline
def _track_noise(bins: Array, minima: Array, age: int) -> None:
    power, root, smooth, noise = bins[_POWER], bins[_ROOT], bins[_SMOOTH], bins[_NOISE]
    this_minimum, past_minimum = bins[_THIS_MINIMUM], bins[_PAST_MINIMUM]
    last_minimum = minima[(age // _STRETCH_HOPS - 1) % _STRETCHES]
    # A new call takes plain means until it has heard enough for the usual rates.
    plain_mean = np.float32(1 / max(age - 1, 1))
    smoothing, noise_rate = max(_SMOOTHING, plain_mean), max(_NOISE_RATE, plain_mean)
    for k in range(1, _EDGES[-1] + 1):
        nearby = (power[k - 1] + power[k] + power[k + 1]) * np.float32(1 / 3)
        # Smoothed as a fourth root, a loud vowel dies away in time to show the noise in a short pause.
        root[k] += smoothing * (np.sqrt(np.sqrt(nearby)) - root[k])
        smooth[k] = (root[k] * root[k]) * (root[k] * root[k])

    if age < _SETTLING_HOPS or age % _STRETCH_HOPS == 0:
        for k in range(_BINS):
            last_minimum[k] = past_minimum[k] = this_minimum[k] if age >= _SETTLING_HOPS else np.inf
            this_minimum[k] = smooth[k]
        for stretch in range(_STRETCHES):
            for k in range(_BINS):
                past_minimum[k] = _smaller(past_minimum[k], minima[stretch, k])
    for k in range(_BINS):
        this_minimum[k] = _smaller(this_minimum[k], smooth[k])
        bins[_RECENT_SNR, k] = power[k] / _smaller(this_minimum[k], last_minimum[k])

    busy_bins = 0
    for k in range(_FIRST_BIN, _HARMONIC_BINS):
        busy_bins += smooth[k] > _SPEECH_RATIO * _smaller(this_minimum[k], past_minimum[k])
    if busy_bins > _BUSY_BINS:
        noise_rate *= _BUSY_SLOWING
    for k in range(_BINS):
        minimum = _smaller(this_minimum[k], past_minimum[k])
        ceiling = _SPEECH_RATIO * minimum
        rate = noise_rate if smooth[k] < ceiling else np.float32(0)
        moved = noise[k] + rate * (power[k] - noise[k])
        noise[k] = _larger(_smaller(moved, ceiling), _larger(minimum, _FLOOR_POWER))
        bins[_SNR, k] = power[k] / noise[k]


@inline
def _pitch_cues(bins: Array, pitches: Array, cues: Array) -> None:
    magnitude, mean, movement = bins[_MAGNITUDE], bins[_MEAN_MAGNITUDE], bins[_MOVEMENT]
    scores, steady = pitches[0], pitches[1]
    for k in range(_HARMONIC_BINS):
        # The fourth root keeps one strong harmonic, or a lone tone, from outweighing the others.
        magnitude[k] = size = np.sqrt(np.sqrt(bins[_SNR, k] + np.float32(0.5)))
        movement[k] = abs(size - mean[k]) / (size + mean[k])
        mean[k] += _SMOOTHING * (size - mean[k])
    total = change = np.float32(0)
    for k in range(_FIRST_BIN, _HARMONIC_BINS):
        total += magnitude[k]
        change += movement[k]

    scores[:] = 0
    for k in range(0, _HARMONIC_BINS, 4):  # four bins a pass, to save loads and stores
        a, b, c, d = magnitude[k], magnitude[k + 1], magnitude[k + 2], magnitude[k + 3]
        combs = _COMBS[k : k + 4]
        for p in range(_PITCHES):
            scores[p] += a * combs[0, p] + b * combs[1, p] + c * combs[2, p] + d * combs[3, p]
    scale = np.float32(2 * _HARMONIC_BINS) / total
    for p in range(_PITCHES):
        scores[p] *= scale
        steady[p] = scores[p] + _PITCH_MEMORY * (steady[p] - scores[p]) + _FLOOR_POWER
    best = best_steady = np.float32(0)
    for p in range(_PITCHES):
        best, best_steady = _larger(best, scores[p]), _larger(best_steady, steady[p])
    cues[_PITCH], cues[_STEADY_PITCH], cues[_CHANGE] = best, best_steady, change / _HARMONIC_BINS


@inline
def _power_cues(bins: Array, scalars: Array, cues: Array) -> None:
    low = high = all_noise = lasting = np.float32(0)
    for band in range(_BANDS):
        above_noise = above_recent = power = np.float32(0)
        for k in range(np.uint32(_EDGES[band]), np.uint32(_EDGES[band + 1])):
            above_noise += bins[_SNR, k]
            above_recent += bins[_RECENT_SNR, k]
            power += bins[_POWER, k]
            all_noise += bins[_NOISE, k]
        width = np.float32(_EDGES[band + 1] - _EDGES[band])
        cues[_ABOVE_NOISE + band] = math.log(above_noise / width)
        cues[_ABOVE_RECENT + band] = math.log(above_recent / width)
        low, high = (low + power, high) if band < _LOW_BANDS else (low, high + power)
    for k in range(_FIRST_BIN, _LOW_BINS):
        ratio = bins[_SMOOTH, k] / bins[_NOISE, k]
        lasting += ratio * ratio
    cues[_LASTING] = math.log(lasting / (_LOW_BINS - _FIRST_BIN)) / 2

    voicing = min(max((cues[_STEADY_PITCH] - _UNVOICED) / (_VOICED - _UNVOICED), 0.0), 1.0)
    scalars[_RECENT_VOICING] = max(voicing, scalars[_RECENT_VOICING] - _VOICING_FADE)
    noise_level = math.log(all_noise)
    level = max(scalars[_TALKER_LEVEL] - _LEVEL_SINK, noise_level)
    step = math.log(low + high) - level
    scalars[_TALKER_LEVEL] = level = level + voicing * step * (_LEVEL_RISE if step > 0 else _LEVEL_FALL)
    cues[_LOW_LEVEL], cues[_HIGH_LEVEL] = math.log(low) - level, math.log(high) - level
    cues[_NOISE_LEVEL] = noise_level - level


@inline
def _surprise_cues(scalars: Array, cues: Array) -> None:
    """Each spread is learnt away from voiced sounds. The limits keep one bang from changing it much."""
    unrest = 0.0
    for band in range(_BANDS):
        spread, rise = scalars[_SPREAD + band], scalars[_RISE + band]
        rise += _RISE_RATE * (min(max(cues[_ABOVE_NOISE + band], -3 * spread), 8 * spread) - rise)
        scalars[_RISE + band] = rise + _FLOOR_POWER
        cues[_SURPRISE + band] = rise / spread
        if scalars[_RECENT_VOICING] < 0.1:
            size = min(max(1.5 * abs(rise), _STEADY_SPREAD[band] / 2), 3 * spread, 2.0)
            scalars[_SPREAD + band] += _SPREAD_RATE * (size - spread)
        unrest += spread / _STEADY_SPREAD[band]
    cues[_UNREST] = math.log(unrest / _BANDS)
