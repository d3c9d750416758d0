"""Signals for tests, and ways to measure them."""

from collections.abc import Callable
from functools import cache

import numpy as np

from vadmux.lab.detectors.spans import SpanFinder
from vadmux.media.audio import read_audio
from vadmux.media.flags import flags_of
from vadmux.media.labels import read_labels
from vadmux.media.sample import SAMPLE_CALL, SAMPLE_LABELS
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples
from vadmux.voice import VoiceSettings


def gain(db: float) -> float:
    return 10 ** (db / 20)


def dbov(samples: Array) -> float:
    return 10 * np.log10(np.mean(np.square(samples, dtype=float)) + 1e-30)


def snr_db(said: Array, heard: Array) -> float:
    return dbov(said) - dbov(heard - said)


def quiet(seconds: float) -> Array:
    return np.zeros(round(seconds * SAMPLE_RATE))


def noise(seconds: float, dbov: float, seed: int = 0) -> Array:
    return np.random.default_rng(seed).standard_normal(round(seconds * SAMPLE_RATE)) * gain(dbov)


def shaped_noise(seconds: float, dbov: float, shape: Callable[[Array], Array], seed: int = 0) -> Array:
    white = noise(seconds, 0, seed)
    spectrum = np.fft.rfft(white) * shape(np.fft.rfftfreq(len(white), 1 / SAMPLE_RATE))
    shaped = np.fft.irfft(spectrum, len(white))
    return shaped / shaped.std() * gain(dbov)


def tone(seconds: float, hertz: float, amplitude: float) -> Array:
    return amplitude * np.sin(2 * np.pi * hertz * np.arange(round(seconds * SAMPLE_RATE)) / SAMPLE_RATE)


@cache
def call() -> tuple[Samples, Flags]:
    """The shipped sample at -26 dBov, with a speech flag for each frame."""
    samples = read_audio(SAMPLE_CALL)
    frames = samples[: len(samples) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
    speech = flags_of(read_labels(SAMPLE_LABELS), len(frames))
    return frames.ravel() / frames[speech].std() * gain(-26), speech


def phrase() -> Samples:
    """The longest span of the sample, with nothing around it."""
    longest = max(read_labels(SAMPLE_LABELS), key=lambda span: span[1] - span[0])
    start, end = (round(time * FRAME_RATE) * FRAME_SAMPLES for time in longest)
    return call()[0][start:end]


def run(name: str, samples: Array, **settings: object) -> SpanFinder:
    finder = SpanFinder(VoiceSettings(name, settings))
    finder.process(np.clip(samples, -1, 1).astype(np.float32))
    return finder


def between(flags: Array, start_s: float, end_s: float | None = None) -> Array:
    part = flags[round(start_s * FRAME_RATE) : None if end_s is None else round(end_s * FRAME_RATE)]
    assert len(part)
    return part
