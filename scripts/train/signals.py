"""Random sustained signals, all generated: tones, held voices, modems and music. Each has unit power."""

import numpy as np
from scipy import signal

from scripts.train.shaping import (
    HERTZ,
    Rng,
    add_at,
    colour,
    filtered,
    gain,
    gains,
    harmonics,
    high_pass,
    hiss,
    log_uniform,
    low_pass,
    pick,
    room,
    samples_in,
    timbre,
    unit_power,
    wander,
    white,
)
from vadmux.units import SAMPLE_RATE as RATE, Array

# Dial, ring, busy, test, fax calling and answer tones.
_LINE_TONES = (
    *((350, 440), (440, 480), (480, 620), (400, 450), (350, 450), (400, 425, 450), (425,), (400,), (440,)),
    *((1004,), (404,), (2804,), (1100,), (1300,), (2100,), (2225,), (1400, 2060, 2450, 2600)),
)
_DTMF_ROWS, _DTMF_COLUMNS = (697, 770, 852, 941), (1209, 1336, 1477, 1633)
# Mark, space and baud of Bell 202 and 103, V.21, V.23 and text telephones.
_FSK = (
    *((1200, 2200, 1200), (1270, 1070, 300), (2225, 2025, 300), (980, 1180, 300), (1650, 1850, 300)),
    *((1300, 2100, 1200), (1400, 1800, 45)),
)
# The first three formants of some vowels and of a hum.
_VOWELS = (
    *((730, 1090, 2440), (270, 2290, 3010), (300, 870, 2240), (530, 1840, 2480), (570, 840, 2410)),
    *((660, 1720, 2410), (490, 1350, 1690), (400, 750, 2400), (500, 1500, 2500), (280, 1100, 2300)),
)


def _sines(rng: Rng, length: int, hertz: tuple[float, ...]) -> Array:
    turns = np.arange(length) / RATE
    waves = (np.sin(2 * np.pi * (each * turns + rng.random())) * gain(rng.normal(0, 1.5)) for each in hertz)
    return unit_power(sum(waves, np.zeros(length)))


def _dtmf_digit(rng: Rng, length: int) -> Array:
    return _sines(rng, length, (pick(rng, _DTMF_ROWS), pick(rng, _DTMF_COLUMNS)))


def tone(rng: Rng, length: int) -> Array:
    any_tones = tuple(log_uniform(rng, 280, 3900) for _ in range(rng.integers(1, 3)))
    if rng.random() < 0.15:
        return _dtmf_digit(rng, length)
    sound = _sines(rng, length, pick(rng, [pick(rng, _LINE_TONES), any_tones]))
    if rng.random() < 0.2:
        sound *= 1 + rng.uniform(0.2, 1) * np.sin(2 * np.pi * rng.uniform(12, 35) * np.arange(length) / RATE)
    if rng.random() < 0.15:  # an answer tone's phase reversals
        sound *= np.arange(length) // samples_in(0.45) % 2 * 2 - 1
    return unit_power(sound)


def dtmf_digits(rng: Rng, length: int) -> Array:
    track = np.zeros(length, np.float32)
    on, off = samples_in(log_uniform(rng, 0.04, 0.4)), samples_in(rng.uniform(0.03, 0.12))
    for at in range(0, length, on + off):
        add_at(track, at, _dtmf_digit(rng, on))
    return unit_power(track)


