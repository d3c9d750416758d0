"""Random filters, rooms and curves, from which every training sound is built."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import fft

from vadmux.units import SAMPLE_RATE as RATE, Array

Rng: TypeAlias = np.random.Generator
Choice = TypeVar("Choice")


def pick(rng: Rng, choices: Sequence[Choice], odds: Sequence[float] | None = None) -> Choice:
    return choices[rng.choice(len(choices), p=None if odds is None else np.divide(odds, sum(odds)))]


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gain(db: float) -> float:
    return float(10 ** (db / 20))


def gains(db: Array) -> Array:
    return np.exp(db.astype(np.float32) * np.float32(np.log(10) / 20))


def unit_power(sound: Array) -> Array:
    sound = sound.astype(np.float32, copy=False)
    return sound / np.float32(np.sqrt(np.mean(np.square(sound))) + 1e-12)


def samples_in(seconds: float) -> int:
    return int(seconds * RATE)


def white(rng: Rng, length: int) -> Array:
    return rng.standard_normal(length, np.float32)


def stretched(curve: Array, length: int) -> Array:
    return np.interp(np.linspace(0, len(curve) - 1, length), np.arange(len(curve)), curve).astype(np.float32)


def wander(rng: Rng, length: int, changes_a_second: float) -> Array:
    """A random curve of about unit size."""
    return stretched(rng.normal(size=int(length / RATE * changes_a_second) + 2), length)


def add_at(track: Array, at: int, sound: Array) -> None:
    part = track[at : at + len(sound)]
    part += sound[: len(part)]


# A response is a gain in dB at each of these.
HERTZ = np.linspace(0, RATE / 2, 1025)
OCTAVES = np.log2(np.maximum(HERTZ, 20) / 500)


def colour(rng: Rng, db_per_octave: float, ripple_db: float) -> Array:
    """A slope and a random ripple, like an unknown room and microphone."""
    knots = np.linspace(OCTAVES[0], OCTAVES[-1], pick(rng, [5, 9, 20]))
    corner = rng.uniform(-4.5, -1.5)
    return db_per_octave * np.maximum(OCTAVES, corner) + np.interp(
        OCTAVES, knots, rng.normal(0, ripple_db, len(knots))
    )


def low_pass(hertz: float, order: float) -> Array:
    return -10 * np.log10(1 + np.minimum(HERTZ / hertz, 10 ** (6 / order)) ** (2 * order))


def high_pass(hertz: float, order: float) -> Array:
    return -10 * np.log10(1 + np.minimum(hertz / np.maximum(HERTZ, 1), 10 ** (6 / order)) ** (2 * order))


def room(rng: Rng, decay_s: float, direct_db: float) -> Array:
    """An impulse response whose direct sound is `direct_db` above its echoes."""
    length = samples_in(decay_s)
    echoes = white(rng, length) * np.geomspace(1, 1e-3, length)
    echoes[: rng.integers(10, 120)] = 0
    echoes = echoes / np.linalg.norm(echoes) * gain(-direct_db)
    echoes[0] = 1
    return echoes.astype(np.float32)


def filtered(
    sound: Array, response_db: Array, impulse: Array | None = None, length: int | None = None
) -> Array:
    """The filter is causal, so no onset spreads backwards. A new `length` changes the speed as well."""
    size = fft.next_fast_len(len(sound), real=True)
    new_size = size if length is None else length
    cepstrum = fft.irfft(np.maximum(response_db - response_db.max(), -100) * (np.log(10) / 20))
    cepstrum[1:1024] *= 2
    cepstrum[1025:] = 0
    taps = fft.irfft(np.exp(fft.rfft(cepstrum))).astype(np.float32)
    if impulse is not None:
        both = fft.next_fast_len(len(impulse) + len(taps), real=True)
        taps = fft.irfft(fft.rfft(taps, both) * fft.rfft(impulse, both), both)
    spectrum = fft.rfft(sound.astype(np.float32, copy=False), size) * fft.rfft(taps, size)
    return fft.irfft(spectrum, new_size)[: length or len(sound)]


def hiss(rng: Rng, length: int, response_db: Array) -> Array:
    size = fft.next_fast_len(length, real=True)
    spectrum = white(rng, 2 * (size // 2 + 1)).view(np.complex64)
    return unit_power(fft.irfft(spectrum * stretched(gains(response_db), len(spectrum)), size)[:length])


def harmonics(rng: Rng, hertz: Array, weights: Array, in_phase: bool = False) -> Array:
    """A periodic sound that follows a pitch. Harmonics beyond the band are left out."""
    table_size = 4096
    weights = weights[: max(int(5800 / hertz.max()), 1)]
    phases = 0 if in_phase else rng.random(len(weights))
    cycle = unit_power(fft.irfft(np.r_[0, weights * np.exp(2j * np.pi * phases)], table_size))
    positions = np.cumsum(hertz, dtype=float) * (table_size / RATE)
    whole = positions.astype(np.int64)
    before, after = cycle[whole % table_size], cycle[(whole + 1) % table_size]
    return before + (after - before) * (positions - whole).astype(np.float32)


def timbre(rng: Rng, count: int, most_slope: float = 1.5, least_slope: float = 0) -> Array:
    return gains(rng.normal(0, 6, count)) / np.arange(1, count + 1) ** rng.uniform(least_slope, most_slope)
