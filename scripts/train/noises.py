"""Random backgrounds of the kinds that a call meets. Each has unit power."""

import numpy as np
from scipy import signal

from scripts.train.shaping import (
    OCTAVES,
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
from scripts.train.sources import Sources
from vadmux.units import SAMPLE_RATE as RATE, Array


def steady(rng: Rng, length: int) -> Array:
    """White, room or oddly coloured noise."""
    slope, ripple = pick(rng, [(0, 0), (rng.uniform(-6, -2), 1), (rng.uniform(-9, 2), 5)])
    return hiss(rng, length, colour(rng, slope, ripple))


def hum(rng: Rng, length: int) -> Array:
    """Mains hum, or the buzz of a dimmer or a ground loop."""
    mains = pick(rng, [50, 60]) * rng.normal(1, 0.002)
    if rng.random() < 0.3:
        count = int(rng.integers(1, 14))
        weights = pick(rng, [timbre(rng, count, 2.5, 1), np.arange(1, count + 1) ** -rng.uniform(1, 2.5)])
        weights[0] = weights.max()
        return harmonics(rng, np.full(length, 2 * mains), weights, in_phase=rng.random() < 0.4)
    count = int(log_uniform(rng, 1, 60))
    weights = timbre(rng, count, 2) if rng.random() < 0.6 else np.arange(1, count + 1) ** -rng.uniform(0.3, 2)
    weights[1::2] *= pick(rng, [0, 0.3, 1, 1])
    return harmonics(rng, np.full(length, mains), weights, in_phase=rng.random() < 0.4)


def fan(rng: Rng, length: int) -> Array:
    """Rushing air, with the note of a motor or of blades that is at most a little louder."""
    hertz = log_uniform(rng, 25, 250) * (1 + wander(rng, length, 1) * pick(rng, [0, 0.003]))
    blades = harmonics(rng, hertz, timbre(rng, int(rng.integers(1, 10)), 2, 0.7)) * gain(rng.uniform(-15, 4))
    whine = harmonics(rng, np.full(length, log_uniform(rng, 300, 5000)), np.ones(1)) * gain(
        rng.uniform(-50, -10)
    )
    air = hiss(rng, length, colour(rng, rng.uniform(-9, -1), 3) + low_pass(log_uniform(rng, 500, 8000), 1))
    return unit_power(air + blades + whine)


def drifting(rng: Rng, noise: Array) -> Array:
    return unit_power(noise * gains(wander(rng, len(noise), log_uniform(rng, 0.3, 15)) * rng.uniform(0.5, 4)))


def _looped(rng: Rng, clips: list[Array], length: int) -> Array:
    """Stretches of a few clips, cross-faded."""
    track, at, overlap = np.zeros(length + RATE, np.float32), 0, RATE // 2
    fade = np.sin(np.linspace(0, np.pi / 2, overlap, dtype=np.float32))
    chosen = [pick(rng, clips) for _ in range(rng.integers(1, 3))]
    while at < len(track):
        clip = pick(rng, chosen)
        piece = clip[rng.integers(len(clip) // 2) :][:length][:: pick(rng, [1, 1, -1])].copy()
        piece[:overlap] *= fade
        piece[-overlap:] *= fade[::-1]
        add_at(track, at, piece)
        at += len(piece) - overlap
    return track[overlap : overlap + length]


def recorded(rng: Rng, sources: Sources, length: int) -> Array:
    clips = pick(rng, sources.beds if rng.random() < 0.9 else sources.events)
    loop = _looped(rng, clips, int(length * log_uniform(rng, 0.6, 1.5)))
    return unit_power(filtered(loop, colour(rng, rng.normal(0, 2), 4), length=length))


def babble(rng: Rng, sources: Sources, length: int) -> Array:
    """A crowd in a hall, with crockery."""
    source_length = int(length * rng.uniform(0.85, 1.2))
    crowd, spread_db = np.zeros(source_length, np.float32), rng.uniform(1, 5)
    for at in rng.integers(len(sources.chatter) - source_length, size=int(log_uniform(rng, 5, 40))):
        crowd += sources.chatter[at : at + source_length] * gain(rng.normal(0, spread_db))
    hall = room(rng, rng.uniform(0.3, 1.3), rng.uniform(-12, 3))
    crowd = unit_power(filtered(crowd, colour(rng, rng.normal(0, 1.5), 3), hall, length))
    if rng.random() < 0.7:
        crowd += events(rng, length, log_uniform(rng, 0.3, 5)) * gain(rng.uniform(-12, 6))
    return unit_power(crowd + steady(rng, length) * gain(rng.uniform(-25, -3)))


def traffic(rng: Rng, length: int) -> Array:
    """Rumble and tyre noise that swell apart, with engines that change speed."""
    total = np.zeros(length, np.float32)
    for slope in rng.uniform(-10, -4), rng.uniform(-6, 0):
        swell = gains(wander(rng, length, log_uniform(rng, 0.1, 1)) * rng.uniform(1, 6) + rng.normal(0, 4))
        total += hiss(rng, length, colour(rng, slope, 4)) * swell
    if rng.random() < 0.6:
        hertz = log_uniform(rng, 20, 110) * np.exp(wander(rng, length, 0.6) * rng.uniform(0, 0.2))
        engine = harmonics(rng, hertz, timbre(rng, int(rng.integers(3, 30)), 1.5, 0.5))
        total += engine * gains(wander(rng, length, 0.4) * 6 + rng.uniform(-18, -2))
    return unit_power(total)


def motor(rng: Rng, length: int) -> Array:
    """A drill, a horn or a siren."""
    hertz = log_uniform(rng, 90, 1500) * np.exp(
        wander(rng, length, log_uniform(rng, 0.3, 3)) * log_uniform(rng, 0.003, 0.2)
    )
    note = harmonics(rng, np.minimum(hertz, 5000), timbre(rng, int(log_uniform(rng, 2, 50)), 1.2))
    return unit_power(note + steady(rng, length) * gain(rng.uniform(-25, 0)))


def machine(rng: Rng, length: int) -> Array:
    """A beat of thumps over a rumble, as in a train."""
    beat = np.zeros(length, np.float32)
    period = samples_in(log_uniform(rng, 0.12, 2.5))
    for _ in range(rng.integers(1, 6)):
        thump, first = _knock(rng), rng.integers(period)
        for at in range(first, length, period):
            add_at(beat, at + int(rng.integers(period // 20)), thump * gain(rng.normal(0, 3)))
    return unit_power(unit_power(beat) * gain(rng.uniform(-10, 4)) + drifting(rng, steady(rng, length)))


def breath(rng: Rng, length: int) -> Array:
    """Air through an open mouth: strongest around the second formant."""
    peak = np.log2(log_uniform(rng, 900, 2200) / 500)
    return hiss(rng, length, colour(rng, 0, 4) - np.abs(OCTAVES - peak) * rng.uniform(2, 12))


def breathing(rng: Rng, length: int) -> Array:
    """Breath after breath on a headset's microphone, with its rumble."""
    air = breath(rng, length) + hiss(rng, length, colour(rng, -9, 3)) * gain(rng.uniform(-15, 15))
    swells, at = np.zeros(length, np.float32), int(rng.integers(2 * RATE))
    while at < length:
        swell = signal.windows.tukey(samples_in(rng.uniform(0.4, 1.6)), rng.uniform(0.3, 1))
        add_at(swells, at, swell * gain(rng.normal(0, 5)))
        at += len(swell) + samples_in(rng.uniform(0.3, 4))
    return unit_power(air * gains(wander(rng, length, 25) * rng.uniform(0, 3))) * swells


def fricative(rng: Rng, length: int) -> Array:
    """From a broad "f" to a sharp "s"."""
    return hiss(
        rng, length, colour(rng, 0, 3) + high_pass(log_uniform(rng, 900, 4500), pick(rng, [2, 4, 15]))
    )


def _decay(length: int, depth: float) -> Array:
    return np.exp(-np.linspace(0, depth, length, dtype=np.float32))


def _knock(rng: Rng) -> Array:
    length = samples_in(log_uniform(rng, 0.02, 0.6))
    attack = np.minimum(np.arange(length) / log_uniform(rng, 2, 200), 1)
    return hiss(rng, length, colour(rng, rng.uniform(-10, 3), 7)) * _decay(length, 6) * attack


def _click(rng: Rng) -> Array:
    length = samples_in(log_uniform(rng, 0.003, 0.04))
    return hiss(rng, length, colour(rng, rng.uniform(-4, 4), 5)) * _decay(length, 5) * 2


def _clink(rng: Rng) -> Array:
    time = np.arange(samples_in(log_uniform(rng, 0.05, 0.8))) / RATE
    hertz = np.exp(rng.uniform(np.log(700), np.log(5800), (rng.integers(2, 9), 1)))
    ring = rng.random(len(hertz)) @ np.sin(2 * np.pi * hertz * time) + white(rng, len(time)) * np.exp(
        -time * 150
    )
    return ring * _decay(len(time), 6)


def _squeak(rng: Rng) -> Array:
    length = samples_in(log_uniform(rng, 0.04, 0.5))
    hertz = log_uniform(rng, 900, 4500) * np.exp(0.1 * wander(rng, length, 15))
    return harmonics(rng, np.minimum(hertz, 5800), timbre(rng, 2)) * np.hanning(length)


def _swell(rng: Rng) -> Array:
    length = samples_in(log_uniform(rng, 0.3, 3))
    return hiss(rng, length, colour(rng, rng.uniform(-10, 2), 6)) * np.hanning(length)


def _rustle(rng: Rng) -> Array:
    length = samples_in(log_uniform(rng, 0.15, 1.5))
    crackle = gains(wander(rng, length, log_uniform(rng, 15, 150)) * 6 - 6)
    return hiss(rng, length, colour(rng, rng.uniform(-8, 3), 5)) * crackle * np.hanning(length)


def _puff(rng: Rng) -> Array:
    length = samples_in(rng.uniform(0.3, 1.2))
    return breath(rng, length) * signal.windows.tukey(length, 0.7) * 0.3


def events(rng: Rng, length: int, per_second: float) -> Array:
    """Sounds of two kinds, repeated at random times and levels. Each has about unit power while it lasts."""
    kinds = [_knock, _click, _clink, _squeak, _swell, _rustle, _puff]
    sounds = [pick(rng, kinds, [5, 3, 4, 1.5, 1.5, 2.5, 1.5]) for _ in range(2)]
    made = [make(rng).astype(np.float32) for make in sounds * 4]
    track = np.zeros(length, np.float32)
    for _ in range(1 + rng.poisson(length / RATE * per_second)):
        add_at(track, int(rng.integers(length)), pick(rng, made) * gain(rng.normal(0, 5)))
    if rng.random() < 0.5:
        impulse = room(rng, rng.uniform(0.15, 0.8), rng.uniform(-3, 12))
        track = signal.oaconvolve(track, impulse / np.linalg.norm(impulse))[:length]
    return track


def surroundings(rng: Rng, sources: Sources, length: int) -> Array:
    """Any noise that is not steady."""
    kind = pick(
        rng, ["recorded", "babble", "traffic", "machine", "clatter", "drift"], [28, 26, 13, 11, 15, 7]
    )
    if kind == "recorded":
        noise = recorded(rng, sources, length)
    elif kind == "babble":
        noise = babble(rng, sources, length)
    elif kind == "clatter":
        noise = unit_power(events(rng, length, log_uniform(rng, 0.5, 12))) + steady(rng, length) * gain(
            rng.uniform(-20, 0)
        )
    elif kind == "drift":
        noise = drifting(rng, steady(rng, length))
    else:
        noise = (traffic if kind == "traffic" else machine)(rng, length)
    if rng.random() < 0.2:
        noise = unit_power(noise) + recorded(rng, sources, length) * gain(rng.uniform(-15, 0))
    if rng.random() < 0.25:
        noise = unit_power(noise) + events(rng, length, log_uniform(rng, 0.2, 3)) * gain(rng.uniform(-8, 8))
    return unit_power(noise)
