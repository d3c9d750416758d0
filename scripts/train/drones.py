"""Training scenes with a drone, such as an engine or loud hum, and with signals that resemble one.

A network that has not met drones takes a drifting note for the end of the last word, and goes on reporting
speech.
"""

import numpy as np

from scripts.train import noises, signals
from scripts.train.scenes import (
    EITHER,
    LENGTH,
    Mix,
    Scene,
    SignalOdds,
    first_word_s,
    interrupted,
    quiet_room,
    talker,
    with_signals,
)
from scripts.train.shaping import (
    Rng,
    colour,
    filtered,
    gain,
    gains,
    harmonics,
    hiss,
    log_uniform,
    low_pass,
    pick,
    timbre,
    unit_power,
    wander,
)
from scripts.train.sources import Sources
from vadmux.units import FRAME_RATE, SAMPLE_RATE as RATE, Array


def _wobble(rng: Rng, length: int) -> Array:
    """A curve of about unit size: a regular oscillation, a random one, or both."""
    turns = log_uniform(rng, 0.05, 6) * np.arange(length, dtype=np.float32) / RATE + rng.random()
    regular, random = pick(rng, [(1, 0), (0, 1), (0.8, 0.5)])
    return regular * np.sin(2 * np.pi * turns) + random * wander(rng, length, log_uniform(rng, 0.2, 12))


def engine(rng: Rng, length: int) -> Array:
    """An engine, a pump or a propeller: a low note that is louder than its own rush of air."""
    hertz = pick(rng, [log_uniform(rng, 22, 240), rng.uniform(50, 150)])
    pitch = hertz * np.exp(_wobble(rng, length) * pick(rng, [0, log_uniform(rng, 0.001, 0.06)], [1, 6]))
    count = int(log_uniform(rng, 3, 70))
    even = np.arange(1, count + 1) ** -rng.uniform(0.3, 1.8)
    weights = pick(rng, [even, even * rng.uniform(0.2, 1, count), timbre(rng, count, 1.8, 0.3)])
    note = harmonics(rng, pitch, weights, in_phase=rng.random() < 0.35)
    if rng.random() < 0.2:  # cylinders that differ, or a second engine
        ratio = pick(rng, [0.5, 0.25, rng.uniform(0.95, 1.05), log_uniform(rng, 0.4, 2.5)])
        note += harmonics(rng, pitch * ratio, timbre(rng, count, 1.8, 0.5)) * gain(rng.uniform(-15, 0))
    if rng.random() < 0.4:  # a cabin
        note = unit_power(filtered(note, colour(rng, 0, 4) + low_pass(log_uniform(rng, 300, 5000), 1)))
    air = noises.steady(rng, length) * gain(pick(rng, [rng.uniform(-25, 0), rng.uniform(-50, -10)], [2, 1]))
    throb = gains(_wobble(rng, length) * pick(rng, [0, rng.uniform(0, 3)]))
    return unit_power(note * throb + pick(rng, [air * throb, air]))


def voice_like_engine(rng: Rng, length: int) -> Array:
    """The hardest engine: many clear harmonics at a voice's pitch, which drifts as a voice's does."""
    turns = log_uniform(rng, 0.08, 1.5) * np.arange(length, dtype=np.float32) / RATE + rng.random()
    drift = pick(rng, [np.sin(2 * np.pi * turns), wander(rng, length, log_uniform(rng, 0.4, 3))], [2, 1])
    pitch = log_uniform(rng, 60, 190) * np.exp(drift * log_uniform(rng, 0.004, 0.05))
    count = int(log_uniform(rng, 9, 45))
    weights = np.arange(1, count + 1) ** -rng.uniform(0.4, 1.3) * gains(
        rng.normal(0, pick(rng, [0, 3]), count)
    )
    note = harmonics(rng, pitch, weights, in_phase=rng.random() < 0.3)
    air = hiss(rng, length, colour(rng, rng.uniform(-6, -1), pick(rng, [0, 3])))
    return unit_power(note + air * gain(rng.uniform(-20, 0)))


def loud_hum(rng: Rng, length: int) -> Array:
    """Hum or buzz that is most of the background."""
    note = noises.hum(rng, length)
    if rng.random() < 0.4:
        note = unit_power(filtered(note, colour(rng, rng.uniform(0, 3), 5)))
    return unit_power(note + noises.steady(rng, length) * gain(rng.uniform(-50, -5)))


def _over_a_drone(rng: Rng, sources: Sources, kind: str, drone: Array) -> Scene:
    """A call's side, or speech with few pauses. Either may run from the first sample."""
    is_dense = rng.random() < 0.3
    first_s = pick(rng, [-1, 0, first_word_s(rng)], [3, 1, 1] if is_dense else [1, 0.5, 5])
    pause_s = log_uniform(rng, 0.1, 0.7) if is_dense else log_uniform(rng, 0.8, 4)
    sound, speech = talker(rng, sources, first_s, pause_s, 0.25, by_rule=True)
    if rng.random() < 0.2:
        drone = drone + noises.surroundings(rng, sources, LENGTH) * gain(rng.uniform(-30, -6))
    if rng.random() < 0.12:
        drone = interrupted(rng, drone)
    snr_db = pick(rng, [rng.uniform(-3, 9), rng.uniform(-12 if kind == "hum" else -6, 25)])
    scene = Scene(kind, sound + drone * gain(-snr_db))
    # At first a drone cannot be told from a held vowel, which must not be cut.
    scene.answers[: FRAME_RATE * 2 // 5] = EITHER
    return scene.spoken(speech)


def beside_an_engine(rng: Rng, sources: Sources) -> Scene:
    return _over_a_drone(rng, sources, "engine", engine(rng, LENGTH))


def beside_a_voice_like_engine(rng: Rng, sources: Sources) -> Scene:
    return _over_a_drone(rng, sources, "voice-like", voice_like_engine(rng, LENGTH))


def under_hum(rng: Rng, sources: Sources) -> Scene:
    return _over_a_drone(rng, sources, "hum", loud_hum(rng, LENGTH))


def from_the_first_sample(rng: Rng, sources: Sources) -> Scene:
    """No pause shows the background before the speech begins."""
    sound, speech = talker(rng, sources, pick(rng, [-1, 0], [3, 1]), log_uniform(rng, 0.05, 1), 0.4)
    noise = noises.surroundings(rng, sources, LENGTH) if rng.random() < 0.6 else quiet_room(rng)
    return Scene("opening", sound + noise * gain(-rng.uniform(-3, 30))).spoken(speech)


def like_a_drone(rng: Rng, sources: Sources) -> Scene:
    """The signals that are most easily taken for an engine, some of them beside one."""
    odds: SignalOdds = {signals.low_vowel: 6, signals.vowel: 1, signals.tone: 2, signals.music: 3}
    scene = with_signals(rng, sources, pick(rng, [0, -np.inf]), odds)
    if rng.random() < 0.2:
        scene.samples += pick(rng, [engine, loud_hum])(rng, LENGTH) * gain(rng.uniform(-25, -10))
    return scene


DRONES: Mix = {beside_an_engine: 9, under_hum: 4, from_the_first_sample: 3, like_a_drone: 4}
HARD_DRONES: Mix = {beside_a_voice_like_engine: 4, like_a_drone: 1}
DRONE_KINDS = ("engine", "voice-like", "hum", "opening")