def _melody(rng: Rng, length: int, hertz: float) -> Array:
    """A pitch that holds or steps, with or without vibrato and jitter."""
    semitones = np.zeros(length)
    if rng.random() < 0.45:
        note = samples_in(log_uniform(rng, 0.25, 3))
        steps = rng.integers(-4, 6, length // note + 1).repeat(note)[:length]
        semitones = signal.lfilter([1 / 300], [1, 1 / 300 - 1], steps)
    if rng.random() < 0.7:
        vibrato = np.sin(2 * np.pi * rng.uniform(4, 7) * np.arange(length) / RATE)
        semitones = (
            semitones + vibrato * log_uniform(rng, 0.03, 1) + wander(rng, length, 20) * rng.uniform(0, 0.15)
        )
    return hertz * 2 ** (semitones / 12)


def _swelling(rng: Rng, sound: Array) -> Array:
    return unit_power(
        sound * gains(wander(rng, len(sound), log_uniform(rng, 0.5, 6)) * pick(rng, [0, 0.5, 2]))
    )


def vowel(rng: Rng, length: int) -> Array:
    return _vowel_at(rng, length, pick(rng, [log_uniform(rng, 85, 260), log_uniform(rng, 100, 700)]))


def low_vowel(rng: Rng, length: int) -> Array:
    """At an engine's pitch, so that only its formants tell."""
    return _vowel_at(rng, length, log_uniform(rng, 80, 190))


def _vowel_at(rng: Rng, length: int, hertz: float) -> Array:
    voice = harmonics(
        rng, _melody(rng, length, hertz), np.arange(1, 70) ** -rng.uniform(0, 1.4), in_phase=True
    )
    voice += white(rng, length) * gain(rng.uniform(-70, -22))
    response, in_series = np.zeros(len(HERTZ), complex), rng.random() < 0.7
    response += in_series
    for formant in np.array([*pick(rng, _VOWELS), 3400]) * rng.uniform(0.9, 1.25):
        resonance = formant**2 / (formant**2 - HERTZ**2 + 1j * HERTZ * rng.uniform(50, 160))
        response = response * resonance if in_series else response + resonance * 1j * HERTZ / formant**2
    return _swelling(rng, filtered(voice, 20 * np.log10(np.abs(response) + 1e-9) + colour(rng, 0, 2)))


def whistle(rng: Rng, length: int) -> Array:
    note = harmonics(
        rng, _melody(rng, length, log_uniform(rng, 700, 3000)), np.array([1, rng.uniform(0, 0.1)])
    )
    return _swelling(rng, note + white(rng, length) * gain(rng.uniform(-60, -20)))


def fsk(rng: Rng, length: int) -> Array:
    mark, space, baud = pick(rng, _FSK, [4, 1, 1, 1, 1, 2, 1])
    bits = rng.random(length * baud // RATE + 1) < rng.uniform(0.4, 0.7)
    return harmonics(rng, np.where(bits, mark, space)[np.arange(length) * baud // RATE], np.ones(1))


def qam(rng: Rng, length: int) -> Array:
    """From V.22 to V.34: random symbols on a carrier, or the band of noise that they amount to."""
    carrier, baud = pick(
        rng,
        [(1200, 600), (2400, 600), (1800, 1600), (1700, 2400), (1800, 2400), (1850, 3000)],
        [1, 1, 1, 3, 5, 3],
    )
    steepness = pick(rng, [4, 6, 10, 30])
    band = high_pass(carrier - baud / 2, steepness) + low_pass(carrier + baud / 2, steepness)
    if rng.random() < 0.5:
        return hiss(rng, length, band + colour(rng, rng.normal(0, 0.5), 0.5))
    points = pick(rng, [2, 4, 8])
    symbols = rng.integers(points, size=(length * baud // RATE + 1, 2)) - (points - 1) / 2
    held = symbols.view(complex)[np.arange(length) * baud // RATE, 0]
    return unit_power(filtered((held * np.exp(2j * np.pi * carrier / RATE * np.arange(length))).real, band))


def _part(rng: Rng, track: Array, beat: int, scale: Array, lowest_hz: float, voices: int) -> None:
    """One instrument, plucked or bowed, playing `voices` notes at a time."""
    weights, depth = timbre(rng, int(log_uniform(rng, 2, 40)), 2.2, 0.5), pick(rng, [0.3, 2, 4, 6])
    step = int(beat * pick(rng, [0.5, 1, 1, 2, 4] if voices == 1 else [1, 2, 4, 8]))
    length = min(int(step * rng.uniform(0.8, 3)), 3 * RATE)
    attack = np.minimum(np.arange(length) / log_uniform(rng, 10, 1500 if depth < 1 else 150), 1)
    fading = np.exp(-np.linspace(0, depth, length))
    envelope = attack * fading * np.minimum(np.arange(length)[::-1] / 200, 1)
    wobble = 1 + pick(rng, [0, 0, 0.004, 0.012]) * np.sin(2 * np.pi * 5.5 * np.arange(length) / RATE)
    notes = []
    for hertz in lowest_hz * 2 ** (rng.choice(scale, 6, replace=False) / 12):
        bright = harmonics(rng, hertz * wobble * rng.normal(1, 0.002), weights) * fading
        notes.append(((bright + harmonics(rng, hertz * wobble, weights[:4])) * envelope).astype(np.float32))
    level, rests = gain(rng.normal(0, 4)) / voices**0.5, rng.uniform(0, 0.3)
    for at in range(0, len(track), step):
        for _ in range(voices * (at == 0 or rng.random() > rests)):
            add_at(track, at + int(rng.integers(150)), pick(rng, notes) * level * gain(rng.normal(0, 2)))


def _drums(rng: Rng, track: Array, beat: int) -> None:
    level = track.std() * gain(rng.uniform(-6, 9))
    for slope, seconds, share in (-12, 0.25, 1.5), (-2, 0.2, 0.7), (5, 0.08, 0.25):
        length = samples_in(seconds * rng.uniform(0.5, 2))
        hit = hiss(rng, length, colour(rng, slope, 4)) * np.exp(-np.linspace(0, 6, length)) * level * share
        pattern = rng.random(8) < rng.uniform(0.2, 0.9)
        for index, at in enumerate(range(0, len(track), beat // 2)):
            add_at(track, at, hit * pattern[index % 8] * 2)


def music(rng: Rng, length: int) -> Array:
    track, beat = np.zeros(length, np.float32), samples_in(rng.uniform(0.25, 0.8))
    scale = np.array([0, 2, 4, 5, 7, 9, 11, 12, 14, 16]) + rng.uniform(0, 12)
    parts = [(40, 1), (100, 3), (130, 2), (200, 1), (350, 1)]
    for index in rng.choice(len(parts), rng.integers(2, 5), replace=False):
        _part(rng, track, beat, scale, *parts[index])
    if rng.random() < 0.55:
        _drums(rng, track, beat)
    if rng.random() < 0.25:
        track = np.tanh(unit_power(track) * log_uniform(rng, 0.3, 3))
    hall = room(rng, rng.uniform(0.3, 2), rng.uniform(-5, 15))
    return _swelling(rng, filtered(track, colour(rng, rng.normal(0, 1.5), 3), hall))
