"""Random backgrounds of the kinds that a call meets, all generated."""

import numpy as np
from scipy import fft

from vadmux.units import SAMPLE_RATE as RATE


def unit_power(sound):
    return sound / (np.sqrt(np.mean(np.square(sound))) + 1e-12)


def gain(db):
    return 10 ** (db / 20)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def coloured(rng, sound, db_per_octave, ripple_db):
    """Filter by a slope and a random ripple, like an unknown room and microphone."""
    size = fft.next_fast_len(len(sound), real=True)
    octaves = np.log2(np.maximum(np.fft.rfftfreq(size, 1 / RATE), 50) / 500)
    knots = np.linspace(octaves[0], octaves[-1], rng.choice([5, 9, 20]))
    db = db_per_octave * octaves + np.interp(octaves, knots, rng.normal(0, ripple_db, len(knots)))
    return fft.irfft(fft.rfft(sound, size) * gain(db).astype(np.float32), size)[: len(sound)]


def hiss(rng, length, db_per_octave, ripple_db):
    return unit_power(coloured(rng, rng.standard_normal(length, np.float32), db_per_octave, ripple_db))


def wander(rng, length, changes_a_second):
    """A random curve of about unit size."""
    knots = rng.normal(size=int(length / RATE * changes_a_second) + 2)
    return np.interp(np.linspace(0, len(knots) - 1, length), np.arange(len(knots)), knots)


def harmonics(rng, hertz, most):
    phase = 2 * np.pi * np.cumsum(hertz) / RATE
    count = int(np.clip(5500 / hertz.max(), 1, most))
    weights = gain(rng.normal(0, 6, count)) / np.arange(1, count + 1) ** rng.uniform(0, 1.5)
    angles = np.linspace(0, 2 * np.pi, 2048, endpoint=False)
    cycle = weights @ np.sin(np.arange(1, count + 1)[:, None] * angles + rng.uniform(0, 7, (count, 1)))
    return unit_power(cycle[(phase * len(angles) / (2 * np.pi)).astype(int) % len(angles)])


def steady(rng, length):
    """White, room or oddly coloured noise; sometimes with a hum."""
    slope, ripple = [(0, 0), (-5, 0), (rng.uniform(-8, 2), 5)][rng.choice(3, p=[0.3, 0.25, 0.45])]
    noise = hiss(rng, length, slope, ripple)
    if rng.random() < 0.15:
        hertz = np.full(length, rng.choice([50, 60, 100, 120, log_uniform(rng, 80, 2000)]))
        noise = noise + harmonics(rng, hertz, rng.integers(1, 30)) * gain(rng.uniform(-15, 30))
    return unit_power(noise)


def drifting(rng, noise):
    return noise * gain(wander(rng, len(noise), log_uniform(rng, 0.3, 15)) * rng.uniform(1, 4))


def breath(rng, length):
    """Air through an open mouth: strongest around the second formant."""
    octaves = np.log2(np.maximum(np.fft.rfftfreq(length, 1 / RATE), 50) / log_uniform(rng, 900, 2200))
    shape = gain(-np.abs(octaves) * rng.uniform(5, 12))
    return unit_power(fft.irfft(fft.rfft(hiss(rng, length, 0, 4)) * shape, length))


def fricative(rng, length):
    """From a broad "f" to a sharp "s"."""
    hertz = np.fft.rfftfreq(length, 1 / RATE)
    shape = 1 / np.sqrt(1 + (log_uniform(rng, 800, 4500) / np.maximum(hertz, 1)) ** rng.choice([4, 8, 30]))
    return unit_power(fft.irfft(fft.rfft(hiss(rng, length, 0, 3)) * shape, length))


def _knock(rng):
    length = int(log_uniform(rng, 0.02, 0.5) * RATE)
    return hiss(rng, length, rng.uniform(-8, 4), 7) * np.exp(-np.linspace(0, 6, length))


def _clink(rng):
    time = np.arange(int(log_uniform(rng, 0.05, 0.8) * RATE)) / RATE
    partials = (np.sin(2 * np.pi * log_uniform(rng, 600, 5800) * time) for _ in range(rng.integers(1, 7)))
    ring = sum(partial * rng.random() for partial in partials) + rng.normal(size=len(time)) * np.exp(
        -time * 150
    )
    return ring * np.exp(-6 * time / time[-1])


def _chirp(rng):
    length = int(log_uniform(rng, 0.04, 0.6) * RATE)
    hertz = log_uniform(rng, 900, 4500) * np.exp(0.12 * wander(rng, length, 15))
    return harmonics(rng, np.minimum(hertz, 5800), 2) * np.hanning(length)


def _note(rng):
    length = int(log_uniform(rng, 0.2, 2) * RATE)
    note = harmonics(rng, np.full(length, log_uniform(rng, 60, 1200)), rng.integers(1, 12))
    return note * np.exp(-np.linspace(0, rng.uniform(1, 5), length))


def _swell(rng):
    length = int(log_uniform(rng, 0.3, 3) * RATE)
    return hiss(rng, length, rng.uniform(-8, 2), 7) * np.hanning(length)


def events(rng, length, per_second):
    """A few sounds of one kind, each repeated at random times and levels."""
    make = rng.choice([_knock, _clink, _chirp, _note, _swell], p=[0.35, 0.25, 0.15, 0.13, 0.12])
    sounds = [make(rng) for _ in range(6)]
    track = np.zeros(length)
    for _ in range(1 + rng.poisson(length / RATE * per_second)):
        at = rng.integers(length)
        sound = sounds[rng.integers(len(sounds))][: length - at]
        track[at : at + len(sound)] += sound * gain(rng.normal(0, 5))
    return track
